"""Fourier inversion in bands of frequencies, each of which is one FFT.

Smooth windows part the characteristic function into bands, each `_RATIO` times as high as the one before. A
band adds to the density only within a distance that is inverse to its frequency. So high bands resolve a
pole, low ones a heavy tail, and each is made only when a point needs it. A normal law is taken out first and
added back in closed form. What remains vanishes at the frequency 0, which keeps a heavy tail's digits.
"""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._support.arguments import Floats
from .parts import Part, total_step

_RATIO = 8
_FIRST_TOP = 32  # over the law's scale: the highest frequency of the first band
_FEWEST = 512  # frequencies in a band: then its window's transform falls to 1e-16 within a period
_MANY = 4096  # from so many frequencies on, a band settles for `_ENOUGH`
_ENOUGH = 1e-9
_ROUNDING = 1e-15
_HIGHEST = 1e300
_ORDER, _OVERSAMPLING = 10, 16  # of the B-splines that hold a band: they err by 1e-15
_PROBES = np.array(
    [0.0113, 0.0271, 0.0577, 0.1039, 0.1733, 0.2689, 0.3847, 0.5153]
)  # of the highest frequency
_PIECES = np.array(
    [
        [
            sum((-1) ** k * math.comb(_ORDER, k) * (j - k) ** (_ORDER - 1 - power) for k in range(j + 1))
            * math.comb(_ORDER - 1, power)
            / math.factorial(_ORDER - 1)
            for j in reversed(range(_ORDER))
        ]
        for power in range(_ORDER)
    ]
)


def _windows(share: Floats) -> Floats:
    """The low-pass and the band-pass window, at these shares of the highest frequency."""
    from scipy.special import erfc

    low = erfc(12 * share - 6) / 2
    return np.array([low, np.where(share < 0.25, erfc(6 - 12 * _RATIO * share) / 2 - (1 - low), low)])


@functools.cache
def _grid(count: int) -> tuple[Floats, Floats, Floats]:
    """A band's frequencies as shares of its highest, their windows, and the divisor of the splines."""
    share = np.arange(1, count + 1) / count
    return share, _windows(share), np.sinc(share / _OVERSAMPLING) ** _ORDER


