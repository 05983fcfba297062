"""Times a workload in two ways, as on glibc and on a preload library, in pairs of runs."""

import argparse
import contextlib
import math
import os
import re
import shlex
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, NamedTuple

import machine

TIMEOUT = 120
LEAST_PAIRS = 3


class Sample(NamedTuple):
    """Seconds, for a fixed amount of work."""

    wall: float
    cpu: float
    tail: float | None = None


class Side(NamedTuple):
    """One of the two ways to run a program."""

    preload: str = ""
    wrapper: Sequence[str] = ()

    @contextlib.contextmanager
    def spawn(self, command: Sequence[str], output: IO[str]) -> Iterator[subprocess.Popen[bytes]]:
        """Starts a process group, and kills what is left of it afterwards."""
        environment = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        if self.preload and self.wrapper:
            # The wrapper is not preloaded. One such as `parkline profile` brings its own libraries.
            script = 'export LD_PRELOAD="${LD_PRELOAD:-$0}"; exec "$@"'
            command = ["sh", "-c", script, self.preload, *command]
        elif self.preload:
            environment["LD_PRELOAD"] = self.preload
        with subprocess.Popen([*self.wrapper, *command], env=environment, process_group=0,
                              stdin=subprocess.DEVNULL, stdout=output,
                              stderr=None if self.wrapper else output) as process:
            try:
                yield process
            finally:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    def run(self, command: Sequence[str]) -> tuple[Sample, str]:
        """The command's times, and the end of its output. Exits if it fails or hangs."""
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
            sys.exit(f"{shlex.join(command)} {what} on {self.preload or 'glibc'}:\n{text}")
        return Sample(wall, usage.ru_utime + usage.ru_stime), text


class Command(Side):
    """Under `parkline run` or `parkline profile`. Only the program is timed, and not the report."""

    @contextlib.contextmanager
    def spawn(self, command: Sequence[str], output: IO[str]) -> Iterator[subprocess.Popen[bytes]]:
        with Side().spawn([*self.wrapper, *command], output) as process:
            yield process

    def run(self, command: Sequence[str]) -> tuple[Sample, str]:
        with tempfile.NamedTemporaryFile("w+") as times:
            stopwatch = 'TIMEFORMAT="%R %U %S"; { time "$@" 2>&3; } 3>&2 2>"$0"'
            _, text = super().run(["bash", "-c", stopwatch, times.name, *command])
            wall, user, system = map(float, times.read().replace(",", ".").split())
        return Sample(wall, user + system), text


def ending(output: IO[str]) -> str:
    output.seek(max(0, output.seek(0, os.SEEK_END) - 8000))
    return output.read()


Run = Callable[[], Sample]
Start = Callable[[Side], contextlib.AbstractContextManager[Run]]


class Workload(NamedTuple):
    name: str  # for the filter
    title: str  # for the table
    needs: Sequence[str]  # commands
    start: Start
    prepare: Callable[[], object] = lambda: None  # makes its input in the current folder


def program(name: str, title: str, command: str, prepare: Callable[[], object] = lambda: None,
            read: Callable[[Sample, str], Sample] = lambda sample, _: sample) -> Workload:
    """A command that is timed from start to end, unless `read` takes figures from its output."""
    words = shlex.split(command)

    def start(side: Side) -> contextlib.AbstractContextManager[Run]:
        return contextlib.nullcontext(lambda: read(*side.run(words)))

    return Workload(name, title, words[:1], start, prepare)


def shell(script: str) -> Callable[[], object]:
    return lambda: Side().run(["sh", "-ec", script])


def figure(pattern: str, text: str) -> float:
    found = re.search(pattern, text)
    return float(found[1]) if found else sys.exit(f"expected {pattern!r} in:\n{text}")


def in_turn(base: Run, ours: Run, number: int) -> tuple[Sample, Sample]:
    """One pair of runs. Every other pair runs them the other way round."""
    return (ours(), base())[::-1] if number % 2 else (base(), ours())


