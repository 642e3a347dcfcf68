"""Reductions, sorting and matrix products on symbols. Reductions round in NumPy's order."""

import functools
import itertools
import math
import string
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from ..graphs import CrossesPaths, Recorder
from ..symbol import BOOL, FLOAT, FUNCTIONS, INT, UFUNC_METHODS, Symbol, as_symbol, common_dtype, primitive
from .arrays import Rule, implements

# NumPy's pairwise sum keeps so many partial sums, over blocks of up to so many terms.
_LANES, _BLOCK = 8, 128


def _axes(a: Symbol, axis: Any) -> tuple[int, ...]:
    # On one point, the mean of a single entry or one along the last axis was written to run over paths.
    if a.recorder.paths is None and (a.ndim == 0 or (axis is not None and np.min(axis) < 0)):
        raise CrossesPaths
    return tuple(range(a.ndim)) if axis is None else normalize_axis_tuple(axis, a.ndim)


def _terms(ufunc: np.ufunc, a: Symbol, axes: tuple[int, ...]) -> Any:
    """The entries to combine, along the first axis. Sums and products count a mask's entries."""
    if ufunc in (np.logical_and, np.logical_or, np.logical_xor):
        a = a.astype(BOOL)
    elif ufunc in (np.add, np.multiply) and a.dtype == BOOL:
        a = a.astype(INT)
    nodes = np.moveaxis(a.nodes, axes, range(len(axes)))
    return a.with_nodes(nodes.reshape(math.prod(nodes.shape[: len(axes)]), *nodes.shape[len(axes) :]).copy())


def _pairwise_sum(terms: Any) -> Any:
    """As NumPy adds along the last axis. Along any other it goes from left to right."""
    count = len(terms)
    if count > _BLOCK:
        half = count // (2 * _LANES) * _LANES
        return _pairwise_sum(terms[:half]) + _pairwise_sum(terms[half:])
    if whole := count - count % _LANES:
        sums = functools.reduce(np.add, terms[:whole].reshape(-1, _LANES, *terms.shape[1:]))
        while len(sums) > 1:
            sums = sums[::2] + sums[1::2]
        terms = np.concatenate([sums, terms[whole:]])
    return functools.reduce(np.add, terms)


def _reduce(ufunc: np.ufunc, a: Symbol, axis: Any = 0, *, dtype: Any = None, keepdims: bool = False) -> Any:
    axes = _axes(a, axis)
    terms = _terms(ufunc, a if dtype is None else a.astype(dtype), axes)
    if not len(terms):
        result = as_symbol(a.recorder, ufunc.reduce(np.empty(terms.shape, terms.dtype)))
    elif ufunc is np.add and a.ndim - 1 in axes:
        result = _pairwise_sum(terms)
    else:
        result = functools.reduce(ufunc, terms)
    return np.expand_dims(result, axes) if keepdims else result


def _accumulate(ufunc: np.ufunc, a: Any, axis: int | None = 0) -> Any:
    axes = _axes(a, axis)
    partial = np.stack(list(itertools.accumulate(_terms(ufunc, a, axes), ufunc)))
    return partial if axis is None else np.moveaxis(partial, 0, axis)


def _outer(ufunc: np.ufunc, a: Any, b: Any) -> Any:
    return ufunc(a.reshape(a.shape + (1,) * b.ndim), b)


def _along(method: Rule, ufunc: np.ufunc) -> Rule:
    return lambda recorder, a, axis=None, **options: method(ufunc, as_symbol(recorder, a), axis, **options)


UFUNC_METHODS.update(reduce=_reduce, accumulate=_accumulate, outer=_outer)
implements(np.sum)(_along(_reduce, np.add))
implements(np.prod)(_along(_reduce, np.multiply))
implements(np.max, np.amax)(_along(_reduce, np.maximum))
implements(np.min, np.amin)(_along(_reduce, np.minimum))
implements(np.any)(_along(_reduce, np.logical_or))
implements(np.all)(_along(_reduce, np.logical_and))
implements(np.cumsum)(_along(_accumulate, np.add))
implements(np.cumprod)(_along(_accumulate, np.multiply))


