"""A Bermudan payer swaption under Hull and White's model, on a curve of zero rates."""

from typing import Any

import numpy as np

import figures
import levyfbsde as lf

TENORS, ZEROS = np.array([0, 1, 2, 3, 5, 7]), np.array([0, 3.0, 3.2, 3.35, 3.6, 3.75]) / 100
log_discount = lf.Table(TENORS, -TENORS * ZEROS)
forward_rate = lf.Table(TENORS[:-1], np.diff(TENORS * ZEROS) / np.diff(TENORS), kind="step")
A, SIGMA, STRIKE, NOTIONAL, END = 0.05, 0.01, 0.04, 100, 6


def duration(time: Any) -> Any:
    return (1 - np.exp(-A * time)) / A


def short_rate(t: Any, x: Any) -> Any:
    return x + forward_rate(t) + (SIGMA * duration(t)) ** 2 / 2


def bond(t: Any, x: Any, maturity: float) -> Any:
    B = duration(maturity - t)
    convexity = SIGMA**2 / 2 * B * (duration(t) ** 2 + B * duration(2 * t) / 2)
    return np.exp(log_discount(maturity) - log_discount(t) - B * x - convexity)


def swap(t: Any, x: Any) -> Any:
    annuity = sum(np.where(date > t + 0.5, bond(t, x, date), 0) for date in range(2, END + 1))
    return NOTIONAL * (1 - bond(t, x, END) - STRIKE * annuity)


factor = lf.SDE(0, T=END - 1, drift=lambda t, x: -A * x, diffusion=SIGMA)
problem = lf.FBSDE(
    factor,
    terminal=lambda x: np.maximum(swap(END - 1, x), 0),
    driver=lambda t, x, y, z, gamma: -short_rate(t, x) * y,
    obstacle=swap,
    exercise=range(1, END),
)
swaption = lf.solve(problem, tol=0.002, rng=1)
print(swaption.y0, "±", swaption.error.total)

figure = figures.blank()
ax, x = figure.axes[0], np.linspace(-0.02, 0.025, 200)
for t in (1, 4):
    (line,) = ax.plot(100 * short_rate(t, x), swaption.continuation(t, x), label=f"waiting, in year {t}")
    ax.plot(100 * short_rate(t, x), swap(t, x), "--", color=line.get_color(), label="exercising")
ax.set(xlabel="short rate, in percent", ylabel="value", ylim=(0, 7), title="A Bermudan payer swaption")
ax.legend(frameon=False)
figures.save(figure, "swaption")