class Comparison(NamedTuple):
    pairs: list[tuple[Sample, Sample]]  # the baseline's run, and the library's

    def speeds(self) -> list[float]:
        return sorted(base.wall / ours.wall for base, ours in self.pairs)

    def speed(self) -> float:
        return statistics.median(self.speeds())

    def cpu(self) -> float:
        return statistics.median(ours.cpu / base.cpu for base, ours in self.pairs)

    def interval(self) -> tuple[float, float]:
        """The sign test's 95% interval for the median. Under six pairs, it is their range."""
        speeds, count = self.speeds(), len(self.pairs)
        cut, outside = 0, 1 + count
        while 40 * outside <= 2**count:
            cut += 1
            outside += math.comb(count, cut + 1)
        return speeds[cut], speeds[-1 - cut]

    def cells(self) -> str:
        low, high = self.interval()
        tails = [[run.tail for run in side if run.tail] for side in zip(*self.pairs)]
        tail = " / ".join(duration(statistics.median(side)) for side in tails if side)
        wall = duration(statistics.median(base.wall for base, _ in self.pairs))
        return (f"{wall} | {self.speed():.2f} ({low:.2f} to {high:.2f}) | {self.cpu():.2f}"
                f" | {tail} | {len(self.pairs)}")


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size * 0.9995:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def existing(path: str) -> str:
    if not Path(path).is_file():
        raise argparse.ArgumentTypeError(f"{path} is not a file")
    return str(Path(path).resolve())


def regex(text: str) -> re.Pattern[str]:
    try:
        return re.compile(text)
    except re.error as error:
        raise argparse.ArgumentTypeError(f"{text!r} is no regex: {error}") from error


class Session:
    """The command line that the paired benchmarks share, and what it asks for."""

    def __init__(self, description: str | None, seconds: float) -> None:
        self.parser = parser = argparse.ArgumentParser(description=description)
        parser.add_argument("library", type=existing, help="the preload library")
        parser.add_argument("--only", type=regex, default="", help="a regex on the rows' names")
        parser.add_argument("--seconds", type=float, default=seconds,
                            help="how long to go on taking pairs for each row (default %(default)s)")
        parser.add_argument("--baseline", type=existing, metavar="LIBRARY",
                            help="compare with another preload library, and not with glibc")
        parser.add_argument("--recording", type=existing, metavar="PARKLINE",
                            help="compare this command's `profile` with its `run`")
        parser.add_argument("--under", type=shlex.split, metavar="COMMAND",
                            help="time nothing, but run each row once on the library under this"
                                 " command, such as 'perf record -o /tmp/perf.data'; it runs in a"
                                 " temporary folder")
        parser.add_argument("--cheap-wake-ups", action="store_true",
                            help="keep idle processors polling, as on tuned hardware; needs root")
        self.options = parser.parse_args()
        if self.options.cheap_wake_ups:
            try:  # The request lasts for as long as the descriptor.
                os.write(os.open("/dev/cpu_dma_latency", os.O_WRONLY), bytes(4))
            except OSError as error:
                parser.error(f"cannot make wake-ups cheap: {error}")

    def select(self, workloads: Sequence[Workload]) -> list[Workload]:
        chosen = [it for it in workloads if self.options.only.search(it.name)]
        if not chosen:
            self.parser.error(f"no row matches; there are: {', '.join(it.name for it in workloads)}")
        needs = {need for it in chosen for need in it.needs} | set((self.options.under or [])[:1])
        if missing := sorted(need for need in needs if not shutil.which(need)):
            self.parser.error(f"not installed: {', '.join(missing)} (--help names the packages)")
        return chosen

    def compare(self, workload: Workload) -> Comparison:
        sides = Side(self.options.baseline or ""), Side(self.options.library)
        if parkline := self.options.recording:
            sides = Command("", [parkline, "run", "--"]), Command("", [parkline, "profile", "--"])
        with workload.start(sides[0]) as base, workload.start(sides[1]) as ours:
            end = time.monotonic() + self.options.seconds
            base(), ours()  # These warm the caches.
            pairs: list[tuple[Sample, Sample]] = []
            while len(pairs) < LEAST_PAIRS or time.monotonic() < end:
                pairs.append(in_turn(base, ours, len(pairs)))
        return Comparison(pairs)

    def table(self, heading: str, workloads: Sequence[Workload]) -> dict[str, Comparison]:
        """Prints a row for each workload as soon as it is measured."""
        base, ours = "baseline" if self.options.baseline else "glibc", "parkline"
        if self.options.recording:
            base, ours = "`run`", "`profile`"
        if workloads and not self.options.under:
            print(f"\n{machine.describe()}\n\n| {heading} | Time on {base} | Speed, times {base}"
                  f" (95% interval) | CPU time, times {base} | Tail, {base} / {ours} | Pairs |\n"
                  "|---|--:|--:|--:|--:|--:|", flush=True)
        results = {}
        for workload in workloads:
            with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
                workload.prepare()
                if self.options.under:
                    print(f"== {workload.name}", flush=True)
                    with workload.start(Side(self.options.library, self.options.under)) as run:
                        run()
                    continue
                results[workload.name] = result = self.compare(workload)
            print(f"| `{workload.name}`: {workload.title} | {result.cells()} |", flush=True)
        return results
