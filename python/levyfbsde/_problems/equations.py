"""Forward equations, and the forward-backward equations built on them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from .._measures.measure import Measure, core_measure, measure_list
from .._support import hooks
from .._support.arguments import Floats, floats, positive, read_only
from .._support.values import Stored
from .._tracing.agreement import depends_on
from .._tracing.coefficients import Callback, Coefficient
from .._tracing.reading import read
from .._tracing.samples import around
from .._tracing.signatures import Signature
from . import shapes
from .bounds import read_bounds, shown_bounds
from .shapes import Shape
from .spec import BackwardSpec, ForwardSpec, Region


class _Problem(Stored):
    """The fields hold what the user gave, and `_storable` has coefficients in place of the functions."""

    _storable: dict[str, Any]

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def _take(self, signature: Signature, region: Region) -> Coefficient:
        """Read the attribute that `signature` names. Constants are copied, so that they cannot change."""
        given = getattr(self, signature.name)
        coefficient = _coefficient(signature, given, region)
        self._set(**{signature.name: _frozen(given)})
        self._storable[signature.name] = _as_stored(given, coefficient)
        return coefficient

    def __repr__(self) -> str:
        values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))  # type: ignore[arg-type]
        shown = (f"{name}={_brief(value)}" for name, value in values if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def _coefficient(signature: Signature, given: Any, region: Region) -> Coefficient:
    return read(signature, given, around(signature, *region))


def _as_stored(given: Any, coefficient: Coefficient) -> Any:
    return coefficient if callable(given) else _frozen(given)


def _frozen(given: Any) -> Any:
    if callable(given):
        return given
    values = np.array(given, np.float64)
    return read_only(values) if values.ndim else float(values)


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
    """

    __module__ = "levyfbsde"

    x0: Any
    T: float
    drift: Any = 0
    diffusion: Any = 0
    jump: Any = 1
    levy: "Measure | Sequence[Measure] | None" = None
    _: KW_ONLY
    bounds: Any = None

    def __post_init__(self) -> None:
        x0 = floats("x0", self.x0)
        if x0.ndim > 1 or x0.size == 0:
            raise ValueError(f"x0 must be a number or a flat sequence of at least one, got shape {x0.shape}")
        self._spec: ForwardSpec
        measures, listed = measure_list(self.levy), isinstance(self.levy, list | tuple)
        self._set(
            x0=_frozen(x0), T=positive("T", self.T), levy=measures if listed else self.levy, _storable={}
        )
        d, k, vector = x0.size, len(measures), x0.ndim == 1
        x, start = shapes.state(d, vector), read_only(x0.reshape(-1))
        region = Region(start, self.T, read_bounds(self.bounds, start))
        self._set(bounds=shown_bounds(self.bounds, region.bounds))
        drift = self._take(shapes.drift(x), region)
        diffusion = self._take(shapes.diffusion(x), region)
        jump = self._take(shapes.jump(x, k if listed else None), region)
        full = len(diffusion.shape) == 2
        diagonal_jump = listed and k == d and len(jump.shape) == 1
        shape = Shape(d, diffusion.shape[1] if full else d, k, vector, listed, not full, diagonal_jump)
        self._set(_spec=ForwardSpec(start, self.T, shape, drift, diffusion, jump, measures, region.bounds))


@hooks.process.supply
def _process(measure: Measure, T: float) -> SDE:
    return SDE(0, T, drift=core_measure(measure).mean, jump=1, levy=measure)


