"""Lévy measures that the user defines, by a density or by a series."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from .._support.arguments import Floats, count
from .._tracing import Coefficient, elementwise
from .measure import Measure

MOST_MARKS = 8
_SAMPLES = 67


def mark_names(marks: int) -> list[str]:
    return ["r", *(f"u{k + 1}" for k in range(marks))]


def _read(
    name: str, function: Any, arguments: list[str], samples: Floats, quiet: bool = False
) -> Coefficient:
    """A coefficient that was unpickled is taken as it is, so that the measure keeps its bits."""
    if (
        isinstance(function, Coefficient)
        and function.name == name
        and function.handle.inputs == len(arguments)
    ):
        return function
    if not callable(function):
        raise TypeError(f"{name} must be a function {name}({', '.join(arguments)}), got {function!r}")
    return elementwise(name, function, arguments, samples, quiet=quiet)


def _support(given: Any) -> tuple[float, float]:
    ends = list(given) if isinstance(given, tuple | list | np.ndarray) and np.iterable(given) else []
    if len(ends) != 2 or not all(isinstance(end, numbers.Real) for end in ends):
        raise TypeError(f"support must be a pair of numbers, such as (0, np.inf), got {given!r}")
    lo, hi = map(float, ends)
    if not lo < hi:
        raise ValueError(f"support must be (lo, hi) with lo < hi, got {given!r}")
    return lo, hi


def _inside(lo: float, hi: float) -> Floats:
    """Jump sizes of every scale, on each side that the support has."""
    sides = []
    for sign, near, far in ((1, max(lo, 0), hi), (-1, max(-hi, 0), -lo)):
        if near < far:
            width = min(far - near, 30 * max(near, 1))
            sides.append(sign * (near + width * np.geomspace(1e-6, 0.99, _SAMPLES)))
    return np.concatenate(sides)[np.newaxis]


def _name(function: Any) -> str:
    return str(getattr(function, "__name__", function))


@dataclass(frozen=True, eq=False, repr=False)
class LevyDensity(Measure):
    """The measure with the NumPy-style `density(e)` on `support`, sampled by its inverse series.

    The density is tabulated here, once, and the inverse of its tail is good to 1e-10. It may have kinks,
    steps and gaps, and must have a second moment. `mean` is ∫ e ν(de), or 0 for jumps of infinite variation.
    """

    density: Callable[[Any], Any]
    support: tuple[float, float] = (-math.inf, math.inf)

    def __post_init__(self) -> None:
        self._function: Coefficient
        support = _support(self.support)
        function = _read("density", self.density, ["e"], _inside(*support), quiet=True)  # for the table alone
        handle = _core.Measure.levy_density(function.handle, *support)
        self._set(support=support, _function=function, _handle=handle)

    def _arguments(self) -> dict[str, Any]:
        return {"density": self._function, "support": self.support}

    def __repr__(self) -> str:
        return f"LevyDensity({_name(self.density)}, support={self.support})"


@dataclass(frozen=True, eq=False, repr=False)
class ShotNoise(Measure):
    """The series whose terms are the NumPy-style `H(r, u1, ..., uk)`, for `marks` uniform numbers on (0, 1).

    |H| must not grow with r, except from 0, which stands for a rejected term. Moments and the compensator
    come from quadrature over r and the marks: good to about 1e-9 with one mark, 1e-5 with two, and 1e-4 with
    more. `mean` is ∫ e ν(de), or 0 for jumps of infinite variation.
    """

    H: Callable[..., Any]
    marks: int = 1

    def __post_init__(self) -> None:
        self._function: Coefficient
        marks = count("marks", self.marks, least=0)
        if marks > MOST_MARKS:
            raise ValueError(f"marks must be at most {MOST_MARKS}, got {self.marks!r}")
        uniform = np.random.default_rng(0).random((marks, _SAMPLES))
        function = _read(
            "H", self.H, mark_names(marks), np.vstack([np.geomspace(1e-3, 1e3, _SAMPLES), uniform])
        )
        self._set(marks=marks, _function=function, _handle=_core.Measure.shot_noise(function.handle))

    def _arguments(self) -> dict[str, Any]:
        return {"H": self._function, "marks": self.marks}

    def __repr__(self) -> str:
        return f"ShotNoise({_name(self.H)}, marks={self.marks})"
