"""Steep drivers and integrands, and exercise rules: the fit stays bounded, and its bias is covered."""

import numpy as np
import pytest
from scipy import integrate, stats

import levyfbsde as lf
from levyfbsde._solving.solution import internals

CGMY = lf.CGMY(0.5, 4, 6, 1.2)


def utility(aversion, forward, terminal):
    """y is log E exp(aversion terminal) / aversion."""
    return lf.FBSDE(
        forward,
        terminal,
        lambda t, x, y, z, gamma: (
            aversion * np.sum(np.square(z), axis=0 if np.ndim(x) > 1 else ()) / 2 + gamma
        ),
        integrand=lambda t, x, change, e: np.expm1(aversion * change) / aversion - change,
    )


def utility_of_sine(aversion, levy, diffusion):
    k = np.fft.fftfreq(256, 1 / 256)
    waves = np.fft.fft(np.exp(aversion * np.sin(2 * np.pi * np.arange(256) / 256))) / 256
    return np.log((waves @ np.exp(levy.exponent(k) - (diffusion * k) ** 2 / 2)).real) / aversion


@pytest.mark.parametrize(("aversion", "diffusion"), [(10, 0.3), (-10, 0.3), (10, 0)])
def test_a_strong_aversion_reaches_its_tolerance(aversion, diffusion):
    problem = utility(aversion, lf.SDE(0, 1, diffusion=diffusion, levy=CGMY), np.sin)
    solution = lf.solve(problem, tol=0.005, rng=1)
    assert abs(solution.y0 - utility_of_sine(aversion, CGMY, diffusion)) < solution.error.total <= 0.005


def test_a_strong_aversion_in_two_dimensions():
    forward = lf.SDE([0, 0], 1, 0, 0.3 / np.sqrt(2), [1, 0], CGMY)
    solution = lf.solve(utility(10, forward, lambda x: np.sin(x[0] + x[1])), tol=0.01, rng=1)
    assert abs(solution.y0 - utility_of_sine(10, CGMY, 0.3)) < solution.error.total


@pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")
@pytest.mark.parametrize("steps", [8, 32, 128])
@pytest.mark.parametrize("aversion", [10, 30])
def test_no_grid_takes_y_far_above_the_terminal_function(aversion, steps):
    problem = utility(aversion, lf.SDE(0, 1, diffusion=0.3, levy=CGMY), np.sin)
    for seed in range(3):
        solution = lf.solve(problem, steps, 2048, truncation=40, order=2, grid="regular", rng=seed)
        assert np.max(solution.y(0.5, np.linspace(-3, 3, 25))) < 1.1


def test_a_payoff_that_grows_keeps_its_slope_at_far_jumps():
    solution = lf.solve(utility(3, lf.SDE(0, 1, diffusion=0.3, levy=CGMY), lambda x: x), tol=0.002, rng=1)
    assert abs(solution.y0 - (0.135 + CGMY.exponent(-3j).real / 3)) < solution.error.total


def test_weights_that_grow_in_a_domain():
    """y = cos(c x) / cos(c) solves y'' + c² y = 0. Its weights have no variance over a long horizon."""
    c = 1.35
    exact = lambda x: np.cos(c * x) / np.cos(c)
    forward = lf.SDE(0, 8, diffusion=1, domain=lambda t, x: [1 - x, 1 + x])
    problem = lf.FBSDE(forward, exact, lambda t, x, y, z, gamma: c * c * y / 2, boundary=1)
    solutions = [lf.solve(problem, 256, 8192, order=2, rng=seed) for seed in range(4)]
    errors = [one.standard_error for one in solutions]
    assert max(errors) < 1.5 * min(errors)
    assert (
        abs(np.mean([one.y0 for one in solutions]) - exact(0)) < 2 * np.mean(errors) + 0.02
    )  # for the steps


