"""The change of a Lévy measure, as a move of each jump and a likelihood ratio for their number.

If there are finitely many, the rises and the falls each have a score s, which is the relative change of their
rate. The rest is a velocity u e, where u is constant on each of many narrow cells. It follows from

    δ ∫ φ dν = ∫ (s φ + u e φ') dν,    for φ = e², clipped to the cell.

That needs only quadratures of the measure, and serves any series that samples it.
"""

import functools
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._measures.measure import Measure, core_measure
from ..._support.arguments import Floats
from .jump_maps import JumpMap

SCALARS = 6  # the slots of a measure before those of its cells, as in the core's `MeasureSlots`
ACCURACY = 5e-4  # of a derivative, that the cells leave: a few times a twelfth of their squared width

_RATIO = 1.047  # of a cell's edges, at most
_SMALLEST = 1e-4  # of the size at the middle of the variance, below which there is one cell
_LEVELS = 1 / (
    1 + np.exp(np.linspace(-14, 14, 112))
)  # of the variance, at which a narrow law gets more edges
_NOISE = 1e-6  # of the whole flow, that the quadratures leave
FEWEST_CARRYING = 3e-3  # of the paths


class Motion(NamedTuple):
    """For a unit of one parameter."""

    scores: Floats  # of the rises and of the falls
    velocities: Floats
    mean: float


class Transport:
    def __init__(self, measure: Measure, truncation: float, T: float) -> None:
        self._measure, self._truncation, self._T = measure, truncation, T
        series = _core.Truncated(core_measure(measure), truncation)
        sizes, weights = np.hstack([series.quadrature(kept, None) for kept in (True, False)])
        edges = [_edges(side * sizes[side * sizes > 0], weights[side * sizes > 0]) for side in (-1, 1)]
        self.knots = np.concatenate([-edges[0][::-1], [0], edges[1]])
        self._rules = functools.cache(functools.partial(self._cut, measure))
        self._sums = self._integrals(measure)

    def _cut(self, measure: Measure, truncation: float) -> list[Floats]:
        """The sizes and their weights under e² ν, of the kept jumps and of the others."""
        series = _core.Truncated(core_measure(measure), truncation)
        return [np.array(_core.cell_rule(series, kept, self.knots)) for kept in (True, False)]

    def _by_cell(self, sizes: Floats, values: Floats) -> Floats:
        return np.bincount(np.searchsorted(self.knots, sizes, "right"), values, self.knots.size + 1).astype(
            float
        )

    def _integrals(self, measure: Measure) -> Floats:
        """Of 1, e² and φ for each cell."""
        sizes, weights = np.hstack(self._cut(measure, self._truncation))
        masses, squares = self._by_cell(sizes, weights / sizes**2), self._by_cell(sizes, weights)
        middle, clipped = int(np.searchsorted(self.knots, 0)), np.empty_like(masses)
        for cells, edges in (
            (slice(middle + 1, None), self.knots[middle:]),
            (slice(middle, None, -1), self.knots[middle::-1]),
        ):
            beyond = np.append(np.cumsum(masses[cells][:0:-1])[::-1], 0)
            clipped[cells] = squares[cells] - edges**2 * masses[cells] + np.diff(edges**2, append=0) * beyond
        return np.array([masses, squares, clipped])

    def motion(self, measures: list[Measure], weights: list[float]) -> Motion | None:
        """From a difference with these weights on the measures. None if so few paths would carry it that a
        sample might hold none, as where a weight passes from one atom to another."""
        masses, squares, clipped = self._sums
        changes = np.sum(
            [w * (self._integrals(one) - self._sums) for one, w in zip(measures, weights, strict=True)],
            axis=0,
        )
        falls = (np.append(self.knots, np.inf) <= 0).astype(int)
        rates, more = (np.bincount(falls, one, 2) for one in (masses, changes[0]))
        more *= np.isfinite(self._measure.moment(0))
        scores = np.divide(more, rates, out=np.zeros(2), where=rates > 0)
        flows = changes[2] - scores[falls] * clipped
        flows *= abs(flows) > _NOISE * abs(changes[2]).sum()
        counted = more * np.bincount(falls, squares, 2) / np.where(rates > 0, rates, np.inf)
        carried, carriers = np.append(flows, counted), np.append(masses, rates) * self._T
        if np.sum(carried**2 / (carriers + 1e-100)) * FEWEST_CARRYING > abs(carried).sum() ** 2:
            return None
        velocities = np.divide(flows, 2 * squares, out=np.zeros_like(flows), where=squares > 0)
        return Motion(
            scores,
            velocities,
            sum(w * (one.mean - self._measure.mean) for one, w in zip(measures, weights, strict=True)),
        )

    def slots(self, motion: Motion, truncation: float, compensated: bool, mapped: JumpMap | None) -> Floats:
        """The derivatives of all its slots. The Brownian motion that stands for the small jumps moves as they
        do on average. Without a map that factor moves the kept jumps too, by a part of their velocities."""
        (sizes, weights), (small, of_small) = self._rules(truncation)
        growths = motion.velocities[np.searchsorted(self.knots, small, "right")]
        growths = growths + motion.scores[(small < 0).astype(int)] / 2
        scale = float(np.sum(growths * of_small) / (of_small.sum() or 1))
        velocities = motion.velocities - scale * (mapped is None)
        gains = motion.scores[(sizes < 0).astype(int)] * weights / sizes**2
        flows = velocities[np.searchsorted(self.knots, sizes, "right")] * weights / sizes
        mean = (not compensated) * motion.mean - np.sum(gains * sizes) - flows.sum() * (mapped is not None)
        scalars = [scale, -flows.sum(), mean, *motion.scores, -self._T * gains.sum()]
        rule = mapped.rule_slopes(truncation, sizes, gains, flows) if mapped else ()
        return np.concatenate([scalars, velocities, rule])


def _edges(sizes: Floats, weights: Floats) -> Floats:
    """Of one side. None lies on a node of the rule, which may be an atom."""
    if not weights.sum() > 0:
        return np.empty(0)
    order = np.argsort(sizes)
    sizes, shares = sizes[order], (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    quantiles = np.interp(_LEVELS, shares, sizes)
    least = _SMALLEST * np.interp(0.5, shares, sizes)
    even = least * _RATIO ** np.arange(np.log(quantiles.max() / least) / np.log(_RATIO) + 2)
    inner = quantiles[(quantiles > least) & ~np.isin(quantiles, sizes)]
    return np.unique(np.append(even, inner))
