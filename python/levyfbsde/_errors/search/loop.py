"""The search itself: it measures, assesses and decides in turn, for any verb that can sample coupled
levels."""

import math
import time
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np

from ..._simulation.settings import scrambling_size
from ..._support import deadline
from ..._support.arguments import Floats
from ..._support.executors import Rounds
from ..._support.progress import Report
from .common_bias.pathwise import shared_bias
from .error_model import (
    MISSED,
    PROBE_QUANTILE,
    Assessment,
    Design,
    assess,
    few_paths_decide,
    largest_unseen,
)
from .goals import SMALL_WORK, Ending, Goal, Trial
from .planning import Costs, Measured, decide
from .sampler import Retire, Review, Sampler
from .samples import Group, LevelIndex, Pool, Request, Sample, Source

_OVERDRAFT = 1.5  # times that work, which it may add to reach grids that can show their bias
_MOST_WORK = 1e15  # over a week of one core
_ZERO_WORK = 4 * SMALL_WORK  # after which a value that may be 0 is given up, under `rtol` alone
_PILOT_SHARE = 1 / 4  # of the work that is allowed
_FIRST_PATHS = 4096  # of a level, which give its variance within a few percent
_PILOT_WORK = 2 * SMALL_WORK  # beyond which more allowed work buys no more of those
_FEWEST_PATHS = 512  # where paths are so dear that those would take too long
_LOOK_AHEAD = 8  # times the work so far, over which the best sharing of paths is judged
# A sample that has too few of a skewed payoff's large values also understates its noise. So one in which a
# tenth of the paths would be too few is doubled, up to this work.
_SKEWED_SHARE, _SKEWED_WORK = 1 / 10, SMALL_WORK / 4
_HEAVY_SHARE = 1 / 20  # of the tolerance, below which a standard error may well be ten times too small
_RUNAWAY = 10  # times the error of an earlier level
_MOST_GROWTH = 8  # of the paths in a round, where they have seen nothing yet
_MOST_EVEN_GROWTH = 32  # the same for Sobol's points, whose noise then falls about as fast as what they miss
_QUADRATURE_SHARE = 1 / 4  # of the tolerance, up to which more paths cost less than a finer rule
# Sobol's points are tried on 32 scramblings of a few hundred, if that is a small part of the work ahead.
_TRIAL_PATHS, _TRIAL_SHARE = 2**13, 1 / 16
_PASSING_SHARE = 1 / 8  # of that part, on a level that the search will leave
_SOBOL_COST = 1.4  # of a path, in pseudo-random ones
_LASTING_GAIN = 4  # in variance, beyond which they are taken for all later levels too
_LAST_SHARE = 1 / 20  # of the work or time allowed, that is not worth another round


def _refuse(goal: Goal, seconds: str) -> NoReturn:
    raise ValueError(
        f"{goal} would take {seconds} seconds of one core, and could never finish; raise it, or bound the "
        "run with max_seconds="
    )


