"""Lemma 1: on the jump-adapted grid the Euler scheme has order 1/2 in every L^p. The regular one loses it."""

import numpy as np

import figures
import levyfbsde as lf
import problems

STEPS = np.array([16, 32, 64, 128, 256])

figure = figures.blank(panels=2)
for ax, grid in zip(figure.axes, ("jump-adapted", "regular"), strict=True):
    for p in (8, 4, 2):
        study = lf.convergence(problems.wave().forward, STEPS, 24, paths=200_000, p=p, grid=grid, rng=1)
        label = f"p = {p}, slope {study.rate():.2f}"
        print(f"{grid:12} {label}")
        ax.errorbar(STEPS, study.errors["x"], 2 * study.standard_errors["x"], fmt="o-", ms=4, label=label)
    ax.plot(STEPS, 0.03 / np.sqrt(STEPS), "--", color="0.4", label="slope -0.5")
    ax.set(title=f"{grid} grid", xscale="log", yscale="log", xlabel="steps N")
    ax.set_xticks(STEPS, STEPS)
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False, fontsize="small")

figure.axes[0].set_ylabel("$L^p$ error")
figure.suptitle("Lemma 1: discretisation error of X")
figures.save(figure, "lemma-1")
