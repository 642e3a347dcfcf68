"""Approximates a function of one float by cubic splines between its steps and kinks."""

import itertools
import math
import numbers
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._support.arguments import Floats, has_masked_entries

_CELLS = 16384  # of the first scan: over 40 years, one a day
_MOST_VALUES = 1_000_000  # a few seconds of calls
_ROUNDING = 256 * np.finfo(np.float64).eps  # of a fourth difference, as a share of the largest value

# On a grid that is 16 times finer, a fourth difference across a kink keeps a 16th of its size, to within a
# factor of 3. Anything smoother keeps a 256th or less.
_REFINEMENT = 16
_KEPT_BY_KINK = 1 / 64
_REACH = 4  # the cells that a fourth difference spans


class _Breakpoint(NamedTuple):
    """The last point of one smooth stretch and the first of the next, which at a kink are the same."""

    before: float
    after: float


class _Sampler:
    def __init__(self, function: Callable[[float], float], tol: float) -> None:
        self._function, self.tol = function, tol
        self.seen: dict[float, float] = {}

    def at(self, x: float) -> float:
        if x not in self.seen:
            if len(self.seen) >= _MOST_VALUES:
                raise ValueError(
                    f"function is too rough or too noisy near {x:g} for tol={self.tol:g}: raise tol, or give "
                    "its values to Table(x, values)"
                )
            value = self._function(x)
            value = math.nan if has_masked_entries(value) else value
            value = value.item() if isinstance(value, np.ndarray | np.generic) and value.size == 1 else value
            if not isinstance(value, numbers.Real):
                raise TypeError(f"function must give a real number, but gave {value!r} at {x!r}")
            if not math.isfinite(value):
                raise ValueError(f"function must be finite from lower to upper, but gave {value} at {x!r}")
            self.seen[x] = float(value)
        return self.seen[x]

    def __call__(self, points: Floats) -> Floats:
        return np.array([self.at(x) for x in points.tolist()])


def tabulate(
    function: Callable[[float], float], lower: float, upper: float, tol: float
) -> tuple[Floats, Floats, bool]:
    """The knots, a row of coefficients for the cell before them and for each after, and whether it steps."""
    f = _Sampler(function, tol)
    scan = np.linspace(lower, upper, _CELLS + 1)
    f.tol = max(tol, _ROUNDING * float(abs(f(scan)).max()))
    breakpoints = [
        _Breakpoint(lower, lower),
        *sorted(set(_breakpoints(f, scan, math.inf))),
        _Breakpoint(upper, upper),
    ]
    seen = np.array(sorted(f.seen))
    knots, cubics = [], [np.array([[f.at(lower), 0, 0, 0]])]
    for (_, first), (last, _) in itertools.pairwise(breakpoints):
        if first < last:
            x, rows = _spline(f, first, last, seen[slice(*np.searchsorted(seen, [first, last]))])
            knots.append(x[:-1])
            cubics.append(rows)
    cubics.append(np.array([[f.at(upper), 0, 0, 0]]))
    return np.concatenate([*knots, [upper]]), np.vstack(cubics), any(a < b for a, b in breakpoints)


def _breakpoints(f: _Sampler, x: Floats, coarser: float) -> Iterator[_Breakpoint]:
    """Those among evenly spaced points. `coarser` is the largest fourth difference on the last grid."""
    y = f(x)
    roughness = abs(np.diff(y, _REACH))
    rough = np.flatnonzero(roughness > f.tol)
    if not rough.size and roughness.max() > _KEPT_BY_KINK * coarser:
        yield from _kink(x, y, int(roughness.argmax()))
    for run in np.split(rough, np.flatnonzero(np.diff(rough) > _REACH) + 1) if rough.size else ():
        first, last, worst = run[0], run[-1] + _REACH, float(roughness[run].max())
        finest = x[1] - x[0] < 4 * _REFINEMENT * np.spacing(abs(x[[first, last]]).max())
        if finest or last - first < 2 * _REACH:
            changes = np.diff(y[first : last + 1])
            i = first + int(abs(changes - np.median(changes)).argmax())
            step = _bisect(f, float(x[i]), float(x[i + 1]))
            jump = f.at(step.after) - f.at(step.before)
            changes[i - first] -= jump
            if abs(jump) > f.tol / 4 and (finest or abs(np.diff(changes, _REACH - 1)).max() <= f.tol):
                yield step
                continue
        if not finest:
            yield from _breakpoints(
                f, np.linspace(x[first], x[last], _REFINEMENT * (last - first) + 1), worst
            )


def _bisect(f: _Sampler, before: float, after: float) -> _Breakpoint:
    """Follows the half with the larger change down to neighbouring doubles, or nearly to them about 0."""
    for _ in range(64):
        middle = before + (after - before) / 2
        if abs(f.at(middle) - f.at(before)) > abs(f.at(after) - f.at(middle)):
            after = middle
        else:
            before = middle
    return _Breakpoint(before, after)


def _kink(x: Floats, y: Floats, i: int) -> Iterator[_Breakpoint]:
    """Where the lines on either side of the cells from i on meet."""
    if i == 0 or i + _REACH + 1 >= x.size:
        return
    a, b = i, i + _REACH
    left, right = (y[a] - y[a - 1]) / (x[a] - x[a - 1]), (y[b + 1] - y[b]) / (x[b + 1] - x[b])
    if left != right:
        place = float(x[a] + (y[b] - y[a] - right * (x[b] - x[a])) / (left - right))
        if x[a] < place < x[b]:
            yield _Breakpoint(place, place)


def _spline(f: _Sampler, first: float, last: float, seen: Floats) -> tuple[Floats, Floats]:
    """Halves the cells that miss a value seen so far, or one at their quarters."""
    from scipy.interpolate import CubicSpline  # a slow import, which little else needs

    knots = np.array([first, last])
    while True:
        spline = CubicSpline(knots, f(knots))
        quarters = knots[:-1] + np.diff(knots) * np.array([[0.5], [0.25], [0.75]])
        points = np.concatenate([quarters.ravel(), seen])
        missed = points[abs(spline(points) - f(points)) > f.tol / 2]
        finer = np.union1d(
            knots, quarters[0, np.searchsorted(knots, missed, "right").clip(1, knots.size - 1) - 1]
        )
        if finer.size == knots.size:
            return knots, spline.c[::-1].T
        knots = finer
