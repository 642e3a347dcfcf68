"""Proposition 1: truncating the series moves X by about σ²(n)^(1/2), whichever series it is."""

import numpy as np

import figures
import levyfbsde as lf
import problems

CUTS = [2, 4, 6, 8, 12, 16]

figure = figures.blank()
(ax,) = figure.axes
for series in ("thinning", "bondesson", "rejection", "inverse"):
    forward = problems.wave(series).forward
    # The reference shares the steps, so the errors are those of truncation.
    study = lf.convergence(forward, steps=512, truncation=CUTS, paths=20_000, rng=1)
    deviations = np.sqrt([forward.levy.discarded(n) for n in CUTS])
    print(f"{series:10} error / σ²(n)^(1/2):", np.round(study.errors["x"] / deviations, 2))
    (points,) = ax.semilogy(CUTS, study.errors["x"], "o", markersize=4, label=series)
    ax.semilogy(CUTS, deviations, color=points.get_color(), linewidth=1)

ax.plot([], color="0.4", linewidth=1, label=r"$\sigma^2(n)^{1/2}$")
ax.set(title="Proposition 1: truncation error of X", xlabel="truncation n", ylabel="$L^2$ error")
ax.legend(frameon=False)
figures.save(figure, "proposition-1")
