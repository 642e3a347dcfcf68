"""The fits of one problem at a search's levels, and what they cost."""

import copy
import dataclasses
import functools
import math
from concurrent.futures import ThreadPoolExecutor

from ... import _core
from ..._solving import bases
from ..._solving.fitting import Fitted, Fitter
from ..._support.progress import Report
from .common_bias.resolution import Intervals
from .costs import KnownCosts
from .hierarchy import Hierarchy
from .samples import Group, LevelIndex

_SMALL_FIT = 2e8  # work, which is over too soon to need a progress bar or a way to stop it
FRUGAL_SCALE = 1024  # the fewest paths that a fit is sized for
_MANY_STEPS = 256  # beyond which a fit that cannot bias y0 gets no more points in all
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
        T = fitter.spec.forward.T
        self._nodes = Intervals(T, [*fixed_times(fitter), *(hierarchy.added * T)], hierarchy.until * T).nodes
        self._fitted: dict[LevelIndex, Fitted] = {}
        self.training_paths: dict[LevelIndex, int] = {}
        self._known: KnownCosts | None = None
        self._scale_costs: dict[int, float] = {}
        spec = fitter.spec
        functions = *spec.forward.functions, *spec.functions, fitter.features
        self._traced = all(one is None or one.graph is not None for one in functions)

    def __getitem__(self, level: LevelIndex) -> Fitted:
        return self._fitted[level]

    def sized(self, level: LevelIndex) -> LevelIndex:
        """With the scale that its fit really gets."""
        if not self.fitter.core.linear or (steps := self.hierarchy.steps(level)) <= _MANY_STEPS:
            return level
        return level._replace(scale=max(level.scale * _MANY_STEPS // steps, min(level.scale, FRUGAL_SCALE)))

    def _costs(self, level: LevelIndex) -> KnownCosts:
        if self._known is None:
            plan, jumps = self._plan(level), self.hierarchy.truncations.jumps(level.depth)
            self._known = KnownCosts.planned(self.sized(level), jumps, plan.cost, plan.paths)
        return self._known

    def path_cost(self, level: LevelIndex) -> float:
        if level in self._fitted:
            return self._fitted[level].model.cost
        return self._costs(level).path_at(level, self.hierarchy.truncations.jumps(level.depth))

    def fit_cost(self, level: LevelIndex) -> float:
        return 0.0 if level in self._fitted else self.new_fit_cost(level)

    def new_fit_cost(self, level: LevelIndex) -> float:
        known, level = self._costs(level), self.sized(level)
        same = level.scale == known.level.scale
        by_scale = 1 if same else self._scale_cost(level.scale) / self._scale_cost(known.level.scale)
        return known.fit_at(level, self.hierarchy.truncations.jumps(level.depth), by_scale)

    def _scale_cost(self, scale: int) -> float:
        """Of a small grid's fit. Its paths follow the scale only within limits, which the core knows."""
        rounded = 1 << round(math.log2(scale))
        if rounded not in self._scale_costs:
            level = self.hierarchy.first_levels()[-1]._replace(scale=rounded)
            self._scale_costs[rounded] = self._plan(level).cost
        return self._scale_costs[rounded]

    def prepare(self, levels: Group, report: Report) -> float:
        """Fits those that are new, and returns the work. The first is the finest, and settles the method and
        the points. The first of each richness chooses its terms, and the others take them over."""
        new = [level for level in levels if level not in self._fitted]
        leaders = {level.richness: level for level in reversed(levels)}
        # A scalar state's points are cheap, and its leaders are better run side by side.
        first = new[:1] if self.fitter.survey is None or not self.fitter.scalar else []
        work, paths = self._run(
            {one: None if one in leaders.values() else self[leaders[one.richness]] for one in first},
            report,
            None,
        )
        work |= self._run(
            {one: None for one in new if one in leaders.values() and one not in work}, report, paths
        )[0]
        work |= self._run(
            {one: self[leaders[one.richness]] for one in new if one not in work}, report, paths
        )[0]
        if (finest := levels[0]) in work:
            jumps = self.hierarchy.truncations.jumps(finest.depth)
            self._known = KnownCosts(self.sized(finest), jumps, self.path_cost(finest), work[finest])
        return sum(work.values())

    def _run(
        self, sources: dict[LevelIndex, Fitted | None], report: Report, paths: _core.StoredPaths | None
    ) -> tuple[dict[LevelIndex, float], _core.StoredPaths | None]:
        """Gives the work of each, and the paths of a lone one. A small fit is mostly serial, so such
        fits run side by side."""
        plans, used, threads = {}, None, self.fitter.threads or _core.default_threads()
        for level, terms_from in sources.items():
            if report is not None:
                report(0)  # planning a fit is slow in many dimensions, and cannot be stopped
            plans[level] = self._plan(level, terms_from)
            self.training_paths[level] = plans[level].paths
        if self._traced and min(threads, len(plans)) > 1 and max(p.cost for p in plans.values()) < _SMALL_FIT:
            alone = copy.copy(self.fitter)
            alone.threads = max(threads // len(plans), 1)
            with ThreadPoolExecutor(min(threads, len(plans))) as pool:
                fitted = [
                    one for one, _ in pool.map(lambda plan: alone.run_from(plan, None, paths), plans.values())
                ]
            self._fitted.update(zip(plans, fitted, strict=True))
            if report is not None:
                report(sum(plan.work for plan in plans.values()))
        else:
            for level, plan in plans.items():
                self._fitted[level], used = self.fitter.run_from(plan, report, paths)
        return {level: plan.cost for level, plan in plans.items()}, used

    def _plan(self, level: LevelIndex, terms_from: Fitted | None = None) -> _core.Fit:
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
            terms_from=terms_from,
        )
        scale = self.sized(level).scale
        for factor in (1, 8, 64):
            try:
                return plan(factor * scale)
            except _core.TooFewPaths:  # for a large basis that was given
                continue
        return plan(512 * scale)
