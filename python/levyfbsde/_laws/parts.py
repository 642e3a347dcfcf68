"""Independent summands of a Lévy process at one time, each known by its cumulant K(z) = log E exp(z X)."""

import abc
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support.arguments import Floats

# From this index on tempered jumps are compensated. Their plain sum grows like 1 / (1 - alpha).
COMPENSATED_FROM = 0.99
_NARROW = 2  # sizes whose centre is this many times their spread lie nearly on a lattice
_SURE = 50  # so many jumps on average that the chance of none or one is lost to rounding
_BLOCK = 2**18  # entries of a temporary matrix


def log1p(z: Any) -> Any:
    """NumPy's own loses the real part's digits for a small complex z."""
    from scipy import special

    return special.log1p(z)


def exp_remainder(z: Any) -> Any:
    """exp(z) - 1 - z"""
    series = z * z / 2 * (1 + z / 3 * (1 + z / 4 * (1 + z / 5 * (1 + z / 6 * (1 + z / 7)))))
    return np.where(abs(z) < 0.02, series, np.expm1(z) - z)


def _expm1_over(power: float, z: Any) -> Any:
    return np.expm1(power * z) / power if power else z


class Part(abc.ABC):
    spread: float  # of X, very roughly: the search for its scale starts here
    strip = (-math.inf, math.inf)  # the real z at which K is finite
    rises = falls = True  # whether X can be positive, and negative
    smooth = True  # whether the characteristic function is free of oscillation, apart from a shift
    revival = 0.0  # the frequency up to which that function may return after it has vanished
    noise = 0.0  # the relative error of K, beyond rounding
    missing = 0.0  # the chance of a jump beyond the end of a table
    most_frequencies = 2**17  # that one band can afford

    @abc.abstractmethod
    def step(self, tilt: float, w: Any) -> Any:
        """K(tilt + w) - K(tilt), for a complex array w."""

    def cumulants(self, tilts: Floats) -> Any:
        return self.step(0.0, tilts + 0j).real

    def missing_at(self, x: Floats) -> Any:
        """The error that `missing` makes in a tail."""
        return self.missing

    def mass(self, tilt: float) -> float:
        """The mean number of jumps under an exponential tilt."""
        return math.inf

    def _set_revival(self, count: float, centre: float, spread: float) -> None:
        """A sum of n normal sizes has a characteristic function below exp(-n (spread u)² / 2)."""
        if abs(centre) > _NARROW * spread:
            self.revival = 9 / math.sqrt(max(count / 2, 1)) / spread


def total_step(parts: Sequence[Part], tilt: float, w: Any) -> Any:
    return sum((part.step(tilt, w) for part in parts), np.zeros_like(w))


def common_strip(parts: Sequence[Part]) -> tuple[float, float]:
    lows, highs = zip(Part.strip, *(part.strip for part in parts), strict=True)
    return max(lows), min(highs)


class Brownian(Part):
    def __init__(self, deviation: float) -> None:
        self.deviation = self.spread = deviation

    def step(self, tilt: float, w: Any) -> Any:
        return self.deviation * w * (self.deviation * (tilt + w / 2))


class Tempered(Part):
    """Jumps `scale` e, where e > 0 has the density weight exp(-rate e) / e^(1 + alpha).

    alpha = -1 gives exponential sizes, alpha = 0 the gamma process, and rate = 0 a stable one.
    """

    def __init__(self, alpha: float, weight: float, rate: float, scale: float) -> None:
        self.alpha, self.weight, self.rate, self.scale = alpha, weight, rate, scale
        self.strip = (-math.inf, rate / scale) if scale > 0 else (rate / scale, math.inf)
        if rate:
            self.spread = abs(scale) / rate * math.sqrt(max(weight * rate**alpha, 1 if alpha < 0.5 else 1e-4))
        else:
            self.spread = abs(scale) * math.exp(min(max(math.log(weight) / alpha, -600), 600))
        self.compensated = alpha >= COMPENSATED_FROM and rate > 0
        if alpha < 1 and not self.compensated:
            self.rises, self.falls = scale > 0, scale < 0

    def mass(self, tilt: float) -> float:
        return self.weight / (self.rate - self.scale * tilt) if self.alpha < 0 else math.inf

    def step(self, tilt: float, w: Any) -> Any:
        alpha, rate, z = self.alpha, np.float64(self.rate - self.scale * tilt), self.scale * w
        if rate == 0:
            stable = -z * np.log(-z) if alpha == 1 else math.gamma(-alpha) * (-z) ** alpha
            return self.weight * np.where(z == 0, 0, stable)
        logarithm = log1p(z * (-1 / rate))
        if alpha == 1 and not self.compensated:
            return self.weight * ((rate - z) * logarithm - z * np.log(rate))
        if not self.compensated:
            return -self.weight * math.gamma(1 - alpha) * rate**alpha * _expm1_over(alpha, logarithm)
        centred = rate ** (alpha - 1) * ((rate - z) * _expm1_over(alpha - 1, logarithm) + z) / alpha
        moved = -(self.rate ** (alpha - 1)) * _expm1_over(alpha - 1, np.log(rate / self.rate))
        return self.weight * math.gamma(2 - alpha) * (centred + moved * z)


