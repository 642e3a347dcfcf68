"""The levels of an FBSDE: how the search fits them, values them and makes a `Solution` of them.

The quantities are y0, and then the entries of z0 and of gamma0.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._measures.measure import core_measure
from ..._simulation.settings import forward_equation, forward_settings, truncations
from ..._solving.fitting import Fitted, Fitter
from ..._solving.solution import Answer, ErrorBudget, Settings, Solution, make_solution, sampled_answer
from ..._solving.valuation import Valuation
from ..._support.progress import Report
from .costs import KnownCosts
from .error_model import FEW_PATHS, Design, Probe, nested
from .loop import Ending, Goal, Review, Search, shortfall
from .planning import Limits
from .regularity import rates_of
from .resolution import Intervals, resolving_steps
from .samples import Group, Level, Sample
from .truncations import Truncations

_PILOT_STEPS = 16
_FEWEST_STEPS = 8  # over the horizon: coarser grids are not trusted to show their bias
_MOST_STEPS = 2**13
_MOST_RESCUING_STEPS = 2**10  # an error that so many steps do not cure has another cause
_PILOT_SCALE, _FRUGAL_SCALE = 4096, 1024
_MOST_RICHNESS = 3
_FIRST_ACCURACY = 3e-4  # of the truncation at depth 0, in standard deviations of the result


class _Reviewed(NamedTuple):
    estimate: _core.Estimate
    warnings: list[str]


class BackwardSampler:
    controlled = 1

    def __init__(self, fitter: Fitter, settings: Settings, truncation: Any, executor: Any) -> None:
        self._fitter, self._settings, self._executor = fitter, settings, executor
        problem, sde = fitter.spec, fitter.spec.forward
        self._forward = functools.partial(
            forward_settings,
            sde,
            small_jumps=fitter.small_jumps,
            grid=fitter.grid,
            seed=0,
            order=fitter.order,
        )
        self._forward(steps=1, paths=1, truncation=truncation)  # refuses bad options
        self._equation = forward_equation(sde)
        measures = [core_measure(measure) for measure in sde.measures]
        small = fitter.small_jumps
        gaussian = [small == "gaussian" or (small == "auto" and m.has_gaussian_limit) for m in measures]
        default = functools.cache(lambda m, replaced: m.default_truncation(sde.T, _FIRST_ACCURACY, replaced))
        start = truncations(sde, truncation) or list(map(default, measures, gaussian))
        self._cuts = Truncations(sde, start, gaussian, fixed=truncation is not None)
        dates = [] if problem.exercise is None else problem.exercise.tolist()
        self._intervals = Intervals(sde.T, [*dates, *_core.breaks(fitter.core)])
        self._rates = rates_of(fitter)
        self._fits: dict[Level, Fitted] = {}
        self._estimates: dict[Level, _core.Estimate] = {}  # the latest in which a level came first
        self._reviewed: dict[Level, _Reviewed] = {}
        self._resolving: float | None = None  # the steps that the coarsest grid needs
        self._grids = 4 if self._rates else 1  # the parts of the finest grid in one of the coarsest
        most = max(self._grids, _MOST_STEPS // self._intervals.count)
        self.limits = Limits(self._grids, most, self._cuts.most_depth, _MOST_RICHNESS)
        if self._rates:
            self._require_steps(max(_FEWEST_STEPS, 4 * self._stable_steps(), 4 * self._jump_nodes(0)))

        cheapest = self.first_levels()[-1]
        plan = self._plan(cheapest)
        self._costs = KnownCosts.planned(cheapest, self._cuts.jumps(0), plan.cost, plan.paths)

    def _parts(self, steps: float) -> int:
        return max(self._intervals.parts_for(steps), self._grids)

    def _require_steps(self, steps: float) -> None:
        parts = min(self._parts(steps), 1 << (self.limits.most_parts.bit_length() - 1))
        self.limits = self.limits._replace(least_parts=max(parts, self.limits.least_parts))

    def _stable_steps(self) -> int:
        equation, steps = self._equation, _FEWEST_STEPS // 4
        while self._fitter.order == 1 and steps < _MOST_STEPS:
            if not _core.instability(
                equation, self._forward(steps=steps, paths=1, truncation=self._cuts.at(0))
            ):
                break
            steps *= 2
        return steps

    def _jump_nodes(self, depth: int) -> float:
        """On a grid with fewer steps the jumps set the substeps, so all share a bias that their differences
        hide."""
        adapted = self._fitter.grid == "jump-adapted" and not self._equation.constant
        return self._cuts.jumps(depth) if adapted else 0.0

    def first_levels(self) -> list[Level]:
        least = self.limits.least_parts
        usual = [max(self._parts(steps), least) for steps in (_PILOT_STEPS, _FEWEST_STEPS)]
        return [
            *(Level(parts, scale=_PILOT_SCALE) for parts in usual),
            Level(self._grids, scale=_FRUGAL_SCALE),
        ]

    def design(self, level: Level) -> Design:
        # Without a time bias, a second grid only shows how the variance falls with the steps.
        halves = (level, level._replace(parts=level.parts // 2))[: level.parts]
        grids = nested(level, self.limits.least_parts) if self._rates else halves
        base = grids[1] if self._rates else level
        poorer = (
            None if self._fitter.core.linear else Probe(base, base._replace(richness=base.richness - 1), 1.0)
        )
        return Design(grids, self._rates, self._cuts.probe(grids[-1]), poorer)

    def path_cost(self, level: Level) -> float:
        if level in self._fits:
            return self._fits[level].model.cost
        return self._costs.path_at(level, self._cuts.jumps(level.depth))

    def fit_cost(self, level: Level) -> float:
        return 0.0 if level in self._fits else self._costs.fit_at(level, self._cuts.jumps(level.depth))

    def prepare(self, design: Design, report: Report) -> float:
        work = 0.0
        for level in (level for level in design.levels if level not in self._fits):
            plan = self._plan(level)
            self._fits[level] = self._fitter.run(plan, report)
            work += plan.cost
            if level == design.grids[0]:
                self._costs = KnownCosts(
                    level, self._cuts.jumps(level.depth), self.path_cost(level), plan.cost
                )
        return work

    def _plan(self, level: Level) -> _core.Fit:
        cuts, seed, nodes = self._cuts.at(level.depth), self._settings.seed, self._intervals.nodes
        plan = functools.partial(
            self._fitter.plan,
            1,
            truncation=cuts,
            seed=seed,
            parts=level.parts,
            nodes=nodes,
            richness=level.richness,
        )
        for factor in (1, 8, 64):
            try:
                return plan(factor * level.scale)
            except _core.TooFewPaths:  # for a large basis that was given
                continue
        return plan(512 * level.scale)

    def sample(self, group: Group, paths: int, seed: int, report: Report) -> Sample:
        valuation = Valuation(
            [self._fits[level] for level in group], seed, self._fitter.threads, self._executor
        )
        valuation.extend(paths, report)
        estimate, size = valuation.estimate(), len(group)
        self._estimates[group[0]] = estimate
        values, covariances = (
            np.reshape(estimate.means, (-1, size)),
            np.reshape(estimate.covariances, (-1, size, size)),
        )
        return Sample(group, values, covariances, paths, estimate.kurtosis)

    def review(self, design: Design) -> Review:
        level, settings = design.grids[0], self._settings
        fitted, estimate = self._fits[level], self._estimates[level]
        warnings, regression = fitted.model.diagnose(
            estimate, level.scale, settings.seed, self._fitter.threads
        )
        self._reviewed[level] = _Reviewed(estimate, warnings)
        if self._rates:
            if self._resolving is None:
                self._resolving = resolving_steps(
                    make_solution(fitted, estimate, sampled_answer(estimate), 1, 1, settings)
                )
            self._require_steps(4 * max(self._resolving, self._jump_nodes(level.depth)))
        first = np.arange(1 + len(estimate.z) + len(estimate.gamma)) == 0
        return Review(np.where(first, regression, 0), np.where(first, estimate.reward, -np.inf))

    def recover(self, level: Level, error: ArithmeticError) -> Level:
        """A stiff equation, or a steep driver, may blow up on a coarse grid alone."""
        steps = level.parts * self._intervals.count
        if not isinstance(error, _core.NumericalError) or not self._rates or steps >= _MOST_RESCUING_STEPS:
            raise error
        self.limits = self.limits._replace(least_parts=4 * level.parts)
        return level._replace(parts=4 * level.parts)

    def solve(self, goal: Goal, report: Report, start: float) -> tuple[Solution, list[str]]:
        """The solution, and the texts of its warnings."""
        (design, found, paths, unsure), ending = Search(self, goal, self._settings.seed, report, start).run()
        level, fitted = design.grids[0], self._fits[design.grids[0]]
        estimate, warnings = self._reviewed[level]
        budget, steps = ErrorBudget(*(float(part[0]) for part in found.error)), len(fitted.model.grid) - 1
        value, standard_error = float(found.value[0]), float(found.standard_error[0])
        answer = Answer(value, standard_error, found.value[1:], budget, found.error.total[1:])
        warnings = warnings + [FEW_PATHS] * unsure + shortfall(goal, ending, "y0", budget.total)
        if ending is Ending.BIASED and budget.regression > max(budget.time, budget.truncation):
            warnings[-1] += "; give the basis features= that Y depends on, or use a richer one"
        if self._rates and 4 * (self._resolving or 0) > steps:
            warnings.append(
                f"a coefficient changes so fast in t, or the driver in y, that {steps} steps cannot "
                "follow it, and solution.error may be too small; smooth it, shorten the horizon, or allow "
                "more time"
            )
        if self._rates and level.parts < self.limits.least_parts and self._jump_nodes(level.depth) > steps:
            warnings.append(
                f"the jumps crowd the adapted grid, so that {steps} steps cannot show its bias, and "
                'solution.error may be too small; use grid="regular", or a lower truncation'
            )
        return make_solution(fitted, estimate, answer, steps, paths, self._settings), warnings
