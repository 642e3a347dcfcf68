"""Chooses the first bump of a finite difference, from how a few coupled paths respond to the parameter.

Too narrow a bump moves no path across a step of the payoff, and gives 0 ± 0. Too wide a bump agrees with
twice itself, and both are wrong. The parameter's size serves only as a first guess.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._problems.spec import ForwardSpec
from ..._support.arguments import Floats
from ..._support.progress import Report
from .traces import frequencies
from .variants import Variant

_PATHS = 4096
_FEW_PATHS = 32  # of those: a difference that rests on fewer is mostly noise
_CERTAIN = 3.0  # standard errors; and n paths may all miss what has a chance of 3 / n
_ROUNDING = 1e-12  # of a path's value
_SIGNIFICANT = 1e3 * _ROUNDING  # a change that leaves three digits

_GUESS = 1 / 8  # of the parameter, or of 1 if that is 0
_RANGE = 2.0**36  # the factor by which a bump may differ from the guess: the narrowest keeps four digits
_RATIO = 6.854  # of two offsets that are compared. It is near no simple fraction, so no period fits both
_MOST_NARROWING = 16  # in one move, since y0 may be far from linear
_MOST_COST = 4  # times a path's, at which a bump widens no further, as one in an intensity might for ever
_ONE_SIDED_GAIN = 8  # in width, that makes up for the noise of a one-sided difference

# As shares of the spread of an unhedged path.
_MOST_CHANGE = 1 / 2  # by which the outermost bump may move y0
_LEAST_RESPONSE = 1 / 32  # of the paths to it: one in sixty then crosses the step of a digital payoff
_FIT_NOISE = 1e-3  # by which all paths may move when a few of the fit's cross a step

_EXACT_SPREAD = 2e-3  # of y0, which stands in for the spread where there is none
_SLIGHT = 1 / 50  # of the steepest slope: an error that the search can be left to remove

_OUT_OF_RANGE = ValueError, ArithmeticError


class Stencil(NamedTuple):
    """Weights on the values at so many bumps from the centre. Both differences are of second order."""

    first: dict[int, float]
    second: dict[int, float]

    def mirrored(self) -> "Stencil":
        return Stencil({-k: -w for k, w in self.first.items()}, {-k: w for k, w in self.second.items()})

    def weights(self, bump: float) -> list[dict[float, float]]:
        """By the parameter's offset, for each derivative."""
        return [{k * bump: w / bump**n for k, w in row.items()} for n, row in enumerate(self, 1)]

    def ends(self, bump: float) -> tuple[float, float]:
        """The outermost offsets, with twice the bump too, as the search takes it."""
        return 2 * bump * min(self.second), 2 * bump * max(self.second)


_CENTRAL = Stencil({-1: -0.5, 1: 0.5}, {-1: 1, 0: -2, 1: 1})
_FORWARD = Stencil({0: -1.5, 1: 2, 2: -0.5}, {0: 2, 1: -5, 2: 4, 3: -1})
_ONE_SIDED = _FORWARD, _FORWARD.mirrored()


class Bump(NamedTuple):
    stencil: Stencil
    size: float
    kinked: bool  # whether y0 still has a kink within the narrowest bump
    # For each output: if so few paths respond that a sample may hold none, by how much one might.
    rare: float | Floats = 0.0


