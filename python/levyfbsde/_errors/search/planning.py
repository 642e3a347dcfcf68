"""Decides what a search does next, from a record of what it has measured. Nothing here runs a path."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..._support.arguments import Floats
from .common_bias.pathwise import Unresolved, shared_bias
from .error_model import QUANTILE
from .samples import LevelIndex

SETTLED = 1.0  # a rate of the time bias

# What is predicted of a finer level. The next round measures it.
_RICHNESS_GAIN = 2.5  # by which one more richness divides the regression's bias
_HALVING_GAIN = 4.0  # and half the bump that of a difference
_SCALE_POWER = 1 / 4  # of the fit's scale, like which the regression's bias falls, since bases grow with it
_FIT_SHARE = 1 / 4  # of the work of the paths, that larger fits for them may add
_SPARE_SHARE = 1 / 8  # the same where they would only lower the variance, or reach further into the tails
_CHEAP_FIT = 0.4  # of the start of a new level: the first few thousand points cost little beside its tables
# Times the work that the grids' variances call for, beyond which no fit is sized for it. A pilot's error
# holds much doubt about the rate, which will be gone on finer grids.
_MOST_EXCESS = 2

# Forecasts are rough, so a round goes only so far.
_MOST_DOUBLINGS = 2  # of the steps
_PREDICTED_DOUBLINGS = 8
_MOST_DEEPENING = 4
_MOST_SCALING = 64  # of the paths that the fit is sized for
_MOST_GROWTH = 6.0  # of the work of the paths
_LEAST_GROWTH = 1.15
# Part of an error is chance, so a round goes to the geometric mean of the work done and the work needed.
# Within this work it goes nearly all the way, since a round's own cost would outweigh what that can waste.
_SMALL_ROUND, _UNDERSHOOT = 5e7, 0.9

_SLIGHT = 1 / 50  # of the tolerance: a bias that is not worth lowering
_OUTGROWN = 8  # times the paths that a fit was sized for, which call for a new one
_REUSED = 2  # times those paths, up to which finer grids keep the fits that there are
_FREE_COST = (
    1.2  # times a path's cost, up to which new fits take more depth against a bias still in the noise
)
# Of a truncation's bias that is still in the noise, up to about `tol`. To find it late wastes all paths.
_LIKELY = 1 / 4
_CAUTION = 1.25  # the factor in work by which another level must seem better than the present one
_FIT_RISK = 0.8  # of the work that is left, that a new level may take before its first answer
_UNREACHABLE = 1.25  # times a bias that no level removes, at which the noise has been brought down far enough


class Costs(NamedTuple):
    """Of the levels that measure one level's error. A unit of work is about a nanosecond of one core."""

    path: float  # on the finest level
    start: float  # of the fits and the first paths
    ratio: int = 2  # of the steps of one grid to the next's


class Limits(NamedTuple):
    """The levels that may be chosen."""

    least_parts: int
    most_parts: int
    most_depth: int
    most_richness: int = 0
    most_halvings: int = 0
    depth_gain: float = 4.0  # by which one more depth divides the truncation's bias
    scale_lowers_variance: bool = True  # or only the regression's bias
    settled_parts: float = math.inf  # from which no rate below `SETTLED` is expected
    unresolved: tuple[Unresolved, ...] = ()
    spread: float | Floats = 0.0  # of the payoff, on the paths that found those


@dataclass(frozen=True)
class Measured:
    """The error at one level. `time`, `truncation`, `regression` and `difference` are what more paths would
    leave, and `noise` is the rest."""

    level: LevelIndex
    time: float
    truncation: float
    regression: float
    noise: float
    rate: float  # of the time bias
    work: float  # that would give this noise, if it were shared among the levels at best
    variances: tuple[float, ...] = ()  # of one path, on the grids of N, N/M, ... steps
    shared: float = 0.0  # the covariance of the first and the last of them
    slowest: float = math.inf  # of the rates that are left open
    possible_truncation: float = 0.0  # that bias with its noise
    truncation_share: float = 0.0  # of the variance, that its probe adds
    difference: float = 0.0
    narrowing: float = 1.0  # the factor in variance from halving the bump
    may_coarsen: bool = False  # whether fewer steps are open too
    spread: float = 0.0  # of the payoff, in units of which the grids may share a bias beside `time`


class NextRound(NamedTuple):
    """Go on at `level`. At the present one, spend `work` on more paths. `needed` is the whole work
    predicted."""

    level: LevelIndex
    work: float
    needed: float


class _Forecast(NamedTuple):
    level: LevelIndex
    bias: float
    start: float  # the work before its paths, which is negative where some are there already
    difficulty: float  # noise² times work

    def work_for(self, error: float) -> float:
        if self.bias >= error:
            return math.inf
        return self.start + min(math.sqrt(self.difficulty) / (error - self.bias), 1e100) ** 2

    def error_after(self, work: float) -> float:
        return self.bias + math.sqrt(self.difficulty / (work - self.start)) if work > self.start else math.inf


