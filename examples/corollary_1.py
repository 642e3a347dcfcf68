"""Corollary 1: when the truncation grows with the steps, the whole error follows the paper's bound."""

import math

import figures
import levyfbsde as lf
import problems

STEPS = [16, 32, 64, 128, 256]

problem = problems.sine(series="inverse")
# Each level discards jumps of deviation N^(-1/2) / 2, so that neither error hides the other.
cuts = [math.ceil(problem.forward.levy.truncation_for(0.5 / math.sqrt(n))) for n in STEPS]
study = lf.convergence(problem, STEPS, cuts, paths=50_000, exact=problems.sine_exact, rng=1)
print(study)

figure = figures.blank()
study.plot(ax=figure.axes[0]).set_title("Corollary 1: error against the exact solution")
figures.save(figure, "corollary-1")
