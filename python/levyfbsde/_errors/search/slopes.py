"""z0 and gamma0 after a search, from differences between fresh paths that start on either side of x0.

The valuation corrects the fitted Z by weighting a path's later residuals with its first Brownian increment.
That leaves out the error of the first regression itself, which a difference over one step supplies. Beside a
barrier the weights fail, since they give the mean of Z over a step in which many paths stop. There whole
paths are differenced.
"""

import contextlib
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._measures.measure import core_measure
from ..._problems.spec import ForwardSpec
from ..._simulation.means import Sizes, stopped_states
from ..._solving.fitting import Fitted
from ..._solving.solution import Settings
from ..._support.arguments import Floats
from ..._support.deadline import OutOfTime
from ..._support.progress import Report
from ..._tracing import Coefficient
from .error_model import MISSED, QUANTILE, Assessment, Design, Probe, assess
from .regularity import is_watched
from .samples import Group, Means, Pool, Sample

# In deviations of the finest grid's first step.
_BESIDE = 2.0  # from a barrier: further off, the three grids show the bias of the weights
_BESIDE_ONE_GRID = 4.0  # where nothing else shows it, and a chance of 1e-4 to stop is all that is left
_NARROW = 1 / 8  # a bump whose own bias is 0.3%, even if Y steps at the first grid time

_WIDEST = 1 / 8  # of the deviation over the horizon, for the bump of whole paths
_OFFSETS = 0, 1, 2, 4  # in bumps: a one-sided difference of second order, and the same at twice the bump
_DIFFERENCES = np.array([[-1.5, 2, -0.5, 0], [-0.75, 0, 1, -0.25]])
_PROBE_SHARE = 1 / 2  # twice the bump has four times the bias, which gives 1/3; the rest is a margin
_MOST_HALVINGS = 60  # of a bump, after which it is lost in rounding
_MOST_NARROWINGS = 3  # of a bump whose bias stands out, each to a quarter
_SHARE = 1 / 12  # of the search's work, which whole paths add to it
_SLIGHT_WORK = 1e7  # about nanoseconds, which a small search may add too
_FEW_ENTRIES = 3  # of z0, whose corrections are taken whole
_CHANCE = 3  # deviations of the sum of their squared noises
_BATCHES = 32  # whose spread gives the noise of a Γ that is not linear in y
_FEWEST_IN_BATCH = 4  # paths, whose noise biases such a Γ
_FEWEST_JUMPS = 30  # in the first step of all paths, whose mean is then nearly normal
_FEWEST_PATHS = 512
_MOST_FIRST_STEPS = 2**13  # which a grid of one or two steps would exceed, at a cost like the search's
_FEWEST_EACH = 32  # for each Brownian motion, which give a variance within a half
_MOST_STATES = 2**22  # entries of one call


