"""Searches on problems whose scales are far from 1, which nested grids or empty samples would miss."""

import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import levyfbsde as lf

UNIT_JUMPS = lf.CompoundPoisson(1, [1])


def assert_covered(solution, right, tol, unsure=0.0):
    """Twice a 95% bound is about four standard errors."""
    assert solution.error.total <= tol
    assert abs(solution.y0 - right) <= 2 * solution.error.total + unsure


@pytest.mark.parametrize(("T", "centre", "width"), [(1000, 5, 1), (1e-2, 7e-3, 3e-6), (1, 0.61, 1e-8)])
def test_a_pulse_in_the_intensity(T, centre, width):
    def pulse(t, n):
        return np.exp(-(((t - centre) / width) ** 2)) / width

    forward = lf.SDE(0, T, levy=UNIT_JUMPS, intensity=pulse, compensated=False)
    assert_covered(lf.solve(lf.FBSDE(forward, lambda n: n), tol=0.02, rng=1), np.sqrt(np.pi), 0.02)


def test_a_pulse_in_the_driver_beside_a_trend():
    def driver(t, x, y, z, gamma):
        return t**2 + 10 * np.exp(-(((t - 0.3137) / 1e-3) ** 2))

    solution = lf.solve(lf.FBSDE(lf.SDE(0, 1, diffusion=1), np.sin, driver), tol=2e-3, rng=1)
    assert_covered(solution, 1 / 3 + 0.01 * np.sqrt(np.pi), 2e-3)


def test_a_pulse_that_pays_only_far_from_the_start():
    def driver(t, x, y, z, gamma):
        return 1e3 * stats.norm.pdf(0) * np.exp(-(((t - 0.64) / 1e-3) ** 2) / 2) * np.maximum(x - 1.6, 0)

    solution = lf.solve(lf.FBSDE(lf.SDE(0, 1, diffusion=1), 0, driver), tol=5e-4, rng=1)
    assert_covered(solution, 0.8 * (stats.norm.pdf(2) - 2 * special.ndtr(-2)), 5e-4)


def test_a_component_without_noise_that_crosses_a_narrow_feature():
    def intensity(t, x):
        return 1e3 * np.exp(-(((x[0] - 0.61) / 1e-3) ** 2))

    forward = lf.SDE([0, 0], 1, [1, 0], 0, [0, 1], UNIT_JUMPS, intensity=intensity, compensated=False)
    estimate = lf.expectation(forward, lambda x: x[1], tol=0.03, rng=1)
    assert abs(estimate.value - np.sqrt(np.pi)) <= 2 * estimate.error <= 0.06


def test_a_horizon_that_the_discount_hides():
    problem = lf.FBSDE(lf.SDE(0, 1000, diffusion=1), 0, lambda t, x, y, z, gamma: x * x - y)
    assert_covered(lf.solve(problem, tol=0.01, rng=1), 1, 0.01)


def test_a_rare_jump_beside_a_payoff_that_varies_anyway():
    forward = lf.SDE(0, 1, diffusion=1, levy=lf.CompoundPoisson(1e-5, 100), compensated=False)
    estimate = lf.expectation(forward, lambda x: x * x, tol=0.04, rng=1)
    assert abs(estimate.value - 1.1) <= 2 * estimate.error <= 0.08


def test_a_season_that_the_grids_would_share():
    forward = lf.SDE(0, 8, lambda t, x: np.cos(8 * np.pi * t), 0.1)
    estimate = lf.expectation(forward, lambda x: x, tol=0.01, rng=1)
    assert abs(estimate.value) <= 2 * estimate.error <= 0.02


def test_a_step_in_the_integrand():
    problem = lf.FBSDE(
        lf.SDE(0, 1, levy=UNIT_JUMPS),
        lambda x: x,
        lambda t, x, y, z, gamma: gamma,
        integrand=lambda t, x, change, e: np.where(t < 0.53, change, 0),
    )
    assert_covered(lf.solve(problem, tol=3e-3, rng=1), 0.53, 3e-3)


def test_exits_that_are_over_at_once():
    """The chance that a drifting Brownian motion leaves an interval at its top."""
    forward = lf.SDE(0, 1000, 3, 1, domain=lambda t, x: [0.3 - x, 0.2 + x])
    solution = lf.solve(lf.FBSDE(forward, 0, boundary=lambda t, x: x > 0), tol=0.01, rng=1)
    assert_covered(solution, np.expm1(-6 * 0.2) / np.expm1(-6 * 0.5), 0.01)


