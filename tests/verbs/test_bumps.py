"""A derivative is right whatever the size of its parameter is, against the scale on which y0 changes."""

import numpy as np
import pytest
from scipy import stats

import levyfbsde as lf

density = stats.norm.pdf


def brownian(terminal, x0=0, drift=0, diffusion=1, driver=None):
    return lf.FBSDE(lf.SDE(x0, 1, drift, diffusion), terminal, driver)


def holds(build, value, exact, tol=None, rtol=None):
    """A tolerance that is not reached would warn, and so fail."""
    found = lf.sensitivities(lambda p: build(p), {"p": value}, tol=tol, rtol=rtol, rng=1, threads=1).first[
        "p"
    ]
    assert abs(found.value - exact) <= 2 * found.error + 1e-9  # about four standard errors


@pytest.mark.parametrize("value", [1e-4, -1e-8, 1e-15])
def test_a_tiny_parameter_moves_paths_across_a_step(value):
    holds(lambda b: brownian(lambda x: x > 0, drift=b), value, density(0), 0.02)
    holds(lambda k: brownian(lambda x: np.sin(x) + (x > k)), value, -density(0), 0.03)


def test_a_tiny_parameter_under_a_nonlinear_driver():
    """The driver is a drift of 0.2, since z > 0."""
    driver = lambda t, x, y, z, gamma: 0.2 * abs(z)
    holds(lambda k: brownian(lambda x: x > k, driver=driver), 1e-6, -density(0.2), 0.03)


@pytest.mark.parametrize("scale", [1e-7, 1e6])
def test_a_parameter_at_zero_takes_the_problems_scale(scale):
    holds(lambda k: brownian(lambda x: x > k / scale), 0, -density(0) / scale, rtol=0.05)


@pytest.mark.parametrize("value", [100.3, 32 * np.pi, 1e6])
@pytest.mark.parametrize("trend", [0, 1])
def test_a_large_parameter_with_a_short_period(value, trend):
    terminal = lambda x: trend * x + np.sin(x)
    holds(lambda a: brownian(terminal, a), value, trend + np.cos(value) * np.exp(-1 / 2), 0.01)


@pytest.mark.parametrize("value", [1e-15, 1, 32 * np.pi])
def test_a_problem_without_noise(value):
    holds(lambda a: brownian(np.sin, a, diffusion=0), value, np.cos(value), 1e-6)


def test_a_tiny_intensity():
    def build(intensity):
        return lf.FBSDE(lf.SDE(0, 1, 0, 0.5, levy=lf.Merton(intensity, 0, 1)), np.cos)

    holds(build, 1e-6, np.exp(-1 / 8) * np.expm1(-1 / 2), 0.05)


def test_a_diffusion_of_zero_is_no_kink():
    holds(lambda s: brownian(lambda x: x**2 + s, diffusion=s), 0, 1, 0.02)


@pytest.mark.parametrize("side", [1, -1])
def test_a_start_beside_a_barrier_is_bumped_away_from_it(side):
    def build(x0):
        return lf.FBSDE(lf.SDE(x0, 1, diffusion=1, domain=lambda t, x: side * (x - 1)), 1)

    holds(build, 1 + side * 1e-4, side * 2 * density(0), 0.1)


@pytest.mark.parametrize("side", [1, -1])
def test_a_kink_close_by_is_within_the_error(side):
    """The slopes on its sides differ by 0.08, which the noise of a few thousand paths hides."""

    def build(p):
        return brownian(lambda x: x > 0, drift=p - 1 + 0.2 * max(p - 1, 0))

    found = lf.sensitivities(build, {"p": 1 + side * 0.01}, tol=0.03, rng=1, threads=1).first["p"]
    assert abs(found.value - density(0) * (1.1 + 0.1 * side)) <= 1.5 * found.error
