"""Checks on a few paths that the search's grids converge to far finer ones.

Nested grids can agree and all be wrong. Their means cannot show it, but their paths do: where steps follow
the equation, the mean square distance between the paths of two grids falls at least like the step. So a few
paths are run on grids that triple their steps, far beyond the search's and at other times. Where the distance
does not fall, coarser grids may share a bias of about that distance, in units of the variance.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .... import _core
from ...._problems.spec import ForwardSpec
from ...._simulation.settings import forward_equation
from ...._support.arguments import Floats
from ..regularity import forward_rates, has_step_in_x, is_watched

_RATIO = 3  # of the steps of one grid to the next's: prime to the 2 of the search's grids
_BEYOND = 5  # times the search's finest steps, that are reached at least
_FREE_WORK = 2e6  # nanoseconds, within which still finer grids are taken
_FEW_PATHS = 64
_CONFIRMING = 8  # times those paths, which give a distance within a tenth
_MOST_VALUES = 2**12  # of states, on the few paths; many components average as many paths do
_FEWEST_PATHS = 16
_TRIMMED = 1 / 16  # of the paths, on which one grid alone may have a jump or an exit
_STALLED = 1 / 2  # of a distance, left by the next grid: strong order 1/2 leaves 1/3
_UNRELATED = 1 / 4  # the distance from which a path on one grid says little of the next
_ROUNDING = 1e-9  # of a state
_NEGLIGIBLE = 1e-7  # of a payoff's spread
_CERTAIN = 3.0  # standard errors

_MOST_SCANNED = 16  # components, in which lines still cross a narrow band and cost little
_LINE_POINTS = 2**12
_HARD = 1 / 2  # of a step's noise, by which the bend of the drift within that noise may move a path
_STALLED_BEND = 3 / 2  # times the bend over half the distance: a smooth drift has 4
_NARROW_SHARE = 1 / 10  # of a payoff's spread: a band that triples the slope of the scale function costs 0.04


class Unresolved(NamedTuple):
    """Grids with fewer `parts` may share a bias of this `share` of a payoff's spread."""

    parts: int
    share: float


