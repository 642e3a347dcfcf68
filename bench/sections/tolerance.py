"""The time to a tolerance, beside the first release and in standard Numba solves."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from examples import cases

from .. import earlier
from ..baselines import with_numba
from ..measuring import Job, Timed, race, recorded
from ..rows import Row, costs, faster
from ..workload import THREADS, Workload

SEEDS = 5
PATIENCE = 20  # seconds, after which the first release is stopped; its time is then a lower bound
QUICK = 30  # times the tolerances
_SETTING = """
import cases
def prepare(name):
    problem = cases.TIMED[name][0]().problem
    return lambda **options: ((found := lf.solve(problem, **options)).y0, found.error.total)
"""


def _medians(*jobs: Job, rounds: int) -> np.ndarray:
    """The work depends on the seed, so the best time would flatter it."""
    return np.median(race(*jobs, rounds=rounds, warm_up=False), axis=1)


def _first(solve: Callable[..., list[float]], name: str, tol: float, errors: list[float], seed: int) -> Timed:
    seconds, _, error = solve(name, tol=tol, max_seconds=PATIENCE, rng=seed, threads=THREADS, progress=False)
    errors.append(error)
    return Timed(seconds)


def _against_first_release(work: Workload, solve: Callable[..., list[float]]) -> Iterator[Row]:
    speeds, misses = [], []
    for name, (make, full) in cases.TIMED.items():
        case, tol, answers, errors = make(), full * (QUICK if work.quick else 1), {}, []
        first = partial(_first, solve, name, tol, errors)
        ours, theirs = _medians(
            recorded(work.solve_to(tol, case.problem), answers), first, rounds=work.rounds(SEEDS)
        )
        speeds.append(theirs / ours)
        misses += [abs(case.miss(y0)) / tol for y0 in answers.values()]
        rival = "the first release" + (", which stopped short" if np.median(errors) > tol else "")
        yield faster(f"`{name}` to `tol={tol:g}`", ours, rival, theirs, at_least=2)
    yield Row(
        "The geometric mean",
        "",
        "the first release",
        float(np.exp(np.mean(np.log(speeds)))),
        "{}× as fast",
        at_least=8,
    )
    within = sum(miss <= 1 for miss in misses)
    ours = f"{within} of {len(misses)}; the worst is off by {max(misses):.2f} `tol`"
    yield Row(
        "Those answers within `tol`",
        ours,
        "their references",
        100 * within / len(misses),
        "{}% within",
        at_least=90,
    )


def _in_numba_solves(work: Workload) -> Iterator[Row]:
    numba, scale = work.baseline(with_numba.solve), QUICK if work.quick else 1
    numba(0)  # compiles
    runs = {
        f"`wave` to `tol={scale * tol:g}`": (work.solve_to(scale * tol), most)
        for tol, most in ((1e-4, 1), (1e-5, 20))
    }
    for name, most in (("wave", 3), ("default_risk(100)", 5), ("ring(6)", 5)):
        runs[f"A bare `solve` of `{name}`"] = (work.solve_to(None, cases.TIMED[name][0]().problem), most)
    for what, (job, most) in runs.items():
        ours, theirs = _medians(job, numba, rounds=work.rounds(SEEDS))
        yield costs(what, ours, "one Numba solve", theirs, most)


def measure(work: Workload) -> Iterator[Row]:
    with earlier.solver(earlier.FIRST, _SETTING) as solve:
        yield from _against_first_release(work, solve)
    yield from _in_numba_solves(work)
