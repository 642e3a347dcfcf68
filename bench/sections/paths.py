"""Barriers, payoffs along a path, sensitivities and general jumps, each to a tolerance."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from examples import cases, general_cases, problems

import levyfbsde as lf

from ..baselines import with_numba
from ..measuring import best, memory, race, recorded
from ..rows import Row, costs, faster, peak
from ..workload import OPTIONS, Workload

SEEDS = 3
QUICK = 10  # times the tolerances

# name: (the case, its tolerance, the Numba solves that it may take)
SOLVES = {
    **{name: (make, {"rtol": 2e-3}, 5) for name, make in cases.PASSAGE.items()},
    "reaching_one(z²)": (partial(cases.reaching_one, lambda t, x, y, z, gamma: z**2), {"rtol": 2e-3}, 5),
    "bent": (general_cases.bent, {"tol": 2e-4}, 5),
    "entropic": (general_cases.entropic, {"tol": 2e-4}, 5),
    "jump_vasicek(100)": (general_cases.jump_vasicek, {"tol": 0.02}, 10),
    "jump_vasicek(1000)": (partial(general_cases.jump_vasicek, 1000), {"tol": 0.05}, 60),
}


def _largest(scale: float) -> None:
    make, tolerance, _ = SOLVES["jump_vasicek(1000)"]
    lf.solve(make().problem, tol=scale * tolerance["tol"], rng=0, **OPTIONS)


def _solves(work: Workload) -> Iterator[Row]:
    numba, scale = work.baseline(with_numba.solve), QUICK if work.quick else 1
    unit = best(numba, rounds=work.rounds(5))[0]
    for name, (make, tolerance, most) in SOLVES.items():
        case, answers, ((kind, size),) = make(), {}, tolerance.items()
        job = work.solve(case.problem, steps=None, paths=None, truncation=None, **{kind: scale * size})
        seconds = np.median(race(recorded(job, answers), rounds=work.rounds(SEEDS), warm_up=False))
        miss = max(abs(case.miss(y0)) for y0 in answers.values())
        what = f"`{name}` to `{kind}={scale * size:g}`, off by at most {miss:.1g}"
        yield costs(what, seconds, "one Numba solve", unit, most)

    yield peak("`jump_vasicek(1000)`, peak memory", memory(partial(_largest, scale)).peak, round(2**31 / 1e6))

    def greeks(seed: int) -> Any:
        build, at = problems.variance_gamma_call, problems.VARIANCE_GAMMA_AT
        return lf.sensitivities(build, at, "spot", rtol=scale * 0.01, rng=seed, **OPTIONS)

    found: dict[int, Any] = {}
    seconds = np.median(race(recorded(greeks, found), rounds=work.rounds(SEEDS), warm_up=False))
    shares = [one.second["spot"].value / problems.VARIANCE_GAMMA_GAMMA for one in found.values()]
    for name, exact in problems.VARIANCE_GAMMA_GREEKS.items():
        shares += [one.first[name].value / exact for one in found.values()]
    miss = max(abs(share - 1) for share in shares)
    what = f"Five variance gamma Greeks to `rtol={scale * 0.01:g}`, off by at most {miss:.1%}"
    yield costs(what, seconds, "one Numba solve", unit, 10)


def _numpy_asian(tol: float, seed: int) -> float:
    """`problems.nig_asian`, from exact increments, until 1.96 standard errors meet the tolerance."""
    alpha, beta, delta, batch = 15, -5, 0.5 / 12, 2**14
    root, rng = np.sqrt(alpha**2 - beta**2), np.random.default_rng(seed)
    drift = 0.05 / 12 - delta * (root - np.sqrt(alpha**2 - (beta + 1) ** 2))
    count, total, squares = 0, 0.0, 0.0
    while count == 0 or 1.96**2 * (squares / count - (total / count) ** 2) > tol**2 * count:
        clock = rng.wald(delta / root, delta**2, (12, batch))
        logs = np.cumsum(drift + beta * clock + np.sqrt(clock) * rng.standard_normal(clock.shape), axis=0)
        values = np.exp(-0.05) * np.maximum(100 * np.exp(logs).mean(axis=0) - 100, 0)
        count, total, squares = count + batch, total + values.sum(), squares + np.sum(values**2)
    return total / count


def _expectations(work: Workload) -> Iterator[Row]:
    (sde, payoff, dates, price), tol = problems.nig_asian(), 0.005 * (QUICK if work.quick else 1)
    values: tuple[dict[int, float], ...] = {}, {}
    jobs = (
        lambda seed: lf.expectation(sde, payoff, dates, tol=tol, rng=seed, **OPTIONS).value,
        partial(_numpy_asian, tol),
    )
    ours, theirs = np.median(
        race(*map(recorded, jobs, values), rounds=work.rounds(SEEDS), warm_up=False), axis=1
    )
    misses = [max(abs(value - price) for value in found.values()) for found in values]
    what = (
        f"The NIG Asian call to `tol={tol:g}`, off by at most {misses[0]:.1g}, and theirs by {misses[1]:.1g}"
    )
    yield faster(what, ours, "NumPy", theirs, 10, f"An Asian call under NIG jumps, to {tol:g}")

    def calls(strikes: Any, at: Any, seed: int) -> Any:
        def payoffs(x: Any) -> Any:
            return np.maximum(np.mean(np.exp(x), axis=0) - strikes, 0)

        return lf.expectation(sde, payoffs, at, paths=work.paths(2_000_000), rng=seed, **OPTIONS)

    for kind, at in (("Asian", dates), ("European", [1])):
        jobs = (partial(calls, strikes, at) for strikes in (np.linspace(80, 120, 100)[:, None], 100))
        many, one = best(*jobs, rounds=work.rounds(5))
        yield costs(
            f"100 {kind} calls under NIG, on {work.paths(2_000_000):,} paths", many, "one call", one, 2
        )


def _searches_for_strikes(work: Workload) -> Iterator[Row]:
    tol = 0.01 * (QUICK if work.quick else 1)
    nig = "NIG, with control variates", problems.nig_asian()[0], np.exp
    models = [  # each with the strike that needs the most paths
        ("Heston", cases.heston_as_typed().problem.forward, lambda x: x[0], 5 * tol, 80),
        (*nig, tol, 120),
        (*nig, tol / 10, 120),
    ]
    for name, sde, price, size, hardest in models:

        def calls(strikes: Any, seed: int, sde: lf.SDE = sde, price: Any = price, size: float = size) -> Any:
            return lf.expectation(
                sde, lambda x: np.maximum(price(x) - strikes, 0), tol=size, rng=seed, **OPTIONS
            )

        jobs = (partial(calls, strikes) for strikes in (np.linspace(80, 120, 100)[:, None], hardest))
        many, one = np.median(race(*jobs, rounds=work.rounds(5)), axis=1)
        yield costs(
            f"100 calls to `tol={size:g}` under {name}",
            many,
            f"the hardest alone, struck at {hardest}",
            one,
            2,
        )


def measure(work: Workload) -> Iterator[Row]:
    yield from _solves(work)
    yield from _expectations(work)
    yield from _searches_for_strikes(work)
