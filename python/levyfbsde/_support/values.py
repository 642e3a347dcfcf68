"""The base classes of what users keep: measures, problems, functions and results."""

import hashlib
import importlib
import uuid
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

    def __dask_tokenize__(self) -> str:
        """Dask runs tasks of one name once. It would name a dataclass by its fields, but those hold the
        user's functions, whose variables may have changed since they were traced."""
        digest, dumps = hashlib.sha256(), importlib.import_module("cloudpickle").dumps
        try:
            digest.update(dumps(self, protocol=5, buffer_callback=lambda data: digest.update(data.raw())))
        except Exception:  # what does not pickle can still run on Dask's threads
            return uuid.uuid4().hex
        return digest.hexdigest()


class Result(Stored):
    """The base of a frozen dataclass whose arrays are read-only."""

    def __post_init__(self) -> None:
        for value in self.__dict__.values():
            if isinstance(value, np.ndarray):
                read_only(value)
