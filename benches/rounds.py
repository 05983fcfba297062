"""Workloads, and the statistics of running them on several sides in shuffled rounds."""

import contextlib
import math
import random
import re
import shlex
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sides import Failure, Sample, Side

Run = Callable[[], Sample]
Start = Callable[[Side], contextlib.AbstractContextManager[Run]]


class Workload(NamedTuple):
    name: str
    title: str
    needs: str  # packages, by their names in machine.PROBES
    start: Start
    prepare: str = ""  # a script that makes its input in the current folder


def program(name: str, title: str, needs: str, command: str, prepare: str = "") -> Workload:
    """A command that is timed from start to end."""
    def start(side: Side) -> contextlib.AbstractContextManager[Run]:
        return contextlib.nullcontext(lambda: side.run(shlex.split(command))[0])

    return Workload(name, title, needs, start, prepare)


def self_timed(name: str, title: str, needs: str, command: Callable[[Side], str]) -> Workload:
    """A command that prints its operations, their wall and CPU seconds, and a tail latency or 0."""
    def run(side: Side) -> Sample:
        text = side.run(shlex.split(command(side)))[1]
        operations, wall, cpu, tail = map(float, text.splitlines()[-1].split())
        if not operations:
            raise Failure(f"{name} made no progress on {side.name}")
        return Sample(wall / operations, cpu / operations, tail)

    return Workload(name, title, needs, lambda side: contextlib.nullcontext(lambda: run(side)))


def shell(script: str) -> None:
    Side().run(["sh", "-ec", script])


def figure(pattern: str, text: str) -> float:
    if found := re.search(pattern, text):
        return float(found[1])
    raise Failure(f"expected {pattern!r} in:\n{text}")


class Ratio(NamedTuple):
    """A median, and its 95% interval by the sign test. Under six rounds, that is their range."""

    median: float
    low: float
    high: float

    @staticmethod
    def of(ratios: Sequence[float]) -> "Ratio":
        ordered, count = sorted(ratios), len(ratios)
        cut, outside = 0, 1 + count
        while 40 * outside <= 2**count:
            cut += 1
            outside += math.comb(count, cut + 1)
        return Ratio(statistics.median(ordered), ordered[cut], ordered[-1 - cut])

    def __str__(self) -> str:
        return f"{self.median:.2f} ({self.low:.2f} to {self.high:.2f})"


class Rounds(dict[str, list[Sample]]):
    """Each side's samples, in the order of the rounds."""

    def typical(self, side: str, field: str = "wall") -> float:
        return float(statistics.median(getattr(sample, field) for sample in self[side]))

    def ratio(self, side: str, other: str, field: str) -> Ratio:
        return Ratio.of([getattr(one, field) / max(getattr(two, field), 1e-12)
                         for one, two in zip(self[side], self[other])])

    def speed(self, side: str, base: str, field: str = "wall") -> Ratio:
        return self.ratio(base, side, field)

    def cpu(self, side: str, base: str) -> Ratio:
        return self.ratio(side, base, "cpu")


def measure(workload: Workload, sides: Sequence[Side], least: int, seconds: float) -> Rounds:
    """At least so many rounds, and more until the time is up."""
    with (tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch),
          contextlib.ExitStack() as started):
        shell(workload.prepare)
        runs = {side.name: started.enter_context(workload.start(side)) for side in sides}
        end = time.monotonic() + seconds
        runs[sides[-1].name]()  # This warms the caches.
        rounds = Rounds({name: [] for name in runs})
        while len(rounds[sides[0].name]) < least or time.monotonic() < end:
            for name in random.sample(list(runs), len(runs)):
                rounds[name].append(runs[name]())
    return rounds
