"""The laws without atoms of which a distribution is a mixture."""

import abc
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.arguments import Floats
from .inversion import Inverse
from .panels import Panels
from .parts import Part, common_strip

_RELATIVE = 1e-9  # a point with a larger relative error gets a tilt of its own
_MOST_TILTS = 400  # in one call
_KEPT_TILTS = 16
_NEAREST_EDGE = 28.0  # a tilt comes within exp(-28) of the edge of the strip, and still has some digits


class Law(abc.ABC):
    centre: float
    scale: float
    support = (-math.inf, math.inf)

    @abc.abstractmethod
    def tail(self, x: Floats, upper: Any, allowed: Any) -> tuple[Floats, Floats]:
        """The chance above x, or where `upper` is false below, and its error, which aims at `allowed`."""

    def log_density(self, x: Floats) -> tuple[Floats, Floats]:
        """And the logarithm of its error."""
        raise NotImplementedError("only a distribution with an atom has such a part")

    def has_peak_at_zero(self) -> bool:
        return False


class Normal(Law):
    def __init__(self, deviation: float) -> None:
        self.centre, self.scale = 0.0, deviation

    def tail(self, x: Floats, upper: Any, allowed: Any) -> tuple[Floats, Floats]:
        from scipy.special import ndtr

        values = ndtr(np.where(upper, -x, x) / self.scale)
        return values, 1e-15 * values

    def log_density(self, x: Floats) -> tuple[Floats, Floats]:
        constant = math.log(self.scale * math.sqrt(2 * math.pi))
        return -((x / self.scale) ** 2) / 2 - constant, np.full(len(x), -np.inf)


class OneJump(Law):
    def __init__(self, sizes: Panels) -> None:
        self._sizes, self._mass, self.support = sizes, sizes.mass(0), (sizes.low[0], sizes.high[-1])
        median = np.searchsorted(np.cumsum(sizes.moments[0]), self._mass / 2)
        self.centre, self.scale = sizes.centre[median], sizes.half[median]

    def tail(self, x: Floats, upper: Any, allowed: Any) -> tuple[Floats, Floats]:
        values = self._sizes.beyond(x, upper) / self._mass
        return values, 1e-12 * values


class Histogram(Law):
    """Uniform within cells of one width, the first of which has the centre `first`."""

    def __init__(self, first: float, width: float, masses: Floats, error: float) -> None:
        self._edges = first + width * (np.arange(len(masses) + 1) - 0.5)
        below = np.append(0, np.cumsum(masses))
        self._below, self._error = below / below[-1], error
        low, self.centre, high = np.interp([0.25, 0.5, 0.75], self._below, self._edges)
        self.scale, self.support = high - low, (self._edges[0], self._edges[-1])

    def tail(self, x: Floats, upper: Any, allowed: Any) -> tuple[Floats, Floats]:
        below = np.interp(x, self._edges, self._below)
        return np.where(upper, 1 - below, below), 4 * self._error * below * (1 - below)


