"""Functions of several components are read as they were meant, or refused."""

import itertools
import re

import numpy as np
import pytest

import levyfbsde as lf
from levyfbsde._problems.equations import backward_spec, exact, features, forward_spec


def names(d):
    rng = np.random.default_rng(d)
    w = rng.uniform(1, 2, d)
    return {
        "np": np,
        "d": d,
        "w": w,
        "c": w[:, None],
        "A": rng.normal(size=(d, d)),
        "S": rng.normal(size=(d, 4)),
    }


def build(role, text, d):
    function = eval(f"lambda t, x: {text}", names(d))
    sde = lf.SDE(x0=np.arange(d) / 2, T=1, **({} if role == "obstacle" else {role: function}))
    if role == "obstacle":
        return backward_spec(lf.FBSDE(sde, 0, obstacle=function)).obstacle
    return getattr(forward_spec(sde), role)


def assert_means(coefficient, meaning, d, count=9):
    """`meaning` is evaluated on one point at a time, where no axis can be mistaken."""
    points = np.random.default_rng(0).normal(size=(1 + d, count))
    function = eval(f"lambda t, x: {meaning}", names(d))
    expected = np.stack([np.asarray(function(p[0], p[1:].copy()), float) for p in points.T], axis=-1)
    assert coefficient.shape == expected.shape[:-1]
    np.testing.assert_allclose(
        coefficient.handle(points), expected.reshape(-1, count), rtol=1e-12, atol=1e-13
    )


# Each is written as for one point; most are also valid on arrays.
PLAIN = {
    "obstacle": [
        *(f"np.{f}(x{axis})" for f in ("sum", "mean", "prod", "max", "min") for axis in ("", ", axis=0")),
        *(f"np.{f}(x, axis=0)" for f in ("std", "var", "median", "linalg.norm")),
        *(f"np.linalg.norm(x, {order}, axis=0)" for order in (0, 1, 3, "np.inf", "-np.inf")),
        "np.linalg.norm(x)",
        "x.std(axis=0, ddof=1) + x.mean(0) + x.sum()",
        "np.sum(x > 0, axis=0) + np.any(x > 0, axis=0) + np.all(x > 0, axis=0)",
        "np.average(x, axis=0, weights=w)",
        "np.sort(x, axis=0)[-2]",
        "np.maximum.reduce(x) + np.logaddexp.reduce(x, axis=0)",
        "np.sum(x[:0], axis=0) + x[-1]",
        "sum(x)",
        "sum(a * b for a, b in zip(w, x))",
        "w @ x",
        "x @ w",
        "x.T @ w",
        "x @ x",
        "x.T @ A @ x",
        "np.dot(w, x) + np.dot(2, t)",
        "x.dot(w) + np.inner(x, x)",
        "np.sum(w * x)",
        "np.sum(w * x, axis=0)",
        "np.tensordot(w, x, 1)",
        "np.einsum('i...,ij,j...', x, A, x)",
        "np.trace(np.outer(x, w))",
        "np.sum(x, axis=0) / len(x)",
        "np.sum(x, axis=0) / x.size",
        "(lambda a, b, *rest: a - b)(*x)",
        "x[..., 0]",
    ],
    "drift": [
        "-x",
        "w * x",
        "w",
        "w * t",
        "A @ x",
        "x @ A",
        "x.T @ A",
        "np.dot(A, x - w)",
        "A.tolist() @ x",
        "x - x.mean(axis=0)",
        "x - x.mean()",
        "x / np.linalg.norm(x, axis=0, keepdims=True)",
        "np.sort(x, axis=0)",
        "np.cumsum(x, axis=0) + np.cumprod(x, axis=0)",
        "np.roll(x, 1, axis=0) - x[::-1]",
        "np.concatenate([np.diff(x, axis=0), x[:1]])",
        "x[[0] * d]",
        "[1.0, *x[1:]]",
        "np.array([1.0, *x[1:]])",
        "np.sin(np.array([v * t for v in x]))",
        "np.stack([v * t for v in x])",
        "np.stack([v * t for v in x], axis=-1)",
        "np.where(x > w, x, w)",
    ],
    "diffusion": [
        "0.2 * x",
        "S",
        "S * t",
        "A * t",
        "np.diag(x)",
        "np.diag(w * x) @ A",
        "S * x[:, None]",
        "A * x[:, None]",
        "x[:, None] * x[None, :]",
        "np.outer(x, w)",
        "x[:, None]",
        "[[v] for v in x]",
        "[[0.5]] * d",
        "[[v, 0] for v in x]",
        "[[0, 1], *([v, 0] for v in x[1:])]",
        "np.array([[v, 0, t] for v in x])",
        "0.5 * np.array([[v, 0] for v in x]) * x[0]",
    ],
}

