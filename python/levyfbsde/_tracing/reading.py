"""From what the user gave to a coefficient.

A function is first read as NumPy runs it on arrays whose last axis holds the paths: as a tape where the trace
reproduces a direct call, else as a callback. If it makes no sense on such arrays, it may be written for one
point, as `w * x`, `np.sum(x)` and `if t < 1` are. That reading has to trace, since no callback could run it
at speed.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from .._support.arguments import Floats, floats
from .._support.warnings import PerformanceWarning, warn
from .agreement import Unrepeatable, reproduces, require_pointwise
from .branches import TOO_MANY, UNDEFINED, follow
from .coefficients import Callback, Coefficient, Traced, evaluate_rows
from .diagnosis import explain, require_arity
from .graphs import BadData, CrossesPaths, Graph, Recorder, Untraceable
from .signatures import ANY, Argument, Array, BadShape, BadType, Reader, Signature
from .substitutes import with_substitutes

_DISAGREES = "its trace does not give the values of a direct call"
_JUST_BEFORE = 1 - 1e-12  # times that close are the same to a grid

Function = Callable[..., Any]

TRYING_OUT = contextvars.ContextVar("trying_out", default=False)  # a function, at points of every scale


def elementwise(
    name: str, function: Any, arguments: Iterable[str], samples: Floats, *, quiet: bool = False
) -> Coefficient:
    """A function of plain numbers with one value. `samples` has a row of valid values for each argument."""
    signature = Signature(name, tuple(map(Argument, arguments)), Array())
    return read(signature, function, [np.asarray(samples, np.float64)], quiet=quiet)


def read(signature: Signature, given: Any, samples: Iterable[Floats], *, quiet: bool = False) -> Coefficient:
    """`samples` holds sets of points to try the function on; the first that it accepts is used.

    With `quiet` a callback gives no warning, which suits a function that is called only to fill a table.
    """
    if not callable(given):
        return _constant(signature, given)
    if isinstance(given, Coefficient) and given.signature == signature:
        return given  # from a file or a pickle: it has been read before, and must keep its bits
    require_arity(signature, given)
    outer = TRYING_OUT.set(True)
    try:
        coefficient, reason = _read(signature, given, samples)
    except BadData as error:
        raise ValueError(f"in {signature}, {error}") from None
    finally:
        TRYING_OUT.reset(outer)
    if reason is not None and not quiet:
        message = f"{signature} cannot be traced, because {reason}. It runs in Python, which is slower"
        warn(message, PerformanceWarning)
    return coefficient


def _read(
    signature: Signature, function: Function, samples: Iterable[Floats]
) -> tuple[Coefficient, str | None]:
    """The coefficient, and why it is a callback if it is one."""
    tried: list[Floats] = []
    try:
        return _on_arrays(signature, function, *_first_accepted(signature, function, samples, tried))
    except BadData:
        raise
    except Exception as error:
        failure = error
    if (shortened := _before_the_end(signature, function, tried[0])) is not None:
        with contextlib.suppress(Exception):
            coefficient, reason = _read(signature, shortened, tried)
            if reason is None:
                return coefficient, None
    try:
        return _on_one_point(signature, function, tried, failure), None
    except BadData:
        raise
    except Exception as error:
        explained = explain(signature, function, failure, error)
    ours = explained is failure or isinstance(failure, BadShape | BadType | CrossesPaths | Unrepeatable)
    raise explained from (explained.__cause__ if ours or not isinstance(explained, TypeError) else failure)


def _until(function: Function, last: float, t: Any, *others: Any, **named: Any) -> Any:
    return function(np.minimum(t, last), *others, **named)


def _before_the_end(signature: Signature, function: Function, points: Floats) -> Function | None:
    """A function that ends just before T, as `rates[t.astype(int)]` may, with its limit there."""
    if signature.passed[0].name != "t" or getattr(function, "func", None) is _until:
        return None
    T = points[0].max()
    shortened = functools.partial(_until, function, T * _JUST_BEFORE)
    end = np.append(T, points[1:, 0])
    for point in (end, np.repeat(end[:, np.newaxis], points.shape[1], axis=1)):
        if _is_defined(signature, shortened, point) and not _is_defined(signature, function, point):
            return shortened
    return None


def _is_defined(signature: Signature, function: Function, point: Floats) -> bool:
    try:
        signature.evaluate(function, point.copy())
    except Exception:
        return False
    return True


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
    shape = expected.shape[:-1]
    try:
        for traced, recorder in _traces(signature, function, signature.paths(2, shape)):
            if traced.shape != shape or not reproduces(traced, points, expected):
                continue
            if recorder.saw_conversion and not _agrees_on_nan(signature, function, traced, points):
                continue
            if recorder.saw_column:
                _refuse_ambiguous_column(signature, function, points[:, 0])
            return traced, None
    except Untraceable as error:
        reason = str(error)
    try:
        require_pointwise(functools.partial(evaluate_rows, signature, shape, function), points, expected)
    except BadShape:
        raise CrossesPaths from None
    return Callback(signature, shape, function), reason


def _traces(signature: Signature, function: Function, paths: int | None) -> Iterator[tuple[Traced, Recorder]]:
    """With substitutes for some names, and then as it is. After both, it raises the first one's fault."""
    reasons = []
    for version in (_substituted(function), function):
        recorder = Recorder(signature.inputs, paths)
        call = functools.partial(signature.record, version, recorder)
        try:
            nodes = call() if paths else follow(recorder, call)
            traced = Traced(signature, nodes.shape[:-1], recorder.finish(nodes[..., 0].ravel()))
        except (CrossesPaths, BadData):
            raise
        except Exception as error:
            reasons.append(recorder.refusal or f"of {error!r}")
            if recorder.refusal == TOO_MANY:
                break
        else:
            reasons.append(_DISAGREES)
            yield traced, recorder
    raise Untraceable(reasons[0])


