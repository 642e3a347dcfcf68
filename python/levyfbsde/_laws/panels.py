"""A Lévy density as polynomials on panels, whose Fourier transform is exact at every frequency."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .._support.arguments import Floats
from .parts import Part, exp_remainder

Function = Callable[[Floats], Floats]

_DEGREE = 15
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_NEAR = 4.0  # up to this |z| times a half-width the transform is a power series, and then a sum over the ends
_POWERS = 30  # 4^30 / 30! is 4e-15
_FACTORIALS = np.array([math.factorial(k) for k in range(_POWERS)], float)
_GAUSS, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(_POWERS)
_AT_GAUSS = chebyshev.chebvander(_GAUSS, _DEGREE) * _GAUSS_WEIGHTS[:, None]
_TO_MOMENTS = (_GAUSS ** np.arange(_POWERS)[:, None] / _FACTORIALS[:, None]) @ _AT_GAUSS
_TO_ENDS = np.array(
    [chebyshev.chebval([-1, 1], chebyshev.chebder(np.eye(_DEGREE + 1), k)).T for k in range(_DEGREE + 1)]
).transpose(1, 0, 2)
_TOLERANCE = 1e-11  # of a density, on its own panel
_TABLE_TOLERANCE = 3e-9  # of the probabilities in a table of quantiles, which is no better
_MOST_PANELS = 3000
_OCTAVES = 960  # below the size 1, in which a Lévy density is read
_LEAST = 1e-300
_UNSEEN = 40  # exp(-40) is lost to rounding
_BLOCK = 2**15


def expand(
    function: Function, edges: Floats, allowed: Callable[[Floats], Floats], most: int = _MOST_PANELS
) -> tuple[Floats, ...]:
    """Halves panels until a Chebyshev series fits each: their ends, and a column of coefficients for each."""
    low, high, done = edges[:-1], edges[1:], []
    while len(low):
        nodes = (low + high) / 2 + (high - low) / 2 * _NODES[:, None]
        nodes[0], nodes[-1] = np.nextafter(low, high), np.nextafter(high, low)
        values = np.asarray(function(nodes.ravel())).reshape(nodes.shape)
        values = np.where(np.isfinite(values), values, 0)
        series = _TO_SERIES @ values
        rounding = 4e-16 * np.maximum(abs(low), abs(high)) / (high - low)
        rough = abs(series[-3:]).sum(axis=0) > allowed(values) + rounding * abs(values - values[0]).max(
            axis=0
        )
        rough &= (high - low > _LEAST) & (np.count_nonzero(rough) < most)
        done.append((low[~rough], high[~rough], series[:, ~rough]))
        middle = (low + high)[rough] / 2
        low, high = np.append(low[rough], middle), np.append(middle, high[rough])
    low, high, series = (np.concatenate(one, axis=-1) for one in zip(*done, strict=True))
    order = np.argsort(low)
    return low[order], high[order], series[:, order]


def _horner(coefficients: Floats, z: Any, panel: Any) -> Any:
    total = np.zeros_like(z)
    for row in coefficients[::-1]:
        total *= z
        total += row[panel]
    return total


class Panels(Part):
    """Column j of `series` is the mass per unit of s, where the size is centre[j] + half[j] s and |s| < 1."""

    smooth, most_frequencies = False, 2**15

    def __init__(self, low: Floats, high: Floats, series: Floats, noise: float) -> None:
        kept = _TO_MOMENTS[0] @ series > _LEAST
        self.low, self.high, self.series, self.noise = low[kept], high[kept], series[:, kept], noise
        self.centre, self.half = (self.low + self.high) / 2, (self.high - self.low) / 2
        self.moments, self.ends = _TO_MOMENTS @ self.series, _TO_ENDS @ self.series
        self.rises, self.falls = bool(np.any(self.high > 0)), bool(np.any(self.low < 0))
        self.finite, self.compensated = True, False
        self.least = np.zeros(2)  # the first two moments of the sizes too small for any panel

    @classmethod
    def of_density(cls, density: Function, edges: Floats) -> "Panels":
        low, high, series = expand(density, edges, lambda f: _TOLERANCE * f.max(axis=0) + 1e8 * _LEAST)
        return cls(low, high, series * (high - low) / 2, _TOLERANCE / 10)

    @classmethod
    def of_quantiles(cls, pieces: Floats) -> "Panels":
        """From the rows (end, first, middle, last) of the core's table, which are parabolas."""
        end, first, middle, last = pieces.T
        start = np.append(0, end[:-1])

        def probability(x: Floats) -> Floats:
            i = np.maximum(np.searchsorted(first, x, "right") - 1, 0)
            curve, slope = 2 * (first + last - 2 * middle)[i], (4 * middle - 3 * first - last)[i]
            rise = np.maximum(x - first[i], 0)
            share = 2 * rise / (slope + np.sqrt(np.maximum(slope**2 + 4 * curve * rise, 0)) + _LEAST)
            return np.asarray(start[i] + (end - start)[i] * np.where(x < last[i], np.clip(share, 0, 1), 1))

        def allowed(p: Floats) -> Floats:
            return np.asarray(_TABLE_TOLERANCE * np.sqrt(np.minimum(p[-1], 1 - p[0]).clip(0)) + 1e-14)

        low, high, series = expand(probability, quantile_edges(pieces), allowed)
        panels = cls(low, high, np.vstack([chebyshev.chebder(series), 0 * low]), _TABLE_TOLERANCE / 3)
        panels.missing = 2.0**-52
        return panels

    @classmethod
    def of_levy_density(cls, density: Function, support: tuple[float, float], parts: int) -> "Panels":
        """One side, of positive sizes, from `parts` panels to an octave."""
        ladder = np.exp2(np.arange(-_OCTAVES, 200, dtype=float))
        ladder = ladder[np.argmax(density(np.clip(ladder, *support)) < 1 / _LEAST / 1e9) :]
        edges = np.outer(ladder, np.exp2(np.arange(parts) / parts))
        panels = cls.of_density(density, np.unique(np.clip(edges, *support)))
        octave = np.log2(panels.centre / ladder[0])
        for k in (1, 2):  # below the least panel the density goes on as a power
            last, before = (panels.power_moments(k)[np.floor(octave) == j].sum() for j in (0, 1))
            panels.least[k - 1] = last * (last / (before - last)) if before > last else 0
        return panels

    def power_moments(self, power: int) -> Floats:
        terms = (self.centre + self.half * _GAUSS[:, None]) ** power * (_AT_GAUSS @ self.series)
        return np.asarray(terms.sum(axis=0))

    def second_moment(self) -> float:
        return float(self.power_moments(2).sum() + self.least[1])

    def scaled(self, time: float, scale: float) -> "Panels":
        """With `time` times as many jumps, of `scale` times the size."""
        low, high, series = self.low * scale, self.high * scale, self.series * time
        if scale < 0:
            low, high, series = (
                high[::-1],
                low[::-1],
                series[:, ::-1] * (-1) ** np.arange(_DEGREE + 1)[:, None],
            )
        other = Panels(low, high, series, self.noise)
        other.finite, other.compensated = self.finite, self.compensated
        other.least, other.missing = self.least * time * scale ** np.arange(1, 3), time * self.missing
        other.spread = math.sqrt(other.second_moment())
        other.strip = (
            -other._steepest(0) if other.falls else -math.inf,
            other._steepest(-1) if other.rises else math.inf,
        )
        if self.compensated:  # the compensator moves it the other way
            other.rises = other.falls = True
        if self.finite:
            below = np.cumsum(other.moments[0])
            first, median, third = other.centre[
                np.searchsorted(below, below[-1] * np.array([0.25, 0.5, 0.75]))
            ]
            other.spread = (abs(median) + third - first + other.half.min()) * math.sqrt(max(below[-1], 1))
            other._set_revival(below[-1], median, max((third - first) / 2, other.half.min()))
        return other

    def _steepest(self, end: int) -> float:
        """The tilt under which a tail that was cut off at this end still adds nothing there."""
        weights = self.power_moments(0 if self.finite else 2)
        depth, size = (
            math.log(weights.sum()) - math.log(weights[end] + 1e-320),
            abs(self.centre[end]) - self.half[end],
        )
        if depth < 30 or size <= 0:  # the support ends here
            return math.inf
        tilt = (depth - 30) / size
        return tilt if tilt * (weights @ abs(self.centre)) > 0.01 * weights.sum() else 0.0

    def mass(self, tilt: float) -> float:
        if not self.finite:
            return math.inf
        return float(self._transform(np.array([tilt + 0j]), 0)[0].real if tilt else self.moments[0].sum())

    def step(self, tilt: float, w: Any) -> Any:
        order = 2 if self.compensated else 0 if self.finite and tilt else 1
        at_tilt = self._transform(np.array([tilt + 0j]), order) if tilt else 0
        least = w * ((not self.compensated) * self.least[0] + self.least[1] * (tilt + w / 2))
        return self._transform(tilt + w, order) - at_tilt + least

    def _transform(self, z: Any, order: int) -> Any:
        """∫ exp(z e) ν(de), less the first `order` terms of the exponential's series."""
        largest = float(abs(z).max()) + _LEAST
        small = (abs(self.centre) + self.half) * largest < 1  # these panels share one power series
        sizes = largest * (self.centre[small] + self.half[small] * _GAUSS[:, None])
        terms, moments = _AT_GAUSS @ self.series[:, small], np.zeros(_POWERS * 2 // 3)
        for k in range(len(moments)):
            moments[k] = terms.sum() / _FACTORIALS[k] if k >= order else 0
            terms = terms * sizes
        total = np.polynomial.polynomial.polyval(z / largest, moments)
        # Beyond the rounding of the largest term, at the least and at the greatest z
        reach = np.log(abs(self.centre) + self.half)
        needed = np.zeros_like(small)
        for one in z[[np.argmin(z.real), np.argmax(z.real), np.argmin(abs(z) + largest * (z == 0))]]:
            growth = np.maximum(one.real * self.low, one.real * self.high)
            size = np.log(self.moments[0]) + growth.clip(0 if order else -np.inf)
            size += order * np.minimum(reach + np.log(abs(one) + _LEAST), 0)
            needed |= size > size.max() - _UNSEEN
        still = (
            ~small & (self.half * abs(z).min() > 1e14) & (z.real.min() == z.real.max() == 0)
        )  # waves cancel
        total -= (order > 0) * self.moments[0, still].sum() + (order > 1) * z * self.power_moments(1)[
            still
        ].sum()
        panels = np.flatnonzero(needed & ~small & ~still)
        for block in np.array_split(np.arange(len(z)), 1 + len(z) * len(panels) // _BLOCK):
            total[block] += self._terms(z[block], panels, order).sum(axis=1)
        return total

    def _terms(self, z: Any, panels: Any, order: int) -> Any:
        near = abs(np.outer(z, self.half[panels])) < _NEAR
        terms = np.empty(near.shape, complex)
        for mask in (near, ~near):
            row, column = np.nonzero(mask)
            j, at = panels[column], z[row]
            shift, w, (mass, first) = at * self.centre[j], at * self.half[j], self.moments[:2, j]
            if mask is near:
                rest = w * w * _horner(self.moments[2:], w, j)
                grown, linear = np.expm1(shift), first * w
                if order == 2:
                    terms[mask] = mass * exp_remainder(shift) + grown * linear + (1 + grown) * rest
                else:
                    terms[mask] = np.exp(shift) * (linear + rest) + mass * (grown if order else np.exp(shift))
            else:  # by parts, until the derivatives vanish
                lower, upper = (_horner(end, -1 / w, j) for end in self.ends)
                whole = (np.exp(at * self.high[j]) * upper - np.exp(at * self.low[j]) * lower) / w
                terms[mask] = whole - (order > 0) * mass - (order > 1) * (mass * shift + first * w)
        return terms

    def beyond(self, x: Floats, upper: Any) -> Floats:
        """The mass above x, or where `upper` is false the mass below."""
        masses, j = self.moments[0], np.maximum(np.searchsorted(self.low, x) - 1, 0)
        place = np.clip((x - self.centre[j]) / self.half[j], -1, 1)
        within = chebyshev.chebval(place, chebyshev.chebint(self.series, lbnd=-1)[:, j], tensor=False)
        within = np.where(abs(place) == 1, masses[j] * (place > 0), within)
        above = np.append(np.cumsum(masses[:0:-1])[::-1], 0)[j] + (masses[j] - within)
        return np.asarray(np.where(upper, above, np.append(0, np.cumsum(masses))[j] + within))


def quantile_edges(pieces: Floats) -> Floats:
    """The ends of a table, and sizes that part its probability evenly and its tails geometrically."""
    tails = np.exp2(-np.arange(5.0, 53, 3))
    places = np.searchsorted(pieces[:, 0], np.concatenate([tails, np.arange(1, 8) / 8, 1 - tails]))
    return np.unique(np.append(pieces[places, 3], [pieces[0, 1], pieces[-1, 3]]))
