"""Derivatives of y0 in one parameter, as differences between problems that share their random numbers.

The quantities are the first derivative and, if it is wanted, the second.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ... import _core
from ..._simulation.means import MomentsJob
from ..._solving.fitting import Fitted
from ..._support.arguments import Floats
from ..._support.executors import Rounds, ranges
from ..._support.progress import Report
from ..search.backward import FittedLevels
from ..search.error_model import Design, Probe
from ..search.fits import Fits
from ..search.loop import Review
from ..search.planning import Limits
from ..search.samples import Group, LevelIndex, Request, Sample
from .bumps import Bump, prepare_bumped, reward

_UNIT_PATHS = 2**15
# Twice the bump has four times the bias, which gives 1/3. A kink at two thirds of the bump would need 1.
_PROBE_SHARE = 2 / 3
_KINK_SHARE = 1.3  # a kink at the centre needs 1; the rest is a margin
_MOST_HALVINGS = 8
_KINKED = 1000  # added to the halvings of the level that allows for a kink


class _Differences(MomentsJob):
    """`fitted` is by problem and model, and `weights` by quantity, level and problem. Each level reads the
    model at its entry of `places`. The sample has each level twice: with its values, and with its hedges."""

    def __init__(
        self,
        fitted: list[list[Fitted]],
        weights: Floats,
        places: list[int],
        paths: int,
        seed: int,
        points: int,
    ) -> None:
        super().__init__(fitted, weights, places, paths, seed, points)
        self._points = points
        self.unit = max(_UNIT_PATHS, self._points)
        self._models = [[one.model for one in models] for models in fitted]
        self._rewards = [reward(one) for models in fitted for one in models]
        self._weights, self._places, self._seed = weights.ravel().tolist(), places, seed
        self.paths, self.steps = paths, len(fitted) * (len(fitted[0][0].model.grid) - 1)
        self.cost = sum(model.cost for models in self._models for model in models)

    def results(self, first: int, last: int, threads: int, progress: Report) -> list[_core.Moments]:
        return [self._moments(*span, threads, progress) for span in ranges(first, last, self.unit)]

    def _moments(self, first: int, last: int, threads: int, report: Report) -> _core.Moments:
        run = functools.partial(_core.differences, self._models, self._places, self._weights)
        moments, values = run(
            [None] * len(self._rewards), self._points, self._seed + first, last - first, threads, report
        )
        stopped = [r if r >= value else None for r, value in zip(self._rewards, values, strict=True)]
        if any(one is not None for one in stopped):
            moments, _ = run(stopped, self._points, self._seed + first, last - first, threads, None)
        return moments


class DifferenceSampler(FittedLevels):
    def __init__(self, fits_at: Callable[[float], Fits], bump: Bump, second: bool) -> None:
        super().__init__(fits_at(0))
        self._fits_at, self._bump, self.controlled = fits_at, bump, 1 + second
        self._ready: set[LevelIndex] = set()

    @property
    def limits(self) -> Limits:
        return super().limits._replace(most_halvings=_MOST_HALVINGS, spread=0.0)  # which is that of y0

    def design(self, level: LevelIndex) -> Design:
        design = super().design(level)
        base = design.grids[-1]
        wider = base._replace(halvings=base.halvings - 1)
        central = min(self._bump.stencil.first) < 0 < max(self._bump.stencil.first)
        kink = Probe(base, base._replace(halvings=base.halvings + _KINKED), _KINK_SHARE) if central else None
        return dataclasses.replace(design, difference=Probe(base, wider, _PROBE_SHARE), kink=kink)

    def _weights(self, level: LevelIndex) -> list[dict[float, float]]:
        kinked = level.halvings > _KINKED / 2
        stencil, size = self._bump.stencil, self._bump.size / 2.0 ** (level.halvings - kinked * _KINKED)
        first, second = stencil.weights(size)
        if kinked:
            # Over a kink near the centre, every central difference gives the mean of the two slopes. But the
            # second difference halves as the bump doubles, and this much of that change is the first's error.
            far = stencil.weights(2 * size)[1]
            first = {x: first.get(x, 0) + size * (second.get(x, 0) - far.get(x, 0)) for x in second | far}
        return [first, second][: self.controlled]

    def _offsets(self, *levels: LevelIndex) -> list[float]:
        return sorted({offset for level in levels for row in self._weights(level) for offset in row})

    def path_cost(self, level: LevelIndex) -> float:
        return len(self._offsets(level)) * self.fits.path_cost(level._replace(halvings=0))

    def fit_cost(self, level: LevelIndex) -> float:
        problems = len(self._offsets(level, level._replace(halvings=level.halvings - 1)))
        return 0.0 if level in self._ready else problems * self.fits.new_fit_cost(level._replace(halvings=0))

    def prepare(self, design: Design, report: Report) -> float:
        models = _models(design.levels)
        work = sum(
            prepare_bumped(self._fits_at, offset, models, report) for offset in self._offsets(*design.levels)
        )
        self._ready.update(design.levels)
        return work

    def sample(self, requests: list[Request], rounds: Rounds) -> list[Sample]:
        totals = rounds.run([self._job(*one) for one in requests], self.fits.fitter.threads)
        return [
            Sample.of_moments(one, total.with_controls()) for one, total in zip(requests, totals, strict=True)
        ]

    def _job(self, group: Group, paths: int, seed: int, points: int) -> _Differences:
        # The noise depends on which levels share it, so every problem is valued on the same ones.
        offsets, models = self._offsets(*group), _models(group)
        fitted = [[self._fits_at(offset)[level] for level in models] for offset in offsets]
        weights = np.array(
            [[[row.get(x, 0) for x in offsets] for row in self._weights(one)] for one in group]
        )
        places = [models.index(level._replace(halvings=0)) for level in group]
        return _Differences(fitted, weights.swapaxes(0, 1), places, paths, seed, points)

    def review(self, design: Design) -> Review:
        if design.rates:
            self.hierarchy.resolve(design.grids[0])
        rows = self._weights(design.grids[0])
        return Review(unseen=self._bump.rare * np.array([max(map(abs, row.values())) for row in rows]))


def _models(group: Group) -> Group:
    return tuple(dict.fromkeys(level._replace(halvings=0) for level in group))
