"""Solutions that couple all components, to a tolerance and against deep splitting."""

import math
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from examples import dense_cases

import levyfbsde as lf

from ..baselines import with_jax
from ..measuring import race
from ..rows import Row, costs, duration, faster
from ..workload import OPTIONS, Workload

_QUICK = 30  # times the tolerances
_MOST_Z_ERROR = 5  # percent
_CASES = {
    "linear_quadratic(20)": (partial(dense_cases.linear_quadratic, 20), 0.018),
    "ridges(50)": (partial(dense_cases.ridges, 50), 5e-4),
    "bump(50)": (partial(dense_cases.bump, 50), 1e-3),
}
_RIVALS = {
    "linear_quadratic(20)": partial(with_jax.linear_quadratic, 20),
    "bump(50)": partial(with_jax.bump, 50),
}
_EFFORTS = (8, 2**15, 500), (16, 2**16, 2000), (32, 2**17, 4000)  # steps, paths, and iterations for each step
_SIZES = (8, 4000), (16, 4000), (16, 16_000), (32, 64_000)  # our own steps and paths


class _Run(NamedTuple):
    seconds: float
    y0_error: float
    z_error: float  # in percent

    def __str__(self) -> str:
        return f"y0 off by {self.y0_error:.1e}, z by {self.z_error:.1f}%"


def _ours(case: dense_cases.Dense, tol: float) -> _Run:
    start = time.perf_counter()
    with warnings.catch_warnings(action="error", category=lf.AccuracyWarning):
        solution = lf.solve(case.problem, tol=tol, rng=0, **OPTIONS)
    seconds = time.perf_counter() - start
    return _Run(seconds, abs(solution.y0 - case.y0), 100 * case.z_error(solution.z))


def _sized(case: dense_cases.Dense, steps: int, paths: int) -> _Run:
    """Its standard error counts too, so that no lucky run matches the rival."""
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=lf.AccuracyWarning):
        solution = lf.solve(case.problem, steps, paths, order=2, grid="regular", rng=0, **OPTIONS)
    seconds = time.perf_counter() - start
    miss = math.hypot(solution.y0 - case.y0, solution.standard_error)
    return _Run(seconds, miss, 100 * case.z_error(solution.z))


def _theirs(case: dense_cases.Dense, model: with_jax.Model, effort: tuple[int, int, int]) -> _Run:
    start = time.perf_counter()
    y0, z = with_jax.solve(model, *effort, seed=0)
    return _Run(time.perf_counter() - start, abs(y0 - case.y0), 100 * case.z_error(z))


def _starts(work: Workload) -> Iterator[Row]:
    """Against the middle start alone."""
    regulator, utility = dense_cases.linear_quadratic(20).problem, dense_cases.exponential_utility()
    nearby = regulator.forward.x0[:, None] + 0.2 * np.random.default_rng(0).normal(size=(20, 25))
    for name, problem, starts, tol in (
        ("linear_quadratic(20)", regulator, nearby, 0.018),
        ("exponential_utility", utility, np.linspace(-3, 3, 25), 5e-4),
    ):
        job = partial(work.solve, problem, steps=None, paths=None, truncation=None)
        jobs = (
            job(start=own, tol=tol * (_QUICK if work.quick else 1)) for own in (starts, starts[..., 12:13])
        )
        many, one = np.median(race(*jobs, rounds=work.rounds(3), warm_up=False), axis=1)
        yield costs(f"25 starts of `{name}`", many, "one start", one, 5)


def measure(work: Workload) -> Iterator[Row]:
    yield from _starts(work)
    for name, (make, full) in _CASES.items():
        case, tol = make(), full * (_QUICK if work.quick else 1)
        ours = _ours(case, tol)
        what = f"`{name}` to `tol={tol:g}`"
        yield Row(
            what, duration(ours.seconds), "its exact y0", ours.y0_error / tol, "{} `tol` off", at_most=1
        )
        yield Row("Its z at T / 2", "", "the exact one", ours.z_error, "{}% off", at_most=_MOST_Z_ERROR)
        if name not in _RIVALS:
            continue
        runs = [_theirs(case, _RIVALS[name](), effort) for effort in _EFFORTS[: 1 if work.quick else None]]
        best = min(runs, key=lambda run: run.y0_error * run.z_error)
        matching = (_sized(case, *sizes) for sizes in _SIZES)
        ours = next(
            (run for run in matching if run.y0_error < best.y0_error and run.z_error < best.z_error), ours
        )
        yield faster("To the best errors of deep splitting", ours.seconds, "JAX", best.seconds, 10)
        gain = min(best.y0_error / ours.y0_error, best.z_error / ours.z_error)
        yield Row("Their errors", str(ours), f"JAX: {best}", gain, "at least {}× smaller", at_least=1)
