"""Writes solution-v<version>-<basis>.npz, and beside each the values that it had when it was saved.

Run it when the format gets a new version. The files of released versions stay as they are, since every later
release must open them.
"""

import json
from pathlib import Path

import numpy as np

import levyfbsde as lf
from levyfbsde._archive import VERSION

POINTS = {"t": [0.0, 0.3, 0.5, 1.0], "x": [[0.1, 0.3, -0.2, 0.4], [0.2, 0.0, 0.5, 0.1]]}

forward = lf.SDE(
    x0=[0.1, 0.2],
    T=1.0,
    drift=lambda t, x: -0.5 * np.sin(x),
    diffusion=[[0.3, 0.0], [0.1, 0.2]],
    jump=lambda t, x: 0.5 + 0.1 * np.cos(x),
    levy=[
        lf.Gamma(shape=2, rate=4) + -lf.Merton(intensity=1, mean=0.1, std=0.1),
        lf.LevyDensity(lambda e: np.exp(-5 * e) / e, support=(0, np.inf)),
    ],
)
problem = lf.FBSDE(
    forward,
    terminal=lambda x: np.sin(x[0] + 2 * x[1]),
    driver=lambda t, x, y, z, gamma: -0.1 * y + 0.2 * abs(z[0]) + 0.3 * gamma[1],
    rho=[lambda e: np.minimum(abs(e), 1), lambda e: np.tanh(e)],
    obstacle=lambda t, x: x[0] - 0.1,
    exercise=[0.5],
)

for kind, options in {
    "spline": {"basis": lf.Spline(4, features=lambda x: [x[0], x[0] + 2 * x[1]])},
    "local": {"basis": lf.Local(3), "scheme": "implicit"},
}.items():
    solution = lf.solve(problem, steps=4, paths=20_000, truncation=12, rng=1, **options)
    path = Path(__file__).with_name(f"solution-v{VERSION}-{kind}.npz")
    solution.save(path)
    values = {name: getattr(solution, name)(**POINTS).tolist() for name in ("y", "z", "gamma")}
    path.with_suffix(".json").write_text(json.dumps({**POINTS, "y0": solution.y0, **values}) + "\n")
