"""The bias of both orders against the time that a path takes, for stochastic volatility and an oscillator."""

import time
import warnings

import numpy as np

import cases
import figures
import levyfbsde as lf

# The steps and paths of each order. More steps would hide the bias in the noise.
RUNS = {
    "Heston call": (
        cases.heston_call(),
        {1: ([20, 40, 80, 160, 320], 100_000), 2: ([5, 10, 14, 20, 28], 2_000_000)},
    ),
    "Oscillator": (
        cases.oscillator(),
        {1: ([400, 800, 1600, 3200], 100_000), 2: ([8, 10, 14, 20], 4_000_000)},
    ),
}

warnings.simplefilter("ignore", lf.AccuracyWarning)  # of the very biases that are measured
figure = figures.blank(len(RUNS))
for ax, (title, ((problem, exact), orders)) in zip(figure.axes, RUNS.items(), strict=True):
    for order, (counts, paths) in orders.items():
        points = []
        for steps in counts:
            start = time.process_time()
            mean = lf.expectation(
                problem.forward, problem.terminal, steps=steps, paths=paths, order=order, rng=1, threads=1
            )
            points.append(
                (
                    1e6 * (time.process_time() - start) / paths,
                    abs(mean.value / exact - 1),
                    2 * mean.standard_error / exact,
                )
            )
            ax.annotate(str(steps), points[-1][:2], (4, 4), textcoords="offset points", fontsize=8)
        microseconds, bias, noise = np.transpose(points)
        ax.errorbar(microseconds, bias, noise, marker="o", label=f"order={order}")
    ax.set(xscale="log", yscale="log", xlabel="microseconds for a path", title=title, ylim=(1e-3, 3))
    ax.grid(alpha=0.3)
    ax.tick_params(which="minor", labelbottom=False)
    ax.set_xlim(0.05, 30)
figure.axes[0].set_ylabel("relative bias")
figure.axes[0].legend(frameon=False)
figures.save(figure, "bias-against-time")
