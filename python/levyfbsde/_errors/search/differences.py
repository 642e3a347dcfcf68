"""Derivatives of y0 in one parameter, as differences between problems that share their random numbers.

The quantities are the first derivative and, if it is wanted, the second.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._simulation.means import MomentsJob
from ..._solving.fitting import Fitted
from ..._support.arguments import Floats
from ..._support.executors import Rounds, ranges
from ..._support.progress import Report
from .backward import FittedLevels
from .error_model import Design, Probe
from .fits import Fits
from .loop import Review
from .planning import Limits
from .samples import Group, Level, Request, Sample

_UNIT_PATHS = 2**15
_PROBE_SHARE = 1 / 2  # twice the bump has four times the bias, which gives 1/3; the rest is a margin
_MOST_HALVINGS = 8

# The first bump.
_WIDEST = 1 / 8  # of the parameter, or of 1 if that is as good as 0
_AS_GOOD_AS_ZERO = 1e-9
_NARROWEST = 2.0**-14  # of the widest: rounding then leaves five digits of a second derivative
_PILOT_PATHS = 4096
_MOST_CHANGE = 1 / 2  # of the spread of an unhedged path, by which the outermost bump may move y0
_SLIGHT_KINK = 1 / 50  # of the steepest slope
_CERTAIN = 3.0  # standard errors


class Stencil(NamedTuple):
    """Weights on the values at so many bumps from the centre. Both differences are of second order."""

    first: dict[int, float]
    second: dict[int, float]

    def mirrored(self) -> "Stencil":
        return Stencil({-k: -w for k, w in self.first.items()}, {-k: w for k, w in self.second.items()})

    def weights(self, bump: float) -> list[dict[float, float]]:
        """By the parameter's offset, for each derivative."""
        return [{k * bump: w / bump**n for k, w in row.items()} for n, row in enumerate(self, 1)]


CENTRAL = Stencil({-1: -0.5, 1: 0.5}, {-1: 1, 0: -2, 1: 1})
FORWARD = Stencil({0: -1.5, 1: 2, 2: -0.5}, {0: 2, 1: -5, 2: 4, 3: -1})


def _reward(fitted: Fitted) -> float:
    """For stopping at once."""
    problem = fitted.spec
    if problem.obstacle is None or (problem.exercise is not None and problem.exercise[0] > 0):
        return -math.inf
    return float(problem.obstacle.handle(np.append(0.0, problem.forward.x0)[:, None])[0, 0])


def _path_values(fitted: Fitted, seed: int, threads: int, report: Report) -> Floats:
    """Two rows: samples of y0, and the hedges that were taken off them."""
    rows = _core.path_values(fitted.model, seed, _PILOT_PATHS, threads, report).reshape(2, -1)
    if (reward := _reward(fitted)) >= rows[0].mean():
        rows[0], rows[1] = reward, 0
    return rows


class _Differences(MomentsJob):
    """`fitted` is by problem and model, and `weights` by quantity, level and problem. Each level reads the
    model at its entry of `places`. The sample has each level twice: with its values, and with its hedges."""

    unit = _UNIT_PATHS

    def __init__(
        self, fitted: list[list[Fitted]], weights: Floats, places: list[int], paths: int, seed: int
    ) -> None:
        super().__init__(fitted, weights, places, paths, seed)
        self._models = [[one.model for one in models] for models in fitted]
        self._rewards = [_reward(one) for models in fitted for one in models]
        self._weights, self._places, self._seed = weights.ravel().tolist(), places, seed
        self.paths, self.steps = paths, len(fitted) * (len(fitted[0][0].model.grid) - 1)
        self.cost = sum(model.cost for models in self._models for model in models)

    def results(self, first: int, last: int, threads: int, progress: Report) -> list[_core.Moments]:
        return [self._moments(*span, threads, progress) for span in ranges(first, last, self.unit)]

    def _moments(self, first: int, last: int, threads: int, report: Report) -> _core.Moments:
        run = functools.partial(_core.differences, self._models, self._places, self._weights)
        moments, values = run([None] * len(self._rewards), self._seed + first, last - first, threads, report)
        stopped = [r if r >= value else None for r, value in zip(self._rewards, values, strict=True)]
        if any(reward is not None for reward in stopped):
            moments, _ = run(stopped, self._seed + first, last - first, threads, None)
        return moments


def _prepared(fits_at: Callable[[float], Fits], offset: float, levels: Group, report: Report) -> float:
    """Fits a bumped problem by the method of the one at the centre, and gives the work."""
    fits_at(offset).fitter.survey = fits_at(0).fitter.survey
    return fits_at(offset).prepare(levels, report)


class Bump(NamedTuple):
    stencil: Stencil
    size: float
    kinked: bool  # whether y0 still has a kink within the narrowest bump


