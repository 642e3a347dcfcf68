"""Forward equations, and the forward-backward equations built on them."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._measures.measure import Measure, core_measure, measure_list, require_summable, size_components
from .._support import hooks
from .._support.arguments import floats, positive, read_only
from .._support.values import Stored
from .._tracing.agreement import depends_on
from .._tracing.coefficients import Callback, Coefficient
from .._tracing.samples import around
from . import shapes
from .bounds import read_bounds, shown_bounds
from .reading import Arguments, coefficient, frozen, is_jump_map, takes_three, times
from .shapes import Shape
from .spec import BackwardSpec, ForwardSpec, Region


class _Problem(Stored):
    """The fields hold what the user gave, and `_storable` has coefficients in place of the functions."""

    _storable: dict[str, Any]

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def _keep(self, arguments: Arguments) -> None:
        self._set(**arguments.shown, _storable=arguments.stored)

    def __repr__(self) -> str:
        values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))  # type: ignore[arg-type]
        shown = (
            f"{name}={_brief(value)}" for name, value in values if value is not None and value is not True
        )
        return f"{type(self).__name__}({', '.join(shown)})"


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return str(value.tolist()) if value.size <= 6 else f"<array of shape {value.shape}>"
    if isinstance(value, tuple):
        shown = [_brief(entry) for entry in value[:3]]
        return f"[{', '.join(shown if len(value) <= 3 else [shown[0], f'... {len(value) - 1} more'])}]"
    if callable(value) and hasattr(value, "__name__"):
        return str(value.__name__)
    return repr(value)


@dataclass(frozen=True, eq=False, repr=False)
class SDE(_Problem):
    """dX = drift(t, X) dt + diffusion(t, X) dB + jump(t, X-) ∫ e μ~(de, dt) on [0, T], from X_0 = x0.

    μ~ is the compensated Poisson measure of `levy`, so the jumps add nothing to the mean.

    Each coefficient is a number, an array, or a NumPy-style function of (t, x). Functions are traced here,
    once; one that cannot be traced raises a `PerformanceWarning` and is called back from the core.

    In d dimensions `x0` is a sequence and components come first: `x[i]`, `np.sum(x, axis=0)`. `drift` gives
    d entries. `diffusion` gives d entries (a diagonal matrix) or d rows of m. `levy` is one measure, for
    which `jump` gives d loadings, or a list of k independent ones, for which it gives d entries (diagonal,
    k = d) or d rows of k. A single value stands for d equal entries.

    `bounds=(lower, upper)` says where the exact process stays; each is None, a number, or d of either. No
    function is read outside, and paths lie inside. It is no reflection. A lower bound of 0 is inferred for a
    component under a root, where the trace proves it.

    `domain(t, x)` gives one value or several, all positive inside. A path stops when it first leaves, by
    diffusion or by a jump, and stays where it landed. `monitor` lists the times at which that is looked at;
    by default, always. `events=[(times, function), ...]` sets x to `function(t, x)` at those times, as often
    as each is listed.

    A `jump(t, x, e)` with three required parameters is the change of X at a jump of size e; a list of
    measures takes one such function or a list. With vector sizes `e[i]` is a component, and a `jump(t, x)`
    has a column for each. `intensity(t, x)` multiplies the rate of the jumps: one value, or one for each
    measure. With `compensated=False` jumps are added as they are, so `drift` holds between them.
    """

    x0: Any
    T: float
    drift: Any = 0
    diffusion: Any = 0
    jump: Any = 1
    levy: "Measure | Sequence[Measure] | None" = None
    _: KW_ONLY
    bounds: Any = None
    domain: Any = None
    monitor: Any = None
    events: Any = None
    intensity: Any = None
    compensated: bool = True

    def __post_init__(self) -> None:
        x0 = floats("x0", self.x0)
        if x0.ndim > 1 or x0.size == 0:
            raise ValueError(f"x0 must be a number or a flat sequence of at least one, got shape {x0.shape}")
        self._spec: ForwardSpec
        measures, listed = measure_list(self.levy), isinstance(self.levy, list | tuple)
        self._set(x0=frozen(x0), T=positive("T", self.T), levy=measures if listed else self.levy)
        d, k, vector = x0.size, len(measures), x0.ndim == 1
        x, start = shapes.state(d, vector), read_only(x0.reshape(-1))
        region = Region(start, self.T, read_bounds(self.bounds, start))
        self._set(bounds=shown_bounds(self.bounds, region.bounds))
        self._check_options(measures)
        given = Arguments(region)
        drift = given.take(shapes.drift(x), self.drift)
        diffusion = given.take(shapes.diffusion(x), self.diffusion)
        sizes, changes = tuple(map(size_components, measures)), tuple[Coefficient, ...]()
        if is_jump_map(self.jump):
            changes = given.for_measures("jump", functools.partial(shapes.change, x), self.jump, sizes)
        columns = None if changes else shapes.jump_columns(sizes, listed)
        signature = shapes.jump(x, columns)
        jump = coefficient(signature, 0, region) if changes else given.take(signature, self.jump)
        full, diagonal_jump = len(diffusion.shape) == 2, columns == d and len(jump.shape) == 1
        shape = Shape(d, diffusion.shape[1] if full else d, k, vector, listed, not full, diagonal_jump, sizes)
        spec = ForwardSpec(
            *(start, self.T, shape, drift, diffusion, jump, measures, region.bounds),
            domain=given.domain(shape, self.domain, self.monitor is None),
            monitor=self.monitor,
            events=given.events(shape, self.events),
            changes=changes,
            intensity=given.optional(shapes.intensity(x, k if listed else None), self.intensity),
            compensated=self.compensated,
        )
        self._keep(given)
        self._set(_spec=spec)

    def _check_options(self, measures: tuple[Measure, ...]) -> None:
        if not isinstance(self.compensated, bool | np.bool_):
            raise TypeError(f"compensated must be True or False, got {self.compensated!r}")
        self._set(compensated=bool(self.compensated))
        if self.monitor is not None:
            if self.domain is None:
                raise ValueError(
                    "monitor lists the times at which the domain is looked at, but domain is None"
                )
            self._set(monitor=times("monitor", self.monitor, self.T))
        if not measures and (self.intensity is not None or is_jump_map(self.jump)):
            raise ValueError(
                f"{'jump(t, x, e)' if self.intensity is None else 'intensity'} needs jumps, but levy is "
                "None: give a measure, such as CompoundPoisson(1, 1) for jumps of size 1"
            )
        if (
            not callable(rate := 1 if self.intensity is None else self.intensity)
            and floats("intensity", rate).min() < 0
        ):
            raise ValueError(f"intensity cannot be negative, got {self.intensity!r}")
        if not self.compensated or not is_jump_map(self.jump):  # a map may tame the large jumps
            for measure in {id(measure): measure for measure in measures}.values():
                require_summable(measure, self.compensated)


@hooks.process.supply
def _process(measure: Measure, T: float) -> SDE:
    start = np.zeros(size_components(measure) or ())
    if not core_measure(measure).can_be_compensated:
        return SDE(start, T, levy=measure, compensated=False)
    return SDE(start, T, drift=measure.mean, jump=1, levy=measure)


@dataclass(frozen=True, eq=False, repr=False)
class FBSDE(_Problem):
    """-dY = driver(t, X, Y, Z, Γ) dt - Z dB - ∫ U(e) e μ~(de, dt), with Y_T = terminal(X_T).

    X solves `forward`, and Γ = ∫ rho(e) U(e) e ν(de). With Y_t = y(t, X_t), Z is the gradient of y times the
    diffusion, and U(e) e = y(t, x + jump e) - y(t, x).

    `terminal(x)`, `driver(t, x, y, z, gamma)`, `rho(e)` and `obstacle(t, x)` each give one value. `z` has an
    entry for each Brownian motion when x0 is a sequence, and `gamma` one for each measure when `levy` is a
    list. One `rho` serves all measures, or a list gives one each; a driver that reads `gamma` needs it.

    `integrand(t, x, change, e)` takes the place of `rho` where Γ is not linear in the `change` of y at a
    jump: Γ = intensity ∫ integrand ν(de).

    Where a path leaves the forward equation's `domain`, Y is `boundary(t, x)`, by default 0. `terminal` is
    for the paths that stay.

    With an `obstacle`, Y is kept at or above it at the times listed in `exercise`; by default, at all times.
    A `ceiling` keeps it from rising above that, at the same times.

    If `terminal` gives k values, Y has k components. `driver`, `boundary`, `obstacle` and `ceiling` then give
    k values, or one for all, and `y[i]`, `z[i]` and `gamma[i]` belong to component i. `obstacle(t, x, y)` and
    `ceiling(t, x, y)` may read y, the values of going on from t. Then Y is min(ceiling, max(y, obstacle)) in
    each component, and an obstacle of -inf allows no action.
    """

    forward: SDE
    terminal: Any
    driver: Any = None
    rho: Any = None
    obstacle: Any = None
    exercise: Any = None
    _: KW_ONLY
    boundary: Any = None
    integrand: Any = None
    ceiling: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.forward, SDE):
            raise TypeError(f"forward must be an SDE, got {self.forward!r}")
        self._spec: BackwardSpec
        sde = forward_spec(self.forward)
        self._check_options(sde)
        given, shape = Arguments(sde.region), sde.shape
        earlier = isinstance(self.terminal, Coefficient) and self.terminal.signature == shapes.terminal(
            shape, False
        )
        terminal = given.take(shapes.terminal(shape, not earlier), self.terminal)
        k = terminal.handle.outputs
        obstacle, ceiling = (
            given.optional(shapes.obstacle(shape, k, takes_three(function), name), _may_be_infinite(function))
            for name, function in (("obstacle", self.obstacle), ("ceiling", self.ceiling))
        )
        boundary = given.optional(shapes.boundary(shape, k), self.boundary)
        rho = given.for_measures("rho", shapes.rho, self.rho, shape.sizes)
        integrand = given.for_measures(
            "integrand", functools.partial(shapes.integrand, shape.x), self.integrand, shape.sizes
        )
        driver = given.optional(shapes.driver(shape, k), self.driver)
        if driver is not None and shape.measures and not rho and not integrand:
            driver = _without_gamma(driver, sde)
            if isinstance(driver, Callback):
                given.stored["driver"] = driver
        self._keep(given)
        self._set(
            _spec=BackwardSpec(
                sde, terminal, driver, rho, obstacle, self.exercise, boundary, integrand, ceiling
            )
        )

    def _check_options(self, sde: ForwardSpec) -> None:
        if self.exercise is not None:
            if self.obstacle is None and self.ceiling is None:
                raise ValueError(
                    "exercise lists the times at which the obstacle applies, but obstacle is None"
                )
            self._set(exercise=times("exercise", self.exercise, sde.T))
        if self.boundary is not None and sde.domain is None:
            raise ValueError("boundary is Y on leaving the domain, but the SDE's domain is None: give it one")
        if self.rho is not None and self.integrand is not None:
            raise ValueError("give rho or integrand, not both: rho(e) is the integrand rho(e) * change")


def _may_be_infinite(given: Any) -> Any:
    """A constant must be finite, so one that rules an action out becomes a function."""
    with contextlib.suppress(TypeError, ValueError):
        if np.isinf(values := np.array(given, float)).any():
            return lambda t, x: values
    return given


def _without_gamma(driver: Coefficient, sde: ForwardSpec) -> Coefficient:
    signature = driver.signature
    gamma = range(signature.inputs - signature.arguments[-1].rows, signature.inputs)
    if depends_on(driver, gamma, around(signature, *sde.region)):
        raise ValueError(
            "driver reads gamma, but rho is None: gamma is ∫ rho(e) U(e) e ν(de), so give a weight "
            "such as rho=lambda e: np.minimum(abs(e), 1), or an integrand"
        )
    return Callback(signature, (), driver.function, gamma) if isinstance(driver, Callback) else driver


def forward_spec(sde: Any) -> ForwardSpec:
    """The description of a verb's `sde` argument. Anything but an `SDE` is refused."""
    if isinstance(sde, SDE):
        return sde._spec  # noqa: SLF001
    if isinstance(sde, FBSDE):
        raise TypeError("sde must be an SDE, got an FBSDE: pass its forward equation, problem.forward")
    remedy = ": pass its process, levy.process(T)" if hasattr(sde, "process") else ""
    raise TypeError(f"sde must be an SDE, got {sde!r}{remedy}")


