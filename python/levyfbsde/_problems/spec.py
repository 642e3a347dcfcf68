"""The one description of a problem that the other layers read: checked, traced and in its final shapes."""

from dataclasses import dataclass
from typing import NamedTuple

from .._measures.measure import Measure, core_measure
from .._support.arguments import Floats
from .._tracing.coefficients import Coefficient
from .shapes import Shape


class Region(NamedTuple):
    """Where the functions of a problem are tried out."""

    x0: Floats
    T: float
    bounds: Floats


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
    `exercise` times applies at all times."""

    forward: ForwardSpec
    terminal: Coefficient
    driver: Coefficient | None
    rho: tuple[Coefficient, ...]
    obstacle: Coefficient | None
    exercise: Floats | None
    boundary: Coefficient | None = None
    integrand: tuple[Coefficient, ...] = ()
    ceiling: Coefficient | None = None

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
