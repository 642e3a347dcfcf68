"""What the forward verbs return."""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import NDArray

from .._support import plots
from .._support.arguments import Floats
from .._support.values import Result
from .settings import ReportedTruncation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _describe(result: Any, parts: list[str], components: tuple[int, ...]) -> str:
    parts += [_counted(d, "component") for d in components]
    if isinstance(result.truncation, tuple):
        parts.append(f"truncation {min(result.truncation):.4g} to {max(result.truncation):.4g}")
    elif result.truncation is not None:
        parts.append(f"truncation {result.truncation:.4g}")
    return f"<{type(result).__name__}: {', '.join(parts)}>"


@dataclass(frozen=True, eq=False, repr=False)
class Paths(Result):
    """Paths at times that they all share.

    `x` has shape ([d,] paths, times), and `x[..., k]` is the state at `t[k]`. Both are read-only.
    `truncation` is None without jumps, and a tuple if the measures were cut at different levels.
    """

    t: Floats
    x: Floats
    truncation: ReportedTruncation
    _exit_time: Floats | None = None

    @property
    def exit_time(self) -> Floats:
        """When each path left the domain, and `inf` for one that stayed inside up to T."""
        return np.broadcast_to(np.inf, self.x.shape[-2]) if self._exit_time is None else self._exit_time

    def __repr__(self) -> str:
        first, last = self.t.min(), self.t.max()
        times = f"{len(self.t):,} times in [{first:g}, {last:g}]" if len(self.t) > 1 else f"time {last:g}"
        return _describe(self, [f"{_counted(self.x.shape[-2], 'path')} at {times}"], self.x.shape[:-2])

    def plot(self, *, ax: "Axes | None" = None, component: int = 0) -> "Axes":
        """Draw the median of one component, within a fan of quantiles, and where paths stopped. Returns the
        axes."""
        x, label = plots.component(self.x, component, self.x.ndim == 3)
        stopped = np.flatnonzero(self.exit_time <= self.t.max())
        return plots.fan(self.t, x, label, (self.exit_time[stopped], x[stopped, self.t.argmax()]), ax)


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Result):
    """One path on its own grid.

    `x` and `x_before` have shape ([d,] nodes): the state at each time in `t`, and its limit from the left.
    They differ only where the path jumps, or at an event. `exit_time` is `inf` if it stayed inside the
    domain.
    """

    t: Floats
    x: Floats
    x_before: Floats
    truncation: ReportedTruncation
    exit_time: float = np.inf

    def __repr__(self) -> str:
        jumps = int(np.atleast_2d(self.x != self.x_before).any(axis=0).sum())
        parts = [f"{len(self.t):,} nodes in [0, {self.t[-1]:g}]", _counted(jumps, "jump")]
        return _describe(self, parts, self.x.shape[:-1])

    def plot(self, *, ax: "Axes | None" = None, component: int = 0) -> "Axes":
        """Draw one component, with its jumps as gaps. Returns the axes."""
        return plots.paths([plots.JumpPath(self.t, self.x, self.x_before, self.exit_time)], component, ax)


@dataclass(frozen=True, eq=False, repr=False)
class Trajectories(Result, Sequence[Trajectory]):
    """A sequence with a `Trajectory` for each path."""

    _starts: NDArray[np.int64]
    _ends: NDArray[np.int64]
    _t: Floats
    _x: Floats
    _x_before: Floats
    truncation: ReportedTruncation
    _exit_time: Floats | None = None

    def __len__(self) -> int:
        return len(self._starts)

    def __iter__(self) -> Iterator[Trajectory]:
        return map(self.__getitem__, range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Trajectory: ...
    @overload
    def __getitem__(self, index: slice) -> "Trajectories": ...
    def __getitem__(self, index: int | slice) -> "Trajectory | Trajectories":
        exits = np.broadcast_to(np.inf, len(self)) if self._exit_time is None else self._exit_time
        if isinstance(index, slice):
            starts, ends = self._starts[index], self._ends[index]
            return Trajectories(starts, ends, self._t, self._x, self._x_before, self.truncation, exits[index])
        if not -len(self) <= (index := operator.index(index)) < len(self):
            raise IndexError(f"there is no trajectory {index} among {len(self)}")
        nodes = slice(self._starts[index], self._ends[index])
        return Trajectory(
            self._t[nodes],
            self._x[..., nodes],
            self._x_before[..., nodes],
            self.truncation,
            float(exits[index]),
        )

    def __repr__(self) -> str:
        nodes = int((self._ends - self._starts).sum())
        parts = [f"{_counted(len(self), 'path')} in [0, {self._t[-1]:g}]", f"{nodes:,} nodes in all"]
        return _describe(self, parts, self._x.shape[:-1])

    def plot(self, *, ax: "Axes | None" = None, component: int = 0) -> "Axes":
        """Draw one component of every path, with its jumps as gaps. Returns the axes."""
        return plots.paths(
            (plots.JumpPath(one.t, one.x, one.x_before, one.exit_time) for one in self), component, ax
        )
