"""How much more a rare payoff counts under a driver that is not linear in z, or under early exercise."""

import statistics

import numpy as np

from ...._problems.spec import BackwardSpec
from ...._support.arguments import Floats

_AXES = 8  # of z, that are tried
_MOST_EXPONENT = 50  # beyond which no sample could bound a rare event anyway
_LEAST_CHANCE = 1e-7  # that a payoff is taken to have, if no path has shown it
_RARE = 0.02  # a chance, above which the smallest fit meets the change on dozens of paths
_FEW_COMPONENTS = 3  # which one term of the basis holds, so that a rule need not learn the direction
_ROUNDING = 1e-9  # of a slope


def amplification(problem: BackwardSpec, size: float, usual: float, y0: float) -> tuple[float, float]:
    """The factors on a rare change of the payoff by `size`.

    The first is for the driver's part a z² / 2, under which y0 is log E exp(a payoff) / a. The second is for
    decisions that need only the direction of the change. A part κ |z| is a drift of size κ toward it, which
    raises the normal score of its chance by κ √T; what a drift away takes counts as if it were added. An
    exercise rule may double the chance, as the reflection principle shows."""
    if not (size > 0 and np.isfinite(usual)):
        return 1.0, 1.0
    gain, (low, high) = abs(y0 - usual), problem.terminal.handle.ranges()[:, 0] - usual
    sign, chance = 1 if high >= -low else -1, min(max(gain / size, _LEAST_CHANCE), 1 / 2)
    quadratic, linear = _even_parts(problem, usual, size / np.sqrt(problem.forward.T))
    a, factor = float(np.max(sign * quadratic)), 1.0
    if a > 0:
        exponent = min(a * (size - gain), _MOST_EXPONENT)
        factor = max(float(np.exp(exponent) * -np.expm1(-a * size)) / (a * size), 1.0)
    shift = np.sign(y0 - usual or sign) * linear[abs(linear).argmax()] * np.sqrt(problem.forward.T)
    normal = statistics.NormalDist()
    drifted = abs(normal.cdf(normal.inv_cdf(chance) + shift) / chance - 1) * (abs(shift) > _ROUNDING)
    stops = problem.obstacles and chance < _RARE and problem.forward.shape.d > _FEW_COMPONENTS
    return factor, (1 + drifted) * (2 if stops else 1)


def _even_parts(problem: BackwardSpec, y: float, z: float) -> tuple[Floats, Floats]:
    """The a and κ of a driver a z² / 2 + κ |z| that agrees with the problem's along some directions of z."""
    if problem.driver is None:
        return np.zeros(1), np.zeros(1)
    driver, sde = problem.driver.handle, problem.forward
    first = 2 + sde.shape.d
    count = driver.inputs - first - max(len(problem.rho), len(problem.integrand))
    directions = np.hstack([np.eye(count, _AXES), np.ones((count, 1)) / np.sqrt(max(count, 1))])
    points = np.zeros((driver.inputs, _AXES + 1, 5))
    points[1:first] = np.append(sde.x0, y)[:, None, None]
    points[first:][:count] = z * directions[..., None] * np.arange(-2, 3)
    try:
        values = np.nan_to_num(driver(points.reshape(len(points), -1)).reshape(-1, 5), posinf=0, neginf=0)
    except Exception:  # a callback need not hold at that z
        return np.zeros(1), np.zeros(1)
    return values @ [1, -2, 2, -2, 1] / (2 * z * z), values @ [-1, 4, -6, 4, -1] / (4 * z)
