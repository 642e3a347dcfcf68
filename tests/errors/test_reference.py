"""The finite-difference solver meets closed forms and published values, within the error that it states."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from reference import Equation, Jumps, atoms, density, product, solve


def check(equation, right, within, **sizes):
    y0, error = solve(equation, **sizes)
    assert abs(y0 - right) <= error < within


def positive(x):
    return np.maximum(x, 0)


def stock(terminal, box, rate=0.05, x0=100, **more):
    drift, driver = (lambda t, s: rate * s), (lambda t, s, y, z, gamma: -rate * y)
    return Equation(
        x0, 1, box, terminal, drift, lambda t, s: 0.2 * s, driver=driver, homogeneous=True, **more
    )


def test_coefficients_that_read_time():
    diffusion = lambda t, x: np.where(t < 0.3, 2.0, 1.0)
    digital = Equation(0, 1, (-7, 8), lambda x: x > 1, lambda t, x: t, diffusion, breaks=[0.3])
    check(digital, special.ndtr(-0.5 / np.sqrt(1.9)), 1e-3, steps=8)


def test_a_box_that_is_too_small_shows_in_the_error():
    y0, error = solve(Equation(0, 1, (-2, 2), np.square, diffusion=1, homogeneous=True))
    assert 0.01 < abs(y0 - 1) < 1.1 * error


def test_a_bound_that_paths_touch():
    kappa, theta, xi, T = 0.5, 0.04, 0.3, 2
    h = np.sqrt(kappa**2 + 2 * xi**2)
    divisor = 2 * h + (kappa + h) * np.expm1(h * T)
    level = (2 * h * np.exp((kappa + h) * T / 2) / divisor) ** (2 * kappa * theta / xi**2)
    rate = Equation(0.05, T, (0, 1.2), 1, lambda t, x: kappa * (theta - x), lambda t, x: xi * np.sqrt(x))
    bond = replace(rate, bounds=(0, np.inf), driver=lambda t, x, y, z, gamma: -x * y, homogeneous=True)
    check(bond, level * np.exp(-0.1 * np.expm1(h * T) / divisor), 1e-4)


def test_a_barrier_between_nodes():
    check(stock(lambda s: positive(s - 100), (87, 260), domain=lambda t, s: s - 90), 8.66547, 0.01)


def test_a_barrier_that_moves():
    passage = Equation(0, 1, (-5, 1.6), 0, diffusion=1, domain=lambda t, x: 1 + t / 2 - x, boundary=1)
    check(passage, special.ndtr(-1.5) + np.exp(-1) * special.ndtr(-0.5), 2e-3, steps=8)


def test_events_come_before_the_monitor_and_as_often_as_listed():
    walk = Equation(
        0, 1, (-5, 6), 1, diffusion=1, domain=lambda t, x: 1 - x, monitor=[0.25], homogeneous=True
    )
    check(replace(walk, events=[([0.25, 0.25], lambda t, x: x + 0.3)]), special.ndtr(0.8), 3e-3)


@pytest.mark.parametrize(("exercise", "right"), [(None, 4.4867), (np.arange(1, 51) / 50, 4.4778)])
def test_the_put_of_longstaff_and_schwartz(exercise, right):
    put = lambda s: positive(40 - s)
    check(
        stock(put, (15, 90), 0.06, 36, obstacle=lambda t, s: put(s), exercise=exercise), right, 5e-3, cells=80
    )


def test_a_holder_stops_just_before_a_barrier():
    american = Equation(0, 1, (-5, 1), positive, diffusion=1, domain=lambda t, x: 1 - x, homogeneous=True)
    call = lambda strike: stats.norm.pdf(strike) - strike * special.ndtr(-strike)
    check(replace(american, obstacle=lambda t, x: positive(x)), call(0) - call(2), 2e-3)


def test_ruin_from_a_start_on_the_boundary():
    """Takács: the chance to stay is the mean of (1 - claims / premiums)⁺."""
    claims = Jumps(density(np.exp, -16, nodes=24, power=2))
    reserve = Equation(0, 1, (0, 4), 1, 2, jumps=[claims], compensated=False, domain=lambda t, x: x)
    n = np.arange(1, 30)
    right = np.exp(-1) + stats.poisson.pmf(n, 1) @ (
        special.gammainc(n, 2) - n / 2 * special.gammainc(n + 1, 2)
    )
    check(replace(reserve, bounds=(0, np.inf), homogeneous=True), right, 0.01, cells=20, steps=8)


@pytest.mark.parametrize("alpha", [0.5, 1.5])
def test_a_kinked_map_of_infinitely_many_jumps(alpha):
    rule = density(lambda e: np.exp(-5 * abs(e)) / abs(e) ** (1 + alpha) / 2, -4, 4, nodes=12, power=4)
    exponent = special.gamma(-alpha) * ((5 - 1j) ** alpha - 5**alpha + 1j * alpha * 5 ** (alpha - 1))
    wave = Equation(0, 1, (-5, 7), np.sin, jumps=[Jumps(rule, lambda t, x, e: abs(e))], homogeneous=True)
    check(wave, np.exp(exponent).imag, 2e-3, steps=6)


def test_an_intensity_that_reads_the_state():
    births = Jumps(atoms([1], [1]), intensity=lambda t, n: n / 2)
    yule = Equation(1, 1, (0, 20), lambda n: n, jumps=[births], compensated=False, bounds=(0, np.inf))
    check(replace(yule, homogeneous=True), np.exp(0.5), 1e-3, cells=20, steps=8)


def test_a_driver_in_z_and_gamma():
    """Exponential utility: y0 is log E exp(sin X)."""
    jumps = Jumps(atoms([0.7], [2]), integrand=lambda t, x, change, e: np.expm1(change) - change)
    driver = lambda t, x, y, z, gamma: z**2 / 2 + gamma[0]
    n, (normal, weights) = np.arange(20), special.roots_hermitenorm(40)
    mean = (
        stats.poisson.pmf(n, 2) @ np.exp(np.sin(0.7 * (n[:, None] - 2) + normal / 2)) @ weights / sum(weights)
    )
    utility = Equation(0, 1, (-5, 8), np.sin, diffusion=0.5, jumps=[jumps], driver=driver, homogeneous=True)
    check(utility, np.log(mean), 5e-3, steps=8)


@pytest.mark.parametrize("correlation", [-0.5, 0.5])
def test_two_correlated_sides(correlation):
    """x[0] * x[1] - correlation * t is a martingale."""
    root, y = [[1, 0], [correlation, np.sqrt(0.75)]], lambda x: x[0] * x[1] + np.exp(x[0] / 2)
    driver = lambda t, x, y, z, gamma: -correlation - np.exp(x[0] / 2) / 8
    wedge = Equation([1, 1], 1, (-0.1, 6), y, diffusion=root, domain=lambda t, x: x, driver=driver)
    check(
        replace(wedge, boundary=lambda t, x: y(x), homogeneous=True), 1 + np.exp(0.5), 0.02, cells=14, steps=4
    )


def test_gamma_and_z_under_vector_sizes():
    """The driver turns the rates by 1 + rho, and adds a drift."""
    sizes = product(atoms([-0.5, 0.5], [1, 1]), atoms([0.4], [0.5]))
    jumps = Jumps(sizes, integrand=lambda t, x, change, e: e[0] * change)
    driver = lambda t, x, y, z, gamma: gamma[0] + z[1]
    wave = Equation(
        [0, 0], 1, (-3, 3.5), lambda x: np.sin(x[0] + x[1]), 0, 0.5, [jumps], False, driver=driver
    )
    right = np.exp(0.5j - 0.25 + 0.25 * np.expm1(-0.1j) + 0.75 * np.expm1(0.9j)).imag
    check(replace(wave, homogeneous=True), right, 0.02, cells=16, steps=3)
