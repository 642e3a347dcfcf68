"""The one description of a problem that the other layers read: checked, traced and in its final shapes."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._measures.measure import Measure, core_measure
from .._support.arguments import Floats
from .._tracing.coefficients import Coefficient
from .feedback import Box, with_feedback
from .shapes import Shape


class Region(NamedTuple):
    """Where the functions of a problem are tried out."""

    x0: Floats
    T: float
    bounds: Floats
    controls: Floats | None = None  # a column for each


class Event(NamedTuple):
    times: Floats
    function: Coefficient


@dataclass(frozen=True, eq=False)
class ForwardSpec:
    """An `SDE`. `x0` is flat even in one dimension, and a constant is a coefficient like any other."""

    x0: Floats
    T: float
    shape: Shape
    drift: Coefficient
    diffusion: Coefficient
    jump: Coefficient
    measures: tuple[Measure, ...]
    bounds: Floats  # a row of lower and a row of upper bounds, as declared
    domain: Coefficient | None = None
    monitor: Floats | None = None
    events: tuple[Event, ...] = ()
    changes: tuple[Coefficient, ...] = ()  # c(t, x, e) for each measure, in which case `jump` is 0 and unused
    intensity: Coefficient | None = None
    compensated: bool = True
    starts: Floats | None = None  # (d, points), from which paths start in equal shares; x0 is one of them

    @property
    def coefficients(self) -> tuple[Coefficient, Coefficient, Coefficient]:
        return self.drift, self.diffusion, self.jump

    @property
    def functions(self) -> list[Coefficient]:
        """The coefficients and all the others."""
        more = self.domain, self.intensity, *self.changes, *(event.function for event in self.events)
        return [*self.coefficients, *(function for function in more if function is not None)]

    @property
    def general_jumps(self) -> bool:
        """Whether the jumps are more than the paper's h(t, x) e, with scalar sizes at a fixed rate."""
        vectors = any(core_measure(measure).dimension for measure in self.measures)
        return vectors or bool(self.changes) or self.intensity is not None

    @property
    def region(self) -> Region:
        return Region(self.x0, self.T, self.bounds)


@dataclass(frozen=True, eq=False)
class BackwardSpec:
    """An `FBSDE`. `rho` and `integrand` have a function for each measure, or none. An obstacle without
    `exercise` times applies at all times.

    Here no function takes feedback, since constants stand for that. They serve the checks that need a typical
    path. Those of `given` do take it."""

    forward: ForwardSpec
    terminal: Coefficient
    driver: Coefficient | None
    rho: tuple[Coefficient, ...]
    obstacle: Coefficient | None
    exercise: Floats | None
    boundary: Coefficient | None = None
    integrand: tuple[Coefficient, ...] = ()
    ceiling: Coefficient | None = None
    controls: Box | Floats | None = None
    sense: str = "max"
    asking: "BackwardSpec | None" = None

    @property
    def given(self) -> "BackwardSpec":
        return self.asking or self

    @property
    def has_feedback(self) -> bool:
        functions = self.given.forward.functions
        return self.controls is not None or any(one.signature.arguments[-1].named for one in functions)

    def under(self, values: Floats) -> "BackwardSpec":
        """With these constants for y, z, gamma and the control."""
        given, sde = self.given, self.given.forward
        drift, diffusion, jump = (with_feedback(one, values) for one in sde.coefficients)
        forward = replace(
            self.forward,
            drift=drift,
            diffusion=diffusion,
            jump=jump,
            changes=tuple(with_feedback(one, values) for one in sde.changes),
            intensity=sde.intensity and with_feedback(sde.intensity, values),
        )
        driver = given.driver and with_feedback(given.driver, values)
        integrand = tuple(with_feedback(one, values) for one in given.integrand)
        return replace(self, forward=forward, driver=driver, integrand=integrand, asking=given)

    def at_reference(self, control: Floats) -> "BackwardSpec":
        """With that control, the terminal value at x0 for y, and 0 for z and gamma."""
        shape = self.forward.shape
        try:
            y = np.nan_to_num(self.terminal.handle(self.forward.x0[:, None])[:, 0], posinf=0, neginf=0)
        except Exception:  # it need not hold there
            y = np.zeros(self.k)
        return self.under(np.concatenate([y, np.zeros(self.k * (shape.brownians + shape.measures)), control]))

    @property
    def k(self) -> int:
        """The components of Y."""
        return self.terminal.handle.outputs

    @property
    def axis(self) -> tuple[int, ...]:
        """That of the components, which a scalar lacks."""
        return self.terminal.shape

    @property
    def obstacles(self) -> list[Coefficient]:
        return [one for one in (self.obstacle, self.ceiling) if one is not None]

    @property
    def functions(self) -> list[Coefficient]:
        """All but those of the forward equation."""
        given = self.terminal, self.driver, *self.rho, *self.integrand, self.boundary, *self.obstacles
        return [one for one in given if one is not None]

    @property
    def only_stops(self) -> bool:
        """Whether Y is a scalar whose one action, if any, is to stop for a reward that does not read y."""
        y, reward = 1 + self.forward.shape.d, self.obstacle
        reads_y = reward is not None and reward.handle.inputs > y and reward.handle.reads(y)
        return self.k == 1 and self.ceiling is None and not reads_y

    @property
    def has_plain_start(self) -> bool:
        """Whether y0 is a number: the value of going on, or a reward that is known in advance."""
        return self.only_stops or (self.k == 1 and self.exercise is not None and bool(self.exercise[0] > 0))


def jump_changes(
    sde: ForwardSpec, t: Floats, x: Floats, feedback: Floats | None = None
) -> Iterator[Callable[[Floats], Floats]]:
    """For each measure, the change of the states x as a function of the sizes."""
    inputs = np.concatenate([t[None], x]).reshape(1 + len(x), -1)

    def call(function: Coefficient, *sizes: Floats) -> Floats:
        rows = np.vstack([inputs, *sizes, *([] if feedback is None else [feedback])])
        return function.handle(rows[: function.handle.inputs])

    def mapped(change: Coefficient, e: Floats) -> Floats:
        return call(change, e.reshape(-1)).reshape(x.shape)

    if sde.changes:
        yield from (functools.partial(mapped, change) for change in sde.changes)
        return
    loadings = call(sde.jump).reshape(len(x), sde.jump.handle.outputs // len(x), *t.shape)
    for j in range(max(sde.shape.measures, 1)):
        loading = np.zeros_like(x) if sde.shape.diagonal_jump else loadings[:, j]
        if sde.shape.diagonal_jump:
            loading[j] = loadings[j, 0]
        yield functools.partial(np.multiply, loading)
