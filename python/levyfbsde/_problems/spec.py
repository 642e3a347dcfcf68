"""The one description of a problem that the other layers read: checked, traced and in its final shapes."""

from dataclasses import dataclass
from typing import NamedTuple

from .._measures.measure import Measure
from .._support.arguments import Floats
from .._tracing.coefficients import Coefficient
from .shapes import Shape


class Region(NamedTuple):
    """Where the functions of a problem are tried out."""

    x0: Floats
    T: float
    bounds: Floats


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

    @property
    def coefficients(self) -> tuple[Coefficient, Coefficient, Coefficient]:
        return self.drift, self.diffusion, self.jump

    @property
    def region(self) -> Region:
        return Region(self.x0, self.T, self.bounds)


@dataclass(frozen=True, eq=False)
class BackwardSpec:
    """An `FBSDE`. `rho` has a weight for each measure, or is empty. An obstacle without `exercise` times
    applies at all times."""

    forward: ForwardSpec
    terminal: Coefficient
    driver: Coefficient | None
    rho: tuple[Coefficient, ...]
    obstacle: Coefficient | None
    exercise: Floats | None