class _Band(NamedTuple):
    centre: float
    period: float
    table: Floats  # a row of spline coefficients for each cell of the period
    amplitude: float
    error: float  # within the period
    leak: float  # the error outside
    last: bool

    def __call__(self, x: Floats) -> tuple[Any, Floats]:
        """The places of the points within the period, and the values there."""
        cells = len(self.table) + _ORDER - 1
        place = (x - self.centre) * (cells / self.period) + (cells // 2 - (_ORDER // 2 - 1))
        inside = np.flatnonzero((place >= 0) & (place < len(self.table)))
        if len(inside) < len(x):
            place = place[inside]
        cell = place.astype(np.intp)
        powers, share = _PIECES @ self.table[cell].T, place - cell
        values = powers[-1]
        for row in powers[-2::-1]:
            values = values * share + row
        return inside, values


class Inverse:
    """The density of the sum of `parts` under the tilt exp(tilt x).

    If `integrated`, it is instead ∫ exp(-tilt (y - x)) times that density over y > x, or over y < x: without
    a tilt, the two tails.
    """

    def __init__(self, parts: Sequence[Part], tilt: float, integrated: bool, guess: float) -> None:
        self._parts, self._tilt, self._integrated = parts, tilt, integrated
        self._smooth, self._noise = all(part.smooth for part in parts), max(part.noise for part in parts)
        self._most = min(part.most_frequencies for part in parts)
        self._revival = max(part.revival for part in parts)
        self.scale = self._find_scale(guess)
        self.centre = float(self._delays(np.array([0.5 / self.scale]))[1][0])
        if not abs(self.centre) > 2 * self.scale:  # then no rounding of a phase blurs a heavy tail
            self.centre = 0.0
        self._bands: dict[int, _Band] = {}

    def density(self) -> "Inverse":
        other = copy.copy(self)
        vars(other).update(_integrated=False, _bands={})
        return other

    def exponent(self, u: Floats) -> Any:
        return total_step(self._parts, self._tilt, 1j * u)

    def _find_scale(self, guess: float) -> float:
        """One over the least frequency at which the characteristic function has fallen to exp(-1/2)."""
        ladder, way = np.exp2(np.arange(-6, 7) / 1.5) / guess, 0
        while ladder[0] > 1 / _HIGHEST and ladder[-1] < _HIGHEST / 1e9:
            fallen = ~(self.exponent(ladder).real > -0.5)
            if fallen.any() and (way > 0 or not fallen[0]):
                return float(1 / ladder[np.argmax(fallen)])
            way = -1 if fallen[0] else 1
            ladder = ladder * 2.0 ** (8 * way)
        return float(1 / ladder[6])

    def _delays(self, u: Floats) -> tuple[Any, Floats]:
        """The exponent, and the slope of its phase: that is where these frequencies act."""
        step = 1e-5 if self._noise > 1e-10 else 1e-7
        here, there = np.split(self.exponent(np.append(u, u * (1 + step))), 2)
        return here, np.nan_to_num((there - here).imag / (u * step))

    def _spectrum(self, u: Floats, exponent: Any, centre: float) -> tuple[Any, Floats]:
        """What the bands add up to, as seen from `centre`, and its uncertainty."""
        phase, normal = exponent - 1j * (u * centre), -((self.scale * u) ** 2) / 2
        if normal[0] > -1e-3 and centre == self.centre:
            values = np.where(normal > -1, np.expm1(phase) - np.expm1(normal), np.exp(phase) - np.exp(normal))
        else:
            values = np.exp(phase) - np.exp(normal + 1j * (u * (self.centre - centre)))
        size = np.minimum(abs(exponent), 1e30)
        blur = _ROUNDING * (4 * abs(values) + size * np.exp(exponent.real))
        if self._noise:
            blur += self._noise * (1 if self._tilt else np.minimum(size, 1))
        factor = 1 / (self._tilt + 1j * u) if self._integrated else 1.0
        return values * factor, blur * abs(factor)

    def _band(self, k: int) -> _Band:
        """The bands between this one and 0 must have been made."""
        if k not in self._bands:
            self._bands[k] = self._make(k)
        return self._bands[k]

    def _make(self, k: int) -> _Band:
        top, centre, count = _FIRST_TOP / self.scale * float(_RATIO) ** k, self.centre, _FEWEST
        first, below = (self._bands[0], self._bands[k - 1]) if k > 0 else (None, None)
        # The other parts bound the characteristic function where that of a near lattice returns.
        steady = [part for part in self._parts if not part.revival]
        revives = top / _RATIO / 4 < self._revival and (
            total_step(steady, self._tilt, np.array([0.25j * top / _RATIO]))[0].real > -36
        )
        if below and not revives:  # between two returns the phase says nothing
            exponent, delays = self._delays(top * _PROBES[3:])
            weights = np.exp(2 * np.nan_to_num(exponent.real - exponent.real.max(), nan=-np.inf)) + 1e-300
            centre = float(weights @ delays / weights.sum())
        while revives and count < min(2 * top * self.scale, self._most):
            count *= 2
        settled = below.leak * (1 if self._integrated else _RATIO) if below else 0.0
        exponent, before = self.exponent(top * _grid(count)[0]), math.inf
        while True:
            share, windows, divisor = _grid(count)
            if not (exponent.real < np.inf).all():  # the parts give out, so the band below bounds the rest
                lost = below.amplitude if below else math.inf
                return _Band(centre, 2 * math.pi * count / top, np.zeros((1, _ORDER)), 0, lost, lost, True)
            spectrum, blur = self._spectrum(top * share, exponent, centre)
            for kind in (1,) if below else (0, 1):
                terms = spectrum * windows[kind] * (top / count / math.pi)
                amplitude, floor = abs(terms).sum(), blur @ windows[kind] * (top / count / math.pi)
                level, error = self._aliasing(terms, top, centre, kind)
                unit = first.amplitude if first else amplitude
                floor += _ROUNDING * unit / 10
                if error <= floor:
                    break
            resolved = error <= floor or before / 2 < error < _ENOUGH * amplitude  # or noise, which stays
            if (
                resolved
                or error <= settled
                or count >= self._most
                or (count >= _MANY and error < _ENOUGH * unit)
            ):
                break
            between, before, count = self.exponent(top * (share - share[0] / 2)), error, 2 * count
            exponent = np.column_stack([between, exponent]).ravel()
        signs = 1 - 2 * (np.arange(1, count + 1) % 2)
        cells = _OVERSAMPLING * count
        table = np.fft.irfft(np.append(-2 * level, terms.conj() * (signs / divisor)), cells) * (cells / 2)
        gone = amplitude <= floor + 2 * error and (not revives or count >= self._most)
        return _Band(
            *(
                centre,
                2 * math.pi * count / top,
                sliding_window_view(table, _ORDER),
                amplitude,
                error + floor,
            ),
            leak=error + floor if kind == 0 or not resolved else 0.0,
            last=gone if below else kind == 0,
        )

    def _aliasing(self, terms: Any, top: float, centre: float, kind: int) -> tuple[float, float]:
        """The band's value at the ends of its period, where it should have died out, and the error."""
        count = len(terms)
        values = np.fft.irfft(np.append(0, terms.conj()), 2 * count) * count
        ends = values[count - count // 8 : count + count // 8]
        level = float(values[count]) if kind == 0 else 0.0  # the frequency 0 is left out
        error = float(abs(ends - level).max())
        if not self._smooth:  # a distant peak could hide in the period, but not between the frequencies
            places = np.floor(_PROBES * count) + np.sqrt([0.1, 0.2, 0.3, 0.5, 0.6, 0.15, 0.35, 0.45])
            j, u = np.arange(1, count + 1), places * (top / count)
            signed = terms * (1 - 2 * (j % 2))
            sums = (signed / (places[:, None] - j) + signed.conj() / (places[:, None] + j)).sum(axis=1)
            implied = np.sin(np.pi * places) / np.pi * (sums - 2 * level / places)
            true = self._spectrum(u, self.exponent(u), centre)[0] * _windows(u / top)[kind]
            error = max(error, float((abs(true * (top / count / np.pi) - implied) * places).max()))
        return level, error

    def __call__(self, x: Floats, upper: Any = True) -> tuple[Floats, Floats]:
        """The values at finite points, and their errors. `upper` chooses the side of an integral."""
        from scipy.special import erfcx, ndtr

        score, sign = (x - self.centre) / self.scale, np.where(upper, 1.0, -1.0)
        if not self._integrated:
            normal = np.exp(-score * score / 2) / (self.scale * math.sqrt(2 * math.pi))
        elif self._tilt:
            lean = self._tilt * self.scale
            beyond = sign * (score + lean)
            far = np.exp(-score * score / 2) * erfcx(beyond / math.sqrt(2)) / 2
            normal = np.where(beyond > 0, far, np.exp(lean * (score + lean / 2)) * ndtr(-beyond))
        else:
            normal = ndtr(-sign * score)
        values, errors = normal * sign if self._integrated else normal, _ROUNDING * normal
        self._add_lower(x, values, errors)
        self._add_higher(x, values, errors)
        return values * sign if self._integrated else values, errors

    def _add_lower(self, x: Floats, values: Floats, errors: Floats) -> None:
        active, k = np.arange(len(x)), 0
        while len(active):
            band = self._band(k)
            inside, added = band(x[active])
            values[active[inside]] += added
            errors[active[inside]] += band.error - band.leak
            errors[active] += band.leak
            if band.last:
                return
            if band.period > _HIGHEST:
                errors[active] += band.amplitude
                return
            active, k = active[band.amplitude > 1e-13 * abs(values[active]) + errors[active] / 10], k - 1

    def _add_higher(self, x: Floats, values: Floats, errors: Floats) -> None:
        active, k, recent = np.arange(len(x)), 1, np.zeros((2, len(x)))
        while len(active) and self._band(k - 1).period > 1e5 / _HIGHEST:
            band = self._band(k)
            inside, added = band(x[active])
            errors[active] += band.leak
            active, k = active[inside], k + 1
            values[active] += added
            errors[active] += band.error - band.leak
            if band.last:
                return
            recent[k % 2, active] = added
        # At a pole the terms go on in a geometric series.
        last, ratio = recent[k % 2, active], np.nan_to_num(recent[k % 2, active] / recent[1 - k % 2, active])
        endless = 0 if self._integrated else np.inf
        values[active] += np.where(ratio < 1 - _ENOUGH, last * ratio / (1 - ratio), endless)
