"""The levels of an expectation. The quantities are the function's outputs."""

import functools

import numpy as np

from ..._simulation.controls import has_controls, with_controls
from ..._simulation.means import Averaging, Observation, Sizes, observed_states
from ..._simulation.settings import forward_equation
from ..._support.executors import Rounds
from ..._support.progress import Report
from .common_bias.unseen import unseen_outputs
from .error_model import QUANTILE, Design
from .hierarchy import Hierarchy, Stepping
from .loop import Goal, Review
from .planning import Limits
from .regularity import forward_rates
from .samples import Group, LevelIndex, Request, Sample

_PILOT_PATHS = 4096
_CONTROLLED_PATHS = 32 * _PILOT_PATHS  # a run with fewer is over before controls have paid for themselves


class ForwardSampler:
    def __init__(self, observation: Observation, stepping: Stepping, threads: int) -> None:
        self._observation, self._threads = observation, threads
        sde = observation.spec
        times = [*observation.times.tolist(), *forward_equation(sde).breaks]
        self.hierarchy = Hierarchy(sde, stepping, times, forward_rates(sde, stepping.order), observation)
        self.controlled = observation.function.handle.outputs
        self.path_cost = functools.cache(self._path_cost)
        self._exact = False  # whether the increments have their exact law, so that one level is all there is
        if self.hierarchy.rates is None and stepping.truncation is None:
            self._exact = Averaging(observation, self._sizes(1, 0), nodes=self._nodes).core.exact

    @property
    def _nodes(self) -> tuple[float, ...]:
        return self.hierarchy.intervals.nodes if self.hierarchy.rates else ()

    def _sizes(self, paths: int, seed: int) -> Sizes:
        order, grid, small_jumps, _ = self.hierarchy.stepping
        return Sizes(1, paths, None, small_jumps, grid, seed, order)

    def sizes(self, level: LevelIndex) -> Sizes:
        """Of a single run that is like the level's."""
        cuts = None if self._exact else self.hierarchy.truncations.at(level.depth)
        return self._sizes(1, 0)._replace(steps=self.hierarchy.steps(level), truncation=cuts)

    def _averaging(self, group: Group, paths: int, seed: int) -> Averaging:
        levels = [
            (one.parts, [] if self._exact else self.hierarchy.truncations.at(one.depth)) for one in group
        ]
        return Averaging(self._observation, self._sizes(paths, seed), levels, self._nodes)

    def add_controls(self, goal: Goal, seed: int) -> None:
        """If the goal needs enough paths to pay for them."""
        if not has_controls(self._observation):
            return
        sizes = self.sizes(LevelIndex(1))._replace(steps=1, paths=_PILOT_PATHS, seed=seed)
        states = observed_states(self._observation, sizes)
        with np.errstate(all="ignore"):
            values = self._observation.function.handle(states)
            means = values.mean(axis=1)
            values -= means[:, None]
            spreads = np.sqrt(np.einsum("qp,qp->q", values, values) / _PILOT_PATHS)
        if np.any(QUANTILE * spreads / np.sqrt(_CONTROLLED_PATHS) > goal.allowed(means)):
            self._observation = with_controls(self._observation, states, values, spreads)

    @property
    def limits(self) -> Limits:
        limits = self.hierarchy.limits
        return limits if self.hierarchy.rates else limits._replace(most_parts=1)

    def first_levels(self) -> list[LevelIndex]:
        return self.hierarchy.first_levels() if self.hierarchy.rates else [LevelIndex(1)] * 3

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
        return [Sample.of_moments(one.group, moments) for one, moments in zip(requests, totals, strict=True)]

    def review(self, design: Design) -> Review:
        if design.rates:
            self.hierarchy.resolve(design.grids[0])
        unseen = unseen_outputs(self._observation, self.sizes(design.grids[0]), nearly=True)
        quadrature = self.hierarchy.quadrature_bias(design.grids[0].depth)
        return Review(heavy_tails=self._observation.heavy_tails, unseen=unseen, quadrature=quadrature)

    def recover(self, level: LevelIndex, error: ArithmeticError) -> LevelIndex:
        return self.hierarchy.recover(level, error)

    def warnings(self, level: LevelIndex, paths: int) -> list[str]:
        return self._averaging((level,), paths, 0).core.warnings + self.hierarchy.doubts(level)
