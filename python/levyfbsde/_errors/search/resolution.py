"""What a time grid must resolve before its bias can be extrapolated.

Nested grids can agree and all be wrong: none may see a pulse or a season in t, or exits that are over within
their first step. So a fine scan of the problem's functions, and a few paths, say where it needs more times.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..._problems.equations import backward_spec
from ..._problems.spec import ForwardSpec
from ..._solving.solution import Solution
from ..._support.arguments import Floats
from ..._tracing import Coefficient
from ..._tracing.samples import around

# Gives the states of so many paths at those times, on a grid that also has so many steps, and the exit times.
Simulate: TypeAlias = Callable[[ForwardSpec, int, Floats, int], tuple[Floats, Floats]]

_SAME_TIME = 1e-12  # as a share of the horizon
_STATES = 3  # at which a function is read

_CELLS = 2**14  # of a scan; a smooth pulse shows for some widths beyond its own
_SCAN_VALUES = 2**22  # at most, for a function with many entries
_FEWEST_CELLS = 16  # in an interval, that can show anything
_STALLED = 0.42  # of a chord's error, left by halving it: a smooth function leaves 1/4, and a step 1/2
_PILOT_HALVINGS = 3  # of the horizon, that every search makes anyway
_NEGLIGIBLE = 1e-5  # of a function's mean size

_EXIT_PATHS = 64
_EARLY = 1 / 16  # of the horizon, by which most paths have left
_LONG_AFTER = 4  # times the last of so many exits, which a chance of 64^-4 survives at a constant rate
_MOST_HALVINGS = 24  # of the horizon, toward time 0


class Intervals:
    """The coarsest possible grid. It holds the given times, and cuts long gaps between them to about their
    mean length, so that equal parts of each interval make a fairly even grid."""

    def __init__(self, T: float, times: Sequence[float], until: float = math.inf) -> None:
        """Steps that start after `until` may have any length."""
        ends = np.unique([0, *times, T])
        ends = ends[np.append(np.diff(ends) > _SAME_TIME * T, True)]
        pieces = np.maximum(np.rint(np.diff(ends) * (ends.size - 1) / T), 1).astype(int)
        starts = np.concatenate(
            [np.linspace(a, b, n, endpoint=False) for a, b, n in zip(ends, ends[1:], pieces, strict=False)]
        )
        self.nodes, self.count = tuple(starts[1:].tolist()), starts.size
        self._longest = float(np.diff(starts, append=T)[starts <= until].max() / T)

    def parts_for(self, steps: float) -> int:
        """The least power of two that leaves no step longer than T / `steps`."""
        return 1 << max(0, math.ceil(math.log2(max(steps * self._longest, 1)) - 1e-9))


def time_nodes(functions: Sequence[Coefficient], sde: ForwardSpec, intervals: Intervals) -> list[float]:
    """Halve the intervals wherever chords would not yet converge to one of the functions of t."""
    starts, ends = np.array([0, *intervals.nodes]), np.array([*intervals.nodes, sde.T])
    nodes: set[float] = set()
    for function in functions:
        entries = function.handle.inputs + function.handle.outputs
        cells = 1 << int(math.log2(max(min(_CELLS, _SCAN_VALUES / entries) / starts.size, 1)))
        if not function.handle.reads(0) or cells < _FEWEST_CELLS:
            continue
        shares = np.linspace(0, 1, cells + 1)
        inside = np.clip(shares, 1e-9, 1 - 1e-9)  # a function may step at an interval's end
        times = starts[:, None] + (ends - starts)[:, None] * inside
        states = next(around(function.signature, *sde.region))[:, :_STATES]
        points = np.repeat(states, times.size, axis=1)
        points[0] = np.tile(times.ravel(), _STATES)
        split = _cells_to_split(_evaluate(function, points).reshape(_STATES, *times.shape), ends - starts)
        for marked in split if starts.size > 1 or any(one.any() for one in split[_PILOT_HALVINGS:]) else ():
            interval, cell = np.nonzero(marked)
            nodes.update(
                (starts[interval] + (ends - starts)[interval] * (cell + 0.5) / marked.shape[1]).tolist()
            )
    return sorted(nodes)


def _cells_to_split(values: Floats, lengths: Floats) -> list[NDArray[np.bool_]]:
    """For each number of halvings, which cells of each interval. `values` are by state, interval and time."""
    sizes = np.abs(values).mean(axis=2) @ lengths
    values = values / np.where(sizes > 0, sizes, 1)[:, None, None] * lengths[:, None] / values.shape[2]
    errors = []
    for width in 2 ** np.arange(int(math.log2(values.shape[2])), 1, -1):
        cells = values[..., :-1].reshape(*values.shape[:2], -1, width)
        first, last = cells[..., :1], values[..., width::width, None]
        errors.append(np.abs(cells - first - (last - first) * (np.arange(width) / width)).sum(axis=(0, 3)))
    stalled = [
        halves[:, ::2] + halves[:, 1::2] > np.maximum(_STALLED * own, _NEGLIGIBLE)
        for own, halves in itertools.pairwise(errors)
    ]
    # A point of inflection stalls once, and what is unresolved at least twice in a row.
    split = [np.zeros_like(stalled[0])]
    split += [own & np.repeat(parent, 2, axis=1) for parent, own in itertools.pairwise(stalled)]
    for k in range(len(split) - 1, 0, -1):
        split[k - 1] |= split[k][:, ::2] | split[k][:, 1::2]
    return split


def exit_nodes(sde: ForwardSpec, simulate: Simulate) -> tuple[list[float], float]:
    """Halve the horizon down to the time of the exits, if most of them are early. Also gives a time by which
    all but a trace of the paths have left."""
    halvings = sde.T * 0.5 ** np.arange(1, _MOST_HALVINGS + 1)
    _, exits = simulate(sde, round(1 / _EARLY), np.append(halvings, 1.5 * halvings), _EXIT_PATHS)
    early, late = np.quantile(np.minimum(exits, sde.T), [1 / 4, 3 / 4])
    nodes = halvings[halvings > early / 4].tolist() if 0 < late < _EARLY * sde.T else []
    return nodes, _LONG_AFTER * float(exits.max())


def driver_steps(solution: Solution) -> float:
    """Over the horizon, so many that the driver's slope in y does not saturate within each."""
    problem = backward_spec(solution.problem)
    if problem.driver is None:
        return 0.0
    paths = solution.simulate(_STATES, rng=0, threads=1, progress=False)
    columns = np.array([0, -2, paths.t.size // 2])
    arrays = np.broadcast_to(paths.t, paths.y.shape), paths.x, paths.y, paths.z, paths.gamma
    points = np.vstack([np.swapaxes(a[..., columns], -1, -2).reshape(-1, 3 * _STATES) for a in arrays])
    moved, y = points.copy(), 1 + problem.forward.shape.d
    moved[y] += 1e-4 * (np.abs(points[y]).max() or 1)
    slopes = (_evaluate(problem.driver, moved) - _evaluate(problem.driver, points)) / (moved[y] - points[y])
    return problem.forward.T * float(np.quantile(np.abs(slopes), 0.8))


def _evaluate(coefficient: Coefficient, points: Floats) -> Floats:
    """One mixture of its entries, in which a change of any shows."""
    handle = coefficient.handle
    weights = np.random.default_rng(0).uniform(1, 2, handle.outputs)
    parts = np.array_split(points[: handle.inputs], 1 + points.shape[1] * handle.outputs // 2**20, axis=1)
    with np.errstate(all="ignore"):
        values = np.concatenate([np.einsum("i,ij", weights / weights.sum(), handle(part)) for part in parts])
    return np.where(np.isfinite(values), values, 0.0)
