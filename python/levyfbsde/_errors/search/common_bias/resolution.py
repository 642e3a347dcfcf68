"""What a time grid must resolve before its bias can be extrapolated.

Nested grids can agree and all be wrong: none may see a pulse or a season in t, or exits that are over within
their first step. So a fine scan of the problem's functions, and a few paths, say where it needs more times.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .... import _core
from ...._problems.equations import backward_spec
from ...._problems.spec import BackwardSpec, ForwardSpec
from ...._solving.solution import Solution
from ...._support.arguments import Floats
from ...._tracing import Coefficient
from ...._tracing.graphs import CODES
from ...._tracing.samples import NEAR, around

# Gives the states of so many paths at those times, on a grid that also has so many steps, and the exit times.
Simulate: TypeAlias = Callable[[ForwardSpec, int, Floats, int], tuple[Floats, Floats]]

_SAME_TIME = 1e-12  # as a share of the horizon
_EVEN = 16  # the most that an even grid's longest step is of its shortest
_STATES = 4  # at which a function is read
_FEW_PATHS = 8  # one vector of them costs as much as one path
_QUIET = 1 / 30  # of its mean move, the deviation of a component that follows its mean path
_MEAN_STEPS = 512  # of that path

_CELLS = 2**14  # of a scan; a smooth pulse shows for some widths beyond its own
_SCAN_VALUES = 2**22  # at most, for a function with many entries
_FEWEST_CELLS = 16  # in an interval, that can show anything
_STALLED = 0.42  # of a chord's error, left by halving it: a smooth function leaves 1/4, and a step 1/2
_FOLLOWED = 0.03  # of the error at which chords last stalled, that a search's first grid may leave in a cell
_PILOT_HALVINGS = 3  # of the horizon, that every search makes anyway
_PEAK_CELLS = 1024  # into which two of a scan's are cut, which leaves a millionth of what they miss
_NEGLIGIBLE = 1e-5  # of a function's mean size

_MOST_TRACED = 2**14  # nodes of a trace that is searched for pulses
_MOST_CENTRES = 64  # parts of it, and zeros of each
_ZOOM_HALVINGS = 8, 39  # of the horizon, at which a function is read on both sides of a centre
_NARROW, _FINEST_PULSE = (
    2.0**-13,
    2.0**-34,
)  # of the horizon: the scan finds wider ones, and finer ones are steps

_POWERS = 6  # of a matrix, over which short cycles among the components average out
_NUDGE = 1e-4  # of y or z, for the driver's slope
_EXIT_PATHS = 64
_EARLY = 1 / 16  # of the horizon, by which most paths have left
LONG_AFTER = 4  # times the last of so many exits, which a chance of 64^-4 survives at a constant rate
_FORGOTTEN = 16  # times the inverse of a rate of discount, after which nothing counts
_CURVED_SHARE = 1 / 10  # of the paths, that must leave through a sharply curved side for it to count
_MOST_BEND = 2  # times the first difference of a side, for its second: a kink leaves less
_MOST_QUARTERINGS = 12  # of the step, down to which sides are tried
_MOST_HALVINGS = 24  # of the horizon, toward time 0


class Intervals:
    """The coarsest possible grid. It holds the given times, and cuts long gaps between them to about their
    mean length, so that equal parts of each interval make a fairly even grid."""

    def __init__(self, T: float, times: Sequence[float], until: float = math.inf) -> None:
        """Steps that start after `until` may have any length."""
        ends = np.unique([0, *times, T])
        ends = ends[np.append(np.diff(ends) > _SAME_TIME * T, True)]
        pieces = np.maximum(np.rint(np.diff(ends) * (ends.size - 1) / T), 1).astype(int)
        pieces[ends[:-1] > until] = 1
        places = np.arange(pieces.sum()) - np.repeat(np.cumsum(pieces) - pieces, pieces)
        starts = np.repeat(ends[:-1], pieces) + places * np.repeat(np.diff(ends) / pieces, pieces)
        self.nodes, self.count = tuple(starts[1:].tolist()), int(starts.size)
        lengths = np.diff(starts, append=T)
        self.even = bool(lengths.max() < _EVEN * lengths.min())
        self._longest = float(lengths[starts <= until].max() / T)

    def parts_for(self, steps: float) -> int:
        """The least power of two that leaves no step longer than T / `steps`."""
        return 1 << max(0, math.ceil(math.log2(max(steps * self._longest, 1)) - 1e-9))


class Scan:
    """Reads a problem's functions along time: at a few states near x0, and at two that paths just reach. A
    component with hardly any noise follows its mean path instead, so its narrow features are pulses in t."""

    def __init__(self, sde: ForwardSpec, simulate: Simulate) -> None:
        self._sde, self._simulate = sde, simulate

    @functools.cached_property
    def _ends(self) -> Floats:
        """Of a few paths, half way and at T."""
        sde = replace(self._sde, domain=None, monitor=None)
        paths = int(np.clip(_SCAN_VALUES / _CELLS / sde.shape.d, _FEW_PATHS, None))
        try:
            return self._simulate(sde, round(1 / _EARLY), sde.T * np.array([0.4, 1]), paths)[0]
        except _core.NumericalError:  # so few steps may blow up, and the equation may need its domain
            return np.broadcast_to(sde.x0[:, None, None], (sde.shape.d, 2, 1))

    @functools.cached_property
    def _quiet(self) -> NDArray[np.intp]:
        moves = np.abs(self._ends.mean(axis=2) - self._sde.x0[:, None]).max(axis=1)
        return np.flatnonzero(self._ends.std(axis=2).max(axis=1) < _QUIET * moves)

    @functools.cached_property
    def _mean_path(self) -> Floats:
        sde, times = self._sde, np.linspace(0, self._sde.T, _MEAN_STEPS + 1)
        free = replace(sde, domain=None, monitor=None)
        try:
            return np.asarray(
                self._simulate(free, _MEAN_STEPS, times, _FEW_PATHS)[0][self._quiet].mean(axis=2)
            )
        except _core.NumericalError:
            return np.repeat(sde.x0[self._quiet, None], times.size, axis=1)

    def _varies(self, function: Coefficient) -> bool:
        reads = function.handle.reads
        states = any(map(reads, range(1, 1 + self._sde.shape.d)))
        return reads(0) or (states and any(reads(1 + i) for i in self._quiet.tolist()))

    def _read(self, function: Coefficient, times: Floats) -> Floats:
        """By state, and then as the times."""
        sde, ends = self._sde, self._ends[:, -1]
        states = next(around(function.signature, *sde.region))[:, :_STATES]
        places = np.argsort(np.nan_to_num(ends / (np.ptp(ends, axis=1, keepdims=True) + 1e-300)).sum(axis=0))
        near = states.copy()
        states[1 : 1 + sde.shape.d, -2:] = ends[:, places[[0, -1]]]
        try:
            return self._read_at(function, states, times)
        except Exception:  # a callback need not hold outside the domain
            return self._read_at(function, near, times)

    def _read_at(self, function: Coefficient, states: Floats, times: Floats) -> Floats:
        points = np.repeat(states, times.size, axis=1)
        points[0] = np.tile(times.ravel(), _STATES)
        for i, path in zip(self._quiet, self._mean_path if self._quiet.size else (), strict=True):
            points[1 + i] = np.interp(points[0], np.linspace(0, self._sde.T, path.size), path)
        return _evaluate(function, points).reshape(_STATES, *times.shape)

    def nodes(self, functions: Sequence[Coefficient], times: Sequence[float]) -> list[float]:
        """Those to add to the `times`."""
        functions = list(filter(self._varies, functions))
        nodes = {t for function in functions for t in self._around_centres(function)}
        intervals = Intervals(self._sde.T, [*times, *nodes])
        return sorted(nodes.union(*(self._halvings(function, intervals) for function in functions)))

    def _around_centres(self, function: Coefficient) -> list[float]:
        """Close in on each pulse that is too narrow for the scan, where its trace says that one may be."""
        T = self._sde.T
        offsets = T * np.outer([-1, 1], 0.5 ** np.arange(*_ZOOM_HALVINGS))
        times = np.clip(_centres(function, T)[:, None, None] + offsets, 0, T)
        values = self._read(function, times)
        gaps = np.abs(values - values[..., -1:])
        heights = gaps.max(axis=-1, keepdims=True)
        widths = np.where(gaps >= heights / 2, offsets[1], np.inf).min(axis=-1, keepdims=True)
        sizes = np.abs(self._read(function, T * np.random.default_rng(0).random(_FEWEST_CELLS)))
        material = heights * widths > _NEGLIGIBLE * T * np.median(sizes, axis=1)[:, None, None, None]
        narrow = material & (widths < _NARROW * T) & (widths > _FINEST_PULSE * T)
        return [t for t in times[(narrow & (offsets[1] > widths / 4)).any(axis=0)].tolist() if 0 < t < T]

    def _halvings(self, function: Coefficient, intervals: Intervals) -> list[float]:
        """Halve the intervals wherever chords would not yet converge to the function."""
        starts, ends = np.array([0, *intervals.nodes]), np.array([*intervals.nodes, self._sde.T])
        entries = function.handle.inputs + function.handle.outputs
        cells = 1 << int(math.log2(max(min(_CELLS, _SCAN_VALUES / entries) / starts.size, 1)))
        if cells < _FEWEST_CELLS:
            return []
        inside = np.clip(np.linspace(0, 1, cells + 1), 1e-9, 1 - 1e-9)  # it may step at an interval's end
        values = self._read(function, times := starts[:, None] + (ends - starts)[:, None] * inside)
        split, nodes = _cells_to_split(values, ends - starts), []
        for marked in split if starts.size > 1 or any(one.any() for one in split[_PILOT_HALVINGS:]) else ():
            interval, cell = np.nonzero(marked)
            nodes += (starts[interval] + (ends - starts)[interval] * (cell + 0.5) / marked.shape[1]).tolist()
        heights = values.sum(axis=0)
        row, before = divmod(int(np.argmax(heights[:, 1:-1])), cells - 1)
        peaked = heights[row, before + 1] > heights[row, [0, -1]].max()
        if function.name == "obstacle" and (nodes or peaked):  # whose highest reward no mean would show
            nodes.append(self._peak(function, *times[row, [before, before + 2]]))
        return nodes

    def _peak(self, function: Coefficient, start: float, end: float) -> float:
        times = np.linspace(start, end, _PEAK_CELLS + 1)[1:-1]
        heights = self._read(function, times).sum(axis=0)
        return float(np.median(times[heights == heights.max()]))


def _centres(function: Coefficient, T: float) -> Floats:
    """0, T, and the times at which a part of its trace that reads t alone passes through 0. A formula for a
    narrow pulse has such a part, like t - c in exp(-((t - c) / w)²)."""
    graph, ends = function.graph, np.array([0, T])
    if graph is None or not function.handle.reads(0) or len(graph.nodes) > _MOST_TRACED:
        return ends
    reads: list[int] = []  # 1 for t, and 2 for any other input
    for code, *operands in graph.nodes.tolist():
        own = (1 if operands[0] == 0 else 2) if code == CODES["input"] else 0
        reads.append(functools.reduce(operator.or_, (reads[i] for i in operands[: _core.OPS[code][1]]), own))
    parts = replace(graph, outputs=tuple(np.flatnonzero(np.equal(reads, 1))[:_MOST_CENTRES].tolist()))
    handle = parts.compile(function.name)

    def read(times: Floats) -> Floats:
        return handle(np.pad(times[None], ((0, graph.inputs - 1), (0, 0))))

    values = read(times := np.linspace(0, T, 16 * _MOST_CENTRES + 1))
    signs = values > 0
    # A part that only underflows, or compares, has its cause in an earlier one.
    changes = (signs[:, 1:] != signs[:, :-1]) & (values < 0).any(axis=1, keepdims=True)
    part, cell = np.nonzero(changes & (changes.sum(axis=1, keepdims=True) <= _MOST_CENTRES))
    centres, step = times[cell], times[1]
    while centres.size and (step := step / 2) > _SAME_TIME * T:
        centres += step * ((read(centres + step)[part, np.arange(part.size)] > 0) == signs[part, cell])
    return np.concatenate([ends, np.unique(centres)])


def _cells_to_split(values: Floats, lengths: Floats) -> list[NDArray[np.bool_]]:
    """For each number of halvings, which cells of each interval. `values` are by state, interval and time."""
    sizes = np.abs(values).mean(axis=2) @ lengths
    values = values / np.where(sizes > 0, sizes, 1)[:, None, None] * lengths[:, None] / values.shape[2]
    errors = []
    for width in 2 ** np.arange(int(math.log2(values.shape[2])), 1, -1):
        cells = values[..., :-1].reshape(*values.shape[:2], -1, width)
        first, last = cells[..., :1], values[..., width::width, None]
        errors.append(np.abs(cells - first - (last - first) * (np.arange(width) / width)).sum(axis=(0, 3)))

    def after(halvings: int, depth: int) -> Floats:
        """The error that so many more leave in each cell."""
        finer = errors[min(depth + halvings, len(errors) - 1)]
        return np.asarray(finer.reshape(*errors[depth].shape, -1).sum(axis=2))

    stalled = [after(1, k) > np.maximum(_STALLED * own, _NEGLIGIBLE) for k, own in enumerate(errors[:-1])]
    split, area = [np.zeros_like(stalled[0])], np.full_like(errors[0], np.inf)
    for k in range(1, len(stalled)):
        # A point of inflection stalls once, and what is unresolved at least twice in a row.
        unresolved, area = stalled[k] & np.repeat(stalled[k - 1], 2, axis=1), np.repeat(area, 2, axis=1)
        split.append(unresolved | (after(2, k) > np.maximum(_FOLLOWED * area, _NEGLIGIBLE)))
        area = np.where(unresolved, errors[k], area)
    for k in range(len(split) - 1, 0, -1):
        split[k - 1] |= split[k][:, ::2] | split[k][:, 1::2]
    return split


class Exits(NamedTuple):
    nodes: list[float]  # halve the horizon down to the time of the exits, if most of them are early
    until: float  # by when all but a trace of the paths have left
    steps: float  # over the horizon, within each of which the sides that they meet are nearly flat


def find_exits(sde: ForwardSpec, simulate: Simulate) -> Exits:
    halvings = sde.T * 0.5 ** np.arange(1, _MOST_HALVINGS + 1)
    times = np.concatenate([halvings, 1.5 * halvings, [sde.T]])
    states, exits = simulate(sde, round(1 / _EARLY), times, _EXIT_PATHS)
    early, late = np.quantile(np.minimum(exits, sde.T), [1 / 4, 3 / 4])
    nodes = halvings[halvings > early / 4].tolist() if 0 < late < _EARLY * sde.T else []
    points = np.vstack([exits, states[:, -1]])[:, np.isfinite(exits)]
    return Exits(nodes, LONG_AFTER * float(exits.max()), _flattening_steps(sde, points))


def _flattening_steps(sde: ForwardSpec, points: Floats) -> float:
    """A bridge takes a side for flat. That fails while a step's noise, from the `points` of exit, changes it
    more by its bend than by its slope. A scalar state has no such sides."""
    d, count, curved = sde.shape.d, points.shape[1], round(_CURVED_SHARE * _EXIT_PATHS)
    if sde.domain is None or d == 1 or count < curved:
        return 0.0
    steps, domain = 4.0 ** np.arange(_MOST_QUARTERINGS + 1), sde.domain.handle
    with np.errstate(all="ignore"):
        try:
            entries, here = sde.diffusion.handle(points), domain(points)
            columns = 1 if sde.shape.diagonal_diffusion else len(entries) // d
            signs = np.random.default_rng(0).standard_normal((_STATES, d if columns == 1 else columns, count))
            if sde.shape.diagonal_diffusion:
                moves = entries * signs
            else:
                moves = np.einsum("ijp,rjp->rip", entries.reshape(d, -1, count), signs[:, :columns])
            side, needed = here.argmin(axis=0), np.zeros(count)
            for n in steps:
                moved = np.moveaxis(np.array([moves, -moves]), 2, 0) * np.sqrt(sde.T / n)
                moved = np.clip(points[1:, None, None] + moved, *sde.bounds[..., None, None, None])
                at = np.vstack([np.tile(points[0], 2 * _STATES), moved.reshape(d, -1)])
                up, down = np.moveaxis(
                    domain(at).reshape(-1, 2, _STATES, count)[side, ..., range(count)], 1, 0
                )
                bends = np.linalg.norm(up + down - 2 * here.min(axis=0)[:, None], axis=1)
                if np.count_nonzero(bent := bends > _MOST_BEND * np.linalg.norm(up - down, axis=1)) < curved:
                    break
                needed[bent] = 4 * n
        except Exception:  # a callback need not hold outside the domain
            return 0.0
    # A side that is bent at every scale has a corner, or no noise across it.
    return float(needed.max()) if needed.max() <= steps[-1] else 0.0


def discount_nodes(problem: BackwardSpec) -> tuple[list[float], float]:
    """The same where the driver discounts all but the start of the horizon away."""
    sde, driver = problem.forward, problem.driver
    if driver is None or problem.k > 1 or not driver.handle.reads(1 + sde.shape.d):
        return [], math.inf
    points = next(around(driver.signature, *sde.region))[:, :NEAR]
    if not (rate := -_slopes_in_y(problem, points).max()) * sde.T > _FORGOTTEN:
        return [], math.inf
    halvings = sde.T * 0.5 ** np.arange(1, _MOST_HALVINGS + 1)
    return halvings[halvings > 1 / rate].tolist(), _FORGOTTEN / rate


def _slopes_in_y(problem: BackwardSpec, points: Floats) -> Floats:
    """For a system, their largest eigenvalue in size, which no choice of units changes."""
    assert problem.driver is not None
    driver, y = (
        problem.driver.handle,
        slice(1 + problem.forward.shape.d, 1 + problem.forward.shape.d + problem.k),
    )
    points, nudge, growths = points[: driver.inputs], _NUDGE * (np.abs(points[y]).max() or 1), []
    direction = np.random.default_rng(0).uniform(-1, 1, points[y].shape) if problem.k > 1 else np.ones(1)
    with np.errstate(all="ignore"):
        here = driver(points)
        for _ in range(2 * _POWERS if problem.k > 1 else 1):
            moved = points.copy()
            moved[y] += nudge * direction
            slopes = np.nan_to_num(driver(moved) - here, posinf=0, neginf=0) / nudge
            growths.append(abs(slopes).max(axis=0))
            direction = np.nan_to_num(slopes / growths[-1])
        return np.asarray(slopes[0] if problem.k == 1 else np.exp(np.log(growths[_POWERS:]).mean(axis=0)))


def _change(driver: Coefficient, points: Floats, moved: Floats) -> Floats:
    """Of the component that changes most."""
    with np.errstate(all="ignore"):
        changes = driver.handle(moved[: driver.handle.inputs]) - driver.handle(points[: driver.handle.inputs])
    changes[~np.isfinite(changes)] = 0
    return np.asarray(changes[abs(changes).argmax(axis=0), np.arange(changes.shape[1])])


def driver_steps(solution: Solution) -> tuple[float, float]:
    """Over the horizon, so many that the driver's slope in y does not saturate within each; and so many that
    its slope in z, as a drift, moves a path no further than the noise does."""
    problem = backward_spec(solution.problem)
    if (driver := problem.driver) is None:
        return 0.0, 0.0
    paths = solution.simulate(_STATES, rng=0, threads=1, progress=False)
    columns = np.array([0, -2, paths.t.size // 2])
    arrays = np.broadcast_to(paths.t, paths.y.shape[-2:]), paths.x, paths.y, paths.z, paths.gamma
    rows = [np.swapaxes(a[..., columns], -1, -2).reshape(-1, 3 * _STATES) for a in arrays]
    points, lengths = np.vstack(rows), _NUDGE * np.linalg.norm(rows[3], axis=0)
    rows[3] = rows[3] * (1 + _NUDGE)
    along_z = _change(driver, points, np.vstack(rows)) / np.where(lengths, lengths, 1)
    T = problem.forward.T
    steering = float(np.median(along_z**2) / np.sqrt(len(rows[3])))  # as in the core's `drift_bound`
    return T * float(np.quantile(np.abs(_slopes_in_y(problem, points)), 0.8)), T * steering


def _evaluate(coefficient: Coefficient, points: Floats) -> Floats:
    """One mixture of its entries, in which a change of any shows."""
    handle = coefficient.handle
    weights = np.random.default_rng(0).uniform(1, 2, handle.outputs)
    parts = np.array_split(points[: handle.inputs], 1 + points.shape[1] * handle.outputs // 2**20, axis=1)
    with np.errstate(all="ignore"):
        values = np.concatenate([np.einsum("i,ij", weights / weights.sum(), handle(part)) for part in parts])
    return np.where(np.isfinite(values), values, 0.0)
