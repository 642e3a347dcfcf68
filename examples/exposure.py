"""The exposure of a Bermudan put to its writer's default, and its credit valuation adjustment."""

from typing import Any

import numpy as np

import figures
import levyfbsde as lf

RATE, HAZARD, LOSS, QUARTERS = 0.05, 0.03, 0.6, np.arange(1, 9) / 4
jumps = lf.Merton(intensity=0.5, mean=-0.1, std=0.15)
log_price = lf.SDE(np.log(100), 2, RATE - 0.02 - jumps.exponent(-1j).real, 0.2, levy=jumps)


def payoff(x: Any) -> Any:
    return np.maximum(100 - np.exp(x), 0)


def discount(t: Any, x: Any, y: Any, z: Any, gamma: Any) -> Any:
    return -RATE * y


put = lf.solve(
    lf.FBSDE(log_price, payoff, discount, obstacle=lambda t, x: payoff(x), exercise=QUARTERS), tol=0.01, rng=1
)

times = (np.arange(48) + 0.5) / 24
paths = put.simulate(20_000, rng=2, save_at=times)
exposure = paths.y * (times < paths.exercise_time[:, None])
by_paths = LOSS * HAZARD * np.exp(-(RATE + HAZARD) * times) @ exposure.mean(axis=0) / 24
print("The put is worth", put.y0, "and its CVA along the paths is", by_paths)


def default_loss(t: Any, x: Any, y: Any, z: Any, gamma: Any) -> Any:
    return HAZARD * LOSS * put.y(t, x) - (RATE + HAZARD) * y


def exercised(t: Any, x: Any) -> Any:
    """Once the put is exercised nothing more can be lost."""
    return np.where(payoff(x) > np.maximum(put.continuation(t, x), 0), 0, np.inf)


cva = lf.solve(lf.FBSDE(log_price, 0, default_loss, ceiling=exercised, exercise=QUARTERS), tol=0.001, rng=3)
print("As a backward equation it is", cva.y0, "±", cva.error.total)

figure = figures.blank()
ax = figure.axes[0]
ax.plot(times, exposure.mean(axis=0), label="expected")
ax.plot(times, np.quantile(exposure, 0.975, axis=0), label="97.5% quantile")
ax.plot(times, np.quantile(paths.y, 0.975, axis=0), ":", label="the same, if exercise is ignored")
ax.set(xlabel="years", ylabel="exposure", ylim=(0, 60), title="The exposure of a Bermudan put")
ax.grid(alpha=0.3)
ax.legend(frameon=False)
figures.save(figure, "exposure")
