"""What `solve` returns."""

import dataclasses
import statistics
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from .._problems.equations import FBSDE
from .._problems.feedback import control_axis
from .._problems.reading import listed_times
from .._problems.spec import BackwardSpec, jump_changes
from .._simulation.settings import (
    Count,
    ReportedTruncation,
    forward_settings,
    reported_truncation,
)
from .._support import arguments, hooks, plots
from .._support.arguments import Floats, Path, Rng, floats, real
from .._support.estimate import SAMPLING, WHOLE, Estimate, brief
from .._support.values import Result
from .._support.warnings import AccuracyWarning, warn
from .._tracing.reading import TRYING_OUT
from .._tracing.symbol import Symbol, as_symbol, recorder_of
from . import dual
from .answers import Answer, after_action, first_means
from .fitting import QUANTITIES, Fitted, Quantity
from .new_paths import new_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHUNK = 2**20  # points in one call of the core, which cannot be interrupted while it sorts them by time
_FEW_DRAWN, _MOST_DRAWN = 2, 6  # components of Y, whose curves can be told apart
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
    """Paths of X, Y, Z and Γ at the times `t`. Each has shape ([components,] paths, times).

    `exercise_time` is when each path first acts, or infinity. For a system, `component` is the one that each
    path follows at each time, after any action there. It is -1 once the path has left the domain, or has
    taken an action whose value reads no y. `control` is the one that each path holds at each time.
    """

    t: Floats
    x: Floats
    y: Floats
    z: Floats
    gamma: Floats
    exercise_time: Any = None
    component: Any = None
    control: Any = None

    def __repr__(self) -> str:
        return f"SolutionPaths(paths={self.y.shape[-2]}, times={self.t.size})"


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
    one for each measure if `levy` is a list. Without `rho`, Γ is 0. For a system, these numbers and the
    values of the functions have a first axis for the components of Y. With `start`, all these have a last
    axis of points.

    The functions broadcast t against x, whose first axis holds the components in d dimensions. They are
    fitted where paths go, and warn if they are read far beyond that. A step just before T or a date is fitted
    again on finer times when it is first read between its ends, which takes a moment.

    `y`, `z`, `gamma`, `continuation`, `control` and `exercise_region` trace, so another problem can call them
    at native speed. Its error does not include theirs.
    """

    y0: Any
    z0: Any
    gamma0: Any
    standard_error: Any
    steps: int
    paths: int
    error: ErrorBudget | None
    _fitted: Fitted = field(repr=False)
    _correction: Any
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
        return self._call("y", t, x)

    def continuation(self, t: ArrayLike, x: ArrayLike) -> Any:
        """The value of going on: y before the obstacle and the ceiling act at t. At an exercise time with
        events, x is the state before them, as it is for `exercise_region`."""
        return self._call("continuation", t, x)

    def z(self, t: ArrayLike, x: ArrayLike) -> Any:
        """Z_t, the gradient of y times the diffusion."""
        return self._call("z", t, x)

    def gamma(self, t: ArrayLike, x: ArrayLike) -> Any:
        """Γ_t = ∫ rho(e) U_t(e) e ν(de)."""
        return self._call("gamma", t, x)

    def control(self, t: ArrayLike, x: ArrayLike) -> Any:
        """The best control."""
        if self._fitted.spec.controls is None:
            raise ValueError("the problem has no controls: give some, as in FBSDE(..., controls=Box(0, 1))")
        return self._call("control", t, x)

    def u(self, t: ArrayLike, x: ArrayLike, e: ArrayLike) -> Any:
        """U_t(e) = (y(t, x + c) - y(t, x)) / e, where c is the change of X at a jump of size e. It has an
        entry for each measure if `levy` is a list."""
        if any(self._fitted.spec.forward.shape.sizes):
            raise ValueError(
                "u divides by e, but the sizes are vectors: take y(t, x + c) - y(t, x) for the jump c of X"
            )
        times, states, sizes = self._points(t, x, e=e)
        here, results = self._read("y", times, states), []
        for change in self._jump_changes(times, states):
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
            results.append((self._evaluate("y", times, landed) - here) / step)
        return self._shaped("gamma", np.stack(results, axis=1).reshape(-1, *times.shape))

    def _jump_changes(self, t: Floats, x: Floats) -> Iterator[Callable[[Floats], Floats]]:
        spec = self._fitted.spec
        held = self._fitted.feedback(t.reshape(-1), x.reshape(len(x), -1)) if spec.has_feedback else None
        return jump_changes(spec.given.forward, t, x, held)

    def exercise_region(self, t: ArrayLike, x: ArrayLike) -> NDArray[np.bool_]:
        """True where an action is allowed at t, and is taken in place of going on."""
        acts: NDArray[np.bool_] = self._call("exercise", t, x) > 0
        return acts

    def simulate(
        self,
        paths: Count,
        rng: Rng = None,
        save_at: ArrayLike | None = None,
        component: int = 0,
        *,
        threads: Count | None = None,
        progress: bool | None = None,
    ) -> SolutionPaths:
        """New paths of X on the solution's grid, with Y, Z and Γ read off the fitted functions.

        They follow any feedback, which is held over each step. They are returned at the times `save_at`, by
        default all of the grid. Once a path has left the domain, Y stays at `boundary`, and Z and Γ are 0.
        An action does not end a path: `exercise_time` says when the first was taken, by one who starts in
        that `component` of a system.
        """
        spec, model, how = self._fitted.spec, self._fitted.model, self._settings
        sde, workers = spec.forward, arguments.threads(threads)
        if isinstance(component, bool) or component not in range(spec.k):
            raise ValueError(f"component must be an integer from 0 to {spec.k - 1}, got {component!r}")
        t = model.grid if save_at is None else listed_times("save_at", save_at, sde.T).reshape(-1)
        settings = forward_settings(
            sde, 1, paths, model.truncations, how.small_jumps, how.grid, arguments.seed(rng), how.order
        )
        count, shape = settings.paths, sde.shape
        rows = 2 * shape.d + 2 + spec.k * (1 + shape.brownians + max(shape.measures, 1))
        what = f"{count} paths of X, Y, Z and Γ at {t.size} times"
        _core.require_memory(8.0 * rows * count * t.size, what, "use fewer paths, or save_at")
        states, controls, followed, exits, first_actions = new_paths(
            self._fitted, settings, t, int(component), workers, progress
        )
        times = np.repeat(t, count).reshape(t.size, -1)
        stopped = times >= exits
        inside = np.where(stopped, sde.x0[:, None, None], states) if stopped.any() else states
        values = {name: self._evaluate(name, times, inside, threads=workers) for name in QUANTITIES[:3]}
        for value in values.values():
            value[:, stopped] = 0
        if spec.boundary is not None and stopped.any():
            ends = np.broadcast_to(exits, times.shape)[None, stopped]
            values["y"][:, stopped] = spec.boundary.handle(np.concatenate([ends, states[:, stopped]]))
        arrays = [states if shape.vector else states[0], *(self._shaped(*one) for one in values.items())]
        x, y, z, gamma = (array.swapaxes(-1, -2) for array in arrays)
        control = self._shaped("control", controls).swapaxes(-1, -2) if len(controls) else None
        return SolutionPaths(t, x, y, z, gamma, first_actions, followed.T if spec.axis else None, control)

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
        affine in its own y, and read neither z nor Γ. An obstacle that reads y must be a maximum of terms
        that are affine and rising in it. Each of `paths`, by default 256, branches into inner paths at every
        exercise time. For plain stopping the cost grows like the square of those times' number.
        """
        outer = dual.OUTER_PATHS if paths is None else arguments.count("paths", paths, least=2)
        how, starts = (outer, arguments.seed(rng), arguments.threads(threads), progress), self._fitted.starts
        if starts is None:
            return dual.upper_bound(self._fitted, *how)
        bounds = [dual.upper_bound(self._fitted.at(point), *how) for point in starts.T]
        return Estimate(*np.stack([(one.value, one.standard_error) for one in bounds], axis=-1))

    def plot(self, *, t: float | None = None, component: int = 0, ax: "Axes | None" = None) -> "Axes":
        """Draw y, z and Γ against x at time `t`, by default T / 2, over the range that paths reach.

        In d dimensions one `component` of x varies while the others stay at their medians, and the entries of
        z and Γ with that index are drawn, or the last if there are fewer. Of a system of more than two, y
        alone is drawn, for up to six components. Returns the axes.
        """
        sde = self._fitted.spec.forward
        shape, time = sde.shape, sde.T / 2 if t is None else real("t", t)
        _, label = plots.component(sde.x0, component, shape.vector)
        i = int(component)
        states = self._section(time, i)
        times = np.full(states.shape[1], time)
        spec = self._fitted.spec
        entries: list[tuple[str, Quantity, bool]] = [("y", "y", False), ("z", "z", shape.vector)]
        entries += [("Γ", "gamma", shape.listed)] * bool(spec.rho or spec.integrand)
        drawn = np.unique(np.linspace(0, spec.k - 1, min(spec.k, _MOST_DRAWN)).round().astype(int))
        curves = {}
        for name, quantity, indexed in entries[: 1 if spec.k > _FEW_DRAWN else None]:
            values = self._evaluate(quantity, times, states).reshape(spec.k, -1, times.size)
            j = min(i, values.shape[1] - 1)
            for own in drawn:
                curves[name + f"[{own}]" * (spec.k > 1) + f"[{j}]" * indexed] = values[own, j]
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
        simulation = _core.Simulation(self._fitted.equation, settings, np.array([max(t, model.grid[1])]))
        states = simulation.write(0, paths, 1, None)[: sde.shape.d, 0]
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

    def _call(self, quantity: Quantity, t: ArrayLike, x: ArrayLike) -> Any:
        """On numbers, or on the symbols of a trace."""
        if (recorder := recorder_of(t) or recorder_of(x)) is None:
            return self._shaped(quantity, self._read(quantity, *self._points(t, x)))
        states = as_symbol(recorder, x).nodes
        rows = [
            as_symbol(recorder, t).nodes,
            *(states if self._fitted.spec.forward.shape.vector else [states]),
        ]
        callee, arguments = SolutionFunction(self, quantity), np.stack(np.broadcast_arrays(*rows))
        if not callee.handle.outputs:
            return self._shaped(quantity, np.empty((0, *arguments.shape[1:])))
        return Symbol(recorder, np.asarray(self._shaped(quantity, recorder.call(callee, arguments))))

    def _shaped(self, quantity: Quantity, rows: NDArray[Any]) -> Any:
        return _with_axes(self._fitted.spec, quantity, rows)

    def _read(self, quantity: Quantity, t: Floats, x: Floats) -> Floats:
        """At the user's own points."""
        values = self._evaluate(quantity, t, x)
        if quantity == "exercise":  # which is read at the edge of the paths
            return values
        times, states, problem = t.reshape(-1), x.reshape(len(x), -1), self._fitted.spec
        doubt = self._fitted.doubt(quantity, times, states) if len(values) and not TRYING_OUT.get() else None
        stops = problem.obstacle and problem.only_stops
        if doubt and quantity == "y" and stops and len(x) == 1 and not problem.forward.domain:
            fitted = self._evaluate("exercise", times, states)[0] == 0  # elsewhere y is the obstacle
            doubt = self._fitted.doubt(quantity, times[fitted], states[:, fitted])
        if doubt:
            warn(doubt, AccuracyWarning)
        return values

    def _evaluate(self, quantity: Quantity, t: Floats, x: Floats, *, threads: int = 0) -> Floats:
        times, states, workers = t.reshape(-1), x.reshape(len(x), -1), threads or arguments.threads(None)
        refined = _refines(self, quantity)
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


