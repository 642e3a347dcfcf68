"""The automatic basis finds how components are coupled, and steep drivers send the paths where the value
is."""

import numpy as np
import pytest
from scipy import linalg, stats

import cases
import levyfbsde as lf
from levyfbsde._solving.fitting import Fitter
from levyfbsde._solving.valuation import Valuation
from solution_checks import assert_y0, black, relative_error

pytestmark = pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")


def hidden(function):
    return lambda x: function(np.asarray(x, float))


@pytest.mark.parametrize("problem", [cases.ring(13), cases.neighbours(13)], ids=["ring", "neighbours"])
def test_z_and_gamma_of_coupled_neighbours(problem):
    solution = lf.solve(problem.problem, 8, 4000, order=2, truncation=20, rng=1)
    assert_y0(solution, problem.case().y0, bias=5e-3)
    x = lf.simulate(problem.problem.forward, 8, 500, save_at=[0.5], rng=2).x[..., 0]
    _, z, gamma = problem.exact(0.5, x)
    assert relative_error(solution.z(0.5, x), z) < 0.1
    assert relative_error(solution.gamma(0.5, x), gamma) < 0.1


# Sums of sines of linear combinations of Brownian motions, whose rows are listed, have a closed form.
def shuffled_pairs(d, rng):
    return np.eye(d)[order := rng.permutation(d)] - np.eye(d)[np.roll(order, 1)]


def shuffled_sums(d, rng):
    return abs(shuffled_pairs(d, rng))


def triples(d, rng):
    return np.eye(d)[rng.permutation(d)].reshape(-1, 3, d).sum(axis=1)


def two_directions(d, rng):
    return rng.normal(size=(2, d)) * np.sqrt(2 / d)


def star(d, rng):
    return np.eye(d)[1:] + np.eye(d)[0]


@pytest.mark.parametrize(
    ("rows", "traced"),
    [
        (shuffled_pairs, True),
        (triples, True),
        (two_directions, True),
        (star, True),
        (shuffled_sums, False),
        (two_directions, False),
    ],
)
def test_other_couplings(rows, traced):
    d, rng = 15, np.random.default_rng(1)
    weights = rows(d, rng)

    def terminal(x):
        return sum(np.sin(sum(w * x[i] for i, w in enumerate(row) if w)) for row in weights)

    # The drift is 0, but not visibly so, which keeps the combinations from being known to be Markov.
    forward = lf.SDE(np.full(d, 0.2), 1, lambda t, x: 1e-12 * np.sin(x), 0.5)
    solution = lf.solve(lf.FBSDE(forward, terminal if traced else hidden(terminal)), 6, 6000, rng=1)
    x = 0.2 + rng.normal(size=(d, 500)) * 0.5 * np.sqrt(0.5)
    damping = np.exp(-np.sum(weights**2, axis=1, keepdims=True) / 16)
    assert relative_error(solution.z(0.5, x), 0.5 * weights.T @ (damping * np.cos(weights @ x))) < 0.1


@pytest.mark.parametrize("in_prices", [True, False])
def test_prices_and_their_logarithms_fit_alike(in_prices):
    d, volatility = 6, 0.6
    price = (lambda x: x) if in_prices else np.exp
    forward = (
        lf.SDE(np.ones(d), 1, diffusion=lambda t, s: volatility * s)
        if in_prices
        else lf.SDE(np.zeros(d), 1, -(volatility**2) / 2, volatility)
    )
    problem = lf.FBSDE(forward, lambda x: np.sum(np.maximum(price(x) - 1, 0), axis=0))
    solution = lf.solve(problem, 10, 10_000, order=2, rng=1)
    assert_y0(solution, d * black(1, 1, volatility))
    deviation = volatility * np.sqrt(0.5)
    logs = np.random.default_rng(2).normal(-(deviation**2) / 2, deviation, (d, 2000))
    exact = volatility * np.exp(logs) * stats.norm.cdf(logs / deviation + deviation / 2)
    assert relative_error(solution.z(0.5, np.exp(logs) if in_prices else logs), exact) < 0.05


def test_a_sum_of_wells_under_a_quadratic_driver():
    case = cases.double_well(20)
    assert_y0(lf.solve(case.problem, 16, 4000, order=2, rng=1), case.y0, bias=3e-3)


def test_a_driver_that_grows_like_y_squared():
    case = cases.unbounded(4)
    assert_y0(lf.solve(case.problem, 32, 4000, order=2, rng=1), case.y0, bias=0.01)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("d", [1, 4])
def test_a_quadratic_driver_that_leads_far_from_the_paths(d, sign):
    # By Cole and Hopf, sign y is log E exp(-Σ (x - 4)²).
    problem = lf.FBSDE(
        lf.SDE(np.zeros(d), 1, diffusion=1),
        lambda x: -sign * np.sum((x - 4) ** 2, axis=0),
        lambda t, x, y, z, gamma: sign * np.sum(z**2, axis=0) / 2,
    )
    solution = lf.solve(problem, 32, 4000, order=2, rng=1)
    assert_y0(solution, -sign * d * (16 / 3 + np.log(3) / 2), bias=0.01 * d)


