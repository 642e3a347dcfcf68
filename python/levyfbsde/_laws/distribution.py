"""What `SDE.distribution` returns."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .._measures.measure import Measure, size_components
from .._problems.equations import SDE, forward_spec
from .._support import hooks
from .._support.arguments import Floats, real, require_unmasked
from .._support.values import Result
from .._support.warnings import AccuracyWarning, warn
from .._tracing.coefficients import Coefficient
from .atoms import TIE, Atoms
from .integration import Integral, rows_of
from .mixture import Term, endless_mean, parts_of, terms_of
from .parts import Brownian, Part

_PROMISED = 1e-7  # in `cdf`, and in `expect` as a share of E |function|
_PROMISED_LOG = 1e-4  # in `logpdf`
_BLOCK = 2**17  # points at a time
_Method = TypeVar("_Method", bound=Callable[..., Any])


def _quietly(method: _Method) -> _Method:
    """Far tails overflow and underflow by design."""

    @functools.wraps(method)
    def quiet(*args: Any, **kwargs: Any) -> Any:
        with np.errstate(all="ignore"):
            return method(*args, **kwargs)

    return cast(_Method, quiet)


def _points(name: str, given: ArrayLike) -> Floats:
    require_unmasked(name, given)
    values = np.asarray(given)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be a real number or an array of them, got {given!r}")
    return values.astype(np.float64)


def _copies(x: Floats, shifts: Atoms) -> Iterator[tuple[slice, Floats]]:
    """Blocks of the points, and their distances from each shift."""
    step = max(_BLOCK // len(shifts.places), 1)
    for start in range(0, len(x), step):
        yield slice(start, start + step), x[start : start + step, None] - shifts.places


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Result):
    """The law of start + drift t + diffusion B_t, plus jumps.

    `jumps` holds for each measure its loading and its intensity. Methods take numbers or arrays.
    """

    t: float
    start: float
    drift: float
    diffusion: float
    jumps: tuple[tuple[Measure, float, float], ...]
    compensated: bool

    @_quietly
    def __post_init__(self) -> None:
        self._origin: float
        self._parts: list[Part]
        parts: list[Part] = [Brownian(self.diffusion * math.sqrt(self.t))] if self.diffusion * self.t else []
        shift = 0.0
        for measure, loading, intensity in self.jumps:
            own, more = parts_of(measure, self.t * intensity, loading)
            parts, shift = parts + own, shift + more
        origin = self.start + self.t * (self.drift - (self._jump_mean() if self.compensated else 0)) + shift
        vars(self).update(_parts=parts, _origin=origin)

    def __repr__(self) -> str:
        return f"<Distribution at t={self.t:g}: mean {self.mean():.6g}, variance {self.var():.6g}>"

    def _jump_mean(self) -> float:
        return sum(measure.mean * loading * intensity for measure, loading, intensity in self.jumps)

    @functools.cached_property
    def _terms(self) -> list[Term]:
        """Of X less the origin, which is where it stays without noise."""
        with np.errstate(all="ignore"):
            return terms_of(self._parts)

    @functools.cached_property
    def _has_atom(self) -> bool:
        with np.errstate(all="ignore"):
            return all(part.mass(0) < math.inf for part in self._parts)

    def mean(self) -> float:
        """E X. It is infinite if one tail is too heavy, and NaN if both are."""
        finite = self.start + self.t * (self.drift + (0 if self.compensated else self._jump_mean()))
        return sum(endless_mean(one, loading) for one, loading, _ in self.jumps if self.t) or finite

    def var(self) -> float:
        """The variance, which may be infinite."""
        jumps = sum(measure.moment(2) * loading**2 * intensity for measure, loading, intensity in self.jumps)
        return self.t * (self.diffusion**2 + jumps) if self.t else 0.0

    def pdf(self, x: ArrayLike) -> Any:
        """The density. A law with an atom has none, and raises a `ValueError`."""
        logs, errors = self._log_density(_points("x", x))
        with np.errstate(all="ignore"):
            scale = min(law.scale for _, law in self._terms if law)
            _check("pdf", x, np.exp(errors), np.maximum(np.exp(logs) * _PROMISED_LOG, _PROMISED / scale))
            return np.exp(logs)[()]

    def logpdf(self, x: ArrayLike) -> Any:
        """The logarithm of the density, also where `pdf` underflows."""
        logs, errors = self._log_density(_points("x", x))
        with np.errstate(all="ignore"):
            gaps = np.where(errors - logs < 0, np.exp(errors - logs), np.where(errors > -np.inf, np.inf, 0))
        _check("logpdf", x, gaps, _PROMISED_LOG + 1e-9 * abs(logs))
        return logs[()]

    @_quietly
    def _log_density(self, x: Floats) -> tuple[Floats, Floats]:
        if self._has_atom:
            raise ValueError(
                "this law has no density, since it has an atom where no jump has come yet: use cdf, sf, "
                "ppf or expect, or give the equation a diffusion"
            )
        logs, y = np.full((2, x.size), -np.inf), x.ravel() - self._origin
        for shifts, law in self._terms:
            assert law is not None
            for block, distances in _copies(y, shifts):
                own = np.reshape(law.log_density(distances.ravel()), (2, *distances.shape))
                own = np.logaddexp.reduce(own + np.log(shifts.masses), axis=2)
                logs[:, block] = own if len(self._terms) == 1 else np.logaddexp(logs[:, block], own)
        logs[0, np.isnan(y)] = np.nan
        return logs[0].reshape(x.shape), logs[1].reshape(x.shape)

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)"""
        return self._checked_tail("cdf", _points("x", x), False)

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x), with its relative accuracy where it is tiny."""
        return self._checked_tail("sf", _points("x", x), True)

    def _checked_tail(self, name: str, x: Floats, upper: bool) -> Any:
        values, errors = self._tail(x.ravel() - self._origin, np.full(x.size, upper), np.zeros(x.size))
        _check(name, x, errors, _PROMISED)
        return values.reshape(x.shape)[()]

    @_quietly
    def _tail(self, y: Floats, upper: Any, allowed: Floats) -> tuple[Floats, Floats]:
        total, known = np.zeros((2, len(y))), np.isfinite(y)
        z = np.where(known, y, 0)
        for shifts, law in self._terms:
            if law is None:
                passed = np.searchsorted(shifts.places, z + TIE * (abs(z) + abs(self._origin)), "right")
                above = np.append(np.cumsum(shifts.masses[::-1])[::-1], 0)
                total[0] += np.where(upper, above[passed], np.append(0, np.cumsum(shifts.masses))[passed])
                continue
            for block, distances in _copies(z, shifts):
                sides, each = (
                    np.repeat(upper[block], distances.shape[1]),
                    allowed[block, None] / shifts.masses,
                )
                own = law.tail(distances.ravel(), sides, each.ravel())
                total[:, block] += np.reshape(own, (2, *distances.shape)) @ shifts.masses
        values = np.where(known, total[0].clip(0, 1), np.where(np.isnan(y), np.nan, upper == (y < 0)))
        return values, total[1] * known

    @_quietly
    def ppf(self, q: ArrayLike) -> Any:
        """The least x with `cdf(x) >= q`. It is NaN for a q outside [0, 1], as in SciPy."""
        levels = _points("q", q)
        ends = [
            math.inf * sign if any(getattr(part, way) for part in self._parts) else 0.0
            for sign, way in ((-1, "falls"), (1, "rises"))
        ]
        found = np.select([levels == 0, levels == 1], ends, np.nan)
        inside = (levels > 0) & (levels < 1)
        found[inside] = self._quantiles(levels[inside])
        return (self._origin + found)[()]

    def _quantiles(self, q: Floats) -> Floats:
        """By bisection among the floating-point numbers, which finds an atom or a pole as well."""
        upper, tail = q > 0.5, np.minimum(q, 1 - q)
        atoms = [shifts.places for shifts, law in self._terms if law is None]
        slack = np.where(upper, 2e-15, 1e-14 * q) if atoms else 0.0  # q may be a rounded `cdf` of an atom

        def reaches(y: Floats) -> Any:
            values, errors = self._tail(y, upper, np.full(len(y), np.inf))
            if (close := (abs(values - tail) < errors) & (errors > _PROMISED * tail)).any():
                values[close] = self._tail(y[close], upper[close], _PROMISED * tail[close])[0]
            return np.where(upper, values <= tail + slack, values >= tail - slack)

        shifts, law = max(self._terms, key=lambda term: term.shifts.masses.sum())
        centre = shifts.places[np.argmax(shifts.masses)] + (law.centre if law else 0)
        ends = []
        for sign in (-1, 1):
            distance, factor = np.full(len(q), sign * (law.scale if law else abs(centre) or 1.0)), 2.0
            while (short := (reaches(centre + distance) != (sign > 0)) & np.isfinite(distance)).any():
                distance[short] *= factor
                factor *= 1.3
            bits = (centre + distance).view(np.int64)
            ends.append(np.where(bits < 0, np.iinfo(np.int64).min - bits, bits))
        low, high = ends
        while (high > low + 1).any():
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            enough = reaches(np.copysign(abs(middle).view(np.float64), middle))
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        found: Floats = np.copysign(abs(high).view(np.float64), high)
        for places in atoms:
            near = places[np.minimum(np.searchsorted(places, found), len(places) - 1)]
            found = np.where(abs(near - found) <= 4 * TIE * (abs(near) + abs(self._origin)), near, found)
        return found

    @_quietly
    def expect(self, function: Callable[[Any], Any]) -> Any:
        """E function(X). It may have kinks and steps.

        It is called on arrays of points, and may give many values for each, along axes before theirs.
        """
        terms = [Term(Atoms(self._origin + one.places, one.masses), law) for one, law in self._terms]
        shifts, law = terms[0]
        inner = np.clip(law.centre + law.scale * np.array([0.3, -0.3]), *law.support).mean() if law else 0.0
        rows, shape, is_complex = rows_of(function, shifts.places[[np.argmax(shifts.masses)]] + inner)
        integral = Integral(terms, rows, math.prod(shape) * (1 + is_complex))
        if (poor := integral.error > _PROMISED * np.maximum(integral.size, 1)).any():
            warn(
                f"expect may be off by {integral.error[poor].max():.2g}, since the function weighs a part of "
                "the law that is not resolved, or varies too fast: compare with `expectation`",
                AccuracyWarning,
            )
        value = [1, 1j] @ integral.value.reshape(2, -1) if is_complex else integral.value
        return value.reshape(shape)[()]


def _check(name: str, x: Any, errors: Floats, allowed: Any) -> None:
    if (poor := np.ravel(errors > allowed)).any():
        worst = np.argmax(np.where(poor, np.ravel(errors), 0))
        size = np.ravel(errors)[worst]
        warn(
            f"{name} {f'may be off by {size:.2g}' if size < np.inf else 'is only an upper bound'} at x = "
            f"{np.ravel(x)[worst]:.6g}: Fourier inversion does not resolve the law there",
            AccuracyWarning,
        )


def log_density(law: Distribution, x: Floats) -> tuple[Floats, Floats]:
    """With the logarithm of its error, and no warning."""
    return law._log_density(x)  # noqa: SLF001


def origin(law: Distribution) -> float:
    """Where X stays without noise, and where its density may have a pole."""
    return law._origin  # noqa: SLF001


def increment_law(sde: SDE, dt: float) -> Distribution:
    return _distribution(sde, dt, 0.0)


def _distribution(sde: SDE, t: Any, start: float | None = None) -> Distribution:
    spec = forward_spec(sde)
    time = spec.T if t is None else real("t", t)
    if time < 0:
        raise ValueError(f"t cannot be negative, got {t!r}")

    def refuse(reason: str) -> ValueError:
        return ValueError(
            f"distribution needs a scalar equation with constant coefficients, but {reason}: use "
            "expectation(sde, function), or state a price by its logarithm"
        )

    def constant(coefficient: Coefficient) -> Floats:
        inputs = coefficient.handle.inputs
        if coefficient.graph is None:
            raise refuse(f"{coefficient.name} is a function that cannot be traced")
        if any(coefficient.handle.reads(i) for i in range(inputs)):
            raise refuse(f"{coefficient.name} is not a constant")
        return coefficient.handle(np.zeros((inputs, 1)))[:, 0]

    for fault, reason in (
        (spec.shape.d > 1, f"x0 has {spec.shape.d} components"),
        (any(map(size_components, spec.measures)), "the sizes of the jumps are vectors"),
        (spec.changes, "jump is a function of the size"),
        (spec.domain, "it has a domain"),
        (spec.events, "it has events"),
    ):
        if fault:
            raise refuse(reason)
    drift, diffusion = float(constant(spec.drift)[0]), math.hypot(*constant(spec.diffusion))
    jumps = []
    if spec.measures:
        intensities = 1.0 if spec.intensity is None else constant(spec.intensity)
        numbers = (
            np.broadcast_to(one, len(spec.measures)).tolist() for one in (constant(spec.jump), intensities)
        )
        jumps = [one for one in zip(spec.measures, *numbers, strict=True) if one[1] and one[2]]
    start = float(spec.x0[0]) if start is None else start
    return Distribution(time, start, drift, diffusion, tuple(jumps), spec.compensated)


hooks.distribution.supply(_distribution)
