"""Writes pickles and .npz files into a new folder, with the values that they open to in values.json.

    PYTHONPATH=tests/common python tests/data/make_samples.py tests/data/format-VERSION

Names after the folder keep only those samples.

Run it when the format gets a new version. The folders that exist stay as they are, since every later release
must open them.
"""

import dataclasses
import functools
import json
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

import levyfbsde as lf
import sample_callbacks as callbacks
from sample_values import simulated, values

warnings.simplefilter("ignore")
folder = Path(sys.argv[1])
folder.mkdir()


def solve(problem, **options):
    return lf.solve(problem, **({"steps": 2, "paths": 4000, "truncation": 6, "rng": 1} | options))


def rho(e):
    return np.minimum(abs(e), 1)


def ring(d):
    forward = lf.SDE(
        np.linspace(0, 0.5, d), 1, lambda t, x: 0.2 * np.roll(x, 1, axis=0) - x, 0.3, 0.5, lf.Gamma(1, 4)
    )
    driver = lambda t, x, y, z, gamma: 0.1 * abs(z[0]) - 0.1 * y + 0.2 * gamma
    return lf.FBSDE(forward, lambda x: np.sin(np.mean(x, axis=0)) + x[0] * x[1], driver, rho)


def max_call(d):
    payoff = lambda x: np.maximum(np.max(x, axis=0) - 100, 0)
    forward = lf.SDE([100] * d, 1, lambda t, x: -0.05 * x, lambda t, x: 0.2 * x)
    driver = lambda t, x, y, z, gamma: -0.05 * y
    return lf.FBSDE(forward, payoff, driver, obstacle=lambda t, x: payoff(x), exercise=[0.5, 1])


def dense(d):
    mixing = np.cos(np.arange(d * d)).reshape(d, d) ** 3 / d
    terminal = lambda x: np.sum((x + mixing @ x) ** 2, axis=0) / d + np.sin(3 * mixing[0] @ x)
    return lf.FBSDE(lf.SDE(np.zeros(d), 1, lambda t, x: mixing @ x, 0.5, 0.5, lf.Gamma(1, 4)), terminal)


gamma, merton = lf.Gamma(2, 4, series="bondesson"), lf.Merton(1, 0.1, 0.2)
density = lf.LevyDensity(lambda e: np.exp(-5 * e) / e, support=(0, np.inf))
untraced_density = lf.LevyDensity(callbacks.density, support=(0, 9))
sde = lf.SDE(0.3, 1, lambda t, x: -0.5 * np.sin(x), lambda t, x: 0.3 + 0.1 * t, 0.5, gamma)
scalar = lf.FBSDE(sde, np.sin, lambda t, x, y, z, gamma: 0.2 * abs(z) - 0.1 * y + 0.3 * gamma, rho)
american = dataclasses.replace(scalar, obstacle=lambda t, x: 0.8 * x)
pair = lf.FBSDE(
    lf.SDE([0.1, 0.2], 1, [0, 0.1], [[0.3, 0, 0.1], [0.1, 0.2, 0]], [1, 0.5], [gamma + -merton, density]),
    terminal=lambda x: np.sin(x[0] + 2 * x[1]),
    driver=lambda t, x, y, z, gamma: -0.1 * y + 0.2 * abs(z[2]) + 0.3 * gamma[1],
    rho=[rho, 0.5],
    obstacle=lambda t, x: x[0] - 0.1,
    exercise=[0.5],
)
called_back = lf.FBSDE(dataclasses.replace(sde, drift=callbacks.drift), callbacks.terminal, callbacks.driver)
with_callbacks = solve(called_back, basis=lf.Spline(4, features=callbacks.features))
table = lf.Table([0, 0.4, 1], [0.2, 0.3, 0.25], kind="step")
claims = lf.CompoundPoisson(2, stats.uniform(0.1, 0.4))
together = lf.Subordinated(lf.Gamma(2, 4), [0.1, -0.1], [[0.1, 0.05], [0.05, 0.2]])
stopped = lf.FBSDE(
    lf.SDE(
        *(0.5, 1, 0.4, lambda t, x: table(t), -1, claims),
        domain=lambda t, x: [x, 2 - x],
        events=[([0.5], lambda t, x: x - 0.1)],
        compensated=False,
    ),
    terminal=np.sin,
    boundary=lambda t, x: t - 1,
)
general = lf.FBSDE(
    lf.SDE(
        [1, 2],
        1,
        0,
        0.1,
        lambda t, x, e: x * np.expm1(e),
        together,
        intensity=lambda t, x: 1 + np.cos(x[0]) / 2,
    ),
    terminal=lambda x: np.sin(x[0] - x[1]),
    driver=lambda t, x, y, z, gamma: gamma,
    integrand=lambda t, x, change, e: change**2 / 2,
)
bounded = lf.SDE(
    0.5,
    1,
    lambda t, x: 0.3 - x,
    lambda t, x: np.sqrt(x * (1 - x)),
    bounds=(0, 1),
    domain=lambda t, x: 0.9 - x,
    monitor=[0.5],
)
system = lf.FBSDE(
    pair.forward,
    terminal=lambda x: [np.sin(x[0]), x[1]],
    driver=lambda t, x, y, z, gamma: [0.2 * z[1][2] - y[0], 0.3 * gamma[0][1]],
    rho=rho,
    obstacle=lambda t, x, y: [y[1] - 0.1, -np.inf],
    ceiling=lambda t, x: 9 + x[0] ** 2 + 2 * x[1] ** 2,
    exercise=[0, 0.5],
)
coupled = lf.FBSDE(
    dataclasses.replace(
        sde, drift=lambda t, x, y, gamma: y / 2 - gamma, diffusion=lambda t, x, z: 0.4 + 0.1 * z
    ),
    np.sin,
    rho=rho,
)
steering = lf.SDE(
    [0, 1], 1, lambda t, x, control: control, 0.3, lambda t, x, *, control: 1 + control / 4, gamma
)
controlled = lf.FBSDE(
    steering,
    lambda x: np.sin(x[0] + x[1]),
    lambda t, x, y, z, gamma, control: np.sum(control**2, axis=0),
    controls=lf.Box([-1, -2], [1, np.inf]),
    sense="min",
)

