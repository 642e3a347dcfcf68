"""Plans the fits and the coupled runs of a study, and runs them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._problems.spec import ForwardSpec
from ..._simulation.settings import SMALL_JUMPS, forward_equation
from ..._solving.fitting import Fitter
from ..._support.arguments import Floats
from ..._support.progress import Report
from ..._tracing import Coefficient
from .levels import Design, Level

KEYS = ("x", "y", "z", "gamma", "total")  # in the core's order

# The reference is fitted on at most this many times the finest level's steps. A fit's bias has order 1, and
# more steps would leave memory for fewer paths.
_FIT_REFINEMENT = 4


class Measurement(NamedTuple):
    """`errors`, `spreads` and `noise` have a row for each of KEYS and a column for each level."""

    errors: Floats
    spreads: Floats  # standard errors over paths
    noise: Floats  # of the regression, in the norms of the errors
    reference_noise: float  # in the norm of "total"


@dataclass(frozen=True)
class Coupling:
    """What all runs of a study share."""

    sde: ForwardSpec
    design: Design
    exercise: Sequence[float]
    paths: int
    p: float
    small_jumps: str
    adapted: bool
    seed: int
    threads: int

    def study(self, levels: Sequence[Level]) -> _core.Study:
        """The first level is the reference."""
        common = self.design.common
        rows = [
            (level.steps // common, level.truncation or 0.0, self.adapted or i == 0)
            for i, level in enumerate(levels)
        ]
        equation, small_jumps = forward_equation(self.sde), SMALL_JUMPS.index(self.small_jumps)
        return _core.Study(equation, common, self.exercise, rows, self.paths, self.p, small_jumps, self.seed)

    def run(
        self, study: _core.Study, models: Sequence[_core.Model], exact: Coefficient | None, report: Report
    ) -> Measurement:
        numbers = study.run(models, None if exact is None else exact.handle, self.threads, report)
        rows = numbers.reshape(-1, 2 * len(KEYS) + 1).T
        errors, spreads, size = rows[:-1:2], rows[1::2], rows[-1]
        # Rounding errors mostly cancel from node to node, but those of a constant drift add up.
        steps, truncation = self.design.reference
        nodes = steps + (truncation or 0) * self.sde.T
        rounding = errors[0] <= np.finfo(float).eps * max(8 * np.sqrt(nodes), steps / 2) * size
        errors[0, rounding] = spreads[0, rounding] = 0
        return Measurement(errors, spreads, np.zeros_like(errors), 0.0)


class Forward:
    """The errors of X alone. `work` is the path steps that `run` will report."""

    def __init__(self, coupling: Coupling) -> None:
        self.coupling, design = coupling, coupling.design
        self.study = coupling.study([design.reference, *design.levels])
        self.work = self.study.work

    def run(self, report: Report) -> Measurement:
        return self.coupling.run(self.study, [], None, report)


class _Fit:
    """A level's regression, on all the paths that memory holds."""

    def __init__(self, coupling: Coupling, fitter: Fitter, level: Level, seed: int) -> None:
        common = coupling.design.common
        sizes = (common, coupling.paths, level.truncation, seed, level.steps // common)
        self.fitter, self.plan = fitter, fitter.plan(*sizes)
        # `solve` fits on a part of its paths, as the fit's error enters y0 squared. Here it enters in full.
        if (usual := self.plan.paths) < coupling.paths:
            self.plan = fitter.plan(*sizes, effort=coupling.paths / usual)
        if (
            self.plan.paths < 0.9 * coupling.paths
        ):  # memory is short, and the basis must suit the paths that fit
            self.plan = fitter.plan(*sizes, effort=self.plan.paths / usual)
        self.work = self.plan.work

    def run(self, report: Report) -> _core.Model:
        return self.fitter.run(self.plan, report).model


def _replicates(coupling: Coupling, fitter: Fitter, levels: Sequence[Level]) -> list[_Fit]:
    """All levels, and all again on other paths. Replicates lie √2 times the regression's noise apart."""
    seeds = (coupling.seed, coupling.seed ^ 1)
    return [_Fit(coupling, fitter, level, seed) for seed in seeds for level in levels]


class _Reference:
    """The reference's own fit, where there is no exact solution."""

    def __init__(self, coupling: Coupling, fitter: Fitter) -> None:
        self.coupling, design = replace(coupling, adapted=True), coupling.design
        # The noise of the multistep scheme hardly depends on its steps, so a coarser pair of fits shows it.
        probe = design.reference._replace(steps=design.finest)
        self.study, self.fits = self.coupling.study([probe, probe]), _replicates(coupling, fitter, [probe])
        if (steps := min(design.reference.steps, _FIT_REFINEMENT * design.finest)) > design.finest:
            self.fits.insert(0, _Fit(coupling, fitter, probe._replace(steps=steps), coupling.seed))
        self.work = self.study.work + sum(fit.work for fit in self.fits)

    def run(self, report: Report) -> tuple[_core.Model, float]:
        """The fit, and its noise in the norm of "total"."""
        models = [fit.run(report) for fit in self.fits]
        distances = self.coupling.run(self.study, models[-2:], None, report).errors
        fewer = self.fits[-1].plan.paths / self.fits[0].plan.paths
        return models[0], float(distances[-1, 0] * np.sqrt(fewer / 2))


class Backward(Forward):
    """All errors. `truth` is the exact solution, or what fits the reference."""

    def __init__(self, coupling: Coupling, fitter: Fitter, truth: Coefficient | Fitter) -> None:
        super().__init__(coupling)
        self.fits = _replicates(coupling, fitter, coupling.design.levels)
        self.exact = truth if isinstance(truth, Coefficient) else None
        self.reference = _Reference(coupling, truth) if isinstance(truth, Fitter) else None
        self.work += sum(fit.work for fit in self.fits) + (self.reference.work if self.reference else 0)

    def run(self, report: Report) -> Measurement:
        models, reference_noise = [fit.run(report) for fit in self.fits], 0.0
        if self.reference is not None:
            model, reference_noise = self.reference.run(report)
            models.insert(0, model)
        measured = self.coupling.run(self.study, models, self.exact, report)
        (errors, distances), (spreads, _) = np.hsplit(measured.errors, 2), np.hsplit(measured.spreads, 2)
        return Measurement(errors, spreads, distances / np.sqrt(2), reference_noise)
