"""Systems and decisions with known values, for the tests and the benchmark."""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import levyfbsde as lf


class Case(NamedTuple):
    """`y0` is that of one `component`, by finite differences."""

    problem: lf.FBSDE
    component: int
    y0: float
    tol: float


def spiky_swing(rights: int = 5, days: int = 30) -> Case:
    """Component i has i + 1 rights left. The value is that of the default sizes."""
    spikes = lf.CompoundPoisson(10, stats.expon(scale=0.3))
    forward = lf.SDE(0, days / 365, lambda t, x: -40 * x, 1.2, levy=spikes, compensated=False)

    def use(t: Any, x: Any, y: Any) -> Any:
        return [30 * np.expm1(x) + rest for rest in (0, *y[:-1])]

    problem = lf.FBSDE(forward, [0] * rights, obstacle=use, exercise=np.arange(1, days + 1) / 365)
    return Case(problem, rights - 1, 38.443, 0.03)


def gas_storage() -> Case:
    """Component i holds i of 50 units, and one may be bought or sold on each of 366 days."""

    def trade(t: Any, x: Any, y: Any) -> Any:
        buy, sell = y[1:] - np.exp(x), y[:-1] + np.exp(x)
        return [buy[0], *np.maximum(buy[1:], sell[:-1]), sell[-1]]

    problem = lf.FBSDE(
        lf.SDE(3, 1, lambda t, x: 3 - x, 0.5),
        lambda x: [i * np.exp(x) for i in range(51)],
        lambda t, x, y, z, gamma: -0.1 * y,
        obstacle=trade,
        exercise=np.arange(1, 367) / 366,
    )
    return Case(problem, 0, 69.7603, 0.1)
