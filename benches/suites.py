"""The tables that the runner can print."""

import shlex
import statistics
from collections.abc import Callable, Iterator, Sequence

import machine
import programs
from built import ROOT, build
from report import Report, duration
from rounds import Rounds, Workload, self_timed
from sides import Side

GLIBC = Side()
LEAST_TIMES_GLIBC = 0.98
LEAST_TIMES_BASELINE = 0.9
LEAST_TIMES_NSYNC = 2


def ours(report: Report) -> Side:
    return Side("parkline", str(report.libraries / "libparkline_preload.so"))


def command(report: Report, name: str, arguments: str) -> str:
    return f"{shlex.quote(build(report.libraries, name))} {arguments}"


def beside_glibc(report: Report, heading: str, workloads: Sequence[Workload],
                 baselines: Sequence[Side] = ()) -> dict[str, Rounds]:
    others = [*baselines, *report.rivals]
    report.heading(heading, "On glibc", "parkline's speed", "Its CPU time",
                   *(f"{side.name}: speed, CPU" for side in others))
    results = {}
    for workload, rounds in report.measure(workloads, lambda _: [GLIBC, *others, ours(report)]):
        results[workload.name] = rounds
        report.at_least(workload.name, rounds.speed("parkline", "glibc"), LEAST_TIMES_GLIBC, "glibc")
        for side in baselines:
            report.at_least(workload.name, rounds.speed("parkline", side.name), LEAST_TIMES_BASELINE,
                            side.name)
        report.row(workload, rounds, duration(rounds.typical("glibc")), rounds.speed("parkline", "glibc"),
                   rounds.cpu("parkline", "glibc").median, *(both(rounds, it, GLIBC) for it in others))
    return results


def both(rounds: Rounds, side: Side, base: Side) -> str:
    return f"{rounds.speed(side.name, base.name).median:.2f}, {rounds.cpu(side.name, base.name).median:.2f}"


def means(results: dict[str, Rounds], side: str, base: str) -> tuple[float, float]:
    return (statistics.geometric_mean(it.speed(side, base).median for it in results.values()),
            statistics.geometric_mean(it.cpu(side, base).median for it in results.values()))


def conclude(report: Report, results: dict[str, Rounds], base: str = "glibc") -> None:
    if results:
        figures = ("{} {:.2f} and {:.2f}".format(side, *means(results, side, base))
                   for side in reversed(next(iter(results.values()))) if side != base)
        report.text(f"Geometric means of speed and CPU time, over {len(results)}: {'; '.join(figures)}.")


def lock_bound(report: Report) -> None:
    """Twelve programs that wait on POSIX locks, beside glibc and the two baselines."""
    names = ["plain", "nsync"] if report.has("libnsync-dev") else ["plain"]
    baselines = [Side(name, build(report.libraries, f"{name}.so")) for name in names]
    results = beside_glibc(report, "Program", programs.LOCK_BOUND, baselines)
    conclude(report, results)
    if "nsync" in names and len(results) == len(programs.LOCK_BOUND):
        speed, cpu = means(results, "parkline", "nsync")
        if speed < LEAST_TIMES_NSYNC or cpu > 1:
            report.misses.append(f"the mean is {speed:.2f} times nsync's speed, for {cpu:.2f} times its"
                                 f" CPU time (aim: {LEAST_TIMES_NSYNC}, for less)")


def own_futexes(report: Report) -> None:
    """Programs that hand small jobs over on futexes of their own."""
    conclude(report, beside_glibc(report, "Program with its own futexes", programs.OWN_FUTEXES))


def others(report: Report) -> None:
    """Servers and tools that have little to gain, and must not lose."""
    beside_glibc(report, "Other program", programs.OTHERS)


def yardstick(report: Report) -> None:
    """Twenty microbenchmarks beside glibc, nsync, Abseil and parking_lot."""
    lines = (ROOT / "benches/yardstick/targets.txt").read_text().splitlines()
    targets = {cells[0]: cells[1:] for line in lines if (cells := line.partition("#")[0].split())}
    packages = {"nsync": "libnsync-dev", "Abseil": "libabsl-dev", "parking_lot": ""}

    def sides(workload: Workload) -> list[Side]:
        """The other libraries have no POSIX semaphore."""
        libraries = [Side(name, build(report.libraries, f"library-{name}.so")) for name, package in packages.items()
                 if report.has(package) and not workload.name.startswith("sem-")]
        return [GLIBC, *libraries, *report.rivals, ours(report)]

    def row(name: str) -> Workload:
        return self_timed(name, "", "", lambda _: command(report, "yardstick", f"{name} 100"))

    report.heading("Yardstick", "Best library", "parkline", "Times that library", "Floor", "CPU time, times glibc",
                   *(f"{side.name}, times that library" for side in report.rivals))
    for workload, rounds in report.measure([row(name) for name in targets], sides, share=0.4):
        judged, least, most_cpu = targets[workload.name]
        field = {"rate": "wall", "wait": "tail", "cpu": "cpu"}[judged]
        _, best = min((rounds.typical(it, field), it) for it in ("glibc", *packages) if it in rounds)
        lead, cpu = rounds.speed("parkline", best, field), rounds.cpu("parkline", "glibc")
        report.at_least(workload.name, lead, float(least), best)
        report.at_most(workload.name, cpu, float(most_cpu), "glibc's CPU time")
        report.row(workload, None, f"{best}, {duration(rounds.typical(best, field))}",
                   duration(rounds.typical("parkline", field)), lead.median, least, cpu.median,
                   *(rounds.speed(side.name, best, field).median for side in report.rivals))