files = {
    "coupled": solve(coupled),
    "controlled": solve(controlled, order=2),
    "choices": solve(dataclasses.replace(controlled, controls=[[-1, 0], [0, 1]])),
    "system": solve(system, order=2),
    "stopped": solve(stopped, order=2),
    "general": solve(general),
    "bounded": solve(lf.FBSDE(bounded, np.cos), order=2),
    "automatic-1": solve(scalar),
    "automatic-2": solve(pair, truncation=[4, 8]),
    "automatic-6": solve(ring(6)),
    "automatic-20": solve(ring(20)),
    "learned": solve(dense(6)),
    "polynomial": solve(ring(3), basis=lf.Polynomial(2), grid="regular"),
    "spline": solve(ring(2), basis=lf.Spline(4), small_jumps="gaussian"),
    "local": solve(ring(2), basis=lf.Local(2)),
    "features": solve(ring(3), basis=lf.Polynomial(3, features=lambda x: [x[0] * x[1], np.sum(x, axis=0)])),
    "implicit": solve(pair, scheme="implicit"),
    "explicit": solve(scalar, scheme="explicit", basis=lf.Local(4, 2)),
    "american": solve(american, steps=4),
    "bermudan-2": solve(max_call(2), truncation=None),
    "bermudan-5": solve(max_call(5), truncation=None),
    "tol": lf.solve(scalar, tol=0.02, rng=1),
    "left-out": solve(called_back),
}
for name, solution in files.items():
    solution.save(folder / f"{name}.npz")

pickles = {
    "measures": [
        gamma,
        merton,
        density,
        untraced_density,
        lf.TemperedStable(0.5, 1, 3, series="rosinski"),
        lf.VarianceGamma(0.2, 0.3, -0.1),
        lf.CGMY(1, 5, 6, 1.2),
        lf.NIG(15, -5, 0.5),
        lf.InverseGaussian(1, 2),
        lf.Kou(2, 0.4, 9, 7),
        lf.ShotNoise(lambda r, u: u * np.exp(-r)),
        0.5 * (gamma + -merton),
        claims,
        together,
        lf.CompoundPoisson(1, [0.5, 2]),
        lf.CompoundPoisson(1, [[0.5, 2], [1, -1]]),
        lf.CompoundPoisson(1, [stats.binom(3, 0.5), 1]),
        lf.CompoundPoisson(1, stats.multivariate_normal([0, 1])),
        lf.Stable(1.5, 0.3),
    ],
    "jumps": gamma.sample(1, 3, 2, rng=1),
    "sde": [sde, lf.SDE([0, 1], 2, diffusion=0.1, levy=[gamma, gamma]), merton.process(1)],
    "fbsde": [scalar, pair, called_back, max_call(2), stopped, general],
    "bases": [lf.Polynomial(3), lf.Spline(5, features=callbacks.features), lf.Local(4, 2)],
    "paths": [lf.simulate(one, 2, 3, rng=1) for one in (sde, pair.forward, stopped.forward)],
    "trajectories": [(own := lf.trajectories(pair.forward, 2, 3, truncation=2, rng=1)), own[1:], own[0]],
    "studies": [lf.convergence(one, [2, 4], 4, 2000, rng=1) for one in (sde, scalar)],
    "table": table,
    "estimates": [
        lf.expectation(sde, lambda x: [x, x**2], tol=0.05, rng=1),
        lf.sensitivities(
            lambda x0: lf.FBSDE(dataclasses.replace(sde, x0=x0), np.sin), {"x0": 0.3}, tol=0.05, rng=1
        ),
    ],
    "report": lf.check(lf.FBSDE(sde, np.square)),
    "verb": functools.partial(lf.solve, steps=4),
    "solution": files["automatic-1"],
    "solution-bermudan": files["automatic-2"],
    "solution-system": files["system"],
    "solution-controlled": files["controlled"],
    "solution-tol": files["tol"],
    "solution-callbacks": with_callbacks,
    "solution-left-out": lf.load(folder / "left-out.npz"),
    "solution-paths": files["automatic-2"].simulate(2, rng=1),
}
for name, thing in pickles.items():
    (folder / f"{name}.pickle").write_bytes(pickle.dumps(thing))
(folder / "solution-protocol-2.pickle").write_bytes(pickle.dumps(files["explicit"], 2))

lines = []
for path in sorted(folder.iterdir()):
    if sys.argv[2:] and path.stem not in sys.argv[2:]:
        path.unlink()
        continue
    thing = lf.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())
    kept = {"values": values(thing)} | (
        {"simulate": simulated(thing)} if isinstance(thing, lf.Solution) else {}
    )
    lines.append(f'"{path.name}":{json.dumps(kept, separators=(",", ":"))}')
(folder / "values.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
