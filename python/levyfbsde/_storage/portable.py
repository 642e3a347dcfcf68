"""Makes a user's function fit to be pickled, by cloudpickle where `pickle` cannot do it."""

import contextlib
import importlib
import io
import pickle
from collections.abc import Callable
from typing import Any


class _Pickled:
    """Unpickles as the object whose pickle it holds."""

    def __init__(self, data: bytes) -> None:
        self.data = data

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.data,)


class _Trial(pickle.Pickler):
    """Notes whether a pickle would name something in `__main__`, which other processes do not share."""

    names_main = False

    def reducer_override(self, thing: Any) -> Any:
        self.names_main |= getattr(thing, "__module__", None) == "__main__"
        return NotImplemented


def portable(name: str, function: Callable[..., Any]) -> Any:
    """What to pickle in place of a function. Which pickler is asking cannot be known here."""
    trial, failure = _Trial(io.BytesIO()), None
    try:
        trial.dump(function)
    except Exception as error:
        failure = error
    if failure is not None or trial.names_main:
        with contextlib.suppress(Exception):
            return _Pickled(importlib.import_module("cloudpickle").dumps(function))
    if failure is not None:
        raise pickle.PicklingError(
            f"{name} is not traced, so its function must be pickled, and that failed ({failure}): "
            "define it at the top level of a module, install cloudpickle, or use operations that trace"
        ) from failure
    return function
