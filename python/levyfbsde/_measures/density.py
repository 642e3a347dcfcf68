"""The quantile function of a continuous law, found by integrating its density.

SciPy's densities are quick and keep their digits far into a tail. Many of its quantile functions do neither.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from .._support.arguments import Floats

Function = Callable[[Floats], Floats]

_DEGREE = 16
_NODES = chebyshev.chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TO_MASS_BEYOND = -chebyshev.chebint(np.eye(_DEGREE + 1), lbnd=1)
_TO_MASS = chebyshev.chebval(-1, _TO_MASS_BEYOND)
_TOLERANCE = 1e-10  # of a panel's mass, in the bulk
_NEGLIGIBLE = 1e-19  # a thousandth of the least probability in a table
_MOST_PANELS = 2000  # a density that is itself noisy would never be done
_MOST_HALVINGS = 60
_LARGEST_SIZE = 1e150
_NEAREST_END = 1e-11  # relative to a finite end: nearer to it, the distance has too few digits
_MOST_MISSED = 1e-7  # of the probability


class _Side:
    """The sizes on one side of the median, in a variable u from 0 on.

    The distance from the median grows like exp(u), and that from a finite end falls so. A power in a tail or
    at an end is thus an exponential in u, which is how the mass goes on beyond the last panel.
    """

    def __init__(self, density: Function, median: float, scale: float, end: float) -> None:
        self._density, self._median, self._end = density, median, end
        self._scale, self._sign = scale, math.copysign(1, end - median)
        self._starts, self._widths, self._series, self._decay, self._rest = self._panels()
        self._beyond = _TO_MASS_BEYOND @ self._series * self._widths / 2
        self._outer = self._outer_masses(self._series, self._widths, self._rest)
        places = np.linspace(-1, 1, 33)[:-1]
        masses = self._outer[:, None] + chebyshev.chebval(places, self._beyond)
        self._grid = np.append(self._starts[:, None] + self._widths[:, None] * (1 + places) / 2, self._last)
        self._masses = np.maximum.accumulate(np.append(masses, self._rest)[::-1])[::-1]
        self.mass = float(self._masses[0])

    @property
    def _last(self) -> float:
        return float(self._starts[-1] + self._widths[-1])

    def _size(self, u: Floats) -> tuple[Floats, Floats]:
        """And its slope."""
        free, room = self._scale * np.expm1(u), abs(self._end - self._median)
        if math.isinf(room):
            return self._median + self._sign * free, self._scale + free
        left = room / (room + free)
        sizes = np.where(
            left > 0.5, self._median + self._sign * free * left, self._end - self._sign * room * left
        )
        return sizes, (self._scale + free) * left * left

    def _expand(self, starts: Floats, widths: Floats) -> Floats:
        """Chebyshev's series of the density in u, with a column for each panel."""
        sizes, slopes = self._size(starts + widths * (1 + _NODES[:, None]) / 2)
        values = np.asarray(self._density(sizes.ravel()), float).reshape(sizes.shape) * slopes
        return np.asarray(_TO_SERIES @ np.where(np.isfinite(values), values, 0))

    @staticmethod
    def _masses_of(series: Floats, widths: Floats | float) -> Floats:
        return np.asarray(_TO_MASS @ series * widths / 2)

    def _outer_masses(self, series: Floats, widths: Floats, rest: float) -> Floats:
        masses = np.maximum(self._masses_of(series, widths), 0)
        return np.cumsum(np.append(rest, masses[:0:-1]))[::-1]

    def _panels(self) -> tuple[Floats, Floats, Floats, float, float]:
        """With the rate at which the mass falls beyond them, and that mass."""
        columns: list[Floats] = []
        masses = [math.inf]
        while len(columns) < 2 or (masses[-1] > _NEGLIGIBLE and self._is_resolved(len(columns) + 1)):
            columns.append(self._expand(np.full(1, float(len(columns))), np.ones(1)))
            masses.append(float(self._masses_of(columns[-1], 1)[0]))
        falls = 0 < masses[-1] < masses[-2]
        decay = math.log(masses[-2] / masses[-1]) if falls else math.inf
        rest = masses[-1] / float(np.expm1(decay)) if falls else 0.0
        starts, widths, series = (
            np.arange(len(columns), dtype=float),
            np.ones(len(columns)),
            np.hstack(columns),
        )
        for _ in range(_MOST_HALVINGS):
            # Rare sizes need fewer digits.
            allowed = _TOLERANCE * (self._outer_masses(series, widths, rest) + 100 * _NEGLIGIBLE) ** (2 / 3)
            rough = (np.abs(series[-3:]).sum(axis=0) * widths > allowed) & (widths > 1e-14 * starts)
            if not rough.any() or len(starts) > _MOST_PANELS:
                break
            fresh, widths = np.repeat(rough, 1 + rough), np.repeat(widths / (1 + rough), 1 + rough)
            starts, series = np.repeat(starts, 1 + rough), np.repeat(series, 1 + rough, axis=1)
            second = np.flatnonzero(fresh)[1::2]
            starts[second] += widths[second]
            series[:, fresh] = self._expand(starts[fresh], widths[fresh])
        return starts, widths, series, decay, rest

    def _is_resolved(self, u: float) -> bool:
        size = float(self._size(np.array(u, float))[0])
        near = max(_NEAREST_END * abs(self._end), 1 / _LARGEST_SIZE) if math.isfinite(self._end) else 0
        return abs(size) < _LARGEST_SIZE and abs(size - self._end) > near

    def size_with(self, beyond: Floats) -> Floats:
        """The sizes beyond which lie these masses, by Newton's steps within a cell of the grid."""
        cell = np.clip(np.searchsorted(-self._masses, -beyond) - 1, 0, len(self._grid) - 2)
        lower, upper, panel = (
            self._grid[cell],
            self._grid[cell + 1],
            cell * len(self._starts) // (len(self._grid) - 1),
        )
        u = np.clip(np.interp(-np.log(beyond), -np.log(self._masses + 1e-300), self._grid), lower, upper)
        starts, widths, wanted = self._starts[panel], self._widths[panel], beyond - self._outer[panel]
        masses, densities = self._beyond[:, panel], self._series[:, panel]
        for _ in range(3):
            terms = chebyshev.chebvander(2 * (u - starts) / widths - 1, _DEGREE + 1).T
            step = (np.einsum("kp,kp->p", terms, masses) - wanted) / np.einsum(
                "kp,kp->p", terms[:-1], densities
            )
            u = np.clip(u + np.where(np.isfinite(step), step, 0), lower, upper)
        u = np.where(beyond < self._rest, self._last + np.log(self._rest / beyond) / self._decay, u)
        return self._size(u)[0]


def quantile_function(density: Function, quartiles: Floats, support: tuple[float, float]) -> Function | None:
    """None unless the density adds up to 1: it may have gaps, or poles that no double resolves."""
    first, median, third = map(float, quartiles)
    if not support[0] <= first < median < third <= support[1]:
        return None
    lower, upper = (
        _Side(density, median, median - first, support[0]),
        _Side(density, median, third - median, support[1]),
    )
    total = lower.mass + upper.mass
    if not abs(total - 1) < _MOST_MISSED:
        return None

    def quantile(u: Floats) -> Floats:
        values, below = np.empty_like(u), u * total <= lower.mass
        values[below], values[~below] = (
            lower.size_with(u[below] * total),
            upper.size_with((1 - u[~below]) * total),
        )
        return values

    return quantile
