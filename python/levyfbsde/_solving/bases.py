"""The bases that conditional expectations are regressed on."""

import dataclasses
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, TypeAlias

from .._support.arguments import count

_LARGEST = 10**9  # far beyond what can be fitted, and within the core's integers


class _Basis:
    features: Callable[[Any], Any] | None

    def _check(self, **least: int) -> None:
        for name, bound in least.items():
            value = count(name, getattr(self, name), bound)
            if value > _LARGEST:
                raise ValueError(f"{name} is too large to fit, got {value}")
            object.__setattr__(self, name, value)
        if self.features is not None and not callable(self.features):
            raise TypeError(
                f"features must be a function such as lambda x: [x[0] * x[1]], got {self.features!r}"
            )

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        features = values.pop("features")
        if features is not None:
            values["features"] = getattr(features, "__name__", features)
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in values.items())})"


@dataclass(frozen=True, repr=False)
class Polynomial(_Basis):
    """All monomials up to a total `degree`: C(F + degree, degree) functions of F features.

    Choose it for a smooth solution in a few dimensions. Far beyond the paths it is continued linearly.
    `features(x)` gives a list of values to regress on in place of x.
    """

    degree: int
    _: KW_ONLY
    features: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        self._check(degree=0)


@dataclass(frozen=True, repr=False)
class Spline(_Basis):
    """A cubic spline on about `intervals` pieces, whose knots follow the paths and crowd at kinks.

    Choose it for one feature. With several, each gets a spline, and products of low degree tie them together.
    `features(x)` gives a list of values to regress on in place of x.
    """

    intervals: int
    _: KW_ONLY
    features: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        self._check(intervals=1)


@dataclass(frozen=True, repr=False)
class Local(_Basis):
    """A polynomial of a `degree` on each of cells^F cells that hold equal shares of the paths.

    Choose it for a rough solution of up to three features. `features(x)` gives a list of values to regress on
    in place of x.
    """

    cells: int
    degree: int = 1
    _: KW_ONLY
    features: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        self._check(cells=1, degree=0)


Basis: TypeAlias = Polynomial | Spline | Local


def describe(basis: Any) -> tuple[int, int, int]:
    """The core's kind, degree and pieces."""
    match basis:
        case None:
            return 0, 0, 0
        case Polynomial():
            return 1, basis.degree, 0
        case Spline():
            return 2, 3, basis.intervals
        case Local():
            return 3, basis.degree, basis.cells
    raise TypeError(
        f"basis must be None, Polynomial(degree), Spline(intervals) or Local(cells), got {basis!r}"
    )
