"""The few calls that go up the layers, because a public method needs what a higher layer knows."""

from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

_Parameters = ParamSpec("_Parameters")
_Value = TypeVar("_Value")


class Hook(Generic[_Parameters, _Value]):
    """A function that a low layer calls, and a higher one supplies as the package is imported."""

    _function: Callable[_Parameters, _Value]

    def supply(self, function: Callable[_Parameters, _Value]) -> Callable[_Parameters, _Value]:
        self._function = function
        return function

    def __call__(self, *args: _Parameters.args, **kwargs: _Parameters.kwargs) -> _Value:
        return self._function(*args, **kwargs)


process: Hook[[Any, float], Any] = Hook()  # `Measure.process`, from _problems/equations.py
distribution: Hook[[Any, Any], Any] = Hook()  # `SDE.distribution`, from _laws/distribution.py
save: Hook[[Any, Any], None] = Hook()  # `Solution.save`, from _storage/files.py
reduce: Hook[[Any], tuple[Any, ...]] = Hook()  # `Stored.__reduce__`, from _storage/pickles.py
restore: Hook[[Any, dict[str, Any]], None] = Hook()  # `Stored.__setstate__`, from _storage/first_release.py
