"""The means of a function of the state, on one level or on coupled ones, here or on an executor."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._problems.equations import SDE, forward_spec
from .._problems.spec import ForwardSpec
from .._support.arguments import Floats
from .._support.executors import Job
from .._support.progress import Report
from .._tracing import Coefficient
from .settings import forward_equation, forward_settings, scrambling_size

_LEAST_UNIT_WORK = 5e6  # nanoseconds, beside which a call of the core costs little
_MOST_UNIT_WORK = 2e8  # since an executor's task is at least one unit
_FEWEST_UNITS = 16
_REPLICATE_VALUES = 2**13  # in the moments of one, beyond which several make a unit, to save memory
_FEWEST_STRIPS = 64  # in a unit, which keep many threads busy


class Reduction(NamedTuple):
    """Of the variance: control variates, or else a tilt, as in the core's `VarianceReduction`."""

    controls: Coefficient | None = None
    slopes: Sequence[float] = ()
    times: Sequence[float] = ()
    tilt: Sequence[float] = ()
    origins: Sequence[float] = ()


@dataclass(frozen=True, eq=False)
class Observation:
    """`function` reads each component at all the `times` in turn."""

    sde: SDE | ForwardSpec
    function: Coefficient
    times: Floats
    reduction: Reduction = field(default_factory=Reduction)

    @property
    def spec(self) -> ForwardSpec:
        return forward_spec(self.sde) if isinstance(self.sde, SDE) else self.sde

    @property
    def heavy_tails(self) -> bool:
        return any(np.isinf(measure.moment(2)) for measure in self.spec.measures)


class Sizes(NamedTuple):
    """The arguments of `forward_settings`, after the equation."""

    steps: Any
    paths: Any
    truncation: Any
    small_jumps: Any
    grid: Any
    seed: int
    order: Any
    sampling: Any = None


Refinement = tuple[int, Sequence[float]]  # the parts of each step, and the truncations or none


class MomentsJob(Job[_core.Moments]):
    def add(self, total: _core.Moments | None, results: list[_core.Moments]) -> _core.Moments:
        return _core.Moments(results if total is None else [total, *results])


class Averaging(MomentsJob):
    """A run whose first level is the finest. `nodes` join the grid before its steps are cut into parts.
    `points` are the paths in each scrambling of Sobol's points, unless the sizes are to say. With `common`
    numbers, paths that have stopped go on drawing noise, so that a nearby equation meets the same."""

    def __init__(
        self,
        observation: Observation,
        sizes: Sizes,
        levels: Sequence[Refinement] = ((1, ()),),
        nodes: Sequence[float] = (),
        points: int = 0,
        common: bool = False,
    ) -> None:
        super().__init__(observation, sizes, levels, nodes, points, common)
        sde, handle = observation.spec, observation.function.handle
        settings = forward_settings(sde, *(sizes._replace(sampling="sobol") if points else sizes))
        controls, slopes, times, tilt, origins = observation.reduction
        equation = forward_equation(sde)
        equation.common_numbers = common
        self.core = _core.Expectation(
            equation,
            handle,
            observation.times.tolist(),
            settings,
            levels,
            nodes,
            None if controls is None else controls.handle,
            slopes,
            times,
            tilt,
            origins,
            points or scrambling_size(sizes.sampling, settings.paths),
        )
        self.paths, self.cost, self.steps = int(sizes.paths), self.core.cost, self.core.steps
        if self.core.replicated:
            grains = math.ceil(handle.outputs * len(levels) ** 2 / _REPLICATE_VALUES)
        else:
            work = min(max(self.cost * self.paths / _FEWEST_UNITS, _LEAST_UNIT_WORK), _MOST_UNIT_WORK)
            grains = max(int(work / self.cost / self.core.grain), _FEWEST_STRIPS)
        self.unit = grains * self.core.grain

    def results(self, first: int, last: int, threads: int, progress: Report) -> list[_core.Moments]:
        return self.core.moments(first, last, self.unit, threads, progress)


def stopped_states(sde: ForwardSpec, sizes: Sizes, times: Floats) -> tuple[Floats, Floats]:
    """By component, time and path; and each path's exit time."""
    settings, exits = forward_settings(sde, *sizes), np.full(sizes.paths, np.inf)
    simulation = _core.Simulation(forward_equation(sde), settings, times)
    return simulation.write(0, settings.paths, 1, None, None if sde.domain is None else exits), exits


def observed_states(observation: Observation, sizes: Sizes) -> Floats:
    """What the function would be given on so many paths, as rows."""
    return stopped_states(observation.spec, sizes, observation.times)[0].reshape(-1, sizes.paths)
