"""The table of a discrete law, from its probabilities at whole steps."""

import math
from collections.abc import Callable

import numpy as np

from .. import _core
from .._support.arguments import Floats

Masses = Callable[[Floats], Floats]

MOST_ATOMS = 2**20
_NEGLIGIBLE = 1e-18  # of a probability: no uniform number can pick it
_MOST_MISSED = 1e-6  # of the probability, which SciPy's rounding can lose
_FAR = 2.0**24  # a step at which a power shows to six digits, and is not yet lost to rounding
_UNIFORM_BITS = 53
_WHOLE_BITS = 33  # sizes rarer than 2 to minus this are not rounded, so that the table shows their power
_BLOCKS = 128  # in an octave of a power tail: the sizes of each are one atom


def light_tailed(masses_at: Masses, centre: float) -> _core.QuantileTable | None:
    """`masses_at` takes steps from the centre. None if there are too many values."""
    for half in 2 ** np.arange(6, MOST_ATOMS.bit_length()):
        steps = np.arange(-half, half + 1.0)
        masses = masses_at(steps)
        if max(masses[0], masses[-1]) < _NEGLIGIBLE and masses.sum() > 1 - _MOST_MISSED:
            return _core.QuantileTable.of_atoms(centre + steps, masses)
    return None


def tail_index(masses_at: Masses) -> float | None:
    """The α with P(size > k) ~ k^-α, if there is one. `masses_at` takes steps from the least size."""
    inner, outer = -np.diff(np.log2(masses_at(_FAR / np.array([4, 2, 1]))))
    index = float(2 * outer - inner - 1)  # a shift adds an error that halves with each octave
    return index if index > 0 and abs(outer - inner) < 1e-3 * index else None


def power_tailed(masses_at: Masses, least: float, index: float) -> _core.QuantileTable | None:
    """Exact atoms, and then those of a shifted power. None if that sets in too late."""
    for count in (MOST_ATOMS // 64, MOST_ATOMS):
        steps = np.arange(count, dtype=float)
        masses = masses_at(steps)
        at_count, at_far = masses_at(np.array([count, _FAR]))
        ratio = (at_count / at_far) ** (1 / (index + 1))
        shift = (_FAR - ratio * count) / (ratio - 1)
        edge = count + shift - 0.5
        rest = at_count * (count + shift) * ((count + shift) / edge) ** index / index
        if abs(masses.sum() + rest - 1) < _MOST_MISSED:
            break
    else:
        return None
    octaves = max(1, (math.log2(rest) + _UNIFORM_BITS + 1) / index)
    if math.log2(edge) + octaves > 1000:
        raise OverflowError("its rare values are beyond floating point")
    growth = np.exp2(np.arange(math.ceil(_BLOCKS * octaves) + 1) / _BLOCKS)
    sizes = least + np.append(steps, np.round(edge * np.sqrt(growth[1:]) * np.sqrt(growth[:-1]) - shift))
    edges = np.append(steps[:-1] + 0.5, edge * growth - shift)
    beyond = np.append(rest + np.cumsum(masses[:0:-1])[::-1], rest * growth**-index) / (masses.sum() + rest)
    return _with_smooth_end(
        sizes,
        beyond,
        lambda mass: least - 1 + np.exp(np.interp(-np.log(mass), -np.log(beyond), np.log(edges + 1))),
    )


def _with_smooth_end(sizes: Floats, beyond: Floats, size_with: Masses) -> _core.QuantileTable:
    """`beyond` is the probability above each atom."""
    count = np.count_nonzero(beyond > 2.0**-_WHOLE_BITS) + 1
    ends = 1 - np.maximum(beyond[:count], 2.0**-_WHOLE_BITS)
    atoms = np.column_stack([ends, *[sizes[:count]] * 3])[np.diff(ends, prepend=0) > 0]
    marks = np.unique(1 - np.exp2(-np.arange(8 * _WHOLE_BITS, 8 * _UNIFORM_BITS + 1) / 8))
    values = size_with(1 - marks)
    pieces = np.column_stack(
        [marks[1:], values[:-1], size_with(((1 - marks[1:]) + (1 - marks[:-1])) / 2), values[1:]]
    )
    return _core.QuantileTable(np.vstack([atoms, pieces, [1, *[values[-1]] * 3]]))
