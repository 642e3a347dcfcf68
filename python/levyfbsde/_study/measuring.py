"""Plans the fits and the coupled runs of a study, and runs them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from .. import _core
from .._arguments import Floats
from .._fitted import Fitter
from .._problems import SDE
from .._settings import _SMALL_JUMPS, forward_equation
from .._tracing import Coefficient
from .levels import REFINEMENT, Ladder, Level

KEYS = ("x", "y", "z", "gamma", "total")  # in the core's order

_NOISE_PATHS = 16_384  # on which two fits are compared; they differ most where few paths go

Report: TypeAlias = Callable[[float], None] | None


class Measurement(NamedTuple):
    """`errors`, `spreads` and `noise` have a row for each of KEYS and a column for each level."""

    errors: Floats
    spreads: Floats  # standard errors over paths
    noise: Floats  # of the regression, in the norms of the errors
    reference_noise: float  # in the norm of "total"


@dataclass(frozen=True)
class Coupling:
    """What all runs of a study share."""

    sde: SDE
    ladder: Ladder
    exercise: Sequence[float]
    paths: int
    p: float
    small_jumps: str
    adapted: bool
    seed: int
    threads: int

    def study(self, levels: Sequence[Level], paths: int, reference_adapted: bool) -> _core.Study:
        """The first level is the reference."""
        common = self.ladder.common
        rows = [
            (level.steps // common, level.truncation or 0.0, self.adapted if i else reference_adapted)
            for i, level in enumerate(levels)
        ]
        equation, small_jumps = forward_equation(self.sde), _SMALL_JUMPS.index(self.small_jumps)
        return _core.Study(equation, common, self.exercise, rows, paths, self.p, small_jumps, self.seed)

    def run(
        self, study: _core.Study, models: Sequence[_core.Model], exact: Coefficient | None, report: Report
    ) -> Measurement:
        numbers = study.run(models, None if exact is None else exact.handle, self.threads, report)
        rows = numbers.reshape(-1, 2 * len(KEYS) + 1).T
        errors, spreads, size = rows[:-1:2], rows[1::2], rows[-1]
        # Rounding errors mostly cancel from node to node, but those of a constant drift add up.
        steps, truncation = self.ladder.reference
        nodes = steps + (truncation or 0) * self.sde.T
        rounding = errors[0] <= np.finfo(float).eps * max(8 * np.sqrt(nodes), steps / 2) * size
        errors[0, rounding] = spreads[0, rounding] = 0
        return Measurement(errors, spreads, np.zeros_like(errors), 0.0)


class Forward:
    """The errors of X alone. `work` is the path steps that `run` will report."""

    def __init__(self, coupling: Coupling) -> None:
        self.coupling, ladder = coupling, coupling.ladder
        self.study = coupling.study([ladder.reference, *ladder.levels], coupling.paths, True)
        self.work = self.study.work

    def run(self, report: Report) -> Measurement:
        return self.coupling.run(self.study, [], None, report)


class _Fit:
    """A level's regression, on all the paths."""

    def __init__(self, coupling: Coupling, fitter: Fitter, level: Level, seed: int) -> None:
        common = coupling.ladder.common
        sizes = (common, coupling.paths, level.truncation, seed, level.steps // common)
        self.fitter, self.plan = fitter, fitter.plan(*sizes)
        # `solve` fits on a part of its paths, as the fit's error enters y0 squared. Here it enters in full.
        if self.plan.paths < coupling.paths:
            self.plan = fitter.plan(*sizes, effort=coupling.paths / self.plan.paths)
        self.work = self.plan.work

    def run(self, report: Report) -> _core.Model:
        return self.fitter.run(self.plan, report).model


class _Twins:
    """A level fitted twice on independent paths. The distance of the two shows the regression's noise."""

    def __init__(self, coupling: Coupling, fitter: Fitter, level: Level) -> None:
        self.coupling = coupling
        self.fits = [_Fit(coupling, fitter, level, seed) for seed in (coupling.seed, coupling.seed ^ 1)]
        self.study = coupling.study([level, level], min(coupling.paths, _NOISE_PATHS), coupling.adapted)
        self.work = self.study.work + sum(fit.work for fit in self.fits)

    def run(self, report: Report) -> tuple[_core.Model, Floats]:
        """The first fit, and its noise for each of KEYS."""
        models = [fit.run(report) for fit in self.fits]
        return models[0], self.coupling.run(self.study, models, None, report).errors[:, 0] / np.sqrt(2)


class Backward(Forward):
    """All errors. `truth` is the exact solution, or what fits the reference."""

    def __init__(self, coupling: Coupling, fitter: Fitter, truth: Coefficient | Fitter) -> None:
        super().__init__(coupling)
        ladder = coupling.ladder
        self.levels = [_Twins(coupling, fitter, level) for level in ladder.levels]
        self.work += sum(twins.work for twins in self.levels)
        self.exact = truth if isinstance(truth, Coefficient) else None
        self.probe: _Twins | None = None
        self.reference: _Fit | None = None
        if isinstance(truth, Coefficient):
            return
        # The noise of the multistep scheme hardly depends on its steps, so a coarser pair of fits shows it.
        self.probe = _Twins(coupling, truth, ladder.reference._replace(steps=ladder.finest))
        self.work += self.probe.work
        # The functions are smooth in time, unlike the paths, and a finer fit would only take memory.
        steps = min(ladder.reference.steps, REFINEMENT * ladder.finest)
        if steps > ladder.finest:
            self.reference = _Fit(coupling, truth, ladder.reference._replace(steps=steps), coupling.seed)
            self.work += self.reference.work

    def run(self, report: Report) -> Measurement:
        models, noises = zip(*(twins.run(report) for twins in self.levels), strict=True)
        reference_noise = 0.0
        if self.probe is not None:
            model, noise = self.probe.run(report)
            models = (model if self.reference is None else self.reference.run(report), *models)
            reference_noise = float(noise[-1])
        measured = self.coupling.run(self.study, models, self.exact, report)
        return measured._replace(noise=np.transpose(noises), reference_noise=reference_noise)