def variance_share(variances: tuple[float, ...], doublings: float, ratio: int = 2) -> float:
    """What finer grids leave of a path's variance. Hedges remove a part that falls like a power of the
    step."""
    if len(variances) < 2 or not 0 < variances[0] < variances[1]:
        return 1.0
    fine, *coarser = variances
    fall = coarser[0] - fine
    share = fall / max(coarser[1] - coarser[0], fall) if len(coarser) > 1 else 1 / ratio
    # Between the rates of smooth hedges and of those at a step.
    share = min(max(min(share, fine / coarser[0]), ratio**-2.0), ratio**-0.5)
    falling = min(fall * share / (1 - share) / fine, 1)
    return float(1 - falling * (1 - share ** (doublings / math.log2(ratio))))


def _variance_times_cost(measured: Measured, ratio: int, doublings: int, cost: Costs) -> float:
    """Of the extrapolated value, up to a factor: from the two finest grids alone, or by multilevel sampling.
    `ratio` is that of the measured grids."""
    shares = (
        variance_share(measured.variances, doublings - k * math.log2(cost.ratio), ratio) for k in range(3)
    )
    v0, v1, v2 = shares
    if math.isinf(measured.slowest):
        return v0 * cost.path
    shared = min(max(measured.shared / (measured.variances[0] or 1), 0), v0)
    # The error reaches the limit of two powers, whose weight on the finest grid is the product of theirs.
    fastest, root, thinning = 2 * measured.rate - measured.slowest, math.sqrt, 1 / cost.ratio
    gain = 1 / (1 - thinning**measured.slowest) / (1 - thinning**fastest) - 1
    plain = root(shared + (1 + gain) ** 2 * (v0 - shared)) + gain * root((v1 - shared) * thinning)
    multilevel = (1 + gain) * root((v0 + v1 - 2 * shared) * (1 + thinning)) + thinning * (
        root((v1 + v2 - 2 * shared) * (cost.ratio + 1)) + root(v2)
    )
    return float(min(plain, multilevel) ** 2 * cost.path)


def _other_levels(measured: Measured, limits: Limits, tol: float) -> Iterator[LevelIndex]:
    now = measured.level
    least = limits.least_parts if measured.may_coarsen else now.parts
    doubled = (least * 2**k for k in range(limits.most_parts.bit_length()))
    parts = [n for n in doubled if limits.least_parts <= n <= max(limits.most_parts, now.parts)]

    def raised(size: int, most: int, bias: float, gain: float) -> list[int]:
        return [size, *(k + 1 for k in range(size, most) if bias / gain ** (k - size) > _SLIGHT * tol)]

    truncation = max(measured.truncation, measured.possible_truncation)
    # What grids that are too coarse show of the basis is mostly their own fault.
    richest = limits.most_richness if now.parts >= limits.least_parts else now.richness
    sizes = itertools.product(
        parts[: _PREDICTED_DOUBLINGS + 1],
        raised(now.depth, min(limits.most_depth, now.depth + _MOST_DEEPENING), truncation, limits.depth_gain),
        raised(now.richness, richest, measured.regression, _RICHNESS_GAIN),
        [now.scale],
        raised(now.halvings, limits.most_halvings, measured.difference, _HALVING_GAIN),
    )
    return itertools.starmap(LevelIndex, sizes)


