"""The means of a function of the state, on one level or on coupled ones, here or on an executor."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._problems.equations import SDE, forward_spec
from .._problems.spec import ForwardSpec
from .._support.arguments import Floats
from .._support.executors import Job, ranges
from .._support.progress import Report
from .._tracing import Coefficient
from .settings import forward_equation, forward_settings

_LEAST_UNIT_WORK = 5e6  # nanoseconds, beside which a call of the core costs little
_MOST_UNIT_WORK = 2e8  # since an executor's task is at least one unit
_FEWEST_UNITS = 16
_FEWEST_STRIPS = 64  # in a unit, which keep many threads busy


@dataclass(frozen=True, eq=False)
class Observation:
    """`function` reads each component at all the `times` in turn. So do the `controls`, whose mean is 0.
    They are taken off its outputs, times the `slopes`, which run over the outputs and then the controls."""

    sde: SDE
    function: Coefficient
    times: Floats
    controls: Coefficient | None = None
    slopes: Sequence[float] = ()

    @property
    def spec(self) -> ForwardSpec:
        return forward_spec(self.sde)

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


Refinement = tuple[int, Sequence[float]]  # the parts of each step, and the truncations or none


class MomentsJob(Job[_core.Moments]):
    def add(self, total: _core.Moments | None, results: list[_core.Moments]) -> _core.Moments:
        return _core.Moments(results if total is None else [total, *results])


class Averaging(MomentsJob):
    """A run whose first level is the finest. `nodes` join the grid before its steps are cut into parts."""

    def __init__(
        self,
        observation: Observation,
        sizes: Sizes,
        levels: Sequence[Refinement] = ((1, ()),),
        nodes: Sequence[float] = (),
    ) -> None:
        super().__init__(observation, sizes, levels, nodes)
        sde, handle = observation.spec, observation.function.handle
        settings = forward_settings(sde, *sizes)
        controls = None if observation.controls is None else observation.controls.handle
        self.core = _core.Expectation(
            forward_equation(sde),
            handle,
            observation.times.tolist(),
            settings,
            levels,
            nodes,
            controls,
            observation.slopes,
        )
        self.paths, self.cost, self.steps = int(sizes.paths), self.core.cost, self.core.steps
        work = min(max(self.cost * self.paths / _FEWEST_UNITS, _LEAST_UNIT_WORK), _MOST_UNIT_WORK)
        self.unit = self.core.strip * max(int(work / self.cost / self.core.strip), _FEWEST_STRIPS)

    def results(self, first: int, last: int, threads: int, progress: Report) -> list[_core.Moments]:
        return [self.core.moments(*span, threads, progress) for span in ranges(first, last, self.unit)]


def stopped_states(sde: ForwardSpec, sizes: Sizes, times: Floats) -> tuple[Floats, Floats]:
    """By component, time and path; and each path's exit time."""
    settings, exits = forward_settings(sde, *sizes), np.full(sizes.paths, np.inf)
    simulation = _core.Simulation(forward_equation(sde), settings, times)
    return simulation.write(0, settings.paths, 1, None, None if sde.domain is None else exits), exits


def observed_states(observation: Observation, sizes: Sizes) -> Floats:
    """What the function would be given on so many paths, as rows."""
    return stopped_states(observation.spec, sizes, observation.times)[0].reshape(-1, sizes.paths)