def _at_time_zero(function: Coefficient, points: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return function.handle(np.vstack([np.zeros(points.shape[1]), points]))


def _toward(fitted: Floats, unbiased: Floats, noise: Floats) -> Floats:
    """Among many entries, only as much of the correction as stands out from its noise (James and Stein)."""
    chance = np.sum(noise**2) * (1 + _CHANCE * math.sqrt(2 / noise.size))
    size = np.sum((unbiased - fitted) ** 2)
    if noise.size <= _FEW_ENTRIES or not size > 0:
        return unbiased
    return unbiased + min(float(chance / size), 1) * (fitted - unbiased)


class _Start(NamedTuple):
    """The state after any events at time 0, and the diffusion's columns there."""

    sde: ForwardSpec
    x: Floats
    columns: Floats

    def moved(self, bumps: Floats) -> Floats:
        """A point for each Brownian motion, had that moved by its bump."""
        return self.x[:, None] + self.columns * bumps

    def sides(self, points: Floats) -> Floats:
        """A row for each side of a domain that is always watched."""
        if self.sde.domain is None or self.sde.monitor is not None:
            return np.ones((1, points.shape[1]))
        return _at_time_zero(self.sde.domain, points)

    def room(self, bumps: Floats, reach: Sequence[float]) -> Floats:
        """Each bump, halved until those multiples of it stay within the bounds and the domain."""
        lower, upper = self.sde.bounds[..., None]
        for _ in range(_MOST_HALVINGS):
            fits = np.ones(bumps.size, bool)
            for points in (self.moved(times * bumps) for times in reach):
                fits &= ((lower <= points) & (points <= upper)).all(axis=0)
                fits &= (self.sides(np.where(fits, points, self.x[:, None])) > 0).all(axis=0)
                entries = _at_time_zero(self.sde.diffusion, np.where(fits, points, self.x[:, None]))
                fits &= np.isfinite(entries).all(axis=0)  # a root has a bound that need not be declared
            if fits.all():
                break
            bumps = np.where(fits, bumps, bumps / 2)
        return np.where(fits, bumps, 0)

    def meets_side(self, distance: float) -> bool:
        """Whether the Brownian motions reach one by moving so far, in any direction if it is flat."""
        here, far = self.sides(self.x[:, None]), np.full(self.columns.shape[1], distance)
        lower, upper = self.sde.bounds[..., None]
        there = [self.sides(np.clip(self.moved(bumps), lower, upper)) for bumps in (far, -far)]
        with np.errstate(invalid="ignore"):  # a side that is not there yet is infinite
            falls = np.fmax(here - np.minimum(*there), 0)
        return bool(here.min() > 0 and not np.all(np.hypot.reduce(falls, axis=1, keepdims=True) < here))


def _start(fitted: Fitted, how: Settings) -> _Start:
    sde = fitted.spec.forward
    x = sde.x0
    if any(event.times[0] <= 0 for event in sde.events):
        sizes = Sizes(1, 1, fitted.model.truncations, how.small_jumps, how.grid, 0, how.order)
        x = stopped_states(sde, sizes, np.zeros(1))[0][:, 0, 0]
    entries = _at_time_zero(sde.diffusion, x[:, None])[:, 0]
    columns = np.diag(entries) if sde.shape.diagonal_diffusion else entries.reshape(x.size, -1)
    return _Start(sde, x, columns)


@dataclasses.dataclass(frozen=True)
class Slopes:
    """`fitted` has the design's levels, and the search's samples took that `work` and those `paths`."""

    design: Design
    fitted: Sequence[Fitted]
    how: Settings
    work: float
    paths: int
    threads: int
    report: Report

    def controls(self, found: Assessment, estimate: _core.StartEstimate) -> tuple[Floats, Floats]:
        """The entries of z0 and then of gamma0, and their errors, from what the search `found` and an
        estimate on all the levels."""
        values, errors, levels = found.value.copy(), found.error.total, found.means.levels
        k = self.fitted[0].spec.k
        z = slice(k, k + len(estimate.z))
        means = Means(levels, found.means.values[z], found.means.covariances[z])
        own = np.reshape(estimate.fitted, (-1, len(levels)))[z]
        start, deviation = _start(self.fitted[0], self.how), math.sqrt(self.fitted[0].model.grid[1])
        if start.sides(start.x[:, None]).min() <= 0:
            return values[k:], errors[k:]
        near = deviation * (_BESIDE if self.design.rates else _BESIDE_ONE_GRID)
        beside = start.meets_side(max(near, _WIDEST * math.sqrt(start.sde.T)))
        doubtful = z.stop + np.flatnonzero(
            np.broadcast_to(
                bool(estimate.gamma) and (beside or np.tile(self._weights_fail(start), k)),
                len(estimate.gamma),
            )
        )
        try:
            if start.columns.any():
                if beside:
                    found = self._beside_a_side(start)
                else:
                    corrected = self.fitted[0].model.corrects_first_step
                    found = assess(
                        means if corrected else self._after_first_step(start, means, own), self._design
                    )
                values[z] = _toward(own[:, 0], found.value, found.standard_error)
                errors[z] = found.error.total + abs(values[z] - found.value)
            if doubtful.size:
                # The weights and the rule err in unrelated ways, so the interval holds both answers.
                gammas, noise = (row[doubtful - z.stop] for row in self._gammas())
                errors[doubtful] += abs(values[doubtful] - gammas) + QUANTILE * noise
                if beside or not is_watched(start.sde):  # else the step at the boundary spoils the rule more
                    values[doubtful] = gammas
        except (OutOfTime, _core.NumericalError):  # y0 stands, though no path from x0 met that state
            errors[z] = np.inf if beside else errors[z]
            errors[doubtful] = np.inf
        return values[k:], errors[k:]

    def _weights_fail(self, start: _Start) -> NDArray[np.bool_]:
        """For each measure. They give the mean of Γ over the first step, in which paths may jump out of the
        domain, or hardly any may have a jump that counts. Where long steps have no bias, no other grid shows
        that of this mean, or the error of the first regression."""
        sde, measures = start.sde, [core_measure(one) for one in start.sde.measures]
        # Of the jumps that carry the variance.
        rates = np.array([one.moment(2) ** 2 / (one.moment(4) or 1) for one in measures])
        if sde.intensity is not None:
            rates *= _at_time_zero(sde.intensity, start.x[:, None])[:, 0]
        few = (rates > 0) & (rates * self.fitted[0].model.grid[1] * self.paths < _FEWEST_JUMPS)
        few |= self.design.rates is None and not self.fitted[0].model.corrects_first_step
        return np.asarray((few | is_watched(sde)) & np.array([not one.dimension for one in measures], bool))

    @property
    def _design(self) -> Design:
        """Near an exercise boundary, Z follows no power of the steps until they resolve its distance."""
        problem = self.fitted[0].spec
        any_time = problem.obstacles and problem.exercise is None
        return dataclasses.replace(self.design, hidden=1.0) if any_time else self.design

    @property
    def _whole_paths(self) -> int:
        cost = len(_OFFSETS) * sum(one.model.cost for one in self.fitted)
        return int(max(max(_SHARE * self.work, _SLIGHT_WORK) / cost, _FEWEST_PATHS))

    def _gammas(self) -> tuple[Floats, Floats]:
        """On the finest grid, with their standard errors."""
        model, measures = self.fitted[0].model, len(self.fitted[0].spec.forward.measures)
        each = max(self._whole_paths // (_BATCHES * measures), _FEWEST_IN_BATCH)
        rows = _core.start_gammas(model, _BATCHES, each, self.how.seed ^ 1, self.threads, self.report)
        rows = rows.reshape(-1, _BATCHES)
        return rows.mean(axis=1), rows.std(axis=1, ddof=1) / math.sqrt(_BATCHES)

    def _values(self, models: Sequence[Fitted], points: Floats, each: int, whole: bool, seed: int) -> Floats:
        """By model, component of Y and point, and path."""
        handles, parts = [one.model for one in models], 1 + points.size * each // _MOST_STATES
        rows = [
            _core.start_values(
                handles, np.repeat(part, each, axis=1), whole, seed + i, self.threads, self.report
            )
            for i, part in enumerate(np.array_split(points, min(parts, points.shape[1]), axis=1))
        ]
        shape = len(models), self.fitted[0].spec.k, -1, each
        return np.concatenate([row.reshape(shape) for row in rows], axis=2).reshape(len(models), -1, each)

    def _after_first_step(self, start: _Start, means: Means, own: Floats) -> Means:
        values, covariances, count = means.values.copy(), means.covariances.copy(), start.columns.shape[1]
        for i, fitted in enumerate(self.fitted):
            grid = fitted.model.grid
            bumps = start.room(np.full(count, _NARROW * math.sqrt(grid[1])), (-2, 2))
            # One step has 1 / N of a path's variance, and a weight has N times a difference's.
            paths = self.work / sum(one.model.cost for one in self.fitted) / (grid.size - 1) ** 2
            each = max(int(min(paths, _MOST_FIRST_STEPS)) // count, _FEWEST_PATHS // count, _FEWEST_EACH)
            up, down = (
                self._values([fitted], start.moved(side * bumps), each, False, self.how.seed ^ i)[0]
                for side in (1, -1)
            )
            bumps = np.resize(bumps, len(own))
            moved = bumps > 0
            slopes = (up - down)[moved] / (2 * bumps[moved, None])
            values[moved, i] += slopes.mean(axis=1) - own[moved, i]
            covariances[moved, i, i] += slopes.var(axis=1, ddof=1) / each
        return Means(means.levels, values, covariances)

    def _beside_a_side(self, start: _Start) -> Assessment:
        count = start.columns.shape[1]
        widest = np.full(count, _WIDEST * math.sqrt(start.sde.T))
        up, down = (start.room(side * widest, range(1, 2 * _OFFSETS[-1] + 1)) for side in (1, -1))
        bumps = np.where(up >= -down, up, down)
        each = max(self._whole_paths // count, _FEWEST_EACH)
        found = self._differenced(start, bumps, each)
        with contextlib.suppress(OutOfTime):
            for _ in range(_MOST_NARROWINGS):
                if not (wide := found.irreducible.difference > found.error.statistical).any():
                    break
                found = self._differenced(
                    start, bumps := np.where(wide.reshape(-1, count).any(axis=0), bumps / 4, bumps), each
                )
        return found

    def _differenced(self, start: _Start, bumps: Floats, each: int) -> Assessment:
        design = self._design
        values = np.array(
            [
                self._values(self.fitted, start.moved(k * bumps), each, True, self.how.seed ^ 1)
                for k in _OFFSETS
            ]
        )
        lengths = np.resize(np.where(bumps != 0, bumps, np.inf), values.shape[2])
        near, far = np.einsum("ro,olqp->rqlp", _DIFFERENCES, values - values[0]) / lengths[:, None, None]
        rows = np.concatenate([near, far[:, :1]], axis=1)
        wider = design.grids[0]._replace(halvings=-1)
        levels: Group = (*design.levels, wider)
        centred = rows - rows.mean(axis=2, keepdims=True)
        covariances = np.einsum("qip,qjp->qij", centred, centred) / (each * (each - 1))
        means = Pool([Sample(levels, rows.mean(axis=2), covariances, each)], levels).means
        # Where few paths stop at one offset and not at another, a sample may hold none.
        unseen = MISSED * np.ptp(values[:, 0], axis=(0, 2)) / abs(lengths) / each
        probe = Probe(design.grids[0], wider, _PROBE_SHARE)
        return assess(means, dataclasses.replace(design, difference=probe), unseen=unseen)