class _Pilot:
    """The same few paths of the problem, at any offset of the parameter. Several outputs count as one, a sum
    of them in units of their spreads."""

    def __init__(self, variant_at: Callable[[float], Variant], report: Report) -> None:
        self._variant_at, self._report, centre = variant_at, report, variant_at(0)
        self._level = centre.levels.first_levels()[1]
        self._known: dict[float, Floats] = {}
        self._actions: dict[float, bytes] = {}
        self._moves: dict[float, Floats] = {}  # of each output: their number, sum and sum of squares
        first = self._outputs(0)
        self._unhedged = first.sum(axis=0)
        spreads, sizes = self._unhedged.std(axis=1), abs(first).sum(axis=0).mean(axis=1)
        flat = spreads <= _SIGNIFICANT * sizes
        # What the value's own error allows for, unless a tilt has taken the paths there.
        self._tilted = centre.is_tilted(self._level)
        self._hidden = centre.unseen(self._level) * (flat | (not self._tilted))
        self.unseen = flat * self._hidden
        self._sizes = np.maximum(sizes, self.unseen)
        units = np.where(flat, self._sizes, spreads)
        # The irrational shares keep the outputs from cancelling.
        shares = np.sqrt(1 + np.arange(units.size) / np.pi)
        self._shares = shares / np.where(units > 0, units, 1)
        self._shares /= self._shares[0]
        self.magnitude = float(np.sum(self._shares * self._sizes))
        self._keep(0, first)

    def _outputs(self, offset: float) -> Floats:
        """Samples of each, and the hedges that were taken off them."""
        variant, levels = self._variant_at(offset), (self._level,)
        variant.prepare(levels, self._variant_at(0), self._report)
        source = variant.source(levels, variant.options.seed, 0)
        found = variant.values(
            levels, source(_core.Batches(0, _PATHS, 1), variant.options.threads, self._report)
        )
        self._actions[offset] = found.actions
        return np.array([found.samples[0], found.hedges[0]])

    def _keep(self, offset: float, outputs: Floats) -> None:
        moves = abs(outputs.sum(axis=0) - self._unhedged)
        moves *= moves > _ROUNDING * self._sizes[:, None]
        self._moves[offset] = np.sum([moves > 0, moves, moves**2], axis=2)
        self._known[offset] = np.einsum("o,hop->hp", self._shares, outputs)

    def _values(self, offset: float) -> Floats:
        """Two rows: samples of y0, and the hedges that were taken off them."""
        if offset not in self._known:
            self._keep(offset, self._outputs(offset))
        return self._known[offset]

    def starts_outside(self, offset: float) -> bool:
        """Which takes no fit to tell."""
        sde = self._variant_at(offset).sde
        if sde.domain is None or (sde.monitor is not None and sde.monitor[0] > 0):
            return False
        return bool(sde.domain.handle(np.append(0.0, sde.x0)[:, None]).min() <= 0)

    def _at_once(self, offset: float) -> tuple[bytes, bool]:
        """What happens at time 0."""
        self._values(offset)
        return self._actions[offset], self.starts_outside(offset)

    def cost(self, offset: float) -> float:
        return self._variant_at(offset).path_cost(self._level)

    def changes_sizes(self, offset: float) -> bool:
        """Whether the jumps are wholly other ones. If they are rare, the paths would not tell."""
        here, there = (_sizes_of(self._variant_at(one).sde, self._variant_at(0).sde) for one in (0, offset))
        return any(abs(b - a).max() > abs(a).max() / 2 > 0 for a, b in zip(here, there, strict=False))

    def spread(self, offset: float = 0, seen: float = 0) -> float:
        """Of an unhedged path. Where there is none, y0 gives the scale, or else a change that was `seen`."""
        spread, magnitude = float(self._values(offset).sum(axis=0).std()), max(self.magnitude, seen)
        return spread if spread > _SIGNIFICANT * magnitude else _EXACT_SPREAD * magnitude

    def response(self, offset: float) -> Floats:
        """How far each unhedged path moves, beyond rounding."""
        moves = abs((self._values(offset) - self._values(0)).sum(axis=0))
        return np.where(moves > _ROUNDING * self.magnitude, moves, 0)

    def rare(self, ends: tuple[float, float], narrowed: bool, steps: Floats) -> Floats:
        """For a `Bump`, where wider bumps or the payoff's range have shown that paths can respond. It is the
        mean move of those that do, at the offset where that is largest. Where paths move, one may also
        cross any of the payoff's `steps`, or leave the domain."""
        for offset in ends:
            self._values(offset)
        _, sums, squares = np.sum([self._moves[offset] for offset in ends], axis=0)
        largest = np.max([total / np.maximum(count, 1) for count, total, _ in self._moves.values()], axis=0)
        few = sums**2 <= 2 * _FEW_PATHS * squares
        if self._variant_at(0).sde.domain is not None:
            steps = np.maximum(steps, np.ptp(self._unhedged, axis=1))
        rare = np.where(few & (narrowed | (self.unseen > 0)), np.maximum(largest, self.unseen), 0)
        moving = (sums > 0) & (self._unhedged.std(axis=1) > _SIGNIFICANT * self._sizes)
        return np.asarray(np.maximum.reduce([rare, self._hidden, steps * moving * (not self._tilted)]))

    def rests_on_few_paths(self, *offsets: float) -> bool:
        """By the effective size of the sample."""
        moves = np.sum([self.response(offset) for offset in offsets], axis=0)
        return bool(moves.sum() ** 2 <= _FEW_PATHS * moves @ moves)

    def barely_responds(self, offset: float) -> bool:
        return bool(self.response(offset).mean() <= _LEAST_RESPONSE * self.spread())

    def asks_for_more(self, offset: float) -> bool:
        """Whether the paths barely respond, and a wider bump moves more of them, or in proportion."""
        if not self.barely_responds(offset):
            return False
        near, far, noise = self.response(offset), self.response(_RATIO * offset), _FIT_NOISE * self.spread()
        moved, span = near > noise, float(np.ptp(self._values(0).sum(axis=0)))
        if _SIGNIFICANT * self.magnitude < span < far.max() / 2:
            return False  # a path went far beyond all values so far, which no step of the payoff explains
        if np.count_nonzero(far > noise) >= 2 * np.count_nonzero(moved):
            return True
        growth = float(np.median(far[moved] / near[moved])) / _RATIO
        # A few paths may have crossed a step early, by chance.
        return growth < 2 and (growth > 1 / 2 or int(moved.sum()) < _FEW_PATHS)

    def _certain(self, weights: dict[float, float], unseen: float = 0) -> float:
        """The size of a difference, less its noise. `unseen` is what one more path might add to its sum."""
        rows = np.sum([w * (self._values(x)[0] - self._values(0)[0]) for x, w in weights.items()], axis=0)
        noise = float(rows.std()) / math.sqrt(_PATHS) + unseen / _PATHS
        rounding = _ROUNDING * self.magnitude * max(map(abs, weights.values()))
        return max(abs(float(rows.mean())) - _CERTAIN * noise - rounding, 0)

    def change(self, stencil: Stencil, size: float) -> float:
        """Of y0, at the outermost bump."""
        return max(self._certain({offset: 1}) for offset in stencil.ends(size))

    def is_smooth(self, stencil: Stencil, size: float) -> bool:
        (_, near), (_, far) = stencil.weights(size), stencil.weights(2 * size)
        offsets = list(near | far)
        # A start that stops at once for some bumps only has a kink between them, which noise may hide.
        if len(set(map(self._at_once, offsets))) > 1:
            return False
        steepest = max(self.change(stencil, size) / max(map(abs, far)), size * self._certain(near))
        # At a kink the second difference doubles when the bump halves. This is then the slope's error.
        if size * self._certain({x: near.get(x, 0) - far.get(x, 0) for x in offsets}) > _SLIGHT * steepest:
            return False
        # A feature narrower than the bump keeps y0 off the polynomial through the stencil's values.
        nearest = size if size in near else -size
        inner = nearest / _RATIO
        miss = {x: -math.prod((inner - y) / (x - y) for y in offsets if y != x) for x in offsets} | {inner: 1}
        return self._certain(miss, float(self.response(nearest).max())) <= _SLIGHT * steepest * abs(inner)