# Each is written for arrays, and comes with what it means on one point.
ON_ARRAYS = [
    ("obstacle", "np.sum(c * x, axis=0)", "w @ x"),
    ("obstacle", "np.sum(x, axis=0, keepdims=True)", "x.sum()"),
    ("obstacle", "c.T @ x", "w @ x"),
    ("obstacle", "np.einsum('in,in->n', x, A @ x)", "x @ A @ x"),
    ("obstacle", "np.sum(x.T * w, axis=1)", "w @ x"),
    ("obstacle", "np.ones(x.shape[1])", "1"),
    ("drift", "c * x", "w * x"),
    ("drift", "c", "w"),
    ("drift", "t", "np.full(d, t)"),
    ("drift", "0.5", "np.full(d, 0.5)"),
    ("drift", "(x.T @ A).T", "x @ A"),
    ("drift", "(w * x.T).T", "w * x"),
    ("diffusion", "c * x", "w * x"),
    ("diffusion", "np.vstack(list(x))", "x"),
    ("diffusion", "S[:, :, None] * x[:, None]", "S * x[:, None]"),
    ("diffusion", "S[:, :, None]", "S"),
]
CASES = [(role, text, text) for role, texts in PLAIN.items() for text in texts] + ON_ARRAYS


@pytest.mark.parametrize(("role", "text", "meaning"), CASES, ids=[f"{c[0]}: {c[1]}" for c in CASES])
def test_read_as_meant(role, text, meaning):
    for d in (2, 3, 4):  # 4 is also the number of columns of S
        assert_means(build(role, text, d), meaning, d)


@pytest.mark.parametrize("d", [1, 67])  # 67 is the usual number of sample points
@pytest.mark.parametrize(("role", "text"), [("drift", "w * x"), ("drift", "w"), ("diffusion", "np.diag(x)")])
def test_awkward_dimensions(role, text, d):
    assert_means(build(role, text, d), text, d)


@pytest.mark.parametrize(
    ("role", "text", "meaning"),
    [
        ("drift", "np.interp(np.asarray(x, float), [0, 1], [0, 2]) * c", "np.clip(2 * x, 0, 2) * w"),
        ("drift", "w if np.all(t < 9) else 0", "w"),
        ("drift", "[np.interp(np.asarray(t, float), [-9, 9], [-9, 9]), 1, 2]", "[t, 1, 2]"),
        (
            "diffusion",
            "[[np.interp(np.asarray(v, float), [-9, 9], [-9, 9]), 0] for v in x]",
            "[[v, 0] for v in x]",
        ),
        ("diffusion", "S if np.all(t < 9) else 0", "S"),
        ("obstacle", "np.argmax(x, axis=0)", "np.argmax(x)"),
    ],
)
def test_a_callback_never_mistakes_paths_for_components(role, text, meaning):
    with pytest.warns(lf.PerformanceWarning):
        coefficient = build(role, text, 3)
    for count in range(1, 6):
        assert_means(coefficient, meaning, 3, count)


