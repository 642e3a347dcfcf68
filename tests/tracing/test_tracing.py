"""Functions of one component are traced, called back or refused, and never misread."""

import copy
import math
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import interpolate, special, stats

import levyfbsde as lf
from levyfbsde._problems.equations import forward_spec

NAMES = {"np": np, "math": math, "interpolate": interpolate, "special": special, "stats": stats}
X = np.concatenate([np.random.default_rng(3).normal(0, 2, 200), [0, 1, -1, 0.5]])
POINTS = np.stack([np.linspace(0, 1, X.size), X])


def drift(function, x0=0.3):
    return forward_spec(lf.SDE(x0=x0, T=1, drift=function)).drift


def named(*expressions):
    return [pytest.param(eval(f"lambda t, x: {text}", NAMES), id=text) for text in expressions]


def alias(t, x):
    y = x
    y += 1
    return x * y


def view(t, x):
    y = x[:]
    y *= 2
    return x


def copied(t, x):
    y, z = +x, copy.copy(x)
    y -= 1
    z /= 3
    return x + y * z


def out_argument(t, x):
    np.exp(x, out=t)
    return t


def mask_in_place(t, x):
    mask = x > 0
    mask &= x < 1
    mask += t > 0.5
    return mask


def assigned_through_mask(t, x):
    x[x < 0] = 0
    return x


def filled(t, x):
    result = np.zeros(len(x))
    result += x
    return result


def asks_the_type(t, x):
    return x if isinstance(x, np.ndarray) else 2 * x


def swallows_the_error(t, x):
    try:
        return np.where(x > 1e9, 0, np.asarray(x, float))
    except Exception:
        return x


def writes_through_asarray(t, x):
    y = np.asarray(x)
    y *= 2
    return x


def assert_faithful(coefficient, function):
    with np.errstate(all="ignore"):
        expected = np.broadcast_to(function(*POINTS.copy()), X.shape)
    np.testing.assert_allclose(coefficient.handle(POINTS)[0], expected, rtol=1e-12, atol=1e-14)


TRACED = named(
    "1.5",
    "t",
    "(x > 0) + (x > 1)",
    "1 * (x > 0) + (x > 1)",
    "~(x > 0) * x",
    "(x > 0) ^ (t > 0.5)",
    "x.astype(int) * 2",
    "(x > 0).astype(float) - (t > 0.5)",
    "np.zeros_like(x)",
    "np.full_like(x, 0.2)",
    "np.full_like(x > 0, 0.2)",
    "0.2 * np.ones(x.shape)",
    "np.ones(len(x)) * x",
    "np.sin(np.asarray(x))",
    "np.where(x > 0, np.log(x), 0)",
    "np.sqrt(x)",
    "x.clip(0, 1) + np.clip(x, None, t) + np.clip(0.5, t, x)",
    "np.select([x > 1, x > 0], [x, 2], -1)",
    "np.piecewise(x, [x > 0, x > 1], [np.sin, 3, lambda v: -v])",
    "np.polyval([1, -2, 3], x) + np.polynomial.polynomial.polyval(x, [1, 2])",
    "np.sinc(x) + np.round(x, 1) + np.round(10 * x, -1)",
    "np.nan_to_num(np.log(x), nan=2.0, neginf=-1.0)",
    "np.sum([x, t], axis=0)",
    "special.ndtr(x) + special.expit(x) + special.erf(x)",
    "(np.exp(1e-3 * x) - 1 - 1e-3 * x) + 1e-3",
    "x % 1 + x // 0.3 + 2**x",
    "np.nan * x",
    "np.array([1.0, 3.0])[(t > 0.5).astype(int)]",
    "np.sum([x > 1e6, x > 2e6], axis=0)",
    "np.max([x, t], axis=0)",
    "x.clip(0) + x / 10**20 + special.ndtri(special.expit(x))",
    "np.nan_to_num(np.asarray(np.log(x * x)), neginf=-1) + np.nan_to_num([np.sqrt(x)])[0]",
    "np.sort(np.stack([np.sqrt(x), t, np.log(1 - x)]), axis=0)[1]",
    "np.median(np.stack([np.sqrt(x), t, x]), axis=0)",
    "np.float32(0.1) * x + np.float32(0.1) * (x > 0)",
)


