"""The levels of an expectation. The quantities are the function's outputs."""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from ... import _core
from ..._simulation.means import Averaging, Observation, Reduction, Sizes
from ..._simulation.settings import forward_equation
from ..._support.arguments import Floats
from ..._support.executors import Rounds
from ..._support.progress import Report
from .common_bias.far_states import FarTail, far_tail
from .common_bias.unseen import unseen_outputs
from .error_model import Design
from .goals import Goal
from .hierarchy import Hierarchy, Stepping
from .planning import Limits
from .reduction import choose_reduction
from .regularity import forward_rates
from .sampler import Review
from .samples import Group, LevelIndex, Request, Sample

_DEFENSIVE = 0.1  # the share of plain paths under a tilt


class PathLevels:
    """What all samplers of paths that need no fit share."""

    hierarchy: Hierarchy

    @property
    def limits(self) -> Limits:
        limits = self.hierarchy.limits
        return limits if self.hierarchy.rates else limits._replace(most_parts=1)

    def first_levels(self) -> list[LevelIndex]:
        return self.hierarchy.first_levels() if self.hierarchy.rates else [LevelIndex(1)] * 3


class ForwardSampler(PathLevels):
    def __init__(
        self, observation: Observation, stepping: Stepping, threads: int, sampling: str | None = None
    ) -> None:
        self._observation, self._threads = observation, threads
        sde = observation.spec
        times = [*observation.times.tolist(), *forward_equation(sde).breaks]
        self.hierarchy = Hierarchy(sde, stepping, times, forward_rates(sde, stepping.order), observation)
        self.controlled = observation.function.handle.outputs
        self.path_cost = functools.cache(self._path_cost)
        self._exact = False  # whether the increments have their exact law, so that one level is all there is
        if self.hierarchy.rates is None and stepping.truncation is None:
            self._exact = Averaging(observation, self._sizes(1, 0, sampling), nodes=self._nodes).core.exact
        self._spreads = np.zeros(self.controlled)  # the largest of any sample
        self._tail: FarTail | None = None

    @property
    def reduction(self) -> Reduction:
        return self._observation.reduction

    @property
    def tilted(self) -> bool:
        return bool(self._observation.reduction.tilt)

    @property
    def takes_sobol(self) -> bool:
        """Exact increments come by rejection, and cost far less than the series."""
        increments = self._exact and any(np.isinf(one.moment(0)) for one in self._observation.spec.measures)
        return not (self.tilted or increments)

    @property
    def _nodes(self) -> tuple[float, ...]:
        return self.hierarchy.intervals.nodes if self.hierarchy.rates else ()

    def _sizes(self, paths: int, seed: int, sampling: str | None = None) -> Sizes:
        order, grid, small_jumps, _ = self.hierarchy.stepping
        return Sizes(1, paths, None, small_jumps, grid, seed, order, sampling)

    def sizes(self, level: LevelIndex) -> Sizes:
        """Of a single run that is like the level's."""
        cuts = None if self._exact else self.hierarchy.truncations.at(level.depth)
        return self._sizes(1, 0)._replace(steps=self.hierarchy.steps(level), truncation=cuts)

    def _averaging(self, group: Group, paths: int, seed: int, points: int = 0) -> Averaging:
        cuts = self.hierarchy.truncations.at
        levels = [(one.parts, [] if self._exact else cuts(one.depth)) for one in group]
        return Averaging(self._observation, self._sizes(paths, seed), levels, self._nodes, points)

    def reduce_variance(self, goal: Goal, seed: int) -> Goal:
        """Before the search, if the goal needs enough paths to pay for it. That may settle its sampling."""
        observation, level = self._observation, self.first_levels()[1]
        unseen = functools.cache(lambda: unseen_outputs(observation, self.sizes(level), nearly=True))

        def pilot(of: Observation, paths: int, sampling: str | None = None) -> Averaging:
            levels = [(level.parts, self.hierarchy.truncations.at(level.depth))]
            return Averaging(of, self._sizes(paths, seed, sampling), levels, self._nodes)

        # So few steps may blow up, from which the search knows how to recover.
        with np.errstate(all="ignore"), contextlib.suppress(_core.NumericalError):
            even = self.takes_sobol and goal.sampling != "random"
            if (reduction := choose_reduction(observation, goal, pilot, unseen, even, self._threads)) is None:
                return replace(goal, sampling="sobol")
            self._observation = replace(observation, reduction=reduction)
        self._exact = self._exact and (
            not self.tilted or Averaging(self._observation, self._sizes(1, 0)).core.exact
        )
        return goal

    def design(self, level: LevelIndex) -> Design:
        return Design((level,), None) if self._exact else self.hierarchy.design(level)

    def _path_cost(self, level: LevelIndex) -> float:
        return self._averaging((level,), 1, 0).core.cost

    def fit_cost(self, level: LevelIndex) -> float:
        return 0.0

    def prepare(self, design: Design, report: Report) -> float:
        return 0.0

    def sample(self, requests: list[Request], rounds: Rounds) -> list[Sample]:
        totals = rounds.run([self._averaging(*one) for one in requests], self._threads)
        self._spreads = np.max([self._spreads, *(moments.spreads for moments in totals)], axis=0)
        return [Sample.of_moments(one, moments) for one, moments in zip(requests, totals, strict=True)]

    def review(self, design: Design) -> Review:
        if design.rates:
            self.hierarchy.resolve(design.grids[0])
        unseen = unseen_outputs(self._observation, self.sizes(design.grids[0]), nearly=True)
        if self.tilted:  # paths have gone where the payoff is, or else only the plain ones say anything
            unseen = np.where(self._spreads > 0, 0, unseen / _DEFENSIVE)
        quadrature = self.hierarchy.quadrature_bias(design.grids[0].depth)
        quadrature = quadrature + (
            0 if self._exact else self.hierarchy.small_jump_bias(design.grids[0].depth)
        )
        if self._tail is None and not self.tilted:
            self._tail = far_tail(self._observation, self.sizes(design.grids[0]))
        tail, heavy = self._tail or (None, False)
        heavy = self._observation.heavy_tails | heavy
        return Review(heavy_tails=heavy, unseen=unseen, quadrature=quadrature, tail=tail)

    def plain_noise(self, paths: int) -> Floats:
        """The standard errors of so many independent paths. Infinite where a tilt has met the payoff."""
        return np.where(self.tilted & (self._spreads > 0), np.inf, self._spreads / np.sqrt(paths))

    def recover(self, level: LevelIndex, error: ArithmeticError) -> LevelIndex:
        return self.hierarchy.recover(level, error)

    def warnings(self, level: LevelIndex, paths: int) -> list[str]:
        return self._averaging((level,), paths, 0).core.warnings + self.hierarchy.doubts(level)
