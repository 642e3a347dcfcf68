"""What `build` gives at some values of its parameters, as a search for a difference needs it: an `FBSDE` that
is fitted and valued, or a function of the paths that is averaged."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ... import _core
from ..._problems.equations import FBSDE
from ..._problems.feedback import some_controls
from ..._problems.spec import BackwardSpec, ForwardSpec
from ..._simulation.means import Averaging, Observation, Reduction, Sizes
from ..._simulation.settings import forward_equation
from ..._solving.bases import Basis
from ..._solving.fitting import Fitted, Fitter
from ..._solving.solution import Settings
from ..._support.arguments import Floats
from ..._support.progress import Report
from ..search.backward import FittedLevels
from ..search.common_bias.resolution import Intervals
from ..search.common_bias.unseen import unseen_outputs, unseen_payoff
from ..search.error_model import Design, Rates
from ..search.fits import Fits, fixed_times
from ..search.forward import ForwardSampler, PathLevels
from ..search.goals import Goal
from ..search.hierarchy import Hierarchy, Stepping
from ..search.regularity import forward_rates, rates_of
from ..search.samples import Group, LevelIndex
from .batches import Summing

Built: TypeAlias = FBSDE | Observation

_MOST_TILTED = 16  # outputs: of more, the far ones are within any tolerance that suits the others
_NUDGE = 1e-6  # of the values of going on, for the slopes of an action


class Options(NamedTuple):
    """Those of the verb that all variants share."""

    stepping: Stepping
    basis: Basis | None
    memory: Any
    seed: int
    threads: int
    tilt: Reduction = Reduction()  # of the paths of an expectation


class Values(NamedTuple):
    """The means of batches, by level, output and batch."""

    samples: Floats
    hedges: Floats  # that were taken off those
    actions: bytes = b""  # differs between problems that act differently at time 0


class Variant(abc.ABC):
    """It takes the `hierarchy` of another, with slightly other parameters, to share its random numbers."""

    sde: ForwardSpec
    shape: tuple[int, ...]  # of its value
    hierarchy: Hierarchy

    def __init__(self, built: Built, options: Options) -> None:
        self.built, self.options = built, options

    @staticmethod
    def of(built: Built, options: Options, hierarchy: Hierarchy | None = None) -> "Variant":
        return (
            Solved(built, options, hierarchy)
            if isinstance(built, FBSDE)
            else Averaged(built, options, hierarchy)
        )

    def moved(self, built: Built) -> "Variant":
        return Variant.of(built, self.options, self.hierarchy)

    def refined(self, rates: Rates | None, order: int | None = None, more: Sequence[float] = ()) -> "Variant":
        """Its steps are chosen for that `order`, whichever they have, and its grids hold `more` times."""
        return Variant.of(self.built, self.options, self._hierarchy(rates, order, more))

    def _hierarchy(
        self, rates: Rates | None, order: int | None = None, more: Sequence[float] = ()
    ) -> Hierarchy:
        stepping = self.options.stepping
        stepping = stepping._replace(order=order or stepping.order)
        hierarchy = Hierarchy(self.sde, stepping, self.times, rates, self.problem, more)
        hierarchy.settle_small_jumps()
        return hierarchy

    def for_goal(self, goal: Goal) -> "Variant":
        """With the tilt that a rare payoff needs. A fit chooses its own."""
        return self

    def is_tilted(self, level: LevelIndex) -> bool:
        return bool(self.options.tilt.tilt)

    def hidden_times(self, moved: "Variant", known: Sequence[float] = ()) -> list[float]:
        """Those that a moved problem needs beside the `known` ones, if it needs more than this. A pulse of
        the height 0 is no part of the value, but it is of the derivative in its height."""
        T, own = self.sde.T, moved.refined(moved.rates, None, known).hierarchy
        if own.intervals.count <= self.hierarchy.intervals.count or not own.rates:
            return list(known)
        breaks = moved.times if len(set(moved.times)) > len(set(self.times)) else []
        return [t for t in sorted({*known, *breaks, *(own.added * T)}) if 0 < t < T]

    @property
    def controls(self) -> Floats | None:
        """Some that are allowed, as columns."""
        return None if isinstance(self.problem, Observation) else some_controls(self.problem.controls)

    @property
    def outputs(self) -> int:
        return int(np.prod(self.shape))

    @property
    @abc.abstractmethod
    def problem(self) -> BackwardSpec | Observation: ...

    @property
    @abc.abstractmethod
    def observation(self) -> Observation:
        """Its payoff, as a function of the paths."""

    @property
    @abc.abstractmethod
    def times(self) -> list[float]:
        """Those that every grid must hold."""

    @property
    @abc.abstractmethod
    def rates(self) -> Rates | None: ...

    @property
    @abc.abstractmethod
    def levels(self) -> "FittedLevels | PlainLevels": ...

    @abc.abstractmethod
    def path_cost(self, level: LevelIndex) -> float: ...

    def fit_cost(self, level: LevelIndex) -> float:
        return 0.0

    def prepare(self, levels: Group, centre: "Variant", report: Report) -> float:
        """By the method of the variant at the `centre`. Gives the work."""
        return 0.0

    @abc.abstractmethod
    def source(self, levels: Group, seed: int, points: int) -> Summing: ...

    @abc.abstractmethod
    def values(self, levels: Group, means: Floats) -> Values:
        """From the means of what its source gave."""

    @abc.abstractmethod
    def unseen(self, level: LevelIndex) -> Floats:
        """For each output, as in a review."""


class Solved(Variant):
    def __init__(self, built: FBSDE, options: Options, hierarchy: Hierarchy | None) -> None:
        super().__init__(built, options)
        (order, grid, small_jumps, _), basis, memory, seed, threads, _ = options
        self.fitter = Fitter(built, "multistep", basis, memory, small_jumps, grid, threads, order)
        self.settings = Settings("multistep", repr(basis), small_jumps, grid, seed, order=self.fitter.order)
        self.sde, self.shape = self.problem.forward, self.problem.axis
        self.hierarchy = hierarchy or self._hierarchy(self.rates)
        self.fits = Fits(self.fitter, basis, self.hierarchy, seed)

    @property
    def problem(self) -> BackwardSpec:
        return self.fitter.spec

    @property
    def observation(self) -> Observation:
        return Observation(self.sde, self.problem.terminal, np.array([self.sde.T]))

    @property
    def times(self) -> list[float]:
        return fixed_times(self.fitter)

    @property
    def rates(self) -> Rates | None:
        return rates_of(self.fitter)

    @property
    def levels(self) -> FittedLevels:
        return FittedLevels(self.fits)

    def path_cost(self, level: LevelIndex) -> float:
        return self.fits.path_cost(level)

    def is_tilted(self, level: LevelIndex) -> bool:
        return self.fits[level].model.tilted

    def fit_cost(self, level: LevelIndex) -> float:
        return self.fits.new_fit_cost(level)

    def prepare(self, levels: Group, centre: Variant, report: Report) -> float:
        assert isinstance(centre, Solved)
        self.fitter.survey = centre.fitter.survey
        return self.fits.prepare(levels, report) if levels else 0.0

    def source(self, levels: Group, seed: int, points: int) -> Summing:
        return functools.partial(_path_values, [self.fits[level] for level in levels], seed, points)

    def values(self, levels: Group, means: Floats) -> Values:
        """An action at time 0 is taken on the mean of all batches, about which it is linear."""
        both, actions = means.reshape(2, len(levels), self.outputs, -1).copy(), b""
        for level, own in zip(levels, both.swapaxes(0, 1), strict=True):
            model = self.fits[level].model
            if not any(times[0] for times in model.exercise):
                continue
            going_on = own[0].mean(axis=1, keepdims=True)
            nudged = going_on + _NUDGE * (abs(going_on).max() or 1) * np.eye(self.outputs)
            y0 = model.act_at_start(going_on)
            slopes = (model.act_at_start(nudged) - y0) / np.diag(nudged - going_on)
            own[0] -= going_on
            own[:] = np.einsum("ij,hjb->hib", slopes, own)
            own[0] += y0
            actions += (slopes == 0).tobytes()
        return Values(both[0], both[1], actions)

    def unseen(self, level: LevelIndex) -> Floats:
        return unseen_payoff(self.fits[level], self.settings, nearly=True)[0]


def _path_values(fitted: list[Fitted], seed: int, points: int, *how: Any) -> Floats:
    sums = _core.path_values([one.model for one in fitted], seed, points, *how)
    return sums.reshape(2 * len(fitted) * fitted[0].spec.k, -1)


class PlainLevels(PathLevels):
    """As `FittedLevels`, for paths that need no fit."""

    def __init__(self, hierarchy: Hierarchy, takes_sobol: bool = True) -> None:
        self.hierarchy, self.takes_sobol = hierarchy, takes_sobol

    def design(self, level: LevelIndex) -> Design:
        return self.hierarchy.design(level)


class Averaged(Variant):
    def __init__(self, built: Observation, options: Options, hierarchy: Hierarchy | None) -> None:
        super().__init__(built, options)
        self._observation, self.sde, self.shape = built, built.spec, built.function.shape
        self.hierarchy = hierarchy = hierarchy or self._hierarchy(self.rates)
        T, self._costs = self.sde.T, dict[LevelIndex, float]()
        self._nodes = Intervals(T, [*self.times, *(hierarchy.added * T)], hierarchy.until * T).nodes

    @property
    def problem(self) -> Observation:
        return self._observation

    @property
    def observation(self) -> Observation:
        return self._observation

    @property
    def times(self) -> list[float]:
        return [*self._observation.times.tolist(), *forward_equation(self.sde).breaks]

    @property
    def rates(self) -> Rates | None:
        return forward_rates(self.sde, self.options.stepping.order)

    @property
    def levels(self) -> PlainLevels:
        return PlainLevels(self.hierarchy, not self.options.tilt.tilt)

    def for_goal(self, goal: Goal) -> Variant:
        stepping, _, _, seed, threads, _ = self.options
        if self.outputs > _MOST_TILTED or not self.unseen(self.levels.first_levels()[1]).any():
            return self
        sampler = ForwardSampler(self._observation, stepping, threads, goal.sampling)
        sampler.reduce_variance(goal, seed)
        tilted = self.options._replace(tilt=sampler.reduction)
        return Averaged(self._observation, tilted, self.hierarchy) if sampler.tilted else self

    def _cuts(self, level: LevelIndex) -> list[float]:
        """A path has as many terms over any horizon."""
        return [self.hierarchy.sde.T / self.sde.T * n for n in self.hierarchy.truncations.at(level.depth)]

    def _sizes(self, seed: int) -> Sizes:
        order, grid, small_jumps, _ = self.options.stepping
        return Sizes(1, 1, None, small_jumps, grid, seed, order)

    def _arguments(self, levels: Group, seed: int, points: int) -> tuple[Any, ...]:
        refinements = [(level.parts, self._cuts(level)) for level in levels]
        tilted = dataclasses.replace(self._observation, reduction=self.options.tilt)
        return tilted, self._sizes(seed), refinements, self._nodes, points, True

    def path_cost(self, level: LevelIndex) -> float:
        if level not in self._costs:
            self._costs[level] = Averaging(*self._arguments((level,), 0, 0)).cost
        return self._costs[level]

    def source(self, levels: Group, seed: int, points: int) -> Summing:
        return functools.partial(_output_sums, self._arguments(levels, seed, points))

    def values(self, levels: Group, means: Floats) -> Values:
        samples = means.reshape(len(levels), self.outputs, -1)
        return Values(samples, np.broadcast_to(0.0, samples.shape))

    def unseen(self, level: LevelIndex) -> Floats:
        sizes = self._sizes(0)._replace(steps=self.hierarchy.steps(level), truncation=self._cuts(level))
        return unseen_outputs(self._observation, sizes, nearly=True)


def _output_sums(arguments: tuple[Any, ...], *how: Any) -> Floats:
    observation, _, levels, *_ = arguments
    sums = _core.output_sums(Averaging(*arguments).core, *how)
    return sums.reshape(len(levels) * observation.function.handle.outputs, -1)
