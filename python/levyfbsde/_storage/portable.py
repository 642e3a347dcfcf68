"""Makes a user's function fit to be pickled, by cloudpickle where `pickle` cannot do it."""

import importlib
import pickle
from collections.abc import Callable
from typing import Any


class _Pickled:
    """Unpickles as the object whose pickle it holds."""

    def __init__(self, data: bytes) -> None:
        self.data = data

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (self.data,)


def portable(name: str, function: Callable[..., Any]) -> Any:
    """What to pickle in place of a function. Which pickler is asking cannot be known here."""
    try:
        pickle.dumps(function)
    except Exception as error:
        try:
            return _Pickled(importlib.import_module("cloudpickle").dumps(function))
        except Exception:
            raise pickle.PicklingError(
                f"{name} is not traced, so its function must be pickled, and that failed ({error}): "
                "define it at the top level of a module, install cloudpickle, or use operations that trace"
            ) from error
    return function
