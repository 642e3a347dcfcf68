"""What `solve` returns."""

import dataclasses
import functools
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from .._problems.equations import FBSDE
from .._problems.spec import ForwardSpec
from .._simulation.settings import (
    Count,
    ReportedTruncation,
    forward_equation,
    forward_settings,
    reported_truncation,
)
from .._support import arguments, hooks, plots
from .._support.arguments import Floats, Path, Rng, floats, real
from .._support.estimate import SAMPLING, WHOLE, Estimate, brief
from .._support.progress import Progress
from .._support.values import Result
from .._support.warnings import AccuracyWarning, warn
from .._tracing import Coefficient
from . import dual
from .fitting import Fitted, Quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHUNK = 2**20  # points in one call of the core, which cannot be interrupted while it sorts them by time
_SMALL_JUMP = 1e-6  # whose change shows the slope of a jump map at 0


@dataclass(frozen=True)
class ErrorBudget(Result):
    """Bounds on the parts of the error of y0. `statistical` holds with more than 95% probability."""

    statistical: Any
    time: Any
    truncation: Any
    regression: Any

    @property
    def total(self) -> Any:
        return self.statistical + self.time + self.truncation + self.regression

    def __repr__(self) -> str:
        parts = ", ".join(f"{name}={brief(value, 2)}" for name, value in vars(self).items())
        return f"ErrorBudget(total={brief(self.total, 2)}, {parts})"


@dataclass(frozen=True, eq=False, repr=False)
class SolutionPaths(Result):
    """Paths of X, Y, Z and Γ at the times `t`. Each has shape ([components,] paths, times)."""

    t: Floats
    x: Floats
    y: Floats
    z: Floats
    gamma: Floats

    def __repr__(self) -> str:
        return f"SolutionPaths(paths={self.y.shape[0]}, times={self.t.size})"