def decide(
    measured: Measured, tol: float, work_left: float, limits: Limits, costs: Callable[[LevelIndex], Costs]
) -> NextRound | None:
    """The next step toward `tol`, or toward the least error that the work allows. None if no step would
    help."""
    costs = functools.cache(costs)
    now, ratio = measured.level, costs(measured.level).ratio
    difficulty = measured.noise**2 * measured.work
    present = _variance_times_cost(measured, ratio, 0, costs(now))

    truncation = max(measured.truncation, _LIKELY * min(measured.possible_truncation, 1.5 * tol))

    def forecast(level: LevelIndex, share: float = 1.0) -> _Forecast:
        doublings, cost = round(math.log2(level.parts / now.parts)), costs(level)
        regression = measured.regression / _RICHNESS_GAIN ** (level.richness - now.richness)
        bias = measured.time * 2 ** (-measured.rate * doublings) if measured.time else 0.0
        bias += measured.spread * shared_bias(limits.unresolved, level.parts // cost.ratio**2)
        bias += truncation / limits.depth_gain ** (level.depth - now.depth)
        bias += regression * (max(now.scale, 1) / max(level.scale, 1)) ** _SCALE_POWER
        bias += measured.difference / _HALVING_GAIN ** (level.halvings - now.halvings)
        if level == now:
            return _Forecast(level, bias, -measured.work, difficulty)
        settles = level.parts >= limits.settled_parts > now.parts and measured.slowest < SETTLED
        ahead = replace(measured, slowest=SETTLED, rate=max(measured.rate, SETTLED)) if settles else measured
        harder = _variance_times_cost(ahead, ratio, doublings, cost) / present
        harder *= (1 - measured.truncation_share * (1 - limits.depth_gain ** (now.depth - level.depth))) ** 2
        harder *= measured.narrowing ** (level.halvings - now.halvings)
        return _Forecast(level, bias, share * cost.start, share * difficulty * harder)

    def sized(level: LevelIndex, error: float) -> LevelIndex:
        """With a fit that suits the paths that it will need, and takes no more than its share of their
        work."""
        biased = measured.regression > _SLIGHT * tol
        if level == now and not (biased or limits.scale_lowers_variance):
            return level
        plain = forecast(level)
        work = min(plain.work_for(error) - max(plain.start, 0), needed, work_left - max(plain.start, 0))
        if level != now and not biased and measured.variances and difficulty > 0:
            work *= min(_MOST_EXCESS * QUANTILE**2 * measured.variances[0] * present / difficulty, 1)
        paths = int(max(min(work / costs(level).path, _MOST_SCALING * now.scale), 0))
        scale = (1 << paths.bit_length()) // 2
        while scale > now.scale * (_OUTGROWN if level == now else _REUSED):
            added = costs(larger := level._replace(scale=scale)).start - max(plain.start, 0)
            if added <= max(
                (_FIT_SHARE if biased else _SPARE_SHARE) * work, min(_CHEAP_FIT * plain.start, work / 2)
            ):
                return larger
            scale //= 2
        return level

    options = [forecast(level, _CAUTION) for level in _other_levels(measured, limits, tol)] or [forecast(now)]
    least_bias = min(one.bias for one in options)
    options = [one for one in options if one.start < _FIT_RISK * work_left]
    if not options:  # no trusted grid is within reach, but finer ones come closer than more paths would
        finer = (
            now._replace(parts=now.parts << k)
            for k in range(1, (limits.least_parts // now.parts).bit_length())
        )
        if reached := [level for level in finer if _CAUTION * costs(level).start < _FIT_RISK * work_left]:
            return NextRound(reached[-1], 0.0, work_left)
        options = [forecast(now)]
    closest = min(options, key=lambda one: one.error_after(work_left))
    error = max(tol, _UNREACHABLE * least_bias if least_bias * _UNREACHABLE > tol else 0)
    best = min(options, key=lambda one: one.work_for(error))
    if best.work_for(error) > work_left:
        best, error = closest, closest.error_after(work_left)
    needed = best.work_for(error)

    following = max((one.parts for one in limits.unresolved if measured.spread * one.share > tol), default=0)
    least_parts = max(limits.least_parts, 4 << (following - 1).bit_length())
    level = best.level._replace(parts=min(best.level.parts, max(now.parts << _MOST_DOUBLINGS, least_parts)))
    if level.richness > now.richness:
        # A larger fit may be enough, and no forecast of a richer basis is good for more than one step.
        grows = sized(level._replace(richness=now.richness), error + measured.regression).scale > now.scale
        # Where the steps have the larger bias, some of it passes for the basis's, so finer ones come first.
        waits = level.parts > now.parts and measured.time > measured.regression
        level = level._replace(richness=now.richness + (not (grows or waits)))
    lost = following > now.parts  # grids that do not follow the equation tell nothing of the paths needed
    if not lost and (limits.scale_lowers_variance or 2 * level.parts >= best.level.parts):
        final = level._replace(parts=best.level.parts)  # which will keep these fits, and add its own
        level = level._replace(scale=sized(final, error + forecast(final).bias - best.bias).scale)
    if level._replace(parts=now.parts) != now or level.parts not in (
        now.parts,
        now.parts * costs(level).ratio,
    ):
        # Little can be kept.
        most = _FREE_COST * costs(level).path
        while (
            measured.possible_truncation / limits.depth_gain ** (level.depth - now.depth)
            > 2 * _SLIGHT * error
            and level.depth < limits.most_depth
            and costs(deeper := level._replace(depth=level.depth + 1)).path <= most
        ):
            level = deeper
    if level != now:
        return NextRound(level, 0.0, needed)
    if needed <= 0 or measured.noise == 0:
        return None
    whole = measured.work + needed
    direct = min(_UNDERSHOOT * whole, measured.work + _SMALL_ROUND)
    more = max(math.sqrt(measured.work * whole), direct, _LEAST_GROWTH * measured.work)
    return NextRound(level, min(min(more, _MOST_GROWTH * measured.work) - measured.work, work_left), needed)