@dataclass(frozen=True, eq=False, repr=False)
class FBSDE(_Problem):
    """-dY = driver(t, X, Y, Z, Γ) dt - Z dB - ∫ U(e) e μ~(de, dt), with Y_T = terminal(X_T).

    X solves `forward`, and Γ = ∫ rho(e) U(e) e ν(de). With Y_t = y(t, X_t), Z is the gradient of y times the
    diffusion, and U(e) e = y(t, x + jump e) - y(t, x).

    `terminal(x)`, `driver(t, x, y, z, gamma)`, `rho(e)` and `obstacle(t, x)` each give one value. `z` has an
    entry for each Brownian motion when x0 is a sequence, and `gamma` one for each measure when `levy` is a
    list. One `rho` serves all measures, or a list gives one each; a driver that reads `gamma` needs it.

    With an `obstacle`, Y is kept at or above it at the times listed in `exercise`; by default, at all times.
    """

    __module__ = "levyfbsde"

    forward: SDE
    terminal: Any
    driver: Any = None
    rho: Any = None
    obstacle: Any = None
    exercise: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.forward, SDE):
            raise TypeError(f"forward must be an SDE, got {self.forward!r}")
        self._spec: BackwardSpec
        sde, exercise = forward_spec(self.forward), self._exercise_times()
        self._set(exercise=exercise, _storable={})
        terminal = self._take(shapes.terminal(sde.shape), sde.region)
        obstacle = None if self.obstacle is None else self._take(shapes.obstacle(sde.shape), sde.region)
        rho = () if self.rho is None else self._take_rho(sde)
        driver = None if self.driver is None else self._take_driver(sde)
        self._set(_spec=BackwardSpec(sde, terminal, driver, rho, obstacle, exercise))

    def _take_rho(self, sde: ForwardSpec) -> tuple[Coefficient, ...]:
        k = sde.shape.measures
        if not isinstance(self.rho, list | tuple):
            # Without a measure it is still read, so that it is checked and can be pickled.
            return (self._take(shapes.rho("rho"), sde.region),) * k
        if len(self.rho) != k:
            raise ValueError(
                f"rho must be one function, or a list of {k}, one for each measure; got {len(self.rho)}"
            )
        weights = tuple(
            _coefficient(shapes.rho(f"rho[{j}]"), given, sde.region) for j, given in enumerate(self.rho)
        )
        self._storable["rho"] = tuple(map(_as_stored, self.rho, weights))
        self._set(rho=tuple(map(_frozen, self.rho)))
        return weights

    def _take_driver(self, sde: ForwardSpec) -> Coefficient:
        signature = shapes.driver(sde.shape)
        driver = self._take(signature, sde.region)
        if self.rho is not None or not sde.shape.measures:
            return driver
        gamma = range(signature.inputs - sde.shape.measures, signature.inputs)
        if depends_on(driver, gamma, around(signature, *sde.region)):
            raise ValueError(
                "driver reads gamma, but rho is None: gamma is ∫ rho(e) U(e) e ν(de), so give a weight "
                "such as rho=lambda e: np.minimum(abs(e), 1)"
            )
        if isinstance(driver, Callback):
            driver = self._storable["driver"] = Callback(signature, (), driver.function, gamma)
        return driver

    def _exercise_times(self) -> Floats | None:
        if self.exercise is None:
            return None
        if self.obstacle is None:
            raise ValueError("exercise lists the times at which the obstacle applies, but obstacle is None")
        times, T = floats("exercise", self.exercise), self.forward.T
        if times.ndim > 1 or times.size == 0:
            raise ValueError(f"exercise must be a flat sequence of at least one time, got {self.exercise!r}")
        rounding = 1e-12 * T  # as left by np.arange or a running sum
        if (outside := times[(times < -rounding) | (times > T + rounding)]).size:
            raise ValueError(f"exercise times must lie in [0, T] = [0, {T}], got {outside[0]}")
        times = np.unique(np.where(times < rounding, 0.0, np.where(times > T - rounding, T, times)))
        return read_only(times[np.diff(times, prepend=-np.inf) > rounding])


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
    return _coefficient(shapes.features(sde.shape), function, sde.region)


def exact(function: Any, sde: ForwardSpec) -> Coefficient:
    """A known solution `exact(t, x)`, with inputs (t, x) and outputs (y, z, gamma) laid end to end."""
    if not callable(function):
        raise TypeError(f"exact must be a function of (t, x) that returns (y, z, gamma), got {function!r}")
    return _coefficient(shapes.exact(sde.shape), function, sde.region)