@dataclass(frozen=True)
class Settings:
    """How a solution was asked for."""

    scheme: str
    basis: str
    small_jumps: str
    grid: str
    seed: int
    tol: float | None = None
    order: int = 1
    rtol: float | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Solution(Result):
    """The solution at time 0, and as functions of (t, x).

    `standard_error` is the spread of `y0` over seeds. It leaves out the bias of the time steps and of the
    truncation. After a search, `error`, `z0_error` and `gamma0_error` are 95% bounds on the whole errors; at
    given sizes they are None. `z0` has an entry for each Brownian motion if x0 is a sequence, and `gamma0`
    one for each measure if `levy` is a list. Without `rho`, Γ is 0. With `start`, all these have a last
    axis of points.

    The functions broadcast t against x, whose first axis holds the components in d dimensions. They are
    fitted where paths go, and warn if they are read far beyond that. A step just before T or a date is fitted
    again on finer times when it is first read between its ends, which takes a moment.
    """

    y0: Any
    z0: Any
    gamma0: Any
    standard_error: Any
    steps: int
    paths: int
    error: ErrorBudget | None
    _fitted: Fitted = field(repr=False)
    _correction: float
    _settings: Settings
    z0_error: Any = None
    gamma0_error: Any = None
    _refined: bool = True

    @property
    def problem(self) -> FBSDE:
        return self._fitted.problem

    @property
    def truncation(self) -> ReportedTruncation:
        """None without jumps, and a tuple if the measures differ in it."""
        return reported_truncation(self._fitted.model.truncations)

    def confidence_interval(self, level: float = 0.95) -> tuple[Any, Any]:
        """For y0. After a search it is widened by the bounds on the biases."""
        if not 0 < real("level", level) < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, got {level!r}")
        half = -statistics.NormalDist().inv_cdf((1 - level) / 2) * self.standard_error
        if self.error is not None:
            half += self.error.total - self.error.statistical
        return self.y0 - half, self.y0 + half

    def y(self, t: ArrayLike, x: ArrayLike) -> Any:
        """Y_t = y(t, X_t)."""
        return self._read("y", *self._points(t, x))[0]

    def z(self, t: ArrayLike, x: ArrayLike) -> Any:
        """Z_t, the gradient of y times the diffusion."""
        values = self._read("z", *self._points(t, x))
        return values if self._fitted.spec.forward.shape.vector else values[0]

    def gamma(self, t: ArrayLike, x: ArrayLike) -> Any:
        """Γ_t = ∫ rho(e) U_t(e) e ν(de)."""
        shape = self._fitted.spec.forward.shape
        values = self._read("gamma", *self._points(t, x))
        if len(values) == 0:
            values = np.zeros((max(shape.measures, 1), *values.shape[1:]))
        return values if shape.listed else values[0]

    def u(self, t: ArrayLike, x: ArrayLike, e: ArrayLike) -> Any:
        """U_t(e) = (y(t, x + c) - y(t, x)) / e, where c is the change of X at a jump of size e. It has an
        entry for each measure if `levy` is a list."""
        sde, shape = self._fitted.spec.forward, self._fitted.spec.forward.shape
        if any(shape.sizes):
            raise ValueError(
                "u divides by e, but the sizes are vectors: take y(t, x + c) - y(t, x) for the jump c of X"
            )
        times, states, sizes = self._points(t, x, e=e)
        here, results = self._read("y", times, states)[0], []
        for change in jump_changes(sde, times, states):
            # At e = 0 the quotient is its limit, which a jump just clear of rounding gives.
            reach = np.abs(change(np.copysign(_SMALL_JUMP, sizes))).max(axis=0) / _SMALL_JUMP
            least = (
                1e-8 * np.maximum(np.abs(states).max(axis=0), 1e-3 * reach) / np.where(reach > 0, reach, 1)
            )
            step = np.copysign(np.maximum(np.abs(sizes), np.maximum(least, 1e-300)), sizes)
            if not np.isfinite(landed := states + change(step)).all():
                raise _core.NumericalError(
                    f"jump is not finite at some of x = {x!r}; stay where paths can go"
                )
            results.append((self._evaluate("y", times, landed)[0] - here) / step)
        return np.stack(results) if shape.listed else results[0]

    def exercise_region(self, t: ArrayLike, x: ArrayLike) -> NDArray[np.bool_]:
        """True where stopping is allowed at t, and pays more than going on."""
        stops: NDArray[np.bool_] = self._evaluate("exercise", *self._points(t, x))[0] > 0
        return stops

    def simulate(
        self, paths: Count, rng: Rng = None, *, threads: Count | None = None, progress: bool | None = None
    ) -> SolutionPaths:
        """New paths of X on the solution's grid, with Y, Z and Γ read off the fitted functions. Once a
        path has stopped, Y stays at `boundary`, and Z and Γ are 0."""
        sde, model, how = self._fitted.spec.forward, self._fitted.model, self._settings
        shape, grid, workers = sde.shape, model.grid, arguments.threads(threads)
        settings = forward_settings(
            sde, 1, paths, model.truncations, how.small_jumps, how.grid, arguments.seed(rng), how.order
        )
        rows = 2 * shape.d + 3 + shape.brownians + shape.measures
        what = f"{settings.paths} paths of X, Y, Z and Γ at {grid.size} times"
        _core.require_memory(8.0 * rows * settings.paths * grid.size, what, "use fewer paths")
        simulation = _core.Simulation(forward_equation(sde), settings, grid)
        exits, boundary = np.full(settings.paths, np.inf), self._fitted.spec.boundary
        with Progress(progress, "simulate", settings.paths * (grid.size - 1)) as report:
            states = simulation.write(
                0, settings.paths, workers, report, None if sde.domain is None else exits
            )
        times = np.repeat(grid, settings.paths).reshape(grid.size, -1)
        stopped = times >= exits
        inside = np.where(stopped, sde.x0[:, None, None], states) if stopped.any() else states
        y, z, gamma = (self._evaluate(name, times, inside, threads=workers) for name in ("y", "z", "gamma"))
        y[:, stopped] = z[:, stopped] = gamma[:, stopped] = 0
        if boundary is not None and stopped.any():
            ends = np.broadcast_to(exits, times.shape)[None, stopped]
            y[:, stopped] = boundary.handle(np.concatenate([ends, states[:, stopped]]))
        if len(gamma) == 0:
            gamma = np.zeros((max(shape.measures, 1), *times.shape))
        arrays = ((states, shape.vector), (y, False), (z, shape.vector), (gamma, shape.listed))
        return SolutionPaths(grid, *((rows if axis else rows[0]).swapaxes(-1, -2) for rows, axis in arrays))

    def upper_bound(
        self,
        paths: Count | None = None,
        rng: Rng = None,
        *,
        threads: Count | None = None,
        progress: bool | None = None,
    ) -> Estimate:
        """A dual bound on the value with early exercise, at the solution's exercise times and on its grid.

        The fitted rule's own value is a lower bound, so the two bracket the best rule's. The driver must be
        affine in y, and read neither z nor Γ. Each of `paths`, by default 256, branches into inner paths at
        every exercise time, so the cost grows like the square of those times' number.
        """
        outer = dual.OUTER_PATHS if paths is None else arguments.count("paths", paths, least=2)
        how, starts = (outer, arguments.seed(rng), arguments.threads(threads), progress), self._fitted.starts
        if starts is None:
            return dual.upper_bound(self._fitted, *how)
        bounds = [dual.upper_bound(self._fitted.at(point), *how) for point in starts.T]
        return Estimate(*np.transpose([(one.value, one.standard_error) for one in bounds]))

    def plot(self, *, t: float | None = None, component: int = 0, ax: "Axes | None" = None) -> "Axes":
        """Draw y, z and Γ against x at time `t`, by default T / 2, over the range that paths reach.

        In d dimensions one `component` of x varies while the others stay at their medians, and the entries of
        z and Γ with that index are drawn, or the last if there are fewer. Returns the axes.
        """
        sde = self._fitted.spec.forward
        shape, time = sde.shape, sde.T / 2 if t is None else real("t", t)
        _, label = plots.component(sde.x0, component, shape.vector)
        i = int(component)
        states = self._section(time, i)
        times = np.full(states.shape[1], time)
        curves = {"y": self._evaluate("y", times, states)[0]}
        entries = [("z", self._evaluate("z", times, states), shape.vector)]
        if self._fitted.spec.rho or self._fitted.spec.integrand:
            entries.append(("Γ", self._evaluate("gamma", times, states), shape.listed))
        for name, values, indexed in entries:
            j = min(i, len(values) - 1)
            curves |= {f"{name}[{j}]": values[j]} if indexed else {name: values[0]}
        return plots.curves(states[i], curves, label.lower(), f"t = {time:g}", ax)

    def save(self, path: Path) -> None:
        """Write one .npz file, at `path` exactly as given, which `load` reads back.

        An earlier file there is replaced only once the new one is whole. A function that could not be traced
        is left out, with a warning that says what will then not work.
        """
        hooks.save(self, path)

    def _section(self, t: float, i: int) -> Floats:
        """Points on a line along component i, through the middle 98% of X_t."""
        sde, model, how = self._fitted.spec.forward, self._fitted.model, self._settings
        if not 0 <= t <= sde.T:
            raise ValueError(f"t must lie within [0, T] = [0, {sde.T:g}], got {t!r}")
        paths = 2000
        settings = forward_settings(
            sde, self.steps, paths, model.truncations, how.small_jumps, how.grid, 0, how.order
        )
        simulation = _core.Simulation(forward_equation(sde), settings, np.array([max(t, model.grid[1])]))
        states = simulation.write(0, paths, 1, None)[:, 0]
        low, high = np.quantile(states[i], [0.01, 0.99])
        margin = 0.1 * (abs(low) or 1) if low == high else 0  # a component without noise
        points = np.repeat(np.median(states, axis=1, keepdims=True), 201, axis=1)
        points[i] = np.linspace(low - margin, high + margin, 201)
        return points

    def _points(self, t: ArrayLike, x: ArrayLike, **more: ArrayLike) -> tuple[Floats, ...]:
        """t, x with its component axis, and the rest, broadcast against one another."""
        shape = self._fitted.spec.forward.shape
        states = floats("x", x)
        if shape.vector and states.shape[:1] != (shape.d,):
            raise ValueError(
                f"x must have {shape.d} components along its first axis, got shape {states.shape}"
            )
        arrays = {"t": floats("t", t), "x": states[0] if shape.vector else states}
        arrays |= {name: floats(name, value) for name, value in more.items()}
        try:
            times, _, *rest = np.broadcast_arrays(*arrays.values())
        except ValueError:
            shapes = ", ".join(f"{name} has shape {np.shape(array)}" for name, array in arrays.items())
            raise ValueError(f"the arguments must broadcast against one another, but {shapes}") from None
        components = states if shape.vector else states[None]
        return times, np.stack([np.broadcast_to(row, times.shape) for row in components]), *rest

    def _read(self, quantity: Quantity, t: Floats, x: Floats) -> Floats:
        """At the user's own points."""
        values = self._evaluate(quantity, t, x)
        times, states, problem = t.reshape(-1), x.reshape(len(x), -1), self._fitted.spec
        doubt = self._fitted.doubt(quantity, times, states) if len(values) else None
        if doubt and quantity == "y" and problem.obstacle and len(x) == 1 and not problem.forward.domain:
            fitted = self._evaluate("exercise", times, states)[0] == 0  # elsewhere y is the obstacle
            doubt = self._fitted.doubt(quantity, times[fitted], states[:, fitted])
        if doubt:
            warn(doubt, AccuracyWarning)
        return values

    def _evaluate(self, quantity: Quantity, t: Floats, x: Floats, *, threads: int = 0) -> Floats:
        times, states, workers = t.reshape(-1), x.reshape(len(x), -1), threads or arguments.threads(None)
        # The paper's schemes keep the Z and Γ of their own regressions.
        refined = self._refined and (self._settings.scheme == "multistep" or quantity not in ("z", "gamma"))
        for first in range(0, max(t.size, 1), _CHUNK):
            part = slice(first, first + _CHUNK)
            rows = self._fitted.evaluate(
                quantity, self._correction, refined, times[part], states[:, part], workers
            )
            if first == 0:
                values = np.empty((len(rows), t.size))
            values[:, part] = rows
        return values.reshape(len(values), *t.shape)

    def __repr__(self) -> str:
        bar, meaning = (self.standard_error, SAMPLING) if self.error is None else (self.error.total, WHOLE)
        shown = [f"y0={brief(self.y0, 7)} ± {brief(bar, 2)} {meaning}"]
        for name, value, error in (
            ("z0", self.z0, self.z0_error),
            ("gamma0", self.gamma0, self.gamma0_error),
        ):
            shown.append(f"{name}={brief(value, 5)}" + (f" ± {brief(error, 2)}" if np.any(error) else ""))
        shown += [f"steps={self.steps}", f"paths={self.paths}"]
        if self.truncation is not None:
            shown.append(f"truncation={brief(self.truncation, 5)}")
        shown.append(f"order={self._settings.order}")
        shown.append(f"scheme={self._settings.scheme!r}")
        if terms := self._fitted.model.basis:  # the first release saved none
            shown.append(f"terms={terms!r}")
        return f"Solution({', '.join(shown)})"


