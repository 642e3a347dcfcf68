"""The points at which a function is tried out. They are fixed, so a function is always read the same way."""

import functools
from collections.abc import Iterator

import numpy as np

from .._support.arguments import Floats, read_only
from .signatures import Signature

NEAR = 12  # this many points come first and lie close to the start
_COUNT = 67


@functools.lru_cache(maxsize=32)
def _draws(rows: int, count: int) -> tuple[Floats, Floats]:
    """Uniform numbers, and signed ones whose sizes run from 1e-4 to 1e3 after the first few."""
    rng = np.random.default_rng(0)
    sizes = np.concatenate([np.full(NEAR, 0.2), np.geomspace(1e-4, 1e3, count - NEAR)])
    return read_only(rng.random((rows, count))), read_only(sizes * rng.standard_normal((rows, count)))


def around(
    signature: Signature, x0: Floats, T: float, bounds: Floats | None = None, controls: Floats | None = None
) -> Iterator[Floats]:
    """Points at every scale about x0; then, for a function that raises on those, points just beside it.

    `bounds` has a row of lower and a row of upper bounds, which the points lie strictly within. The
    columns of `controls` serve in turn.
    """
    count = signature.paths(_COUNT)
    uniform, signed = _draws(signature.inputs, count)
    # Half of the points move in proportion to x0, which may be 1e-4 or 1e6.
    size = np.where(x0 == 0, 1.0, abs(x0))[:, np.newaxis]
    alternate = np.where((np.arange(count) % 2 == 0) | (np.arange(count) < NEAR), size, 1.0)
    for offsets, scale in ((signed, alternate), (0.01 * uniform, size), (-0.01 * uniform, size)):
        points, start = offsets.copy(), 0
        for argument in signature.arguments:
            rows = points[start : start + argument.rows]
            if argument.name == "t":
                rows[:] = T * uniform[start]
                rows[:, :2] = 0, T
            elif argument.name == "x":
                rows[:] = x0[:, np.newaxis] + scale * rows
                inside = rows if bounds is None else np.clip(rows, *bounds[..., np.newaxis])
                rows[:] = np.where(inside == rows, rows, inside + uniform[start] * (x0[:, None] - inside))
                rows[:, 0] = x0
            elif argument.name == "control" and controls is not None:
                rows[:] = controls.take(np.arange(count), axis=1, mode="wrap")
            start += argument.rows
        yield points
