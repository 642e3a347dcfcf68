"""Draws what examples/local_volatility/put.cpp prints, which it reads from standard input."""

import sys

import numpy as np

import figures

price, european, american = np.loadtxt(sys.stdin, unpack=True)
figure = figures.blank()
ax = figure.axes[0]
ax.plot(price, american, label="American")
ax.plot(price, european, label="European")
ax.plot(price, np.maximum(100 - price, 0), "k:", label="payoff")
ax.set(xlabel="price", ylabel="value", title="Puts under a local volatility, at t = 0.5")
ax.legend()
figures.save(figure, "local-volatility")
