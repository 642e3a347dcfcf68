"""NumPy's interpolation, search and indexing in constant data, as tables of the core."""

import math
from typing import Any

import numpy as np

from ..._support.arguments import Floats, has_masked_entries
from ..graphs import BadData, Pieces, Recorder
from ..symbol import BOOL, FLOAT, INT, Symbol, as_symbol
from .arrays import implements


def look_up(pieces: Pieces, *arguments: Symbol) -> Symbol:
    recorder = arguments[0].recorder
    return Symbol(recorder, recorder.look_up(pieces, *(argument.nodes for argument in arguments)))


def _steps(x: Symbol, knots: Any, values: Any) -> Symbol:
    """values[0] before the first knot, and values[i + 1] from knot i on."""
    return look_up(Pieces.of_curve(knots, np.reshape(values, (-1, 1)), steps=True), x)


def _constant(recorder: Recorder, data: Any) -> Floats:
    if isinstance(data, Symbol) or (array := np.asarray(data)).dtype.kind not in "biuf":
        recorder.refuse("it looks values up in data that are not constant real numbers")
    if has_masked_entries(data):
        recorder.refuse("it looks values up in data with masked entries")
    return array.astype(FLOAT)


def _sorted(recorder: Recorder, name: str, data: Any) -> Floats:
    """NumPy takes the order on trust, and gives nonsense without it."""
    knots = _constant(recorder, data)
    if np.isnan(knots).any():
        raise BadData(f"{name}[{np.isnan(knots).argmax()}] is nan: drop that knot")
    if (falls := knots[1:] < knots[:-1]).any():
        i = int(falls.argmax())
        raise BadData(
            f"the knots must rise, but {name}[{i + 1}] = {knots[i + 1]:g} comes after {knots[i]:g}: "
            "sort them, and the values with them"
        )
    return knots


@implements(np.interp)
def _interp(
    recorder: Recorder, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None
) -> Symbol:
    x, values = as_symbol(recorder, x).astype(FLOAT), _constant(recorder, fp)
    if period is not None:
        period, left, right = abs(period), None, None
        x, knots = x % period, _constant(recorder, xp) % period
        order = np.argsort(knots)
        xp = np.concatenate([knots[order[-1:]] - period, knots[order], knots[order[:1]] + period])
        values = values[[order[-1], *order, order[0]]]
    knots = _sorted(recorder, "np.interp's xp", xp)
    if not (np.isfinite(knots).all() and np.isfinite(values).all()):
        recorder.refuse("it interpolates between values that are not finite")
    lines = np.stack([values, np.append(np.diff(values) / np.diff(knots), 0)], axis=1)
    last = np.append(knots[1:] > knots[:-1], True)  # a repeated knot makes a step
    below, above = (values[i] if end is None else float(end) for i, end in ((0, left), (-1, right)))
    steps = not last.all() or below != values[0] or above != values[-1]
    knots, lines = knots[last], np.vstack([[below, 0], lines[last]])
    if above != values[-1]:
        knots, lines = np.append(knots, np.nextafter(knots[-1], np.inf)), np.vstack([lines, [above, 0]])
    return look_up(Pieces.of_curve(knots, lines, steps), x)


@implements(np.searchsorted)
def _searchsorted(recorder: Recorder, a: Any, v: Any, side: Any = "left", sorter: Any = None) -> Symbol:
    data = _sorted(recorder, "np.searchsorted's a", a if sorter is None else np.asarray(a)[sorter])
    x = as_symbol(recorder, v).astype(FLOAT)
    knots = np.unique(np.append(data[np.isfinite(data)], [] if np.isfinite(data).any() else [0]))
    if side == "left":
        knots = np.nextafter(knots, np.inf)
    count = _steps(x, knots, np.searchsorted(data, [np.finfo(FLOAT).min, *knots], side))
    if recorder.may_be_nan(x.nodes).any():
        return as_symbol(recorder, np.where(x == x, count, data.size)).as_dtype(INT)
    return count.as_dtype(INT)


@implements(np.digitize)
def _digitize(recorder: Recorder, x: Any, bins: Any, right: bool = False) -> Any:
    edges, side = _constant(recorder, bins), "left" if right else "right"
    if edges[0] > edges[-1]:
        return edges.size - _searchsorted(recorder, edges[::-1], x, side)
    return _searchsorted(recorder, edges, x, side)


def _entries(values: Floats, index: Symbol, mode: str) -> Symbol:
    """Where NumPy would raise an IndexError, the result is NaN."""
    count = len(values)
    if mode == "raise":
        return _steps(
            index, np.arange(-count, count + 1), np.concatenate([[np.nan], values, values, [np.nan]])
        )
    return _steps(index % count if mode == "wrap" else index, np.arange(count), np.append(values[0], values))


def take(a: Any, indices: Symbol, axis: int | None = None, mode: str = "raise") -> Any:
    """np.take, which NumPy does not hand over when only the indices are symbols."""
    recorder, dtype = indices.recorder, np.asarray(a).dtype
    if indices.dtype.kind not in "biu":
        raise TypeError("indices must be integers")
    data = _constant(recorder, a)
    rows = data.ravel() if axis is None else np.moveaxis(data, axis, -1)
    found = [_entries(row, indices.astype(INT), mode).nodes for row in rows.reshape(-1, rows.shape[-1])]
    nodes = np.reshape(found, rows.shape[:-1] + indices.shape)
    if axis is not None:
        own = np.arange(indices.ndim)
        nodes = np.moveaxis(nodes, tuple(own + rows.ndim - 1), tuple(own + axis % data.ndim))
    return Symbol(recorder, nodes, dtype)


def subscript(recorder: Recorder, a: Any, index: tuple[Any, ...]) -> Any:
    """a[index], where some parts of the index are symbols."""
    places = [i for i, part in enumerate(index) if isinstance(part, Symbol | int | np.integer)]
    others = [part for i, part in enumerate(index) if i not in places]
    if (
        not all(isinstance(part, slice) for part in others)
        or places[-1] - places[0] >= len(places)
        or any(getattr(part, "dtype", None) == BOOL for part in index)
    ):
        recorder.refuse("it indexes by a mask, or by computed positions in an unusual way")
    data = np.asarray(a)[tuple(slice(None) if i in places else part for i, part in enumerate(index))]
    first, end = places[0], places[-1] + 1
    position = index[first]
    if len(places) > 1:
        position = sum(
            take(np.arange(data.shape[i]) * math.prod(data.shape[i + 1 : end]), as_symbol(recorder, index[i]))
            for i in places
        )
    return take(data.reshape(*data.shape[:first], -1, *data.shape[end:]), position, first)
