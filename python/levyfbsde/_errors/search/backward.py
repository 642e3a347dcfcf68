"""The levels of an FBSDE: how the search values them and makes a `Solution` of them.

The quantities are the components of y0, and then the entries of z0 and of gamma0.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._simulation.means import Observation, Sizes
from ..._solving.answers import Answer, first_means, sampled_answer
from ..._solving.solution import Settings, Solution, make_solution
from ..._solving.valuation import Valuation
from ..._support.arguments import Floats
from ..._support.executors import Rounds
from ..._support.progress import Report
from .common_bias.amplification import amplification
from .common_bias.far_states import FarTail, far_tail
from .common_bias.resolution import driver_steps
from .common_bias.tails import unseen_tail
from .common_bias.unseen import inherited, unseen_payoff
from .error_model import Design, Probe
from .fits import FRUGAL_SCALE, Fits
from .goals import Ending, Goal, Trial, warnings_of
from .loop import Search
from .planning import Limits
from .sampler import Review
from .samples import LevelIndex, Request, Sample
from .slopes import Slopes

_PILOT_SCALE = 4096
_PILOT_POINTS = 256 * _PILOT_SCALE  # over all steps
_MOST_RICHNESS = 4
_AMPLIFIED = 1.5  # times what a rare payoff counts under a linear driver: the driver is steep beside it
# A misfit that a few paths show may be chance, so one above this share of the pilot's noise is measured
# again, as for a valuation on so many paths.
_MATERIAL, _CONFIRMING_PATHS = 1 / 10, 2**18
# An exercise rule's loss is measured on this share of the paths that its fit is sized for. The margin is for
# boundaries that the fit crosses at another angle than the true value does.
_LOSS_SHARE, _MOST_LOSS_PATHS, _LOSS_MARGIN = 1 / 8, 2**16, 1.5
# The driver's slopes in z and Γ weigh the paths, and a rare one may lie so far out in the weights' logarithm.
# Beyond that variance, the paths follow the slopes or a warning says so.
_RARE_DEVIATIONS, _MOST_WEIGHT_VARIANCE = 2, 4
_STEEP_WEIGHTS = "the driver is so steep in z or gamma"  # how that warning of the core begins
_POOR_DECISIONS = "the basis fits badly for the decisions"  # whose loss a search holds in its error
# Of the paths that a fit is sized for, from which it learns a rare event. It may train on one in 40 of them.
_FEWEST_MET = 10 * 40
_HEDGE_ROUNDING = 2.0**-25  # a scalar state's hedges read their jumps from tables in single precision
_MOST_SCALE = 2**23  # to which a fit is raised for that alone


class FittedLevels:
    """What all samplers of fitted problems share."""

    def __init__(self, fits: Fits) -> None:
        self.fits, self.hierarchy = fits, fits.hierarchy
        # A scalar state's fits are cheap, and its hedges are as good as they get on few training paths.
        self._scalar = fits.fitter.scalar

    @property
    def limits(self) -> Limits:
        richness = _MOST_RICHNESS * (self.fits.basis is None)
        return self.hierarchy.limits._replace(most_richness=richness, scale_lowers_variance=not self._scalar)

    @property
    def takes_sobol(self) -> bool:
        """Under a domain they would keep stopped paths from being left behind."""
        return self.fits.fitter.spec.forward.domain is None

    def first_levels(self) -> list[LevelIndex]:
        *trusted, cheapest = self.hierarchy.first_levels()
        return [*map(self._with_pilot_scale, trusted), cheapest._replace(scale=FRUGAL_SCALE)]

    def _with_pilot_scale(self, level: LevelIndex) -> LevelIndex:
        """Short steps have little noise, so they need fewer points each. An exercise rule does not gain."""
        if self._scalar or self.fits.fitter.spec.obstacles:
            return level._replace(scale=_PILOT_SCALE)
        points = _PILOT_POINTS // self.hierarchy.steps(level)
        return level._replace(scale=min(max(points, FRUGAL_SCALE), _PILOT_SCALE))

    def design(self, level: LevelIndex) -> Design:
        design = self.hierarchy.design(level)
        if design.rates is None and level.parts > 1:
            # Without a time bias, a second grid shows how the variance falls with the steps.
            coarse = level._replace(parts=level.parts // 2)
            design = Design((level, coarse), None, self.hierarchy.truncations.probe(coarse))
        if self.fits.fitter.core.linear:
            return design
        # A step in richness is taken to halve the bias at least. A rule loses more the more times it has.
        stops = bool(self.fits.fitter.spec.obstacles)
        base = design.grids[1] if design.rates and not (self._scalar or stops) else level
        step = -1 if self.fits.basis is None else 1
        probe = Probe(base, base._replace(richness=base.richness + step), 1.0 if step < 0 else 2.0)
        return dataclasses.replace(design, regression=probe)

    def recover(self, level: LevelIndex, error: ArithmeticError) -> LevelIndex:
        return self.hierarchy.recover(level, error)


class _Reviewed(NamedTuple):
    estimate: _core.StartEstimate
    warnings: list[str]


class BackwardSampler(FittedLevels):
    def __init__(self, fits: Fits, settings: Settings, point: Floats | None = None) -> None:
        """It values the fits from `point`, if that is one of their starts."""
        super().__init__(fits)
        self.controlled = fits.fitter.spec.k
        self._fitted = functools.cache(lambda level: fits[level] if point is None else fits[level].at(point))
        self._settings, self._threads = settings, fits.fitter.threads
        self._estimates: dict[LevelIndex, _core.StartEstimate] = {}  # the latest in which a level came first
        self._reviewed: dict[LevelIndex, _Reviewed] = {}
        self._weight_variances: list[tuple[float, int]] = []  # of each sample, and its paths
        self._checked = False
        self._far: FarTail | None = None
        self._work = 0.0  # of all samples

    def path_cost(self, level: LevelIndex) -> float:
        return self.fits.path_cost(level)

    def fit_cost(self, level: LevelIndex) -> float:
        return self.fits.fit_cost(level)

    def prepare(self, design: Design, report: Report) -> float:
        return self.fits.prepare(design.levels, report)

    def sample(self, requests: list[Request], rounds: Rounds) -> list[Sample]:
        jobs = [
            Valuation([self._fitted(one) for one in group], paths, seed, points)
            for group, paths, seed, points in requests
        ]
        totals = rounds.run(jobs, self._threads)
        self._work += sum(job.work for job in jobs)
        return [
            self._record(one, job.core.estimate(total), total.replicates)
            for one, job, total in zip(requests, jobs, totals, strict=True)
        ]

    def _record(self, request: Request, estimate: _core.StartEstimate, replicates: float) -> Sample:
        group, paths, size = request.group, request.paths, len(request.group)
        self._estimates[group[0]] = estimate
        self._weight_variances.append((estimate.weight_variance, paths))
        values = np.reshape(estimate.means, (-1, size))
        covariances = np.reshape(estimate.covariances, (-1, size, size))
        kurtosis, spread = np.array(estimate.kurtosis), np.array(estimate.spread)
        return Sample.of_paths(request, values, covariances, replicates, kurtosis, spread)

    def estimate(self, level: LevelIndex) -> _core.StartEstimate:
        return self._estimates[level]

    def review(self, design: Design) -> Review:
        self.check_grid(design, self._estimates[design.grids[0]])
        return self.review_start(design)

    def check_grid(self, design: Design, estimate: _core.StartEstimate) -> None:
        """Tells the hierarchy where the fit shows that steps are needed."""
        level, settings = design.grids[0], self._settings
        fitted = self.fits[level]
        if design.rates and fitted.model.steered:
            self.hierarchy.follow_control()
        if design.rates and self._checked:
            self.hierarchy.resolve(level)
        elif design.rates:
            solution = make_solution(fitted, estimate, sampled_answer(estimate), 1, 1, settings)
            self.hierarchy.resolve(level, *driver_steps(solution))
        if design.rates and fitted.spec.integrand:
            self.hierarchy.follow_integrand(design, estimate)
        self._checked = True

    def review_start(self, design: Design) -> Review:
        level, settings = design.grids[0], self._settings
        fitted, estimate = self._fitted(level), self._estimates[level]
        warnings, regression = self._diagnose(level)
        self._reviewed[level] = _Reviewed(estimate, warnings)
        if fitted.spec.controls is not None:
            # The next grid's fit has noise of its own. What they share, the probe of the richness shows.
            judge = self._fitted(design.grids[1]).model
            regression = regression + fitted.model.control_loss(
                judge, _PILOT_SCALE, settings.seed, self._threads
            )
        rare = unseen_payoff(fitted, settings, nearly=True)
        sizes, usuals = rare.size, rare.usual
        if fitted.spec.obstacles:
            regression = np.maximum(regression, rare.unlearnt(self.fits.training_paths[level]))
        means, variances = first_means(estimate)
        factors, least_scale = np.ones(self.controlled), 0.0
        for i, part in enumerate(fitted.components):
            size, usual = sizes[i], usuals[i]
            factor, drifted = amplification(part, size, usual, means[i])
            if factor > _AMPLIFIED and design.rates:
                self.hierarchy.follow_control()
            # The poorest fit of a scalar state has that direction.
            factors[i] = factor = factor if self._scalar else max(factor, drifted)
            if factor > 1 and (gain := abs(means[i] - usual)):
                # The valuation is linear, so it does not amplify what the fit lacks of a rare payoff. That is
                # all of it if the fit has hardly met the event, whose chance is about gain / (size factor).
                lacking = np.hypot(estimate.correction[i], np.sqrt(variances[i])) / gain
                needed = _FEWEST_MET * size * factor / gain
                share = 1 if level.scale < needed else lacking**2
                least_scale = max(least_scale, needed * (needed < _MOST_SCALE))
                regression[i] = max(regression[i], min((factor - 1) * gain * share, size))
        weight = np.exp(_RARE_DEVIATIONS * np.sqrt(min(estimate.weight_variance, _MOST_WEIGHT_VARIANCE)))
        unseen = factors * weight * sizes
        if self.fits.fitter.core.coupled and unseen.any():
            unseen = inherited(fitted.spec, unseen, means)

        rounding = _HEDGE_ROUNDING * (self._scalar and bool(fitted.spec.forward.measures))

        def first(values: float | Floats, rest: float = 0.0) -> Floats:
            others = np.full(len(estimate.z) + len(estimate.gamma), rest)
            return np.append(np.broadcast_to(values, self.controlled), others)

        return Review(
            first(regression),
            first(estimate.reward, -np.inf),
            unseen=first(unseen),
            quadrature=first(
                self.hierarchy.quadrature_bias(level.depth, rounding)
                + self.hierarchy.small_jump_bias(level.depth)
            ),
            tail=self._tail(design),
            heavy_tails=np.zeros(self.controlled, bool) if self._far is None else self._far.heavy,
            least_scale=least_scale,
            provisional=bool(np.any(factors > 1)),
        )

    def _tail(self, design: Design) -> Callable[[float], Floats]:
        fitted, how = self._fitted(design.grids[0]), self._settings
        if self._far is None and not fitted.model.tilted:
            sde, steps = fitted.spec.forward, self.hierarchy.steps(design.grids[-1])
            sizes = Sizes(steps, 0, fitted.model.truncations, how.small_jumps, how.grid, 0, how.order)
            self._far = far_tail(
                Observation(sde, fitted.spec.terminal, np.array([sde.T])), sizes, hedged=True
            )
        tails = [
            one for one in (self._far and self._far.missed, self._scalar and unseen_tail(fitted, how)) if one
        ]
        return lambda paths: np.max([np.zeros(self.controlled), *(tail(paths) for tail in tails)], axis=0)

    def _diagnose(self, level: LevelIndex) -> tuple[list[str], Floats]:
        """The fit's warnings, and the least that its bias may be."""
        model, estimate, seed = self._fitted(level).model, self._estimates[level], self._settings.seed
        warnings, regression = model.diagnose(estimate, self.fits.sized(level).scale, seed, self._threads)
        trusted = level.parts >= self.limits.least_parts
        if trusted and np.any(regression > _MATERIAL * np.sqrt(first_means(estimate)[1])):
            _, regression = model.diagnose(estimate, _CONFIRMING_PATHS, seed ^ 1, self._threads)
        paths = min(max(int(_LOSS_SHARE * level.scale), _PILOT_SCALE), _MOST_LOSS_PATHS)
        loss, noise = np.transpose(model.exercise_loss(paths, seed, self._threads))
        return warnings, np.maximum(regression, _LOSS_MARGIN * (loss - 2 * noise))

    def solve(
        self, goal: Goal, start: float, report: Report, executor: Any
    ) -> tuple[list[Solution], list[str]]:
        """The solution at each start, and the texts of its warnings."""
        trial, ending = Search(self, goal, self._settings.seed, report, start, executor).run()
        solution, warnings = self.answer(trial, report)
        name = f"y0[{trial.worst}]" if self.controlled > 1 else "y0"
        return [solution], warnings + self.shortfall(goal, trial, ending, name)

    def answer(self, trial: Trial, report: Report) -> tuple[Solution, list[str]]:
        """With the warnings of its fit."""
        found, level = trial.assessment, trial.design.grids[0]
        fitted, (estimate, diagnosed) = self._fitted(level), self._reviewed[level]
        own = slice(self.controlled)
        budget = np.array(found.error[:4])[:, own]
        value, standard_error = found.value[own], found.standard_error[own]
        models = [self._fitted(one) for one in trial.design.levels]
        slopes = Slopes(trial.design, models, self._settings, self._work, trial.paths, self._threads, report)
        controls, errors = slopes.controls(found, estimate)
        answer = Answer(value, standard_error, controls, budget, errors)
        variances, paths = np.transpose(self._weight_variances)
        if np.average(variances, weights=paths) <= np.log(trial.paths) / 2:  # the core judged the pilot alone
            diagnosed = [text for text in diagnosed if not text.startswith(_STEEP_WEIGHTS)]
        diagnosed = [text for text in diagnosed if not text.startswith(_POOR_DECISIONS)]
        steps = len(fitted.model.grid) - 1
        return make_solution(fitted, estimate, answer, steps, trial.paths, self._settings), diagnosed

    def shortfall(self, goal: Goal, trial: Trial, ending: Ending, name: str) -> list[str]:
        """The warnings of the search itself. `name` is that of its worst quantity."""
        warnings = warnings_of(goal, trial, ending, name)
        _, time, truncation, regression = (part[trial.worst] for part in trial.assessment.error[:4])
        if warnings and ending is Ending.BIASED and regression > max(time, truncation):
            warnings[-1] += "; give the basis features= that Y depends on, or use a richer one"
        return warnings + self.hierarchy.doubts(trial.design.grids[0])