@pytest.mark.parametrize(
    "function", [*TRACED, alias, view, copied, out_argument, mask_in_place, writes_through_asarray]
)
def test_traced(function):
    coefficient = drift(function)
    assert coefficient.graph is not None
    assert_faithful(coefficient, function)


CALLED_BACK = named(
    "np.interp(x, [0, 1], [0, np.inf]) > 0",
    "np.asarray(x, dtype=float) ** 2",
    "stats.norm.cdf(x)",
    "special.gammaln(2 + x * x)",
    "interpolate.CubicSpline([0, 1, 2, 3], [0, 1, 0, 2])(x)",
    "np.vectorize(math.erf)(x)",
    "np.vectorize(lambda v: v if v > 0 else 0, otypes=[float])(x)",
    "[math.sin(v) for v in x]",
    "np.real(np.exp(1j * x))",
    "x.astype(np.float32)",
    "np.exp(x > 0)",
    "np.arange(2.0)[(t > 0.5).astype(int)]",
    "np.ma.log(x).filled(0)",
)
IN_PLACE = [assigned_through_mask, filled, asks_the_type, swallows_the_error]


@pytest.mark.parametrize("function", CALLED_BACK + IN_PLACE)
def test_called_back(function):
    with pytest.warns(lf.PerformanceWarning, match=r"drift\(t, x\) cannot be traced") as caught:
        coefficient = drift(function)
    assert [warning.filename for warning in caught] == [__file__]
    assert coefficient.graph is None
    before = POINTS.copy()
    assert_faithful(coefficient, function)
    assert np.array_equal(POINTS, before)
    np.testing.assert_allclose(coefficient.handle(POINTS[:, :1]), coefficient.handle(POINTS)[:, :1])


@pytest.mark.parametrize("x0", [0.0, 1e-4, 0.3, 100.0, 1e6])
@pytest.mark.parametrize(
    "function",
    named(
        "(1 - np.exp(-x)) / x",
        "(np.cos(x) - 1 + x**2 / 2) / x**4",
        "np.sin(1e3 * x + 0.1)",
        "np.floor(0.1 * x + 0.97)",
        "np.log(np.exp(x)) - x",
        "np.sqrt(x * x + 1) - x",
        "np.sin(x) ** 2 + np.cos(x) ** 2 - 1",
        "np.log2(8 + 0 * x) == 3",
        "np.exp(-x * x) * x**3",
        "0 * np.log(x)",
    ),
)
def test_rounding_is_not_taken_for_a_wrong_trace(function, x0):
    assert drift(function, x0).graph is not None


def test_a_slightly_wrong_trace_is_noticed():
    with pytest.warns(lf.PerformanceWarning, match="values of a direct call"):
        drift(lambda t, x: np.sin(x) * (1 if isinstance(x, np.ndarray) else 1 + 1e-9))


def test_a_trace_that_is_wrong_by_a_whole_step_is_noticed():
    def at_a_tie(t, x):
        return 1.0 * (2 * x >= 0.6 if isinstance(x, np.ndarray) else 2 * x > 0.6)

    with pytest.warns(lf.PerformanceWarning, match="values of a direct call"):
        drift(at_a_tie, x0=0.3)


def test_a_conversion_out_of_reach_does_not_hide_nan_to_num():
    steps = {"convert": np.asarray, "clean": np.nan_to_num}
    with pytest.warns(lf.PerformanceWarning):
        coefficient = drift(lambda t, x: steps["clean"](steps["convert"](np.sin(x - 1) / (x - 1))))
    assert coefficient.handle(np.ones((2, 1))) == 0


@pytest.mark.parametrize("table", [[90, 110], [100, 110], [90, 100]])
def test_a_function_may_raise_far_from_the_start(table):
    line = interpolate.interp1d(table, [1, 2])
    with pytest.warns(lf.PerformanceWarning):
        coefficient = drift(lambda t, x: line(x), x0=100)
    assert coefficient.handle(np.array([[0.0], [100.0]])) == line(100)
    with pytest.raises(ValueError, match="interpolation range"):
        coefficient.handle(np.array([[0.0], [200.0]]))


