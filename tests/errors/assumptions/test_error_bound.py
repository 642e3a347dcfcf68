"""Corollary 1's sum against moments that are worked out here."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import levyfbsde as lf


def bondesson_moments(shape, rate, n, p):
    """(𝔪^p, σ^p) of the terms exp(-r / shape) V / rate, with V exponential."""
    whole = shape * math.gamma(p) / rate**p
    return -whole * math.expm1(-p * n / shape), whole * math.exp(-p * n / shape)


@settings(max_examples=20)
@given(st.floats(0.5, 8), st.floats(0.5, 8), st.integers(1, 1000), st.floats(0.5, 20), st.floats(2, 6))
def test_bondesson_series(shape, rate, steps, n, p):
    expected = steps**-0.5 + bondesson_moments(shape, rate, n, 1)[0] / steps
    expected += sum(bondesson_moments(shape, rate, n, q)[1] ** (1 / q) for q in (p, 2))
    levy = lf.Gamma(shape=shape, rate=rate, series="bondesson")
    assert lf.error_bound(levy, steps, n, p) == pytest.approx(expected, rel=1e-8)


def test_inverse_series():
    least = optimize.brentq(
        lambda x: 4 * special.exp1(x) - 6, 1e-9, 9, xtol=1e-15
    )  # rate times the least jump
    lost = sum((4 * math.gamma(q) * special.gammainc(q, least) / 5**q) ** (1 / q) for q in (4, 2))
    expected = 0.1 + lost + 4 / 5 * math.exp(-least) / 100
    assert lf.error_bound(lf.Gamma(shape=4, rate=5), steps=1e2, truncation=6, p=4) == pytest.approx(expected)


def test_the_moments_of_a_list_add_up():
    parameters = [(4, 4), (1, 2), (1, 2)]
    kept = sum(bondesson_moments(*pair, 3, 1)[0] for pair in parameters)
    lost = sum(bondesson_moments(*pair, 3, 2)[1] for pair in parameters)
    levy = [lf.Gamma(shape=shape, rate=rate, series="bondesson") for shape, rate in parameters]
    assert lf.error_bound(levy, 25, 3) == pytest.approx(0.2 + 2 * math.sqrt(lost) + kept / 25)


def test_a_finite_measure_loses_nothing():
    levy = lf.Kou(intensity=3, p_up=0.2, rate_up=25, rate_down=10)
    assert lf.error_bound(levy, 25, 1) == pytest.approx(0.2 + 3 * (0.2 / 25 + 0.8 / 10) / 25)


@pytest.mark.parametrize("truncation", [None, 10])
def test_without_jumps(truncation):
    assert lf.error_bound(None, 16, truncation) == 0.25


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"p": 1.5}, ValueError, "p must be at least 2, got 1.5"),
        ({"p": math.inf}, ValueError, "p must be finite"),
        ({"steps": 0}, ValueError, "steps must be a whole number"),
        ({"truncation": -1}, ValueError, "truncation must be positive, got -1"),
        ({"truncation": None}, TypeError, "truncation must be a real number"),
        ({"levy": "gamma"}, TypeError, "levy must be a measure"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        lf.error_bound(**{"levy": lf.Gamma(shape=1, rate=1), "steps": 10, "truncation": 5} | change)
