"""Solutions with domains, events and general jumps save, pickle and travel to other processes."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import levyfbsde as lf

CLAIMS = lf.CompoundPoisson(2, stats.expon(scale=0.3))
VECTORS = lf.CompoundPoisson(1, [stats.uniform(), stats.poisson(1)])
PROBLEMS = {
    "stopped": lf.FBSDE(
        lf.SDE(
            1,
            1,
            0.5,
            0.2,
            -1,
            CLAIMS,
            domain=lambda t, x: [x, 3 - x],
            events=[([0.3], lambda t, x: x - 0.1), (0.6, 1)],
            compensated=False,
        ),
        np.sin,
        obstacle=lambda t, x: x - 0.5,
        boundary=lambda t, x: t,
    ),
    "lists": lf.FBSDE(
        lf.SDE(
            [0, 1],
            1,
            0,
            0.2,
            [lambda t, x, e: [np.sin(x[1]) * e, 0], lambda t, x, e: e / 4],
            [CLAIMS, VECTORS],
            intensity=[1, 2],
        ),
        lambda x: np.cos(x[0] + x[1]),
        lambda t, x, y, z, gamma: gamma[0] - gamma[1],
        integrand=[lambda t, x, change, e: change**2, lambda t, x, change, e: change * e[1]],
    ),
    "columns": lf.FBSDE(
        lf.SDE(
            0,
            1,
            jump=[1, -0.5],
            levy=lf.Subordinated(lf.Gamma(2, 4), [0, 0.1], np.eye(2)),
            domain=lambda t, x: 1 - x,
            monitor=[0.5],
        ),
        np.cos,
        lambda t, x, y, z, gamma: gamma,
        rho=lambda e: np.tanh(e[0]),
    ),
}
SIZES = {"steps": 4, "paths": 4000, "order": 2, "rng": 1}
pytestmark = pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_solution_comes_back_whole(name, tmp_path):
    solution = lf.solve(PROBLEMS[name], **SIZES)
    solution.save(tmp_path / "solution.npz")
    paths = solution.simulate(50, rng=2)
    for copy in (lf.load(tmp_path / "solution.npz"), pickle.loads(pickle.dumps(solution))):
        again = copy.simulate(50, rng=2)
        for part in ("x", "y", "z", "gamma"):
            np.testing.assert_array_equal(getattr(again, part), getattr(paths, part))
        assert lf.solve(copy.problem, **SIZES).y0 == solution.y0


def test_other_processes_give_the_same_bits():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        for problem in PROBLEMS.values():
            assert lf.solve(problem, executor=pool, **SIZES).y0 == lf.solve(problem, **SIZES).y0


def test_a_callback_intensity_is_left_out_by_name(tmp_path):
    with pytest.warns(lf.PerformanceWarning):
        sde = lf.SDE(0, 1, diffusion=1, levy=CLAIMS, intensity=lambda t, x: np.cos(np.asarray(x, float)) ** 2)
    solution = lf.solve(lf.FBSDE(sde, np.sin), **SIZES)
    with pytest.warns(UserWarning, match="leaves out intensity"):
        solution.save(tmp_path / "solution.npz")
    assert lf.load(tmp_path / "solution.npz").y(0.5, 0.2) == solution.y(0.5, 0.2)
