"""After a search, z0 and gamma0 lie within their errors. Twice an error is about four standard errors."""

import numpy as np
import pytest
from scipy import stats

import levyfbsde as lf

cdf, density = stats.norm.cdf, stats.norm.pdf


def assert_covered(value, error, exact, share):
    assert np.all(abs(value - exact) <= 2 * error)
    assert np.all(error < share * np.max(np.abs(exact)))


@pytest.mark.parametrize("scale", [1, 1e-4])
@pytest.mark.parametrize("distance", [0.02, -0.4, 1.5])
def test_z0_beside_a_barrier(distance, scale):
    side = np.sign(distance)
    forward = lf.SDE(distance * scale, 1 / scale, diffusion=scale**1.5, domain=lambda t, x: side * x)
    solution = lf.solve(lf.FBSDE(forward, 1), tol=2e-3, rng=1)
    assert_covered(solution.z0, solution.z0_error, side * 2 * density(distance) * scale**0.5, 0.3)


def test_z0_beside_a_barrier_that_no_component_faces():
    forward = lf.SDE([0.1, 0.1], 1, diffusion=[[1, 0], [1, 1]], domain=lambda t, x: x[0] + x[1])
    solution = lf.solve(lf.FBSDE(forward, 1), tol=2e-3, rng=1)
    assert_covered(solution.z0, solution.z0_error, 2 * density(0.2 / 5**0.5) * np.array([2, 1]) / 5**0.5, 0.3)


@pytest.mark.parametrize("weight", [{"rho": 1}, {"integrand": lambda t, x, change, e: change**2}])
def test_gamma0_beside_a_barrier(weight):
    """Every jump leaves the domain."""
    crash = lf.CompoundPoisson(1, -50.0)
    forward = lf.SDE(0.1, 1, diffusion=1, levy=crash, compensated=False, domain=lambda t, x: x)
    solution, y0 = lf.solve(lf.FBSDE(forward, 1, **weight), tol=1e-3, rng=1), (2 * cdf(0.1) - 1) / np.e
    assert np.isfinite(solution.gamma0_error)
    assert abs(solution.gamma0 - (-y0 if "rho" in weight else y0**2)) <= 2 * solution.gamma0_error


def test_z0_of_the_better_of_two_stocks():
    forward = lf.SDE([100, 95], 1, diffusion=lambda t, x: 0.2 * x)
    solution = lf.solve(lf.FBSDE(forward, lambda x: np.maximum(x[0], x[1])), tol=0.05, rng=1)
    deviation = 0.08**0.5
    d = np.log(100 / 95) / deviation + deviation / 2
    assert_covered(solution.z0, solution.z0_error, np.array([20 * cdf(d), 19 * cdf(deviation - d)]), 0.1)


def test_z0_of_a_digital_under_a_nonlinear_driver():
    """The driver is a drift of 0.3, since z > 0."""
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=1), lambda x: x > 0.5, lambda t, x, y, z, gamma: 0.3 * abs(z))
    solution = lf.solve(problem, tol=3e-3, rng=1)
    assert_covered(solution.z0, solution.z0_error, density(0.2), 0.1)


def test_z0_of_a_root_close_to_zero():
    forward = lf.SDE(1e-6, 1, lambda t, x: 1 - x, lambda t, x: np.sqrt(x))
    solution = lf.solve(lf.FBSDE(forward, lambda x: x), tol=0.01, rng=1)
    assert abs(solution.z0 - 1e-3 / np.e) <= 2 * solution.z0_error


def test_the_repr_names_the_terms():
    solution = lf.solve(lf.FBSDE(lf.SDE(0, 1, diffusion=1), np.sin), 4, 2000, rng=1)
    assert "a spline of x" in repr(solution)


@pytest.mark.parametrize("order", [1, 2])
def test_z0_where_long_steps_hold_jumps(order):
    """Merton's series for a put. The steps are exact, so nothing makes them short."""
    T, counts = 2.5, np.arange(30)
    forward = lf.SDE(0, T, 0.3, 0.1, levy=lf.Merton(1, -0.1, 0.1), compensated=False)
    problem = lf.FBSDE(forward, lambda x: np.maximum(1 - np.exp(x), 0), lambda t, x, y, z, gamma: -0.3 * y)
    means, variances = 0.3 * T - 0.1 * counts, 0.01 * (T + counts)
    slopes = -np.exp(means + variances / 2) * cdf(-(means + variances) / np.sqrt(variances))
    solution = lf.solve(problem, rtol=0.003, order=order, rng=1)
    exact = 0.1 * np.exp(-0.3 * T) * stats.poisson.pmf(counts, T) @ slopes
    assert_covered(solution.z0, solution.z0_error, exact, 0.02)


@pytest.mark.parametrize("levy", [None, lf.Merton(1, 0, 0.3)])
def test_a_first_step_that_ends_at_a_date_is_discounted_once(levy):
    """The obstacle never pays, so y is the discounted mean of sin X."""
    forward = lf.SDE(0.3, 2, diffusion=0.5, levy=levy)
    problem = lf.FBSDE(
        forward, np.sin, lambda t, x, y, z, gamma: -0.4 * y, obstacle=lambda t, x: -2, exercise=[1, 2]
    )
    decay = np.exp(-0.8 - 0.25 + (2 * levy.exponent(1).real if levy else 0))
    assert lf.solve(problem, 2, 40_000, order=2, rng=1).z0 == pytest.approx(
        0.5 * np.cos(0.3) * decay, rel=0.02
    )


def test_gamma0_of_prices_that_take_one_step():
    """A digital on one price, paid in units of another. The first is lognormal after any number of jumps."""
    change, counts = lambda t, x, e: [x[0] * np.expm1(e), 0], np.arange(30)[:, None]
    forward = lf.SDE([1, 1], 8, 0, lambda t, x: [x[0] / 4, x[1] / 10], change, lf.Merton(0.3, -0.1, 0.2))
    solution = lf.solve(lf.FBSDE(forward, lambda x: (x[0] > 1) * x[1], rho=lambda e: e), rtol=0.003, rng=1)

    def y(log):
        mean = log - 0.25 - 2.4 * np.expm1(-0.08) - 0.1 * counts
        return np.sum(stats.poisson.pmf(counts, 2.4) * stats.norm.cdf(mean / np.sqrt(0.5 + 0.04 * counts)))

    exact = 0.3 * stats.norm(-0.1, 0.2).expect(lambda e: e * (y(e) - y(0)))
    assert solution.steps == 1
    assert abs(solution.gamma0 - exact) <= 2 * solution.gamma0_error < 0.5 * exact


def test_a_side_that_is_infinite_at_the_start():
    forward = lf.SDE(0, 1, diffusion=1, domain=lambda t, x: np.where(t < 0.5, np.inf, x + 50))
    solution = lf.solve(lf.FBSDE(forward, np.sin), tol=0.01, rng=1)
    assert abs(solution.z0 - np.exp(-0.5)) <= 2 * solution.z0_error