def backward_spec(problem: Any) -> BackwardSpec:
    """The description of a verb's `problem` argument. Anything but an `FBSDE` is refused."""
    if isinstance(problem, FBSDE):
        return problem._spec  # noqa: SLF001
    remedy = ": give it a terminal condition, FBSDE(sde, terminal=...)" if isinstance(problem, SDE) else ""
    raise TypeError(f"problem must be an FBSDE, got {problem!r}{remedy}")


def problem_arguments(problem: SDE | FBSDE) -> dict[str, Any]:
    """What builds the same problem again: coefficients in place of functions, and constants as given."""
    fields = dataclasses.fields(SDE if isinstance(problem, SDE) else FBSDE)
    return {field.name: getattr(problem, field.name) for field in fields} | problem._storable  # noqa: SLF001


def features(function: Any, sde: ForwardSpec) -> Coefficient:
    """A basis's `features(x)`, with inputs (t, x) and an output for each feature."""
    if not callable(function):
        raise TypeError(f"features must be a function such as lambda x: [x[0] * x[1]], got {function!r}")
    return coefficient(shapes.features(sde.shape), function, sde.region)


def exact(function: Any, sde: ForwardSpec) -> Coefficient:
    """A known solution `exact(t, x)`, with inputs (t, x) and outputs (y, z, gamma) laid end to end."""
    if not callable(function):
        raise TypeError(f"exact must be a function of (t, x) that returns (y, z, gamma), got {function!r}")
    return coefficient(shapes.exact(sde.shape), function, sde.region)
