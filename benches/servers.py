"""Servers as workloads. Only the server is preloaded, and only its CPU time is counted."""

import contextlib
import getpass
import json
import os
import shlex
import shutil
import signal
import socket
import tempfile
import time
import urllib.request
from collections.abc import Callable, Iterator
from pathlib import Path

from rounds import Run, Workload, figure
from sides import TIMEOUT, Failure, Sample, Side, ending

# Varnish is its own origin: it answers the one request that it forwards, and caches that.
VCL = """vcl 4.1;
backend origin { .host = "127.0.0.1"; .port = "%d"; }
sub vcl_recv { if (req.http.X-Varnish) { return (synth(200)); } }
"""
MARIADB_OPTIONS = f"--no-defaults --user={shlex.quote(getpass.getuser())} --innodb-log-file-size=32M"


def cpu_seconds(parent: int) -> float:
    """Of a process and its living children."""
    family = [parent]
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with contextlib.suppress(OSError):
            if int(stat.read_bytes().rpartition(b")")[2].split()[1]) == parent:
                family.append(int(stat.parent.name))
    # This is the clock that `clock_getcpuclockid` gives.
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in family)


@contextlib.contextmanager
def serve(side: Side, command: str, pid_file: Path, address: str | tuple[str, int],
          load: Callable[[], tuple[float, float]]) -> Iterator[Run]:
    """Starts a server. `load` runs its client, and returns the seconds and the tail latency."""
    family = socket.AF_UNIX if isinstance(address, str) else socket.AF_INET
    with (tempfile.TemporaryFile("w+", errors="replace") as log,
          side.spawn(shlex.split(command), log) as process):
        deadline = time.monotonic() + TIMEOUT
        while True:
            with socket.socket(family) as probe:
                if probe.connect_ex(address) == 0 and pid_file.exists() and pid_file.read_text():
                    break
            if process.poll() is not None or time.monotonic() > deadline:
                raise Failure(f"{command} did not start:\n{ending(log)}")
            time.sleep(0.05)
        if "cannot be preloaded" in ending(log):
            raise Failure(ending(log))
        server = int(pid_file.read_text())

        def run() -> Sample:
            before = cpu_seconds(server)
            wall, tail = load()
            return Sample(wall, cpu_seconds(server) - before, tail)

        yield run
        os.kill(server, signal.SIGTERM)
        process.wait(TIMEOUT)


@contextlib.contextmanager
def mariadb(side: Side) -> Iterator[Run]:
    home = Path(tempfile.mkdtemp(dir="."), "data").resolve()
    shutil.copytree("installed", home)
    quoted = shlex.quote(str(home))
    server = (f"mariadbd {MARIADB_OPTIONS} --datadir={quoted} --socket={quoted}/socket"
              f" --pid-file={quoted}/pid --skip-networking --skip-grant-tables"
              " --innodb-flush-log-at-trx-commit=0")
    client = ["sysbench", "oltp_read_write", f"--mysql-socket={home}/socket", "--mysql-db=test",
              "--table-size=10000", "--rand-type=uniform"]

    def load() -> tuple[float, float]:
        _, text = Side().run([*client, "--threads=16", "--events=400", "--percentile=99", "run"])
        return figure(r"total time: +([\d.]+)", text), figure(r"percentile: +([\d.]+)", text) / 1e3

    with serve(side, server, home / "pid", f"{home}/socket", load) as run:
        Side().run([*client, "prepare"])
        yield run


def spare_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as spare:
        return int(spare.getsockname()[1])


def fetch(url: str, connections: int, requests: int) -> tuple[float, float]:
    """The seconds that so many requests take, and their tail latency."""
    _, text = Side().run(["ab", "-q", "-k", "-l", "-c", str(connections), "-n", str(requests),
                          "-e", "latencies", url])
    if figure(r"Failed requests: +(\d+)", text) or "Non-2xx" in text:
        raise Failure(f"some requests failed:\n{text}")
    tail = figure(r"\n99,([\d.]+)", Path("latencies").read_text()) / 1e3
    return figure(r"Time taken for tests: +([\d.]+)", text), tail


def varnish(side: Side) -> contextlib.AbstractContextManager[Run]:
    home, port = Path(tempfile.mkdtemp(dir=".")).resolve(), spare_port()
    (home / "vcl").write_text(VCL % port)
    quoted = shlex.quote(str(home))
    server = (f"varnishd -F -j none -T none -a 127.0.0.1:{port} -f {quoted}/vcl -n {quoted}/work"
              f" -P {quoted}/pid -s malloc,16m")
    return serve(side, server, home / "pid", ("127.0.0.1", port),
                 lambda: fetch(f"http://127.0.0.1:{port}/", 32, 10000))


@contextlib.contextmanager
def meilisearch(side: Side) -> Iterator[Run]:
    home, port = Path(tempfile.mkdtemp(dir=".")), spare_port()
    server = (f"sh -c 'cd {home}; echo $$ >pid; exec meilisearch --no-analytics --log-level off"
              f" --http-addr 127.0.0.1:{port}'")
    index = f"http://127.0.0.1:{port}/indexes/words"
    search = f"{index}/search?q=word7&limit=1"
    documents = json.dumps([{"id": number, "text": f"word{number}"} for number in range(100)])
    client = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with serve(side, server, home / "pid", ("127.0.0.1", port), lambda: fetch(search, 4, 1500)) as run:
        client.open(urllib.request.Request(f"{index}/documents", documents.encode(),
                                           {"Content-Type": "application/json"}))
        deadline = time.monotonic() + TIMEOUT
        while not json.load(client.open(f"http://127.0.0.1:{port}/tasks?statuses=succeeded"))["results"]:
            if time.monotonic() > deadline:
                raise Failure("Meilisearch did not index its documents")
            time.sleep(0.05)
        yield run


MARIADB = Workload("mariadb", "reads and writes, 16 connections", "mariadb-server sysbench", mariadb,
                   f'mariadb-install-db {MARIADB_OPTIONS} --datadir="$PWD/installed"'
                   " --skip-name-resolve --skip-test-db; mkdir installed/test")
VARNISH = Workload("varnish", "cache hits, 32 connections", "varnish apache2-utils", varnish)
MEILISEARCH = Workload("meilisearch", "Meilisearch (Rust), 4 connections",
                       "meilisearch(conda-forge) apache2-utils", meilisearch)