def _refines(solution: Solution, quantity: Quantity) -> bool:
    """The paper's schemes keep the Z and Γ of their own regressions."""
    keeps = internals(solution).settings.scheme != "multistep" and quantity in ("z", "gamma")
    return is_refined(solution) and not keeps


class SolutionFunction:
    """One of its functions, as a trace calls it."""

    def __init__(self, solution: Solution, quantity: Quantity) -> None:
        fitted, correction, _ = internals(solution)
        self.solution, self.quantity = solution, quantity
        self.handle = fitted.model_for(quantity).function(
            QUANTITIES.index(quantity), np.ravel(correction), fitted.projected, _refines(solution, quantity)
        )


def _with_axes(spec: BackwardSpec, quantity: Quantity, rows: NDArray[Any]) -> Any:
    """From the core's rows to the axes that the problem has. Γ is 0 where it has no rows."""
    shape = spec.forward.shape
    axes = {"z": (shape.brownians,) * shape.vector, "gamma": (max(shape.measures, 1),) * shape.listed}
    axes["control"] = () if spec.controls is None else control_axis(spec.controls)
    whole = (*spec.axis, *axes.get(quantity, ()), *rows.shape[1:])
    return (rows.reshape(whole) if len(rows) else np.zeros(whole))[()]


class Internals(NamedTuple):
    """What a solution holds beyond its public fields. `correction` is added to the fitted Y at time 0."""

    fitted: Fitted
    correction: Any
    settings: Settings


