"""Brackets for early exercise, what the check of a run at given sizes costs, and `max_seconds`."""

import time
import warnings
from collections.abc import Iterator
from functools import partial
from unittest import mock

import numpy as np
from examples import cases, problems

import levyfbsde as lf
from levyfbsde._errors.checks import gross_step_bias
from levyfbsde._solving.solution import internals
from levyfbsde._solving.valuation import Valuation

from ..baselines import with_numba
from ..measuring import best, clock, race, recorded
from ..rows import Row, costs, duration
from ..workload import THREADS, Workload

SEEDS = 3
QUICK = 10  # times the tolerances
OPTIONS = {"threads": THREADS, "progress": False}

# name: (the problem, the bracket's greatest width in percent, the Numba solves that it may take)
BRACKETS = {
    "The Longstaff-Schwartz put": (problems.BERMUDAN["longstaff-schwartz"][0], 0.2, 2),
    "`max_call(5)`": (partial(problems.max_call, 5), 0.5, 20),
}


def _bracket(problem: lf.FBSDE, rtol: float, paths: int, seed: int) -> float:
    """Its width, in percent."""
    solution = lf.solve(problem, rtol=rtol, rng=seed, **OPTIONS)
    bound = solution.upper_bound(paths, rng=seed + SEEDS, **OPTIONS)
    return 100 * (bound.value + 2 * bound.standard_error - solution.confidence_interval()[0]) / solution.y0


def _brackets(work: Workload) -> Iterator[Row]:
    (numba,) = best(work.baseline(with_numba.solve), rounds=work.rounds(5))
    for name, (make, percent, most) in BRACKETS.items():
        widths: dict[int, float] = {}
        job = partial(
            _bracket, make(), percent / 500 * (QUICK if work.quick else 1), 32 if work.quick else 512
        )
        seconds = np.median(race(recorded(job, widths), rounds=work.rounds(SEEDS), warm_up=False))
        yield costs(f"{name}, bracketed", seconds, "one Numba solve", numba, most)
        yield Row("The widest of its brackets", "", "y0", max(widths.values()), "{}% wide", at_most=percent)


def _rule(work: Workload) -> Row:
    case, tol, losses = cases.heston_american(), 0.001 * (QUICK if work.quick else 1), []
    for seed in range(work.rounds(5)):
        fitted = internals(lf.solve(case.problem, tol=tol, rng=seed, **OPTIONS))[0]
        valuation = Valuation([fitted], 100 + seed, THREADS, None)
        valuation.extend(work.paths(300_000), None)
        losses.append(-case.miss(valuation.estimate().values[0]))
    what = f"What the rule for `heston_american` loses, at `tol={tol:g}`"
    ours = f"{min(losses):.1e} to {max(losses):.1e}"
    return Row(what, ours, "`tol`", float(np.median(losses)) / tol, "{}× as much", at_most=0.5)


def _check(work: Workload) -> Row:
    spent: list[float] = []

    def timed(*arguments: object) -> list[str]:
        start = time.perf_counter()
        found = gross_step_bias(*arguments)
        spent.append(time.perf_counter() - start)
        return found

    with mock.patch("levyfbsde._verbs.solve.gross_step_bias", timed):
        (whole,) = best(work.solve(), rounds=work.rounds(9))
    what, against = "The check for a gross bias, in a standard `solve`", f"all of it: {duration(whole)}"
    return Row(what, duration(min(spent)), against, 100 * min(spent) / whole, "{}% of the time", at_most=10)


def _limits(work: Workload) -> Iterator[Row]:
    limit = 0.5 if work.quick else 4
    for name, problem in (("wave", problems.wave()), ("ring(100)", cases.ring(100).problem)):
        job = work.solve(problem, steps=None, paths=None, truncation=None, tol=1e-7, max_seconds=limit)
        with warnings.catch_warnings(action="ignore", category=lf.AccuracyWarning):
            (seconds,) = clock(job, 0)
        what, off = f"`{name}` with `max_seconds={limit:g}`", 100 * abs(seconds / limit - 1)
        yield Row(what, duration(seconds), "that limit", off, "{}% off", at_most=20)


def measure(work: Workload) -> Iterator[Row]:
    yield from _brackets(work)
    yield _rule(work)
    yield _check(work)
    yield from _limits(work)
