"""The tape against NumPy and SciPy, operation by operation and on random expressions."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from levyfbsde import _core
from levyfbsde._tracing import elementwise
from levyfbsde._tracing.graphs import CODES, Graph
from levyfbsde._tracing.symbol import FLOAT, UFUNCS

SIZES = [0.0, 5e-324, 1e-300, 1e-20, 1e-8, 0.1, 0.49999999999999994, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0, 20.0, 26.0]
SIZES += [700.0, 710.0, 750.0, 1e5, 2.0**52 + 1, 1e22, 1e300, 1.7e308, np.inf]
SPECIAL = [*SIZES, *(-size for size in SIZES), np.nan]


def points(arity):
    """Every combination of special values, then ordinary ones of all sizes."""
    rng = np.random.default_rng(1)
    ordinary = rng.standard_normal((arity, 2000)) * 10 ** rng.uniform(-3, 3, (arity, 2000))
    return np.hstack([np.array(list(itertools.product(SPECIAL, repeat=arity))).T, ordinary])


def assert_same(actual, function, arguments, rtol, atol=1e-307):
    with np.errstate(all="ignore"):
        expected = np.broadcast_to(function(*arguments), actual.shape).astype(float)
        wrong = ~np.isclose(actual, expected, rtol=rtol, atol=atol, equal_nan=True)
    assert not wrong.any(), np.vstack([arguments, actual, expected])[:, wrong].T[:8]


REFERENCES = {
    "erf": special.erf,
    "erfc": special.erfc,
    "ndtri": special.ndtri,
    "select": lambda c, a, b: np.where(c != 0, a, b),
    "gate": lambda a, b: np.where(a == 0, 0, a * b),
    "finite": lambda a: np.where(np.isfinite(a), a, 0),
}


@pytest.mark.parametrize(
    ("name", "arity"), [op for op in _core.OPS if op[1] > 0 and op[0] not in ("interpolate", "lookup")]
)
def test_tape_operation(name, arity):
    nodes = [[CODES["input"], i, 0, 0] for i in range(arity)] + [[CODES[name], *range(arity), 0, 0][:4]]
    tape = Graph(arity, np.array(nodes, np.int32), np.zeros(arity + 1), (arity,)).compile(name)
    arguments = points(arity)
    # SciPy's erfc squares its argument before it takes the exponential, which costs digits in the tail.
    rtol = {"erfc": 2e-13, "power": 2e-13, "erf": 1e-14}.get(name, 4e-15)
    assert_same(tape(arguments)[0], REFERENCES.get(name) or getattr(np, name), arguments, rtol)


def traced(function, arity):
    """The samples are tame, so that the tests below, and not the tracer's own check, meet the hard points."""
    samples = np.random.default_rng(0).uniform(0.1, 0.9, (arity, 20))
    return elementwise("f", function, "abc"[:arity], samples).handle


@pytest.mark.parametrize("name", sorted(UFUNCS[FLOAT]))
def test_ufunc(name):
    ufunc = getattr(np, name, None) or getattr(special, name)
    arguments = points(ufunc.nin)
    if name == "logaddexp":  # where the sum is near 1, its logarithm has only absolute accuracy
        assert_same(traced(ufunc, 2)(arguments)[0], ufunc, arguments, 1e-14, atol=1e-15)
    elif name == "logit":  # SciPy 1.13's loses digits near 1/2
        reference = lambda p: np.where(p > 0.25, np.log1p((2 * p - 1) / (1 - p)), ufunc(p))
        assert_same(traced(ufunc, 1)(arguments)[0], reference, arguments, 5e-13)
    else:
        assert_same(traced(ufunc, ufunc.nin)(arguments)[0], ufunc, arguments, 5e-13)


@pytest.mark.parametrize("exponent", [-16, -3, -1.5, -1, -0.5, 0, 0.3, 0.5, 1, 2, 2.5, 3, 16, 17])
def test_constant_power(exponent):
    arguments = points(1)
    arguments = arguments[:, (abs(arguments[0]) > 1e-9) & (abs(arguments[0]) < 1e9)]
    assert_same(traced(lambda x: x**exponent, 1)(arguments)[0], lambda x: x**exponent, arguments, 1e-14)


# On small multiples of 1/4 these are exact, so the tape has to give NumPy's very numbers, ties included.
UNARY = [
    "abs({})",
    "(-(1.0 * {}))",
    "np.floor(1.0 * {})",
    "np.sign(1.0 * {})",
    "np.rint(1.0 * {})",
    "({} / 4)",
]
UNARY += ["(~({} > 0))", "np.logical_not({})", "np.clip({}, -1, 0.5)", "({} % 0.75)", "({} // -0.5)"]
UNARY += ["np.copy({}).astype(int)", "np.copy({}).astype(bool)", "np.ones_like({})", "np.square(1.0 * {})"]
BINARY = [f"({{}} {sign} {{}})" for sign in ("+", "*", "- 1 *", "<", "<=", ">", ">=", "==", "!=")]
BINARY += [f"np.{name}({{}}, {{}})" for name in ("maximum", "minimum", "logical_and", "logical_xor")]
BINARY += ["(({} > 0) | ({} < 0))", "np.sum(np.stack([{}, {}]), axis=0)", "np.sort(np.stack([{}, {}]), 0)[1]"]
TERNARY = ["np.where({}, {}, {})", "np.select([{} > 0], [{}], {})"]


def combine(inner):
    return st.one_of(
        st.builds(str.format, st.sampled_from(forms), *[inner] * arity)
        for arity, forms in enumerate((UNARY, BINARY, TERNARY), 1)
    )


LEAVES = st.sampled_from(["a", "b", "(a > b)", "(b >= 0)", "(0.5 - a)", "(2 * b + 1)", "np.zeros_like(a)"])


@settings(max_examples=300)
@given(st.recursive(LEAVES, combine, max_leaves=8))
def test_random_exact_expressions(expression):
    function = eval(f"lambda a, b: {expression}")
    grid = np.array(list(itertools.product(np.arange(-8, 9) / 4, repeat=2))).T
    assert_same(traced(function, 2)(grid)[0], function, grid, rtol=0)


# These have bounded slopes, so rounding stays small. They reach the tape's fused operations.
SMOOTH = (
    ["np.sin({})", "np.cos({})", "np.tanh({})", "special.ndtr({})", "special.expit({})", "(0.3 * {} - 0.7)"],
    ["({} + {})", "({} - 1.5 * {})", "(np.sin({}) * np.cos({}))", "np.hypot({}, {})", "np.logaddexp({}, {})"],
    ["(np.arctan({}) * special.erf({}) + {})"],
)


def combine_smoothly(inner):
    return st.one_of(st.builds(str.format, st.sampled_from(f), *[inner] * n) for n, f in enumerate(SMOOTH, 1))


@settings(max_examples=200)
@given(st.recursive(st.sampled_from(["a", "b", "0.25"]), combine_smoothly, max_leaves=12))
def test_random_smooth_expressions(expression):
    function = eval(f"lambda a, b: {expression}")
    arguments = np.random.default_rng(2).uniform(-3, 3, (2, 1031))
    assert_same(traced(function, 2)(arguments)[0], function, arguments, rtol=1e-13, atol=1e-13)
