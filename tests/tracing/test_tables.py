"""Tables and NumPy's lookups, against NumPy and SciPy."""

import copy
import math
import pickle
import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, interpolate, special

import levyfbsde as lf
from levyfbsde import _core
from levyfbsde._problems.equations import backward_spec, forward_spec
from levyfbsde._solving.fitting import compiled

KNOTS, VALUES = np.array([-1, 0, 0.3, 0.31, 2]), np.array([3, 1, 4, 1.5, 9])
GRID = np.arange(15.0).reshape(3, 5) ** 2
MARKET, MODEL = {"rates": VALUES}, SimpleNamespace(rates=KNOTS)
X = np.concatenate([np.linspace(-3, 3, 61), KNOTS, np.nextafter(KNOTS, 9), np.nextafter(KNOTS, -9)])
POINTS = np.stack([np.linspace(0, 1, X.size), X])


def drift(function, x0=0.3, T=1):
    return forward_spec(lf.SDE(x0, T, drift=function)).drift


def breaks(table, T):
    return _core.breaks(compiled(backward_spec(lf.FBSDE(lf.SDE(0, T, lambda t, x: table(t)), 1))))


@pytest.mark.parametrize(
    "text",
    [
        "np.interp(x, KNOTS, VALUES)",
        "np.interp(x, KNOTS, VALUES, left=-5, right=7)",
        "np.interp(x, [0, 0.3, 0.3, 1], [0, 1, 5, 2])",
        "np.interp(x, [0.3], [2])",
        "np.interp(x, [0.1, 2.9, 1.2], [1, 2, 3], period=1.5)",
        "np.interp(x, pd.Series(KNOTS), pd.Series(VALUES, dtype='float32'))",
        "np.searchsorted(KNOTS, x) + 10 * KNOTS.searchsorted(x, side='right')",
        "np.searchsorted([-np.inf, 0, 0, 1, np.inf], np.sqrt(x))",
        "np.digitize(x, KNOTS) + 10 * np.digitize(x, KNOTS[::-1], right=True)",
        "VALUES[np.searchsorted(KNOTS, x) - 1]",
        "np.take(VALUES, (3 * x).astype(int), mode='clip') + VALUES.take((3 * x).astype(int), mode='wrap')",
        "np.take([1, 2, 3], (2 * t).astype(int))",
        "np.exp(VALUES / 9)[(12 * t).astype(int) % 5]",
        "MARKET['rates'][t.astype(np.int32)] + MODEL.rates[t.astype(int)]",
        "GRID[(2 * t).astype(int), x.astype(int)]",
        "GRID[1, x.astype(int)] + GRID[:, x.astype(int)][2] + np.take(GRID, t.astype(int), axis=0)[..., 1]",
    ],
)
def test_numpys_lookups_give_its_very_numbers(text):
    function = eval(f"lambda t, x: {text}")
    coefficient = drift(function)
    assert coefficient.graph is not None
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(coefficient.handle(POINTS)[0], function(*POINTS))


class Model:
    def __init__(self):
        self.rates = np.arange(30.0)

    def drift(self, t, x):
        return self.rates[t.astype(int)]

    __call__ = drift


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "function", [Model(), Model().drift, lambda t, x, r=list(range(30)): r[t.astype(int)]]
)
def test_data_that_end_at_the_horizon(function, order):
    assert lf.simulate(lf.SDE(0, 30, function), 7, 1, order=order).x[0, -1] == pytest.approx(435)


@pytest.mark.parametrize(
    "weights",
    [
        pd.Series([1.0, 2.0], index=["a", "b"]),
        pd.Series([1, 2], dtype="Int64"),
        pd.Index([1, 2]),
        [1, 2],
        (1, 2.0),
        np.array([1, 2], np.int32),
        np.array([1, 2], np.float32),
    ],
)
@pytest.mark.parametrize(
    "text", ["w * x", "x * w", "w - x / w", "w ** x", "np.maximum(w, x)", "(w < x) * (w @ x)", "x @ w + x"]
)
def test_constants_on_either_side(weights, text):
    coefficient = drift(eval(f"lambda t, x: {text}", {"np": np, "w": weights}), [1, 1])
    expected = eval(text, {"np": np, "w": np.array([1.0, 2.0]), "x": np.array([1.5, 0.7])})
    assert coefficient.graph is not None
    np.testing.assert_allclose(coefficient(0, [1.5, 0.7]), expected)