class Search:
    def __init__(
        self, sampler: Sampler, goal: Goal, seed: int, report: Report, start: float, executor: Any = None
    ) -> None:
        """`start` is the time from which `goal.seconds` count."""
        self._sampler, self._goal, self._report, self._start = sampler, goal, report, start
        self._rounds = Rounds(executor, self._tick)
        self._seeds = np.random.default_rng(seed)
        self._samples: list[Sample] = []
        self._trials: dict[LevelIndex, Trial] = {}
        self._sampling = goal.sampling
        self._tried: set[LevelIndex] = set()  # under Sobol's points
        self._spent, self._most_first = 0.0, float(_FIRST_PATHS)
        self._pace = 1e-9  # seconds for a unit of work
        self._seconds = goal.seconds * goal.share
        self._allowed = min(goal.work, self._seconds / self._pace)

    def run(self, paths: float = _FIRST_PATHS, retire: Retire | None = None) -> tuple[Trial, Ending]:
        """With at most so many first `paths` on each level."""
        self._most_first = min(paths, _FIRST_PATHS)
        try:
            with deadline.until(self._start + self._seconds, lambda: bool(self._trials)):
                ending = self._search(retire)
        except deadline.OutOfTime:
            if not self._trials:
                raise
            ending = Ending.SPENT
        finally:
            del self._rounds  # whose callback would keep all fits alive until the next collection
        return self._best(ending), ending

    def _search(self, retire: Retire | None) -> Ending:
        sampler, goal = self._sampler, self._goal
        design, review = self._open(self._first_level())
        while True:
            level, pool = design.grids[0], Pool(self._samples, design.levels)
            finest = [one for one in self._samples if one.levels[0] == level]
            paths = sum(one.paths for one in finest)
            # A small sample cannot show a large kurtosis.
            kurtosis = np.max([np.asarray(one.kurtosis) for one in finest], axis=0)
            unseen = self._unseen(pool, review, paths, kurtosis)
            found = assess(pool.means, design, review.least_regression, review.least_value, unseen)
            spreads = self._spreads(design, pool, review)
            shared = spreads * shared_bias(sampler.limits.unresolved, design.grids[-1].parts)
            found = self._with_common_biases(found, shared, review.quadrature)
            self._trials[level] = trial = self._trial(design, pool, found, review, paths, kurtosis)
            total, allowed = found.error.total, goal.allowed(found.value)
            worst, trusted = trial.worst, level.parts >= sampler.limits.least_parts
            if total[worst] <= allowed[worst] and trusted:
                extra = SMALL_WORK if trial.unsure[worst] else _SKEWED_WORK * trial.skewed[worst]
                if self._spent >= extra or self._work_left() <= 0:
                    return Ending.MET
                self._sample({self._source(design): trial.paths})
                continue
            if retire and trusted and (left_open := retire(trial, total <= allowed)):
                rows, review = left_open
                self._samples = [one.of_quantities(rows) for one in self._samples]
                self._trials = {key: one.of(rows) for key, one in self._trials.items()}
                continue
            if (left := self._work_left()) <= 0:
                return Ending.SPENT
            if near_zero := goal.rtol is not None and abs(found.value[worst]) < total[worst]:
                known = (one.assessment for one in self._trials.values())
                told = any(abs(one.value[worst]) > 2 * one.error.total[worst] for one in known)
                if goal.tol is None and self._spent > _ZERO_WORK and not told:
                    return Ending.ZERO
                allowed = goal.allowed(abs(found.value) + total)
            if level.scale < review.least_scale and found.error.regression[worst] > allowed[worst] / 2:
                larger = level._replace(scale=1 << math.ceil(math.log2(review.least_scale)))
                if self._costs(larger).start < left / 2:
                    design, review = self._open(larger)
                    continue
            if trusted and unseen[worst] > total[worst] / 2:
                most = _MOST_WORK / self._group_cost(design.levels)
                if (
                    left == math.inf
                    and not near_zero
                    and review.missed(most, unseen.size)[worst] > allowed[worst]
                ):
                    _refuse(goal, f"over {_MOST_WORK * 1e-9:.0e}")
                # Nothing is known yet of how the levels differ, or where paths would do most good.
                most = _MOST_EVEN_GROWTH if self._sampling == "sobol" else _MOST_GROWTH
                growth = 2 * unseen[worst] / max(allowed[worst], 2 * unseen[worst] / most)
                more = min((growth - 1) * paths, left / 2 / self._group_cost(design.levels))
                self._sample({self._source(design): int(max(more, _FEWEST_PATHS))})
                if review.provisional:
                    review = sampler.review(design)
                continue
            groups, contrasts = self._groups(design), found.contrasts[:, worst]
            measured = self._measured(pool, design, found, worst, groups)
            noise = max(measured.noise - float(shared[worst]), 0.0)
            measured = replace(measured, noise=noise, spread=float(spreads[worst]))
            overdraft = _OVERDRAFT * SMALL_WORK if goal.work < math.inf and not trusted else 0.0
            plan = decide(measured, float(allowed[worst]), left + overdraft, sampler.limits, self._costs)
            if plan is None:
                unbounded = decide(measured, float(allowed[worst]), math.inf, sampler.limits, self._costs)
                return Ending.BIASED if unbounded is None else Ending.COSTLY
            needed = plan.needed * (1 if plan.level == level else _PASSING_SHARE)
            if self._tries_sobol(design, needed) and not (review.heavy_tails | trial.skewed)[worst]:
                self._tried.add(level)
                self._sample({Source(design.levels, "sobol"): _TRIAL_PATHS})
                gain = Pool(self._samples, design.levels).sobol_gain(worst)
                self._sampling = "sobol" if gain > _LASTING_GAIN else self._sampling
                continue
            if plan.needed > _MOST_WORK and left == math.inf and not near_zero:
                _refuse(goal, f"about {plan.needed * 1e-9:.1e}")
            if plan.level != level:
                design, review = self._open(plan.level)
                continue
            # A round that the deadline cuts short is lost, so it takes only part of the time.
            work = min(plan.work, left / 2 if math.isfinite(goal.seconds) else left)
            wanted = pool.allocate(worst, contrasts, groups, work).paths
            least = min(_FEWEST_PATHS / 2, max(wanted.values()))
            self._sample({group: max(int(n), _FEWEST_PATHS) for group, n in wanted.items() if n >= least})

    def _source(self, design: Design) -> Source:
        return Source(design.levels, self._sampling or "random")

    def _tries_sobol(self, design: Design, needed: float) -> bool:
        untried = self._sampling is None and design.grids[0] not in self._tried
        cheap = _TRIAL_PATHS * self._group_cost(design.levels) < _TRIAL_SHARE * needed
        return untried and cheap and self._sampler.takes_sobol

    def _first_level(self) -> LevelIndex:
        good, trusted, cheapest = self._sampler.first_levels()
        if self._costs(good).start <= _PILOT_SHARE * min(self._allowed, SMALL_WORK):
            return good
        if self._costs(trusted).start <= _PILOT_SHARE * self._allowed:
            return trusted
        # Neither threads nor a rough guess explain so much.
        if (seconds := self._costs(cheapest).start * self._pace) > _MOST_GROWTH * deadline.longest(
            self._goal.seconds
        ):
            deadline.refuse(
                self._goal.seconds, f"the smallest pilot takes about {seconds:.2g} seconds of one core"
            )
        return cheapest

    def _with_common_biases(self, found: Assessment, time: Floats, quadrature: float | Floats) -> Assessment:
        """Those that no difference between the levels shows."""
        error, irreducible = found.error, found.irreducible
        material = quadrature * (quadrature > _QUADRATURE_SHARE * self._goal.allowed(found.value))
        return replace(
            found,
            error=error._replace(time=error.time + time, truncation=error.truncation + quadrature),
            irreducible=irreducible._replace(truncation=irreducible.truncation + material),
        )

    def _spreads(self, design: Design, pool: Pool, review: Review) -> Floats:
        """Of each quantity's payoff. Hedges hide it from the sample, and a rare one from both."""
        complete, controlled = pool.complete, slice(self._sampler.controlled)
        spreads = np.maximum(np.sqrt(complete.paths * abs(complete.covariances[:, 0, 0])), review.unseen)
        spreads[controlled] = np.maximum(spreads[controlled], self._sampler.limits.spread)
        spreads[self._sampler.controlled :] = 0
        return spreads

    def _unseen(self, pool: Pool, review: Review, paths: int, kurtosis: Floats) -> Floats:
        """What the paths have missed may count as much as the largest that they have seen."""
        bounds, controlled = review.missed(paths, len(pool.means.values)), slice(self._sampler.controlled)
        means = pool.means
        seen = largest_unseen(
            means.values[controlled, 0], means.covariances[controlled, 0, 0], paths, kurtosis
        )
        if even := [one for one in pool.samples if one.points]:  # whose means vary far less than their paths
            spread, count = (
                np.max([np.asarray(one.spread) for one in even], axis=0),
                sum(one.paths for one in pool.samples),
            )
            seen = np.maximum(seen, MISSED * spread * np.sqrt(kurtosis) / count)
        bounds[controlled] = np.maximum(bounds[controlled], seen)
        return bounds

    def _trial(
        self, design: Design, pool: Pool, found: Assessment, review: Review, paths: int, kurtosis: Floats
    ) -> Trial:
        controlled, i = slice(self._sampler.controlled), self._worst(found)
        material = (found.standard_error > _HEAVY_SHARE * self._goal.allowed(found.value))[controlled]
        unsure, skewed = (
            few_paths_decide(found.value[controlled], found.standard_error[controlled], n, kurtosis, heavy)
            for n, heavy in ((paths, review.heavy_tails & material), (int(_SKEWED_SHARE * paths), False))
        )
        if self._goal.work == math.inf:
            # If missed paths count as much as the largest seen, the error bounds even a small Poisson count.
            largest = found.standard_error[controlled] * np.sqrt(paths * kurtosis)
            unseen = np.broadcast_to(review.unseen, found.value.shape)[controlled]
            unsure &= (unseen < largest / 2) | (review.heavy_tails & material)
        paths = sum(sample.paths for sample in pool.samples)
        return Trial(design, found, paths, i, unsure, skewed)

    def _worst(self, found: Assessment) -> int:
        total, allowed = found.error.total, self._goal.allowed(found.value)
        return int(
            np.argmax((total / np.maximum(allowed, 1e-100 * total + 1e-300))[: self._sampler.controlled])
        )

    def _open(self, level: LevelIndex) -> tuple[Design, Review]:
        """Prepares the design of a level, and samples all of it."""
        while True:
            try:
                design, began = self._sampler.design(level), time.monotonic()
                paths = self._first_paths(design)
                self._account(self._sampler.prepare(design, self._tick), began)
                self._sample({self._source(design): paths})
                return design, self._sampler.review(design)
            except ArithmeticError as error:
                level = self._sampler.recover(level, error)

    def _sample(self, wanted: dict[Source, int]) -> None:
        """One round, with about so many paths from each source."""
        began, requests = time.monotonic(), [self._request(*one) for one in wanted.items()]
        work = sum(one.paths * self._group_cost(one.group) for one in requests)
        self._samples += self._sampler.sample(requests, self._rounds)
        self._account(work, began)

    def _request(self, source: Source, paths: int) -> Request:
        """Scramblings are whole. Larger ones gain more, so a few paths add to the largest that there are."""
        points = scrambling_size(source.sampling, paths)
        if points:
            points = max([points, *(one.points for one in self._samples if one.levels == source.group)])
            paths = max(round(paths / points), 2) * points
        return Request(source.group, paths, int(self._seeds.integers(2**63)), points)

    def _account(self, work: float, began: float) -> None:
        """The pace is an average in which recent work counts double."""
        weight, seconds = self._spent / (2 if work else 1), time.monotonic() - began
        self._pace = (self._pace * weight + seconds) / max(weight + work, 1)
        self._spent += work

    def _tick(self, work: float) -> None:
        if self._report is not None:
            self._report(work)
        deadline.check()

    def _work_left(self) -> float:
        seconds = self._start + self._seconds - time.monotonic()
        work = self._goal.work - self._spent
        if seconds < _LAST_SHARE * self._seconds or work < _LAST_SHARE * self._goal.work:
            return 0.0
        return min(work, seconds / self._pace) if self._pace > 0 else work  # a clock may not have ticked yet

    def _group_cost(self, group: Group) -> float:
        return sum(map(self._sampler.path_cost, group))

    def _first_paths(self, design: Design) -> int:
        affordable = _PILOT_SHARE / 2 * min(self._allowed, _PILOT_WORK) / self._group_cost(design.levels)
        return int(max(min(self._most_first, affordable), _FEWEST_PATHS))

    def _costs(self, level: LevelIndex) -> Costs:
        design = self._sampler.design(level)
        paths = self._first_paths(design) * self._group_cost(design.levels)
        start = paths + sum(map(self._sampler.fit_cost, design.levels))
        return Costs(self._sampler.path_cost(level), start, max(design.ratio, 2))

    def _groups(self, design: Design) -> dict[Source, float]:
        """Those that may be sampled, and the cost of a path: runs of grids, and each probe with its base."""
        grids = design.grids
        groups = [grids[i:j] for i in range(len(grids)) for j in range(i + 1, len(grids) + 1)]
        groups += [
            (*grids[i : grids.index(base) + 1], other)
            for base, other, _ in design.probes
            for i in range(grids.index(base) + 1)
        ]
        factors = {self._source(design).sampling: 1.0}
        if grids[0] in self._tried and self._sampling is None:
            factors["sobol"] = _SOBOL_COST
        return {
            Source(group, how): k * self._group_cost(group) for group in groups for how, k in factors.items()
        }

    def _measured(
        self, pool: Pool, design: Design, found: Assessment, quantity: int, groups: dict[Source, float]
    ) -> Measured:
        ahead = _LOOK_AHEAD * sum(sample.paths * self._group_cost(sample.levels) for sample in pool.samples)
        share = min(pool.allocate(quantity, found.contrasts[:, quantity], groups, ahead).share, 0.99)
        biases = [float(part[quantity]) for part in found.irreducible[1:]]
        covariances, grids = pool.path_covariances(quantity), len(design.grids)
        variances, narrowing = np.diagonal(covariances), 1.0
        if design.difference is not None:
            narrow, wide = (variances[design.levels.index(level)] for level in design.difference[:2])
            narrowing = float(np.clip(narrow / wide, 1, 16)) if wide > 0 else 1.0
        possible, of_noise, means = 0.0, 0.0, pool.means
        if design.truncation is not None:
            weights = design.truncation.weights(means)
            noise, whole = (
                means.noise(weights)[quantity],
                np.hypot.reduce(means.noise(found.contrasts))[quantity],
            )
            possible = float(abs(means.of(weights)[quantity]) + noise)
            of_noise = float(PROBE_QUANTILE * noise / whole) ** 2 if whole else 0.0
        slowest, fastest = (float(np.broadcast_to(rate, found.value.shape)[quantity]) for rate in found.rates)
        return Measured(
            design.grids[0],
            biases[0],
            biases[1],
            biases[2],
            noise=max(float(found.error.total[quantity]) - sum(biases), 0.0),
            rate=(slowest + fastest) / 2,
            work=ahead * share**2 / (1 - share**2),
            variances=tuple(variances[:grids].tolist()),
            shared=float(covariances[0, grids - 1]),
            slowest=slowest,
            possible_truncation=possible,
            truncation_share=of_noise,
            difference=biases[3],
            narrowing=narrowing,
            may_coarsen=design.rates is None and len(self._trials) == 1,
        )

    def _best(self, ending: Ending) -> Trial:
        """The last trial, unless an earlier one has a smaller error and the last bears it out."""
        *earlier, last = self._trials.values()
        best, i = last, last.worst
        for trial in [] if ending is Ending.MET else earlier:
            own, gap = (
                trial.assessment.error.total[i],
                abs(trial.assessment.value[i] - last.assessment.value[i]),
            )
            wide = last.assessment.error.total[i]
            # A fit that has run away says nothing of the earlier ones.
            agrees = max(gap, last.assessment.irreducible.regression[i]) < own or (
                gap < wide and wide > _RUNAWAY * own
            )
            resolved = trial.design.grids[0].parts >= self._sampler.limits.least_parts
            if resolved and agrees and own < best.assessment.error.total[i]:
                best = trial
        return best