def test_a_state_that_reverts_many_times():
    """The chance that an Ornstein-Uhlenbeck process reaches 3 deviations, against finite differences."""
    forward = lf.SDE(0, 100, lambda t, x: -x, np.sqrt(2), domain=lambda t, x: 3 - x)
    estimate = lf.expectation(forward, lambda x: x > 2.999, tol=0.03, rng=1)
    x = np.linspace(-7, 3, 1001)[:-1]
    up, down = 1e4 - 50 * x, 1e4 + 50 * x
    generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down * (x > -7))
    survival = linalg.expm(100 * generator).sum(axis=1)[700]
    assert abs(estimate.value - (1 - survival)) <= 2 * estimate.error <= 0.06


@pytest.mark.parametrize("tol", [1e-2, 1e-5])
def test_empty_paths_bound_a_chance_by_three_over_their_number(tol):
    """A driver that reads z keeps the valuation from being tilted."""
    sde = lf.SDE(0, 1, diffusion=1, domain=lambda t, x: 6 - x)
    problem = lf.FBSDE(sde, 0, lambda t, x, y, z, gamma: 1e-9 * z, boundary=1)
    solution = lf.solve(problem, tol=tol, rng=1)
    assert 2 * special.ndtr(-6) < 3 / solution.paths <= solution.error.total * (1 + 1e-9) <= tol


def test_a_rare_jump_is_sought_until_the_tolerance_holds():
    forward = lf.SDE(0, 1, levy=lf.CompoundPoisson(1e-4, stats.expon(scale=100)), compensated=False)
    estimate = lf.expectation(forward, lambda x: x > 100, tol=5e-6, rng=1)
    assert abs(estimate.value - 1e-4 / np.e) <= 2 * estimate.error <= 1e-5


@pytest.mark.parametrize("order", [1, 2])
def test_z0_of_a_discounted_digital_is_covered(order):
    problem = lf.FBSDE(lf.SDE(0, 0.25, diffusion=0.2), lambda x: x > 0.1, lambda t, x, y, z, gamma: -y)
    solution = lf.solve(problem, tol=2e-3, order=order, rng=1)
    assert abs(solution.z0 - 2 * stats.norm.pdf(1) * np.exp(-0.25)) <= 2 * solution.z0_error < 0.05


def test_a_pilot_that_cannot_fit_in_the_time_is_refused_with_its_cost():
    put = lambda t, x: np.maximum(1 - np.sum(x, axis=0), 0)
    problem = lf.FBSDE(
        lf.SDE(np.zeros(20), 1, diffusion=1), 0, obstacle=put, exercise=np.arange(1, 25_001) / 25_000
    )
    with pytest.raises(ValueError, match=r"max_seconds=0.1 is too little .* about \S+ seconds of one core"):
        lf.solve(problem, tol=1e-3, max_seconds=0.1)


def test_noisy_outer_points_do_not_smooth_an_exercise_rule_away():
    """A call on a spiking price. Fourier stepping on a fine grid gives 9.3581."""
    spikes = lf.CompoundPoisson(10, stats.expon(scale=0.3))
    forward = lf.SDE(0, 30 / 365, lambda t, x: -40 * x, 1.2, levy=spikes, compensated=False)
    call = lambda x: 30 * np.maximum(np.expm1(x), 0)
    problem = lf.FBSDE(forward, call, obstacle=lambda t, x: call(x), exercise=np.arange(1, 31) / 365)
    solution = lf.solve(problem, 120, 30_000, order=2, rng=1)
    assert abs(solution.y0 - 9.3581) < 4 * solution.standard_error + 0.005


def test_a_rare_payoff_that_vanishes_on_the_barrier():
    """A stopped martingale."""
    forward = lf.SDE(1e-4, 1, diffusion=1, domain=lambda t, x: x)
    assert_covered(lf.solve(lf.FBSDE(forward, lambda x: 1e4 * x), tol=0.3, rng=1), 1, 0.3)


def test_a_rare_step_beside_a_trend_that_the_hedges_remove():
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=1), lambda x: x + x * x + 100 * (x > 4.2))
    assert_covered(lf.solve(problem, tol=5e-4, rng=1), 1 + 100 * special.ndtr(-4.2), 5e-4)


def test_a_rare_source_in_the_driver():
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=1), 0, lambda t, x, y, z, gamma: 1e4 * (x > 4))
    right = 1e4 * integrate.quad(lambda t: special.ndtr(-4 / np.sqrt(t)), 0, 1)[0]
    assert_covered(lf.solve(problem, tol=0.02, rng=1), right, 0.02)


