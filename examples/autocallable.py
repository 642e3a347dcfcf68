"""A worst-of autocallable on three stocks that crash together, and its Greeks."""

from typing import Any

import numpy as np

import figures
import levyfbsde as lf

RATE, COUPON, BARRIER = 0.03, 0.02, 0.7
DATES = np.arange(1, 9) / 4


def note(x: Any) -> Any:
    worst = np.exp(np.min(x, axis=0))
    paid = np.exp(-RATE * DATES[-1]) * np.where(worst[-1] > BARRIER, 1, worst[-1])
    for k in reversed(range(len(DATES))):
        paid = np.where(worst[k] > 1, np.exp(-RATE * DATES[k]) * (1 + COUPON * (k + 1)), paid)
    return 100 * paid


def build(spot: Any, volatility: Any, correlation: float, crashes: float) -> tuple[Any, ...]:
    levy = lf.Merton(crashes, -0.15, 0.1)
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(3))
    drift = RATE - volatility**2 / 2 - levy.exponent(-1j).real
    log_prices = lf.SDE(np.log(spot / 100), DATES[-1], drift, volatility[:, None] * root, np.ones(3), levy)
    return log_prices, note, DATES


at = {"spot": np.full(3, 100), "volatility": np.array([0.2, 0.25, 0.3]), "correlation": 0.5, "crashes": 0.4}
greeks = lf.sensitivities(build, at, second=[("spot", "spot")], tol=0.002, rtol=0.05, rng=1)
print("price", greeks.y0)
for name, estimate in (greeks.first | greeks.second).items():
    print(name, estimate)

figure = figures.blank(3, sharey=False)
stocks = [f"{volatility:.0%}" for volatility in at["volatility"]]
for ax, name, title, unit in zip(
    figure.axes, ("spot", "volatility"), ("Delta", "Vega, for one point"), (1, 0.01), strict=False
):
    ax.bar(stocks, unit * greeks.first[name].value, yerr=unit * greeks.first[name].error, capsize=4)
    ax.set(title=title, xlabel="the stock, by its volatility")
ax, matrix = figure.axes[2], greeks.second["spot", "spot"].value
ax.imshow(matrix, "RdBu", vmin=-2 * abs(matrix).max(), vmax=2 * abs(matrix).max())
for (row, column), gamma in np.ndenumerate(matrix):
    ax.text(column, row, f"{gamma:.3f}", ha="center", va="center")
ax.set(
    title="Gammas and cross gammas", xticks=range(3), yticks=range(3), xticklabels=stocks, yticklabels=stocks
)
figures.save(figure, "autocallable")
