"""The fitted rule's actions along simulated paths."""

import numpy as np
from numpy.typing import NDArray

from .._support.arguments import Floats
from .fitting import Fitted

_NO_ACTION, NO_COMPONENT = -2, -1  # as in the core
_JUST_BEFORE = 1e-10  # of the horizon, which a grid tells from the time itself


class Rule:
    """It acts at `times`, rising. Those of its `steps` that come before events lie just before them."""

    def __init__(self, fitted: Fitted) -> None:
        self._model, self._x0, grid = fitted.model, fitted.spec.forward.x0, fitted.model.grid
        self._projected = fitted.projected
        self._steps, after = np.nonzero(np.transpose(fitted.model.exercise))
        self._before, self._dates = after == 0, grid[self._steps]
        self.times: Floats = np.maximum(self._dates - _JUST_BEFORE * grid[-1] * self._before, 0)

    def follow(
        self, states: Floats, exits: Floats, component: int, t: Floats, threads: int
    ) -> tuple[Floats, NDArray[np.int32]]:
        """From the states (d, times, paths): each path's first time of action, and by time in `t` and path,
        the component that it follows after any action there."""
        first, now = np.full(exits.size, np.inf), np.full(exits.size, component, np.int32)
        followed = np.full((t.size, exits.size), component, np.int32)
        dates = np.searchsorted(self.times, t + _JUST_BEFORE / 2 * self._model.grid[-1], side="right") - 1
        for j, (k, before, date) in enumerate(zip(self._steps, self._before, self._dates, strict=True)):
            paths = np.flatnonzero((now >= 0) & (exits >= date if before else exits > date))
            x = states[:, j, paths] if k or not before else np.repeat(self._x0[:, None], paths.size, axis=1)
            actions = self._model.actions(int(k), bool(before), self._projected, x, now[paths], threads)
            acting = paths[actions != _NO_ACTION]
            first[acting], now[acting] = np.minimum(first[acting], date), actions[actions != _NO_ACTION]
            followed[dates == j] = now
        followed[t[:, None] >= exits] = NO_COMPONENT
        return first, followed