def first_bump(fits_at: Callable[[float], Fits], value: float, report: Report) -> Bump:
    """The widest over which y0 is smooth. Two bumps that are both wider than its features would agree, and
    both be wrong. `fits_at(offset)` raises where the parameter may not go, and the stencil then leans
    away."""
    level = FittedLevels(fits_at(0)).first_levels()[1]
    widest = _WIDEST * (abs(value) if abs(value) > _AS_GOOD_AS_ZERO else 1)

    @functools.cache
    def values(offset: float) -> Floats:
        _prepared(fits_at, offset, (level,), report)
        fits = fits_at(offset)
        return _path_values(fits[level], fits.seed, fits.fitter.threads, report)

    def least(weights: dict[float, float]) -> float:
        """The size of a difference, as far as it is certain."""
        rows = np.sum([w * (values(offset)[0] - values(0)[0]) for offset, w in weights.items()], axis=0)
        return max(abs(float(rows.mean())) - _CERTAIN * float(rows.std()) / math.sqrt(_PILOT_PATHS), 0)

    def narrowed(stencil: Stencil, size: float) -> Bump:
        spread = float(values(0).sum(axis=0).std())
        while True:
            (_, near), (_, far) = stencil.weights(size), stencil.weights(2 * size)
            change = max(least({offset: 1}) for offset in (min(far), max(far)))
            # At a kink the second difference doubles when the bump halves. This is then the slope's error.
            kink = size * least({k: near.get(k, 0) - far.get(k, 0) for k in near | far})
            slope = max(change / max(map(abs, far)), size * least(near))
            kinked = kink > _SLIGHT_KINK * slope and kink * size > 1e-12 * abs(values(0)[0, 0])
            # A start that stops at once for some bumps only has a kink between them, which noise may hide.
            kinked |= len({bool(np.ptp(values(offset)[0])) for offset in near | far}) > 1
            excess = change / max(_MOST_CHANGE * spread, 1e-3 * abs(values(0)[0, 0]), 1e-300)
            if (excess <= 1 and not kinked) or size <= _NARROWEST * widest:
                return Bump(stencil, size, kinked)
            size = max(size / min(max(1.2 * excess, 2 * kinked), 16), _NARROWEST * widest)

    values(0)
    sides = (FORWARD, FORWARD.mirrored())
    for stencil, share in [(CENTRAL, 1), (CENTRAL, 8), *((side, 4) for side in sides), (CENTRAL, 256)]:
        with contextlib.suppress(ValueError, ArithmeticError):
            return narrowed(stencil, widest / share)
    return narrowed(CENTRAL, _NARROWEST * widest)


class DifferenceSampler(FittedLevels):
    def __init__(self, fits_at: Callable[[float], Fits], bump: Bump, second: bool) -> None:
        super().__init__(fits_at(0))
        self._fits_at, self._bump, self.controlled = fits_at, bump, 1 + second
        self._ready: set[Level] = set()

    @property
    def limits(self) -> Limits:
        return super().limits._replace(most_halvings=_MOST_HALVINGS)

    def design(self, level: Level) -> Design:
        design = super().design(level)
        base = design.grids[-1]
        wider = base._replace(halvings=base.halvings - 1)
        return dataclasses.replace(design, difference=Probe(base, wider, _PROBE_SHARE))

    def _weights(self, level: Level) -> list[dict[float, float]]:
        return self._bump.stencil.weights(self._bump.size / 2.0**level.halvings)[: self.controlled]

    def _offsets(self, *levels: Level) -> list[float]:
        return sorted({offset for level in levels for row in self._weights(level) for offset in row})

    def path_cost(self, level: Level) -> float:
        return len(self._offsets(level)) * self.fits.path_cost(level._replace(halvings=0))

    def fit_cost(self, level: Level) -> float:
        problems = len(self._offsets(level, level._replace(halvings=level.halvings - 1)))
        return 0.0 if level in self._ready else problems * self.fits.new_fit_cost(level._replace(halvings=0))

    def prepare(self, design: Design, report: Report) -> float:
        models = _models(design.levels)
        work = sum(
            _prepared(self._fits_at, offset, models, report) for offset in self._offsets(*design.levels)
        )
        self._ready.update(design.levels)
        return work

    def sample(self, requests: list[Request], rounds: Rounds) -> list[Sample]:
        totals = rounds.run([self._job(*one) for one in requests], self.fits.fitter.threads)
        return [
            Sample.of_moments(one.group, total.with_controls())
            for one, total in zip(requests, totals, strict=True)
        ]

    def _job(self, group: Group, paths: int, seed: int) -> _Differences:
        # The noise depends on which levels share it, so every problem is valued on the same ones.
        offsets, models = self._offsets(*group), _models(group)
        fitted = [[self._fits_at(offset)[level] for level in models] for offset in offsets]
        weights = np.array(
            [[[row.get(x, 0) for x in offsets] for row in self._weights(one)] for one in group]
        )
        places = [models.index(level._replace(halvings=0)) for level in group]
        return _Differences(fitted, weights.swapaxes(0, 1), places, paths, seed)

    def review(self, design: Design) -> Review:
        if design.rates:
            self.hierarchy.resolve(design.grids[0], 0)
        return Review()


def _models(group: Group) -> Group:
    return tuple(dict.fromkeys(level._replace(halvings=0) for level in group))
