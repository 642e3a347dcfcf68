"""Errors for functions that cannot be used, which name the coefficient and say what to write."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from .agreement import Unrepeatable
from .graphs import CrossesPaths
from .signatures import BadShape, BadType, Signature

_SPELLINGS = {
    name: f"np.{name}" for name in ("exp", "expm1", "log", "log1p", "log2", "log10", "sqrt", "fabs")
}
_SPELLINGS |= {name: f"np.{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "floor", "ceil")}
_SPELLINGS |= {"a" + name: f"np.arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")}
_SPELLINGS |= {"pow": "np.power"} | {name: f"scipy.special.{name}" for name in ("erf", "erfc", "gamma")}


def explain(signature: Signature, function: Callable[..., Any], error: Exception) -> Exception:
    """What to raise for a function that failed on arrays with `error`."""
    if isinstance(error, BadShape | BadType):
        return (ValueError if isinstance(error, BadShape) else TypeError)(str(error))
    if isinstance(error, CrossesPaths):
        return ValueError(
            f"{signature} gives a value on one path that depends on the other paths, which lie along the "
            "last axis of each argument. Reduce over components with axis=0, as in np.sum(x, axis=0), take a "
            "component as x[i], compare with np.maximum(a, b), and give np.vectorize otypes=[float]"
        )
    if isinstance(error, Unrepeatable):
        return ValueError(
            f"{signature} gave different values on the same arguments: a coefficient must not draw random "
            "numbers or keep state. Randomness enters through diffusion and levy"
        )
    if isinstance(error, TypeError) and not _accepts(function, len(signature.passed)):
        return TypeError(
            f"{signature.name} is called as {signature}, but takes {inspect.signature(function)}"
        )
    if isinstance(error, TypeError | ValueError) and (remedy := _remedy(function, error)):
        kind = ValueError if "broadcast" in str(error) else TypeError
        return kind(
            f"{signature} is called on arrays, with an entry for each path along the last axis: {remedy}"
        )
    error.add_note(f"raised by {signature}, when it was tried on arrays of sample points")
    return error


def _accepts(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in without a signature
        pass
    return True


def _remedy(function: Callable[..., Any], error: Exception) -> str | None:
    text = str(error)
    if "truth value" in text:
        return (
            "write np.where(x > 0, a, b) for `a if x > 0 else b`, np.maximum(x, 0) for max(x, 0), "
            "np.minimum for min, np.max(x, axis=0) for max(x), and & and | for `and` and `or`"
        )
    if "Python scalar" in text or "__round__" in text:
        used = {getattr(function, "__name__", "")}
        for frame, _ in traceback.walk_tb(error.__traceback__):
            used.update(frame.f_code.co_names)
        names = sorted(used & _SPELLINGS.keys()) or ["exp"]
        spellings = ", ".join(f"{_SPELLINGS[name]} for math.{name}" for name in names)
        return f"write {spellings}, x for float(x), np.trunc(x) for int(x) and np.round(x) for round(x)"
    if "with a sequence" in text:
        return (
            "return a nested list such as [[x[0], 0], [0, x[1]]] in place of an array that mixes numbers "
            "and arrays, and write np.maximum(x, 0) for np.max([x, 0])"
        )
    if "broadcast" in text:
        return f"{text.strip()}. Give a constant array that axis too, as in w[:, None] * x"
    return None


def require_arity(signature: Signature, function: Callable[..., Any]) -> None:
    """A ufunc would take a further argument for its output: np.sin(t, x) writes sin(t) into x."""
    if isinstance(function, np.ufunc) and function.nin != len(signature.passed):
        raise TypeError(
            f"{signature.name} is called as {signature}, but {function.__name__} takes {function.nin}: "
            "wrap it in a lambda"
        )