def _sizes_of(sde: ForwardSpec, centre: ForwardSpec) -> list[Floats]:
    """Some numbers for the jump coefficient and for each finite measure, whatever its intensity."""
    finite = [
        (one, own)
        for one, own in zip(sde.measures, centre.measures, strict=False)
        if 0 < min(one.moment(0), own.moment(0)) < np.inf
    ]
    found = [one.exponent(frequencies(own)) / one.moment(0) for one, own in finite]
    maps = [one.handle for one in sde.changes or (sde.jump,) if finite]
    point = np.append(0.0, centre.x0)
    return found + [
        one(np.pad(point, (0, one.inputs - point.size), constant_values=_GUESS)[:, None]) for one in maps
    ]


def _widened(pilot: _Pilot, guess: float) -> float:
    """The guess, or more where the paths barely respond to that. It stays if widening gains nothing."""
    offset = 2 * guess
    for side in (1, -1):
        with contextlib.suppress(*_OUT_OF_RANGE):
            while offset < _RANGE * max(guess, _GUESS) and pilot.asks_for_more(side * offset):
                wider = _RATIO * side * offset
                if pilot.cost(wider) > _MOST_COST * pilot.cost(0) or pilot.changes_sizes(wider):
                    break
                offset *= _RATIO
            in_vain = pilot.barely_responds(side * offset) and pilot.rests_on_few_paths(side * offset)
            return guess if in_vain else offset / 2
    return offset / 2


