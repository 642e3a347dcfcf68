"""Bounded memory, and time that grows no faster than the work."""

from collections.abc import Iterator
from functools import partial

from ..measuring import averaged, best, memory
from ..rows import Row, costs, peak
from ..workload import Workload


def measure(work: Workload) -> Iterator[Row]:
    paths = work.paths(20_000_000)
    used = memory(partial(work.solve(paths=paths, memory=2**28), 0))
    yield peak(f"`wave` with {paths:,} paths and `memory=2**28`, peak memory", used.peak, 450)

    larger = {name: 10 * work.options()[name] for name in ("paths", "steps", "truncation")}
    jobs = [work.solve(**{name: size}) for name, size in larger.items()]
    standard, *times = best(averaged(work.solve(), 10), *jobs, rounds=work.rounds(5))
    for (name, size), time in zip(larger.items(), times, strict=True):
        yield costs(f"`solve` with ten times the {name}, {size:,}", time, "standard sizes", standard, 11)
