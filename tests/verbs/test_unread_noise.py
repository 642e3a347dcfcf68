"""A search of `expectation` draws the noise that no coefficient reads at once. The law must stay the same."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import levyfbsde as lf
import speed_cases
from levyfbsde._errors.search.conditioning import without_unread_noise
from levyfbsde._problems.equations import forward_spec

STRIKES = np.array([80.0, 100.0, 125.0])


def is_rewritten(sde):
    return without_unread_noise(forward_spec(sde), np.sum, np.array(sde.T)) is not None


def holds(mean, exact):
    """Twice a bound at 95% is about four standard errors."""
    assert np.all(abs(mean.value - exact) <= 2 * mean.error + 1e-9)


def bates_in_prices(T):
    def diffusion(t, x):
        return [[x[0] * np.sqrt(x[1]), 0], [-0.35 * np.sqrt(x[1]), np.sqrt(0.51) / 2 * np.sqrt(x[1])]]

    drift, jump = (lambda t, x: [0, 1.5 * (0.05 - x[1])]), (lambda t, x, e: [x[0] * np.expm1(e), 0])
    return lf.SDE([100, 0.04], T, drift, diffusion, jump, lf.Merton(0.3, -0.1, 0.15))


@pytest.mark.parametrize(("make", "price"), [(speed_cases.bates, np.exp), (bates_in_prices, lambda s: s)])
def test_calls_at_times_in_any_order(make, price):
    sde, times = make(2), [2, 0.5, 0, 0.5]
    assert is_rewritten(sde)
    calls = lambda x: np.maximum(price(x[0])[:, None] - STRIKES[:, None], 0)
    exact = [speed_cases.bates_calls(t, STRIKES) if t else np.maximum(100 - STRIKES, 0) for t in times]
    holds(lf.expectation(sde, calls, at=times, tol=0.04, rng=1), exact)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.floats(0, 6), st.floats(0.2, 2), st.floats(0.1, 5))
def test_the_moments_of_a_brownian_integral(angle, weight, T):
    """X is ∫ Y dW + weight B, where Y = 1 + B and W has the correlation cos(angle) with B."""
    cos, sin = np.cos(angle), np.sin(angle) + 0.01
    sde = lf.SDE([0, 1], T, diffusion=lambda t, x: [[weight + cos * x[1], sin * x[1]], [1, 0]])
    assert is_rewritten(sde)
    products = lambda x: [x[0, 1] ** 2, x[0, 0] * x[0, 1], x[0, 1] * x[1, 1]]
    square = lambda t: (weight**2 + 2 * weight * cos) * t + (cos**2 + sin**2) * (t + t * t / 2)
    mean = lf.expectation(sde, products, at=[T / 3, T], tol=0.02 * square(T), rng=2)
    holds(mean, [square(T), square(T / 3), (weight + cos) * T])


@pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")
def test_beside_an_intensity_several_measures_and_a_callback():
    """Y = 1 + B, and the jumps of X come at the rates Y² and 1."""
    levy = [lf.Merton(1, 0, 0.5), lf.Merton(2, 0, 1)]
    rates = lambda t, x: [x[1] ** 2, 1]
    sde = lf.SDE([0, 1], 1, 0, lambda t, x: [x[1], 1], [[1, 1], [0, 0]], levy, intensity=rates)
    assert is_rewritten(sde)
    holds(lf.expectation(sde, lambda x: np.asarray(x, float)[0] ** 2, tol=0.05, rng=3), 1.5 * 1.25 + 2)


def test_an_executor_gives_the_same_bits():
    sde, options = bates_in_prices(1), {"tol": 0.3, "rng": 4}
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert lf.expectation(sde, np.sqrt, executor=pool, **options).value.tolist() == (
            lf.expectation(sde, np.sqrt, **options).value.tolist()
        )


@pytest.mark.parametrize(
    "changes",
    [
        {"drift": lambda t, x: [-x[0], 0]},
        {"drift": lambda t, x: [0, np.sin(x[0])]},
        {"diffusion": lambda t, x: [[x[1], x[1]], [np.cos(t), np.sin(t)]]},
        {"diffusion": lambda t, x: [[x[0] * x[1], 0], [0, 1]], "jump": [1, 0], "levy": lf.Gamma(1, 1)},
        {"diffusion": lambda t, x: [[x[0], 0], [x[1], x[1]]]},
        {"domain": lambda t, x: 3 - x[0]},
    ],
)
def test_noise_that_something_reads_stays(changes):
    assert not is_rewritten(lf.SDE([1, 1], 1, **{"diffusion": lambda t, x: [x[1], 1]} | changes))


def test_an_error_names_the_state_as_it_was_written():
    with pytest.raises(lf.NumericalError, match=r"x = \[[1-6]\d\.\d+, [^,]+\]"):
        lf.expectation(bates_in_prices(1), lambda x: np.log(x[0] - 70), tol=0.02, rng=1)
