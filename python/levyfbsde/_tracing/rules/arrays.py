"""NumPy's functions that rearrange, create or choose between arrays, on symbols.

A rule takes the recorder and then the arguments of the function, under NumPy's names. An option that a rule
lacks raises a TypeError, which ends the trace.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..graphs import Recorder
from ..symbol import FLOAT, FUNCTIONS, Symbol, as_symbol, common_dtype, primitive

Rule = Callable[..., Any]


def implements(*functions: Callable[..., Any]) -> Callable[[Rule], Rule]:
    def register(rule: Rule) -> Rule:
        FUNCTIONS.update(dict.fromkeys(functions, rule))
        return rule

    return register


def _rearranging(function: Rule) -> Rule:
    def rule(recorder: Recorder, a: Any, *args: Any, **options: Any) -> Symbol:
        symbol = as_symbol(recorder, a)
        return symbol.with_nodes(function(symbol.nodes, *args, **options))

    return rule


def _joining(function: Rule) -> Rule:
    def rule(recorder: Recorder, arrays: Any, *args: Any, **options: Any) -> Symbol:
        if options.keys() - {"axis"}:
            raise TypeError
        parts = [as_symbol(recorder, array) for array in arrays]
        nodes = function([part.nodes for part in parts], *args, **options)
        return Symbol(recorder, nodes, common_dtype(parts))

    return rule


def _measuring(function: Rule) -> Rule:
    return lambda _, a, *args, **options: function(a.nodes, *args, **options)


def _filling(value: float) -> Rule:
    return lambda recorder, a, dtype=None, shape=None: _full_like(recorder, a, value, dtype, shape=shape)


_REARRANGING = """reshape ravel transpose swapaxes moveaxis squeeze expand_dims broadcast_to atleast_1d
    atleast_2d roll flip flipud tile repeat take delete copy diag diagflat diagonal tril triu real"""
FUNCTIONS |= {getattr(np, name): _rearranging(getattr(np, name)) for name in _REARRANGING.split()}
FUNCTIONS |= {f: _joining(f) for f in (np.stack, np.vstack, np.hstack, np.column_stack, np.concatenate)}
FUNCTIONS |= {f: _measuring(f) for f in (np.shape, np.ndim, np.size)}
FUNCTIONS |= {np.zeros_like: _filling(0), np.empty_like: _filling(0), np.ones_like: _filling(1)}


@implements(np.full_like)
def _full_like(
    recorder: Recorder, a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None
) -> Symbol:
    value = as_symbol(recorder, fill_value).astype(a.dtype if dtype is None else dtype)
    return value.with_nodes(np.full(a.shape if shape is None else shape, value.nodes))


@implements(np.broadcast_arrays)
def _broadcast_arrays(recorder: Recorder, *args: Any) -> tuple[Symbol, ...]:
    symbols = [as_symbol(recorder, value) for value in args]
    shape = np.broadcast_shapes(*(symbol.shape for symbol in symbols))
    return tuple(symbol.with_nodes(np.broadcast_to(symbol.nodes, shape)) for symbol in symbols)


@implements(np.where)
def _where(recorder: Recorder, condition: Any, x: Any, y: Any) -> Symbol:
    choices = [as_symbol(recorder, x), as_symbol(recorder, y)]
    return primitive("select", as_symbol(recorder, condition), *choices).as_dtype(common_dtype(choices))


@implements(np.select)
def _select(recorder: Recorder, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = _where(recorder, condition, choice, result)
    return result


@implements(np.piecewise)
def _piecewise(recorder: Recorder, x: Any, condlist: Any, funclist: Any) -> Any:
    x = as_symbol(recorder, x)
    conditions = condlist if isinstance(condlist, list | tuple) else [condlist]
    pieces = [piece(x.copy()) if callable(piece) else piece for piece in funclist]
    default = pieces.pop() if len(pieces) > len(conditions) else 0
    # Unlike in np.select, the last condition that holds wins.
    return _select(recorder, conditions[::-1], pieces[::-1], default).astype(x.dtype)


@implements(np.clip)
def _clip(
    recorder: Recorder, a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None
) -> Any:
    result = as_symbol(recorder, a).copy()
    for bound, limit in ((a_min, np.maximum), (min, np.maximum), (a_max, np.minimum), (max, np.minimum)):
        if bound is not None:
            result = limit(result, bound)
    return result


@implements(np.isclose)
def _isclose(_: Recorder, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    return ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b)) | (a == b)


@implements(np.polyval)
def _polyval(recorder: Recorder, p: Any, x: Any) -> Any:
    x = as_symbol(recorder, x)
    result = np.zeros_like(x)
    for coefficient in p:
        result = result * x + coefficient
    return result


@implements(np.sinc)
def _sinc(_: Recorder, x: Any) -> Any:
    angle = np.pi * x
    return np.where(x == 0, 1.0, np.sin(angle) / angle)


@implements(np.round, np.around)
def _round(_: Recorder, a: Any, decimals: int = 0) -> Any:
    if a.dtype != FLOAT:
        raise TypeError
    scale = 10.0 ** abs(decimals)
    return np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale


@implements(np.nan_to_num)
def _nan_to_num(_: Recorder, x: Any, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    if x.dtype != FLOAT:
        return x.copy()
    largest = np.finfo(np.float64).max
    values = [nan, largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return np.select([x != x, x == np.inf, x == -np.inf], values, x)