def test_a_quadratic_driver_with_two_basins_in_each_component():
    problem = lf.FBSDE(
        lf.SDE(np.full(5, 0.3), 1, diffusion=0.8),
        lambda x: np.sum(np.cos(2 * x), axis=0),
        lambda t, x, y, z, gamma: -2 * np.sum(z**2, axis=0),
    )
    exact = (
        -5 / 4 * np.log(stats.norm(0.3, 0.8).expect(lambda x: np.exp(-4 * np.cos(2 * x))))
    )  # Cole and Hopf
    assert_y0(lf.solve(problem, 64, 5000, order=2, rng=1), exact, bias=0.015)


def test_a_steep_linear_driver_is_a_drift():
    problem = lf.FBSDE(
        lf.SDE(np.zeros(3), 1, diffusion=1), lambda x: np.sin(x[0] + x[1]), lambda t, x, y, z, gamma: 5 * z[0]
    )
    assert_y0(lf.solve(problem, 10, 10_000, order=2, rng=1), np.sin(5) / np.e, bias=1e-3)


@pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")
@pytest.mark.parametrize(("steps", "bias"), [(8, 3), (16, 1.5), (64, 0.25)])
def test_steep_sines_stays_bounded_on_grids_that_are_too_coarse(steps, bias):
    case = cases.steep_sines()
    assert_y0(lf.solve(case.problem, steps, 4000, order=2, rng=1), case.y0, bias)


def test_a_solution_that_explodes_is_not_blamed_on_the_steps():
    problem = lf.FBSDE(lf.SDE(0, 2, diffusion=1), lambda x: 2 + np.sin(x), lambda t, x, y, z, gamma: y**2)
    with pytest.raises(lf.NumericalError, match="solution itself explodes"):
        lf.solve(problem, 200, 2000, rng=1)


def cole_hopf(terminal, c, root):
    """log E exp(c terminal(root N)) / c for a standard normal vector N, by the trapezoidal rule."""
    nodes = np.stack(np.meshgrid(*[np.linspace(-6, 6, 61)] * len(root))).reshape(len(root), -1)
    weights = np.exp(-np.sum(nodes**2, axis=0) / 2)
    return np.log(np.average(np.exp(c * terminal(root @ nodes)), weights=weights)) / c


def quadratic(c):
    return lambda t, x, y, z, gamma: c / 2 * np.sum(z**2, axis=0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("slope", [0, 0.01], ids=["bounded", "unbounded"])
def test_a_steep_fit_finds_the_couplings_that_only_the_drift_makes(slope, seed):
    drift = np.array([[-0.5, 1.5, 0], [-1, -0.5, 1], [1, 0, -0.5]])
    flow = linalg.expm(drift)
    covariance = linalg.solve_continuous_lyapunov(drift, flow @ flow.T - np.eye(3))
    terminal = lambda x: np.sum(np.sin(x) + slope * x if slope else np.sin(x), axis=0)
    problem = lf.FBSDE(lf.SDE(np.zeros(3), 1, lambda t, x: drift @ x, 1), terminal, quadratic(3))
    # A sum of functions of one component each loses 0.09.
    exact = cole_hopf(terminal, 3, np.linalg.cholesky(covariance))
    assert_y0(lf.solve(problem, 64, 4000, order=2, rng=seed), exact, bias=0.025)


@pytest.mark.parametrize("seed", range(3))
def test_the_error_of_a_steep_solve_covers_what_two_bases_both_miss(seed):
    terminal = lambda x: sum(np.sin(x[i]) * np.cos(x[i - 1]) for i in range(3))
    problem = lf.FBSDE(lf.SDE(np.zeros(3), 1, diffusion=1), terminal, quadratic(4))
    solution = lf.solve(problem, tol=0.05, rng=seed)
    assert abs(solution.y0 - cole_hopf(terminal, 4, np.eye(3))) < solution.error.total <= 0.05


def test_a_bare_solve_reaches_the_steps_that_a_steep_driver_needs():
    case = cases.steep_sines()
    solution = lf.solve(case.problem, rng=1)
    assert solution.steps >= 64
    assert abs(solution.y0 - case.y0) < solution.error.total


def test_a_rich_basis_does_not_feed_a_steep_driver_its_own_noise():
    case = cases.steep_sines()
    fitter = Fitter(case.problem, "multistep", None, 2**30, "auto", "regular", threads=0, order=2)
    fitted = fitter.run(fitter.plan(32, 4096, None, 1, richness=2), None)
    estimate = Valuation([fitted], 4096, 2).estimate(0, None)
    assert 0 < case.y0 - estimate.means[0] < 0.8  # so few steps lose about 0.5
