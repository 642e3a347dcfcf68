"""First derivatives in all entries at once, from a sweep back along each path.

The quantities are the derivatives in each entry, for each output in turn.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._simulation.controls import control_times, find_controls
from ..._simulation.means import Averaging, Observation, Reduction, Sizes
from ..._solving.fitting import Fitted
from ..._support.arguments import Floats
from ..._support.executors import Rounds
from ..._support.progress import Report
from ..search.error_model import QUANTILE, Design, Probe
from ..search.fits import Fits
from ..search.goals import Goal
from ..search.planning import Limits
from ..search.sampler import Review
from ..search.samples import Group, LevelIndex, Request, Sample
from .adjoint import Adjoint
from .batches import BatchJob
from .differences import MOST_HALVINGS, models_of
from .traces import Indices, Lifted
from .transport import ACCURACY, SCALARS
from .variants import PlainLevels, Solved

# In the core's order.
_ROLES = "drift", "diffusion", "jump", "domain", "payoff", "driver", "boundary", "obstacle", "ceiling"
_KERNEL_SHARE = 1.0  # twice the width has four times the bias, but only twice if a step's height has a kink
_KERNEL_PEAK = 3  # what a step as high as the payoff's spread gives one path, in the usual derivative
_SWEEP_COST = 1.5  # of a path
_NODE_COST = 0.25  # nanoseconds, for each node of the payoff and each step in it
_NARROW, _WIDE, _BATCHES = 32, 256, 128  # a batch is a tile, so it grows wide once there are so many
_SLOPES_PER_ROW = 16  # that cost a batch as much as one of its sums
_TRACE_ACCURACY = 1e-6  # of the slopes of the traces' numbers
_CONTROL_PATHS, _CONTROL_WORK = 4096, 2e8  # of the controls' pilot, and the work ahead that pays for it
# A fit's noise moves a derivative at first order. So many other fits measure it, on so many paths.
_OTHER_FITS, _FIT_PATHS = 3, (2**12, 2**16)
_FIT_QUANTILE = 2.5  # of their deviation: Student's, less what the probe of the basis already holds


class _Slots:
    """Those of x0, of the moving numbers of each function, and of each measure. It pickles."""

    def __init__(self, adjoint: Adjoint) -> None:
        regularity, sde = adjoint.regularity, adjoint.traces.sde
        self.count, self.functions = sde.shape.d, dict[str, tuple[Lifted, int]]()
        self.of_number = np.full(adjoint.traces.numbers.size, -1)
        self.of_number[: self.count] = np.arange(self.count)
        for name, one in regularity.functions.items():
            places = np.concatenate([np.empty(0, int), *one.numbers])
            self.of_number[places] = self.count + np.arange(places.size)
            self.functions[name] = dataclasses.replace(one, numbers=[]), self.count
            self.count += places.size
        self.measures: list[tuple[int, Floats, int, float] | None] = [None] * len(sde.measures)
        self.firsts = dict[int, int]()  # of the measures that have slots
        for j in range(len(sde.measures)) if regularity.maps else adjoint.transports:
            knots = adjoint.transports[j].knots if j in adjoint.transports else np.empty(0)
            nodes, origin = (
                (regularity.maps[j].nodes or 0, regularity.maps[j].origin) if regularity.maps else (0, 0)
            )
            self.measures[j], self.firsts[j] = (self.count, knots, nodes, origin), self.count
            self.count += SCALARS + knots.size + 1 + 2 * nodes
        self._components = regularity.logarithmic.tolist(), regularity.roots.tolist()

    def problem(self) -> _core.LiftedProblem:
        lifted = {
            name: _core.Lifted(
                one.graph.compile(name), first, one.constants, one.tables, one.widths, one.controls > 0
            )
            for name, (one, first) in self.functions.items()
        }
        events, changes = (
            [lifted[name] for name in lifted if name.startswith(kind)] for kind in ("event", "change")
        )
        roles = list(map(lifted.get, _ROLES))
        return _core.LiftedProblem(roles, events, changes, self.measures, *self._components, self.count)


class _Level(NamedTuple):
    starts: Indices  # these three are a sparse matrix, from the slots to the entries
    slots: Indices
    slopes: Floats
    rules: Floats
    smoothing: float = 1.0
    extrapolates: bool = False
    fitted: Fitted | None = None


@dataclasses.dataclass(frozen=True, eq=False)
class _Sweep:
    paths: tuple[Any, ...]  # the arguments of an `Averaging`
    slots: _Slots
    levels: list[_Level]
    reduction: Reduction

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sweep, (self.paths, self.slots, self.levels, self.reduction)

    @functools.cached_property
    def core(self) -> _core.AdjointSweep:
        levels: list[Any] = [(*one[:-1], one.fitted and one.fitted.model) for one in self.levels]
        controls, _, times, *_ = self.reduction
        paths, problem = Averaging(*self.paths).core, self.slots.problem()
        return _core.AdjointSweep(paths, problem, levels, controls.handle if controls else None, times)

    def __call__(self, seed: int, points: int, *how: Any) -> Floats:
        rows = len(self.levels) * self.paths[0].function.handle.outputs * (len(self.levels[0].starts) - 1)
        controls = self.reduction.controls.handle.outputs if self.reduction.controls else 0
        return self.core.sums(seed, points, *how).reshape(rows + controls, -1)


class AdjointSampler:
    takes_sobol = True

    def __init__(self, adjoint: Adjoint, entries: Sequence[int], names: Sequence[str], goal: Goal) -> None:
        """`names` has that of each entry. Those of one name share their unit."""
        centre, (variant, self._extrapolates) = adjoint.centre, adjoint.stepped
        self._adjoint, self._entries, self._names, self._goal = adjoint, entries, np.array(names), goal
        self._variant = variant
        variant.prepare((), centre, None)
        self.hierarchy, self.controlled = variant.hierarchy, centre.outputs * len(entries)
        self._fits = variant.fits if isinstance(variant, Solved) and adjoint.needs_fit else None
        self._levels = variant.levels if self._fits else PlainLevels(self.hierarchy)
        self.first_levels, self.recover = self._levels.first_levels, self.hierarchy.recover
        self._smoothed = any(one.widths for one in adjoint.regularity.functions.values())
        self._observation, self._slots = centre.observation, _Slots(adjoint)
        self._level, self._cost = functools.cache(self._level_at), functools.cache(self._cost_at)
        self._sweeps: dict[Group, _Sweep] = {}
        self._reduction: Reduction | None = None
        self._values = self._spreads = np.zeros(self.controlled)  # of the last sample, and of a bare path
        self._peaks = np.empty(0)  # what one path may add at a remote step, under the first kernel
        self._report: Report = None

    @property
    def limits(self) -> Limits:
        return self._levels.limits._replace(
            most_halvings=MOST_HALVINGS * self._smoothed, spread=self._spreads
        )

    def design(self, level: LevelIndex) -> Design:
        design = self._levels.design(level)
        base = design.grids[-1]
        wider = Probe(base, base._replace(halvings=base.halvings - 1), _KERNEL_SHARE)
        return dataclasses.replace(design, difference=wider if self._smoothed else None)

    def _level_at(self, depth: int) -> _Level:
        adjoint, cuts, rows = self._adjoint, self.hierarchy.truncations.at(depth), []
        maps, compensated = adjoint.regularity.maps, adjoint.traces.sde.compensated
        for entry in self._entries:
            places, values, _ = adjoint.slopes[entry]
            slots = self._slots.of_number[places]
            slots, values = slots[slots >= 0], values[slots >= 0]
            for j, first in self._slots.firsts.items():
                if motion := adjoint.motions.get((entry, j)):
                    own = adjoint.transports[j].slots(motion, cuts[j], compensated, maps[j] if maps else None)
                    slots, values = np.append(slots, first + np.arange(own.size)), np.append(values, own)
            rows.append((slots, values))
        slots, values = (np.concatenate(part) for part in zip(*rows, strict=True))
        rules = np.concatenate([np.empty(0), *(one.rule(cuts[j]).ravel() for j, one in enumerate(maps))])
        return _Level(np.cumsum([0, *(len(one) for one, _ in rows)]), slots, values, rules)

    def _paths(self, group: Group, observation: Observation | None = None, paths: int = 1) -> tuple[Any, ...]:
        order, grid, small_jumps, _ = self._variant.options.stepping
        refinements = [(one.parts, self.hierarchy.truncations.at(one.depth)) for one in group]
        sizes = Sizes(1, paths, None, small_jumps, grid, self._variant.options.seed, order)
        return observation or self._observation, sizes, refinements, self.hierarchy.intervals.nodes

    def _sweep(self, group: Group, fitted: Sequence[Fitted | None]) -> _Sweep:
        levels = [
            self._level(one.depth)._replace(
                smoothing=2.0**-one.halvings, extrapolates=self._extrapolates and one.parts > 1, fitted=fit
            )
            for one, fit in zip(group, fitted, strict=True)
        ]
        return _Sweep(self._paths(group), self._slots, levels, self._reduction or Reduction())

    def _cost_at(self, parts: int, depth: int) -> float:
        paths, payoff = (
            Averaging(*self._paths((LevelIndex(parts, depth),))).cost,
            self._slots.functions["payoff"][0],
        )
        steps = _NODE_COST * len(payoff.graph.nodes) * len(payoff.widths)
        return paths + (_SWEEP_COST * paths + steps) * self._variant.outputs * (1 + self._extrapolates / 2)

    def path_cost(self, level: LevelIndex) -> float:
        fitted = self._fits.path_cost(level._replace(halvings=0)) if self._fits else 0
        return self._cost(level.parts, level.depth) + fitted

    def fit_cost(self, level: LevelIndex) -> float:
        return self._fits.fit_cost(level._replace(halvings=0)) * (1 + _OTHER_FITS / 2) if self._fits else 0.0

    def prepare(self, design: Design, report: Report) -> float:
        self._report = report
        self._sweeps.clear()
        return self._fits.prepare(models_of(design.levels), report) if self._fits else 0.0

    def job(self, request: Request, sweep: _Sweep | None = None) -> BatchJob:
        group, paths, seed, points = request
        if sweep is None and (sweep := self._sweeps.get(group)) is None:
            fitted = [self._fits[level._replace(halvings=0)] if self._fits else None for level in group]
            sweep = self._sweeps[group] = self._sweep(group, fitted)
        rows = len(group) * max(self.controlled, self._level(0).slots.size // _SLOPES_PER_ROW)
        least = int(np.clip(1 << (paths // _BATCHES).bit_length() >> 1, _NARROW, _WIDE))
        cost, steps = sum(map(self.path_cost, group)), self.hierarchy.steps(group[0])
        return BatchJob([functools.partial(sweep, seed, points)], request, rows, least, cost, steps)

    def _means(self, job: BatchJob, total: list[Floats], levels: int) -> tuple[Floats, Floats]:
        """Of the batches: by quantity and level, and by control."""
        values, controls = np.split(job.means(total)[0], [levels * self.controlled])
        return values.reshape(levels, self.controlled, -1).swapaxes(0, 1), controls

    def sample(self, requests: list[Request], rounds: Rounds) -> list[Sample]:
        jobs, samples = list(map(self.job, requests)), []
        for request, job, total in zip(
            requests, jobs, rounds.run(jobs, self._variant.options.threads), strict=True
        ):
            values, controls = self._means(job, total, len(request.group))
            self._values = values[:, 0].mean(axis=1)
            self._spreads = np.maximum(self._spreads, np.sqrt(job.size) * values[:, 0].std(axis=1))
            if not self._peaks.size:
                self._peaks = (
                    job.size * np.ptp(values[:, 0], axis=1) * self._adjoint.regularity.has_remote_step
                )
            samples.append(job.sample(job.controlled(values, controls) if controls.size else values))
        return samples

    def review(self, design: Design) -> Review:
        """Where no path has responded to an entry, one might as it does to the others of that name."""
        if design.rates:
            self.hierarchy.resolve(design.grids[0])
        with np.errstate(all="ignore"):
            needed = np.nan_to_num(QUANTILE * self._spreads / self._goal.allowed(self._values)).max() ** 2
            if self._reduction is None and needed * self.path_cost(design.grids[0]) > _CONTROL_WORK:
                self._reduction = self._controls(design.grids[-1])
                self._sweeps.clear()
        values = abs(self._values).reshape(-1, len(self._entries))
        kernel = _KERNEL_PEAK if self._smoothed else 1
        sizes = values + np.reshape(self._spreads + self._peaks * 2 ** design.grids[0].halvings, values.shape)
        for name in np.unique(self._names):
            largest = sizes[:, own := self._names == name].max(axis=1, keepdims=True)
            sizes[:, own] = kernel * np.where(largest > 0, largest, largest.max())
        measured = np.isin(self._entries, [entry for entry, _ in self._adjoint.motions])
        inexact = np.where(measured, ACCURACY, _TRACE_ACCURACY) * values
        return Review(self._fit_noise(design), unseen=sizes.ravel(), quadrature=inexact.ravel())

    def _controls(self, level: LevelIndex) -> Reduction:
        """Those of the payoff. Each derivative gets slopes of its own on them."""
        observation = self._observation
        if not (times := control_times(observation)):
            return Reduction()
        listening = dataclasses.replace(observation, reduction=Reduction(times=times))
        pilot, payoff = (
            Averaging(*self._paths((level,), listening, _CONTROL_PATHS)),
            observation.function.handle,
        )
        states, sums = np.split(pilot.core.states(_CONTROL_PATHS, 1, None)[0], [payoff.inputs])
        values = payoff(states)
        values = (values - values.mean(axis=1, keepdims=True)) / values.std(axis=1, keepdims=True)
        return find_controls(observation, times, sums, np.nan_to_num(values, posinf=0, neginf=0))

    def _fit_noise(self, design: Design) -> float | Floats:
        """From the derivatives under other fits, on the same paths."""
        if self._fits is None or design.regression is None:
            return 0.0
        fits, level = self._fits, design.grids[0]._replace(halvings=0)
        others = [
            Fits(fits.fitter, fits.basis, self.hierarchy, fits.seed ^ (1 + i)) for i in range(_OTHER_FITS)
        ]
        for other in others:
            other.prepare((level,), self._report)
        group = (design.grids[0],) * (1 + _OTHER_FITS)
        request = Request(group, int(np.clip(level.scale // len(group), *_FIT_PATHS)), fits.seed, 0)
        job = self.job(request, self._sweep(group, [one[level] for one in (fits, *others)]))
        values = self._means(job, job.run(fits.fitter.threads, self._report), len(group))[0]
        values = values - values.mean(axis=1, keepdims=True)
        squares = values.mean(axis=2) ** 2 - values.var(axis=2) / (values.shape[2] - 1)
        return np.asarray(_FIT_QUANTILE * np.sqrt(np.maximum(squares.sum(axis=1), 0) / _OTHER_FITS))
