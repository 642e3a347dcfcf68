"""Functions written for single numbers trace, and the advice for those that do not can be followed."""

import bisect
import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import levyfbsde as lf
from levyfbsde._problems.equations import backward_spec, forward_spec
from levyfbsde._tracing.graphs import CODES

DATES, RATES = np.arange(1, 41) / 40, np.linspace(0.01, 0.05, 40)
NAMES = {"np": np, "math": math, "bisect": bisect, "Table": lf.Table, "DATES": DATES, "a": RATES}
X = np.concatenate([np.random.default_rng(3).normal(0, 2, 60), [0, 1, -1, 0.5, 2]])
POINTS = np.stack([np.arange(X.size) / 80, X])


def written(text):
    return eval(f"lambda t, x: {text}", NAMES)


def drift(function, x0=0.3, T=1):
    return forward_spec(lf.SDE(x0, T, drift=function)).drift


def assert_pointwise(coefficient, function, points=POINTS):
    assert coefficient.graph is not None
    with np.errstate(all="ignore"):
        expected = [function(t, x[0] if len(x) == 1 else np.array(x)) for t, *x in points.T]
    np.testing.assert_allclose(np.squeeze(coefficient.handle(points).T), expected, rtol=1e-13)


def ladder(t, x):
    if t < 0.25:
        return x
    elif t < 0.5 and (x > 1 or not x > -1):
        x += 1
        return np.sin(x)
    return 3


def last_rate(t, x):
    rate = 0
    for date, value in zip(DATES, RATES, strict=True):
        if t >= date:
            rate = value
    return rate * x


def first_rate(t, x):
    for date, value in zip(DATES, RATES, strict=True):
        if t < date:  # and nothing is returned at T
            return value


def bucket(t, x):
    level = 0
    for edge in DATES:
        if np.log(x) > edge:
            level += 1
    return level


HABITS = [
    "1 if t < 0.5 else 2",
    "max(x - 0.5, 0) + min(t, x, 0.2)",
    "max(0, np.sqrt(x)) + min([1, np.log(x)])",
    "max(np.sqrt(x), 0)",
    "max(x, t, key=abs)",
    "np.max([x, 0])",
    "0 < x <= 1",
    "int(t > 0.5) * x + float(x > 0)",
    "1 if np.isclose(t, 0.5) else x",
    "(x > 0 and x) or t",
    "np.log(x) if x > 0 else 0",
    "1 / x if x else 7",
    "x if x == 0.5 else -x",
    "sorted([x, t, 0.4])[1]",
    "a[bisect.bisect(DATES, t)]",
    "sum(max(x - k, 0) for k in DATES)",
]


@pytest.mark.parametrize("function", [*map(written, HABITS), ladder, last_rate, first_rate, bucket])
def test_scalar_habits(function):
    assert_pointwise(drift(function), function)


def _helper(x):
    return max(x)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, x: max(max(x) - 1, 0),
        lambda t, x: _helper(x),
        lambda t, x: sum(max(v, 0) for v in x),
        lambda t, x: x[0] if x[1] > x[2] else np.sum(x),
    ],
)
def test_in_many_dimensions(function):
    obstacle = backward_spec(lf.FBSDE(lf.SDE(np.zeros(50), 1), 0, obstacle=function)).obstacle
    assert_pointwise(obstacle, function, np.random.default_rng(1).normal(size=(51, 20)))


@pytest.mark.parametrize("text", ["max(x / 100 - 1, 0)", "max(0, np.exp(x) - 1)", "x if x > 0 else 0"])
def test_a_maximum_is_not_taken_for_a_step(text):
    codes = set(drift(written(text)).graph.nodes[:, 0])
    assert CODES["maximum"] in codes
    assert CODES["select"] not in codes


def test_both_spellings_solve_alike():
    forward = lf.SDE(100, 1, diffusion=lambda t, s: (0.2 if t < 0.5 else 0.3) * s)
    same = lf.SDE(100, 1, diffusion=lambda t, s: np.where(t < 0.5, 0.2 * s, 0.3 * s))
    sizes = {"steps": 5, "paths": 4096, "rng": 1}
    y0 = lf.solve(lf.FBSDE(forward, lambda s: max(s - 95, 0)), **sizes).y0
    assert y0 == pytest.approx(lf.solve(lf.FBSDE(same, lambda s: np.maximum(s - 95, 0)), **sizes).y0)


def test_a_branch_that_raises_is_an_error_only_where_a_path_takes_it():
    def guarded(t, x):
        if x > 2:
            raise ValueError("too far")
        return 1

    assert lf.simulate(lf.SDE(0, 1, guarded), 4, 1).x[0, -1] == 1
    with pytest.raises(lf.NumericalError, match="drift gave nan"):
        lf.simulate(lf.SDE(0, 4, guarded), 4, 1)


def test_a_slip_in_a_branch_is_shown():
    with pytest.raises(NameError, match="rate"):
        drift(written("rate if t > 0.5 else 0"))


def halving(t, x):
    while x > 1:
        x = x / 2
    return x


def halving_in_rounds(t, x):
    for _ in range(20):
        x = np.where(x > 1, x / 2, x)
    return x


def test_a_loop_on_a_value_is_refused_and_the_advice_works():
    with pytest.raises(TypeError, match=r"more than 512 branches.*a fixed number of rounds"):
        drift(halving)
    assert_pointwise(drift(halving_in_rounds), halving)


@pytest.mark.parametrize(
    ("text", "error", "advice", "followed"),
    [
        ("math.exp(x)", TypeError, "np.exp for math.exp", "np.exp(x)"),
        ("math.exp(x) if x > 0 else 1", TypeError, "np.exp for math.exp", "np.exp(x) if x > 0 else 1"),
        ("float(x)", TypeError, "x for float(x)", "x"),
        ("round(x)", TypeError, "np.round(x) for round(x)", "np.round(x)"),
        ("int(x)", TypeError, "x.astype(int) for int(x)", "x.astype(int)"),
        (
            "a[int(t)]",
            TypeError,
            'Table(range(len(a)), a, kind="step")',
            'Table(range(len(a)), a, kind="step")(t)',
        ),
        ("a[int(30 * t)]", TypeError, "x.astype(int) for int(x)", "a[(30 * t).astype(int)]"),
        (
            "a[(45 * t).astype(int)]",
            IndexError,
            "Table(range(len(a))",
            'Table(range(len(a)), a, kind="step")(45 * t)',
        ),
        (
            "sum(1 if np.sin(k * x) > 0 else 0 for k in range(1, 12))",
            TypeError,
            "np.where(x > 0, a, b)",
            "sum(np.where(np.sin(k * x) > 0, 1, 0) for k in range(1, 12))",
        ),
    ],
)
def test_advice_works(text, error, advice, followed):
    with pytest.raises(error, match=f"drift.*{re.escape(advice)}"):
        drift(written(text))
    assert_pointwise(drift(written(followed)), written(text))


def _conditional(inner):
    conditions = st.builds("{} {} {}".format, inner, st.sampled_from(["<", "<=", ">", ">=", "=="]), inner)
    forms = st.sampled_from(["max({}, {})", "min({}, {})", "({} - {})", "({} or {})", "({} and {})"])
    return st.builds("({} if {} else {})".format, inner, conditions, inner) | st.builds(
        str.format, forms, inner, inner
    )


@settings(max_examples=60)
@given(st.recursive(st.sampled_from(["t", "x", "0.5", "1", "np.sqrt(x)"]), _conditional, max_leaves=8))
def test_random_branches(text):
    function = written(f"{text} + (1 if t < 2 else 0)")
    assert_pointwise(drift(function), function)