@pytest.mark.filterwarnings("ignore:the basis fits badly")
@pytest.mark.parametrize("vector_sizes", [False, True])
def test_the_loss_of_a_control_that_no_basis_holds_is_covered(vector_sizes):
    """The value is a full quadratic form, in more components than one term holds."""
    d = 13
    turns = np.linalg.qr(np.random.default_rng(0).normal(size=(2, d, d)))[0]
    running, final = turns * np.linspace(0.15, 0.85, d) @ turns.swapaxes(1, 2) * [[[2]], [[1]]]
    x0, form = np.full(d, 0.3), lambda matrix, x: np.sum(x * (matrix @ x), axis=0)
    sizes = stats.multivariate_normal(np.zeros(d), 0.045 * np.eye(d))
    levy = lf.CompoundPoisson(2, sizes) if vector_sizes else [lf.Merton(1, 0, 0.3)] * d
    problem = lf.FBSDE(
        lf.SDE(x0, 1, 0, 0.5, levy=levy),
        lambda x: form(final, x),
        lambda t, x, y, z, gamma: form(running, x) - np.sum(z**2, axis=0),
    )

    def riccati(t, state):
        matrix = state[:-1].reshape(d, d)
        return np.r_[(running - matrix @ matrix).ravel(), 0.34 * np.trace(matrix)]

    end = integrate.solve_ivp(riccati, (0, 1), np.r_[final.ravel(), 0], rtol=1e-8).y[:, -1]
    exact = form(end[:-1].reshape(d, d), x0) + end[-1]
    solution = lf.solve(problem, tol=0.3, rng=1)
    assert abs(solution.y0 - exact) < solution.error.total
    assert solution.y0 - exact < solution.error.regression + 4 * solution.standard_error


def test_the_loss_of_an_exercise_rule_is_measured_apart_from_its_basis():
    """Stop at 1/2 for 0, or go on for x[0] + x[1] / 3 at 1. No basis of x[0] alone has the best rule."""
    forward = lf.SDE([0, 0], 1, diffusion=1)
    problem = lf.FBSDE(forward, lambda x: x[0] + x[1] / 3, obstacle=lambda t, x: 0, exercise=[0.5])
    exact, poor = np.sqrt(np.array([10 / 9, 1]) / (4 * np.pi))
    with pytest.warns(lf.AccuracyWarning, match="fits badly"):
        solution = lf.solve(problem, 2, 20_000, basis=lf.Polynomial(1, features=lambda x: x[0]), rng=1)
    loss, noise = internals(solution)[0].model.exercise_loss(32768, 1, 0)[0]
    assert abs(loss - (exact - poor)) < 4 * noise + 0.1 * loss  # the terms of higher order


def test_an_integrand_that_the_first_grids_cannot_follow():
    """The premium is a multiple of the claims' variance. Those grids give under half of it."""
    forward = lf.SDE(0, 1, levy=lf.CompoundPoisson(2, stats.expon()))
    problem = lf.FBSDE(
        forward,
        lambda x: x,
        lambda t, x, y, z, gamma: 20 * gamma,
        integrand=lambda t, x, change, e: change**2,
    )
    solution = lf.solve(problem, tol=45, rng=1)
    assert abs(solution.y0 - 80) <= solution.error.total


@pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")
def test_a_rare_payoff_that_the_driver_amplifies():
    """Its chance is 1 in 3,000, but it adds 0.15 to the value, and only a large fit learns it."""
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=1), lambda x: x > 3.4, lambda t, x, y, z, gamma: 4.5 * z**2)
    solution = lf.solve(problem, rng=1)
    assert abs(solution.y0 - np.log1p(stats.norm.sf(3.4) * np.expm1(9)) / 9) <= solution.error.total


@pytest.mark.filterwarnings("ignore:the basis fits badly")
@pytest.mark.parametrize(
    ("aversion", "edge", "slope", "tol"), [(3, 2.3, 1e9, 0.01), (2, 1.5, 4, 0.01), (5, 1.8, 1e9, 0.04)]
)
def test_a_rare_rise_under_a_quadratic_driver(aversion, edge, slope, tol):
    rise = lambda x: np.clip(slope * (x - edge), 0, 1)
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=1), rise, lambda t, x, y, z, gamma: aversion * z**2 / 2)
    x = np.linspace(-9, 9, 100_001)
    exact = np.log(np.average(np.exp(aversion * rise(x)), weights=stats.norm.pdf(x))) / aversion
    solution = lf.solve(problem, tol=tol, rng=1)
    assert abs(solution.y0 - exact) <= solution.error.total <= tol