def internals(solution: Solution) -> Internals:
    return Internals(solution._fitted, solution._correction, solution._settings)  # noqa: SLF001


def is_refined(solution: Solution) -> bool:
    """False for one that an earlier release saved, whose functions are linear in t between grid times."""
    return solution._refined  # noqa: SLF001


def make_solution(
    fitted: Fitted, estimate: _core.StartEstimate, answer: Answer, steps: int, paths: int, settings: Settings
) -> Solution:
    """`estimate` has `fitted` as its first model."""

    def shaped(values: Floats, quantity: Quantity = "y") -> Any:
        values = _with_axes(fitted.spec, quantity, values.copy())
        return values if values.ndim else float(values)

    def split(controls: Floats | None) -> tuple[Any, Any]:
        if controls is None:
            return None, None
        return shaped(controls[: len(estimate.z)], "z"), shaped(controls[len(estimate.z) :], "gamma")

    means = first_means(estimate)[0]
    going_on = np.where(answer.y0 > estimate.reward, answer.y0, np.minimum(means, answer.y0))
    correction = shaped(estimate.correction + (going_on - means))
    answer = after_action(fitted, answer)
    error = None if answer.error is None else ErrorBudget(*map(shaped, answer.error))
    numbers = (shaped(answer.y0), *split(answer.controls), shaped(answer.standard_error), steps, paths, error)
    return Solution(*numbers, fitted, correction, settings, *split(answer.control_errors))


def stacked(solutions: Sequence[Solution]) -> Solution:
    """Those at each start, with a last axis of points, and the finest one's fit and sizes. Its function at
    time 0 is left as fitted, since the corrections differ."""

    def fields(things: Sequence[Any], *names: str) -> dict[str, Any]:
        given = (name for name in names if getattr(things[0], name) is not None)
        return {name: np.stack([getattr(one, name) for one in things], axis=-1) for name in given}

    numbers = fields(solutions, "y0", "z0", "gamma0", "standard_error", "z0_error", "gamma0_error")
    if (error := solutions[0].error) is not None:
        numbers["error"] = ErrorBudget(**fields([one.error for one in solutions], *vars(error)))
    finest = max(solutions, key=lambda one: (one.steps, one.paths))
    numbers["_fitted"] = internals(finest).fitted.whole
    return dataclasses.replace(finest, **numbers, _correction=0 * internals(finest).correction)
