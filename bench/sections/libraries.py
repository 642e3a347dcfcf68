"""Against QuantLib, sdepy and SciPy, each on a task that it is made for."""

from collections.abc import Iterator

import numpy as np
import QuantLib as ql
import sdepy
from examples import problems
from scipy import special
from threadpoolctl import threadpool_limits

import levyfbsde as lf

from ..measuring import best, recorded
from ..rows import Row, faster
from ..workload import STEPS, Workload


def _quantlib_put(paths: int, seed: int) -> float:
    """The put of Longstaff and Schwartz. The engine can exercise at each of its 50 steps."""
    today, days = ql.Date(4, 1, 2021), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    process = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(36.0)),
        ql.YieldTermStructureHandle(ql.FlatForward(today, 0.06, days)),
        ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days)),
    )
    engine = ql.MCAmericanEngine(
        process,
        "pseudorandom",
        timeSteps=50,
        requiredSamples=paths,
        nCalibrationSamples=paths // 5,
        seed=seed + 1,  # 0 would take the clock
    )
    put = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, 40.0), ql.AmericanExercise(today, today + 365)
    )
    put.setPricingEngine(engine)
    return put.NPV()


def _bermudan(work: Workload) -> Iterator[Row]:
    build, price = problems.BERMUDAN["longstaff-schwartz"]
    paths, seeds = work.paths(100_000), work.rounds(8)
    values: tuple[dict[int, float], ...] = {}, {}
    jobs = (
        lambda seed: work.solve(build(), paths=paths, truncation=None)(seed),
        lambda seed: _quantlib_put(paths, seed),
    )
    ours, theirs = best(*map(recorded, jobs, values), rounds=seeds)
    what = f"Longstaff-Schwartz put, {paths:,} paths"
    yield faster(what, ours, "QuantLib", theirs, 15, f"A Bermudan put by regression, on {paths:,} paths")
    ours, theirs = (float(np.sqrt(np.mean([(y0[s] - price) ** 2 for s in range(seeds)]))) for y0 in values)
    what = f"Its root mean square error over {seeds} seeds"
    yield Row(what, f"{ours:.1e}", f"QuantLib: {theirs:.1e}", theirs / ours, "{}× smaller", at_least=1)


class _LogMerton(sdepy.merton_jumpdiff_process):
    """sdepy's process without its final exponential."""

    log = False


def _merton(work: Workload) -> Iterator[Row]:
    intensity, mean, std, volatility, growth = 0.4, -0.12, 0.18, 0.12, 0.04
    sde = problems.log_price(lf.Merton(intensity, mean, std), volatility, 100, growth, T=1.0)
    simulate = work.simulate(sde, truncation=None)
    drift = growth - intensity * np.expm1(mean + std**2 / 2)  # sdepy does not compensate its jumps

    def with_sdepy(kind: type, x0: float, seed: int) -> np.ndarray:
        model = {"x0": x0, "mu": drift, "sigma": volatility, "lam": intensity, "a": mean, "b": std}
        process = kind(paths=work.paths(), rng=np.random.default_rng(seed), getinfo=False, **model)
        return process(np.linspace(0, 1, STEPS + 1))

    rounds = work.rounds(15)  # page faults in np.exp's new array make single rounds erratic
    ours, theirs = best(
        lambda seed: np.exp(simulate(seed).x),
        lambda seed: with_sdepy(sdepy.merton_jumpdiff_process, 100, seed),
        rounds=rounds,
    )
    what = f"Merton prices, {work.paths():,} paths of {STEPS} steps"
    yield faster(what, ours, "sdepy", theirs, 5)
    ours, theirs = best(simulate, lambda seed: with_sdepy(_LogMerton, np.log(100), seed), rounds=rounds)
    yield faster("The same, with log prices on both sides", ours, "sdepy", theirs, 5)


def _newton(y: np.ndarray) -> np.ndarray:
    """Solves log E1(x) = log y for log x, from its asymptote at either end. Finished values drop out."""
    tail = -np.log(np.minimum(y, 0.2))
    x = np.where(y < 0.2, tail - np.log(tail), np.exp(-np.euler_gamma - y))
    left = np.arange(len(y))
    while len(left):
        guess = x[left]
        value = special.exp1(guess)
        step = np.log(value / y[left]) * value * np.exp(guess)
        x[left] = guess * np.exp(step)
        left = left[abs(step) > 1e-7]  # the error after a step is about its square
    return x


def _exp1(work: Workload) -> Row:
    y = np.random.default_rng(0).uniform(0, 6, work.paths(1_000_000))  # what the series of `wave` asks for
    np.testing.assert_allclose(_newton(y), lf.exp1_inverse(y), rtol=1e-12)
    with threadpool_limits(1):
        ours, theirs = best(lambda _: lf.exp1_inverse(y), lambda _: _newton(y), rounds=work.rounds(7))
    what, rival = "`exp1_inverse` on one thread, per value", "Newton on SciPy's `exp1`"
    return faster(what, ours / len(y), rival, theirs / len(y), 50)


def measure(work: Workload) -> Iterator[Row]:
    yield from _bermudan(work)
    yield from _merton(work)
    yield _exp1(work)
