"""`solve(tol=...)` against true values. The benchmark counts the coverage over many seeds."""

import pickle

import numpy as np
import pytest
from scipy import stats

import cases
import general_cases
import levyfbsde as lf
import problems
import random_cases

CASES = {
    "wave": (problems.wave, problems.WAVE.y0, 2e-3),
    "sine": (problems.sine, problems.SINE.y0, 2e-3),
    "butterfly": (problems.butterfly, problems.BUTTERFLY.y0, 3e-2),
    "bergman": (problems.bergman, problems.BERGMAN.y0, 1e-2),
    "cgmy-put": (lambda: cases.cgmy_put().problem, cases.cgmy_put().y0, 0.1),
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
        lf.solve(problem, tol=0.05, grid="regular", order=1, rng=1)
    for order in (1, 2):
        assert lf.solve(problem, tol=0.05, order=order, rng=1).y0 == pytest.approx(
            3 + 5 * np.log(0.4), abs=0.05
        )


def test_max_seconds_gives_the_best_answer_so_far_with_its_budget(clock):
    with pytest.warns(lf.AccuracyWarning, match="max_seconds=3"):
        solution = lf.solve(clock.timed(problems.wave()), tol=1e-7, max_seconds=3, rng=1)
    assert 2 < clock() < 4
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


@pytest.mark.parametrize(
    ("make", "tol"),
    [
        (cases.cir_bond, 2e-3),
        (cases.frozen_at_one, 0.02),
        (cases.earnings_day, 0.05),
        (cases.average_strike, 0.05),
        (cases.heston_american, 4e-3),
        (cases.oscillator, 0.01),
    ],
)
def test_steps_bounds_and_exercise(make, tol):
    case = make()
    solution = lf.solve(case.problem, tol=tol, rng=1)
    assert abs(case.miss(solution.y0)) < 1.5 * solution.error.total <= 1.5 * tol


@pytest.mark.parametrize("name", cases.PASSAGE | general_cases.GENERAL)
def test_barriers_and_general_jumps(name):
    case = (cases.PASSAGE | general_cases.GENERAL)[name]()
    solution = lf.solve(case.problem, rtol=0.01, rng=1)
    assert abs(case.miss(solution.y0)) < 1.5 * solution.error.total < 0.016 * case.y0


def test_a_given_basis_is_compared_with_a_richer_one():
    make, price = problems.BERMUDAN["black-scholes"]
    solution = lf.solve(make(), tol=1, basis=lf.Polynomial(4), rng=1)
    assert 0 < solution.error.regression < 1
    with pytest.warns(lf.AccuracyWarning, match="not reached"):
        poor = lf.solve(make(), tol=0.01, basis=lf.Polynomial(3), rng=1)
    assert 0.05 < price - poor.y0 < poor.error.total < 2 * poor.error.regression


@pytest.mark.parametrize("kind", random_cases.KINDS)
def test_random_problems(kind):
    for seed, family in enumerate(random_cases.KINDS[kind]):
        case = family(np.random.default_rng(seed), 2)
        solution = lf.solve(case.problem, tol=2e-3, rtol=0.03, rng=seed)
        assert abs(case.miss(solution.y0)) < 1.5 * solution.error.total


@pytest.fixture(scope="module")
def bare():
    return lf.solve(problems.sine(), rng=1)


def test_a_bare_solve_bounds_every_error(bare):
    errors = np.array([bare.error.total, bare.z0_error, bare.gamma0_error])
    assert np.all(abs(np.subtract([bare.y0, bare.z0, bare.gamma0], problems.SINE)) < 1.5 * errors)
    assert np.all(errors < [1e-3, 0.01, 0.01])
    assert f"± {bare.error.total:.2g} (95%, whole error)" in repr(bare)
    low, high = bare.confidence_interval()
    assert 0.88 * bare.error.total < (high - low) / 2 <= bare.error.total


def test_a_bare_solve_is_the_same_on_one_thread(bare):
    assert repr(lf.solve(problems.sine(), rng=1, threads=1)) == repr(bare)


def test_the_errors_of_vectors_are_kept(tmp_path):
    solution = lf.solve(problems.basket(2), tol=0.02, rng=1)
    assert solution.z0_error.shape == solution.gamma0_error.shape == (2,)
    solution.save(tmp_path / "solution.npz")
    for copy in (lf.load(tmp_path / "solution.npz"), pickle.loads(pickle.dumps(solution))):
        np.testing.assert_array_equal(
            [copy.z0_error, copy.gamma0_error], [solution.z0_error, solution.gamma0_error]
        )


def test_given_sizes_say_that_the_error_is_of_sampling():
    solution = lf.solve(problems.wave(), 10, 2000, rng=1)
    assert solution.error is solution.z0_error is solution.gamma0_error is None
    assert f"± {solution.standard_error:.2g} (standard error, sampling alone)" in repr(solution)


@pytest.mark.parametrize("size", [1e-60, 1, 1e60])
def test_a_relative_tolerance_at_any_scale(size):
    problem = lf.FBSDE(lf.SDE(1, 1, lambda t, x: -x, 1), lambda x: size * np.cos(x))
    exact = size * np.cos(np.exp(-1)) * np.exp(np.expm1(-2) / 4)
    solution = lf.solve(problem, rtol=2e-3, rng=1)
    assert abs(solution.y0 - exact) < 1.5 * solution.error.total < 3e-3 * exact


def test_either_tolerance_is_enough():
    assert 1e-9 < lf.solve(problems.wave(), tol=1e-9, rtol=0.01, rng=1).error.total < 0.0051
    assert 1e-9 < lf.solve(problems.wave(), tol=0.01, rtol=1e-9, rng=1).error.total < 0.01


@pytest.mark.parametrize(
    ("options", "message"), [({"rtol": -1}, "rtol.*-1"), ({"rtol": 0.1, "steps": 9}, "rtol chooses steps")]
)
def test_a_bad_rtol_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        lf.solve(problems.wave(), **options)


def test_a_barrier_that_is_already_hit_is_worth_exactly_its_reward():
    problem = lf.FBSDE(lf.SDE(1.1, 1, diffusion=1), lambda x: x >= 1, obstacle=lambda t, x: x >= 1)
    assert lf.solve(problem, tol=0.05, rng=1).y0 == 1
