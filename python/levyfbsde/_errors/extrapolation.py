"""Turns the values of coupled models into an answer and the parts of its error."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .. import _core

QUANTILE = 2.2  # standard errors: 97%, which leaves room for a bias that hides in the noise
COARSER = 16  # how much more of its moment a probe's truncation discards


@dataclass(frozen=True)
class SampleMean:
    value: float
    noise: float

    def beyond(self, errors: float) -> float:
        """How far its size stands out from so many standard errors."""
        return max(abs(self.value) - errors * self.noise, 0.0)


def contrast(estimate: _core.Estimate, weights: ArrayLike) -> SampleMean:
    """A weighted sum of the models' values."""
    w = np.asarray(weights, float)
    covariance = np.reshape(estimate.covariance, (w.size, w.size))
    return SampleMean(float(w @ estimate.values), math.sqrt(max(w @ covariance @ w, 0)))


@dataclass(frozen=True)
class Extrapolation:
    """Richardson's extrapolation from grids of N, N/2 and N/4 steps.

    `second_difference` is what the three values have beyond a bias in 1/N. A term in N^-p leaves
    1 / (2^p - 1) of it in the extrapolated value: a third for a smooth problem, and more where kinks lower
    the rate.
    """

    y0: SampleMean
    second_difference: SampleMean
    factor: float  # from the second difference to a bound on the bias
    least: float  # in case two terms cancel in the second difference

    @classmethod
    def of(cls, estimate: _core.Estimate, steps: int, uncertain_share: float) -> "Extrapolation":
        """`uncertain_share` of the extrapolation may be wrong though the grids do not show it."""
        fine, coarse = contrast(estimate, [1, -1, 0]), contrast(estimate, [0, 1, -1])
        second_difference = contrast(estimate, [2, -3, 1])
        rate = 1.0
        if fine.beyond(4) and second_difference.beyond(3) and second_difference.value * fine.value > 0:
            rate = math.log2(max(coarse.value / fine.value, 2**0.4))
        if rate > 0.8:
            rate = 1.0  # so small a shortfall is the mark of a second-order term
        gain = 1 / (2**rate - 1)
        least = max(abs(fine.value) / (2 * steps), min(uncertain_share * gain, 1) * fine.beyond(1))
        return cls(contrast(estimate, [1 + gain, -gain, 0]), second_difference, 0.75 * gain, least)

    @property
    def bias(self) -> float:
        return max(
            self.factor * self.second_difference.beyond(1) + self.second_difference.noise / 4, self.least
        )

    @property
    def certain_bias(self) -> float:
        """The part that more paths would not remove."""
        return max(self.factor * self.second_difference.beyond(2), self.least)


def unhedged_variance(estimate: _core.Estimate, paths: int) -> float:
    """The least variance of a path that finer grids would leave. Without jumps it is E ∫ |error of Z|² dt."""
    fine, coarse = (paths * contrast(estimate, row).noise ** 2 for row in np.eye(3)[:2])
    return max(fine - max(coarse - fine, 0) / (math.sqrt(2) - 1), 0)
