"""Evaluates a coefficient anywhere, and tells its faults from those of floating point."""

import dataclasses
from typing import Any

import numpy as np

from ..._support.arguments import Floats
from ..._tracing.agreement import jittered
from ..._tracing.coefficients import Callback, Coefficient, evaluate_rows
from ..._tracing.graphs import CODES

_OVERFLOWING = [CODES[name] for name in ("exp", "expm1", "sinh", "cosh", "power")]
_ROUNDING = 1e-13  # relative, after some hundreds of operations
_UNDERFLOW = 1e-150  # a norm loses the squares of smaller values
_GROWTH = 1.05  # a record must beat the last by more than a finer search of the same peak would
_UNBOUNDED = 1e30  # no model means such a value, and overflow may end the records soon after


class Violation(Exception):
    """Evidence against an assumption. The message follows the coefficient's name."""


class Probe:
    """Points have the coefficient's inputs along their first axis, and any shape after it. Those outside the
    `bounds` of x are moved onto them."""

    def __init__(self, coefficient: Coefficient, bounds: Floats | None = None) -> None:
        self.coefficient, self._bounds = coefficient, bounds
        graph = coefficient.graph
        self._replicates = [jittered(graph, seed).compile("") for seed in range(2)] if graph else []
        self.rows: dict[str, range] = {}
        start = 0
        for argument in coefficient.signature.arguments:
            self.rows[argument.name] = range(start, start + argument.rows)
            start += argument.rows

    def reads(self, name: str) -> bool:
        return any(map(self.coefficient.handle.reads, self.rows.get(name, ())))

    def _flat(self, points: Floats) -> Floats:
        flat = points.reshape(len(points), -1)
        if self._bounds is not None:
            flat = flat.copy()
            flat[self.rows["x"]] = np.clip(flat[self.rows["x"]], *self._bounds[..., None])
        return flat

    def values(self, points: Floats) -> Floats:
        flat = self._flat(points)
        try:
            return self.coefficient.handle(flat).reshape(-1, *points.shape[1:])
        except Exception as error:
            point = self._first_refused(flat)
            raise Violation(f"raises {type(error).__name__} at {self.describe(point)}") from error

    def rounding(self, points: Floats, values: Floats) -> Floats:
        """A generous bound on the rounding in `values`, in the Euclidean norm."""
        error = _ROUNDING * abs(values) + _UNDERFLOW
        if not self._replicates:  # a callback may cancel terms as large as 1 or as its arguments
            error += _ROUNDING * abs(points).max(axis=0, initial=1)
        for twin in self._replicates:
            error += abs(twin(self._flat(points)).reshape(values.shape) - values)
        return norm(error)

    def require_defined(self, points: Floats, values: Floats) -> None:
        """Raise at the first point without a finite value, unless that is only an exponential's overflow."""
        bad = ~np.isfinite(values).all(axis=0)
        if bad.any() and not self._overflows(point := points[:, bad][:, :1]):
            raise Violation(f"is not finite at {self.describe(point[:, 0])}")

    def describe(self, point: Floats) -> str:
        """The arguments that the coefficient reads, as "t = 0.5, x = [1, 2]"."""
        parts = []
        for name in filter(self.reads, self.rows):
            # Bisection leaves a zero as a tiny number.
            entries = [f"{round(float(point[i]), 9) + 0:.4g}" for i in self.rows[name]]
            shown = ", ".join(entries if len(entries) <= 4 else [*entries[:3], "..."])
            parts.append(f"{name} = {shown if len(entries) == 1 else f'[{shown}]'}")
        return ", ".join(parts) or "every point"

    def _first_refused(self, points: Floats) -> Floats:
        while (half := points.shape[1] // 2) > 0:
            try:
                self.coefficient.handle(points[:, :half])
                points = points[:, half:]
            except Exception:
                points = points[:, :half]
        return points[:, 0]

    def _overflows(self, point: Floats) -> bool:
        coefficient = self.coefficient
        if isinstance(coefficient, Callback):
            seen: list[str] = []

            def watched(*arguments: Any) -> Any:
                with np.errstate(over="call", call=lambda kind, _: seen.append(kind)):
                    return coefficient.function(*arguments)

            evaluate_rows(coefficient.signature, coefficient.shape, watched, point.copy())
            return bool(seen)
        assert coefficient.graph is not None
        nodes = tuple(np.flatnonzero(np.isin(coefficient.graph.nodes[:, 0], _OVERFLOWING)).tolist())
        powers = dataclasses.replace(coefficient.graph, outputs=nodes).compile("")(point)
        return bool((abs(powers) > 1e300).any())  # a small multiple of that overflows


def norm(values: Floats) -> Floats:
    """Over the first axis. One entry is not squared, which could overflow."""
    result: Floats = abs(values[0]) if len(values) == 1 else np.linalg.norm(values, axis=0)
    return result


def keeps_growing(peaks: Floats) -> bool:
    """Whether the largest values on ever wider ranges have no bound: the last three each set a record."""
    records = np.maximum.accumulate(peaks)
    return bool(records[-1] > _UNBOUNDED or (records[-3:] > _GROWTH * records[-4:-1]).all())
