"""A swing and a storage, against StOpt; and how the work grows with the components and the dates."""

import math
import time
from collections.abc import Iterator
from functools import partial

from examples import system_cases

import levyfbsde as lf

from ..baselines import with_stopt
from ..measuring import best, memory
from ..rows import Row, costs, duration, faster
from ..workload import OPTIONS, Workload

_RACES = {"spiky_swing": (with_stopt.swing, 1_000_000), "gas_storage": (with_stopt.storage, 20_000)}
_QUANTILE = 2  # a tolerance, in standard errors


def _timed(case: system_cases.Case, **options: float) -> tuple[float, float]:
    """The seconds, and the miss."""
    start = time.perf_counter()
    solution = lf.solve(case.problem, rng=0, **options, **OPTIONS)
    return time.perf_counter() - start, abs(solution.y0[case.component] - case.y0)


def _swing(rights: int, days: int, paths: int, seed: int) -> None:
    lf.solve(system_cases.spiky_swing(rights, days).problem, days, paths, order=2, rng=seed, **OPTIONS)


def measure(work: Workload) -> Iterator[Row]:
    for name, (rival, paths) in _RACES.items():
        case, start = getattr(system_cases, name)(), time.perf_counter()
        samples = rival(work.paths(paths), 0)
        theirs = time.perf_counter() - start
        error = samples.std() / math.sqrt(samples.size)
        seconds, miss = _timed(case, tol=case.tol)
        what = f"`{name}` to `tol={case.tol:g}`"
        yield Row(what, duration(seconds), "finite differences", miss / case.tol, "{} `tol` off", at_most=1)
        # The rival's time is scaled to the paths that its noise alone asks for. Its bias is left out.
        needed = theirs * (_QUANTILE * error / case.tol) ** 2
        run = f"off by {samples.mean() - case.y0:.2g} ± {error:.2g} in {duration(theirs)}"
        yield faster(f"To that error, scaled from StOpt's run, {run}", seconds, "StOpt", needed, 5)
    base = partial(_swing, 5, 30, paths := work.paths(40_000))
    for what, rights, days in (("components", 50, 30), ("dates", 5, 300)):
        jobs = partial(_swing, rights, days, paths), base
        high, low = best(*jobs, rounds=work.rounds(3))
        yield costs(f"A swing with ten times the {what}", high, "five rights and 30 days", low, 10)
        high, low = (used.peak - used.before for used in (memory(partial(job, 0)) for job in jobs))
        yield Row(
            "The memory that it adds",
            f"{high:.0f} MB",
            f"{low:.0f} MB",
            high / low,
            "{}× as much",
            at_most=10,
        )
