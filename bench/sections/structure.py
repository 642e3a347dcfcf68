"""Hard problems in several dimensions, to a tolerance and on the automatic basis."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from examples import cases

import levyfbsde as lf

from ..baselines import with_numba
from ..measuring import best, memory, race, recorded
from ..rows import Row, costs, peak
from ..workload import THREADS, Workload

_SEEDS = 3
_QUICK = 30  # times the tolerances
_MOST_SOLVES, _MOST_MEGABYTES = 20, 2**30 / 1e6

_CASES: dict[str, tuple[Callable[[], cases.Case], float]] = {
    "steep_sines": (cases.steep_sines, 0.05),
    "unbounded(8)": (cases.unbounded, 0.02),
    "double_well(50)": (cases.double_well, 0.005),
    "heston_call": (cases.heston_call, 0.05),
    "heston_as_typed": (cases.heston_as_typed, 0.05),
    "spikes": (cases.spikes, 0.003),
    "oscillator": (cases.oscillator, 0.003),
    "heston_american": (cases.heston_american, 0.001),
    "max_call(50)": (partial(cases.max_call, 50), 0.2),
}
# With the percentage within which z and Γ must be.
_MANUFACTURED: dict[str, tuple[Callable[[], cases.Manufactured], float, float]] = {
    "neighbours(20)": (partial(cases.neighbours, 20), 0.01, 10),
    "ring(13)": (partial(cases.ring, 13), 0.01, 10),
    "ring(50)": (partial(cases.ring, 50), 0.03, 15),
}


def _solve(problem: lf.FBSDE, tol: float, seed: int) -> tuple[lf.Solution, int]:
    """With the number of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        solution = lf.solve(problem, tol=tol, rng=seed, threads=THREADS, progress=False)
    return solution, len(caught)


def _largest(tol: float) -> None:
    _solve(cases.ring(50).problem, tol, 0)


def _error_of_controls(made: cases.Manufactured, solution: lf.Solution) -> float:
    """The greater of those of z and Γ, as a percentage in L² along paths at T / 2."""
    x = lf.simulate(made.problem.forward, 16, 2000, save_at=[0.5], rng=0).x[..., 0]
    pairs = zip((solution.z(0.5, x), solution.gamma(0.5, x)), made.exact(0.5, x)[1:], strict=True)
    return max(100 * float(np.linalg.norm(ours - exact) / np.linalg.norm(exact)) for ours, exact in pairs)


def measure(work: Workload) -> Iterator[Row]:
    (numba,) = best(work.baseline(with_numba.solve), rounds=work.rounds(5))
    scale, misses, warned = _QUICK if work.quick else 1, [], 0
    made = {name: make() for name, (make, _, _) in _MANUFACTURED.items()}
    problems = {name: (make(), tol) for name, (make, tol) in _CASES.items()}
    problems |= {name: (made[name].case(), tol) for name, (_, tol, _) in _MANUFACTURED.items()}
    for name, (case, full) in problems.items():
        tol = scale * full
        results: dict[int, tuple[lf.Solution, int]] = {}
        job = recorded(partial(_solve, case.problem, tol), results)
        seconds = float(np.median(race(job, rounds=1 if work.quick else _SEEDS, warm_up=False)))
        yield costs(f"`{name}` to `tol={tol:g}`", seconds, "one Numba solve", numba, _MOST_SOLVES)
        misses += [abs(case.miss(solution.y0)) / tol for solution, _ in results.values()]
        warned += sum(count > 0 for _, count in results.values())
        if name in made:
            error = max(_error_of_controls(made[name], solution) for solution, _ in results.values())
            what = "Its z and Γ at T / 2, the worst"
            yield Row(what, "", "the exact ones", error, "{}% off", at_most=_MANUFACTURED[name][2])
    within = sum(miss <= 1 for miss in misses)
    ours = f"{within} of {len(misses)}; the worst is off by {max(misses):.2f} `tol`"
    share = 100 * within / len(misses)
    yield Row("Those answers within `tol`", ours, "their references", share, "{}% within", at_least=90)
    yield Row("Those that warned", f"{warned} of {len(misses)}", "", warned, "{}", at_most=0)
    used = memory(partial(_largest, scale * _MANUFACTURED["ring(50)"][1]))
    yield peak("`ring(50)`, peak memory", used.peak, round(_MOST_MEGABYTES))
