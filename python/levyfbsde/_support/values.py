"""The base classes of what users keep: measures, problems, functions and results."""

from typing import Any

import numpy as np

from . import hooks
from .arguments import read_only


class Stored:
    """Pickles as a versioned description, which _storage/pickles.py must know how to write."""

    def __reduce__(self) -> tuple[Any, ...]:
        return hooks.reduce(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Only the first release's pickles hold a state."""
        hooks.restore(self, state)


class Result(Stored):
    """The base of a frozen dataclass whose arrays are read-only."""

    def __post_init__(self) -> None:
        for value in self.__dict__.values():
            if isinstance(value, np.ndarray):
                read_only(value)
