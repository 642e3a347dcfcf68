"""Whether a tape gives a function's values, and whether a function treats each path on its own."""

import contextlib
import itertools
from collections.abc import Callable, Iterable

import numpy as np

from .._support.arguments import Floats
from .coefficients import Coefficient, Traced
from .graphs import CODES, CrossesPaths, Graph
from .samples import NEAR

_STEPS = "sign floor ceil rint trunc less less_equal equal not_equal lookup"
_EXACT = f"input constant negative absolute copysign minimum maximum select {_STEPS}"
# These round alike on every machine. Additions do too, but the order of those in a matrix product varies.
_PORTABLE = f"subtract multiply divide sqrt {_EXACT}"
_IS_STEP, _IS_EXACT, _IS_PORTABLE = (np.isin(list(CODES), n.split()) for n in (_STEPS, _EXACT, _PORTABLE))

_JITTER = 1e-13  # relative: some hundreds of units in the last place
_TRIALS = 8  # of a random jitter, any one of which may happen to cancel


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
        # An entry of a long matrix product may cancel, and then rounds as its neighbours do.
        neighbours = np.max(abs(expected), axis=0, initial=0, where=np.isfinite(expected))
        wrong = np.isfinite(expected) & ~(error <= 1e-12 * abs(expected) + 1e-14 * neighbours + 1e-300)
        # Cancellation magnifies rounding: see how far rounding can reach.
        for seed in range(_TRIALS):
            if wrong.any():
                moved = jittered(traced.trace, seed).compile(traced.name)(points)
                wrong &= ~(error <= abs(moved - actual))
        # The first point is the start, whose round numbers may tie, as in `w @ x > 100`. NumPy's answer then
        # depends on its BLAS or its instruction set. At a random point a tie has a chance, and must agree.
        for seed, size in itertools.product(range(_TRIALS // 2), (_JITTER, -_JITTER)):
            if wrong.any() and not wrong[:, 1:].any():
                moved = jittered(traced.trace, seed, size, cross_steps=True).compile(traced.name)(points)
                wrong &= ~(error <= 2 * abs(moved - actual))
    return not wrong.any()


def jittered(graph: Graph, seed: int, size: float = _JITTER, *, cross_steps: bool = False) -> Graph:
    """The graph with every rounded result off by a normal relative error of this `size`.

    Steps read their operands as they were, since a whole step is no rounding. With `cross_steps` they read
    the moved ones, and only those results move whose last bits depend on the machine.
    """
    count, codes = len(graph.nodes), graph.nodes[:, 0]
    # Four rows for each node: itself, itself on jittered operands, a factor, and the product.
    first = 4 * np.arange(count, dtype=np.int32)
    nodes, values = np.zeros((count, 4, 4), np.int32), np.zeros((count, 4))
    own, moved = graph.renumbered(first), graph.renumbered(first + 3)
    nodes[:, 0], nodes[:, 1] = own, np.where(_IS_STEP[codes, np.newaxis] & (not cross_steps), own, moved)
    nodes[:, 2, 0], nodes[:, 3, 0] = CODES["constant"], CODES["multiply"]
    nodes[:, 3, 1], nodes[:, 3, 2] = first + 1, first + 2
    noise = size * np.random.default_rng(seed).standard_normal(count)
    noise[(_IS_PORTABLE if cross_steps else _IS_EXACT)[codes]] = 0
    values[:, :2], values[:, 2] = graph.values[:count, np.newaxis], 1 + noise
    for i in np.flatnonzero(codes == CODES["fmod"]):  # a remainder moves as its dividend does
        nodes[i, 1] = CODES["subtract"], moved[i, 1], own[i, 1], 0
        nodes[i, 3] = CODES["add"], first[i], first[i] + 1, 0
    outputs = tuple(4 * i + 3 for i in graph.outputs)
    numbers = np.append(values, graph.values[count:])
    return Graph(graph.inputs, nodes.reshape(-1, 4), numbers, outputs, graph.calls)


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
