"""What the hedges of a scalar state hide of its tails.

They follow the fit, which is a straight line far out. So paths that do not get there show no sign of what it
misses. A state gets there by one rare jump, by many common ones, or by both.
"""

import math
from collections.abc import Callable

import numpy as np

from .... import _core
from ...._measures.measure import core_measure
from ...._problems.spec import jump_changes
from ...._simulation.means import Sizes, stopped_states
from ...._solving.fitting import Fitted
from ...._solving.solution import Settings
from ...._support.arguments import Floats
from ..error_model import MISSED
from .unseen import ranges_within_reach

_PATHS = 256  # whose ends give the bulk of the law
_OUTER = 4  # of those on each side, whose place the tail takes
# Normal scores, which bound the tail's cells. The first is that of 4 paths in 256, and the last of 1e-16.
_SCORES = np.arange(2.15, 8.2, 0.25)
_TILTS = np.geomspace(1 / 16, 16, 32)  # in one over the deviation
_MOST_EXPONENT = 200  # far beyond the last score, and short of overflow
_RARE = 1 / _PATHS  # the chance of the jumps on each side that those paths tend to lack
_NEVER = 1e-24  # a chance that only the end of a table of sizes has
_SCALE_NOISE = 1.25  # the factor by which so few paths may misplace the first score's quantile
# For the fits of earlier times, which reach less far than the last. None misses more than a constant would.
_MARGIN = 48


def _quantiles(changes: Floats, counts: Floats, variance: float) -> Floats:
    """The upper ones at `_SCORES`, of a centred sum of so many such changes and a normal number. By the
    saddle-point method, the tilt θ has the mean κ′(θ) and the score √(2 (θ κ′ - κ))."""
    tilts = _TILTS / math.sqrt(variance + (counts * changes**2).sum() or 1)
    powers = np.minimum(np.outer(tilts, changes), _MOST_EXPONENT)
    means = variance * tilts + (np.expm1(powers) * counts * changes).sum(axis=1)
    rates = variance * tilts**2 / 2 + ((powers * np.exp(powers) - np.expm1(powers)) * counts).sum(axis=1)
    return np.asarray(np.interp(_SCORES, np.sqrt(2 * abs(rates)), means))


def _law_of_ends(ends: Floats, changes: Floats, counts: Floats, variance: float) -> tuple[Floats, Floats]:
    """States and their chances. The tails are those of constant coefficients, scaled to meet the sorted
    `ends` where reversion or growth makes those differ."""
    # Groups of paths that halve toward either end, each at its middle.
    edges = _OUTER * 2 ** np.arange((_PATHS // _OUTER).bit_length() - 1)
    edges = np.unique([*edges, *(_PATHS - edges)])
    states, chances = [ends[(edges[:-1] + edges[1:]) // 2]], [np.diff(edges) / _PATHS]
    cells = -np.diff([math.erfc(score / math.sqrt(2)) / 2 for score in _SCORES])
    for side, outer in ((-1, ends[_OUTER]), (1, ends[-1 - _OUTER])):
        quantiles = _quantiles(side * changes, counts, variance)
        seen = abs(outer - ends.mean()) / quantiles[0] if quantiles[0] > 0 else 0.0
        scale = np.clip(1, seen / _SCALE_NOISE, seen * _SCALE_NOISE)
        states.append(ends.mean() + side * scale * (quantiles[:-1] + quantiles[1:]) / 2)
        chances.append(cells)
    return np.concatenate(states), np.concatenate(chances)


def _rare(changes: Floats, counts: Floats) -> Floats:
    """The share of each count that is among the rarest and largest changes of its sign."""
    shares = np.zeros_like(counts)
    for side in (-1, 1):
        order = np.argsort(-side * changes)
        room = np.clip(1 - (np.cumsum(counts[order]) - _RARE) / counts[order], 0, 1)
        shares[order] += room * (side * changes[order] > 0)
    return np.nan_to_num(shares)


def unseen_tail(fitted: Fitted, how: Settings) -> Callable[[float], Floats] | None:
    """What so many paths may all miss, of each component of Y."""
    model, sde, terminal = fitted.model, fitted.spec.forward, fitted.spec.terminal.handle
    if not sde.measures:
        return None
    few = Sizes(len(model.grid) - 1, _PATHS, model.truncations, how.small_jumps, how.grid, 0, how.order)
    ends = np.sort(stopped_states(sde, few, np.array([sde.T]))[0].ravel())
    with np.errstate(all="ignore"):
        if np.isfinite(ranges_within_reach(terminal, terminal.ranges(), ends[None], sde)).all():
            return None
    series = _core.Truncated(core_measure(sde.measures[0]), model.truncations[0])
    sizes, weights = series.quadrature(True, None)

    def changes_at(states: Floats, sizes: Floats) -> Floats:
        found = next(jump_changes(sde, np.full(states.size, sde.T), states[None]))(sizes)[0]
        return np.asarray(np.nan_to_num(found, posinf=0, neginf=0))

    with np.errstate(all="ignore"):
        try:
            middle, counts = np.array([[sde.T], [ends[_PATHS // 2]]]), sde.T * weights / sizes**2
            if sde.intensity is not None:
                counts *= sde.intensity.handle(np.vstack([np.linspace(0, sde.T, _PATHS), ends])).mean()
            changes = changes_at(np.repeat(middle[1], sizes.size), sizes)
            rare, variance = _rare(changes, counts), sde.T * float((sde.diffusion.handle(middle) ** 2).sum())
            states, chances = _law_of_ends(ends, changes, counts * (1 - rare), variance)
            states, sizes = np.clip(states, *sde.bounds), sizes[rare > 0]
            starts = np.repeat(states, sizes.size)
            landed = np.clip(starts + changes_at(starts, np.tile(sizes, states.size)), *sde.bounds)
            states = np.append(states, landed)
            chances = np.append(chances, np.outer(chances, (counts * rare)[rare > 0]))
            times = np.full(states.size, sde.T)
            values = terminal(states[None])
            misses = abs(values - model.evaluate(0, (), True, False, times, states[None], 1))
            misses = np.clip(abs(values - terminal(middle[1:])), misses, _MARGIN * misses)
            if sde.domain is not None:
                misses *= sde.domain.handle(np.vstack([times, states])).min(axis=0) > 0
        except Exception:  # a callback need not hold out there
            return None
    order = np.argsort(-(misses := np.nan_to_num(misses * (chances > _NEVER), posinf=0)))
    rows = chances[order], np.take_along_axis(chances * misses, order, axis=1)
    beyond, missed = (np.pad(np.cumsum(row, axis=1), ((0, 0), (1, 0))) for row in rows)
    return lambda paths: np.array(
        [np.interp(MISSED / paths, *one) for one in zip(beyond, missed, strict=True)]
    )
