"""The fits of one problem at a search's levels, and what they cost."""

import copy
import dataclasses
import functools
import math

from ... import _core
from ..._solving import bases
from ..._solving.fitting import Fitted, Fitter
from ..._support.progress import Report
from .costs import KnownCosts
from .hierarchy import Hierarchy
from .resolution import Intervals
from .samples import Level

_FEW_FEATURES = 4  # beyond them, a polynomial of higher degree is too large


def fixed_times(fitter: Fitter) -> list[float]:
    """Those that every grid must hold."""
    dates = fitter.spec.exercise
    return [*([] if dates is None else dates.tolist()), *_core.breaks(fitter.core)]


def _enriched(fitter: Fitter, basis: bases.Basis) -> Fitter:
    """With a basis that is richer than the user's own."""
    richer, features = copy.copy(fitter), fitter.features
    count = fitter.spec.forward.shape.d if features is None else features.handle.outputs
    if isinstance(basis, bases.Spline):
        richer.basis = bases.describe(dataclasses.replace(basis, intervals=2 * basis.intervals))
    elif isinstance(basis, bases.Local):
        richer.basis = bases.describe(dataclasses.replace(basis, cells=math.ceil(1.5 * basis.cells)))
    elif count <= _FEW_FEATURES:
        richer.basis = bases.describe(dataclasses.replace(basis, degree=basis.degree + 2))
    else:
        richer.basis, richer.features = bases.describe(None), None
    return richer


class Fits:
    """`hierarchy` may be that of a problem with slightly other parameters, whose random numbers are then
    shared. If the user gave a `basis`, it serves richness 0, and a richer one of its kind serves 1."""

    def __init__(self, fitter: Fitter, basis: bases.Basis | None, hierarchy: Hierarchy, seed: int) -> None:
        self.fitter, self.basis, self.hierarchy, self.seed = fitter, basis, hierarchy, seed
        self._nodes = Intervals(fitter.spec.forward.T, fixed_times(fitter)).nodes
        self._fitted: dict[Level, Fitted] = {}
        self._known: KnownCosts | None = None

    def __getitem__(self, level: Level) -> Fitted:
        return self._fitted[level]

    def _costs(self, level: Level) -> KnownCosts:
        if self._known is None:
            plan, jumps = self._plan(level), self.hierarchy.truncations.jumps(level.depth)
            self._known = KnownCosts.planned(level, jumps, plan.cost, plan.paths)
        return self._known

    def path_cost(self, level: Level) -> float:
        if level in self._fitted:
            return self._fitted[level].model.cost
        return self._costs(level).path_at(level, self.hierarchy.truncations.jumps(level.depth))

    def fit_cost(self, level: Level) -> float:
        return 0.0 if level in self._fitted else self.new_fit_cost(level)

    def new_fit_cost(self, level: Level) -> float:
        return self._costs(level).fit_at(level, self.hierarchy.truncations.jumps(level.depth))

    def prepare(self, levels: tuple[Level, ...], report: Report) -> float:
        """Fits those that are new, and returns the work. The first is the finest."""
        work = 0.0
        for level in (level for level in levels if level not in self._fitted):
            if report is not None:
                report(0)  # planning a fit is slow in many dimensions, and cannot be stopped
            plan = self._plan(level)
            self._fitted[level] = self.fitter.run(plan, report)
            work += plan.cost
            if level == levels[0]:
                jumps = self.hierarchy.truncations.jumps(level.depth)
                self._known = KnownCosts(level, jumps, self.path_cost(level), plan.cost)
        return work

    def _plan(self, level: Level) -> _core.Fit:
        fitter = (
            self.fitter if self.basis is None or level.richness == 0 else _enriched(self.fitter, self.basis)
        )
        stretch = self.hierarchy.sde.T / fitter.spec.forward.T  # a path has as many terms over any horizon
        plan = functools.partial(
            fitter.plan,
            1,
            truncation=[stretch * n for n in self.hierarchy.truncations.at(level.depth)],
            seed=self.seed,
            parts=level.parts,
            nodes=self._nodes,
            richness=level.richness,
        )
        for factor in (1, 8, 64):
            try:
                return plan(factor * level.scale)
            except _core.TooFewPaths:  # for a large basis that was given
                continue
        return plan(512 * level.scale)