def test_a_state_that_reverts_between_its_jumps():
    """Many jumps put a search on the regular grid, whose long steps leave jumps undamped or lose them."""
    forward = lf.SDE(0, 1, lambda t, x: -300 * x, 1, levy=lf.Merton(60, 0.2, 0.1))
    estimate = lf.expectation(forward, lambda x: x * x, rtol=0.05, rng=1)
    assert abs(estimate.value - (1 + 60 * 0.05) / 600) <= 2 * estimate.error


def test_a_ripple_in_x_that_the_steps_pass_over():
    """By Itô's formula s(X) is a Brownian motion."""
    s, slope = lambda x: x + 0.02 * np.sin(x / 0.04), lambda x: 1 + 0.5 * np.cos(x / 0.04)
    drift = lambda t, x: 6.25 * np.sin(x / 0.04) / slope(x) ** 3
    forward = lf.SDE(0, 1, drift, lambda t, x: 1 / slope(x))
    estimate = lf.expectation(forward, lambda x: np.cos(s(x)), tol=0.03, rng=1)
    assert abs(estimate.value - np.exp(-0.5)) <= 2 * estimate.error <= 0.06


def test_a_rare_reward_for_exercise():
    reward = lambda t, x: 1e6 * np.maximum(x - 3, 0)
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=1), 0, obstacle=reward, exercise=[0.5])
    right = 1e6 * (np.sqrt(0.5) * stats.norm.pdf(3 / np.sqrt(0.5)) - 3 * special.ndtr(-3 / np.sqrt(0.5)))
    assert_covered(lf.solve(problem, tol=0.8, rng=1), right, 0.8)


def test_a_rare_reward_beside_a_terminal_function_that_varies():
    """Y is x, but for the right to take a bonus at one date. Hedges leave no spread."""
    reward = lambda t, x: x - 1 + 1e4 * (x > 2.7)
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=1), lambda x: x, obstacle=reward, exercise=[0.5])
    assert_covered(lf.solve(problem, tol=0.2, rng=1), 9999 * special.ndtr(-2.7 / np.sqrt(0.5)), 0.2)


def test_a_narrow_band_of_drift():
    """The scale function s is a martingale, and the band takes its slope down to 0.37."""
    width, centre = 0.01, 0.3
    grid = np.linspace(-8, 8, 16_001)
    slopes = np.exp(-special.ndtr((grid - centre) / width))
    scale = integrate.cumulative_trapezoid(slopes, grid, initial=0)
    forward = lf.SDE(
        0, 1, lambda t, x: np.exp(-(((x - centre) / width) ** 2) / 2) / (width * np.sqrt(8 * np.pi)), 1
    )
    estimate = lf.expectation(forward, lambda x: np.interp(x, grid, scale), tol=0.02, rng=1)
    assert abs(estimate.value - scale[8000]) <= 2 * estimate.error <= 0.04


@pytest.mark.filterwarnings("ignore:the basis fits badly")
def test_a_steep_slope_in_z_gets_steps_that_follow_it():
    """Riccati's equation gives the value. The best control is a drift of 10 deviations at half time."""
    problem = lf.FBSDE(lf.SDE(30, 1, diffusion=1), 0, lambda t, x, y, z, gamma: x**2 - z**2 / 4)
    solution = lf.solve(problem, tol=300, rng=1)
    assert_covered(solution, 900 * np.tanh(1) + np.log(np.cosh(1)), 300)
    assert solution.steps >= 100


def test_a_step_below_the_mean_of_the_discarded_jumps():
    process, exact = lf.Gamma(0.2, 2).process(1), stats.gamma.cdf(2e-4, 0.2)
    solution = lf.solve(lf.FBSDE(process, lambda x: x < 1e-4), tol=4e-3, rng=1)
    assert abs(solution.y0 - exact) <= 2 * solution.error.total
    estimate = lf.expectation(process, lambda x: x < 1e-4, tol=1e-3, sampling="sobol", rng=1)
    assert abs(estimate.value - exact) <= 2 * estimate.error


@pytest.mark.parametrize("seed", [6, 7])
def test_a_far_kink_in_a_payoff_that_controls_leave_no_spread(seed):
    kinked = lambda x: x + 50 * np.maximum(x - 3.8, 0)
    found = lf.expectation(lf.SDE(0, 1, diffusion=1), kinked, tol=3e-4, rng=seed)
    assert abs(found.value - 50 * (stats.norm.pdf(3.8) - 3.8 * special.ndtr(-3.8))) <= 2 * found.error
