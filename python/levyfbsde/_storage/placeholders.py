"""What takes the place of the functions that a file could not hold."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from .. import _core
from .._measures.compound import CompoundPoisson, Subordinated
from .._measures.families import Merton
from .._measures.measure import Measure, size_components
from .._problems.equations import FBSDE, backward_spec
from .._problems.spec import BackwardSpec
from .._solving.fitting import Fitted, Quantity
from .._support.arguments import Floats
from .._support.values import Stored
from .._tracing import Coefficient
from .._tracing.coefficients import Callback
from .._tracing.signatures import Extent


class NotSaved(ValueError):
    """A loaded solution was asked for something that needs a function which its file lacks."""


@dataclass(frozen=True)
class LeftOut(Stored):
    """A function that raises when it is called."""

    name: str

    def __call__(self, *_: Any, **__: Any) -> NoReturn:
        raise NotSaved(
            f"this needs {self.name}, which could not be traced and so was left out when the solution was "
            "saved: write it with operations that trace and solve again, or keep the solution with pickle"
        )


@dataclass(frozen=True, eq=False, repr=False)
class LeftOutMeasure(Measure):
    """`shown` is the repr of the measure that it stands for."""

    shown: str
    _components: int | None = None

    @property
    def _handle(self) -> NoReturn:
        LeftOut(f"levy = {self.shown}")()

    def _require_summable(self, compensated: bool) -> None:
        """The measure that it stands for has been checked."""

    def __repr__(self) -> str:
        return self.shown


@dataclass(frozen=True)
class _Zero:
    shape: Extent

    def __call__(self, t: Floats, x: Floats, **_: Floats) -> Floats:
        return np.zeros((*self.shape, t.size))


def is_left_out(part: Any) -> bool:
    return (
        isinstance(part.function, LeftOut) if isinstance(part, Callback) else isinstance(part, LeftOutMeasure)
    )


@dataclass(frozen=True, eq=False)
class Incomplete(Fitted):
    """Fitted functions of a problem that has placeholders. Each quantity raises only if it needs one."""

    for_gamma: _core.Model = dataclasses.field(kw_only=True)

    @classmethod
    def read(
        cls, problem: FBSDE, features: Coefficient | None, record: Floats, starts: Floats | None = None
    ) -> "Incomplete":
        for_z, for_gamma = (
            Fitted.read(_reduced(problem, needed), features, record, starts).model
            for needed in ("diffusion", "jump")
        )
        return cls(problem, features, for_z, starts, for_gamma=for_gamma)

    def _feedback_at_start(self, spec: BackwardSpec) -> None:
        """It may need what was left out."""

    @property
    def projected(self) -> bool:
        return is_left_out(self.spec.terminal)

    def model_for(self, quantity: Quantity) -> _core.Model:
        return self.for_gamma if quantity == "gamma" else self.model

    def doubt(self, quantity: Quantity, t: Floats, x: Floats) -> str | None:
        """A file holds the range of a scalar state. That of a vector takes new paths."""
        sde = self.spec.forward
        lacking = any(map(is_left_out, (*sde.measures, *sde.functions)))
        if sde.shape.d > 1 and (lacking or self.model.steered or self.spec.has_feedback):
            return None
        return self.model.doubt(quantity in ("y", "continuation") and not self.projected, t, x)


def read_fitted(
    problem: FBSDE, features: Coefficient | None, record: Floats, starts: Floats | None
) -> Fitted:
    """The fitted functions in a record, for a problem that may have placeholders."""
    spec = backward_spec(problem)
    parts = (*spec.forward.measures, *spec.given.forward.functions, *spec.given.functions, features)
    return (Incomplete if any(map(is_left_out, parts)) else Fitted).read(problem, features, record, starts)


def _needing(measure: Measure, functions: tuple[Coefficient, ...]) -> list[Callback]:
    """A list of functions like these, which say that they need the measure."""
    name = functions[0].name.partition("[")[0]
    return [
        Callback(dataclasses.replace(one.signature, name=f"{name}[{j}]"), (), LeftOut(f"levy = {measure}"))
        for j, one in enumerate(functions)
    ]


def _normal_jumps(components: int | None) -> Measure:
    if components is None:
        return Merton(intensity=1, mean=0, std=1)
    return Subordinated(CompoundPoisson(1, 1), 0, np.eye(components))


def _reduced(problem: FBSDE, needed: str) -> FBSDE:
    """The core evaluates the forward coefficients together and truncates every measure, whatever it is asked
    for. So all that were left out, except `needed`, are given values that nothing reads."""
    spec, rho, integrand = backward_spec(problem).given, problem.rho, problem.integrand
    sde = spec.forward
    changes: dict[str, Any] = {}
    for part in sde.coefficients:
        if part.name != needed and is_left_out(part) and not spec.has_feedback:
            changes[part.name] = Callback(part.signature, part.shape, _Zero(part.shape))
    if lost := [measure for measure in sde.measures if is_left_out(measure)]:
        measures = [_normal_jumps(size_components(m)) if is_left_out(m) else m for m in sde.measures]
        changes["levy"] = measures if sde.shape.listed else measures[0]
        if spec.rho:  # Γ alone integrates over a measure, and calls rho as it does so
            rho = _needing(lost[0], spec.rho)
        if spec.integrand:
            integrand = _needing(lost[0], spec.integrand)
    return dataclasses.replace(
        problem, forward=dataclasses.replace(problem.forward, **changes), rho=rho, integrand=integrand
    )
