"""Theorem 2: at a fixed truncation, the backward scheme's error falls like N^(-1/2)."""

import figures
import levyfbsde as lf
import problems

# The reference shares the truncation, so the errors are those of the steps.
study = lf.convergence(problems.sine(), steps=[16, 32, 64, 128, 256], truncation=4, paths=50_000, rng=1)
print(study)

figure = figures.blank()
study.plot(ax=figure.axes[0]).set_title("Theorem 2: discretisation error at truncation 4")
figures.save(figure, "theorem-2")
