"""Checks on a few paths that the search's grids converge to far finer ones.

Nested grids can agree and all be wrong. Their means cannot show it, but their paths do: where steps follow
the equation, the mean square distance between the paths of two grids falls at least like the step. So a few
paths are run on grids that triple their steps, far beyond the search's and at other times. Where the distance
does not fall, coarser grids may share a bias of about that distance, in units of the variance.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._problems.spec import ForwardSpec
from ..._simulation.settings import forward_equation
from ..._support.arguments import Floats
from .regularity import forward_rates, is_watched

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
        self._reached = 0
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
        while parts[0] < most and any(one.parts == parts[0] for one in found):
            parts.insert(0, _RATIO * parts[0])
            states, found = self._measure(parts, paths)
        if found:
            states, found = self._measure(parts, _CONFIRMING * paths)
        self.unresolved, self.spread, self._reached = found, self._spread(states) if found else 0.0, parts[0]

    def _coupled(self, run: int, parts: list[int]) -> _core.Expectation:
        equation, levels = self._runs[run], [(n, ()) for n in parts]
        return _core.Expectation(
            equation, self._payoff, self._times, self._settings, levels, self._nodes, None, ()
        )

    def _measure(self, parts: list[int], paths: int) -> tuple[Floats, tuple[Unresolved, ...]]:
        """Also gives the finest grid's states."""
        states = self._coupled(0, parts).states(paths, 1, None)
        found = _unresolved(states, self._start, parts, scattered=not self._watched)
        if len(self._runs) > 1:
            try:
                free = self._coupled(1, parts).states(paths, 1, None)
            except _core.NumericalError:  # the equation may hold only within the domain
                free = states
            found += _unresolved(free, self._start, parts, scattered=True)
        return states[0], found

    def _spread(self, states: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self._payoff(np.hstack([self._start, states]))
            spreads = values[:, 1:].std(axis=1) if np.ptp(states, axis=1).any() else np.ptp(values, axis=1)
        return np.where(np.isfinite(spreads), spreads, 0.0)


def _unresolved(states: Floats, start: Floats, parts: list[int], scattered: bool) -> tuple[Unresolved, ...]:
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
    stalls = distances[:-1] > _STALLED * distances[1:]
    found = [Unresolved(parts[k + 1], float(shares[k : k + 2].max())) for k in np.flatnonzero(stalls)]
    found += [
        Unresolved(parts[k], float(shares[k])) for k in np.flatnonzero(scatters.max(axis=1) > _UNRELATED)
    ]
    return tuple(one for one in found if one.share > _NEGLIGIBLE)


def shared_bias(unresolved: Sequence[Unresolved], parts: int) -> float:
    """Of a design whose coarsest grid has so many parts, as a share of a payoff's spread."""
    return max((one.share for one in unresolved if parts < one.parts), default=0.0)
