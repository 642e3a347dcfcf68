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
from levyfbsde._solving.fitting import Fitter
from levyfbsde._solving.solution import internals
from levyfbsde._solving.valuation import Valuation

from ..baselines import with_numba
from ..measuring import best, clock, race, recorded
from ..rows import Row, costs, duration
from ..workload import OPTIONS, THREADS, Workload

SEEDS = 3
QUICK = 10  # times the tolerances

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


def _rule(work: Workload) -> Iterator[Row]:
    case, tol = cases.heston_american(), 0.001 * (QUICK if work.quick else 1)
    fitter = Fitter(case.problem, "multistep", None, 2**30, "auto", "jump-adapted", THREADS, 2)
    losses: dict[str, list[float]] = {"a far larger fit on its grid": [], "exercise at any time": []}
    for seed in range(work.rounds(5)):
        solution = lf.solve(case.problem, tol=tol, rng=seed, **OPTIONS)
        larger = fitter.run(fitter.plan(solution.steps, work.paths(), None, 50 + seed, richness=1), None)
        valuation = Valuation([internals(solution)[0], larger], work.paths(), 100 + seed)
        own, other = valuation.estimate(THREADS, None).means[:2]
        for found, reference in zip(losses.values(), (other, case.y0), strict=True):
            found.append(reference - own)
    what = f"What the rule for `heston_american` loses, at `tol={tol:g}`"
    for against, found in losses.items():
        ours = f"{min(found):.1e} to {max(found):.1e}"
        yield Row(what, ours, against, float(np.median(found)) / tol, "{} `tol`", at_most=0.5)
        what = "The same"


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
    yield from _rule(work)
    yield _check(work)
    yield from _limits(work)
