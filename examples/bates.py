"""European and American puts under Heston's model with Merton's jumps, which is Bates's model."""

from typing import Any

import numpy as np

import figures
import levyfbsde as lf

RATE, KAPPA, THETA, XI, RHO = 0.03, 2, 0.04, 0.3, -0.7
jumps = lf.Merton(intensity=0.3, mean=-0.1, std=0.15)


def drift(t: Any, x: Any) -> Any:
    return [RATE - x[1] / 2 - jumps.exponent(-1j).real, KAPPA * (THETA - x[1])]


def diffusion(t: Any, x: Any) -> Any:
    return np.sqrt(x[1]) * np.array([[1, 0], [XI * RHO, XI * np.sqrt(1 - RHO**2)]])


bates = lf.SDE([np.log(100), 0.04], T=1, drift=drift, diffusion=diffusion, jump=[1, 0], levy=jumps)

strikes = np.linspace(80, 120, 9)
puts = lf.expectation(
    bates, lambda x: np.exp(-RATE) * np.maximum(strikes[:, None] - np.exp(x[0]), 0), tol=0.03, rng=1
)


def payoff(x: Any) -> Any:
    return np.maximum(100 - np.exp(x[0]), 0)


problem = lf.FBSDE(bates, payoff, lambda t, x, y, z, gamma: -RATE * y, obstacle=lambda t, x: payoff(x))
american = lf.solve(problem, tol=0.03, rng=1)
print("European", puts.value[4], "±", puts.error[4], "and American", american.y0, "±", american.error.total)

figure = figures.blank()
ax, spots = figure.axes[0], np.linspace(72, 115, 100)
for variance in (0.01, 0.04, 0.09):
    ax.plot(spots, american.y(0.5, [np.log(spots), np.full(100, variance)]), label=f"variance {variance}")
ax.plot(spots, np.maximum(100 - spots, 0), "k:", label="payoff")
ax.set(xlabel="spot", ylabel="price", title="An American put under Bates's model, at t = 0.5")
ax.legend(frameon=False)
figures.save(figure, "bates")