def jump_changes(sde: ForwardSpec, t: Floats, x: Floats) -> Iterator[Callable[[Floats], Floats]]:
    """For each measure, the change of the states x as a function of the sizes."""
    inputs = np.concatenate([t[None], x]).reshape(1 + len(x), -1)

    def mapped(change: Coefficient, e: Floats) -> Floats:
        return change.handle(np.concatenate([inputs, e.reshape(1, -1)])).reshape(x.shape)

    if sde.changes:
        yield from (functools.partial(mapped, change) for change in sde.changes)
        return
    loadings = sde.jump.handle(inputs).reshape(len(x), sde.jump.handle.outputs // len(x), *t.shape)
    for j in range(max(sde.shape.measures, 1)):
        loading = np.zeros_like(x) if sde.shape.diagonal_jump else loadings[:, j]
        if sde.shape.diagonal_jump:
            loading[j] = loadings[j, 0]
        yield functools.partial(np.multiply, loading)


class Internals(NamedTuple):
    """What a solution holds beyond its public fields. `correction` is added to the fitted Y at time 0."""

    fitted: Fitted
    correction: float
    settings: Settings


def internals(solution: Solution) -> Internals:
    return Internals(solution._fitted, solution._correction, solution._settings)  # noqa: SLF001


def is_refined(solution: Solution) -> bool:
    """False for one that an earlier release saved, whose functions are linear in t between grid times."""
    return solution._refined  # noqa: SLF001


class Answer(NamedTuple):
    """The numbers at time 0. `controls` has the entries of z0, and then those of gamma0 if there is a
    `rho`."""

    y0: float
    standard_error: float
    controls: Floats
    error: ErrorBudget | None = None
    control_errors: Floats | None = None


def sampled_answer(estimate: _core.StartEstimate) -> Answer:
    """Of the first model, as it is."""
    y0, standard_error = _core.answer(estimate.means[0], estimate.covariances[0], estimate.reward)
    return Answer(y0, standard_error, np.array(estimate.z + estimate.gamma))


def make_solution(
    fitted: Fitted, estimate: _core.StartEstimate, answer: Answer, steps: int, paths: int, settings: Settings
) -> Solution:
    """`estimate` has `fitted` as its first model."""
    shape = fitted.spec.forward.shape

    def split(controls: Floats | None) -> tuple[Any, Any]:
        if controls is None:
            return None, None
        z, gamma = np.split(controls, [shape.brownians])
        gamma = gamma.copy() if gamma.size else np.zeros(max(shape.measures, 1))
        return z.copy() if shape.vector else float(z[0]), gamma if shape.listed else float(gamma[0])

    going_on = answer.y0 if answer.y0 > estimate.reward else min(estimate.means[0], answer.y0)
    correction = estimate.correction + (going_on - estimate.means[0])
    numbers = (answer.y0, *split(answer.controls), answer.standard_error, steps, paths, answer.error)
    return Solution(*numbers, fitted, correction, settings, *split(answer.control_errors))


def stacked(solutions: Sequence[Solution]) -> Solution:
    """Those at each of a fit's starts, with a last axis of points. Its function at time 0 is left as fitted,
    since the corrections differ."""

    def fields(things: Sequence[Any], *names: str) -> dict[str, Any]:
        given = (name for name in names if getattr(things[0], name) is not None)
        return {name: np.stack([getattr(one, name) for one in things], axis=-1) for name in given}

    numbers = fields(solutions, "y0", "z0", "gamma0", "standard_error", "z0_error", "gamma0_error")
    if (error := solutions[0].error) is not None:
        numbers["error"] = ErrorBudget(**fields([one.error for one in solutions], *vars(error)))
    numbers["_fitted"] = internals(solutions[0]).fitted.whole
    return dataclasses.replace(solutions[0], **numbers, _correction=0.0)
