"""Measures the chosen rows, and prints them as Markdown."""

import re
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import machine
from rounds import Ratio, Rounds, Workload, measure
from sides import Failure, Side


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3), ("µs", 1e-6)):
        if seconds >= size * 0.9995:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


@dataclass
class Report:
    libraries: Path
    rivals: Sequence[Side]
    only: re.Pattern[str]
    rounds: int
    seconds: float
    wrapper: Sequence[str] = ()
    names: list[str] = field(default_factory=list)  # of every row, chosen or not
    missing: set[str] = field(default_factory=set)
    misses: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    results: dict[str, Rounds] = field(default_factory=dict)
    unprinted_heading: str = ""

    def has(self, packages: str) -> bool:
        missing = {package for package in packages.split() if not machine.has(package)}
        self.missing |= missing
        return not missing

    def measure(self, workloads: Sequence[Workload], sides: Callable[[Workload], Sequence[Side]],
                share: float = 1) -> Iterator[tuple[Workload, Rounds]]:
        """Each row that is chosen and can run. Short rows get a `share` of the usual time."""
        self.names += [workload.name for workload in workloads]
        for workload in workloads:
            if self.only.search(workload.name) and self.has(workload.needs):
                try:
                    wrapped = [it._replace(wrapper=[*self.wrapper, *it.wrapper]) for it in sides(workload)]
                    rounds = measure(workload, wrapped, self.rounds, self.seconds * share)
                except Failure as failure:
                    print(failure, file=sys.stderr)
                    self.failures.append(workload.name)
                    continue
                self.results[workload.name] = rounds
                yield workload, rounds

    def heading(self, *titles: str) -> None:
        self.unprinted_heading = f"\n| {' | '.join(titles)} |\n|---|{'--:|' * (len(titles) - 1)}\n"

    def row(self, workload: Workload, tails: Rounds | None, *cells: object) -> None:
        label = f"`{workload.name}`" + f": {workload.title}" * bool(workload.title)
        if tails and tails.typical("glibc", "tail"):
            theirs, ours = (duration(tails.typical(side, "tail")) for side in ("glibc", "parkline"))
            label += f" (99% within {ours}; glibc {theirs})"
        texts = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells)
        print(f"{self.unprinted_heading}| {label} | {' | '.join(texts)} |", flush=True)
        self.unprinted_heading = ""

    def text(self, text: str) -> None:
        print(f"\n{text}", flush=True)

    def at_least(self, name: str, ratio: Ratio, least: float, what: str) -> None:
        if ratio.median < least:
            self.miss(name, ratio, least, what)

    def at_most(self, name: str, ratio: Ratio, most: float, what: str) -> None:
        if ratio.median > most:
            self.miss(name, ratio, most, what)

    def miss(self, name: str, ratio: Ratio, target: float, what: str) -> None:
        doubt = ", within the noise" * (ratio.low <= target <= ratio.high)
        self.misses.append(f"`{name}` has {ratio.median:.2f} times {what} (target: {target:g}{doubt})")
