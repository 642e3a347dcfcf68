"""Theorem 1: truncating the series moves Y, Z and Γ by at most a multiple of σ²(n)^(1/2)."""

import numpy as np

import figures
import levyfbsde as lf
import problems

CUTS = [1, 2, 4, 6, 8, 10, 12]

problem = problems.sine()
# The reference shares the steps, so the errors are those of truncation.
study = lf.convergence(problem, steps=32, truncation=CUTS, paths=100_000, rng=1)
deviations = np.sqrt([problem.forward.levy.discarded(n) for n in CUTS])
print(study)
print("total / σ²(n)^(1/2):", np.round(study.errors["total"] / deviations, 2))

figure = figures.blank()
(ax,) = figure.axes
for key, label in {"total": "total", "y": "Y", "z": "Z", "gamma": "Γ"}.items():
    ax.errorbar(CUTS, study.errors[key], 2 * study.standard_errors[key], fmt="o-", ms=4, label=label)
ax.semilogy(CUTS, deviations, "--", color="0.4", label=r"$\sigma^2(n)^{1/2}$")
ax.set(title="Theorem 1: truncation error of Y, Z and Γ", xlabel="truncation n", ylabel="$L^2$ error")
ax.legend(frameon=False)
figures.save(figure, "theorem-1")
