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
from .._support.arguments import choice, floats, positive, read_only
from .._support.values import Stored
from .._tracing.agreement import depends_on
from .._tracing.coefficients import Callback, Coefficient
from .._tracing.samples import around
from .._tracing.signatures import Argument
from . import shapes
from .bounds import read_bounds, shown_bounds
from .feedback import NAMES, asked, control_argument, read_controls, some_controls
from .reading import Arguments, coefficient, frozen, is_jump_map, positional, takes_three, times
from .shapes import Shape
from .spec import BackwardSpec, ForwardSpec, Region

_MOST_TRIED = 8  # Brownian motions beyond twice the components, for a diffusion that reads z
_WITHOUT_RHO = (
    "{} reads gamma, but rho is None: gamma is ∫ rho(e) U(e) e ν(de), so give a weight such as "
    "rho=lambda e: np.minimum(abs(e), 1), or an integrand"
)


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
            f"{name}={_brief(value)}"
            for name, value in values
            if value is not None and value is not True and str(value) != "max"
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
    function is read outside, and paths lie inside. It is no reflection. A bound is inferred at a zero of a
    root, where the trace proves it.

    `domain(t, x)` gives one value or several, all positive inside. A path stops when it first leaves, by
    diffusion or by a jump, and stays where it landed. `monitor` lists the times at which that is looked at;
    by default, always. `events=[(times, function), ...]` sets x to `function(t, x)` at those times, as often
    as each is listed.

    A `jump(t, x, e)` with three required parameters is the change of X at a jump of size e; a list of
    measures takes one such function or a list. With vector sizes `e[i]` is a component, and a `jump(t, x)`
    has a column for each. `intensity(t, x)` multiplies the rate of the jumps: one value, or one for each
    measure. With `compensated=False` jumps are added as they are, so `drift` holds between them.

    `drift`, `diffusion`, `jump` and `intensity` may ask by name for `y`, `z`, `gamma` and `control`, as in
    `lambda t, x, *, control: ...`. Such an equation serves only within an `FBSDE`, which traces it.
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
        self._spec: ForwardSpec | None
        measures, listed = measure_list(self.levy), isinstance(self.levy, list | tuple)
        self._set(x0=frozen(x0), T=positive("T", self.T), levy=measures if listed else self.levy)
        bounds = read_bounds(self.bounds, x0.reshape(-1))
        self._set(bounds=shown_bounds(self.bounds, bounds))
        self._check_options(measures)
        given = Arguments(Region(read_only(x0.reshape(-1)), self.T, bounds))
        # Only an FBSDE can tell the shapes of the feedback, so it reads the functions that ask for any.
        self._set(_spec=None if _asks(self) else _read_forward(self, given))
        self._keep(given)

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

    def distribution(self, t: float | None = None) -> Any:
        """The law of a scalar X at time `t` (by default T), if the coefficients are constant.

        It is found by Fourier inversion, and has `pdf`, `logpdf`, `cdf`, `sf`, `ppf`, `mean`, `var` and
        `expect`, as SciPy's laws do.
        """
        return hooks.distribution(self, t)


def _plain_shape(sde: SDE) -> Shape:
    """As if the diffusion and the jump were diagonal."""
    sizes, d = tuple(map(size_components, measure_list(sde.levy))), int(np.size(sde.x0))
    return Shape(d, d, len(sizes), np.ndim(sde.x0) == 1, isinstance(sde.levy, tuple), True, False, sizes)


def _asks(sde: SDE) -> dict[str, str]:
    """For each name that a function asks for, one that does."""
    x = _plain_shape(sde).x
    jumps = sde.jump if isinstance(sde.jump, list | tuple) and is_jump_map(sde.jump) else [sde.jump]
    functions = [(shapes.drift(x), sde.drift), (shapes.diffusion(x), sde.diffusion)]
    functions += [
        (shapes.change(x, "jump", None) if is_jump_map(f) else shapes.jump(x, None), f) for f in jumps
    ]
    functions += [(shapes.intensity(x, None), sde.intensity)]
    asks = {name: signature.name for signature, given in functions for name in asked(signature, given)}
    for name in {names[2] for names in map(positional, jumps) if len(names) > 2} & asks.keys():
        raise TypeError(_taken_for_size(name, f"{asks[name]} asks for {name}"))
    return asks


def _taken_for_size(name: str, reason: str) -> str:
    return (
        f"the third parameter of jump is the size of the jump, but it is called {name}, and {reason}. Write "
        f"`lambda t, x, *, {name}: ...` for a loading, or `lambda t, x, e, *, {name}: ...` for the change"
    )


