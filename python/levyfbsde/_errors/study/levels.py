"""The levels of a study, and the reference that they are measured against."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..._measures.measure import Measure
from ..._support.arguments import count, positive
from ..assumptions.bound import discarded

# At order 1/2, a reference with this many times the steps takes 6% off the finest level's error.
_REFINEMENT = 8
# The reference keeps enough terms to discard this share of the deviation that the best level does ...
_DISCARDED = 1 / 16
# ... but its truncation is one of these multiples of that level's.
_MULTIPLES = (2, 3, 4, 6, 8, 12, 16, 24, 32)

_Number = TypeVar("_Number", int, float)


class Resolution(NamedTuple):
    steps: int
    truncation: float | None  # None without jumps


@dataclass(frozen=True)
class Design:
    levels: tuple[Resolution, ...]
    reference: Resolution

    @property
    def common(self) -> int:
        """The steps of the finest grid that all others refine."""
        return math.gcd(*(level.steps for level in self.levels))

    @property
    def finest(self) -> int:
        return max(level.steps for level in self.levels)

    @property
    def shares_steps(self) -> bool:
        return all(level.steps == self.reference.steps for level in self.levels)

    @property
    def shares_truncation(self) -> bool:
        return all(level.truncation == self.reference.truncation for level in self.levels)


def _entries(name: str, given: Any, read: Callable[[str, Any], _Number]) -> tuple[list[_Number], bool]:
    """The values, and whether they came as a list."""
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if not isinstance(given, list | tuple | range):
        return [read(name, given)], False
    if not given:
        raise ValueError(f"{name} must be a number, or a list with one for each level; got {given!r}")
    return [read(f"{name}[{i}]", value) for i, value in enumerate(given)], True


def _reference_steps(steps: list[int], given: Any, refine: bool) -> int:
    finest = max(steps)
    for coarse in steps:
        if finest % coarse:
            raise ValueError(
                f"steps must nest, but {coarse} does not divide the largest, {finest}, in {steps}: "
                f"use divisors of the largest, such as {[min(steps) * 2**i for i in range(len(steps))]}"
            )
    if given is None:
        return finest * (_REFINEMENT if refine else 1)
    if (chosen := count("reference_steps", given)) % finest:
        raise ValueError(
            f"reference_steps must be a multiple of the largest of steps, {finest}, so that the grids nest; "
            f"got {given!r}"
        )
    return chosen


def _reference_truncation(
    measures: Sequence[Measure], highest: float, given: Any, refine: bool, p: float
) -> float:
    if given is not None:
        if (chosen := positive("reference_truncation", given)) < highest:
            raise ValueError(
                f"reference_truncation must be at least the largest of truncation, {highest:g}, got {given!r}"
            )
        return chosen
    if not refine or (lost := discarded(measures, highest, p)) == 0:
        return highest
    enough = (m for m in _MULTIPLES if discarded(measures, m * highest, p) <= _DISCARDED * lost)
    return highest * next(enough, _MULTIPLES[-1])


def make_design(
    measures: Sequence[Measure],
    steps: Any,
    truncation: Any,
    reference: tuple[Any, Any],
    p: float,
    exact: bool,
) -> Design:
    """`truncation` is None only without measures. `reference` holds the user's steps and truncation for it.

    The reference refines what came as a list and shares the other, which isolates one error. An exact
    solution is that of the untruncated equation in continuous time, so its paths are refined in both.
    """
    counts, steps_vary = _entries("steps", steps, count)
    cuts, cuts_vary = ([], False) if truncation is None else _entries("truncation", truncation, positive)
    if not measures and (cuts_vary or reference[1] is not None):
        name, value = ("truncation", truncation) if cuts_vary else ("reference_truncation", reference[1])
        raise ValueError(f"{name}={value!r} was given, but the problem has no jumps to cut: pass None")
    if steps_vary and cuts_vary and len(counts) != len(cuts):
        raise ValueError(
            f"steps and truncation are taken in pairs, but have {len(counts)} and {len(cuts)} entries: "
            "give lists of one length, or a single number for either"
        )
    both = exact or not (steps_vary or cuts_vary)
    fine = _reference_steps(counts, reference[0], steps_vary or both)
    if not measures:
        return Design(tuple(Resolution(n, None) for n in counts), Resolution(fine, None))
    high = _reference_truncation(measures, max(cuts), reference[1], cuts_vary or both, p)
    size = max(len(counts), len(cuts))
    levels = map(Resolution, counts * (size // len(counts)), cuts * (size // len(cuts)))
    return Design(tuple(levels), Resolution(fine, high))
