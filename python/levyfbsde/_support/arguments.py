"""Checks of arguments. Each error names the argument and its value, and says what would do."""

import math
import numbers
import os
import sys
from collections.abc import Collection
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Path: TypeAlias = str | os.PathLike[str]
Rng: TypeAlias = (
    int | np.integer[Any] | np.random.SeedSequence | np.random.BitGenerator | np.random.Generator | None
)

_LARGEST_COUNT = 2**53  # beyond it a double no longer holds every whole number


def has_masked_entries(value: Any) -> bool:
    """Whether a conversion to an ordinary array would uncover some."""
    if isinstance(value, list | tuple):
        return any(has_masked_entries(entry) for entry in value if not isinstance(entry, float))
    return isinstance(value, np.ndarray) and type(value) is not np.ndarray and np.ma.is_masked(value)


def require_unmasked(name: str, value: Any) -> None:
    if has_masked_entries(value):
        raise ValueError(
            f"{name} has masked entries: drop them with .compressed(), or give "
            "them a value with .filled(value)"
        )


def real(name: str, value: Any) -> float:
    """A finite real number."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        require_unmasked(name, value)
        value = value.item()
    if isinstance(value, bool | np.bool_) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{name} must be finite, got {value!r}")
    return number


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    number = real(name, value)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value!r}")
    return number


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, which may be written as `1e6`."""
    number = real(name, value)
    if not number.is_integer() or number < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, got {value!r}")
    if number > _LARGEST_COUNT:
        raise ValueError(f"{name} is too large: it must be at most 2**53, got {value!r}")
    return int(number)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def floats(name: str, value: Any) -> Floats:
    """A new array of finite numbers."""
    require_unmasked(name, value)
    try:
        array = np.asarray(value)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r}")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, got {value!r}")
    return array.astype(np.float64)


def seed(rng: Any) -> int:
    """The 64 bits that key a run's streams. `rng` is whatever `numpy.random.default_rng` takes (SPEC 7)."""
    try:
        generator = np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be None, a non-negative integer, a SeedSequence or a Generator, got {rng!r}"
        ) from None
    return int(generator.integers(2**64, dtype=np.uint64))


def threads(value: Any) -> int:
    """A thread count for the core, where 0 follows OpenMP."""
    if value is None:
        return 1 if "OMP_NUM_THREADS" not in os.environ and _in_dask_task() else 0
    return min(count("threads", value), 2**20)


def _in_dask_task() -> bool:
    """Dask counts a task as one core. Its nannies set OMP_NUM_THREADS to 1, but a worker may have none."""
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):
        return False
    return True


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """The same array, which can no longer be written to."""
    array.flags.writeable = False
    return array