def test_a_callback_is_quiet_on_any_thread():
    with pytest.warns(lf.PerformanceWarning):
        coefficient = drift(lambda t, x: np.log(np.asarray(x, float)))
    with ThreadPoolExecutor(1) as pool:
        assert np.isnan(pool.submit(coefficient.handle, -np.ones((2, 3))).result()).all()


def test_a_callback_leaves_the_callers_error_state_alone():
    line = interpolate.interp1d([-1, 1], [-1, 1])
    with pytest.warns(lf.PerformanceWarning):
        coefficient = drift(lambda t, x: np.log(line(x)))
    with np.errstate(all="raise"):
        assert np.isnan(coefficient.handle(-np.ones((2, 3)))).all()
        with pytest.raises(ValueError, match="interpolation range"):
            coefficient.handle(np.full((2, 3), 5.0))
        assert set(np.geterr().values()) == {"raise"}


def test_a_callback_may_keep_its_arguments():
    kept = []

    def keeps(t, x):
        kept.append(np.asarray(x, float))
        return kept[-1][::-1].copy()[::-1]  # a result that is not contiguous

    with pytest.warns(lf.PerformanceWarning):
        coefficient = drift(keeps)
    for shift in range(3):
        assert np.array_equal(coefficient.handle(POINTS + shift)[0], X + shift)
    assert np.array_equal(kept[-3:], [X, X + 1, X + 2])


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("math.exp(x)", TypeError, "np.exp for math.exp"),
        ("math.atan(t) * x", TypeError, "np.arctan for math.atan"),
        ("float(x)", TypeError, "x for float(x)"),
        ("round(x)", TypeError, "np.round(x)"),
        ("max(x)", ValueError, "other paths"),
        ("np.max(x, 0)", ValueError, "np.maximum"),
        ("x - x.mean()", ValueError, "other paths"),
        ("np.sum(x)", ValueError, "other paths"),
        ("x[0]", ValueError, "other paths"),
        ("x / len(x)", ValueError, "other paths"),
        ("np.sort(x)", ValueError, "other paths"),
        ("np.cumsum(x)", ValueError, "other paths"),
        ("np.where(x > 1e9, x.mean(), x)", ValueError, "other paths"),
        ("np.interp(x - x.mean(), [0, 1], [0, 1])", ValueError, "other paths"),
        ("np.vectorize(lambda v: v if v > 0 else 0)(x)", ValueError, "otypes=[float]"),
        ("x + np.random.default_rng().normal()", ValueError, "random"),
        ("np.random.default_rng().normal(size=x.shape)", ValueError, "random"),
        ("1j * x", TypeError, "complex"),
        ("None", TypeError, "return statement"),
        ("'x'", TypeError, "got 'x'"),
        ("[x, x]", ValueError, "shape (), got shape (2,)"),
        ("x[x > 0.3]", ValueError, "got shape"),
        ("[]", ValueError, "got shape (0,)"),
    ],
)
def test_refused(text, error, message):
    with pytest.raises(error, match=f"drift.*{re.escape(message)}"):
        drift(eval(f"lambda t, x: {text}", NAMES))


def test_a_function_with_state_is_refused():
    calls = iter(range(100))
    with pytest.raises(ValueError, match="keep state"):
        drift(lambda t, x: x + next(calls))


@pytest.mark.parametrize("function", [lambda x: x, lambda t, x, w: x, np.sin, math.exp])
def test_wrong_number_of_arguments(function):
    with pytest.raises(TypeError, match=r"drift is called as drift\(t, x\)"):
        drift(function)


def test_the_users_own_exception_passes_through():
    with pytest.raises(KeyError) as caught:
        drift(lambda t, x: {}["rate"] * x)
    assert "drift(t, x)" in caught.value.__notes__[0]


def test_dead_nodes_are_pruned():
    graph = drift(lambda t, x: (np.exp(t), np.sin(x))[1]).graph
    assert len(graph.nodes) == 2


@pytest.mark.parametrize("x0", [0, [0, 0]])
def test_a_mean_field_term_is_called_by_its_name(x0):
    with pytest.raises(ValueError, match=r"Mean-field terms.*are not supported"):
        lf.FBSDE(lf.SDE(x0, 1), 0, lambda t, x, y, z, gamma: y - np.mean(y))