@pytest.mark.parametrize(
    ("role", "text", "error", "message"),
    [
        ("obstacle", "x", ValueError, "shape (), got shape (3,)"),
        ("obstacle", "x[:, 0].sum()", ValueError, "other paths"),
        ("obstacle", "np.sum(c * x)", ValueError, "axis=0"),
        ("obstacle", "np.sum(x, axis=-1)", ValueError, "got shape (3,)"),
        ("obstacle", "x[0] - x[0].mean()", ValueError, "other paths"),
        ("obstacle", "x[0] - np.asarray(x[0]).mean()", ValueError, "other paths"),
        ("obstacle", "np.sum(np.interp(np.asarray(x, float), [0, 1], [0, 1]))", ValueError, "axis=0"),
        ("drift", "x[:2]", ValueError, "shape (3,), an entry for each component of x, got shape (2,)"),
        ("drift", "[x[0]]", ValueError, "got shape (1,)"),
        ("drift", "[x, x[0], x[0]]", ValueError, "shapes () and (3,)"),
        ("drift", "x - x.mean(axis=-1, keepdims=True)", ValueError, "other paths"),
        ("drift", "x - x.mean(axis=1, keepdims=True)", ValueError, "other paths"),
        ("drift", "w * np.interp(np.asarray(x, float), [0, 1], [0, 1])", ValueError, "w[:, None] * x"),
        ("drift", "np.interp(np.asarray(x, float), [0, 1], [0, 1]).T", ValueError, "components come first"),
        ("diffusion", "S.T", ValueError, "(3, m) for m Brownian motions, got shape (4, 3)"),
        ("diffusion", "c", ValueError, "could mean"),
        ("diffusion", "c * t", ValueError, "could mean"),
        ("diffusion", "c * x[:, None]", ValueError, "could mean"),
        ("diffusion", "np.array([[v, 0] for v in x], dtype=float)", TypeError, "nested list"),
    ],
)
def test_refused(role, text, error, message):
    with pytest.raises(error, match=f"{role}.*{re.escape(message)}"):
        build(role, text, 3)


def test_assignment_to_components():
    def drift(t, x):
        result = np.zeros_like(x)
        result[1:] = x[:-1]
        first = x[0]
        first += 1  # a view, on arrays
        result[0] = x[0]
        return result

    assert_means(forward_spec(lf.SDE(x0=[0, 0, 0], T=1, drift=drift)).drift, "[x[0] + 1, x[0], x[1]]", 3)


@pytest.mark.parametrize("d", range(1, 12))
def test_the_sorting_network_sorts_every_input(d):
    """A network that sorts all sequences of zeros and ones sorts everything."""
    bits = np.array(list(itertools.product([0.0, 1.0], repeat=d))).T
    result = build("drift", "np.sort(x, axis=0)", d).handle(np.vstack([bits[:1], bits]))
    assert np.array_equal(result, np.sort(bits, axis=0))


def test_a_hundred_dimensions():
    assert_means(build("drift", "A @ x + np.sort(x, axis=0)", 100), "A @ x + np.sort(x)", 100)


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("[x[0] * x[1], 1]", "[x[0] * x[1], 1]"),
        ("x.max(axis=0)", "[x.max()]"),
        ("np.sort(x, axis=0)[-2:]", "np.sort(x)[-2:]"),
        ("np.array([x[0], np.sum(x)])", "[x[0], x.sum()]"),
        ("[x, np.sum(x**2)]", "[*x, x @ x]"),
    ],
)
def test_features(text, meaning):
    assert_means(features(eval(f"lambda x: {text}"), forward_spec(lf.SDE(x0=[1, 2, 3], T=1))), meaning, 3)


def test_bad_features_and_exact_solutions():
    sde = lf.SDE(x0=[1, 2], T=1)
    with pytest.raises(ValueError, match="features must give at least one"):
        features(lambda x: [], forward_spec(sde))
    with pytest.raises(TypeError, match=r"called as features\(x\)"):
        features(lambda t, x: [x], forward_spec(sde))
    with pytest.raises(TypeError, match="features must be a function"):
        features([1, 2], forward_spec(sde))
    with pytest.raises(ValueError, match=r"exact must return the tuple \(y, z, gamma\)"):
        exact(lambda t, x: x[0], forward_spec(sde))
    with pytest.raises(ValueError, match=r"z of exact must give shape \(2,\)"):
        exact(lambda t, x: (x[0], [1, 2, 3], 0), forward_spec(sde))