def _substituted(function: Function) -> Function:
    if isinstance(function, functools.partial) and function.func is _until:
        return functools.partial(_until, with_substitutes(function.args[0]), function.args[1])
    return with_substitutes(function)


def _agrees_on_nan(signature: Signature, function: Function, traced: Traced, points: Floats) -> bool:
    """On the array of objects that a conversion leaves, np.nan_to_num does nothing and says nothing."""
    undefined = np.full_like(points, np.nan)
    with contextlib.suppress(Exception):
        return reproduces(traced, undefined, signature.evaluate(function, undefined.copy()))
    return True


def _refuse_ambiguous_column(signature: Signature, function: Function, point: Floats) -> None:
    """`column * t` is d entries on arrays but a d x 1 matrix on a point, and a diffusion may be either."""
    shapes = signature.layout.shapes if isinstance(signature.layout, Array) else ()
    if not any(ANY in shape and shape[0] != ANY for shape in shapes):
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
) -> Traced:
    """The function as it acts on a single point, if that is beyond doubt what it means.

    It raises `Untraceable` only if the function works on a point.
    """
    crossed = isinstance(failure, CrossesPaths)
    vector = any(argument.axes for argument in signature.arguments)
    if isinstance(failure, Unrepeatable) or (isinstance(failure, CrossesPaths | BadShape) and not vector):
        raise failure
    points, expected = _at_each_point(signature, function, samples)
    for traced, recorder in _traces(signature, function, None):
        # A column was written for arrays: on one point, np.sum(column * x) would add up an outer product.
        if recorder.saw_column or (crossed and recorder.saw_conversion):
            break
        if traced.handle.outputs == len(expected) and reproduces(traced, points, expected):
            return traced
    raise Untraceable("it is written partly for arrays and partly for one point")


def _at_each_point(signature: Signature, function: Function, samples: list[Floats]) -> tuple[Floats, Floats]:
    """The points at which it is defined, and its values, up to a set of samples that it accepts whole."""
    values: list[tuple[Floats, Floats]] = []
    for points in samples:
        failure = None
        for point in points.T:
            try:
                values.append((point, signature.evaluate(function, point.copy()).flatten()))
            except UNDEFINED as error:
                failure = error
        if failure is None:
            return np.stack([p for p, _ in values], axis=1), np.stack([v for _, v in values], axis=1)
    assert failure is not None
    raise failure