@pytest.mark.parametrize("base", ["w", "w[:, None]"])
@pytest.mark.parametrize("exponent", ["t", "x[0]", "(t > 0.5)", "(3 * t).astype(int)"])
def test_a_constant_array_to_a_power(base, exponent):
    names = {"w": np.array([0.5, 2.0])}
    coefficient = drift(eval(f"lambda t, x: {base} ** {exponent}", names), [1, 1])
    expected = eval(f"w ** {exponent}", names | {"t": np.float64(0.7), "x": [1.5, 0]})
    assert coefficient.graph is not None
    np.testing.assert_allclose(coefficient(0.7, [1.5, 0]), expected)


def test_a_data_frame_is_a_matrix():
    frame = pd.DataFrame([[1.0, 2.0], [3.0, 4.0]])
    assert drift(lambda t, x: frame @ x + x @ frame, [1, 1])(0, [1, 0]).tolist() == [2, 5]


def uneven(seed, count):
    return np.cumsum(10 ** np.random.default_rng(seed).uniform(-2, 0, count))


def reference(kind, knots, values, x):
    x = np.clip(x, knots[0], knots[-1])
    if kind == "step" or len(knots) == 1:
        return values[np.searchsorted(knots, x, "right") - 1]
    return (
        interpolate.CubicSpline(knots, values)
        if kind == "cubic"
        else interpolate.make_interp_spline(knots, values, 1)
    )(x)


KINDS = st.sampled_from(["linear", "cubic", "step"])


@settings(max_examples=60)
@given(KINDS, st.integers(1, 40), st.integers(0, 99))
def test_curves(kind, count, seed):
    knots, values = uneven(seed, count), np.random.default_rng(seed).normal(size=count)
    x = np.concatenate([knots, np.linspace(-1, knots[-1] + 1, 600), [-np.inf, np.inf]])
    table = lf.Table(knots, values, kind)
    np.testing.assert_allclose(table(x), reference(kind, knots, values, x), rtol=1e-9, atol=1e-9)
    assert np.array_equal(table(knots), values)
    assert np.isnan(table(np.nan))


@settings(max_examples=40)
@given(KINDS, st.integers(1, 7), st.integers(1, 7), st.integers(0, 99))
def test_surfaces(kind, rows, columns, seed):
    times, strikes, rng = uneven(seed, rows), uneven(seed + 1, columns), np.random.default_rng(seed)
    values, t, k = rng.normal(size=(rows, columns)), rng.uniform(-0.2, 2, 5), rng.uniform(-0.2, 2, 90)
    table = lf.Table((times, strikes), values, kind)
    expected = reference(kind, strikes, reference(kind, times, values, t).T, k).T
    np.testing.assert_allclose(table(t[:, None], k), expected, rtol=1e-8, atol=1e-8)
    # A tile of paths that share their time takes another road to the same bits.
    assert np.array_equal(table(t[:, None], k)[0], table(t[0], k))
    assert np.isnan(table([np.nan, 1], [1, np.nan])).all()


def test_a_table_is_a_value():
    series = pd.Series(VALUES.copy(), index=KNOTS)
    table = lf.Table(series.index, series, kind="cubic")
    series.iloc[0] = 0
    assert repr(table) == "Table(5 knots from -1 to 2, kind='cubic')"
    assert isinstance(table(-1), float)
    assert table(-1) == 3
    for again in (pickle.loads(pickle.dumps(table)), copy.deepcopy(table)):
        assert np.array_equal(again(X), table(X))
    with pytest.raises(AttributeError):
        table.kind = "step"
    with pytest.raises(ValueError, match="read-only"):
        table.values[0] = 0


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: lf.Table([0, 2, 1], [1, 2, 3]), ValueError, "x[2] = 1 comes after x[1] = 2"),
        (lambda: lf.Table([0, 1, 1], [1, 2, 3]), ValueError, "x[1] and x[2] are both 1"),
        (lambda: lf.Table([0, np.nan], [1, 2]), ValueError, "x[1] is nan"),
        (lambda: lf.Table(([0, 1], [3, 3]), np.eye(2)), ValueError, "x[1][0] and x[1][1]"),
        (lambda: lf.Table(([0, 1], [3, 4]), [[1, 2], [np.nan, 1]]), ValueError, "values[1, 0] is nan"),
        (lambda: lf.Table(([0, 1], [3, 4, 5]), np.ones((3, 2))), ValueError, "shape (2, 3)"),
        (lambda: lf.Table([], []), ValueError, "at least one knot"),
        (lambda: lf.Table([0], [1], "quadratic"), ValueError, "kind must be"),
        (lambda: lf.Table(pd.date_range("2020", periods=2), [1, 2]), TypeError, "year fractions"),
        (lambda: lf.Table([0], [1])(1, 2), TypeError, "one argument"),
        (
            lambda: drift(lambda t, x: np.interp(x, [1, 0], [1, 2])),
            ValueError,
            "drift(t, x), the knots must rise",
        ),
        (lambda: drift(lambda t, x: np.searchsorted([0, np.nan], t)), ValueError, "a[1] is nan"),
        (lambda: lf.Table.of(math.sin, 1, 1), ValueError, "upper must be above"),
        (lambda: lf.Table.of(lambda t: math.nan, 0, 1), ValueError, "gave nan at 0.0"),
        (lambda: lf.Table.of(str, 0, 1), TypeError, "real number"),
        (lambda: lf.Table.of(0.05, 0, 1), TypeError, "function must be"),
    ],
)
def test_bad_data_are_named(call, error, message):
    with pytest.raises(error, match=re.escape(message)):
        call()


