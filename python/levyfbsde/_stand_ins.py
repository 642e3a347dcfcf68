"""What takes the place of the functions that a file could not hold."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from . import _core
from ._arguments import Floats
from ._families import Merton
from ._fitted import _QUANTITIES, Fitted, Quantity
from ._measures import Measure
from ._problems import FBSDE
from ._tracing import Coefficient
from ._tracing.coefficient import Callback
from ._tracing.signature import Extent


class NotSaved(ValueError):
    """A loaded solution was asked for something that needs a function which its file lacks."""


@dataclass(frozen=True)
class LeftOut:
    """A function that raises when it is called."""

    name: str

    def __call__(self, *_: Any) -> NoReturn:
        raise NotSaved(
            f"this needs {self.name}, which could not be traced and so was left out when the solution was "
            "saved: write it with operations that trace and solve again, or keep the solution with pickle"
        )


@dataclass(frozen=True, eq=False, repr=False)
class LeftOutMeasure(Measure):
    """`shown` is the repr of the measure that it stands for."""

    shown: str

    @property
    def _handle(self) -> NoReturn:
        LeftOut(f"levy = {self.shown}")()

    def __repr__(self) -> str:
        return self.shown


@dataclass(frozen=True)
class _Zero:
    shape: Extent

    def __call__(self, t: Floats, x: Floats) -> Floats:
        return np.zeros((*self.shape, t.size))


def is_left_out(part: Any) -> bool:
    return (
        isinstance(part.function, LeftOut) if isinstance(part, Callback) else isinstance(part, LeftOutMeasure)
    )


@dataclass(frozen=True, eq=False)
class Incomplete(Fitted):
    """Fitted functions of a problem that has stand-ins. Each quantity raises only if it needs one of them."""

    for_gamma: _core.Model

    @classmethod
    def read(cls, problem: FBSDE, features: Coefficient | None, record: Floats) -> "Incomplete":
        for_z, for_gamma = (
            Fitted.read(_reduced(problem, needed), features, record).model for needed in ("diffusion", "jump")
        )
        return cls(problem, features, for_z, for_gamma)

    def __reduce__(self) -> tuple[Any, ...]:
        return Incomplete.read, (self.problem, self.features, self.model.write())

    def evaluate(self, quantity: Quantity, lift: float, t: Floats, x: Floats, threads: int) -> Floats:
        model = self.for_gamma if quantity == "gamma" else self.model
        projected = is_left_out(self.problem._terminal)
        return model.evaluate(_QUANTITIES.index(quantity), lift, projected, t, x, threads)


def _reduced(problem: FBSDE, needed: str) -> FBSDE:
    """The core evaluates the forward coefficients together and truncates every measure, whatever it is asked
    for. So all that were left out, except `needed`, are given values that nothing reads."""
    sde, rho = problem.forward, problem.rho
    changes: dict[str, Any] = {}
    for part in (sde._drift, sde._diffusion, sde._jump):
        if part.name != needed and is_left_out(part):
            changes[part.name] = Callback(part.signature, part.shape, _Zero(part.shape))
    if lost := [measure for measure in sde._measures if is_left_out(measure)]:
        measures = [Merton(intensity=1, mean=0, std=1) if is_left_out(m) else m for m in sde._measures]
        changes["levy"] = measures if sde._shape.listed else measures[0]
        if problem._rho:  # Γ alone integrates over a measure, and calls rho as it does so
            weight = problem._rho[0]
            rho = Callback(
                dataclasses.replace(weight.signature, name="rho"), (), LeftOut(f"levy = {lost[0]}")
            )
    return dataclasses.replace(problem, forward=dataclasses.replace(sde, **changes), rho=rho)