class PathwiseCheck:
    def __init__(
        self,
        sde: ForwardSpec,
        settings: _core.ForwardSettings,
        nodes: Sequence[float],
        payoff: _core.Function,
        times: Floats,
        until: float,
    ) -> None:
        """The `payoff` reads the states at the `times`. What happens after `until` hardly counts."""
        self._settings, self._nodes, self._payoff = settings, nodes, payoff
        self._start = np.repeat(sde.x0, times.size)[:, None]
        self._times = np.minimum(times, min((t for t in nodes if t >= until), default=sde.T)).tolist()
        self._runs = [forward_equation(sde)]
        # Exits on one grid alone scatter stopped paths on all grids, so only their means are compared.
        self._watched = is_watched(sde)
        if self._watched and forward_rates(free := replace(sde, domain=None), 1) is not None:
            self._runs.append(forward_equation(free))
        # At a step of the diffusion, paths converge far more slowly than means do.
        self._stalled = np.inf if has_step_in_x(sde.diffusion) else _STALLED
        self._sde, self._reached = sde, 0
        self._narrow: tuple[Unresolved, ...] | None = None
        self.unresolved: tuple[Unresolved, ...] = ()
        self.spread: float | Floats = 0.0  # of each of the payoff's outputs

    def extend(self, coarsest: int, finest: int, most: int) -> None:
        """To a search's grids of so many parts. It may choose up to the `most`."""
        if _RATIO * finest <= self._reached:
            return
        parts = [coarsest * _RATIO**2, coarsest * _RATIO, coarsest]
        while parts[0] < _BEYOND * finest:
            parts.insert(0, _RATIO * parts[0])
        paths = int(np.clip(_MOST_VALUES // self._start.size, _FEWEST_PATHS, _FEW_PATHS))
        spare = _FREE_WORK / (len(self._runs) * paths * self._coupled(0, parts).cost)
        parts[:0] = [parts[0] * _RATIO**k for k in range(int(np.log(spare) / np.log(_RATIO)), 0, -1)]
        states, found = self._measure(parts, paths)
        while parts[0] < most and any(one.parts > parts[1] for one in found):
            parts.insert(0, _RATIO * parts[0])
            states, found = self._measure(parts, paths)
        if found:
            states, found = self._measure(parts, _CONFIRMING * paths)
        if self._narrow is None:
            ends = states.reshape(self._sde.shape.d, -1)
            self._narrow = tuple(_narrow_drift(self._sde, ends, len(self._nodes) + 1))
        found += self._narrow
        self.unresolved, self.spread, self._reached = found, self._spread(states) if found else 0.0, parts[0]

    def _coupled(self, run: int, parts: list[int]) -> _core.Expectation:
        equation, levels = self._runs[run], [(n, ()) for n in parts]
        return _core.Expectation(
            equation, self._payoff, self._times, self._settings, levels, self._nodes, None, ()
        )

    def _measure(self, parts: list[int], paths: int) -> tuple[Floats, tuple[Unresolved, ...]]:
        """Also gives the finest grid's states."""
        states = self._coupled(0, parts).states(paths, 1, None)
        found = _unresolved(states, self._start, parts, not self._watched, self._stalled)
        if len(self._runs) > 1:
            try:
                free = self._coupled(1, parts).states(paths, 1, None)
            except _core.NumericalError:  # the equation may hold only within the domain
                free = states
            found += _unresolved(free, self._start, parts, True, self._stalled)
        return states[0], found

    def _spread(self, states: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self._payoff(np.hstack([self._start, states]))
            spreads = values[:, 1:].std(axis=1) if np.ptp(states, axis=1).any() else np.ptp(values, axis=1)
        return np.where(np.isfinite(spreads), spreads, 0.0)


def _unresolved(
    states: Floats, start: Floats, parts: list[int], scattered: bool, stalled: float
) -> tuple[Unresolved, ...]:
    """`states` are by grid, component and path. A component without noise is measured by how far it moves."""
    finest, paths = states[0], states.shape[-1]
    with np.errstate(all="ignore"):
        rounding = _ROUNDING * np.abs(finest).max(axis=1)
        units = np.where(finest.std(axis=1) > rounding, finest.std(axis=1), abs(finest - start).max(axis=1))
        gaps = np.nan_to_num(
            np.diff(states, axis=0) / np.maximum(units, rounding)[:, None], posinf=0, neginf=0
        )
        means = gaps.mean(axis=2)
        shifts = np.maximum(abs(means) - _CERTAIN * gaps.std(axis=2) / np.sqrt(paths), 0)
        squares = np.sort((gaps - np.sign(means)[..., None] * shifts[..., None]) ** 2, axis=2)
        scatters = scattered * np.minimum(squares[..., : round((1 - _TRIMMED) * paths)].mean(axis=2), 1)
        distances = (scatters + shifts**2).sum(axis=1)
    shares = (scatters + shifts).max(axis=1)
    stalls = distances[:-1] / stalled > distances[1:]
    found = [Unresolved(parts[k + 1], float(shares[k : k + 2].max())) for k in np.flatnonzero(stalls)]
    # Unless it stalls, a distance falls at least like the step.
    found += [
        Unresolved(min(parts[k], math.ceil(parts[k + 1] * excess)), float(shares[k]))
        for k, excess in enumerate(scatters.max(axis=1) / _UNRELATED)
        if excess > 1
    ]
    return tuple(one for one in found if one.share > _NEGLIGIBLE)


def _narrow_drift(sde: ForwardSpec, ends: Floats, intervals: int) -> Iterator[Unresolved]:
    """A drift in a band that is narrower than a step's noise acts on few paths of any grid, and too hard. So
    it is read along lines through x0, as far as the `ends` of paths reach, in units of the noise."""
    d, drift = sde.shape.d, sde.drift.handle
    if d > _MOST_SCANNED or not any(map(drift.reads, range(1, 1 + d))):
        return
    entries = sde.diffusion.handle(np.append(0.0, sde.x0)[:, None])[:, 0] * np.sqrt(sde.T)
    noise = np.diag(entries) if sde.shape.diagonal_diffusion else entries.reshape(d, -1)
    if not (noise.any() and np.isfinite(noise).all() and np.isfinite(ends).all()):
        return
    inverse = np.linalg.pinv(noise)
    moves = inverse @ (ends - sde.x0[:, None])
    for direction in np.eye(1) if len(moves) == 1 else np.random.default_rng(0).normal(size=(3, len(moves))):
        along = (unit := direction / np.linalg.norm(direction)) @ moves
        places, gap = np.linspace(min(along.min(), 0), max(along.max(), 0), _LINE_POINTS, retstep=True)
        points = np.vstack(
            [np.full_like(places, sde.T / 2), sde.x0[:, None] + np.outer(noise @ unit, places)]
        )
        try:
            with np.errstate(all="ignore"):
                values = sde.T * np.einsum(
                    "ij,jp->ip", inverse, np.nan_to_num(drift(points), posinf=0, neginf=0)
                )
        except Exception:  # a callback need not hold along the whole line
            continue
        finer = 0.0
        for k in 2 ** np.arange(_LINE_POINTS.bit_length() - 3) if gap > 0 else ():
            bends = np.linalg.norm(values[:, k:-k] - (values[:, : -2 * k] + values[:, 2 * k :]) / 2, axis=0)
            if (most := bends.max()) * k * gap > _HARD and most < _STALLED_BEND * finer:
                sums = np.cumsum(bends) * gap
                strength = min(2 * float((sums[k:] - sums[:-k]).max()), 1)
                yield Unresolved(math.ceil(4 / (k * gap) ** 2 / intervals), _NARROW_SHARE * strength**2)
            finer = most


def shared_bias(unresolved: Sequence[Unresolved], parts: int) -> float:
    """Of a design whose coarsest grid has so many parts, as a share of a payoff's spread."""
    return max((one.share for one in unresolved if parts < one.parts), default=0.0)
