"""The ways to run a program, and the stopwatch."""

import contextlib
import os
import shlex
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

TIMEOUT = 120


class Failure(Exception):
    """A program failed or hung."""


class Sample(NamedTuple):
    """Seconds, for a fixed amount of work."""

    wall: float
    cpu: float
    tail: float = 0


class Side(NamedTuple):
    """One column of a table."""

    name: str = "glibc"
    preload: str = ""
    wrapper: Sequence[str] = ()  # such as `parkline profile --`

    @contextlib.contextmanager
    def spawn(self, command: Sequence[str], output: IO[str]) -> Iterator[subprocess.Popen[bytes]]:
        """Starts a process group, and kills what is left of it afterwards."""
        environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        if self.preload:
            environment["LD_PRELOAD"] = self.preload
        with subprocess.Popen([*self.wrapper, *command], env=environment, process_group=0,
                              stdin=subprocess.DEVNULL, stdout=output, stderr=output) as process:
            try:
                yield process
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    def run(self, command: Sequence[str]) -> tuple[Sample, str]:
        """The command's times, and the end of its output."""
        with tempfile.TemporaryFile("w+", errors="replace") as output:
            began = time.monotonic()
            with self.spawn(command, output) as process:
                watchdog = threading.Timer(TIMEOUT, os.killpg, (process.pid, signal.SIGKILL))
                watchdog.daemon = True
                watchdog.start()
                _, status, usage = os.wait4(process.pid, 0)
                wall = time.monotonic() - began
                watchdog.cancel()
            text = ending(output)
        if status or "cannot be preloaded" in text:
            what = "hung" if wall >= TIMEOUT else "failed"
            raise Failure(f"{shlex.join(command)} {what} on {self.name}:\n{text}")
        return Sample(wall, usage.ru_utime + usage.ru_stime), text


def ending(output: IO[str]) -> str:
    output.seek(max(0, output.seek(0, os.SEEK_END) - 8000))
    return output.read()
