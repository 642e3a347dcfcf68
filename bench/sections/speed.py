"""The time to tight tolerances beside release 0.2.0, of rare events, and its spread over seeds."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from examples import cases, speed_cases

from .. import earlier
from ..baselines import with_numba
from ..measuring import Timed, race
from ..rows import Row, costs, faster
from ..workload import OPTIONS, Workload

_PATIENCE = 8  # seconds
_QUICK = 30  # times the tolerances
_SETTING = """
import speed_cases
prepare = lambda name: speed_cases.TIMED[name]().run
"""


def _accuracy(work: Workload, case: speed_cases.Race) -> dict[str, float]:
    return {name: value * (_QUICK if work.quick else 1) for name, value in case.accuracy.items()}


def _ours(work: Workload, case: speed_cases.Race, within: list[float], seed: int) -> None:
    values, errors = case.run(rng=seed, **_accuracy(work, case), **OPTIONS)
    within.append(float(np.mean(abs(values - case.exact) <= errors)))


def _theirs(solve: Callable[..., list[Any]], name: str, tol: float, seed: int) -> Timed:
    seconds, _, errors = solve(name, tol=tol, max_seconds=_PATIENCE, rng=seed, **OPTIONS)
    return Timed(seconds * max(np.max(errors) / tol, 1) ** 2)


def _against_second_release(work: Workload) -> Iterator[Row]:
    speeds, within = [], list[float]()
    with earlier.solver(earlier.SECOND, _SETTING) as solve:
        for name, make in speed_cases.TIMED.items():
            tol = _accuracy(work, case := make())["tol"]
            jobs = partial(_ours, work, case, within), partial(_theirs, solve, name, tol)
            ours, theirs = np.median(race(*jobs, rounds=work.rounds(3), warm_up=False), axis=1)
            speeds.append(theirs / ours)
            yield faster(f"`{name}` to `tol={tol:g}`", ours, "release 0.2.0", theirs, 2)
    mean = float(np.exp(np.mean(np.log(speeds))))
    yield Row("The geometric mean", "", "release 0.2.0", mean, "{}× as fast", at_least=10)
    yield Row("Those answers", "", "their stated errors", 100 * np.mean(within), "{}% within", at_least=90)


def measure(work: Workload) -> Iterator[Row]:
    yield from _against_second_release(work)
    for name, make in speed_cases.RARE.items():
        jobs = partial(_ours, work, make(), []), work.baseline(with_numba.solve)
        ours, numba = np.median(race(*jobs, rounds=work.rounds(3)), axis=1)
        yield costs(f"`{name}` to `rtol=0.02`", ours, "one Numba solve", numba, 2)
    for name, problem, tol in (
        ("heston_call", cases.heston_call().problem, 0.02),
        ("ring(4)", cases.ring(4).case().problem, 1e-3),
    ):
        job = work.solve_to(tol * (_QUICK if work.quick else 1), problem)
        seconds = race(job, rounds=work.rounds(10), warm_up=False)
        yield costs(f"`{name}`, the slowest of ten seeds", seconds.max(), "the median", np.median(seconds), 2)