def _narrowed(pilot: _Pilot, stencil: Stencil, size: float, narrowest: float) -> Bump:
    """The widest bump, up to `size`, over which y0 is smooth and changes little."""
    seen = 0.0
    while True:
        seen = max(seen, change := pilot.change(stencil, size))
        most = _MOST_CHANGE * pilot.spread(seen=seen)
        if change > most and size > narrowest:
            size /= min(1.2 * change / most, _MOST_NARROWING)  # with a margin, so that one move is enough
        elif pilot.is_smooth(stencil, size):
            return Bump(stencil, size, False)
        elif size <= narrowest or 0 < change < _SIGNIFICANT * pilot.magnitude:
            return Bump(stencil, size, True)
        else:
            size /= 2


def _grown(pilot: _Pilot, stencil: Stencil, size: float, widest: float) -> Bump:
    """The same from below, so that a kink close by is met by a bump of its own size, and cannot hide."""
    with contextlib.suppress(*_OUT_OF_RANGE):
        while size <= widest and pilot.is_smooth(stencil, size):
            if pilot.change(stencil, size) > _MOST_CHANGE * max(map(pilot.spread, stencil.ends(size))):
                break
            size *= 2
    return Bump(stencil, size / 2, False)


def _away_from_barrier(pilot: _Pilot, widest: float) -> Bump | None:
    """If the start is inside the domain, and any central bump that keeps it there is far narrower."""
    with contextlib.suppress(*_OUT_OF_RANGE):
        near, first = widest / _ONE_SIDED_GAIN, widest / _ONE_SIDED_GAIN**2
        below, here, above = map(pilot.starts_outside, (-near, 0, near))
        if below != above and not here:
            bump = _grown(pilot, _ONE_SIDED[above], first, widest)
            if bump.size >= first and pilot.starts_outside(bump.size if above else -bump.size):
                return bump
    return None


def _chosen(pilot: _Pilot, guess: float, widest: float) -> Bump:
    narrowest = guess / _RANGE
    if (leaning := _away_from_barrier(pilot, widest)) is not None:
        return leaning
    attempts = [(_CENTRAL, 1), (_CENTRAL, 8), *((side, 4) for side in _ONE_SIDED), (_CENTRAL, 256)]
    for stencil, share in attempts:
        with contextlib.suppress(*_OUT_OF_RANGE):
            bump = _narrowed(pilot, stencil, widest / share, narrowest)
            break
    else:
        return _narrowed(pilot, _CENTRAL, guess / 2**14, narrowest)
    least = _ONE_SIDED_GAIN * bump.size
    if not bump.kinked and least <= widest and pilot.rests_on_few_paths(*bump.stencil.ends(bump.size)):
        for side in _ONE_SIDED:
            leaning = _grown(pilot, side, bump.size, widest)
            if leaning.size >= least and not pilot.rests_on_few_paths(*side.ends(leaning.size)):
                return leaning
    return bump


def first_bump(variant_at: Callable[[float], Variant], value: float, steps: Floats, report: Report) -> Bump:
    """`variant_at(offset)` raises where the parameter may not go. The stencil leans away from such a limit,
    and from a kink so close that a central bump would move too few paths. `steps` has the height of each
    output's highest."""
    pilot, guess = _Pilot(variant_at, report), _GUESS * (abs(value) or 1)
    bump = _chosen(pilot, guess, widest := _widened(pilot, guess))
    return bump._replace(rare=pilot.rare(bump.stencil.ends(bump.size), bump.size < widest, steps))
