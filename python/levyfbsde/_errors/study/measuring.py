"""Plans the fits and the coupled runs of a study, and runs them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._problems.spec import ForwardSpec
from ..._simulation.settings import forward_equation, forward_settings, scrambling_size
from ..._solving.fitting import Fitted, Fitter
from ..._solving.valuation import Valuation
from ..._support.arguments import Floats
from ..._support.progress import Report
from ..._tracing import Coefficient
from .levels import Design, Resolution

KEYS = ("x", "y", "z", "gamma", "total")  # in the core's order

# The reference is fitted on at most this many times the finest level's steps. A fit's bias has order 1, and
# more steps would leave memory for fewer paths.
_FIT_REFINEMENT = 4
_NEARLY_ALL = 0.9  # of the paths asked for: a basis chosen for them all still suits so many


class Measurement(NamedTuple):
    """`errors`, `spreads` and `noise` have a row for each of KEYS and a column for each level. `weak` has the
    weak errors, and then their standard errors."""

    errors: Floats
    spreads: Floats  # standard errors over paths
    noise: Floats  # of the regression, in the norms of the errors
    reference_noise: float  # in the norm of "total"
    weak: Floats


@dataclass(frozen=True)
class Coupling:
    """What all runs of a study share."""

    sde: ForwardSpec
    design: Design
    nodes: Sequence[float]  # that every grid holds, beside the breaks of b, a and h
    paths: int
    p: float
    small_jumps: str
    grid: str
    seed: int
    threads: int
    order: int
    sampling: str | None

    def study(self, levels: Sequence[Resolution]) -> _core.Study:
        """The first level is the reference."""
        sde, steps = self.sde, self.design.common
        settings = forward_settings(
            sde, steps, self.paths, None, self.small_jumps, self.grid, self.seed, self.order, self.sampling
        )
        rows = [(level.steps // steps, level.truncation or 0.0) for level in levels]
        return _core.Study(forward_equation(sde), settings, rows, self.nodes, self.p)

    def fit(self, fitter: Fitter, level: Resolution, seed: int) -> _core.Fit:
        """Plans a level's regression, on all the paths that memory holds."""
        sizes = (self.design.common, self.paths, level.truncation, seed, level.steps // self.design.common)
        plan = fitter.plan(*sizes)
        # `solve` fits on a part of its paths, as the fit's error enters y0 squared. Here it enters in full.
        if (usual := plan.paths) < self.paths:
            plan = fitter.plan(*sizes, effort=self.paths / usual)
        if plan.paths < _NEARLY_ALL * self.paths:  # memory is short, and the basis must suit those that fit
            plan = fitter.plan(*sizes, effort=plan.paths / usual)
        return plan

    def replicates(self, fitter: Fitter, levels: Sequence[Resolution]) -> list[_core.Fit]:
        """All levels, and all again on other paths. Replicates lie √2 times the regression's noise apart."""
        return [self.fit(fitter, level, seed) for seed in (self.seed, self.seed ^ 1) for level in levels]

    def run(
        self, study: _core.Study, models: Sequence[Fitted], exact: Coefficient | None, report: Report
    ) -> Measurement:
        numbers = study.run(
            [one.model for one in models], None if exact is None else exact.handle, self.threads, report
        )
        rows = numbers.reshape(-1, 2 * len(KEYS) + 3).T
        errors, spreads, weak, size = rows[:-3:2], rows[1:-3:2], rows[-3:-1], rows[-1]
        # Rounding errors mostly cancel from node to node, but those of a constant drift add up.
        steps, truncation = self.design.reference
        nodes = steps + (truncation or 0) * self.sde.T
        rounding = errors[0] <= np.finfo(float).eps * max(8 * np.sqrt(nodes), steps / 2) * size
        errors[0, rounding] = spreads[0, rounding] = weak[:, rounding] = 0
        return Measurement(errors, spreads, np.zeros_like(errors), 0.0, weak)


class Forward:
    """The errors of X alone. `work` is the path steps that `run` will report."""

    def __init__(self, coupling: Coupling) -> None:
        self.coupling, design = coupling, coupling.design
        self.study = coupling.study([design.reference, *design.levels])
        self.work = self.study.work

    def run(self, report: Report) -> Measurement:
        return self.coupling.run(self.study, [], None, report)


class _Reference:
    """The reference's own fit, where there is no exact solution."""

    def __init__(self, coupling: Coupling, fitter: Fitter) -> None:
        self.coupling, self.fitter, design = replace(coupling, grid="jump-adapted"), fitter, coupling.design
        # The noise of the multistep scheme hardly depends on its steps, so a coarser pair of fits shows it.
        probe = design.reference._replace(steps=design.finest)
        self.study, self.fits = self.coupling.study([probe, probe]), coupling.replicates(fitter, [probe])
        if (steps := min(design.reference.steps, _FIT_REFINEMENT * design.finest)) > design.finest:
            self.fits.insert(0, coupling.fit(fitter, probe._replace(steps=steps), coupling.seed))
        self.work = self.study.work + sum(fit.work for fit in self.fits)

    def run(self, report: Report) -> tuple[Fitted, float]:
        """The fit, and its noise in the norm of "total"."""
        models = [self.fitter.run(fit, report) for fit in self.fits]
        distances = self.coupling.run(self.study, models[-2:], None, report).errors
        fewer = self.fits[-1].paths / self.fits[0].paths
        return models[0], float(distances[-1, 0] * np.sqrt(fewer / 2))


class Backward(Forward):
    """All errors. `truth` is the exact solution, or what fits the reference."""

    def __init__(self, coupling: Coupling, fitter: Fitter, truth: Coefficient | Fitter) -> None:
        super().__init__(coupling)
        self.fitter, self.fits = fitter, coupling.replicates(fitter, coupling.design.levels)
        self.exact = truth if isinstance(truth, Coefficient) else None
        self.reference = _Reference(coupling, truth) if isinstance(truth, Fitter) else None
        self.work += sum(fit.work for fit in self.fits) + (self.reference.work if self.reference else 0)
        self.work += coupling.paths * sum(
            (self.reference.fits[0] if self.reference else fit).steps
            for fit in self.fits[: len(coupling.design.levels)]
        )

    def run(self, report: Report) -> Measurement:
        models, reference_noise = [self.fitter.run(fit, report) for fit in self.fits], 0.0
        if self.reference is not None:
            model, reference_noise = self.reference.run(report)
            models.insert(0, model)
        measured = self.coupling.run(self.study, models, self.exact, report)
        (errors, distances), (spreads, _) = np.hsplit(measured.errors, 2), np.hsplit(measured.spreads, 2)
        weak = self._weak(models[: -len(self.coupling.design.levels)], report)
        return Measurement(errors, spreads, distances / np.sqrt(2), reference_noise, weak)

    def _weak(self, models: Sequence[Fitted], report: Report) -> Floats:
        """The errors of y0. `models` has those of the levels, after the reference's if there is one."""
        coupling, sde = self.coupling, self.coupling.sde

        def value(*group: Fitted) -> _core.StartEstimate:
            return Valuation(
                group, coupling.paths, coupling.seed, scrambling_size(coupling.sampling, coupling.paths)
            ).estimate(coupling.threads, report)

        def against_reference(model: Fitted) -> tuple[float, float]:
            estimate, signs = value(models[0], model), np.array([1, -1])
            variance = signs @ np.reshape(estimate.covariances[:4], (2, 2)) @ signs
            return abs(signs @ np.maximum(estimate.means[:2], estimate.reward)), np.sqrt(max(variance, 0))

        def against(truth: float, model: Fitted) -> tuple[float, float]:
            estimate = value(model)
            y0, standard_error = _core.answer(estimate.means[0], estimate.covariances[0], estimate.reward)
            return abs(y0 - truth), standard_error

        if self.exact is None:
            return np.transpose([against_reference(model) for model in models[1:]])
        truth = self.exact.handle(np.concatenate([[0.0], sde.x0])[:, None])[0, 0]
        return np.transpose([against(truth, model) for model in models])
