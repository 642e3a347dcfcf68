"""Problems with known answers that go beyond the paper's equations: jump maps, intensities, vector sizes,
drivers in all of U, and events. "Fourier" is as in `problems`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

import levyfbsde as lf

if __package__:
    from . import problems
    from .cases import Case, discount, positive
else:
    import problems
    from cases import Case, discount, positive


def bent() -> Case:
    """`wave` with a jump that is not linear in e, at a rate that follows the state. Fourier."""
    wave = problems.wave()
    forward = replace(
        wave.forward,
        jump=lambda t, x, e: np.sin(x + e) - np.sin(x) + e / 2,
        intensity=lambda t, x: 1 + np.cos(x) / 2,
    )
    return Case(replace(wave, forward=forward), 0.422738)


def entropic() -> Case:
    """Exponential utility on the forward equation of `wave`, so that y = log(E exp(2 g)) / 2. Fourier."""
    problem = lf.FBSDE(
        problems.wave().forward,
        terminal=lambda x: np.sin(2 * x),
        driver=lambda t, x, y, z, gamma: z**2 + gamma,
        integrand=lambda t, x, change, e: (np.expm1(2 * change) - 2 * change) / 2,
    )
    return Case(problem, 0.479023)


def call_in_prices() -> Case:
    """The variance gamma call of Fang and Oosterlee (2008), with the price itself as the state."""
    levy = lf.VarianceGamma(sigma=0.12, nu=0.2, theta=-0.14)
    forward = lf.SDE(100, 1, lambda t, s: 0.1 * s, jump=lambda t, s, e: s * np.expm1(e), levy=levy)
    return Case(lf.FBSDE(forward, problems.call(90), discount(0.1)), 19.099355)


def hawkes_count() -> Case:
    """The mean number of a Hawkes process's events. A closed form."""
    forward = lf.SDE(
        [1, 0],
        5,
        lambda t, x: [2 * (1 - x[0]), 0],
        levy=lf.CompoundPoisson(1, 1),
        intensity=lambda t, x: x[0],
        compensated=False,
    )
    return Case(lf.FBSDE(forward, lambda x: x[1]), float(9 + np.exp(-5)))


def jump_vasicek(d: int = 100) -> Case:
    """Neufeld, Schmocker and Wu's problem. Quadrature for d = 100, and their value for d = 1,000."""

    def spread(x: Any) -> Any:
        least = np.min(x, axis=0)
        return positive(least - 80) - positive(least - 100) - 5

    levy = lf.CompoundPoisson(0.5, [stats.uniform()] * d)
    forward = lf.SDE(np.full(d, 100.0), 0.5, lambda t, x: 0.01 * (100 - x), 2, levy=levy)
    problem = lf.FBSDE(forward, spread, lambda t, x, y, z, gamma: -0.03 * np.minimum(y, 0))
    return Case(problem, {100: 11.4447, 1000: 10.402}[d])


def dividend_call() -> Case:
    """An American call on a price that pays a cash dividend. Quadrature."""
    payoff, dividend = problems.call(100), ([0.5], lambda t, s: s - 7)
    forward = lf.SDE(100, 1, lambda t, s: 0.05 * s, lambda t, s: 0.3 * s, events=[dividend])
    return Case(lf.FBSDE(forward, payoff, discount(0.05), obstacle=lambda t, s: payoff(s)), 11.32607)


GENERAL: dict[str, Callable[[], Case]] = {
    make.__name__: make
    for make in (bent, entropic, call_in_prices, hawkes_count, jump_vasicek, dividend_call)
}
