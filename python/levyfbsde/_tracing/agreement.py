"""Whether a tape gives a function's values, and whether a function treats each path on its own."""

import contextlib
import itertools
from collections.abc import Callable, Iterable

import numpy as np

from .._support.arguments import Floats
from .coefficients import Coefficient, Traced
from .graphs import CODES, CrossesPaths, Graph
from .samples import NEAR

_EXACT = """input constant negative absolute sign floor ceil rint trunc copysign minimum maximum less
    less_equal equal not_equal select"""
_EXACT_CODES = [CODES[name] for name in _EXACT.split()]


class Unrepeatable(Exception):
    """Two calls on the same points gave different values."""


def reproduces(traced: Traced, points: Floats, expected: Floats) -> bool:
    """Whether the tape gives `expected` to rounding, wherever that is finite.

    Elsewhere the point is outside the function's domain, and the tape may differ: it takes 0 * log(x) for 0.
    """
    actual = traced.handle(points)
    expected = expected.reshape(actual.shape)
    with np.errstate(all="ignore"):
        error = abs(actual - expected)
        wrong = np.isfinite(expected) & ~(error <= 1e-12 * abs(expected) + 1e-300)
        if wrong.any():
            # Cancellation, or a tie in a comparison, magnifies rounding: see how far rounding can reach.
            for seed in range(8):
                moved = jittered(traced.graph, seed).compile(traced.name)(points)
                wrong &= ~(error <= abs(moved - actual))
                if not wrong.any():
                    break
    return not wrong.any()


def jittered(graph: Graph, seed: int) -> Graph:
    """The graph with every rounded result off by some hundreds of units in the last place."""
    count = len(graph.nodes)
    first = 3 * np.arange(count, dtype=np.int32)
    nodes, values = np.zeros((count, 3, 4), np.int32), np.zeros((count, 3))
    nodes[:, 0], values[:, 0] = graph.renumbered(first + 2), graph.values
    noise = 1e-13 * np.random.default_rng(seed).standard_normal(count)
    nodes[:, 1, 0], values[:, 1] = CODES["constant"], 1 + noise * ~np.isin(graph.nodes[:, 0], _EXACT_CODES)
    nodes[:, 2, 0], nodes[:, 2, 1], nodes[:, 2, 2] = CODES["multiply"], first, first + 1
    return Graph(graph.inputs, nodes.reshape(-1, 4), values.ravel(), tuple(3 * i + 2 for i in graph.outputs))


def differ(first: Floats, second: Floats) -> bool:
    """Whether two calls disagree by more than single precision or an iteration's stopping rule explains."""
    sizes = abs(first[np.isfinite(first)])
    floor = 1e-7 * float(np.median(sizes)) if sizes.size else 0.0
    with np.errstate(all="ignore"):
        return not np.allclose(first, second, rtol=1e-5, atol=floor, equal_nan=True)


def require_pointwise(evaluate: Callable[[Floats], Floats], points: Floats, expected: Floats) -> None:
    """Raise unless each point gets the same values again, and in other company."""
    count = points.shape[1]
    expected = expected.reshape(-1, count)
    if differ(expected, evaluate(points.copy())):
        raise Unrepeatable
    # np.vectorize takes its dtype from the first point, so a branch that gives the integer 0 must lead.
    by_size = np.argsort(abs(expected[0]))
    for chosen in (np.arange(min(NEAR, count))[::-1], by_size[:-1], by_size[count // 2 :]):
        if differ(expected[:, chosen], evaluate(points[:, chosen])):
            raise CrossesPaths


def depends_on(coefficient: Coefficient, inputs: range, samples: Iterable[Floats]) -> bool:
    """Whether a graph reads one of `inputs`, or a callback's values move with them."""
    if not any(coefficient.handle.reads(i) for i in inputs):
        return False
    if coefficient.graph is not None:
        return True
    for points in samples:
        # Each input alone, since a difference of two would not notice a common move.
        for i, value in itertools.product(inputs, (0.0, 1.0, -1.0, 1e8, -1e8)):
            moved = points.copy()
            moved[i] = value
            with contextlib.suppress(Exception):  # outside the function's domain
                if not np.array_equal(coefficient.handle(points), coefficient.handle(moved), equal_nan=True):
                    return True
    return False