def doors(report: Report) -> None:
    """Each primitive through the preload, C and C++, alone and contended."""
    linked = Side("linked")
    sides = [ours(report), linked, *report.rivals]

    def rows(source: str, names: str) -> Iterator[Workload]:
        for name in names.split():
            primitive, _, crowds = name.partition(":")
            for threads in (crowds or f"1,{machine.cores()},{4 * machine.cores()}").split(","):
                yield row(source, primitive, threads)

    def row(source: str, primitive: str, threads: str) -> Workload:
        return self_timed(f"{primitive}-{threads}", "", "", lambda side: command(
            report, source + "-renamed" * (side.name == linked.name), f"{primitive} {threads} 30"))

    for source, heading, base, names in [
        ("posix", "POSIX call, threads", "glibc",
         ("mutex:0 mutex trylock:1 recursive nested:1 errorcheck:1 robust:1,2 read:0 read write semaphore"
          " spinlock once:1 signal:1 short-life:1 ping-pong:2 barrier:2,8")),
        ("cxx", "C++ type, threads", "libstdc++",
         "std-mutex std-recursive std-shared std-semaphore std-ping-pong:2"),
    ]:
        report.heading(heading, f"On {base}", "Preloaded: speed, CPU", "Linked: speed, CPU",
                       *(side.name for side in report.rivals))
        for workload, rounds in report.measure(list(rows(source, names)), lambda _: [GLIBC, *sides], 0.1):
            report.row(workload, rounds, duration(rounds.typical("glibc")),
                       *(both(rounds, side, GLIBC) for side in sides))


def tools(report: Report) -> None:
    """Permits, shared objects and RCU, each beside what a program would use instead."""
    theirs, mine = Side("theirs"), Side("parkline")
    parkline = shlex.quote(str(report.libraries / "parkline"))

    def row(name: str, title: str, source: str, ways: tuple[str, str], rest: str = "") -> Workload:
        return self_timed(name, title, "liburcu-dev" * (source == "rcu"),
                          lambda side: command(report, source, f"{ways[side.name == mine.name]} {rest}"))

    rows = [
        row("permit", "acquire and release, beside `semop`", "processes", ("pair semop", "pair permits")),
        row("recovery", "from `kill -9` to the next holder, beside `semop`", "processes",
            ("recover semop", "recover permits")),
        *(row(f"queue-{count}", "a waiter's turn, beside flock(2)", "processes",
              ("drain flock", "drain permits"), str(count)) for count in (200, 2000)),
        *(row(f"sem-run-{count}", "a job's turn, beside flock(1)", "processes",
              ("drain flock-command", "drain sem-run"), f"{count} {parkline}") for count in (200, 2000)),
        row("idle-queue", "a second of 2,000 waiters, beside flock(2)", "processes",
            ("idle flock", "idle permits"), "2000"),
        *(row(f"{task}-{way}", f"{title}, beside glibc", "processes",
              (f"{task} glibc-{way}", f"{task} {way}"), str(count))
          for task, title, count in [("jobs", "a job for one of 640 processes", 640),
                                     ("idle", "a second of 2,000 sleepers", 2000)]
          for way in ("semaphore", "condvar")),
        *(row(f"rcu-{form}{suffix}", "a read, beside liburcu", "rcu",
              (f"liburcu-{form}", f"parkline-{form}"), writer)
          for form in ("called", "inlined") for suffix, writer in [("", "0"), ("-written", "1")]),
    ]
    report.heading("Tool", "The other's time", "Its CPU time", "parkline's time", "Its CPU time", "Speed")
    for workload, rounds in report.measure(rows, lambda _: [theirs, mine], share=0.2):
        report.row(workload, None, *(duration(rounds.typical(side, field)) for side in rounds
                                     for field in ("wall", "cpu")), rounds.speed(mine.name, theirs.name))


def profile(report: Report) -> None:
    """What `parkline profile` costs the twelve programs, with its start and its report."""
    parkline = str(report.libraries / "parkline")
    attach = f'"$@" & {shlex.quote(parkline)} profile --pid $!; wait $!'
    sides = [Side("recorded", wrapper=[parkline, "profile", "--"]),
             Side("sampled", wrapper=["sh", "-c", attach, "sh"])]
    report.heading("Program", "Alone", "Under `profile`: speed, CPU", "Under `profile --pid`: speed, CPU")
    results = {}
    for workload, rounds in report.measure(programs.LOCK_BOUND, lambda _: [GLIBC, *sides]):
        results[workload.name] = rounds
        report.row(workload, None, duration(rounds.typical("glibc")), *(both(rounds, it, GLIBC) for it in sides))
    conclude(report, results)


SUITES: dict[str, Callable[[Report], None]] = {
    suite.__name__.replace("_", "-"): suite
    for suite in (lock_bound, yardstick, own_futexes, others, doors, tools, profile)
}
