"""Errors for functions that cannot be used, which name the coefficient and say what to write."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from .agreement import Unrepeatable
from .graphs import CrossesPaths, Untraceable
from .signatures import BadShape, BadType, Signature
from .substitutes import names_in
from .symbol import NEEDS_NUMBERS

_SPELLINGS = {
    name: f"np.{name}" for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "fabs")
}
_SPELLINGS |= {name: f"np.{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceil")}
_SPELLINGS |= {"a" + name: f"np.arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}
_SPELLINGS |= {"pow": "np.power"} | {name: f"scipy.special.{name}" for name in ("erf", "erfc", "gamma")}

_STEP_TABLE = 'Table(range(len(a)), a, kind="step")(x) for a[int(x)]'
_CONVERSIONS = {
    "float": "x for float(x)",
    "int": f"x.astype(int) for int(x), {_STEP_TABLE}",
    "round": "np.round(x) for round(x)",
}
_INDEXING = {"int", "int64", "astype", "searchsorted", "digitize", "take"}
_WITHOUT_BRANCHES = (
    "write it for arrays, with np.where(x > 0, a, b) for `a if x > 0 else b`, & and | for `and` and `or`, "
    "and a fixed number of rounds for a loop"
)


def explain(
    signature: Signature, function: Callable[..., Any], error: Exception, on_point: Exception
) -> Exception:
    """What to raise for a function that failed on arrays with `error`, and on one point with `on_point`."""
    branches = "truth value" in str(error)
    if branches and not isinstance(on_point, Untraceable | CrossesPaths):
        error, branches = on_point, "truth value" in str(on_point)
    if isinstance(error, BadShape | BadType):
        return (ValueError if isinstance(error, BadShape) else TypeError)(str(error))
    if isinstance(error, CrossesPaths):
        return ValueError(
            f"{signature} gives a value on one path that depends on the other paths, which lie along the "
            "last axis of each argument. Reduce over components with axis=0, as in np.sum(x, axis=0), take a "
            "component as x[i], compare with np.maximum(a, b), and give np.vectorize otypes=[float]. "
            "Mean-field terms, such as the mean of x or y over the paths, are not supported"
        )
    if isinstance(error, Unrepeatable):
        return ValueError(
            f"{signature} gave different values on the same arguments: a coefficient must not draw random "
            "numbers or keep state. Randomness enters through diffusion and levy"
        )
    if isinstance(error, TypeError) and not _accepts(function, signature):
        return TypeError(
            f"{signature.name} is called as {signature}, but takes {inspect.signature(function)}"
        )
    if branches:
        reason = f", because {on_point}" if isinstance(on_point, Untraceable) else ""
        advice = _without_numbers(function, error) if str(on_point) == NEEDS_NUMBERS else _WITHOUT_BRANCHES
        return TypeError(f"{signature} branches on its arguments, and cannot be traced{reason}: {advice}")
    if isinstance(error, IndexError) and "out of" in str(error) and _names(function, error) & _INDEXING:
        return IndexError(
            f"{signature} reads beyond its data ({error}). To stay flat there, write {_STEP_TABLE}"
        )
    if remedy := _remedy(function, error, isinstance(on_point, Untraceable)):
        kind = ValueError if "broadcast" in str(error) else TypeError
        return kind(
            f"{signature} is called on arrays, with an entry for each path along the last axis: {remedy}"
        )
    error.add_note(f"raised by {signature}, when it was tried on sample points")
    return error


def _accepts(function: Callable[..., Any], signature: Signature) -> bool:
    try:
        signature.call(inspect.signature(function).bind, *signature.split(np.zeros(signature.inputs)))
    except TypeError:
        return False
    except ValueError:  # a built-in without a signature
        pass
    return True


def _names(function: Callable[..., Any], error: Exception) -> set[str]:
    """Those in the code that was running."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    users = [
        frame.f_code for frame in frames if not frame.f_globals.get("__name__", "").startswith("levyfbsde")
    ]
    return {getattr(function, "__name__", "")}.union(*map(names_in, users))


def _without_numbers(function: Callable[..., Any], error: Exception) -> str:
    used = _names(function, error)
    spellings = [f"{_SPELLINGS[name]} for math.{name}" for name in sorted(used & _SPELLINGS.keys())]
    spellings += [spelling for name, spelling in _CONVERSIONS.items() if name in used]
    advice = "tabulate a function of one float, such as a QuantLib curve, by Table.of(function, lower, upper)"
    return f"write {', '.join(spellings)}. Or {advice}" if spellings else advice


def _remedy(function: Callable[..., Any], error: Exception, works_on_numbers: bool) -> str | None:
    text = str(error)
    if "with a sequence" in text:
        return (
            "return a nested list such as [[x[0], 0], [0, x[1]]] in place of an array that mixes numbers "
            "and arrays, and write np.maximum(x, 0) for np.max([x, 0])"
        )
    if "broadcast" in text:
        return f"{text.strip()}. Give a constant array that axis too, as in w[:, None] * x"
    if works_on_numbers or "Python scalar" in text or "__round__" in text:
        return _without_numbers(function, error)
    return None


def require_arity(signature: Signature, function: Callable[..., Any]) -> None:
    """A ufunc would take a further argument for its output: np.sin(t, x) writes sin(t) into x."""
    if isinstance(function, np.ufunc) and function.nin != len(signature.passed):
        raise TypeError(
            f"{signature.name} is called as {signature}, but {function.__name__} takes {function.nin}: "
            "wrap it in a lambda"
        )
