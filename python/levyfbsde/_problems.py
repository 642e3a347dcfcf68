"""Forward equations, and the forward-backward equations built on them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _shapes
from ._arguments import Floats, floats, positive, read_only
from ._measures import Measure
from ._shapes import Shape
from ._tracing.agreement import depends_on
from ._tracing.coefficient import Callback, Coefficient
from ._tracing.reading import read
from ._tracing.samples import around
from ._tracing.signature import Signature


class _Problem:
    """Pickling and printing. A function is pickled as its coefficient, which a lambda cannot prevent."""

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def _take(self, signature: Signature, sde: "SDE") -> Coefficient:
        """Read the attribute that `signature` names. Constants are copied, so that they cannot change."""
        given = getattr(self, signature.name)
        coefficient = sde._read(signature, given)
        self._set(**{signature.name: _frozen(given), f"_{signature.name}": coefficient})
        return coefficient

    def __getstate__(self) -> dict[str, Any]:
        state = dict(self.__dict__)
        for name, value in self.__dict__.items():
            if callable(value) and isinstance(coefficient := state.get(f"_{name}"), Coefficient):
                state[name] = coefficient
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._set(**{name: read_only(v) if isinstance(v, np.ndarray) else v for name, v in state.items()})

    def __repr__(self) -> str:
        values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))  # type: ignore[arg-type]
        shown = (f"{name}={_brief(value)}" for name, value in values if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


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
    """

    __module__ = "levyfbsde"

    x0: Any
    T: float
    drift: Any = 0
    diffusion: Any = 0
    jump: Any = 1
    levy: "Measure | Sequence[Measure] | None" = None

    def __post_init__(self) -> None:
        x0 = floats("x0", self.x0)
        if x0.ndim > 1 or x0.size == 0:
            raise ValueError(f"x0 must be a number or a flat sequence of at least one, got shape {x0.shape}")
        self._x0: Floats
        self._measures: tuple[Measure, ...]
        self._shape: Shape
        self._drift: Coefficient
        self._diffusion: Coefficient
        self._jump: Coefficient
        measures, listed = _measures(self.levy), isinstance(self.levy, list | tuple)
        self._set(x0=_frozen(x0), T=positive("T", self.T), levy=measures if listed else self.levy)
        self._set(_x0=read_only(x0.reshape(-1)), _measures=measures)
        d, k, vector = x0.size, len(measures), x0.ndim == 1
        x = _shapes.state(d, vector)
        self._take(_shapes.drift(x), self)
        diffusion = self._take(_shapes.diffusion(x), self).shape
        jump = self._take(_shapes.jump(x, k if listed else None), self).shape
        full = len(diffusion) == 2
        diagonal_jump = listed and k == d and len(jump) == 1
        self._set(_shape=Shape(d, diffusion[1] if full else d, k, vector, listed, not full, diagonal_jump))

    def _read(self, signature: Signature, given: Any) -> Coefficient:
        return read(signature, given, around(signature, self._x0, self.T))


def _measures(levy: Any) -> tuple[Measure, ...]:
    if levy is None:
        return ()
    measures = tuple(levy) if isinstance(levy, list | tuple) else (levy,)
    if not all(isinstance(measure, Measure) for measure in measures):
        raise TypeError(
            f"levy must be a measure such as Gamma(shape=1, rate=1), a list of measures or None, got {levy!r}"
        )
    if not measures:
        raise ValueError(f"levy must hold at least one measure, got {levy!r}: pass None for no jumps")
    return measures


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
        self._terminal: Coefficient
        self._driver: Coefficient | None
        self._rho: tuple[Coefficient, ...]
        self._obstacle: Coefficient | None
        self._exercise: Floats | None
        shape = self.forward._shape
        exercise = self._exercise_times()
        self._set(_driver=None, _obstacle=None, _rho=(), _exercise=exercise, exercise=exercise)
        self._take(_shapes.terminal(shape), self.forward)
        if self.obstacle is not None:
            self._take(_shapes.obstacle(shape), self.forward)
        if self.rho is not None:
            self._take_rho()
        if self.driver is not None:
            driver = self._take(_shapes.driver(shape), self.forward)
            if self.rho is None and shape.drivers:
                self._set(_driver=self._without_gamma(driver))

    def _take_rho(self) -> None:
        sde, k = self.forward, self.forward._shape.drivers
        if not isinstance(self.rho, list | tuple):
            # Without a measure it is still read, so that it is checked and can be pickled.
            weights: tuple[Coefficient, ...] = (sde._read(_shapes.rho("rho"), self.rho),)
            self._set(rho=_frozen(self.rho), _weights=weights, _rho=weights * k)
            return
        if len(self.rho) != k:
            raise ValueError(
                f"rho must be one function, or a list of {k}, one for each measure; got {len(self.rho)}"
            )
        weights = tuple(sde._read(_shapes.rho(f"rho[{j}]"), given) for j, given in enumerate(self.rho))
        self._set(rho=tuple(map(_frozen, self.rho)), _weights=weights, _rho=weights)

    def _without_gamma(self, driver: Coefficient) -> Coefficient:
        signature, sde = driver.signature, self.forward
        gamma = range(signature.inputs - sde._shape.drivers, signature.inputs)
        if depends_on(driver, gamma, around(signature, sde._x0, sde.T)):
            raise ValueError(
                "driver reads gamma, but rho is None: gamma is ∫ rho(e) U(e) e ν(de), so give a weight "
                "such as rho=lambda e: np.minimum(abs(e), 1)"
            )
        return Callback(signature, (), driver.function, gamma) if isinstance(driver, Callback) else driver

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

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if isinstance(self.rho, tuple):
            state["rho"] = tuple(w if callable(r) else r for r, w in zip(self.rho, self._rho, strict=True))
        elif callable(self.rho):
            state["rho"] = state["_weights"][0]
        return state


def features(function: Any, sde: SDE) -> Coefficient:
    """A basis's `features(x)`, with inputs (t, x) and an output for each feature."""
    if not callable(function):
        raise TypeError(f"features must be a function such as lambda x: [x[0] * x[1]], got {function!r}")
    return sde._read(_shapes.features(sde._shape), function)


def exact(function: Any, sde: SDE) -> Coefficient:
    """A known solution `exact(t, x)`, with inputs (t, x) and outputs (y, z, gamma) laid end to end."""
    if not callable(function):
        raise TypeError(f"exact must be a function of (t, x) that returns (y, z, gamma), got {function!r}")
    return sde._read(_shapes.exact(sde._shape), function)
