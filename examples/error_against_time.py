"""The stated error against the time of a search, with pseudo-random numbers alone and with Sobol's points."""

import time

import numpy as np

import figures
import levyfbsde as lf

MONTHS = np.arange(1, 13) / 12
SECONDS = 1.0  # beyond which no lower tolerance is tried
MODELS = {
    "Asian call, Black-Scholes": lf.SDE(100, 1, lambda t, s: 0.04 * s, lambda t, s: 0.2 * s),
    "Asian call, CGMY": lf.SDE(
        100,
        1,
        lambda t, s: 0.04 * s,
        jump=lambda t, s, e: s * np.expm1(e),
        levy=lf.CGMY(0.65, 5.9, 18.3, 0.8),
    ),
}


def call(s: np.ndarray) -> np.ndarray:
    return np.exp(-0.04) * np.maximum(np.mean(s, axis=0) - 100, 0)


figure = figures.blank(len(MODELS))
for ax, (title, sde) in zip(figure.axes, MODELS.items(), strict=True):
    for sampling in ("random", "sobol"):
        points, tol = [(0.0, np.nan)], 0.05
        while points[-1][0] < SECONDS:
            start = time.process_time()
            found = lf.expectation(sde, call, at=MONTHS, tol=tol, sampling=sampling, rng=1, threads=1)
            points.append((time.process_time() - start, found.error))
            tol = found.error / 2
        ax.loglog(*np.transpose(points[1:]), marker="o", label=f'sampling="{sampling}"')
    ax.set(xlabel="seconds of one core", title=title)
    ax.grid(alpha=0.3)
figure.axes[0].set_ylabel("stated error")
figure.axes[0].legend(frameon=False)
figures.save(figure, "error-against-time")
