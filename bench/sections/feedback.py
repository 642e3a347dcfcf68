"""Coupled equations and controls: the time to a tolerance, and how often the stated error holds."""

import statistics
import time
import warnings
from collections.abc import Iterator

import numpy as np
from examples import feedback_cases

import levyfbsde as lf

from ..rows import Row, duration
from ..workload import OPTIONS, Workload
from .rough import MOST_SECONDS  # which puts the next two on the path

# isort: split
import rough_feedback
import rough_systems

_NAMES = (
    "burgers",
    "fully_coupled",
    "portfolio",
    "uncertain_volatility",
    "uncertain_basket",
    "controlled_rate",
)
_SEEDS, _PROBLEMS = 20, 240


def _run(case: feedback_cases.Case, seed: int) -> tuple[float, bool]:
    """The seconds, and whether it is within its error with no warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.perf_counter()
        solution = lf.solve(case.problem, tol=case.tol, rng=seed, **OPTIONS)
        seconds = time.perf_counter() - start
    return seconds, not caught and abs(solution.y0 - case.y0) <= solution.error.total + case.unsure


def measure(work: Workload) -> Iterator[Row]:
    for name in _NAMES[: work.rounds(len(_NAMES))]:
        case = getattr(feedback_cases, name)()
        seconds, within = zip(*(_run(case, seed) for seed in range(work.rounds(_SEEDS))), strict=True)
        what, median = f"`{name}` to `tol={case.tol:.2g}`", duration(statistics.median(seconds))
        yield Row(what, median, f"{len(within)} seeds", 100 * np.mean(within), "{}% within", at_least=90)
    outcomes = [
        rough_systems.attempt(number, 1, rough_feedback.KINDS, max_seconds=MOST_SECONDS, threads=1)
        for number in range(work.rounds(_PROBLEMS))
    ]
    beside = f"{sum(one.warned for one in outcomes)} warned"
    share = 100 * np.mean([one.within for one in outcomes])
    yield Row("Rough problems", str(len(outcomes)), beside, share, "{}% within", at_least=94)
    silent = sum(one.silently_wrong for one in outcomes)
    yield Row("Off by twice their error, with no warning", str(len(outcomes)), "", silent, "{}", at_most=0)
