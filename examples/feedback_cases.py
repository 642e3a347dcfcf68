"""Coupled equations and control problems with known values, for the manual and the benchmark."""

from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, stats

import levyfbsde as lf

BEST_SHARE = 0.473133  # of `portfolio`, from the first-order condition


class Case(NamedTuple):
    """`y0` may be `unsure` off."""

    problem: lf.FBSDE
    y0: float
    tol: float
    unsure: float = 0.0


def burgers() -> Case:
    """The value is by a Fourier method."""
    forward = lf.SDE(0.5, 1, lambda t, x, y: y, 0.2, levy=lf.CGMY(0.3, 3, 3, 0.8))
    return Case(lf.FBSDE(forward, np.sin), 0.8616023, 2e-4)


def fully_coupled() -> Case:
    """Every coefficient reads the solution. The value is by a Fourier method."""
    forward = lf.SDE(
        0.3,
        1,
        lambda t, x, y, z, gamma: 0.6 * y - 0.5 * np.sin(x) + 0.4 * z - gamma,
        lambda t, x, y, z: 0.35 + 0.1 * y + 0.05 * np.tanh(z),
        lambda t, x, *, y: 0.7 + 0.2 * np.sin(x + y),
        lf.Gamma(4, 4),
        intensity=lambda t, x, y: 1 + 0.4 * np.tanh(y),
    )
    driver = lambda t, x, y, z, gamma: 0.3 * z + 0.5 * gamma - 0.1 * y
    return Case(lf.FBSDE(forward, np.sin, driver, lambda e: -np.expm1(-abs(e))), 0.3833707, 5e-4)


def portfolio() -> Case:
    wealth = lf.SDE(
        1,
        1,
        lambda t, x, control: (0.02 + 0.05 * control) * x,
        lambda t, x, control: 0.1 * control * x,
        lambda t, x, e, *, control: control * x * np.expm1(e),
        lf.VarianceGamma(0.2, 0.2, -0.14),
    )
    return Case(lf.FBSDE(wealth, lambda x: -1 / x, controls=lf.Box(0, 1)), -0.9685269, 1e-4)


def uncertain_volatility(d: int = 1) -> Case:
    """A call spread on the geometric mean of d stocks. The values are by finite differences."""
    start = np.log(np.full(d, 100) if d > 1 else 100)
    forward = lf.SDE(start, 1, lambda t, x, control: -(control**2) / 2, lambda t, x, control: control)
    payoff = lambda x: np.clip(np.exp(np.mean(x, axis=0) if d > 1 else x) - 90, 0, 20)
    box = lf.Box(np.full(np.shape(start), 0.1), 0.2)
    return Case(lf.FBSDE(forward, payoff, controls=box), {1: 11.205, 5: 9.696}[d], 0.02, 0.002)


def uncertain_basket() -> Case:
    return uncertain_volatility(5)


def controlled_rate(d: int = 10) -> Case:
    """Effort moves the state, and brings jumps. A Riccati equation gives the value."""

    def square(v: Any) -> Any:
        return np.sum(v**2, axis=0)

    def riccati(t: float, v: Any) -> Any:
        return [v[0] ** 2 / (2 + 0.4 * d * v[0]), -v[0]]

    jumps = lf.CompoundPoisson(2, stats.multivariate_normal(np.zeros(d), 0.2 * np.eye(d)))
    forward = lf.SDE(
        np.ones(d),
        1,
        lambda t, x, control: control,
        0.5,
        1,
        jumps,
        intensity=lambda t, x, control: square(control),
    )
    cost, free = lambda t, x, y, z, gamma, control: square(control), lf.Box([-np.inf] * d, np.inf)
    problem = lf.FBSDE(forward, lambda x: square(x) / 4, cost, controls=free, sense="min")
    curvature, area = integrate.solve_ivp(riccati, (1, 0), [0.5, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    value = d * (curvature + area / 4) / 2
    return Case(problem, value, 0.002 * value)
