"""Sobol's points and rare events, against SciPy's and QuantLib's low-discrepancy sequences."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import QuantLib as ql
from examples import cases, problems
from scipy import special, stats

import levyfbsde as lf

from ..measuring import best, race
from ..rows import Row, costs, faster
from ..workload import OPTIONS, Workload

_QUICK = 10  # times the tolerances
_RATE, _MONTHS = 0.03, np.arange(1, 13) / 12
_ROOT = np.array([0.15, 0.2, 0.2, 0.25, 0.3])[:, None] * np.linalg.cholesky(0.5 + 0.5 * np.eye(5))
_SCRAMBLINGS = 16


def _asian(states: np.ndarray) -> np.ndarray:
    return np.exp(-_RATE) * np.maximum(np.mean(states, axis=0) - 100, 0)


def _ours(sde: lf.SDE, payoff: object, tol: float, seed: int) -> lf.Estimate:
    return lf.expectation(sde, payoff, at=_MONTHS, tol=tol, rng=seed, **OPTIONS)


def _bridge() -> np.ndarray:
    """From normal numbers, in the order of a bisection, to a Brownian motion at the months."""
    order = np.array([11, 5, 2, 8, 0, 3, 6, 9, 1, 4, 7, 10])
    root = np.linalg.cholesky(np.minimum.outer(_MONTHS[order], _MONTHS[order]))
    return root[np.argsort(order)]


def _with_scipy(points: int, seed: int) -> float:
    """The 95% error of the basket's value, from exact steps along the stocks' principal directions."""
    variances, directions = np.linalg.eigh(_ROOT @ _ROOT.T)
    loadings = np.kron(_bridge(), (directions * np.sqrt(variances))[:, ::-1])
    means = np.log(100) + np.outer(_MONTHS, _RATE - np.sum(_ROOT**2, axis=1) / 2).reshape(-1, 1)
    values, rng = [], np.random.default_rng(seed)
    for _ in range(_SCRAMBLINGS):
        normals = special.ndtri(stats.qmc.Sobol(len(loadings), bits=32, rng=rng).random(points) + 2.0**-33)
        values.append(_asian(np.exp(means + loadings @ normals.T)).mean())
    return float(stats.t.ppf(0.975, _SCRAMBLINGS - 1) * stats.sem(values))


def _basket(work: Workload) -> Row:
    tol, rounds, points = 0.002 * (_QUICK if work.quick else 1), work.rounds(5), 2**8
    while np.median([_with_scipy(points, seed) for seed in range(3)]) > tol:
        points *= 2
    diffusion = lambda t, s: [[a * s[i] for a in row] for i, row in enumerate(_ROOT)]
    sde = lf.SDE(np.full(5, 100), 1, lambda t, s: _RATE * s, diffusion)
    jobs = partial(_ours, sde, lambda s: _asian(np.mean(s, axis=0)), tol), partial(_with_scipy, points)
    ours, theirs = np.median(race(*jobs, rounds=rounds), axis=1)
    rival = f"SciPy's Sobol points, {_SCRAMBLINGS} × {points:,}"
    return faster(f"An Asian call on five stocks to `tol={tol:g}`", ours, rival, theirs, 5)


def _with_quantlib(paths: int, seed: int = 0) -> float:
    today, days = ql.Date(4, 1, 2021), ql.Actual360()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(100.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, _RATE, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)),
    )
    dates = [today + 30 * month for month in range(1, 13)]
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(dates[-1])
    call = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, payoff, exercise)
    options = {"brownianBridge": True, "controlVariate": True, "requiredSamples": paths - 1, "seed": seed + 1}
    call.setPricingEngine(ql.MCDiscreteArithmeticAPEngine(process, "lowdiscrepancy", **options))
    return call.NPV()


def _one_stock(work: Workload) -> Iterator[Row]:
    """QuantLib states no error, so it gets the fewest paths from which its true error stays within `tol`."""
    sde = lf.SDE(100, 1, lambda t, s: _RATE * s, lambda t, s: 0.2 * s)
    values = {2**k: _with_quantlib(2**k) for k in range(8, 17 if work.quick else 23)}
    for full in (1e-3, 1e-4):
        tol, exact = full * (_QUICK if work.quick else 1), values[max(values)]
        paths = 2 * max((n for n, value in values.items() if abs(value - exact) > tol), default=2**7)
        np.testing.assert_allclose(_ours(sde, _asian, tol, 0).value, exact, atol=3 * tol, rtol=0)
        jobs = partial(_ours, sde, _asian, tol), partial(_with_quantlib, paths)
        ours, theirs = np.median(race(*jobs, rounds=work.rounds(5)), axis=1)
        what = f"An Asian call on one stock to `tol={tol:g}`, for which QuantLib takes {paths:,} paths"
        headline = f"An Asian call under Black-Scholes, to {tol:g}" if full == 1e-3 else None
        yield faster(what, ours, "QuantLib", theirs, 1, headline)


def _path_costs(work: Workload) -> Iterator[Row]:
    for name, sde in {
        "`wave`": problems.wave().forward,
        "Bates's model": cases.bates_call().problem.forward,
        "geometric Brownian motion": lf.SDE(100, 1, lambda t, s: _RATE * s, lambda t, s: 0.2 * s),
    }.items():
        sizes = {"save_at": sde.T, "paths": work.paths(2**19), "truncation": None}
        jobs = (work.simulate(sde, sampling=how, **sizes) for how in ("sobol", "random"))
        sobol, plain = best(*jobs, rounds=work.rounds(7))
        yield costs(f'Paths of {name} under `"sobol"`', sobol, '`"random"`', plain, 2)


def measure(work: Workload) -> Iterator[Row]:
    yield _basket(work)
    yield from _one_stock(work)
    yield from _path_costs(work)
