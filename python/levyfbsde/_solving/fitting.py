"""Fitted functions, and the settings that they are fitted under."""

import functools
import math
import pickle
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from .. import _core
from .._problems import equations
from .._problems.components import components_of
from .._problems.equations import FBSDE, backward_spec
from .._problems.feedback import Box, control_axis
from .._problems.spec import BackwardSpec
from .._problems.starts import starting_at
from .._simulation.settings import forward_equation, forward_settings, weak_order
from .._support.arguments import Floats, choice, positive
from .._tracing import Coefficient
from . import bases

Scheme: TypeAlias = Literal["multistep", "implicit", "explicit"]
Quantity: TypeAlias = Literal["y", "z", "gamma", "exercise", "continuation", "control"]

QUANTITIES: tuple[Quantity, ...] = (
    "y",
    "z",
    "gamma",
    "exercise",
    "continuation",
    "control",
)  # in the order of the core's enumeration
_SCHEMES = ("multistep", "implicit", "explicit")  # in the order of the core's enumeration


def _handle(coefficient: Coefficient | None) -> _core.Function | None:
    return None if coefficient is None else coefficient.handle


def compiled(problem: BackwardSpec) -> _core.Problem:
    given, controls, least = problem.given, problem.controls, problem.sense == "min"
    reading = [*given.forward.coefficients, given.forward.intensity, *given.forward.changes]
    sides = map(np.ravel, (controls.lower, controls.upper) if isinstance(controls, Box) else ([], []))
    choices = [] if controls is None or isinstance(controls, Box) else np.atleast_2d(controls).tolist()
    return _core.Problem(
        forward_equation(problem.forward),
        problem.terminal.handle,
        _handle(given.driver),
        [weight.handle for weight in problem.rho],
        _handle(problem.obstacle),
        [] if problem.exercise is None else problem.exercise.tolist(),
        _handle(problem.boundary),
        [function.handle for function in given.integrand],
        _handle(problem.ceiling),
        [one.handle if one and one.signature.arguments[-1].named else None for one in reading],
        _core.ControlSet(next(sides).tolist(), next(sides).tolist(), choices, least),
    )


@dataclass(frozen=True, eq=False)
class Fitted:
    """A model with what it needs to be rebuilt. `features` is the basis's own function, if untraced."""

    problem: FBSDE
    features: Coefficient | None
    model: _core.Model
    starts: Floats | None = None  # (d, points), in place of the problem's x0
    whole: "Fitted | None" = None  # of which this is the view from one start

    @functools.cached_property
    def spec(self) -> BackwardSpec:
        """Any feedback keeps its value at the start."""
        spec = starting_at(backward_spec(self.problem), self.starts)
        if spec.has_feedback and (values := self._feedback_at_start(spec)) is not None:
            return spec.under(values)
        return spec

    def _feedback_at_start(self, spec: BackwardSpec) -> Floats | None:
        return self.feedback(np.zeros(1), spec.forward.x0[:, None])[:, 0]

    def feedback(self, t: Floats, x: Floats) -> Floats:
        """The rows of y, z, gamma and the control, as the forward equation's functions take them."""
        spec = backward_spec(self.problem)
        quantities: list[Quantity] = ["continuation", "z", "gamma"]
        rows = [self.model.evaluate(QUANTITIES.index(one), [], False, False, t, x, 1) for one in quantities]
        if not len(rows[2]):
            rows[2] = np.zeros((spec.k * spec.forward.shape.measures, t.size))
        if spec.controls is not None:
            rows.append(self.model.evaluate(QUANTITIES.index("control"), [], False, False, t, x, 1))
        return np.vstack(rows)

    @property
    def equation(self) -> _core.ForwardEquation:
        """That of new paths. Its state has any feedback after x."""
        return self.model.closed_loop() if self.spec.has_feedback else forward_equation(self.spec.forward)

    @property
    def projected(self) -> bool:
        """Whether the terminal function is lacking, so that its fitted projection stands in for it."""
        return False

    @functools.cached_property
    def components(self) -> list[BackwardSpec]:
        return components_of(self.spec)

    @classmethod
    def read(
        cls, problem: FBSDE, features: Coefficient | None, record: Floats, starts: Floats | None = None
    ) -> "Fitted":
        core = compiled(starting_at(backward_spec(problem), starts))
        return cls(problem, features, _core.Model.read(core, _handle(features), record), starts)

    def at(self, point: Floats) -> "Fitted":
        """The same functions, to be valued from that point alone."""
        return Fitted(self.problem, self.features, self.model.at(point.tolist()), point[:, None], self)

    def __reduce__(self) -> tuple[Any, ...]:
        """For an executor's tasks, which no other release reads."""
        if self.whole is not None:
            return Fitted.at, (self.whole, self.spec.forward.x0)
        return _unpack, (pickle.dumps((self.problem, self.features, self.model.write(), self.starts)),)

    def model_for(self, quantity: Quantity) -> _core.Model:
        return self.model

    def evaluate(
        self, quantity: Quantity, correction: Any, refined: bool, t: Floats, x: Floats, threads: int
    ) -> Floats:
        """A row for each entry of the quantity. `correction` is added to Y at time 0. Unless `refined`, it is
        linear in t between grid times."""
        return self.model_for(quantity).evaluate(
            QUANTITIES.index(quantity), np.ravel(correction), self.projected, refined, t, x, threads
        )

    def doubt(self, quantity: Quantity, t: Floats, x: Floats) -> str | None:
        """A warning's text, if the points lie far beyond the fit's paths."""
        return self.model.doubt(quantity in ("y", "continuation"), t, x)


