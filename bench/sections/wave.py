"""The standard problem, against the baselines and against itself."""

import dataclasses
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from examples import problems

import levyfbsde as lf
from levyfbsde._problems.equations import backward_spec

from ..baselines import with_numba, with_numpy
from ..measuring import Job, best, memory
from ..rows import Row, costs, faster, peak
from ..workload import TRUNCATION, Workload


def _opaque(x: Any) -> np.ndarray:
    """It costs nothing on an array, and a symbol cannot pass it."""
    return np.asarray(x, dtype=float)


def _driver(t: Any, x: Any, y: Any, z: Any, gamma: Any) -> Any:
    return -0.1 * y + 0.3 * abs(z) + 0.5 * np.maximum(gamma, 0) + 0.2 * np.cos(_opaque(x))


def _untraceable_driver() -> lf.FBSDE:
    with warnings.catch_warnings(action="ignore", category=lf.PerformanceWarning):
        return dataclasses.replace(problems.wave(), driver=_driver)


def _untraceable() -> lf.FBSDE:
    """`wave`, with all six functions called back in Python."""
    with warnings.catch_warnings(action="ignore", category=lf.PerformanceWarning):
        forward = lf.SDE(
            x0=0.3,
            T=1.0,
            drift=lambda t, x: -0.5 * np.sin(_opaque(x)),
            diffusion=lambda t, x: 0.3 + 0.1 * np.cos(_opaque(x)),
            jump=lambda t, x: 0.8 + 0.2 * np.sin(_opaque(x)),
            levy=problems.wave().forward.levy,
        )
        problem = lf.FBSDE(
            forward,
            terminal=lambda x: np.sin(2 * _opaque(x)),
            driver=_driver,
            rho=lambda e: problems.rho(_opaque(e)),
        )
    spec = backward_spec(problem)
    functions = (*spec.forward.coefficients, spec.terminal, spec.driver, *spec.rho)
    assert all(function.graph is None for function in functions), "a function was traced"
    return problem


def _side_by_side(job: Job, seed: int) -> None:
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(job, (seed, seed)))


def measure(work: Workload) -> Iterator[Row]:
    ours, numba = best(work.simulate(), work.baseline(with_numba.simulate), rounds=work.rounds(25))
    yield faster("`simulate`", ours, "Numba", numba, 5)

    ours, numba, single, pair, inverse = best(
        work.solve(),
        work.baseline(with_numba.solve),
        work.solve(threads=1),
        partial(_side_by_side, work.solve(threads=1)),
        work.solve(problems.wave("inverse")),
        rounds=work.rounds(21),
    )
    yield faster(
        "`solve`", ours, "Numba", numba, 3, f"A nonlinear BSDE with gamma jumps, on {work.paths():,} paths"
    )
    yield peak("`solve`, peak memory", memory(partial(work.solve(), 0)).peak, 500)
    yield faster("`solve` on two threads", ours, "one thread", single, 1.8)
    yield faster("Two one-thread solves side by side, for each", pair / 2, "one alone", single)
    yield costs("`solve` with the inverse series", inverse, "Bondesson's", ours, 1.25)

    ours, one, numpy = best(
        work.solve(_untraceable()),
        work.solve(_untraceable_driver()),
        work.baseline(with_numpy.solve),
        rounds=work.rounds(5),
    )
    yield faster("`solve` with untraceable callbacks", ours, "NumPy", numpy, 2)
    yield faster("The same, with only the driver untraceable", one, "NumPy", numpy)

    ours, numpy = best(
        lambda seed: work.solve(problems.wave(), steps=10, paths=2000)(seed),
        partial(with_numpy.solve, 10, 2000, TRUNCATION),
        rounds=work.rounds(50),
    )
    what = "`solve` with 10 steps and 2,000 paths, building and tracing included"
    yield faster(what, ours, "NumPy", numpy, 1)