class Inverted(Law):
    """A sum of parts. A far tail is reached by the exponential tilt that has its saddle point there."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts, self._strip = parts, common_strip(parts)
        self.support = (
            -math.inf if any(part.falls for part in parts) else 0.0,
            math.inf if any(part.rises for part in parts) else 0.0,
        )
        self._relative = max(_RELATIVE, 1e4 * max(part.noise for part in parts))
        self._tails = Inverse(parts, 0.0, True, max(part.spread for part in parts))
        self._density, self._tilted = self._tails.density(), dict[tuple[float, bool], Inverse]()
        self.centre, self.scale = self._tails.centre, self._tails.scale

    def has_peak_at_zero(self) -> bool:
        return bool(self._tails.exponent(np.array([min(100 / self.scale, 1e300)]))[0].real > -10)

    def tail(self, x: Floats, upper: Any, allowed: Any) -> tuple[Floats, Floats]:
        upper, above = np.broadcast_to(upper, x.shape), x >= self.support[1]
        values, errors = (upper != above).astype(float), np.zeros(len(x))
        inside = np.flatnonzero((x > self.support[0]) & ~above)
        values[inside], errors[inside] = self._tails(x[inside], upper[inside])
        poor = errors > np.maximum(self._relative * values, allowed)
        if (poor := poor & (values < 0.01)).any():
            better = self._refine(x[poor], upper[poor], values[poor], errors[poor], True)
            values[poor], errors[poor] = np.exp(better)
        errors[inside] += self._missing(x[inside])
        return values.clip(0, 1), errors

    def log_density(self, x: Floats) -> tuple[Floats, Floats]:
        logs = np.full((2, len(x)), -np.inf)
        inside = np.flatnonzero((x >= self.support[0]) & (x <= self.support[1]) & np.isfinite(x))
        x = x[inside]
        at_end = (x == self.support[0]) | (x == self.support[1])
        x = np.where(at_end, np.where(self.support[0], -1e-250, 1e-250), x)  # its limit from inside
        values, errors = self._density(x)
        if at_end.any():
            nearer = self._density(x[at_end] * 1e-20)[0] / values[at_end]
            level = np.where(nearer > 1.001, np.inf, values[at_end] * (nearer > 0.999))
            values[at_end], errors[at_end] = np.where(values[at_end] > errors[at_end], level, 0), 0
        logs[:, inside] = np.log(np.maximum(values, errors)), np.log(errors)
        if (poor := errors > self._relative * values).any():
            side = x[poor] > self._median()
            logs[:, inside[poor]] = self._refine(x[poor], side, values[poor], errors[poor], False)
        if np.any(missing := self._missing(x)):
            logs[1, inside] = np.logaddexp(logs[1, inside], np.log(missing / (self.scale + abs(x))))
        return logs[0], logs[1]

    def _missing(self, x: Floats) -> Any:
        return sum(part.missing_at(x) for part in self._parts)

    def _median(self) -> float:
        """Roughly."""
        return (
            self.centre or (self.scale if self.support[0] == 0 else -self.scale * (self.support[1] == 0)) / 4
        )

    def _refine(self, x: Floats, upper: Any, values: Floats, errors: Floats, integrated: bool) -> Floats:
        """The logarithms of better values, and of their errors."""
        logs = np.log([np.maximum(values, errors), errors])
        for sign, edge in zip((-1, 1), self._strip, strict=True):
            waiting = np.flatnonzero(upper == (sign > 0))
            for _ in range(_MOST_TILTS if edge else 0):
                if not len(waiting):
                    break
                farthest = float(sign * np.max(sign * x[waiting]))
                tilt, cumulant = self._saddle(farthest, sign, abs(edge))
                if (inverse := self._tilted.get((tilt, integrated))) is None:
                    guess = min(max(abs(farthest - self.centre), self.scale), 1e3 / abs(tilt))
                    inverse = Inverse(self._parts, tilt, integrated, guess)
                    if len(self._tilted) < _KEPT_TILTS:
                        self._tilted[tilt, integrated] = inverse
                found, error = inverse(x[waiting], sign > 0)
                fresh = np.log([np.maximum(found, error), error]) + (cumulant - tilt * x[waiting])
                better = (fresh[1] < logs[1, waiting]) & (error > 0)
                logs[:, waiting[better]] = fresh[:, better]
                reach = max(inverse.scale, 1 / abs(tilt) / 4, 0.9 / abs(edge - tilt))
                poor = logs[1, waiting] - logs[0, waiting] > math.log(self._relative)
                waiting = waiting[poor & (abs(x[waiting] - farthest) > reach)]
        return logs

    def _saddle(self, x: float, sign: int, edge: float) -> tuple[float, float]:
        """The tilt that nearly minimises K(tilt) - tilt x, kept off the strip's edge, and K there."""
        unit = min(1 / max(self.scale, abs(x - self.centre)), edge) / 16
        unit = 2.0 ** math.floor(math.log2(unit))  # so that nearby points share a tilt
        low, high = math.log(unit), math.log(edge) + _NEAREST_EDGE if edge < math.inf else 690.0
        for _ in range(12):
            places = np.linspace(low, high, 33)
            tilts = sign / (1 / edge + np.exp(-places))
            cumulants = np.sum([part.cumulants(tilts) for part in self._parts], axis=0)
            bounds = cumulants - tilts * x + np.log1p(np.exp(places) / edge)
            best = int(np.argmin(np.where(np.isfinite(bounds), bounds, np.inf)))
            around = [max(best - 1, 0), min(best + 1, 32)]
            if bounds[around].max() - bounds[best] < 1:
                break
            low, high = places[around]
        return float(tilts[best]), float(cumulants[best])