class NormalInverseGaussian(Part):
    def __init__(self, alpha: float, beta: float, delta: float) -> None:
        self.strip, self.delta = (-alpha - beta, alpha - beta), delta
        self.spread = min(delta, math.sqrt(delta / alpha))

    def step(self, tilt: float, w: Any) -> Any:
        down, up = tilt - self.strip[0], self.strip[1] - tilt
        roots = math.sqrt(up) * math.sqrt(down) + np.sqrt(up - w) * np.sqrt(down + w)
        return self.delta * w * ((w + (down - up)) / roots)


class NormalJumps(Part):
    smooth = False

    def __init__(self, count: float, mean: float, deviation: float) -> None:
        self.count, self.mean, self.size = count, mean, Brownian(deviation)
        self.spread = math.hypot(mean, deviation) * math.sqrt(max(count, 1))
        self._set_revival(count, mean, deviation)

    def mass(self, tilt: float) -> float:
        return float(self.count * np.exp(self.mean * tilt + self.size.step(0, np.float64(tilt))))

    def step(self, tilt: float, w: Any) -> Any:
        return self.mass(tilt) * np.expm1(self.mean * w + self.size.step(tilt, w))


class DiscreteJumps(Part):
    """The mean numbers of jumps of each of some sizes, none of which is 0."""

    smooth = False

    def __init__(self, sizes: Floats, counts: Floats, revival: float = math.inf) -> None:
        self.sizes, self.counts, self.revival = sizes, counts, revival
        self.rises, self.falls = bool(sizes.max() > 0), bool(sizes.min() < 0)
        self.spread = math.sqrt(counts @ sizes**2 / min(counts.sum(), 1))
        self.most_frequencies = max(2**25 // len(sizes), 2**10)

    def mass(self, tilt: float) -> float:
        return float(self.counts @ np.exp(tilt * self.sizes))

    def step(self, tilt: float, w: Any) -> Any:
        counts = self.counts * np.exp(tilt * self.sizes)
        blocks = np.array_split(w, 1 + w.size * len(counts) // _BLOCK)
        return np.concatenate([(np.expm1(np.outer(one, self.sizes)) * counts).sum(axis=1) for one in blocks])


class Subordinate(Part):
    """A normal variable with mean `mean` S and variance deviation² S, where S is the sum of `clock`."""

    def __init__(self, clock: Sequence[Part], shift: float, mean: float, deviation: float) -> None:
        self.clock, self.shift, self.mean, self.normal = clock, shift, mean, Brownian(deviation)
        if math.isfinite(edge := common_strip(clock)[1]):
            far = -(mean + math.copysign(math.hypot(mean, deviation * math.sqrt(2 * edge)), mean))
            low, high = sorted((far / deviation**2, -2 * edge / far if edge else 0.0))
            self.strip = (low, high)
        self.smooth, self.noise = all(part.smooth for part in clock), max(part.noise for part in clock)
        self.missing = sum(part.missing for part in clock)
        time = max(part.spread for part in clock)
        self.spread = abs(mean) * time + deviation * math.sqrt(time)
        self.most_frequencies = min(part.most_frequencies for part in clock)

    def _inner(self, tilt: float, w: Any) -> Any:
        return self.mean * w + self.normal.step(tilt, w)

    def mass(self, tilt: float) -> float:
        return sum(part.mass(self._inner(0, tilt)) for part in self.clock)

    def step(self, tilt: float, w: Any) -> Any:
        inner = self._inner(tilt, w)
        return self.shift * inner + total_step(self.clock, self._inner(0, tilt), inner)


class AtLeastOneJump(Part):
    """The sum of finitely many jumps, given that there is one, and that it is not a lone one of `apart`."""

    def __init__(self, parts: Sequence[Part], apart: Sequence[Part] = ()) -> None:
        self.parts, self.apart, self.others = parts, apart, [part for part in parts if part not in apart]
        self.strip, self.smooth = common_strip(parts), all(part.smooth for part in parts)
        self.rises, self.falls = any(part.rises for part in parts), any(part.falls for part in parts)
        self.revival, self.spread = max(part.revival for part in parts), max(part.spread for part in parts)
        self.most_frequencies = min(part.most_frequencies for part in parts)
        self.noise = max(1e-15 * (1 + sum(part.mass(0) for part in parts)), *(part.noise for part in parts))
        self.chance = self._count_and_chance(0)[1]
        self.missing = sum(part.missing for part in parts) / max(self.chance, 1e-300)

    def _count_and_chance(self, tilt: float) -> tuple[float, float]:
        apart, others = (sum(part.mass(tilt) for part in parts) for parts in (self.apart, self.others))
        count = apart + others
        if count > 1:
            return count, -math.expm1(-count) - math.exp(-count) * min(apart, 1e300)
        return count, math.exp(-count) * (float(exp_remainder(count)) + others)

    def cumulants(self, tilts: Floats) -> Any:
        """From the counts, which keep their digits when a tilt makes them tiny."""
        counts, chances = np.transpose([self._count_and_chance(tilt) for tilt in [0.0, *tilts]])
        return np.where(chances > 1e-280, counts - counts[0] + np.log(chances / chances[0]), np.inf)[1:]

    def step(self, tilt: float, w: Any) -> Any:
        count, chance = self._count_and_chance(tilt)
        others = total_step(self.others, tilt, w)
        whole = total_step(self.apart, tilt, w) + others
        change = -math.expm1(-count) * np.expm1(whole) + math.exp(-count) * (exp_remainder(whole) + others)
        near = log1p(change / chance)
        return np.where(count + whole.real > _SURE, whole - np.log(chance), near)
