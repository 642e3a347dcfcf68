"""From the means of a few levels to an answer, and a bound on each part of its error. Nothing here runs a
path.

Every array has an entry for each quantity.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._support import deadline
from ..._support.arguments import Floats
from .samples import Group, Indices, LevelIndex, Means

QUANTILE = 2.2  # standard errors: 97%, which leaves room for the choice of when to stop
MISSED = 3.0  # events that a sample misses with a chance of 5%
PROBE_QUANTILE = 1.25  # the same for a bias, which is mostly far below the bound that its probe gives

_RATES = np.arange(1 / 4, 4.01, 1 / 32)  # of the time bias, that are tried
_AT_ONCE = 1024  # quantities, whose numbers for all those rates stay in cache
_MISFIT = 0.02  # of the coarser difference: the closest that a pure power is expected to come
_UNEXPECTED = 2 * QUANTILE**2  # the handicap of a rate outside the expected range, in χ²
_REJECTED = 3.0**2  # the χ² beyond which no power fits
_UNFITTED = 3 / 4  # the second power that is then allowed for
_HIDDEN = 1 / 8  # of the extrapolation: later terms can cancel on three grids, and still be there
_HIDDEN_STEPS = 2  # over the coarsest grid's steps is that share, if more: so few are far from asymptotic
_ROUGH_RATE = 1 / 2
_MOST_DOUBT = 30  # standard errors of the defect, that noise adds at the slowest rate: its gain squared
_FEWEST_CARRYING = 10  # paths, which give a variance within a third
_POISSON_SHIFT = QUANTILE**2 / 2  # events, by which the upper bound of a count passes the normal one
_MATERIAL = 1 / 20  # of the value
_CERTAIN = 2.5  # standard errors, within which a contrast may be chance


FEW_PATHS = (
    "a few paths decide the answer, so its error bar is itself unsure; use more paths or a lower tolerance, "
    "or shift the drift toward the states that matter"
)


class Rates(NamedTuple):
    """The powers p of a time bias N^-p that are expected. Either may be an array over the quantities."""

    slowest: float | Floats
    fastest: float | Floats


class Probe(NamedTuple):
    """`other` is `base` with more or less of one bias. `base` has at most `share` times their difference."""

    base: LevelIndex
    other: LevelIndex
    share: float

    def weights(self, means: Means) -> Floats:
        return self.share * (means.row(self.other) - means.row(self.base))


def nested(level: LevelIndex, least_parts: int) -> Group:
    """Three grids. Wider ones show a slow rate through less noise, and cost less, so they are taken once the
    coarsest has the steps that it needs. `least_parts` are those that the finest of three close grids
    needs."""
    ratio = 4 if level.parts >= 16 * max(least_parts // 4, 1) else 2
    return tuple(level._replace(parts=level.parts // ratio**k) for k in range(3))


@dataclass(frozen=True)
class Design:
    """The levels that measure the error of `grids[0]`. The grids have N, N/M and N/M² steps, or any number of
    them if `rates` is None, which says that there is no time bias."""

    grids: Group
    rates: Rates | None
    truncation: Probe | None = None
    regression: Probe | None = None
    difference: Probe | None = None
    intervals: int = 1  # the steps of a grid that share its bias, for each of its parts
    hidden: float = _HIDDEN  # the least share of the extrapolation that counts as error
    kink: Probe | None = None  # a second part of a difference's bias

    @property
    def ratio(self) -> int:
        return self.grids[0].parts // self.grids[:2][-1].parts

    @property
    def probes(self) -> list[Probe]:
        every = self.truncation, self.regression, self.difference, self.kink
        return [probe for probe in every if probe is not None]

    @property
    def levels(self) -> Group:
        return (*self.grids, *(probe.other for probe in self.probes))


class Parts(NamedTuple):
    statistical: Floats
    time: Floats
    truncation: Floats
    regression: Floats
    difference: Floats  # the bias of a difference quotient

    @property
    def total(self) -> Floats:
        return self.statistical + self.time + self.truncation + self.regression + self.difference


@dataclass(frozen=True)
class Assessment:
    """`irreducible` is what more paths would leave of each part. The rest follows the root of the
    summed variances of `contrasts`, which are weights of shape (rows, quantities, levels)."""

    value: Floats
    standard_error: Floats
    error: Parts
    irreducible: Parts
    rates: Rates  # the slowest and the fastest that the data leave open
    contrasts: Floats
    means: Means  # from which it follows

    def of(self, rows: Indices) -> "Assessment":
        """For some of the quantities."""

        def own(arrays: Iterable[float | Floats]) -> list[Floats]:
            return [np.broadcast_to(one, self.value.shape)[rows] for one in arrays]

        means = Means(self.means.levels, self.means.values[rows], self.means.covariances[rows])
        parts = Parts(*own(self.error)), Parts(*own(self.irreducible)), Rates(*own(self.rates))
        return Assessment(self.value[rows], self.standard_error[rows], *parts, self.contrasts[:, rows], means)


def _beyond(means: Means, weights: Floats, errors: float) -> Floats:
    """How far the size of a contrast stands out from so many standard errors."""
    return np.maximum(abs(means.of(weights)) - errors * means.noise(weights), 0)


def _certain(means: Means, weights: Floats) -> Floats:
    """The size of a contrast that will outlast more paths: none of it within its noise, and nearly all of it
    far beyond (Breiman's garrote)."""
    size, doubt = abs(means.of(weights)), _CERTAIN * means.noise(weights)
    kept: Floats = size * (1 - np.divide(doubt, size, out=np.ones_like(size), where=size > doubt) ** 2)
    return kept


def _exact(means: Means, finest: LevelIndex) -> Assessment:
    weights = means.row(finest)
    noise, none = means.noise(weights), np.zeros(len(means.values))
    parts, rates = Parts(QUANTILE * noise, none, none, none, none), Rates(none + np.inf, none + np.inf)
    return Assessment(
        means.of(weights),
        noise,
        parts,
        parts._replace(statistical=none),
        rates,
        _rows(means, QUANTILE * weights),
        means,
    )


class _Grids:
    """Three grids, as weights on the levels. A rate may be an array whose last axis runs over the
    quantities."""

    def __init__(self, means: Means, grids: Group) -> None:
        self.finest, middle, coarsest = map(means.row, grids)
        self.fine, self.coarse = self.finest - middle, middle - coarsest
        self._ratio = grids[0].parts / grids[1].parts

    def gain(self, rate: float | Floats) -> Floats:
        """A bias in N^-p is this many times its last change."""
        return np.asarray(1 / (self._ratio**rate - 1))

    def limit(self, rate: Floats) -> Floats:
        """Richardson's."""
        return self.finest + self.gain(rate)[..., None] * self.fine

    def defect(self, rate: float | Floats) -> Floats:
        """0 if the bias has that rate."""
        return np.asarray(self._ratio**rate)[..., None] * self.fine - self.coarse


class _Profile(NamedTuple):
    """The interval for the limit v of values v + a N^-p, over all p."""

    centre: Floats
    half_width: Floats
    noise: Floats
    rate: Floats  # whose limit is nearest to the centre
    rates: Rates  # that are left open
    fits: NDArray[np.bool_]  # whether any power does
    slowest_limit: Floats  # as weights


def _profile(means: Means, grids: _Grids, expected: Rates) -> _Profile:
    """A few quantities at a time, since each has numbers for every rate."""
    count, parts = len(means.values), []
    for first in range(0, count, _AT_ONCE):
        deadline.check()
        own = slice(first, first + _AT_ONCE)
        rates = Rates(*(np.broadcast_to(rate, count)[own] for rate in expected))
        parts.append(
            _profile_at_once(Means(means.levels, means.values[own], means.covariances[own]), grids, rates)
        )
    if len(parts) == 1:
        return parts[0]
    *numbers, left, fits, limits = zip(*parts, strict=True)
    centre, half_width, noise, rate = map(np.concatenate, numbers)
    return _Profile(
        centre, half_width, noise, rate, Rates(*np.hstack(left)), np.concatenate(fits), np.vstack(limits)
    )


def _profile_at_once(means: Means, grids: _Grids, expected: Rates) -> _Profile:
    rates, quantities = _RATES[:, None], np.arange(len(means.values))
    limits, defects = grids.limit(rates), grids.defect(rates)
    variances = means.noise(defects) ** 2 + (_MISFIT * means.of(grids.coarse)) ** 2 + np.finfo(float).tiny
    with np.errstate(over="ignore"):
        misfits = np.minimum(means.of(defects) ** 2 / variances, np.finfo(float).max)
    within = (rates >= expected.slowest) & (rates <= expected.fastest)
    scores = misfits + np.where(within, 0, _UNEXPECTED)
    fits = misfits[scores.argmin(axis=0), quantities] < _REJECTED
    slack = QUANTILE**2 - np.where(fits, scores - scores.min(axis=0), np.where(within, 0, np.inf))
    is_open = slack >= 0

    # Where a rate holds its defect is pure noise, and so a control variate. At most it turns the limit into
    # that of the finest and the coarsest grid; more would let the coarse grids stand in for the finest.
    best = np.where(fits, means.covariance(limits, defects) / variances, 0)
    limits = limits - np.clip(best, 0, grids.gain(2 * rates))[..., None] * defects
    centres, noises = means.of(limits), means.noise(limits)
    widths = noises * np.sqrt(np.maximum(slack, 0))
    low = np.where(is_open, centres - widths, np.inf).min(axis=0)
    high = np.where(is_open, centres + widths, -np.inf).max(axis=0)
    centre, half_width = (low + high) / 2, (high - low) / 2
    nearest = np.where(is_open, abs(centres - centre), np.inf).argmin(axis=0)
    noise = np.minimum(noises[nearest, quantities], half_width / QUANTILE)
    first, last = is_open.argmax(axis=0), -1 - is_open[::-1].argmax(axis=0)
    left = Rates(_RATES[first], _RATES[last])
    return _Profile(centre, half_width, noise, _RATES[nearest], left, fits, limits[first, quantities])


def _extrapolate(means: Means, design: Design, expected: Rates) -> Assessment:
    """The profile-likelihood interval, widened for what a single power leaves out."""
    grids = _Grids(means, design.grids)
    profile, none = _profile(means, grids, expected), np.zeros(len(means.values))
    slowest = np.asarray(profile.rates.slowest)

    # With a second power p beside the scheme's own q, the limit is limit(q) + defect(q) gain(q) gain(p). If p
    # is as slow as expected the two may even have opposite signs, so the interval reaches that too.
    own, fastest = grids.gain(expected.fastest), none + expected.fastest
    mixed = grids.limit(fastest) + (own * grids.gain(none + expected.slowest))[:, None] * grids.defect(
        fastest
    )
    # A rate below all expected ones mostly means that the coarsest grid's bias has levelled off.
    centre = np.where(profile.rates.fastest < expected.slowest, means.of(mixed), profile.centre)
    single = profile.half_width + abs(profile.centre - centre)
    half_width = np.maximum(single, abs(means.of(mixed) - centre) + means.noise(mixed))
    gain = own * np.where(profile.fits, own - grids.gain(expected.fastest + 1), grids.gain(_UNFITTED))
    second = gain[:, None] * grids.defect(expected.fastest)  # for p = q + 1, or if no power fits

    # The change over all three grids is the least noisy measure of the bias: that is gain(2p) times it.
    whole, statistical = grids.fine + grids.coarse, QUANTILE * profile.noise
    coarseness = _HIDDEN_STEPS / (design.intervals * design.grids[-1].parts)
    share = min(max(design.hidden, coarseness), 1)
    # Unless a slow rate is expected, so few steps may also fall short of the scheme's own.
    weight = min(2 * coarseness, 1) * (none + expected.slowest > _ROUGH_RATE)
    overshoot = weight[:, None] * (grids.limit(profile.rate) - grids.limit(fastest))
    hidden = share * grids.gain(2 * profile.rate) * _beyond(means, whole, 1)
    hidden = np.maximum(hidden, _beyond(means, overshoot, 1))
    time = np.maximum(half_width - statistical, 0) + _beyond(means, second, 1) + hidden

    # For planning. The rate's doubt moves the limit by gain² times the defect. More paths lower that once it
    # is less than the expected rates allow anyway.
    doubt = grids.gain(slowest)[:, None] ** 2 * grids.defect(slowest)
    slow, fast, widest = (grids.gain(2 * rate) for rate in (*profile.rates, expected.slowest))
    certain = _certain(means, whole)
    is_measured = QUANTILE * means.noise(doubt) < (widest - grids.gain(2 * expected.fastest)) * certain
    floor = QUANTILE * _MISFIT * grids.gain(profile.rate) ** 2 * abs(means.of(grids.coarse))
    irreducible = np.where(is_measured, floor, (slow - fast) / 2 * certain) + abs(profile.centre - centre)
    # The two limits' gap is mostly the noise of the finest grid. But as much of it as the coarser grids
    # account for is taken as it stands, since to wait until it is certain would waste most of the paths.
    gap = mixed - grids.limit(profile.rate)
    coarse = own * grids.gain(none + expected.slowest) * _certain(means, grids.coarse)
    irreducible = np.maximum.reduce(
        [irreducible, _certain(means, gap), np.minimum(abs(means.of(gap)), coarse)]
    )
    irreducible += np.maximum(share * fast * certain, _certain(means, overshoot)) + _certain(means, second)
    irreducible = np.clip(irreducible, time - _MOST_DOUBT * means.noise(grids.defect(fastest)), time)
    # Half of the doubt, since the expected rates cut off one side of it.
    limit = np.where(is_measured[:, None], grids.limit(slowest) + doubt / 2, profile.slowest_limit)
    return Assessment(
        centre,
        profile.noise,
        Parts(statistical, time, none, none, none),
        Parts(none, irreducible, none, none, none),
        profile.rates,
        _rows(means, QUANTILE * limit, mixed),
        means,
    )


def _rows(means: Means, *weights: Floats) -> Floats:
    return np.array([np.broadcast_to(row, means.values.shape) for row in weights])


def assess(
    means: Means,
    design: Design,
    least_regression: float | Floats = 0.0,
    least_value: float | Floats = -np.inf,
    unseen: float | Floats = 0.0,
) -> Assessment:
    """`least_regression` is a bias that is known by other means. `least_value` is a reward that may be taken
    in place of the levels' value, which is then that of going on. `unseen` is what the states that no path
    reached may add."""
    finest = design.grids[0]
    found = _exact(means, finest) if design.rates is None else _extrapolate(means, design, design.rates)
    probes = [design.truncation, design.regression, design.difference, *filter(None, [design.kink])]
    weights = _rows(
        means, *(np.zeros(len(means.levels)) if one is None else one.weights(means) for one in probes)
    )

    # What a probe shows beyond its standard error is bias. Its noise is independent of the value's, so the
    # two add in squares, and each probe gets its share of the growth.
    statistical, doubts = found.error.statistical, PROBE_QUANTILE * means.noise(weights)
    joint = np.hypot.reduce([statistical, *doubts])
    biases = _beyond(means, weights, 1) + doubts * (doubts / (joint + statistical + np.finfo(float).tiny))
    certain = _certain(means, weights)
    biases, certain = (np.vstack([parts[:2], parts[2:].sum(axis=0)]) for parts in (biases, certain))
    biases[1], certain[1] = np.maximum(biases[1], least_regression), np.maximum(certain[1], least_regression)
    error = Parts(np.hypot(statistical, unseen), found.error.time, *biases)
    irreducible = Parts(*found.irreducible[:2], *np.minimum(certain, biases))

    # The finest grid decides whether to stop. The error is then by how much going on could still be better.
    stops = np.minimum(found.value, means.of(means.row(finest))) <= least_value
    gain = np.where(stops, found.value - least_value, 0)
    kept = np.clip(1 + gain / np.maximum(error.total, abs(gain) + np.finfo(float).tiny), 0, 1)

    def after_stopping(parts: Parts) -> Parts:
        return Parts(*(kept * part for part in parts._replace(time=parts.time + np.maximum(gain, 0))))

    return Assessment(
        np.where(stops, least_value, found.value),
        kept * found.standard_error,
        after_stopping(error),
        after_stopping(irreducible),
        found.rates,
        np.concatenate([found.contrasts, PROBE_QUANTILE * weights]),
        means,
    )


def few_paths_decide(
    value: float | Floats,
    standard_error: float | Floats,
    paths: int,
    kurtosis: float | Floats,
    heavy_tails: bool | NDArray[np.bool_] = False,
) -> NDArray[np.bool_]:
    """Whether the standard error is both material and itself unsure. About paths / kurtosis of them carry it.
    Under `heavy_tails` more are needed, and it is material however small, since the true one may be
    infinite."""
    material = np.where(heavy_tails, 0, _MATERIAL * np.abs(value))
    carrying = np.where(heavy_tails, _FEWEST_CARRYING**2, _FEWEST_CARRYING)
    return np.asarray((paths < carrying * kurtosis) & (standard_error > material))


def largest_unseen(value: Floats, variance: Floats, paths: int, kurtosis: Floats) -> Floats:
    """What to add in squares to a mean's error, if the paths missed a few like the largest that they have.
    Where those make up the value, their count is Poisson, and its bound lies that much further out."""
    noise = np.sqrt(abs(variance))
    one = noise * np.sqrt(kurtosis / paths)  # the share of such a path
    further = np.where(noise > _MATERIAL * abs(value), 2 * QUANTILE * noise * _POISSON_SHIFT * one, 0)
    return np.asarray(np.sqrt((MISSED * one) ** 2 + further))
