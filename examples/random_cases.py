"""Random problems with known answers, of seven kinds. `draw(kind, seed)` gives one, in 1 to 20 dimensions.

Each value is a closed form, a quadrature or a one-dimensional lattice that uses nothing of this library.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import special

import levyfbsde as lf

if __package__:
    from .cases import Case, discount, positive, total
else:
    from cases import Case, discount, positive, total

_NORMAL = special.ndtri((np.arange(400_000) + 0.5) / 400_000)


def _reverting(rng: Generator, d: int) -> tuple[lf.SDE, Any, Any, float]:
    """Components that revert at one rate, and weights w. Also equally likely values of w·X_T, and what a
    drift of one volatility adds to them."""
    T, rate, x0 = rng.uniform(0.5, 2), rng.uniform(0.2, 2), rng.normal(0, 0.5, d)
    volatility, w = rng.uniform(0.5, 1.5, d), rng.normal(size=d)
    w /= np.linalg.norm(w * volatility)
    ends = w @ x0 * np.exp(-rate * T) + np.sqrt(-np.expm1(-2 * rate * T) / (2 * rate)) * _NORMAL
    return lf.SDE(x0, T, lambda t, x: -rate * x, volatility), w, ends, -np.expm1(-rate * T) / rate


def _entropic(rng: Generator, d: int, payoff: Callable[[Any], Any]) -> Case:
    """A quadratic driver, by the Cole-Hopf transform."""
    forward, w, ends, _ = _reverting(rng, d)
    aversion = rng.choice([-1, 1]) * rng.uniform(0.3, 1)
    problem = lf.FBSDE(forward, lambda x: payoff(w @ x), lambda t, x, y, z, gamma: aversion / 2 * total(z**2))
    return Case(problem, float(np.log(np.mean(np.exp(aversion * payoff(ends)))) / aversion))


def entropic_wave(rng: Generator, d: int) -> Case:
    frequency, phase = rng.uniform(0.5, 2), rng.uniform(0, 6)
    return _entropic(rng, d, lambda s: np.sin(frequency * s + phase))


def reverting_jumps(rng: Generator, d: int) -> Case:
    """Gamma jumps that fade, by the characteristic function."""
    rates, w, shape, scale = (
        rng.uniform(0.3, 4, d),
        rng.normal(size=d) / np.sqrt(d),
        rng.uniform(1, 4),
        rng.uniform(0.2, 0.5),
    )
    forward = lf.SDE(np.ones(d), 1, lambda t, x: -rates * x, 0.3, 1, [lf.Gamma(shape, 1 / scale)] * d)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    u = w[:, None] * np.exp(-np.outer(rates, (nodes + 1) / 2))
    exponent = -((0.3 * u) ** 2) / 2 - shape * (np.log(1 - 1j * scale * u) + 1j * scale * u)
    value = np.exp(1j * w @ np.exp(-rates) + np.sum(exponent @ weights) / 2).real
    return Case(lf.FBSDE(forward, lambda x: np.cos(w @ x), discount(0.1)), float(np.exp(-0.1) * value))


def ambiguous_call(rng: Generator, d: int) -> Case:
    """The payoff rises in w·x, so the driver |z| is a drift along w."""
    forward, w, ends, shift = _reverting(rng, d)
    ambiguity, strike = rng.uniform(-0.5, 0.5), rng.normal(0, 0.3)

    def driver(t: Any, x: Any, y: Any, z: Any, gamma: Any) -> Any:
        return ambiguity * np.sqrt(total(z**2)) - 0.05 * y

    value = np.exp(-0.05 * forward.T) * np.mean(positive(ends + ambiguity * shift - strike))
    return Case(lf.FBSDE(forward, lambda x: positive(w @ x - strike), driver), float(value))


def entropic_tent(rng: Generator, d: int) -> Case:
    centre = rng.normal(0, 0.3)
    return _entropic(rng, d, lambda s: positive(1 - abs(s - centre)))


def entropic_digital(rng: Generator, d: int) -> Case:
    strike = rng.normal(0, 0.3)
    return _entropic(rng, d, lambda s: 1.0 * (s > strike))


def two_volatilities(rng: Generator, d: int) -> Case:
    """Each component has one volatility above 0 and one below, and ends above with the share of the
    latter."""
    above, below = rng.uniform(1, 3, d), rng.uniform(0.5, 1, d)
    forward = lf.SDE(np.zeros(d), 1, diffusion=lambda t, x: np.where(x > 0, above, below))
    return Case(lf.FBSDE(forward, lambda x: np.mean(x > 0, axis=0)), float(np.mean(below / (above + below))))


def frozen(rng: Generator, d: int) -> Case:
    """Each component stops at a barrier. The reflection principle."""
    barriers = rng.uniform(0.5, 1.5, d)
    forward = lf.SDE(np.zeros(d), 1, diffusion=lambda t, x: 1.0 * (x < barriers))
    return Case(
        lf.FBSDE(forward, lambda x: np.mean(x >= barriers, axis=0)),
        float(np.mean(2 * special.ndtr(-barriers))),
    )


def volatile_spell(rng: Generator, d: int) -> Case:
    """Prices whose volatility is raised for a short while, and a call on their geometric mean."""
    start, length, high = rng.uniform(0.1, 0.8), rng.uniform(0.002, 0.05), rng.uniform(0.5, 1.5)
    forward = lf.SDE(
        np.ones(d), 1, diffusion=lambda t, x: np.where((t > start) & (t <= start + length), high, 0.2) * x
    )
    variance = high**2 * length + 0.04 * (1 - length)
    means = np.exp(-variance / 2 + np.sqrt(variance / d) * _NORMAL)
    problem = lf.FBSDE(forward, lambda x: positive(np.exp(np.mean(np.log(x), axis=0)) - 0.95))
    return Case(problem, float(np.mean(positive(means - 0.95))))


def square_root_bond(rng: Generator, d: int) -> Case:
    """The short rate is the mean of Cox-Ingersoll-Ross factors, most of which touch 0."""
    T, x0, kappa = rng.uniform(1, 8), rng.uniform(0.02, 0.1, d), rng.uniform(0.1, 1, d)
    theta, xi = rng.uniform(0.03, 0.1, d), rng.uniform(0.2, 0.7, d)
    forward = lf.SDE(x0, T, lambda t, x: kappa * (theta - x), lambda t, x: xi * np.sqrt(x))
    h = np.sqrt(kappa**2 + 2 * xi**2 / d)
    divisor = 2 * h + (kappa + h) * np.expm1(h * T)
    logs = (
        2 * kappa * theta / xi**2 * (np.log(2 * h / divisor) + (kappa + h) * T / 2)
        - 2 * np.expm1(h * T) / divisor * x0 / d
    )
    return Case(
        lf.FBSDE(forward, 1, lambda t, x, y, z, gamma: -np.mean(x, axis=0) * y), float(np.exp(logs.sum()))
    )


def jacobi(rng: Generator, d: int) -> Case:
    """Components in [0, 1], whose first two moments solve linear equations."""
    x0, kappa, theta, xi = (
        rng.uniform(0.1, 0.9, d),
        rng.uniform(0.3, 2, d),
        rng.uniform(0.2, 0.8, d),
        rng.uniform(0.5, 1.5, d),
    )
    forward = lf.SDE(
        x0, 1, lambda t, x: kappa * (theta - x), lambda t, x: xi * np.sqrt(x * (1 - x)), bounds=(0, 1)
    )
    source, decay = 2 * kappa * theta + xi**2, 2 * kappa + xi**2
    limit, passing = source * theta / decay, source * (x0 - theta) / (decay - kappa)
    squares = limit + passing * np.exp(-kappa) + (x0**2 - limit - passing) * np.exp(-decay)
    return Case(lf.FBSDE(forward, lambda x: np.mean(x**2, axis=0)), float(squares.mean()))


def lattice_put(start: float, drift: float, volatility: float, rate: float, dates: int | None) -> float:
    """A put with strike 1 on exp(X), with T = 1. Explicit differences whose errors of second order cancel."""
    steps = 7200
    gap = volatility * np.sqrt(3 / steps)
    move = drift / (steps * gap)
    up, down = (1 / 3 + move**2 + move) / 2, (1 / 3 + move**2 - move) / 2
    payoff = positive(1 - np.exp(start + gap * np.arange(-400, 401)))
    values = payoff.copy()
    for k in reversed(range(steps)):
        values[1:-1] = np.exp(-rate / steps) * np.convolve(values, [up, 1 - up - down, down], "valid")
        if dates is None or (k > 0 and k % (steps // dates) == 0):
            values = np.maximum(values, payoff)
    return float(values[400])


def _geometric_put(rng: Generator, d: int, dates: int | None) -> Case:
    rate, x0 = rng.uniform(0.03, 0.08), rng.normal(0, 0.05, d) / np.sqrt(d) + 0.01
    volatility = rng.uniform(0.2, 0.4, d) * np.sqrt(d)
    drift = rate - volatility**2 / (2 * d)

    def payoff(x: Any) -> Any:
        return positive(1 - np.exp(np.mean(x, axis=0)))

    exercise = None if dates is None else np.arange(1, dates + 1) / dates
    problem = lf.FBSDE(
        lf.SDE(x0, 1, drift, volatility),
        payoff,
        discount(rate),
        obstacle=lambda t, x: payoff(x),
        exercise=exercise,
    )
    return Case(problem, lattice_put(x0.mean(), drift.mean(), np.linalg.norm(volatility) / d, rate, dates))


def bermudan_put(rng: Generator, d: int) -> Case:
    return _geometric_put(rng, d, int(rng.choice([3, 6, 12, 24])))


def american_put(rng: Generator, d: int) -> Case:
    return _geometric_put(rng, d, None)


def flat_barrier(rng: Generator, d: int) -> Case:
    """A discounted reward when w·x reaches a level. The Laplace transform of a drifting Brownian motion's
    passage time, up to T."""
    drift, volatility, w = rng.normal(0, 0.3, d), rng.uniform(0.5, 1.5, d), rng.normal(size=d)
    w /= np.linalg.norm(w * volatility)
    level, rate = rng.uniform(0.3, 1.5), rng.uniform(0, 0.5)
    forward = lf.SDE(np.zeros(d), 1, drift, volatility, domain=lambda t, x: level - w @ x)
    roots = np.sqrt((w @ drift) ** 2 + 2 * rate) * np.array([-1, 1])
    value = np.exp(level * (w @ drift - roots)) @ special.ndtr(roots - level)
    return Case(lf.FBSDE(forward, 0, discount(rate), boundary=1), float(value))


def entropic_corridor(rng: Generator, d: int) -> Case:
    """A quadratic driver, and a reward if w·x stays between two levels. A sine series, and the Cole-Hopf
    transform."""
    volatility, w = rng.uniform(0.5, 1.5, d), rng.normal(size=d)
    w /= np.linalg.norm(w * volatility)
    below, above, aversion = *rng.uniform(0.7, 2, 2), rng.choice([-1, 1]) * rng.uniform(0.3, 1)
    forward = lf.SDE(np.zeros(d), 1, diffusion=volatility, domain=lambda t, x: [below + w @ x, above - w @ x])
    odd = np.pi * np.arange(1, 40, 2)
    stays = np.sum(
        4 / odd * np.sin(odd * below / (below + above)) * np.exp(-((odd / (below + above)) ** 2) / 2)
    )
    problem = lf.FBSDE(forward, 1, lambda t, x, y, z, gamma: aversion / 2 * total(z**2))
    return Case(problem, float(np.log1p(stays * np.expm1(aversion)) / aversion))


def jumping_prices(rng: Generator, d: int) -> Case:
    """Prices that all jump by s (exp(k e) - 1), each with its own k, and their mean square."""
    shape, k, volatility = rng.uniform(1, 4), rng.uniform(-1, 1, d), rng.uniform(0.1, 0.3, d)
    forward = lf.SDE(
        np.ones(d), 1, 0, lambda t, s: volatility * s, lambda t, s, e: s * np.expm1(k * e), lf.Gamma(shape, 8)
    )
    squares = np.exp(volatility**2 + shape * (2 * np.log1p(-k / 8) - np.log1p(-k / 4)))
    return Case(lf.FBSDE(forward, lambda s: np.mean(s**2, axis=0)), float(squares.mean()))


def self_exciting(rng: Generator, d: int) -> Case:
    """Components that decay toward 1, and jump together at the rate of their mean. Its mean solves a linear
    equation."""
    decay, sizes, x0 = rng.uniform(1, 3), rng.uniform(0.2, 0.8, d), rng.uniform(0.5, 2, d)
    forward = lf.SDE(
        x0,
        2,
        lambda t, x: decay * (1 - x),
        jump=sizes,
        levy=lf.CompoundPoisson(1, 1),
        intensity=lambda t, x: np.mean(x, axis=0),
        compensated=False,
    )
    net = decay - sizes.mean()
    value = decay / net + (x0.mean() - decay / net) * np.exp(-2 * net)
    return Case(lf.FBSDE(forward, lambda x: np.mean(x, axis=0)), float(value))


KINDS = {
    "smooth": (entropic_wave, reverting_jumps),
    "kinks": (ambiguous_call, entropic_tent),
    "steps": (entropic_digital, two_volatilities, frozen, volatile_spell),
    "bounds": (square_root_bond, jacobi),
    "exercise": (bermudan_put, american_put),
    "barriers": (flat_barrier, entropic_corridor),
    "jumps": (jumping_prices, self_exciting),
}


def draw(kind: str, seed: int) -> Case:
    """The kind's families take turns, and the dimension is log-uniform."""
    rng, families = np.random.default_rng(seed), KINDS[kind]
    return families[seed % len(families)](rng, int(21 ** rng.uniform()))
