"""Means of a function under a mixture, by adaptive quadrature against the distribution function.

On each panel both are polynomials, and ∫ g dF is exact. So a pole of the density needs no care, and a kink
or a step of g only needs smaller panels, in which F is interpolated.
"""

import collections
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from .._core import NumericalError
from .._support.arguments import Floats
from .atoms import Atoms
from .laws import Law
from .mixture import Term

_DEGREE, _CHILDREN = 12, 4
_POINTS = chebyshev.chebpts2(_DEGREE + 1)
_NODES = ((1 + _POINTS) / 2)[:, None]
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE))
_GAUSS, _WEIGHTS = np.polynomial.legendre.leggauss(_DEGREE + 1)
_STIELTJES = (chebyshev.chebvander(_GAUSS, _DEGREE) @ _TO_SERIES).T @ (
    _WEIGHTS[:, None] * chebyshev.chebvander(_GAUSS, _DEGREE - 1) @ chebyshev.chebder(_TO_SERIES)
)
_TO_CHILDREN = (
    chebyshev.chebvander(2 * (np.arange(_CHILDREN) + _NODES).ravel() / _CHILDREN - 1, _DEGREE) @ _TO_SERIES
)
# The two last coefficients, the first that varies, and three values
_SUMMARY = np.vstack([_TO_SERIES[[-1, -2, 1]], np.eye(_DEGREE + 1)[[0, _DEGREE // 2, -1]]])
_TOLERANCE = 2e-9  # on each panel, as a share of E |g|
_FLOOR = 1e-3  # an output below this share of the largest, and of 1, needs no more than their accuracy
_FIRST_VALUES = 2**15  # of g, spent on looking for narrow features
_SPAN = 16  # scales: they are spread over so wide a range too, since a tail's panels hold little chance
_SLIGHT = 1e-7  # but not on a panel with less
_BATCH = 2**21  # values of g at a time
_MOST_NODES = 2**23
_TIERS = (np.inf, 1e-16, 1e-30, 1e-60, 1e-120, 1e-200, 0)  # of masses of atoms, until one adds nothing
_FARTHEST = 1e280


class _Panels(NamedTuple):
    low: Floats
    high: Floats
    shift: Floats
    mass: Floats  # of the atom that shifts the law
    levels: Floats  # a column of F, or right of the centre of F - 1
    error: Floats  # of those levels
    final: Any  # whether the law can give them no better

    def at(self, chosen: Any) -> "_Panels":
        return _Panels(*(one[..., chosen] for one in self))


class Integral:
    """`function` maps n points to an array (outputs, n). `value` and `error` are for each output."""

    def __init__(self, terms: Sequence[Term], function: Callable[[Floats], Floats], outputs: int) -> None:
        self._function, self._nodes = function, 0
        self.value, self.error, self.size = np.zeros((3, outputs))  # `size` is a lower bound of E |g|
        for (places, masses), law in sorted(terms, key=lambda term: -term.shifts.masses.sum()):
            for upper, lower in itertools.pairwise(_TIERS):
                tier, before = (masses <= upper) & (masses > lower), self.size.copy()
                if tier.any():
                    shifts = Atoms(places[tier], masses[tier])
                    self._add_atoms(shifts) if law is None else self._add_law(shifts, law)
                    if before.any() and (self.size - before <= 1e-3 * _TOLERANCE * before).all():
                        break

    def _values(self, x: Floats) -> Floats:
        values = self._function(x.ravel())
        if not np.isfinite(values.sum()) and (bad := ~np.isfinite(values).all(axis=0)).any():
            raise NumericalError(
                f"function is not finite at x = {x.ravel()[bad][0]:.6g}, where the mean still depends on it: "
                "it must be defined wherever X can be, and grow slowly enough to have a mean. If a call "
                "overflows there, price the put and use parity"
            )
        return values.reshape(len(values), *x.shape)

    def _add_atoms(self, atoms: Atoms) -> None:
        for block in np.array_split(
            np.arange(len(atoms.places)), 1 + len(atoms.places) * len(self.value) // _BATCH
        ):
            values = self._values(atoms.places[block])
            self.value += values @ atoms.masses[block]
            self.size += abs(values) @ atoms.masses[block]

    def _allowed(self, size: Floats) -> Floats:
        return np.asarray(_TOLERANCE * np.maximum(size, _FLOOR * min(size.max(), 1) + 1e-290))

    def _add_law(self, shifts: Atoms, law: Law) -> None:
        edges = _first_edges(law)
        self._refine(law, self._first_panels(shifts, law, edges))
        for side, sign in ((0, -1), (-1, 1)):
            end, rounds = edges[side], 0
            while end != law.support[side]:
                values = self._values(shifts.places + end)
                growth = abs(values) @ shifts.masses
                allowed = self._allowed(self.size) / 10
                (tail,), (error,) = law.tail(np.array([end]), sign > 0, (allowed / growth).min())
                unseen = not self.size.any() and tail > max(error, 1e-290) and abs(end) < _FARTHEST / 1e20
                if not unseen and ((growth * (tail + error) <= allowed).all() or tail <= error):
                    self.value += values @ shifts.masses * tail
                    self.error += growth * (tail + error)
                    break
                if abs(end) > _FARTHEST:
                    raise NumericalError(
                        "function has no finite mean: it grows as fast as the tail of X falls"
                    )
                rounds += 1
                further = law.centre + (end - law.centre) * np.exp2(np.arange(2 + rounds // 4))
                further = np.unique(np.clip(np.append(end, further[1:]), *law.support))
                self._refine(law, self._first_panels(shifts, law, further))
                end = further[side]

    def _first_panels(self, shifts: Atoms, law: Law, edges: Floats) -> _Panels:
        low, high, copies = edges[:-1], edges[1:], len(shifts.places)
        levels, error = _levels(law, low, high, np.inf)
        shift, mass = (np.repeat(one, len(low)) for one in shifts)
        low, high, levels, error = (np.tile(one, copies) for one in (low, high, levels, error))
        return _Panels(low, high, shift, mass, levels, error, np.zeros(len(low), bool))

    def _refine(self, law: Law, first: _Panels) -> None:
        waiting, most = collections.deque([first]), max(_BATCH // (_DEGREE + 1) // len(self.value), _CHILDREN)
        widest = max((_DEGREE + 1) * _CHILDREN * len(self.value) / _FIRST_VALUES, 1 / 256)
        while waiting:
            panels = waiting.popleft()
            if len(panels.low) > most:
                waiting.append(panels.at(slice(most, None)))
                panels = panels.at(slice(most))
            low, high, shift, mass, levels, error, final = panels
            x = shift + _spread(low, high)
            x[0], x[-1] = np.nextafter(x[0], np.inf), np.nextafter(x[-1], -np.inf)  # a step may lie on an end
            values, self._nodes = (
                self._values(np.clip(x, x[0], np.maximum(x[0], x[-1]))),
                self._nodes + x.size,
            )
            summary = abs(_SUMMARY @ values)
            rough, chance = summary[:, 0] + summary[:, 1], mass * abs(levels[-1] - levels[0])
            sure = summary[:, 3:].min(axis=1) * (chance - 10 * mass * error).clip(0)
            least = summary.max(axis=(1, 2)) / _FARTHEST  # so that no ratio overflows
            allowed = np.maximum(self._allowed(self.size + sure.sum(axis=1)), least)[:, None]
            magnitude = ((summary[:, 3:].max(axis=1) + rough) / allowed).max(axis=0) * mass
            variation = ((summary[:, 2] + rough) / allowed).max(axis=0) * mass
            uneven = (abs(_TO_SERIES[-2:] @ levels).sum(axis=0) - 4 * error).clip(0)
            split = (rough / allowed).max(
                axis=0
            ) * chance + uneven * variation + ~final * error * magnitude > 1
            wide = (high - low > _SPAN * widest * np.maximum(law.scale, abs(low - law.centre) / 4)) & (
                chance > _SLIGHT
            )
            split = (split | (wide | (chance > widest)) & (magnitude * uneven < 1)) & (x[-1] - x[0] > 1e-290)
            if self._nodes > _MOST_NODES:
                self.error += np.hypot.reduce(rough * chance * split, axis=1)
                split[:] = False
            kept = mass * ~split
            self.value += values.reshape(len(values), -1) @ (_STIELTJES @ (levels - levels[0]) * kept).ravel()
            self.size += sure @ ~split
            self.error += ((summary[:, 2] + rough) * (error * kept * final)).sum(axis=1)
            if split.any():
                parents = panels._replace(error=error + uneven).at(split)
                waiting.append(_children(law, parents, 0.1 / magnitude[split]))


def _children(law: Law, parents: _Panels, allowed: Floats) -> _Panels:
    cuts = parents.low + (parents.high - parents.low) * (np.arange(_CHILDREN + 1)[:, None] / _CHILDREN)
    cuts[-1] = parents.high
    low, high = cuts[:-1].ravel(), cuts[1:].ravel()
    shift, mass, error, allowed = (
        np.concatenate([one] * _CHILDREN) for one in (parents.shift, parents.mass, parents.error, allowed)
    )
    levels, final = (_TO_CHILDREN @ parents.levels).reshape(_DEGREE + 1, -1), error > allowed
    if final.any():
        levels[:, final], error[final] = _levels(law, low[final], high[final], allowed[final])
    return _Panels(low, high, shift, mass, levels, error, final)


def _spread(low: Floats, high: Floats) -> Floats:
    return low * _NODES[::-1] + high * _NODES


def _levels(law: Law, low: Floats, high: Floats, allowed: Any) -> tuple[Floats, Floats]:
    x = _spread(low, high)
    upper, allowed = np.broadcast_to(low >= law.centre, x.shape), np.broadcast_to(allowed, x.shape)
    tails, errors = (one.reshape(x.shape) for one in law.tail(x.ravel(), upper.ravel(), allowed.ravel()))
    return np.where(upper, -tails, tails), errors.max(axis=0)


def _first_edges(law: Law) -> Floats:
    """They widen away from the centre, until the tails are about as small as their errors."""
    edges, distances = (
        [np.array([law.centre])],
        law.scale * np.array([0.4, 0.8, 1.3, 2, 3, 4, 6, 8, 12, 18, 27, 40]),
    )
    signs = np.array([-1.0, 1.0])
    while len(signs):
        x = np.clip(law.centre + np.outer(signs, distances), *law.support)
        tails, errors = law.tail(x.ravel(), np.repeat(signs > 0, len(distances)), np.inf)
        spent = (tails <= np.maximum(errors, 1e-15)).reshape(x.shape) | (abs(x) > _FARTHEST)
        spent |= np.isin(x, law.support)
        edges.append(x[np.cumsum(spent, axis=1) - spent == 0])
        signs, distances = signs[~spent.any(axis=1)], distances[-1] * np.exp2(np.arange(1.0, 17))
    if law.has_peak_at_zero():
        near = law.scale * np.outer([-1, 0, 1], 3.0 ** -np.arange(1, 9)).ravel()
        edges.append(near[(near > np.concatenate(edges).min()) & (near < np.concatenate(edges).max())])
    return np.unique(np.concatenate(edges))


def rows_of(function: Any, x: Floats) -> tuple[Callable[[Floats], Floats], tuple[int, ...], bool]:
    """The function as `Integral` takes it, the shape of its value, and whether that is complex."""
    if not callable(function):
        raise TypeError(f"function must be a function of x, such as lambda x: np.exp(x), got {function!r}")

    def pointwise(x: Floats) -> Any:
        return np.moveaxis(np.array([function(one) for one in x]), 0, -1)

    try:  # two lengths tell the axis of the points from an axis of the value
        short, long = (np.asarray(function(np.resize(x, n))) for n in (2, 3))
        axes = [i for i, pair in enumerate(zip(short.shape, long.shape, strict=True)) if pair == (2, 3)]
    except (TypeError, ValueError):  # it takes one number at a time, as SciPy allows
        axes = []
    call = (lambda x: np.moveaxis(np.asarray(function(x)), axes[0], -1)) if len(axes) == 1 else pointwise
    sample = np.moveaxis(long, axes[0], -1) if len(axes) == 1 else pointwise(x[:1])
    if sample.dtype.kind not in "biufc" or sample.size == 0:
        raise TypeError(f"function must give a number or an array of them, got {sample[..., 0]!r}")
    outputs, is_complex = math.prod(sample.shape[:-1]), sample.dtype.kind == "c"

    def rows(x: Floats) -> Floats:
        values = call(x).reshape(outputs, -1)
        return np.vstack([values.real, values.imag]) if is_complex else np.asarray(values, float)

    return rows, sample.shape[:-1], is_complex