def _count(a: Symbol, axis: Any) -> int:
    return math.prod(a.shape[i] for i in _axes(a, axis))


@implements(np.mean)
def _mean(_: Recorder, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return np.sum(a, axis, keepdims=keepdims) / _count(a, axis)


@implements(np.average)
def _average(recorder: Recorder, a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return np.mean(a, axis)
    a, weights = as_symbol(recorder, a), as_symbol(recorder, weights).astype(FLOAT)
    if weights.shape != a.shape:
        weights = np.swapaxes(weights.reshape(-1, *[1] * (a.ndim - 1)), 0, axis)
    return np.sum(a * weights, axis) / np.sum(weights, axis)


@implements(np.var)
def _var(_: Recorder, a: Any, axis: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    deviations = a - np.mean(a, axis, keepdims=True)
    return np.sum(deviations * deviations, axis, keepdims=keepdims) / max(_count(a, axis) - ddof, 0)


@implements(np.std)
def _std(recorder: Recorder, *args: Any, **options: Any) -> Any:
    return np.sqrt(_var(recorder, *args, **options))


@implements(np.linalg.norm)
def _norm(_: Recorder, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = x.astype(FLOAT)
    if ord is not None and len(_axes(x, axis)) != 1:
        raise TypeError  # a matrix norm
    if ord is None or ord == 2:
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    if math.isinf(ord):
        return (np.max if ord > 0 else np.min)(abs(x), axis, keepdims=keepdims)
    if ord == 0:
        return np.sum(x != 0, axis, keepdims=keepdims).astype(FLOAT)
    return np.sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


@implements(np.diff)
def _diff(_: Recorder, a: Any, n: int = 1, axis: int = -1) -> Any:
    a = np.moveaxis(a, axis, 0)
    for _order in range(n):
        a = a[1:] != a[:-1] if a.dtype == BOOL else a[1:] - a[:-1]
    return np.moveaxis(a, 0, axis)


def _merge_exchange(count: int) -> Iterator[tuple[list[int], list[int]]]:
    """Batcher's sorting network (Knuth's Algorithm 5.2.2M), as rounds of disjoint pairs."""
    top = (1 << (count - 1).bit_length()) // 2
    p = top
    while p:
        q, r, distance = top, 0, p
        while distance:
            low = [i for i in range(count - distance) if i & p == r]
            yield low, [i + distance for i in low]
            distance, q, r = q - p, q // 2, p
        p //= 2


def _sorted_rows(rows: Any, smaller: np.ufunc) -> Any:
    for low, high in _merge_exchange(len(rows)):
        first, second = rows[low], rows[high]
        rows[low], rows[high] = smaller(first, second), np.maximum(first, second)
    return rows


@implements(np.sort)
def _sort(recorder: Recorder, a: Any, axis: int = -1, kind: Any = None) -> Any:
    nan_last = a.dtype == FLOAT and recorder.may_be_nan(a.nodes).any()
    return np.moveaxis(
        _sorted_rows(np.moveaxis(a, axis, 0).copy(), np.fmin if nan_last else np.minimum), 0, axis
    )


@implements(np.median)
def _median(_: Recorder, a: Any, axis: Any = None) -> Any:
    rows = _sorted_rows(_terms(np.maximum, a, _axes(a, axis)), np.minimum)  # which spreads a NaN to all
    return np.mean(rows[(len(rows) - 1) // 2 : len(rows) // 2 + 1], axis=0)


def _sum_of_products(factors: list[Symbol]) -> Symbol:
    """Sum over the first axis of the broadcast product. Term by term, so that few values are alive."""
    dtype = common_dtype(factors)
    products = (
        functools.reduce(functools.partial(primitive, "multiply"), term)
        for term in zip(*FUNCTIONS[np.broadcast_arrays](factors[0].recorder, *factors), strict=True)
    )
    total: Symbol = functools.reduce(
        functools.partial(primitive, "maximum" if dtype == BOOL else "add"), products
    )
    return total.with_nodes(total.nodes.copy(), dtype)


@implements(np.einsum)
def _einsum(recorder: Recorder, subscripts: str, *arrays: Any, optimize: Any = False) -> Symbol:
    if not isinstance(subscripts, str):
        raise TypeError
    operands = [as_symbol(recorder, array) for array in arrays]
    left, arrow, right = subscripts.replace(" ", "").partition("->")
    terms = left.split(",")
    # Spell each ellipsis with unused letters, aligned at the right as broadcasting aligns axes.
    spare = "".join(letter for letter in string.ascii_letters if letter not in subscripts)
    hidden = [a.ndim - len(term.replace("...", "")) for term, a in zip(terms, operands, strict=True)]
    terms = [term.replace("...", spare[:count][::-1]) for term, count in zip(terms, hidden, strict=True)]
    if not arrow:
        right = "..." + "".join(sorted(c for c in left if c.isalpha() and left.count(c) == 1))
    right = right.replace("...", spare[: max(hidden)][::-1])
    summed = sorted(set("".join(terms)) - set(right))
    order = [*summed, *right]
    aligned = []
    for term, a in zip(terms, operands, strict=True):
        nodes = np.einsum(f"{term}->{''.join(c for c in order if c in term)}", a.nodes)
        aligned.append(np.expand_dims(nodes, [i for i, c in enumerate(order) if c not in term]))
    full = np.broadcast_arrays(*aligned)
    flat = (-1, *full[0].shape[len(summed) :])
    return _sum_of_products(
        [a.with_nodes(nodes.reshape(flat)) for a, nodes in zip(operands, full, strict=True)]
    )


@implements(np.matmul)
def _matmul(recorder: Recorder, a: Symbol, b: Symbol) -> Any:
    row, column = "i" * (a.ndim > 1), "k" * (b.ndim > 1)
    return _einsum(recorder, f"...{row}j,...j{column}->...{row}{column}", a, b)


@implements(np.tensordot)
def _tensordot(recorder: Recorder, a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = as_symbol(recorder, a), as_symbol(recorder, b)
    mine, theirs = axes if np.iterable(axes) else (range(-axes, 0), range(axes))
    first, second = list(string.ascii_lowercase[: a.ndim]), list(string.ascii_uppercase[: b.ndim])
    for i, j in zip(np.atleast_1d(mine), np.atleast_1d(theirs), strict=True):
        second[j] = first[i]
    kept = [c for c in first + second if (c in first) != (c in second)]
    return _einsum(recorder, f"{''.join(first)},{''.join(second)}->{''.join(kept)}", a, b)


@implements(np.dot)
def _dot(recorder: Recorder, a: Any, b: Any) -> Any:
    a, b = as_symbol(recorder, a), as_symbol(recorder, b)
    return _tensordot(recorder, a, b, (-1, max(b.ndim - 2, 0))) if a.ndim and b.ndim else a * b


@implements(np.inner)
def _inner(recorder: Recorder, a: Any, b: Any) -> Any:
    a, b = as_symbol(recorder, a), as_symbol(recorder, b)
    return _tensordot(recorder, a, b, (-1, -1)) if a.ndim and b.ndim else a * b


@implements(np.outer)
def _outer_product(recorder: Recorder, a: Any, b: Any) -> Any:
    return _outer(np.multiply, as_symbol(recorder, a).ravel(), as_symbol(recorder, b).ravel())


@implements(np.trace)
def _trace(_: Recorder, a: Any) -> Any:
    return np.sum(np.diagonal(a), axis=a.ndim - 2)
