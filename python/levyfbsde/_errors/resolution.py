"""What a time grid must resolve before its bias can be extrapolated.

Nested grids can agree and all be wrong: none may see a step or a ripple of a coefficient in t, and a stiff
driver saturates on each. So the coefficients are looked at directly, at a few states that paths reach.
"""

from dataclasses import dataclass

import numpy as np

from .._problems.equations import backward_spec
from .._problems.spec import BackwardSpec, ForwardSpec
from .._simulation.stability import reversion_rate
from .._solving.solution import Solution
from .._support.arguments import Floats
from .._tracing import Coefficient

_CELLS = 4096  # in which a coefficient is read over the horizon
_STATES = 3
_MOST_BREAKS = 512


@dataclass(frozen=True)
class Resolution:
    breaks: tuple[float, ...] = ()  # times at which a coefficient steps
    steps: float = 4  # over the horizon, on the coarsest grid


def resolution(solution: Solution) -> Resolution:
    problem = backward_spec(solution.problem)
    sde, points = problem.forward, _points(solution)
    steps, breaks = [4.0, sde.T * reversion_rate(sde)], set[float]()
    if problem.driver is not None:
        steps.append(sde.T * _steepness(problem.driver, points, 1 + sde.shape.d))
    early = problem.obstacle if problem.exercise is None else None
    for coefficient in (*sde.coefficients, problem.driver, early):
        if coefficient is not None and coefficient.handle.reads(0):
            profile = _TimeProfile(coefficient, points[:, -_STATES:], sde.T)
            breaks |= profile.breaks()
            steps.append(profile.steps())
    if len(breaks) > _MOST_BREAKS:
        return Resolution((), _CELLS)
    return Resolution(tuple(sorted(breaks)), max(steps))


def steps_between_jumps(sde: ForwardSpec, truncations: list[float]) -> float:
    """The coarsest jump-adapted grid whose bias still follows its step, which has a step for each jump. On
    coarser ones the jumps set the substeps, so all share a bias that their differences hide."""
    handles = (coefficient.handle for coefficient in sde.coefficients)
    if not any(handle.reads(i) for handle in handles for i in range(handle.inputs)):
        return 0.0
    return sde.T * sum(measure.kept(n, 0) for measure, n in zip(sde.measures, truncations, strict=True))


def uncertain_share(problem: BackwardSpec, linear: bool) -> float:
    """The share of an extrapolation that may be wrong. Continuous exercise settles late on its rate, and a
    step in the terminal function slows a nonlinear driver's rate to 1/2."""
    graph = problem.terminal.graph
    if not linear and graph is not None and graph.has_steps():
        return 0.8
    return 0.3 if problem.obstacle is not None and problem.exercise is None else 0.0


def bias_from_z(solution: Solution, variance: float) -> float:
    """What an error of Z with E ∫ |error|² dt = `variance` does to y0, beyond the driver's tangent."""
    problem = backward_spec(solution.problem)
    driver, sde = problem.driver, problem.forward
    if driver is None or variance == 0:
        return 0.0
    points, shape = np.tile(_points(solution), 8), sde.shape
    move, z = np.zeros_like(points), slice(2 + shape.d, 2 + shape.d + shape.brownians)
    move[z] = np.random.default_rng(0).normal(0, np.sqrt(variance / (sde.T * shape.brownians)), move[z].shape)
    up, middle, down = (_evaluate(driver, points + side * move) for side in (1, 0, -1))
    return sde.T * abs(float(np.mean(up + down - 2 * middle))) / 2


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


class _TimeProfile:
    """A coefficient as a function of t alone, with a row for each state."""

    def __init__(self, coefficient: Coefficient, states: Floats, T: float) -> None:
        self._coefficient, self._states = coefficient, states
        self._times = np.linspace(0, T, _CELLS + 1)
        values = self._at(self._times)
        self._changes = np.diff(values)
        sizes = np.abs(self._changes)
        beside = np.pad(sizes, ((0, 0), (1, 1)), mode="reflect")
        self._floor = 1e-9 * np.abs(values).max(axis=1)
        self._abrupt = sizes > 4 * np.minimum(beside[:, :-2], beside[:, 2:]) + self._floor[:, None]

    def _at(self, times: Floats) -> Floats:
        points = np.repeat(self._states, times.size, axis=1)
        points[0] = np.tile(times, _STATES)
        return _evaluate(self._coefficient, points).reshape(_STATES, -1)

    def breaks(self) -> set[float]:
        """The first time after each step. One that moves with the state is smoothed by the paths."""
        cells = np.flatnonzero(self._abrupt.sum(axis=0) > 1)
        if cells.size == 0:
            return set()
        ends, columns = np.array([self._times[cells], self._times[cells + 1]]), np.arange(cells.size)
        for _ in range(44):
            middle = ends.mean(axis=0)
            values = self._at(np.concatenate([ends[0], middle, ends[1]])).reshape(_STATES, 3, -1)
            left, right = np.abs(np.diff(values, axis=1)).sum(axis=0)
            ends[(left > right).astype(int), columns] = middle
        steps = left + right > np.abs(self._changes[:, cells]).sum(axis=0) / 4  # a kink's change vanishes
        return set(ends[1, steps].tolist())

    def steps(self) -> float:
        """How many straight pieces follow most of what it does between its steps."""
        smooth = np.cumsum(np.pad(np.where(self._abrupt, 0, self._changes), ((0, 0), (1, 0))), axis=1)
        variation = np.abs(smooth - smooth.mean(axis=1, keepdims=True)).mean(axis=1) + self._floor
        for steps in 2 ** np.arange(2, 11):
            nodes = slice(None, None, _CELLS // steps)
            lines = [np.interp(self._times, self._times[nodes], row[nodes]) for row in smooth]
            if np.abs(lines - smooth).mean(axis=1).sum() <= 0.25 * variation.sum():
                break
        return float(steps)
