"""The times at which a coefficient steps."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import levyfbsde as lf


def untraced(function):
    return lambda t, x: function(np.asarray(t, float), np.asarray(x, float))


def process(drift, traced=True, T=1):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lf.PerformanceWarning)
        return lf.SDE(0, T, drift if traced else untraced(drift))


def breaks(forward, **more):
    """The times that are added to a grid of one step."""
    with warnings.catch_warnings(action="ignore", category=lf.AccuracyWarning):
        solution = lf.solve(lf.FBSDE(forward, 1, **more), steps=1, paths=100, rng=1)
        return solution.simulate(1, rng=1).t[1:-1].tolist()


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        (lambda t, x: np.where(t > 0.3, 1, 0), [0.3]),
        (lambda t, x: x * (t <= 0.3) + np.sin(9 * t), [0.3]),
        (lambda t, x: np.floor(4 * t), [0.25, 0.5, 0.75]),
        (lambda t, x: t % 0.4, [0.4, 0.8]),
        (lambda t, x: 1.0 * (t % 0.4 < 0.1), [0.1, 0.4, 0.5, 0.8, 0.9]),
        (lambda t, x: np.sign(np.cos(2 * np.pi * t)), [0.25, 0.75]),
        (lambda t, x: 1.0 * (t > 0), []),
        (lambda t, x: np.exp(9 * t) * abs(t - 0.3) + (x > 0.5), []),
        (lambda t, x: np.sin(300 * t), []),
    ],
)
def test_steps_are_found_and_nothing_else(drift, expected, traced):
    np.testing.assert_allclose(breaks(process(drift, traced)), expected, atol=1e-12)


@settings(max_examples=20)
@given(st.floats(0.1, 0.9), st.floats(-10, -2))
def test_no_window_of_a_trace_is_too_narrow(centre, exponent):
    width = 10**exponent
    for inside in (lambda t: abs(t - centre) < width, lambda t: (t - centre) ** 2 <= width**2):
        found = lf.trajectories(process(lambda t, x, inside=inside: 1.0 * inside(t)), 1, 1)[0].t[1:-1]
        np.testing.assert_allclose(found, [centre - width, centre + width], rtol=0, atol=1e-15)


def test_the_driver_and_an_obstacle_that_always_applies():
    more = {
        "driver": lambda t, x, y, z, gamma: y * (t > 0.2),
        "obstacle": lambda t, x: 1.0 * ((t >= 0.4) & (t <= 0.6)),
    }
    assert breaks(process(0), **more) == [0.2, 0.4, 0.6]
    assert breaks(process(0), exercise=[0.5], **more) == [0.2, 0.5]


@pytest.mark.parametrize(
    ("drift", "expected"),
    [
        (lambda t, x: lf.Table([0, 0.2, 0.5, 0.7], [1, 2, 2, 3], "step")(t), [0.2, 0.7]),
        (lambda t, x: np.interp(t, [0, 0.2, 0.4, 0.7, 2], [1, 2, 3, 1, 1]), [0.4, 0.7]),
        (lambda t, x: lf.Table([0.1, 0.3, 0.4, 0.6, 0.9], [1, 3, 2, 5, 4], "cubic")(t), [0.1, 0.9]),
        (lambda t, x: lf.Table([0, 0.25, 2], [0, 1, 0])(1 - t), [0.75]),
        (lambda t, x: lf.Table(([0, 0.3, 1], [-1, 1]), [[1, 1], [1, 2], [1, 1]])(t, x), [0.3]),
        (lambda t, x: lf.Table(([-1, 1], [0, 0.3, 1]), [[1, 1, 1], [1, 2, 1]])(x, t), [0.3]),
        (lambda t, x: np.take([1, 2, 3], np.searchsorted([0.3, 0.6], t)), [0.3, 0.6]),
        (lambda t, x: 1.0 * (lf.Table([-1, 2], [0, 3], "cubic")(t) > 1.5), [0.5]),
        (lambda t, x: np.interp(x, [0, 0.5, 1], [0, 1, 0]), []),
        (lambda t, x: 1 if t < 0.3 else 2 if t < 0.8 else x, [0.3, 0.8]),
    ],
)
def test_the_steps_and_kinks_of_tables(drift, expected):
    np.testing.assert_allclose(breaks(process(drift)), expected, atol=1e-12)


def test_many_knots_on_a_smooth_curve_are_no_breaks():
    knots = np.linspace(0, 1, 1001)
    assert len(breaks(process(lambda t, x: np.interp(t, knots, np.exp(knots) + abs(knots - 0.5))))) < 8
    assert len(breaks(process(lambda t, x: np.interp(t, knots, np.arange(1001) % 2)))) == 999


def test_steps_without_number_end_the_search():
    (path,) = lf.trajectories(process(lambda t, x: np.floor(365 * t), T=30), 1, 1)
    assert path.t.size == 365 * 30 + 1
    assert len(breaks(process(lambda t, x: np.floor(1e9 * t)))) == 0
