"""A gas storage under a seasonal price, and how its best rule fills and empties it."""

from typing import Any

import numpy as np

import figures
import levyfbsde as lf

CAPACITY, FEE, WEEKS = 12, 0.1, np.arange(1, 53) / 52
deviation = lf.SDE(0, 1, lambda t, x: -6 * x, 0.6)


def price(t: Any, x: Any) -> Any:
    return 20 * np.exp(x - 0.2 * np.sin(2 * np.pi * t))


def trade(t: Any, x: Any, y: Any) -> Any:
    """Component i holds i units. One may be bought or sold each week."""
    buy = [y[i + 1] - price(t, x) - FEE for i in range(CAPACITY)]
    sell = [y[i] + price(t, x) - FEE for i in range(CAPACITY)]
    return [buy[0], *map(np.maximum, buy[1:], sell), sell[-1]]


storage = lf.FBSDE(
    deviation, [0] * (CAPACITY + 1), lambda t, x, y, z, gamma: -0.05 * y, obstacle=trade, exercise=WEEKS
)
solution = lf.solve(storage, tol=0.1, rng=1)
print("Empty, it is worth", solution.y0[0], "±", solution.error.total[0])
bound = solution.upper_bound(rng=2)
print("No rule earns more than", bound.value[0], "±", bound.standard_error[0])

paths = solution.simulate(2000, rng=3, component=0)
stock = paths.component  # by path and time

figure = figures.blank()
ax = figure.axes[0]
ax.step(52 * paths.t, stock[:6].T, where="post", linewidth=0.8, alpha=0.6)
ax.plot(52 * paths.t, stock.mean(axis=0), "k", linewidth=2, label="mean")
ax.set(xlabel="week", ylabel="units held", title="The stock along six paths")
ax.legend(frameon=False)
figures.save(figure, "gas-storage")
