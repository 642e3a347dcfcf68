"""The parameters of `build`, as one flat list of entries."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._support import arguments, deadline
from ..._support.arguments import Floats
from .variants import Built


class Parameters:
    def __init__(self, build: Any, at: Any, read: Callable[[Any], Built]) -> None:
        """`read` checks what `build` returns."""
        if not callable(build):
            raise TypeError(
                f"build must be a function of the parameters that returns a problem, got {build!r}"
            )
        if not isinstance(at, Mapping) or not all(isinstance(name, str) for name in at):
            raise TypeError(f"at must map the parameters' names to values, as in {{'spot': 100}}, got {at!r}")
        if not at:
            raise ValueError(f"at must hold at least one parameter, got {at!r}; for y0 alone, use solve")
        try:
            inspect.signature(build).bind(**at)
        except TypeError as error:
            raise TypeError(f"at must hold the parameters of build, but for {list(at)}: {error}") from None
        except ValueError:
            pass  # a built-in function, which has no signature
        self._build, self._at, self._read = build, at, read
        given = {name: arguments.floats(f"at[{name!r}]", value) for name, value in at.items()}
        self.values = np.concatenate([value.ravel() for value in given.values()])
        ends = np.cumsum([value.size for value in given.values()])
        self.entries = {  # of each name, in its shape
            name: np.arange(end - value.size, end).reshape(value.shape)
            for (name, value), end in zip(given.items(), ends, strict=True)
        }
        self.names = [name for name, value in given.items() for _ in range(value.size)]  # of each entry

    def name(self, entry: int) -> str:
        name, own = self.names[entry], self.entries[self.names[entry]]
        return f"{name}{np.argwhere(own == entry)[0].tolist() or ''}"

    def built(self, offsets: Mapping[int, float]) -> Built:
        """With some entries moved."""
        deadline.check()
        values = self.values.copy()
        values[list(offsets)] += list(offsets.values())
        given = {name: _same_type(self._at[name], values[own]) for name, own in self.entries.items()}
        with np.errstate(all="ignore" if offsets else None):
            try:
                return self._read(self._build(**given))
            except TypeError as error:
                if whole := [name for name, value in self._at.items() if isinstance(value, int | np.integer)]:
                    error.add_note(f"{whole} reached build as floats; keep any count out of at")
                raise


def _same_type(given: Any, values: Floats) -> Any:
    """A copy of `values` in the type of container that was given, with its labels if it has any."""
    if not values.ndim:
        return float(values)
    if isinstance(given, list | tuple):
        return getattr(given, "_make", type(given))(map(_same_type, given, values))
    return given * 0 + values if hasattr(given, "__array__") else values.copy()
