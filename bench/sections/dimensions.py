"""Two published problems at d = 100, and how cost grows with d."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from examples import cases, problems

import levyfbsde as lf

from ..baselines import with_numba
from ..measuring import best, memory, recorded
from ..rows import Row, costs
from ..workload import Workload

_STEPS, _PATHS = 20, 20_000
_LOW, _HIGH, _HIGHEST = 10, 100, 1000
_RING_STEPS, _RING_PATHS, _RING_TRUNCATION = 4, 4000, 12
_ABOUT_LINEAR = 1.5  # times the ratio of the dimensions
_LINEAR = 11  # the ratio of the dimensions, and a tenth more


def _published(work: Workload) -> Iterator[Row]:
    cases = {
        "Allen-Cahn": (problems.allen_cahn(), problems.ALLEN_CAHN, 0.5),
        "HJB": (problems.hjb(), problems.HJB, 0.1),
    }
    for name, (problem, reference, percent) in cases.items():
        values: dict[int, float] = {}
        solve = work.solve(problem, steps=_STEPS, paths=work.paths(_PATHS), truncation=None)
        ours, numba = best(recorded(solve, values), work.baseline(with_numba.solve), rounds=work.rounds(3))
        yield costs(f"{name}, d = 100", ours, "one Numba solve of `wave`", numba, 10)
        worst = max(values.values(), key=lambda y0: abs(y0 - reference))
        what, error = f"Its y0, the worst of {len(values)} seeds", 100 * abs(worst / reference - 1)
        yield Row(what, f"{worst:.5g}", f"published: {reference:g}", error, "{}% off", at_most=percent)


def _waves(d: int) -> lf.FBSDE:
    """d independent copies of the forward equation of `wave`, so that the work per component is fixed."""
    forward = lf.SDE(
        x0=np.full(d, 0.3),
        T=1.0,
        drift=lambda t, x: -0.5 * np.sin(x),
        diffusion=lambda t, x: 0.3 + 0.1 * np.cos(x),
        jump=lambda t, x: 0.8 + 0.2 * np.sin(x),
        levy=[problems.wave().forward.levy] * d,
    )
    return lf.FBSDE(
        forward,
        terminal=lambda x: np.sin(2 * np.mean(x, axis=0)),
        driver=lambda t, x, y, z, gamma: (
            -0.1 * y + (0.3 * abs(np.sum(z, axis=0)) + 0.5 * np.maximum(np.sum(gamma, axis=0), 0)) / d**0.5
        ),
        rho=problems.rho,
    )


def _growth(work: Workload) -> Iterator[Row]:
    sizes = {"steps": _STEPS, "paths": work.paths(_PATHS)}
    pair = _waves(_HIGH), _waves(_LOW)
    verbs = {
        "`simulate`": [work.simulate(problem.forward, **sizes) for problem in pair],
        "`solve`": [work.solve(problem, **sizes) for problem in pair],
    }
    for verb, jobs in verbs.items():
        what = f"{verb} with jumps in every component, d = {_HIGH}"
        high, low = best(*jobs, rounds=work.rounds(5))
        yield costs(what, high, f"d = {_LOW}", low, _LINEAR)
        high, low = (used.peak - used.before for used in (memory(partial(job, 0)) for job in jobs))
        against = f"d = {_LOW}: {low:.0f} MB"
        yield Row(
            "The memory that it adds", f"{high:.0f} MB", against, high / low, "{}× as much", at_most=_LINEAR
        )


def _step_costs(work: Workload) -> Iterator[Row]:
    """`ring` has a term and a measure for each component, and a driver that reads all of z and Γ."""
    sizes = {"steps": _RING_STEPS, "paths": work.paths(_RING_PATHS), "truncation": _RING_TRUNCATION}
    dimensions = (_LOW, _HIGH) if work.quick else (_LOW, _HIGH, _HIGHEST)
    jobs = [work.solve(cases.ring(d).problem, **sizes) for d in dimensions]
    with warnings.catch_warnings(action="ignore", category=lf.AccuracyWarning):  # of so few steps
        low, *others = best(*jobs, rounds=work.rounds(2), warm_up=False)
    for d, seconds in zip(dimensions[1:], others, strict=True):
        yield costs(f"`solve` of `ring({d})`", seconds, f"d = {_LOW}", low, _ABOUT_LINEAR * d / _LOW)


def measure(work: Workload) -> Iterator[Row]:
    yield from _published(work)
    yield from _growth(work)
    yield from _step_costs(work)
