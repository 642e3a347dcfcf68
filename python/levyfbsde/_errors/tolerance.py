"""The search for sizes at which y0 meets a tolerance.

A trial fits three nested grids, and values them on the same paths until the error budget is met. Two probes
run beside it on fewer paths: a lower truncation, and a cruder fit. When a bias turns out too large, the next
trial is sized from what this one measured.
"""

import dataclasses
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _core
from .._solving.fitting import Fitted, Fitter
from .._solving.solution import ErrorBudget, Settings, Solution, make_solution
from .._solving.valuation import Valuation
from .._support.progress import Report
from .extrapolation import COARSER, QUANTILE, Extrapolation, SampleMean, contrast, unhedged_variance
from .resolution import Resolution, bias_from_z, resolution, steps_between_jumps, uncertain_share

_PILOT = 8192  # paths
_MOST_STEPS = 2**13
_MOST_TERMS = 2e4  # of a series, on one path
_MOST_EFFORT = 16
_MOST_WORK = 1e14  # path steps: a week of a core's time

# The shares of the tolerance beyond which a bias calls for a new trial. The next one aims at half as much.
_TIME, _TRUNCATION, _REGRESSION = 0.35, 0.15, 0.25


class _OutOfTime(Exception):
    pass


@dataclass(frozen=True)
class Sizes:
    parts: int  # of each interval between exercise times and breaks, on the finest grid
    paths: int  # that the valuation is expected to need
    truncations: Any
    effort: float = 1.0