@pytest.mark.parametrize(
    ("function", "corners"),
    [
        (lambda t: math.exp(-t) * math.sin(9 * t), []),
        (math.sqrt, []),
        (lambda t: math.sin(t) + (t >= 0.5) - 1e-5 * (t > 1.2345), [0.5, 1.2345]),
        (lambda t: math.exp(-abs(t - 0.7) - 0.01 * abs(t - 1)), [0.7, 1]),
        (lambda t: math.floor(12 * t) * t, np.arange(1, 24) / 12),
        (lambda t: min(max(1e4 * (t - 1.1), 0), 1), [1.1, 1.1001]),
        (lambda t: 1 * (t > 0.3) + (t > 0.30001), [0.3, 0.30001]),
    ],
)
def test_tabulating_a_function(function, corners):
    table = pickle.loads(pickle.dumps(lf.Table.of(function, 0, 2)))
    t = np.concatenate([np.random.default_rng(1).uniform(0, 2, 3000), corners, [0, 2]])
    np.testing.assert_allclose(table(t), [function(v) for v in t], rtol=0, atol=1e-8)
    np.testing.assert_allclose(breaks(table, 2), corners, rtol=0, atol=1e-8)


def test_a_function_of_floats_is_sent_to_table_of():
    def curve(t):
        if not isinstance(t, float):
            raise TypeError("Wrong number or type of arguments for overloaded function")
        return 0.01 * math.ceil(t)

    with pytest.raises(TypeError, match=re.escape("Table.of(function, lower, upper)")):
        lf.SDE(0, 3, lambda t, x: curve(t))
    table = lf.Table.of(curve, 0, 3)
    assert lf.simulate(lf.SDE(0, 3, lambda t, x: table(t)), 2, 1).x[0, -1] == pytest.approx(0.06)


def test_kinks_leave_order_two_exact():
    table = lf.Table([0, 0.13, 0.14, 0.77], [1, 9, 2, 5])
    exact = integrate.quad(table, 0, 1, points=table.x)[0]
    assert lf.simulate(lf.SDE(0, 1, lambda t, x: table(t)), 2, 1, order=2).x[0, -1] == pytest.approx(exact)


@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_local_volatility_solves_and_saves(kind, tmp_path):
    """A surface that is linear in the strike gives the Black-Scholes model, with a variance that is known."""
    times, strikes = np.array([0, 0.4, 1]), np.array([0, 90, 110, 1000])
    curve = lf.Table(times, [0.1, 0.3, 0.2], kind)
    surface = lf.Table((times, strikes), np.outer(curve.values, strikes), kind)
    payoff = lf.Table([100, 1100], [0, 1000])
    solution = lf.solve(lf.FBSDE(lf.SDE(100, 1, diffusion=surface), payoff), 20, 2**14, order=2, rng=1)
    deviation = math.sqrt(integrate.quad(lambda t: curve(t) ** 2, 0, 1, points=times)[0])
    assert abs(solution.y0 - 100 * (2 * special.ndtr(deviation / 2) - 1)) < 4 * solution.standard_error + 0.02
    assert solution.z0 == pytest.approx(10 * special.ndtr(deviation / 2), rel=0.05)
    solution.save(tmp_path / "local.npz")
    for again in (lf.load(tmp_path / "local.npz"), pickle.loads(pickle.dumps(solution))):
        assert np.array_equal(again.z(0.5, strikes[1:3]), solution.z(0.5, strikes[1:3]))
