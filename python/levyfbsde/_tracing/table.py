"""Curves and surfaces from market data."""

import functools
import reprlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from .._support.arguments import Floats, choice, positive, read_only, real, require_unmasked
from .._support.values import Stored
from .graphs import Pieces, Recorder
from .rules.lookups import look_up
from .symbol import as_symbol, recorder_of
from .tabulation import tabulate

_KINDS = ("linear", "cubic", "step")


@dataclass(frozen=True, eq=False, repr=False)
class Table(Stored):
    """Interpolates `values` at the rising knots `x`, and is flat beyond the ends.

    Call it on numbers, on arrays, or inside a coefficient, where it is traced and runs at native speed. Its
    steps and kinks in t are put on the time grid. Lists, arrays and pandas objects all serve as data.

    `kind` is `"linear"`, `"cubic"` (a spline with not-a-knot ends) or `"step"` (the value at the last knot
    that is not after the argument). `x=(times, strikes)` gives a surface, with a row of `values` for each
    time, which is called with two arguments.
    """

    x: Any
    values: Any
    kind: str = "linear"

    def __post_init__(self) -> None:
        surface = isinstance(self.x, list | tuple) and len(self.x) == 2 and np.iterable(self.x[0])
        named = {"x[0]": self.x[0], "x[1]": self.x[1]} if surface else {"x": self.x}
        axes, values = [_numbers(*item) for item in named.items()], _numbers("values", self.values)
        for name, axis in zip(named, axes, strict=True):
            if axis.ndim != 1 or not axis.size:
                raise ValueError(
                    f"{name} must be a flat sequence of at least one knot, got shape {axis.shape}. "
                    "A surface takes x=(times, strikes)"
                )
        if values.shape != (shape := tuple(axis.size for axis in axes)):
            raise ValueError(f"values must have shape {shape}, one for each knot, got shape {values.shape}")
        kind = choice("kind", self.kind, _KINDS)
        numbers = _core.interpolate(axes[0] if surface else np.empty(0), axes[-1], values, kind)
        self._pieces: Pieces
        vars(self).update(
            x=tuple(axes) if surface else axes[0], values=values, _pieces=Pieces(numbers, kind == "step")
        )

    @classmethod
    def of(cls, function: Callable[[float], float], lower: float, upper: float, tol: float = 1e-8) -> "Table":
        """Tabulate a function of one float, such as a QuantLib curve, on [lower, upper] to within `tol`.

        Its steps and kinks are found, and cubic splines join them. The search starts from 16,385 evenly
        spaced values, so it can miss a spike that lies between two of those.
        """
        if not callable(function):
            raise TypeError(f"function must be a function of one float, got {function!r}")
        lower, upper = real("lower", lower), real("upper", upper)
        if not lower < upper:
            raise ValueError(f"upper must be above lower = {lower}, got {upper}")
        knots, cubics, steps = tabulate(function, lower, upper, positive("tol", tol))
        numbers = Pieces.of_curve(knots, cubics, steps).numbers
        return rebuild_table(
            {"x": knots, "values": cubics[1:, 0], "kind": "cubic", "pieces": numbers, "steps": steps}
        )

    def __call__(self, *arguments: Any) -> Any:
        if len(arguments) != self._count:
            wanted = "a surface takes two arguments" if self._count == 2 else "a curve takes one argument"
            raise TypeError(f"{wanted}, got {len(arguments)}")
        if (recorder := recorder_of(arguments)) is not None:
            return look_up(self._pieces, *(as_symbol(recorder, argument) for argument in arguments))
        points = np.stack(np.broadcast_arrays(*(_numbers("a table's argument", a) for a in arguments)))
        return self._function(points.reshape(self._count, -1)).reshape(points.shape[1:])[()]

    @property
    def _count(self) -> int:
        return int(self.values.ndim)

    @functools.cached_property
    def _function(self) -> _core.Function:
        recorder = Recorder(self._count, None)
        return recorder.finish(recorder.look_up(self._pieces, *recorder.arguments)).compile("Table")

    def __repr__(self) -> str:
        axes = self.x if self._count == 2 else (self.x,)
        spans = " by ".join(f"{axis.size} knots from {axis[0]:g} to {axis[-1]:g}" for axis in axes)
        return f"Table({spans}, kind={self.kind!r})"


def _numbers(name: str, given: Any) -> Floats:
    require_unmasked(name, given)
    try:
        array = np.asarray(given)
        if array.dtype.kind in "biufO" and given is not None:
            return read_only(array.astype(np.float64))
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must hold real numbers, with dates as year fractions, got {reprlib.repr(given)}")


def describe_table(table: Table) -> dict[str, Any]:
    numbers, steps = table._pieces  # noqa: SLF001
    return {"x": table.x, "values": table.values, "kind": table.kind, "pieces": numbers, "steps": steps}


def rebuild_table(description: dict[str, Any]) -> Table:
    """The pieces need not be those that the constructor makes."""
    table = Table(description["x"], description["values"], "step")
    vars(table).update(kind=description["kind"], _pieces=Pieces(description["pieces"], description["steps"]))
    return table
