"""What a time grid must resolve before its bias can be extrapolated.

Nested grids can agree and all be wrong: none may see a ripple of a coefficient in t, and a stiff driver
saturates on each. So the coefficients are looked at directly, at a few states that paths reach.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..._problems.equations import backward_spec
from ..._problems.spec import ForwardSpec
from ..._solving.solution import Solution
from ..._support.arguments import Floats
from ..._tracing import Coefficient
from ..._tracing.samples import around

_CELLS = 4096  # in which a coefficient is read over the horizon
_STATES = 3
_SAME_TIME = 1e-12  # as a share of the horizon
_ABRUPT = 4  # times the change in a neighbouring cell, which marks a break
_FOLLOWED = 0.25  # of a coefficient's variation, that straight pieces may miss


class Intervals:
    """The coarsest possible grid. It holds the given times, and cuts long gaps between them to about their
    mean length, so that equal parts of each interval make a fairly even grid."""

    def __init__(self, T: float, times: Sequence[float]) -> None:
        ends = np.unique([0, *times, T])
        ends = ends[np.append(np.diff(ends) > _SAME_TIME * T, True)]
        pieces = np.maximum(np.rint(np.diff(ends) * (ends.size - 1) / T), 1).astype(int)
        starts = np.concatenate(
            [np.linspace(a, b, n, endpoint=False) for a, b, n in zip(ends, ends[1:], pieces, strict=False)]
        )
        self.nodes, self.count = tuple(starts[1:].tolist()), starts.size
        self._longest = float(np.diff(starts, append=T).max() / T)

    def parts_for(self, steps: float) -> int:
        """The least power of two that leaves no step longer than T / `steps`."""
        return 1 << max(0, math.ceil(math.log2(max(steps * self._longest, 1)) - 1e-9))


def resolving_steps(solution: Solution) -> float:
    """Over the horizon, on the coarsest grid."""
    problem = backward_spec(solution.problem)
    sde, driver = problem.forward, problem.driver
    early = problem.obstacle if problem.exercise is None else None
    timed = [one for one in (*sde.coefficients, driver, early) if one is not None and one.handle.reads(0)]
    if driver is None and not timed:
        return 0.0
    points = _points(solution)
    steps = [_straight_pieces(coefficient, points[:, -_STATES:], sde.T) for coefficient in timed]
    return max([*steps, 0.0 if driver is None else sde.T * _steepness(driver, points, 1 + sde.shape.d)])


def forward_resolving_steps(sde: ForwardSpec) -> float:
    """The same without a backward equation. The states lie around x0."""
    timed = [one for one in sde.functions if one.handle.reads(0) and one.handle.inputs == 1 + sde.shape.d]
    points = next(around(sde.drift.signature, *sde.region))[:, :_STATES]
    return max((_straight_pieces(coefficient, points, sde.T) for coefficient in timed), default=0.0)


def _points(solution: Solution) -> Floats:
    """Rows of t, x, y, z and Γ. The last few points are on different paths, half way to the horizon."""
    paths = solution.simulate(_STATES, rng=0, threads=1, progress=False)
    columns = np.array([0, -2, paths.t.size // 2])
    arrays = np.broadcast_to(paths.t, paths.y.shape), paths.x, paths.y, paths.z, paths.gamma
    return np.vstack([np.swapaxes(a[..., columns], -1, -2).reshape(-1, 3 * _STATES) for a in arrays])


def _evaluate(coefficient: Coefficient, points: Floats) -> Floats:
    """One mixture of its entries, in which a change of any shows."""
    handle = coefficient.handle
    weights = np.random.default_rng(0).uniform(1, 2, handle.outputs)
    parts = np.array_split(points[: handle.inputs], 1 + points.shape[1] * handle.outputs // 2**20, axis=1)
    with np.errstate(all="ignore"):
        values = np.concatenate([np.einsum("i,ij", weights / weights.sum(), handle(part)) for part in parts])
    return np.where(np.isfinite(values), values, 0.0)


def _steepness(driver: Coefficient, points: Floats, y: int) -> float:
    moved = points.copy()
    moved[y] += 1e-4 * (np.abs(points[y]).max() or 1)
    slopes = (_evaluate(driver, moved) - _evaluate(driver, points)) / (moved[y] - points[y])
    return float(np.quantile(np.abs(slopes), 0.8))


def _straight_pieces(coefficient: Coefficient, states: Floats, T: float) -> float:
    """How many follow most of what it does in t between its breaks."""
    times, points = np.linspace(0, T, _CELLS + 1), np.repeat(states, _CELLS + 1, axis=1)
    points[0] = np.tile(times, _STATES)
    values = _evaluate(coefficient, points).reshape(_STATES, -1)
    changes, floor = np.diff(values), 1e-9 * np.abs(values).max(axis=1)
    beside = np.pad(np.abs(changes), ((0, 0), (1, 1)), mode="reflect")
    abrupt = np.abs(changes) > _ABRUPT * np.minimum(beside[:, :-2], beside[:, 2:]) + floor[:, None]
    smooth = np.cumsum(np.pad(np.where(abrupt, 0, changes), ((0, 0), (1, 0))), axis=1)
    variation = np.abs(smooth - smooth.mean(axis=1, keepdims=True)).mean(axis=1) + floor
    for steps in 2 ** np.arange(11):
        nodes = slice(None, None, _CELLS // steps)
        lines = [np.interp(times, times[nodes], row[nodes]) for row in smooth]
        if np.abs(lines - smooth).mean(axis=1).sum() <= _FOLLOWED * variation.sum():
            break
    return float(steps)
