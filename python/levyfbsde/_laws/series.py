"""A measure that is known only by the core's quadrature for its exponent, such as a user's series."""

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .._core import NumericalError
from .._measures.measure import Measure, core_measure
from .._support.arguments import Floats
from .panels import expand
from .parts import Part

_REACH = 128  # over the size of the large jumps: beyond this frequency a quadrature takes seconds
_NOISE = 1e-8


@functools.lru_cache(maxsize=8)
def _table(measure: Measure) -> tuple[Floats, ...]:
    """Chebyshev series of the compensated exponent over u²."""
    variance, third = measure.moment(2), measure.moment(3)
    size = third / variance if third < math.inf else math.sqrt(variance)
    return expand(
        lambda u: measure.exponent(u := np.maximum(u, 1e-30 / size)) / u**2,
        np.append(0, np.geomspace(2, _REACH, 4)) / size,
        lambda values: _NOISE * abs(values).max(axis=0),
        most=8,
    )


class Series(Part):
    """Beyond its table the exponent goes on as a power, whose error counts as `missing`."""

    smooth, noise, most_frequencies, strip = False, _NOISE / 10, 2**12, (0.0, 0.0)

    def __init__(self, measure: Measure, time: float, scale: float) -> None:
        self.measure, self.time, self.scale = measure, time, scale
        self.count = time * measure.moment(0)
        self.spread = abs(scale) * math.sqrt(time * measure.moment(2) / min(self.count, 1))
        if core_measure(measure).is_subordinator:
            self.rises, self.falls = scale > 0, scale < 0
        try:
            self._low, self._high, self._series = _table(measure)
        except NumericalError as error:
            raise NumericalError(f"{error}: state the measure by its density, as a LevyDensity") from None
        values = self._tabulated(self._high[-1] / np.array([8.0, 4, 2, 1]))
        steps = np.diff(values)
        self._last, self._power = values[-1], float(np.clip(np.log2(abs(steps[2] / steps[1])), 1e-9, 2))
        self._slope = steps[2] / -math.expm1(-self._power * math.log(2))
        doubt = abs(steps[2] - steps[1] * 2**self._power)
        if self.count < math.inf:
            self._power, self._slope = -1.0, self._last + self.count
            doubt = abs(self._slope) / _REACH
        self.missing = min(doubt, 1) * math.exp(self._last.real)

    def mass(self, tilt: float) -> float:
        return self.count

    def missing_at(self, x: Floats) -> Any:
        """High frequencies act near 0."""
        return self.missing / (1 + np.minimum(abs(x / self.scale) * self._high[-1], _REACH)) ** 2

    def _tabulated(self, u: Floats) -> Any:
        j = np.minimum(np.searchsorted(self._high, u), len(self._high) - 1)
        place = (2 * u - self._low[j] - self._high[j]) / (self._high - self._low)[j]
        compensated = u * u * chebyshev.chebval(place, self._series[:, j], tensor=False)
        return self.time * (compensated + 1j * self.measure.mean * u)

    def step(self, tilt: float, w: Any) -> Any:
        z = self.scale * w
        if z.real.any():  # as a clock, where the integrand decays
            return self.time * (self.measure.exponent(-1j * z) + self.measure.mean * z)
        u, reach = abs(z.imag), self._high[-1]
        beyond = self._last + self._slope * np.expm1(self._power * np.log(u / reach))
        values = np.where(u <= reach, self._tabulated(np.minimum(u, reach)), beyond)
        return np.where(z.imag < 0, values.conj(), values)
