"""From what the user gave to a coefficient.

A function is first read as NumPy runs it on arrays whose last axis holds the paths: as a tape where the trace
reproduces a direct call, else as a callback. If it makes no sense on such arrays, it may be written for one
point, as `w * x` and `np.sum(x)` are. That reading has to trace, since no callback could run it at speed.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from .._support.arguments import Floats, floats
from .._support.warnings import PerformanceWarning, warn
from .agreement import Unrepeatable, reproduces, require_pointwise
from .coefficients import Callback, Coefficient, Traced, evaluate_rows
from .diagnosis import explain, require_arity
from .graphs import CrossesPaths, Graph, Recorder, Untraceable
from .signatures import ANY, Argument, Array, BadShape, BadType, Reader, Signature

Function = Callable[..., Any]


def elementwise(name: str, function: Any, arguments: Iterable[str], samples: Floats) -> Coefficient:
    """A function of plain numbers with one value. `samples` has a row of valid values for each argument."""
    signature = Signature(name, tuple(map(Argument, arguments)), Array())
    return read(signature, function, [np.asarray(samples, np.float64)])


def read(signature: Signature, given: Any, samples: Iterable[Floats]) -> Coefficient:
    """`samples` holds sets of points to try the function on; the first that it accepts is used."""
    if not callable(given):
        return _constant(signature, given)
    if isinstance(given, Coefficient) and given.signature == signature:
        return given  # from a file or a pickle: it has been read before, and must keep its bits
    require_arity(signature, given)
    tried: list[Floats] = []
    try:
        points, expected = _first_accepted(signature, given, samples, tried)
        coefficient, reason = _on_arrays(signature, given, points, expected)
    except Exception as error:
        if (pointwise := _on_one_point(signature, given, tried, error)) is not None:
            return pointwise
        explained = explain(signature, given, error)
        if explained is error:
            raise
        ours = isinstance(error, BadShape | BadType | CrossesPaths | Unrepeatable)
        raise explained from (None if ours else error)
    if reason is not None:
        message = f"{signature} cannot be traced, because {reason}. It runs in Python, which is slower"
        warn(message, PerformanceWarning)
    return coefficient


def _constant(signature: Signature, given: Any) -> Traced:
    try:
        values = signature.layout.arrange(floats(signature.name, given), Reader(signature.name, None))
    except BadShape as error:
        raise ValueError(str(error)) from None
    except TypeError:
        raise TypeError(
            f"{signature.name} must be a function {signature}, a real number or an array of them, "
            f"got {given!r}"
        ) from None
    return Traced(signature, values.shape[:-1], Graph.constant(signature.inputs, values))


def _first_accepted(
    signature: Signature, function: Function, samples: Iterable[Floats], tried: list[Floats]
) -> tuple[Floats, Floats]:
    for points in samples:
        tried.append(points)
        try:
            # A copy, since the function may return a buffer that it reuses.
            return points, signature.evaluate(function, points.copy()).copy()
        except Exception as error:
            failure = error
    raise failure


def _on_arrays(
    signature: Signature, function: Function, points: Floats, expected: Floats
) -> tuple[Coefficient, str | None]:
    """The coefficient, and why it is a callback if it is one."""
    shape = expected.shape[:-1]
    recorder = Recorder(signature.inputs, signature.paths(2, shape))
    try:
        traced = _trace(signature, function, recorder)
        if traced.shape != shape or not reproduces(traced, points, expected):
            raise Untraceable("its trace does not give the values of a direct call")
    except CrossesPaths:
        raise
    except Exception as error:
        reason = recorder.refusal or (str(error) if isinstance(error, Untraceable) else f"of {error!r}")
        try:
            require_pointwise(functools.partial(evaluate_rows, signature, shape, function), points, expected)
        except BadShape:
            raise CrossesPaths from None
        return Callback(signature, shape, function), reason
    if recorder.saw_column:
        _refuse_ambiguous_column(signature, function, points[:, 0])
    return traced, None


def _trace(signature: Signature, function: Function, recorder: Recorder) -> Traced:
    outputs, shape = signature.record(function, recorder)
    return Traced(signature, shape, recorder.finish(outputs))


def _refuse_ambiguous_column(signature: Signature, function: Function, point: Floats) -> None:
    """`column * t` is d entries on arrays but a d x 1 matrix on a point, and a diffusion may be either."""
    if not isinstance(signature.layout, Array) or not any(ANY in shape for shape in signature.layout.shapes):
        return
    try:
        shape = signature.evaluate(function, point.copy()).shape[:-1]
    except Exception:
        return
    if shape[1:] == (1,):
        raise BadShape(
            f"{signature.name} gives a column of shape {shape}, which could mean a Brownian motion for each "
            "component or one for all: return a list, [a0, a1, ...] for the first or [[a0], [a1], ...] for "
            "the second"
        )


def _on_one_point(
    signature: Signature, function: Function, samples: list[Floats], failure: Exception
) -> Traced | None:
    """The function as it acts on a single point, if that is beyond doubt what it means."""
    crossed = isinstance(failure, CrossesPaths)
    if isinstance(failure, Unrepeatable) or all(a.components is None for a in signature.arguments):
        return None
    recorder = Recorder(signature.inputs, None)
    try:
        traced = _trace(signature, function, recorder)
    except Exception:
        return None
    # A column was written for arrays: on one point, np.sum(column * x) would add up an outer product.
    if recorder.saw_column or (crossed and recorder.saw_conversion):
        return None
    for points in samples:
        with contextlib.suppress(Exception):
            chosen = np.ascontiguousarray(points[:, ::3])
            expected = np.stack([signature.evaluate(function, x.copy()).flatten() for x in chosen.T], axis=1)
            return traced if reproduces(traced, chosen, expected) else None
    return None
