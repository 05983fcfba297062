"""The machine: what it is, what it has installed, and how to make it like another."""

import contextlib
import functools
import os
import platform
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

# Each package that a row may need, and a command that succeeds if it is there. Debian's by default.
PROBES = {package: f"command -v {command}" for package, command in {
    "apache2-utils": "ab", "default-jdk-headless": "javac", "fd-find": "fdfind", "ffmpeg": "ffmpeg",
    "gstreamer1.0-tools": "gst-launch-1.0", "kyotocabinet-utils": "kccachetest",
    "mariadb-server": "mariadbd", "mbuffer": "mbuffer", "meilisearch(conda-forge)": "meilisearch",
    "memcached": "memcached", "nodejs": "node", "perl": "perl", "pigz": "pigz",
    "python3": "/usr/bin/python3", "qt6-base-dev": "qmake6", "ripgrep": "rg",
    "rocksdb-tools": "db_bench", "ruby": "ruby", "ruff(PyPI)": "ruff", "squashfs-tools": "mksquashfs",
    "sysbench": "sysbench", "varnish": "varnishd",
}.items()} | {
    "grpcio(PyPI)": "python3 -c 'import grpc'",
    "gstreamer1.0-plugins-base": "gst-inspect-1.0 videoscale",
    "libabsl-dev": "c++ -E -include absl/base/config.h -xc++ /dev/null",
    "libnsync-dev": "cc -E -include nsync.h -xc /dev/null",
    "liburcu-dev": "cc -E -include urcu/urcu-memb.h -xc /dev/null",
    "polars(PyPI)": "python3 -c 'import polars'",
    "python3-numpy": "/usr/bin/python3 -c 'import numpy'",
}
PERIOD = 100_000  # µs, the kernel's default


@functools.cache
def has(package: str) -> bool:
    return subprocess.run(PROBES[package], shell=True, capture_output=True, check=False).returncode == 0


def cores() -> int:
    return len(os.sched_getaffinity(0))


def processor() -> str:
    """A virtual machine's model name can be vague, so the family and model numbers follow it."""
    listing = subprocess.check_output(["lscpu"], env={**os.environ, "LC_ALL": "C"}, text=True)
    fields = dict(re.findall(r"^\s*([^:\n]+): +(.+)$", listing, re.MULTILINE))
    name = fields.get("Model name", platform.machine())
    if "CPU family" in fields and "Model" in fields:
        return f"{name} (family {fields['CPU family']}, model {fields['Model']})"
    return str(name)


def describe() -> str:
    libc = os.confstr("CS_GNU_LIBC_VERSION")
    return f"{processor()}, {cores()} logical cores, Linux {platform.release()}, {libc}"


def make_wake_ups_cheap() -> None:
    """Idle processors poll for as long as this process keeps the descriptor."""
    os.write(os.open("/dev/cpu_dma_latency", os.O_WRONLY), bytes(4))


@contextlib.contextmanager
def quota(processors: float) -> Iterator[list[str]]:
    """Yields the words that run a command with so much processor time, under cgroup v1 or v2."""
    old, budget = Path("/sys/fs/cgroup/cpu"), round(processors * PERIOD)
    group = (old if old.is_dir() else old.parent) / f"parkline-bench-{os.getpid()}"
    group.mkdir()
    try:
        (group / ("cpu.cfs_quota_us" if old.is_dir() else "cpu.max")).write_text(str(budget))
        yield ["sh", "-c", 'echo $$ >"$0" && exec "$@"', str(group / "cgroup.procs")]
    finally:
        group.rmdir()
