"""Finds the levels whose errors say more about the experiment than about the scheme."""

import math
from collections.abc import Iterator, Sequence

from ..._measures.measure import Measure
from ..assumptions.bound import discarded
from .levels import Design, Resolution
from .measuring import KEYS, Measurement

# Independent errors add in squares, so one of half the size changes the other by an eighth.
_MATERIAL = 0.5
# The relative standard error of a p-th moment is about k^(-1/2) when k paths carry it.
_FEWEST_PATHS = 10
_COARSER = 1.3  # a ratio of bounds just below the √2 of half the steps: closer levels show no rate
_SLOWEST = 0.4  # an error that falls like a lower power of the bound has stalled; the theory's is 1

ADVICE = {
    "rounding": "the level agrees with the reference to rounding, so its error counts as 0",
    "regression": "regression noise is over half of the error; raise paths and memory, or shrink the basis",
    "reference": "the reference's own error is over half of the level's; "
    "raise reference_steps or reference_truncation",
    "sampling": f"fewer than {_FEWEST_PATHS} paths carry the error, so it and its standard error are unsure; "
    "raise paths or lower p",
    "floor": "the error falls far more slowly than the bound, so something else holds it up, "
    "such as the basis or the setting that does not vary",
}


def _refined(measures: Sequence[Measure], design: Design, level: Resolution, p: float) -> float:
    """The terms of the bound that the study varies. What all share with the reference cancels."""
    steps = 0.0 if design.shares_steps else level.steps**-0.5
    return float(steps + (0.0 if design.shares_truncation else discarded(measures, level.truncation, p)))


def find_limits(
    measures: Sequence[Measure], design: Design, measured: Measurement, p: float, backward: bool
) -> tuple[tuple[str, ...], ...]:
    """For each level, the keys of ADVICE that apply to its total error, or to that of X."""
    row = KEYS.index("total" if backward else "x")
    errors, spreads, noise = measured.errors[row], measured.spreads[row], measured.noise[row]
    sizes = [_refined(measures, design, level, p) for level in design.levels]
    reference = _refined(measures, design, design.reference, p)

    def causes(i: int) -> Iterator[str]:
        if errors[i] > 0 and math.hypot(noise[i], measured.reference_noise) > _MATERIAL * errors[i]:
            yield "regression"
        if reference > _MATERIAL * sizes[i] or design.levels[i] == design.reference:
            yield "reference"
        if p * spreads[i] > errors[i] / math.sqrt(_FEWEST_PATHS):
            yield "sampling"

    def stalls(i: int) -> bool:
        coarser = [j for j, size in enumerate(sizes) if size > _COARSER * sizes[i]]
        if not coarser:
            return False
        j = min(coarser, key=sizes.__getitem__)
        fall = (sizes[i] / sizes[j]) ** _SLOWEST
        return bool(errors[i] - 2 * spreads[i] > (errors[j] + 2 * spreads[j]) * fall)

    def limits(i: int) -> tuple[str, ...]:
        if errors[i] == 0 and design.levels[i] != design.reference:
            return ("rounding",)
        return tuple(causes(i)) or (("floor",) if stalls(i) else ())

    return tuple(map(limits, range(len(sizes))))
