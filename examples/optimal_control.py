"""Merton's portfolio under variance gamma jumps, and a call spread under uncertain volatility."""

import numpy as np
from matplotlib import pyplot as plt

import feedback_cases
import figures
import levyfbsde as lf

merton = lf.solve(feedback_cases.portfolio().problem, tol=1e-4, rng=1)
print(merton.y0, "±", merton.error.total, "and the closed form gives", feedback_cases.portfolio().y0)

figure, (left, right) = plt.subplots(ncols=2, figsize=(8.6, 3.6), layout="constrained")
wealth = np.linspace(0.8, 1.3, 101)
for t in (0.25, 0.5, 0.75):
    left.plot(wealth, merton.control(t, wealth), label=f"t = {t}")
left.axhline(feedback_cases.BEST_SHARE, color="black", linestyle=":", label="exact")
left.set(xlabel="wealth", ylabel="share in the stock", ylim=(0, 1), title="The fitted control")
left.legend(frameon=False)
paths = merton.simulate(30, rng=2)
right.plot(paths.t, paths.x.T, linewidth=0.7)
right.set(xlabel="t", ylabel="wealth", title="Paths under it")
figures.save(figure, "merton")

ask = lf.solve(feedback_cases.uncertain_volatility().problem, steps=100, paths=200_000, rng=1)
times, prices = np.linspace(0.1, 0.99, 90), np.linspace(80, 125, 181)
figure = figures.blank()
ax = figure.axes[0]
mesh = ax.pcolormesh(times, prices, ask.control(times, np.log(prices)[:, None]), cmap="Blues", vmin=0.05)
figure.colorbar(mesh, label="volatility", ticks=[0.1, 0.2])
ax.set(xlabel="t", ylabel="price", title="The worst volatility for the seller of a 90-110 call spread")
figures.save(figure, "uncertain-volatility")
