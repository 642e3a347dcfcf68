"""Whether Euler steps can follow a drift that pulls the state back."""

import math
import weakref

import numpy as np

from .._problems.spec import ForwardSpec

_known: weakref.WeakKeyDictionary[ForwardSpec, float] = weakref.WeakKeyDictionary()


def reversion_rate(sde: ForwardSpec) -> float:
    """The fastest rate at which the drift shrinks a displacement from x0."""
    if sde not in _known:
        _known[sde] = _power_iteration(sde)
    return _known[sde]


def _power_iteration(sde: ForwardSpec) -> float:
    drift, x0 = sde.drift.handle, sde.x0
    if not any(drift.reads(1 + i) for i in range(x0.size)):
        return 0.0
    direction, rate = np.cos(1.0 + np.arange(x0.size) ** 2), 0.0
    points, size = np.zeros((1 + x0.size, 2)), 1e-6 * (np.abs(x0).max() or 1)
    points[0] = sde.T / 2
    with np.errstate(all="ignore"):
        for _ in range(1 if x0.size == 1 else 8):
            direction = direction / np.linalg.norm(direction)
            # Both points lie on one side of x0, where the drift may have a step.
            points[1:] = x0[:, None] + size * np.outer(direction, [1, 2])
            change = np.diff(drift(points))[:, 0] / size
            if not 0 < np.linalg.norm(change) < math.inf:
                return 0.0
            direction, rate = change, -float(direction @ change)
    return max(rate, 0.0)


def instability(sde: ForwardSpec, steps: float, truncations: list[float]) -> list[str]:
    """A warning's text, if each step overshoots by more than it corrects."""
    needed = reversion_rate(sde) * sde.T / 2
    if needed <= steps + sde.T * min(truncations, default=0):  # jumps may add nodes
        return []
    return [
        f"the Euler scheme is unstable: drift pulls the state back at the rate {reversion_rate(sde):.3g}, so "
        f"{steps} steps overshoot ever more; use well over {math.ceil(needed)} steps"
    ]
