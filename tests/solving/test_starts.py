"""`solve(..., start=points)`: one fit, and an answer with its error at each point."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import levyfbsde as lf

SPOTS = np.array([60.0, 85.0, 100.0, 120.0, 170.0])


def black_scholes(spots, strike=100.0, sigma=0.2, rate=0.05):
    d = (np.log(spots / strike) + rate + sigma**2 / 2) / sigma
    value = spots * stats.norm.cdf(d) - strike * np.exp(-rate) * stats.norm.cdf(d - sigma)
    return value, sigma * spots * stats.norm.cdf(d)


def call(x0=1.0):
    sde = lf.SDE(x0, 1, lambda t, x: 0.05 * x, lambda t, x: 0.2 * x)
    return lf.FBSDE(sde, lambda x: np.maximum(x - 100, 0), lambda t, x, y, z, gamma: -0.05 * y)


@pytest.fixture(scope="module")
def calls():
    return lf.solve(call(), start=SPOTS, tol=5e-3, rng=0)


def test_the_tolerance_holds_at_each_start_however_far_from_x0(calls):
    value, z = black_scholes(SPOTS)
    assert calls.y0.shape == calls.z0.shape == calls.gamma0.shape == calls.error.total.shape == (5,)
    assert np.all(calls.error.total <= 5e-3)
    assert np.all(abs(calls.y0 - value) <= 2 * calls.error.total)  # about four standard errors
    assert np.all(abs(calls.z0 - z) <= 2 * calls.z0_error)
    assert calls.y(0, SPOTS) == pytest.approx(value, abs=0.1)
    low, high = calls.confidence_interval(0.9999)
    assert np.all((low <= value) & (value <= high))


def test_a_nonlinear_driver_with_jumps():
    """Exponential utility: exp(Y) is a martingale, whose Fourier series is known."""
    starts, levy, k = np.linspace(-3, 3, 7), lf.CGMY(0.5, 4, 6, 1.2), np.fft.fftfreq(64, 1 / 64)
    series = np.fft.fft(np.exp(np.sin(np.pi * np.arange(64) / 32))) / 64
    exact = np.log((np.exp(1j * np.outer(starts, k) + levy.exponent(k) - 0.045 * k * k) @ series).real)
    problem = lf.FBSDE(
        lf.SDE(0, 1, diffusion=0.3, levy=levy),
        np.sin,
        lambda t, x, y, z, gamma: z * z / 2 + gamma,
        integrand=lambda t, x, change, e: np.expm1(change) - change,
    )
    found = lf.solve(problem, start=starts, tol=2e-3, rng=1)
    assert np.all(abs(found.y0 - exact) <= 2 * found.error.total)


def test_starts_on_and_beyond_a_side_have_stopped():
    """The mean time for a Brownian motion to leave (-1, 1) is 1 - x², and 2e-3 of it lies beyond T."""
    starts = np.array([-2.0, -1.0, -0.6, 0.0, 0.9])
    sde = lf.SDE(0.5, 5, diffusion=1, domain=lambda t, x: [1 - x, 1 + x])
    problem = lf.FBSDE(sde, lambda x: 1 - x * x, lambda t, x, y, z, gamma: 1.0)
    found = lf.solve(problem, start=starts, tol=1e-2, rng=2)
    assert found.y0[:2].tolist() == [0, 0]
    assert np.all(abs(found.y0 - np.maximum(1 - starts**2, 0)) <= 2 * found.error.total)


def test_vector_states_at_given_sizes():
    points = np.array([[0.0, 1.0, -2.0, 3.0], [1.0, 1.0, 0.5, -1.0]])
    problem = lf.FBSDE(lf.SDE([0, 0], 1, diffusion=[0.5, 0.3]), lambda x: x[0] ** 2 + x[0] * x[1])
    found = lf.solve(problem, 10, 20_000, start=points, rng=3)
    a, b = points
    assert found.error is None
    assert np.all(abs(found.y0 - (a * a + a * b + 0.25)) <= 4 * found.standard_error + 1e-9)
    assert found.z0 == pytest.approx(np.array([0.5 * (2 * a + b), 0.3 * a]), abs=0.03)


def test_a_start_where_stopping_is_best_gets_the_reward():
    """The values of Longstaff and Schwartz (2001), table 1, for exercise 50 times a year."""
    spots, published = np.array([20.0, 36.0, 40.0, 44.0]), np.array([20, 4.478, 2.314, 1.110])
    problem = lf.FBSDE(
        lf.SDE(40, 1, lambda t, x: 0.06 * x, lambda t, x: 0.2 * x),
        lambda x: np.maximum(40 - x, 0),
        lambda t, x, y, z, gamma: -0.06 * y,
        obstacle=lambda t, x: np.maximum(40 - x, 0),
        exercise=np.linspace(0, 1, 51),
    )
    found = lf.solve(problem, start=spots, tol=5e-3, rng=4)
    assert found.y0[0] == 20
    assert np.all(abs(found.y0 - published) <= 2 * found.error.total + 1e-3)  # their rounding and grid
    bound = found.upper_bound(16, rng=0)
    assert bound.value == pytest.approx(published, abs=0.05)


def test_the_points_are_saved_and_pickled(calls, tmp_path):
    calls.save(tmp_path / "calls.npz")
    for copy in (lf.load(tmp_path / "calls.npz"), pickle.loads(pickle.dumps(calls))):
        assert repr(copy) == repr(calls)
        assert np.array_equal(copy.y0, calls.y0)
        assert np.array_equal(copy.error.total, calls.error.total)
        assert np.array_equal(copy.z(0.5, SPOTS), calls.z(0.5, SPOTS))
        assert set(copy.simulate(64, rng=0).x[:, 0]) == set(SPOTS)


def test_other_processes_change_no_bit():
    here = lf.solve(call(), 4, 40_000, start=SPOTS[1:3], rng=5)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        there = lf.solve(call(), 4, 40_000, start=SPOTS[1:3], rng=5, executor=pool)
    assert np.array_equal(here.y0, there.y0)


@pytest.mark.parametrize(
    ("x0", "start", "message"),
    [
        (1.0, 2.0, r"start must have shape \(points,\), got shape \(\)"),
        (1.0, [], r"start must have shape \(points,\)"),
        ([1, 1], np.ones((3, 2)), r"start must have shape \(2, points\)"),
        (1.0, [1, np.nan], "start"),
        (1.0, [1, -2], r"start\[1\] = -2.0 lies outside bounds"),
    ],
)
def test_bad_points_are_named(x0, start, message):
    problem = lf.FBSDE(lf.SDE(x0, 1, 1.0, bounds=(0, None)), 1.0)
    with pytest.raises(ValueError, match=message):
        lf.solve(problem, start=start)


def test_a_root_is_no_bound_if_some_start_lies_below_it():
    """|X| is a squared Bessel process of dimension 0, whose Laplace transform is known."""
    problem = lf.FBSDE(lf.SDE(1, 1, 0, lambda t, x: np.sqrt(abs(x))), lambda x: np.exp(-abs(x)))
    with pytest.warns(lf.AccuracyWarning, match="which is no bound"):
        found = lf.solve(problem, start=[1, -1], tol=0.01, rng=1)
    assert found.y0 == pytest.approx(np.exp(-2 / 3), abs=0.01)  # steps cross 0, where the true paths stay


def test_no_start_where_y_is_flat_calls_the_fit_poor():
    ramp, starts = lambda x: np.clip(x, 0, 1), np.linspace(-4, 4, 9)
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=0.3), ramp, lambda t, x, y, z, gamma: z**2)
    found, normal = lf.solve(problem, start=starts, tol=0.003, rng=1), np.linspace(-9, 9, 4001)
    means = np.average(np.exp(2 * ramp(starts[:, None] + 0.3 * normal)), 1, np.exp(-(normal**2) / 2))
    assert np.all(abs(found.y0 - np.log(means) / 2) <= 2 * found.error.total + 1e-9)


def test_a_wide_region_is_fitted_as_finely_as_one_start():
    """Knots under a quadratic driver keep a step's noise apart, which is far less than the starts' spread."""
    problem = lf.FBSDE(lf.SDE(-1, 1, diffusion=0.3), np.sin, lambda t, x, y, z, gamma: z**2 / 2)
    one, wide = (
        lf.solve(problem, 16, 4096, order=2, start=x, rng=1) for x in ([-1], [-1, *np.linspace(-6, 6, 9)])
    )
    assert wide.standard_error[0] < 2.5 * one.standard_error[0]


def test_a_start_that_has_met_the_tolerance_takes_no_more_paths():
    """Under `rtol` the spot out of the money needs far more paths than the others."""
    spots = np.array([75.0, 130.0, 140.0])
    found, value = lf.solve(call(), start=spots, rtol=2e-3, rng=1), black_scholes(spots)[0]
    assert np.all(abs(found.y0 - value) <= 2 * found.error.total)
    assert np.all(found.error.total <= 2e-3 * value)
    alike = lf.solve(call(), start=spots, steps=found.steps, paths=found.paths, order=2, rng=1)
    assert np.all(found.standard_error[1:] > 2 * alike.standard_error[1:])
