"""`solve(tol=...)` against true values. The benchmark counts the coverage over 100 seeds."""

import numpy as np
import pytest
from scipy import stats

import levyfbsde as lf
import problems

CGMY_PUT = problems.EUROPEAN["cgmy-1.5"][1] - 100 + 100 * np.exp(-0.1)  # by parity
CASES = {
    "wave": (problems.wave, problems.WAVE.y0, 2e-3),
    "sine": (problems.sine, problems.SINE.y0, 2e-3),
    "butterfly": (problems.butterfly, problems.BUTTERFLY.y0, 3e-2),
    "bergman": (problems.bergman, problems.BERGMAN.y0, 1e-2),
    "cgmy-put": (lambda: problems.option(problems.put(100), lf.CGMY(1, 5, 5, 1.5)), CGMY_PUT, 0.1),
    "basket": (lambda: problems.basket(3), problems.BASKET, 5e-3),
}


@pytest.mark.parametrize("name", CASES)
def test_y0_is_within_tol(name):
    make, truth, tol = CASES[name]
    runs = [lf.solve(make(), tol=tol, rng=seed) for seed in range(4)]
    errors = np.sort([abs(run.y0 - truth) for run in runs])
    assert errors[-2] < tol  # one in twenty may miss
    assert errors[-1] < 2 * tol
    for error in (run.error for run in runs):
        assert error.statistical + error.time + error.truncation + error.regression == error.total <= tol


@pytest.mark.parametrize("seed", range(4))
def test_a_given_grid_and_truncation_are_kept_and_the_bias_between_jumps_is_seen(seed):
    solution = lf.solve(problems.wave(), tol=3e-3, truncation=30, grid="jump-adapted", rng=seed)
    assert solution.truncation == 30
    low, high = solution.confidence_interval(0.999)
    assert low < problems.WAVE.y0 < high


def test_a_state_that_only_the_adapted_grid_keeps_positive():
    # Each jump takes 60% of the price, and two in one regular step would make it negative.
    forward = lf.SDE(1, 1, jump=lambda t, s: s, levy=lf.Merton(5, -0.6, 1e-3))
    problem = lf.FBSDE(forward, np.log)
    with pytest.raises(lf.NumericalError):
        lf.solve(problem, tol=0.05, grid="regular", rng=1)
    assert lf.solve(problem, tol=0.05, rng=1).y0 == pytest.approx(3 + 5 * np.log(0.4), abs=0.05)


def test_max_seconds_gives_the_best_answer_so_far_with_its_budget():
    with pytest.warns(lf.AccuracyWarning, match="max_seconds=0.3"):
        solution = lf.solve(problems.wave(), tol=1e-7, max_seconds=0.3, rng=1)
    assert 1e-7 < solution.error.total < 0.02
    assert abs(solution.y0 - problems.WAVE.y0) < 2 * solution.error.total


def test_a_tolerance_that_the_basis_cannot_give_is_not_claimed():
    with pytest.warns(lf.AccuracyWarning) as caught:
        solution = lf.solve(problems.basket(2), tol=2e-3, basis=lf.Polynomial(1), rng=1)
    assert any("not reached" in str(w.message) and "features=" in str(w.message) for w in caught)
    assert solution.error.total > abs(solution.y0 - problems.BASKET) > 2e-3


@pytest.mark.parametrize(
    ("driver", "diffusion", "exact"),
    [
        (lambda t, x, y, z, gamma: t < 0.45, 1, 1.45),
        (lambda t, x, y, z, gamma: 10 * ((t > 0.51) & (t <= 0.55)), 1, 1.4),
        (lambda t, x, y, z, gamma: np.cos(32 * np.pi * t), 1, 1),
        (lambda t, x, y, z, gamma: -np.floor(3 * t) * y, 1, np.exp(-1)),
        (None, lambda t, x: np.where(t < 0.2, 1, 0.3), 0.272),
    ],
)
def test_coefficients_that_step_or_ripple_in_time(driver, diffusion, exact):
    solution = lf.solve(lf.FBSDE(lf.SDE(0, 1, diffusion=diffusion), np.square, driver), tol=3e-3, rng=1)
    assert abs(solution.y0 - exact) < 3e-3


def test_a_stiff_driver_has_an_honest_budget():
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=1), np.cos, lambda t, x, y, z, gamma: 60 * (np.cos(x) - y))
    solution = lf.solve(problem, tol=0.02, rng=1)
    assert abs(solution.y0 - 60 / 60.5) < 2 * solution.error.total


def test_a_stiff_drift_gets_enough_steps():
    problem = lf.FBSDE(lf.SDE(0, 1, drift=lambda t, x: -110 * x, diffusion=1), np.cos)
    assert lf.solve(problem, tol=0.02, rng=1).y0 == pytest.approx(np.exp(-1 / 440), abs=0.02)
    with pytest.warns(lf.AccuracyWarning, match="unstable.*55 steps"):
        lf.solve(problem, 50, 1000, rng=1)
    with pytest.warns(lf.AccuracyWarning, match="unstable.*55 steps"):
        lf.simulate(problem.forward, 50, 10, rng=1)


@pytest.mark.parametrize("terminal", [lambda x: np.sin(3 * x), lambda x: x > 0, lambda x: -2 * x**2])
def test_a_quadratic_driver_against_cole_and_hopf(terminal):
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=1), terminal, lambda t, x, y, z, gamma: z**2 / 2)
    exact = np.log(np.mean(np.exp(1.0 * terminal(stats.norm.ppf((np.arange(10**5) + 0.5) / 10**5)))))
    assert lf.solve(problem, tol=0.015, rng=1).y0 == pytest.approx(exact, abs=0.015)


def test_a_basis_that_misses_only_the_terminal_function_is_not_trusted():
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=1), lambda x: np.sin(6 * x), lambda t, x, y, z, gamma: z**2 / 2)
    with pytest.warns(lf.AccuracyWarning, match="may be biased"):
        lf.solve(problem, 20, 10_000, basis=lf.Polynomial(1), rng=1)


def test_an_equation_without_noise():
    problem = lf.FBSDE(lf.SDE(1, 1, drift=lambda t, x: x), lambda x: x, lambda t, x, y, z, gamma: -y * y)
    assert lf.solve(problem, tol=1e-4, rng=1).y0 == pytest.approx(1 / (1 + np.exp(-1)), abs=1e-4)
