"""Reads `bounds=`: where the exact process stays."""

from typing import Any

import numpy as np

from .._support.arguments import Floats, read_only, require_unmasked


def read_bounds(given: Any, x0: Floats) -> Floats:
    """A row of lower and a row of upper bounds, with infinities where there is none."""
    if given is None:
        given = None, None
    if not isinstance(given, list | tuple | np.ndarray) or np.isscalar(given) or len(given) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), such as (0, None), got {given!r}")
    lower, upper = _side(given[0], x0.size, -np.inf), _side(given[1], x0.size, np.inf)
    for i in range(x0.size):
        if not lower[i] < upper[i]:
            raise ValueError(f"bounds must have lower below upper, got {lower[i]} and {upper[i]}")
        if not lower[i] <= x0[i] <= upper[i]:
            raise ValueError(
                f"x0{f'[{i}]' if x0.size > 1 else ''} = {x0[i]} lies outside "
                f"bounds = ({lower[i]}, {upper[i]}); move it inside, or widen them"
            )
    return read_only(np.array([lower, upper]))


def _side(given: Any, d: int, missing: float) -> Floats:
    require_unmasked("bounds", given)
    entries = np.array(given, dtype=object)
    if entries.shape not in ((), (d,)):
        raise ValueError(f"each side of bounds must be None, a number or {d} of either, got {given!r}")
    if not all(entry is None or isinstance(entry, int | float | np.number) for entry in entries.flat):
        raise TypeError(f"bounds must hold real numbers or None, got {given!r}")
    return np.resize([missing if entry is None else float(entry) for entry in entries.flat], d)


def shown_bounds(given: Any, bounds: Floats) -> Any:
    """What `given` means, in its own shape but immutable, and with None for an infinite bound."""
    if given is None:
        return None
    sides = [tuple(None if np.isinf(bound) else bound for bound in side) for side in bounds.tolist()]
    return tuple(
        side if isinstance(own, list | tuple) or np.ndim(own) else side[0]
        for side, own in zip(sides, given, strict=True)
    )
