"""An American put on a price driven by a CGMY process, and where to exercise it."""

import numpy as np

import figures
import levyfbsde as lf

RATE, STRIKE = 0.1, 100
levy = lf.CGMY(C=1, G=5, M=5, Y=0.5)
log_price = lf.SDE(x0=np.log(100), T=1.0, drift=RATE - levy.exponent(-1j).real, levy=levy)


def payoff(x: np.ndarray) -> np.ndarray:
    return np.maximum(STRIKE - np.exp(x), 0)


def put(**early: object) -> lf.Solution:
    problem = lf.FBSDE(log_price, terminal=payoff, driver=lambda t, x, y, z, gamma: -RATE * y, **early)
    return lf.solve(problem, tol=0.03, rng=1)


european, american = put(), put(obstacle=lambda t, x: payoff(x))
print(f"European {european.y0:.3f}, within {european.error.total:.3f}")
print(f"American {american.y0:.3f}, within {american.error.total:.3f}")

# The boundary needs a closer fit than the price does.
closer = lf.solve(american.problem, steps=40, paths=400_000, rng=1)
t, price = np.linspace(0.05, 0.95, 200), np.linspace(60, 110, 200)
stops = closer.exercise_region(t, np.log(price)[:, None])
figure = figures.blank()
ax = figure.axes[0]
ax.contourf(t, price, stops, levels=[0.5, 1.5], alpha=0.4)
ax.text(0.5, 66, "exercise", ha="center")
ax.text(0.5, 100, "hold", ha="center")
ax.set(xlabel="t", ylabel="price", title="American put under CGMY, strike 100")
figures.save(figure, "american-cgmy")