@functools.lru_cache(maxsize=8)
def _unpack(packed: bytes) -> Fitted:
    """The rounds of a search send a worker the same few models in different groups."""
    return Fitted.read(*pickle.loads(packed))


class Fitter:
    """Fits one problem, with one scheme and basis, at whatever sizes. The survey of its first fit settles
    the method for all later ones, and its feedback leads their points."""

    def __init__(
        self,
        problem: FBSDE,
        scheme: Any,
        basis: Any,
        memory: Any,
        small_jumps: Any,
        grid: Any,
        threads: int,
        order: Any = 1,
        starts: Floats | None = None,
    ) -> None:
        self.problem, self.starts, self.spec = problem, starts, starting_at(backward_spec(problem), starts)
        self.core = compiled(self.spec)
        if self.spec.has_feedback:
            count = 0 if self.spec.controls is None else math.prod(control_axis(self.spec.controls))
            self.spec = self.spec.at_reference(np.array(self.core.reference[::-1][:count][::-1]))
        self.scheme = choice("scheme", scheme, _SCHEMES)
        self.basis = bases.describe(basis)
        given = None if basis is None else basis.features
        self.features = None if given is None else equations.features(given, self.spec.forward)
        self.memory = positive("memory", memory)
        self.small_jumps, self.grid, self.threads = small_jumps, grid, threads
        self.order = weak_order(order)
        self.survey: _core.Survey | None = None
        self._settled: _core.Model | None = None

    @property
    def scalar(self) -> bool:
        return self.core.scalar(_SCHEMES.index(self.scheme), self.basis[0])

    def plan(
        self,
        steps: Any,
        paths: Any,
        truncation: Any,
        seed: int,
        parts: int = 1,
        nodes: tuple[float, ...] = (),
        effort: float = 1.0,
        richness: int = 0,
        terms_from: Fitted | None = None,
    ) -> _core.Fit:
        """A fit that is sized for a valuation on `paths`. `nodes` join the grid, and then each step is cut
        into `parts`. `effort` scales its paths. Each unit of `richness` doubles them, and gives an automatic
        basis more knots, degrees and terms. It takes over the terms that `terms_from` chose, which saves
        most of the work of a small fit in several dimensions."""
        sde = self.spec.forward
        forward = forward_settings(
            sde, steps, paths, truncation, self.small_jumps, self.grid, seed, self.order
        )
        scheme, features = _SCHEMES.index(self.scheme), _handle(self.features)
        return _core.Fit(
            self.core,
            forward,
            scheme,
            *self.basis,
            features,
            self.memory,
            parts,
            nodes,
            effort,
            richness,
            self.threads,
            None if terms_from is None else terms_from.model,
        )

    def run(self, plan: _core.Fit, progress: Any) -> Fitted:
        return self.run_from(plan, progress, None)[0]

    def run_from(
        self, plan: _core.Fit, progress: Any, paths: _core.StoredPaths | None
    ) -> tuple[Fitted, _core.StoredPaths]:
        """Takes its points from `paths`, if those hold them all. Also gives the paths that it used."""
        untraced = self.features if self.features is not None and self.features.graph is None else None
        model, used = plan.run(self.threads, progress, self.survey, paths, self._settled)
        self.survey = model.survey
        if self._settled is None and self.core.reference:
            self._settled = model
        return Fitted(self.problem, untraced, model, self.starts), used