def _read_forward(sde: SDE, given: Arguments, k: int = 1, control: Sequence[Argument] = ()) -> ForwardSpec:
    """Y has k components."""
    shape = _plain_shape(sde)
    x, d, sizes = shape.x, shape.d, shape.sizes
    given.allowed, failures = NAMES, []
    # z has an entry for each Brownian motion, which only the diffusion itself can tell.
    for count in dict.fromkeys([d, *range(1, _MOST_TRIED + 2 * d if shape.vector else 1)]):
        given.offered = *shapes.solution(dataclasses.replace(shape, brownians=count), k), *control
        try:
            diffusion = given.take(shapes.diffusion(x), sde.diffusion)
        except Exception as error:
            if "z" not in asked(shapes.diffusion(x), sde.diffusion):
                raise
            failures.append(error)
            continue
        full = len(diffusion.shape) == 2
        shape = dataclasses.replace(
            shape, brownians=diffusion.shape[1] if full else d, diagonal_diffusion=not full
        )
        if count == shape.brownians or not asked(shapes.diffusion(x), sde.diffusion):
            break
    else:
        raise failures[0] if failures else ValueError("diffusion must have a column for each entry of z")
    given.offered = *shapes.solution(shape, k), *control
    drift, changes = given.take(shapes.drift(x), sde.drift), tuple[Coefficient, ...]()
    if is_jump_map(sde.jump):
        changes = given.for_measures("jump", functools.partial(shapes.change, x), sde.jump, sizes)
    columns = None if changes else shapes.jump_columns(sizes, shape.listed)
    signature = shapes.jump(x, columns)
    jump = coefficient(signature, 0, given.region) if changes else given.take(signature, sde.jump)
    shape = dataclasses.replace(shape, diagonal_jump=columns == d and len(jump.shape) == 1)
    intensity = given.optional(shapes.intensity(x, len(sizes) if shape.listed else None), sde.intensity)
    given.allowed = ()
    return ForwardSpec(
        *(given.region.x0, sde.T, shape, drift, diffusion, jump, measure_list(sde.levy), given.region.bounds),
        domain=given.domain(shape, sde.domain, sde.monitor is None),
        monitor=sde.monitor,
        events=given.events(shape, sde.events),
        changes=changes,
        intensity=intensity,
        compensated=sde.compensated,
    )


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

    With `controls`, Y is the largest value over feedback controls, or with `sense="min"` the least. They are
    a `Box`, or the choices: n numbers, or an array (m, n). `driver` and `integrand` may then ask by name for
    `control`, as the forward equation's functions may.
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
    controls: Any = None
    sense: str = "max"

    def __post_init__(self) -> None:
        if not isinstance(self.forward, SDE):
            raise TypeError(f"forward must be an SDE, got {self.forward!r}")
        self._spec: BackwardSpec
        self._check_options()
        forward, shape = self.forward, _plain_shape(self.forward)
        x0, tried = read_only(np.reshape(forward.x0, -1)), some_controls(self.controls)
        given = Arguments(Region(x0, forward.T, read_bounds(forward.bounds, x0), tried))
        earlier = isinstance(self.terminal, Coefficient) and self.terminal.signature == shapes.terminal(
            shape, False
        )
        terminal = given.take(shapes.terminal(shape, not earlier), self.terminal)
        k = terminal.handle.outputs
        control = control_argument(self.controls)
        if control and k > 1:
            raise ValueError(
                f"controls need a scalar Y, but terminal gives {k} values: optimise one value, such as their "
                "weighted sum"
            )
        sde = self._read_forward(given, k, control)
        shape = sde.shape
        obstacle, ceiling = (
            given.optional(shapes.obstacle(shape, k, takes_three(function), name), _may_be_infinite(function))
            for name, function in (("obstacle", self.obstacle), ("ceiling", self.ceiling))
        )
        boundary = given.optional(shapes.boundary(shape, k), self.boundary)
        rho = given.for_measures("rho", shapes.rho, self.rho, shape.sizes)
        given.allowed, given.offered = ("control",), control
        integrand = given.for_measures(
            "integrand", functools.partial(shapes.integrand, shape.x), self.integrand, shape.sizes
        )
        driver = given.optional(shapes.driver(shape, k), self.driver)
        if driver is not None and shape.measures and not rho and not integrand:
            driver = _without_gamma(driver, given.region)
            if isinstance(driver, Callback):
                given.stored["driver"] = driver
        self._keep(given)
        parts = sde, terminal, driver, rho, obstacle, self.exercise, boundary, integrand, ceiling
        spec = BackwardSpec(*parts, self.controls, self.sense)
        self._set(
            _spec=spec.at_reference(np.empty(0) if tried is None else tried[:, 0])
            if spec.has_feedback
            else spec
        )

    def _read_forward(self, own: Arguments, k: int, control: Sequence[Argument]) -> ForwardSpec:
        sde, asks = self.forward, _asks(self.forward)
        jumps = sde.jump if isinstance(sde.jump, list | tuple) else [sde.jump]
        if control and any(positional(one)[2:3] == ["control"] for one in jumps):
            raise TypeError(_taken_for_size("control", "the problem has controls"))
        if not asks:
            return forward_spec(sde)
        if "gamma" in asks and sde.levy and self.rho is None and self.integrand is None:
            raise ValueError(_WITHOUT_RHO.format(asks["gamma"]))
        given = Arguments(own.region)
        spec = _read_forward(sde, given, k, control)
        own.stored["forward"] = SDE(**problem_arguments(sde) | given.stored)
        return spec

    def _check_options(self) -> None:
        sde = self.forward
        self._set(controls=read_controls(self.controls), sense=choice("sense", self.sense, ("max", "min")))
        if self.sense == "min" and self.controls is None:
            raise ValueError(
                'sense="min" is for controls, but controls is None: give some, or leave sense out'
            )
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


def _without_gamma(driver: Coefficient, region: Region) -> Coefficient:
    signature = driver.signature
    ends = np.cumsum([one.rows for one in signature.arguments])
    gamma = range(ends[3], ends[4])
    if depends_on(driver, gamma, around(signature, *region)):
        raise ValueError(_WITHOUT_RHO.format("driver"))
    return Callback(signature, (), driver.function, gamma) if isinstance(driver, Callback) else driver


def forward_spec(sde: Any) -> ForwardSpec:
    """The description of a verb's `sde` argument. Anything but an `SDE` is refused."""
    if isinstance(sde, SDE):
        if (spec := sde._spec) is not None:  # noqa: SLF001
            return spec
        name, asker = next(iter(_asks(sde).items()))
        raise ValueError(
            f"sde has feedback, since {asker} asks for {name}, so it has paths only under a solution: solve "
            "an FBSDE on it, and call Solution.simulate"
        )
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
