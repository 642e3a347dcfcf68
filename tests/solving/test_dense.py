"""The automatic basis learns the features of solutions that couple all components."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import dense_cases
import levyfbsde as lf
from dense_cases import Dense, directions, form, spread_matrix
from solution_checks import assert_y0, relative_error

pytestmark = pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")


def solve(problem, steps=8, paths=4000, **options):
    return lf.solve(problem, steps, paths, order=2, rng=1, **options)


def check(case, bias, **options):
    solution = solve(case.problem, **options)
    assert_y0(solution, case.y0, bias)
    assert case.z_error(solution.z) < 0.06
    return solution


def test_a_control_problem_with_full_matrices():
    case = dense_cases.linear_quadratic(8)
    solution = check(case, bias=0.02, steps=16, paths=2000, grid="regular")
    x0 = np.array(case.problem.forward.x0)
    assert relative_error(solution.z0, case.z(0, x0)) < 0.05


def test_ridges_that_the_drift_turns():
    check(dense_cases.ridges(14, 3), bias=2e-3, grid="regular")


@pytest.mark.parametrize("traced", [True, False])
def test_a_bump_and_its_gamma(traced):
    case = dense_cases.bump(14)
    if not traced:
        terminal = case.problem.terminal
        hidden = lambda x: terminal(np.asarray(x, float))
        case = case._replace(problem=dataclasses.replace(case.problem, terminal=hidden))
    solution, x = check(case, bias=2e-3), case.states(200)
    # Γ from the fitted y itself, by Hermite's rule over Merton's sizes.
    (sizes, weights), h = special.roots_hermitenorm(12), dense_cases.bump_shape(14)[1][:, None]
    changes = np.array([solution.y(0.5, x + 0.3 * e * h) - solution.y(0.5, x) for e in sizes])
    gamma = weights @ (np.expm1(changes) - changes) / weights.sum()
    assert relative_error(solution.gamma(0.5, x), gamma) < 0.03


def test_a_call_on_a_combination_that_the_drift_turns():
    A, w = directions(10, 10, 0.8, 0), directions(10, 1, 1, 1)[0]
    turned = lambda left: w @ linalg.expm(A * left)
    spread = lambda t: 0.4 * np.sqrt(integrate.quad(lambda left: np.sum(turned(left) ** 2), 0, 1 - t)[0])
    z = lambda t, x: 0.4 * np.outer(turned(1 - t), special.ndtr(turned(1 - t) @ x / spread(t)))
    problem = lf.FBSDE(lf.SDE(np.zeros(10), 1, lambda t, x: A @ x, 0.4), lambda x: np.maximum(w @ x, 0))
    check(Dense(problem, spread(0) * stats.norm.pdf(0), z), bias=1e-3)


@pytest.mark.parametrize("W", [1.5 * np.eye(14), directions(14, 2, 3, 0)], ids=["components", "directions"])
def test_a_form_beside_waves(W):
    G, phases = spread_matrix(14, 0) / 4, np.arange(len(W))[:, None]
    damping = lambda t: np.exp(-np.sum(W**2, axis=1, keepdims=True) * (1 - t) / 8)
    terminal = lambda x: form(G, x) + np.sum(np.cos(W @ x + phases), axis=0)
    y0 = np.trace(G) / 4 + np.sum(damping(0) * np.cos(phases))
    z = lambda t, x: G @ x - W.T @ (damping(t) * np.sin(W @ x + phases)) / 2
    check(Dense(lf.FBSDE(lf.SDE(np.zeros(14), 1, diffusion=0.5), terminal), y0, z), bias=0)


def test_a_form_that_only_the_driver_has_under_proportional_noise_and_jumps():
    d, variance = 13, 0.3**2 + 4 * 0.15**2
    A, Q, _ = dense_cases.control_matrices(d)

    def rates(t, entries):
        M = entries.reshape(d, d)
        return -np.ravel(A.T @ M + M @ A + Q + variance * np.diag(np.diag(M)))

    exact = integrate.solve_ivp(rates, (1, 0), np.zeros(d * d), rtol=1e-8, dense_output=True).sol
    forward = lf.SDE(
        np.ones(d), 1, lambda t, x: A @ x, lambda t, x: 0.3 * x, lambda t, x: x, [lf.Merton(4, 0, 0.15)] * d
    )
    problem = lf.FBSDE(forward, 0, lambda t, x, y, z, gamma: form(Q, x))
    z = lambda t, x: 0.6 * x * (exact(t).reshape(d, d) @ x)
    check(Dense(problem, exact(0).sum(), z), bias=0.05, paths=2000, grid="regular")


def test_learned_features_are_saved_and_do_not_depend_on_the_threads(tmp_path):
    case = dense_cases.ridges(8, 5)
    solution, x = solve(case.problem, 4, 2000, grid="regular", threads=1), case.states(20)
    assert "learned" in repr(solution)
    solution.save(tmp_path / "dense.npz")
    again = solve(case.problem, 4, 2000, grid="regular", threads=2)
    for other in (lf.load(tmp_path / "dense.npz"), pickle.loads(pickle.dumps(solution)), again):
        for name in ("y", "z", "gamma"):
            np.testing.assert_array_equal(getattr(other, name)(0.5, x), getattr(solution, name)(0.5, x))


def test_where_no_basis_holds_y_the_error_covers_and_a_warning_says_so():
    d, count = 16, 40
    W, phases = directions(d, count, 3, 0), np.arange(count)[:, None]
    problem = lf.FBSDE(
        lf.SDE(np.zeros(d), 1, diffusion=0.7),
        lambda x: np.log(1 + np.sum(np.cos(W @ x + phases), axis=0) / (count + 1)) * 8,
        lambda t, x, y, z, gamma: np.sum(z**2, axis=0) / 16,
    )
    exact = 8 * np.log(1 + np.exp(-(2.1**2) / 2) * np.sum(np.cos(phases)) / (count + 1))
    with pytest.warns(lf.AccuracyWarning, match="basis"):
        solution = lf.solve(problem, rng=1)
    assert abs(solution.y0 - exact) < solution.error.total


def turned_by_an_event(d=6):
    """Neither the drift nor the event changes the state's law, so y0 is that of a plain Brownian motion."""
    rng = np.random.default_rng(0)
    skew, (turn, _) = 0.3 * rng.normal(size=(d, d)), np.linalg.qr(rng.normal(size=(d, d)))
    forward = lf.SDE(
        np.zeros(d), 1, lambda t, x: (skew - skew.T) @ x, 0.5, events=[([0.5], lambda t, x: turn @ x)]
    )
    terminal = lambda x: np.log(1.5 + np.cos(2 * np.sum(x, axis=0) / np.sqrt(d) + 1))
    problem = lf.FBSDE(forward, terminal, lambda t, x, y, z, gamma: np.sum(z**2, axis=0) / 2)
    return problem, np.log(1.5 + np.cos(1) * np.exp(-0.5))


def test_the_learned_index_follows_an_event():
    problem, exact = turned_by_an_event()
    solution = lf.solve(problem, 16, 8192, order=2, rng=1)
    assert solution.standard_error < 5e-4  # a third of what is left where the index stays
    assert abs(solution.y0 - exact) < 4 * solution.standard_error + 2e-3  # for the steps
