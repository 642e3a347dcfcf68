"""Traces agree with NumPy where a last bit or a NaN decides, on every instruction set."""

import itertools
import os
import random
import subprocess
import sys

import numpy as np
import pytest
from scipy import special

import levyfbsde as lf
from levyfbsde import _core
from levyfbsde._problems.equations import backward_spec
from levyfbsde._tracing import elementwise

GRID_TIMES = [k / 10 for k in range(11)] + [1 / 3, 1 / 12, 7 / 12]
WHOLE = [0.0, *range(-3, 13)]
POWERS_OF_TEN = [float(f"1e{k}") for k in range(-8, 16)]


def agrees(expression, a, b):
    function = eval(f"lambda a, b: {expression}")
    tame = np.random.default_rng(0).uniform(0.1, 0.9, (2, 20))  # so the tracer's own check sees no tie
    points = np.array(list(itertools.product(a, b)), float).T
    actual = elementwise("f", function, "ab", tame).handle(points)[0]
    with np.errstate(all="ignore"):
        # With AVX-512, NumPy's power of arrays is a last bit off that of its scalars: 27 ** (1 / 3) < 3.
        values = [function(*point) for point in points.T] if "**" in expression else function(*points)
    expected = np.broadcast_to(values, actual.shape).astype(float)
    wrong = ~np.isclose(actual, expected, rtol=1e-13, atol=0, equal_nan=True)
    assert not wrong.any(), (expression, np.vstack([points, actual, expected])[:, wrong].T[:4])


TIES = [
    ("np.where(10 * a - b >= 0, 1.0, 0.0)", GRID_TIMES, WHOLE),
    ("np.floor(a * b - 1)", GRID_TIMES, WHOLE),
    ("2**a >= b", WHOLE, [2.0**k for k in WHOLE]),
    ("np.floor(10.0**a)", WHOLE, [0]),
    ("10.0**a == b", range(-8, 16), POWERS_OF_TEN),
    ("np.floor(np.log10(a)) + np.ceil(np.log10(a))", POWERS_OF_TEN, [0]),
    ("np.floor(np.log2(a)) + np.ceil(np.log2(a))", [2.0**k for k in range(-60, 60)], [0]),
    ("np.floor(np.log(a) / np.log(b))", [8, 9, 100, 125, 243, 1000, 1e6], [2, 3, 5, 10]),
    ("np.floor(a ** (1 / b))", [k**p for k in range(1, 11) for p in (2, 3, 4)], [2, 3, 4]),
    ("np.sign(np.sin(np.pi * a)) + (np.cos(np.pi * a) >= 1)", WHOLE, [0]),
    ("np.isnan(0 * np.log(a)) + np.nan_to_num(0 * (1 / b), nan=2.0)", WHOLE, WHOLE),
]

# NaN and infinities arise inside a function, since its arguments are always finite.
LEAVES = [
    "a",
    "b",
    "(10 * a - 3)",
    "(a * b + 0.1)",
    "np.sqrt(b)",
    "(a / b)",
    "(1.0 * np.isnan(0 * np.sqrt(b)))",
]
FORMS = ["({} + {})", "({} - {})", "({} * {})", "({} / 10)", "np.floor({})", "np.ceil({})", "np.rint({})"]
FORMS += [f"np.where({{}} {sign} {{}}, {{}}, 0.3)" for sign in ("<", "<=", "==", "!=", ">=")]
FORMS += [f"np.{name}({{}}, {{}})" for name in ("maximum", "minimum", "fmax", "fmin", "heaviside")]
FORMS += ["np.nan_to_num({}, posinf=7, neginf=-7)", "({} % 0.1)", "({} // 0.1)", "np.sign({})"]
FORMS += ["np.sort(np.stack([np.sqrt({}), {}, {}]), axis=0)[1]", "np.floor(np.log10({}))"]
FORMS += ["np.interp({}, [0, 0.3, 1], [1, 0.1, 3])", "(1.0 * np.searchsorted([0, 0.3, 1, 10], {}))"]


def random_expression(rng, depth):
    if depth == 0:
        return rng.choice(LEAVES)
    form = rng.choice(FORMS)
    return form.format(*(random_expression(rng, rng.randrange(depth)) for _ in range(form.count("{}"))))


def check_all(count):
    for case in TIES:
        agrees(*case)
    rng = random.Random(1)
    for _ in range(count):
        agrees(random_expression(rng, 4), GRID_TIMES + POWERS_OF_TEN[5:12], WHOLE)


def test_ties_and_random_expressions():
    check_all(400)


@pytest.mark.parametrize("isa", [isa for isa in _core.supported_isas() if isa != _core.active_isa()])
def test_other_instruction_sets(isa):
    subprocess.run([sys.executable, __file__], env=os.environ | {"LEVYFBSDE_SIMD": isa}, check=True)


def test_a_step_on_a_grid_time():
    sde = lf.SDE(0, 1, drift=lambda t, x: np.where(10 * t - 3 >= 0, 1.0, 0.0))
    assert lf.simulate(sde, steps=10, paths=1).x[0, -1] == pytest.approx(0.7, abs=1e-14)


def terminal(text, x0):
    function = eval(f"lambda x: {text}", {"np": np, "w": np.full(len(x0), 1 / len(x0))})
    return function, backward_spec(lf.FBSDE(lf.SDE(x0, 1), function)).terminal


@pytest.mark.parametrize("d", [3, 7, 8, 9, 23, 49, 128, 129, 300])
@pytest.mark.parametrize("total", ["np.sum(w * x)", "np.mean(x)", "np.sum(w[:, None] * x, axis=0)"])
def test_sums_tie_as_numpys_do(total, d):
    """Each point's own total is the threshold, so every last bit decides."""
    points = np.hstack([np.full((d, 1), 100.0), np.random.default_rng(d).lognormal(0, 3, (d, 2))])
    function, _ = terminal(total, points[:, 0])
    totals = function(points) if "axis" in total else map(function, points.T.copy())
    for point, value in zip(points.T, totals, strict=True):
        assert terminal(f"{total} == {float(value)!r}", points[:, 0])[1](point) == 1


@pytest.mark.parametrize("d", [6, 9, 14, 49])
@pytest.mark.parametrize(
    "text",
    [
        "np.sum(w * x) > 100",
        "w @ x > 100",
        "x[0] * (x @ w >= 100)",
        "1.0 if np.einsum('i,i', w, x) < 100 else 2.0",
        "np.linalg.norm(np.sqrt(w) * x) > 100",
    ],
)
def test_a_tie_at_the_start_does_not_prevent_a_trace(text, d):
    function, traced = terminal(text, [100] * d)
    assert traced.graph is not None
    for level in (99.999, 100.001):
        assert traced(np.full(d, level)) == function(np.full(d, level))


def test_the_normal_quantile_in_both_tails():
    p = np.concatenate(
        [np.geomspace(1e-320, 0.5, 3000), 1 - np.geomspace(1e-16, 0.5, 1000), np.linspace(0, 1, 999)]
    )
    traced = elementwise("f", special.ndtri, "p", np.linspace(0.1, 0.9, 9)[np.newaxis])
    np.testing.assert_allclose(traced(p), special.ndtri(p), rtol=4e-15)


if __name__ == "__main__":
    check_all(100)
