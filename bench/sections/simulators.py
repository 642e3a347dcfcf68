"""Against stochastic-rs, JAX and QuantLib, on the same work in double precision."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import QuantLib as ql
import stochastic_rs
from examples import cases

import levyfbsde as lf

from ..measuring import best, race, recorded
from ..rows import Row, faster
from ..workload import STEPS, THREADS, Workload

KAPPA, THETA, XI, RHO, GROWTH, SPOT = 2.0, 0.04, 0.3, -0.7, 0.03, 100.0


def _require_mean(sample: Any, mean: float) -> None:
    """Both sides must simulate the same process."""
    ends = np.asarray(sample)
    assert ends.dtype == np.float64
    np.testing.assert_allclose(ends.mean(), mean, rtol=0, atol=5 * ends.std() / np.sqrt(ends.size))


def _variance_gamma(work: Workload) -> Row:
    sigma, nu, theta = 0.12, 0.2, -0.14
    ours = work.simulate(lf.VarianceGamma(sigma, nu, theta).process(1), truncation=None)

    def theirs(seed: int) -> Any:
        return stochastic_rs.PyVg(theta, sigma, nu, STEPS + 1, 0.0, 1.0, seed).sample_par(work.paths())

    for paths in (ours(0).x, theirs(0)):
        _require_mean(paths[:, -1], theta)
    times = best(ours, theirs, rounds=work.rounds(7))
    what = f"Variance gamma, {work.paths():,} paths of {STEPS} steps"
    return faster(what, times[0], "stochastic-rs", times[1], 8)


def _with_jax(paths: int) -> Callable[[int], Any]:
    jax.config.update("jax_enable_x64", val=True)
    numpy, step = jax.numpy, 1 / STEPS

    def advance(state: Any, key: Any) -> Any:
        price, variance = state
        first, second = jax.random.normal(key, (2, paths)) * numpy.sqrt(step * variance)
        price = price * (1 + GROWTH * step + first)
        variance += KAPPA * (THETA - variance) * step + XI * (RHO * first + np.sqrt(1 - RHO**2) * second)
        state = price, numpy.maximum(variance, 0)
        return state, state

    @jax.jit
    def scan(key: Any) -> Any:
        start = numpy.full(paths, SPOT), numpy.full(paths, THETA)
        return jax.lax.scan(advance, start, jax.random.split(key, STEPS))[1]

    return lambda seed: jax.block_until_ready(scan(jax.random.key(seed)))


def _heston(work: Workload) -> Iterator[Row]:
    def diffusion(t: Any, x: Any) -> Any:
        root = np.sqrt(np.maximum(x[1], 0))
        return [[x[0] * root, 0], [XI * RHO * root, XI * np.sqrt(1 - RHO**2) * root]]

    sde = lf.SDE([SPOT, THETA], 1, lambda t, x: [GROWTH * x[0], KAPPA * (THETA - x[1])], diffusion)
    ours, with_jax = work.simulate(sde, truncation=None), _with_jax(work.paths())

    def with_rust(seed: int) -> Any:
        model = stochastic_rs.PyHeston(KAPPA, THETA, XI, RHO, GROWTH, STEPS + 1, SPOT, THETA, 1.0, seed=seed)
        return model.sample_par(work.paths())

    for prices in (ours(0).x[0, :, -1], with_rust(0)[0][:, -1], with_jax(0)[0][-1]):
        _require_mean(prices, SPOT * np.exp(GROWTH))
    own, rust, jitted = best(ours, with_rust, with_jax, rounds=work.rounds(5))
    what = f"Heston, {work.paths():,} paths of {STEPS} Euler steps"
    yield faster(what, own, "stochastic-rs", rust, 8, f"{work.paths():,} Heston paths of {STEPS} steps")
    yield faster("The same", own, "JAX", jitted, 11)


def _quantlib_call(tol: float, seed: int) -> float:
    """`cases.heston_call`. The engine bounds one standard error, and leaves out the bias of its 80 steps."""
    today, days = ql.Date(4, 1, 2021), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, days))
    spot, scheme = ql.QuoteHandle(ql.SimpleQuote(100.0)), ql.HestonProcess.QuadraticExponentialMartingale
    process = ql.HestonProcess(flat, flat, spot, 0.04, 0.5, 0.04, 1.0, -0.9, scheme)
    call = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100.0), ql.EuropeanExercise(today + 3650))
    options = {"timeSteps": 80, "requiredTolerance": tol / 1.96, "antitheticVariate": True, "seed": seed + 1}
    call.setPricingEngine(ql.MCEuropeanHestonEngine(process, "pseudorandom", **options))
    return call.NPV()


def _heston_call(work: Workload) -> Row:
    case, tol = cases.heston_call(), 1 if work.quick else 0.05
    values: tuple[dict[int, float], ...] = {}, {}
    jobs = map(recorded, (work.solve_to(tol, case.problem), lambda seed: _quantlib_call(tol, seed)), values)
    ours, theirs = np.median(race(*jobs, rounds=work.rounds(3), warm_up=False), axis=1)
    misses = [max(abs(case.miss(y0)) for y0 in found.values()) for found in values]
    what = f"`heston_call` to `tol={tol:g}`, off by at most {misses[0]:.2g}, and theirs by {misses[1]:.2g}"
    return faster(
        what, ours, "QuantLib", theirs, headline=f"A ten-year Heston call by Monte Carlo, to {tol:g}"
    )


def measure(work: Workload) -> Iterator[Row]:
    os.environ["RAYON_NUM_THREADS"] = str(THREADS)  # read at the first call of stochastic-rs
    yield _variance_gamma(work)
    yield from _heston(work)
    yield _heston_call(work)