class Trial:
    def __init__(self, search: "Search", sizes: Sizes, seed: int) -> None:
        self._search, self._seed, self.sizes = search, seed, sizes
        fitter = search.fitter
        self.finest = self._fit(sizes.parts, sizes.truncations)
        self.truncations, self.steps = self.finest.model.truncations, len(self.finest.model.grid) - 1
        levels = [self.finest, *(self._fit(sizes.parts // ratio, self.truncations) for ratio in (2, 4))]
        self.valuation = Valuation(levels, seed, fitter.threads, search.executor)
        self.truncation, self.regression = SampleMean(0, 0), SampleMean(0, 0)
        self._probe()
        self.extend(max(_PILOT, sizes.paths // 8))
        self.diagnostics, self.misfit = self.finest.model.diagnose(
            self.estimate, sizes.paths, seed, fitter.threads
        )

    def _fit(self, parts: int, truncations: Any, effort: float = 1, seed: int = 0) -> Fitted:
        fitter, sizes = self._search.fitter, self.sizes
        breaks = self._search.resolution.breaks
        plan = fitter.plan(
            1, sizes.paths, truncations, self._seed ^ seed, parts, breaks, sizes.effort * effort
        )
        return fitter.run(plan, self._search.tick)

    def _probe(self) -> None:
        """A probe's difference from the finest model is scaled down to the bias that the finest has."""
        search, probes = self._search, {}
        lower = self.scaled_truncations(COARSER)
        if share := self._discarded_share(lower):
            probes["truncation"] = self._fit(self.sizes.parts, lower, effort=0.25), share / (1 - share)
        if not search.fitter.core.linear:
            # A quarter of the paths gives up to four times the bias.
            probes["regression"] = self._fit(self.sizes.parts, self.truncations, effort=0.25, seed=1), 0.5
        if not probes:
            return
        models = [self.finest, *(model for model, _ in probes.values())]
        valuation = Valuation(models, self._seed ^ 1, search.fitter.threads, search.executor)
        valuation.extend(max(_PILOT // 2, self.sizes.paths // 12), search.tick)
        estimate, rows = valuation.estimate(), np.eye(len(models))
        for row, (name, (_, scale)) in zip(rows[1:], probes.items(), strict=True):
            setattr(self, name, contrast(estimate, scale * (row - rows[0])))

    def _orders(self) -> list[tuple[Any, float, int]]:
        """Each measure, its truncation, and the moment that the bias follows: a Gaussian stand-in matches the
        second. Without a third, the second must do."""
        measures = self.finest.spec.forward.measures
        rows = zip(measures, self.truncations, self.finest.model.gaussian, strict=True)
        return [(m, n, 3 if gaussian and math.isfinite(m.discarded(n, 3)) else 2) for m, n, gaussian in rows]

    def scaled_truncations(self, factor: float) -> list[float]:
        """At which `factor` times as much is discarded, within reason."""
        T, known, result = self.finest.spec.forward.T, {}, []
        for measure, n, p in self._orders():
            if (key := (id(measure), n)) not in known:
                lost, most = factor * measure.discarded(n, p), max(n, _MOST_TERMS / T)
                if lost == 0:
                    known[key] = n
                elif lost <= measure.discarded(most, p):
                    known[key] = most
                else:
                    known[key] = max(measure.truncation_for(lost ** (1 / p), p), min(n / 4, 1 / T))
            result.append(min(known[key], n) if factor > 1 else max(known[key], n))
        return result

    def _discarded_share(self, lower: list[float]) -> float:
        pairs = {
            (id(m), n): (m, n, low, p)
            for (m, n, p), low in zip(self._orders(), lower, strict=True)
            if low < n
        }
        shares = [m.discarded(n, p) / m.discarded(low, p) for m, n, low, p in pairs.values()]
        return min(max(shares, default=0.0), 0.9)

    def extend(self, paths: int) -> None:
        group, search = self.valuation.group, self._search
        try:
            self.valuation.extend(-(-paths // group) * group, search.tick, 1 if search.timed else 32)
        finally:
            if self.valuation.paths:
                self.estimate = self.valuation.estimate()
                self.extrapolation = Extrapolation.of(self.estimate, self.steps, search.uncertain_share)

    @property
    def budget(self) -> ErrorBudget:
        return ErrorBudget(
            QUANTILE * self.extrapolation.y0.noise,
            self.extrapolation.bias,
            abs(self.truncation.value) + self.truncation.noise,
            self.regression.beyond(1) + self.misfit,
        )

    @property
    def cost(self) -> float:
        """Of one path, in steps of one component."""
        sde = self.finest.spec.forward
        return float(1.75 * self.steps * sde.shape.d + 1.5 * sde.T * sum(self.truncations))


class Search:
    def __init__(
        self,
        truncation: Any,
        executor: Any,
        report: Report,
        seconds: float,
        start: float,
        fitter: Fitter,
        settings: Settings,
    ) -> None:
        assert settings.tol is not None
        self.fitter, self.executor, self.timed = fitter, executor, math.isfinite(seconds)
        self._settings, self._tol, self._truncation = settings, settings.tol, truncation
        self._report, self._seconds, self._start = report, seconds, start
        self.uncertain_share = uncertain_share(fitter.spec, fitter.core.linear)
        self.resolution = Resolution()
        self._trials: list[Trial] = []
        self._seeds = np.random.default_rng(settings.seed)

    def tick(self, work: float) -> None:
        if self._report is not None:
            self._report(work)
        if self._trials and self._time_left() < 0:  # the pilot always finishes, so that there is an answer
            raise _OutOfTime

    def run(self) -> tuple[Solution, list[str]]:
        reason = "its biases cannot be lowered further; see the parts of solution.error"
        try:
            self._trials.append(self._pilot())
            while sizes := self._add_paths(self._trials[-1]):
                self._trials.append(self._stable(sizes))
        except _OutOfTime:
            reason = f"max_seconds={self._seconds:g} ran out"
        best = self._trials[-1]
        # An earlier trial's budget counts only if the later ones, which see more, bear it out.
        for trial in self._trials[:-1]:
            gap = abs(trial.extrapolation.y0.value - best.extrapolation.y0.value)
            if self._tol < best.budget.total > trial.budget.total > max(gap, best.budget.regression):
                best = trial
        budget = best.budget
        diagnostics = list(best.diagnostics)
        if budget.total > self._tol:
            if budget.regression > max(budget.time, budget.truncation, budget.statistical):
                reason = "the basis cannot give it; give it features= that Y depends on, or use a richer one"
            diagnostics.append(
                f"tol={self._tol:g} was not reached: y0 is within {budget.total:.2g}, because {reason}"
            )
        if self.resolution.steps > best.steps:
            diagnostics.append(
                f"a coefficient changes so fast in t, or the driver in y, that {best.steps} steps cannot "
                "follow it, and solution.error may be too small; smooth it, or shorten the horizon"
            )
        if self._steps_between_jumps(best) > best.steps:
            diagnostics.append(
                f"the jumps crowd the adapted grid, so that {best.steps} steps cannot show its bias, and "
                'solution.error may be too small; use grid="regular", or a lower truncation'
            )
        return self._solution(best), diagnostics

    def _steps_between_jumps(self, trial: Trial) -> float:
        adapted = self.fitter.grid == "jump-adapted"
        return steps_between_jumps(self.fitter.spec.forward, trial.truncations) if adapted else 0.0

    def _solution(self, trial: Trial) -> Solution:
        y0, sizes = trial.extrapolation.y0, (trial.steps, trial.valuation.paths)
        return make_solution(
            trial.finest, trial.estimate, y0.value, y0.noise**2, *sizes, self._settings, trial.budget
        )

    def _time_left(self) -> float:
        return self._start + self._seconds - time.monotonic()

    def _trial(self, sizes: Sizes) -> Trial:
        started = time.monotonic()
        trial = Trial(self, sizes, int(self._seeds.integers(2**63)))
        sde = self.fitter.spec.forward
        if sde.shape.d > 1 and not sde.measures and self.fitter.scheme == "multistep":
            # A few features can fit y and still miss much of its gradient.
            variance = unhedged_variance(trial.estimate, trial.valuation.paths)
            trial.misfit = max(trial.misfit, bias_from_z(self._solution(trial), variance))
        # A trial spends about half of its start on fits and probes.
        self._pace = (time.monotonic() - started) / (2 * trial.valuation.paths * trial.cost)
        return trial

    def _pilot(self) -> Trial:
        pilot = self._stable_pilot()
        self.resolution = resolution(self._solution(pilot))
        if self.resolution.breaks or self._least_parts()[0] > pilot.sizes.parts:
            return self._stable_pilot()
        return pilot

    def _least_parts(self, steps: float = 0) -> tuple[int, int]:
        """The parts that give the coarsest grid its resolution and `steps`, and the number of intervals."""
        problem = self.fitter.spec
        times = [0, problem.forward.T, *self.resolution.breaks]
        lengths = np.diff(np.union1d(times, [] if problem.exercise is None else problem.exercise))
        steps = max(steps, self.resolution.steps)
        wanted = min(steps * lengths.max() / lengths.sum(), _MOST_STEPS / (8 * lengths.size))
        return 4 * 2 ** max(0, math.ceil(math.log2(wanted) - 1e-9)), lengths.size

    def _stable_pilot(self) -> Trial:
        parts, _ = self._least_parts()
        return self._stable(Sizes(parts, _PILOT * self._pilot_scale(parts), self._truncation))

    def _stable(self, sizes: Sizes) -> Trial:
        """A stiff equation, or a steep driver, may blow up on a coarse grid alone."""
        while True:
            last = 4 * sizes.parts * self._least_parts()[1] > 1024
            try:
                trial = self._trial(sizes)
                if (parts := self._least_parts(self._steps_between_jumps(trial))[0]) > sizes.parts:
                    sizes = dataclasses.replace(sizes, parts=parts)
                    continue
                fine, *coarse = (contrast(trial.estimate, row).noise for row in np.eye(3))
                if last or max(coarse) <= max(30 * fine, self._tol):
                    return trial
            except _core.NumericalError:
                if last:
                    raise
            sizes = dataclasses.replace(sizes, parts=4 * sizes.parts)

    def _pilot_scale(self, parts: int) -> int:
        """More than 1 only for a large basis, which the core refuses on too few paths."""
        for scale in (1, 8, 64):
            try:
                self.fitter.plan(1, _PILOT * scale, self._truncation, 0, parts // 4)
            except _core.TooFewPaths:
                continue
            break
        return scale

    def _add_paths(self, trial: Trial) -> Sizes | None:
        """Add paths until the budget is met, or return the sizes of a better trial."""
        while (budget := trial.budget).total > self._tol:
            if sizes := self._improved(trial):
                return sizes
            fixed = trial.extrapolation.certain_bias + budget.truncation + budget.regression
            # If the biases alone break the tolerance, the noise is brought down only to a part of them.
            room = self._tol - fixed if fixed < 0.8 * self._tol else max(fixed, self._tol) / 4
            if budget.total - fixed <= room:
                break
            paths = trial.valuation.paths
            needed = 1.05 * paths * ((budget.total - fixed) / room) ** 2
            trial.extend(int(min(needed, 3 * paths, max(1.25 * paths, trial.sizes.paths))))
        return None

    def _improved(self, trial: Trial) -> Sizes | None:
        tol, sizes, budget = self._tol, trial.sizes, trial.budget
        pilot = trial is self._trials[0]
        spread = (
            QUANTILE * trial.extrapolation.y0.noise + trial.extrapolation.second_difference.noise / 4
        ) ** 2
        spread *= trial.valuation.paths
        needed = min(math.sqrt(spread) / (0.75 * tol), 1e100) ** 2
        if needed * trial.cost > _MOST_WORK and not self.timed:
            raise ValueError(
                f"tol={tol:g} would take about {needed:.1e} paths of {trial.steps} steps or more, which "
                "could never finish; raise tol, or bound the run with max_seconds="
            )
        # No run gets below what its basis, or the time that is left, allows.
        affordable = max(self._time_left(), 1e-3) / (1.5 * self._pace * trial.cost)
        reach = max(tol, 1.5 * math.sqrt(spread / affordable) if self.timed else 0)
        aim = max(reach, 0 if pilot or sizes.effort < _MOST_EFFORT else budget.regression, trial.misfit / 2)
        new = dataclasses.replace(sizes, truncations=trial.truncations)
        if self._truncation is None and budget.truncation > _TRUNCATION * aim:
            higher = trial.scaled_truncations(_TRUNCATION * aim / (2 * budget.truncation))
            new = dataclasses.replace(new, truncations=higher)
        if new.truncations == trial.truncations:
            aim = max(aim, budget.truncation)
        needed = spread / (0.75 * max(aim, 1e-100)) ** 2
        # The pilot cannot resolve a small bias, so it allows for one that its noise could hide.
        bias = trial.extrapolation.bias if pilot and needed > 4 * _PILOT else trial.extrapolation.certain_bias
        if bias > _TIME * aim and trial.steps < _MOST_STEPS:
            doublings = min(math.ceil(math.log2(bias / (_TIME * aim)) / 2), 3)
            new = dataclasses.replace(new, parts=sizes.parts * 2**doublings)
            needed *= _variance_ratio(trial) ** doublings
        if not pilot and budget.regression > _REGRESSION * aim and sizes.effort < _MOST_EFFORT:
            new = dataclasses.replace(new, effort=4 * sizes.effort)
        unchanged = new == dataclasses.replace(sizes, truncations=trial.truncations)
        stuck = pilot and budget.regression > _REGRESSION * aim
        if len(self._trials) > 12 or (
            unchanged and not stuck and needed < (4 if pilot else 16) * sizes.paths
        ):
            return None
        return dataclasses.replace(new, paths=int(max(needed, 2 * _PILOT, self._trials[0].sizes.paths)))


def _variance_ratio(trial: Trial) -> float:
    """The share of the variance that is left when the steps are halved: hedges work better on short ones."""
    fine, coarse = (contrast(trial.estimate, row).noise for row in np.eye(3)[:2])
    return min(max(fine / coarse, 0.5), 1.0) if coarse > 0 else 1.0
