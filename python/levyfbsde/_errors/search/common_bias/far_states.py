"""What a function does beyond the few paths that Sobol's points or control variates need.

Paths whose distances from the middle are doubled show that. If a share Φ(-s) of them passes some deviation of
the function, then under normal noise a share Φ(-2s) of the true paths does, in any dimension.
"""

import functools
import math
import statistics
from collections.abc import Callable

import numpy as np

from ...._simulation.means import Observation, Sizes, observed_states
from ...._simulation.settings import forward_equation
from ...._support.arguments import Floats
from ..error_model import MISSED, QUANTILE

_STRETCH = 2
_PATHS, _FEWEST_PATHS = 4096, 1024  # the first give a chance of 1e-5 within a half
_MOST_VALUES = 2**19
_SEEN = 30  # paths of a sample, whose deviation it has surely shown even if their chance is misjudged


@functools.cache
def _chances(paths: int) -> Floats:
    """The true ones, of passing the largest deviation of so many, the next, and so on for an eighth."""
    scores = (statistics.NormalDist().inv_cdf(j / paths) for j in range(1, 1 + paths // 8))
    return np.array([0, *(math.erfc(-_STRETCH * score / math.sqrt(2)) / 2 for score in scores)])


def _stretched(states: Floats) -> Floats:
    """A component that keeps its sign is stretched in its logarithm."""
    middle = np.median(states[:, :_FEWEST_PATHS], axis=1, keepdims=True)
    signed = np.all(states * middle > 0, axis=1, keepdims=True)
    return np.where(signed, middle * (states / middle) ** _STRETCH, middle + _STRETCH * (states - middle))


def far_tail(observation: Observation, sizes: Sizes) -> Callable[[float], Floats] | None:
    """For each output, what so many paths may all miss. It is never more than the noise of as many plain
    ones, since the true states may have far lighter tails."""
    sde, function = observation.spec, observation.function.handle
    count = min(_MOST_VALUES // max(function.inputs, function.outputs), _PATHS)
    if sde.domain is not None or count < _FEWEST_PATHS:
        return None
    states, chances = observed_states(observation, sizes._replace(paths=count)), _chances(count)
    bounds = np.repeat(np.transpose(forward_equation(sde).reach), observation.times.size, axis=1)[..., None]
    with np.errstate(all="ignore"):
        try:
            near, far = function(states), function(np.clip(_stretched(states), *bounds))
        except Exception:  # a callback need not hold out there
            return None
        gaps = np.nan_to_num(abs(far - near.mean(axis=1, keepdims=True)), posinf=0)
        gaps, spreads = -np.sort(-gaps)[:, : chances.size - 1], np.nan_to_num(near.std(axis=1))

    def missed(paths: float) -> Floats:
        seen = gaps[:, : np.searchsorted(chances, _SEEN / paths)][:, -1:]
        excess = np.einsum("qj,j", np.maximum(gaps - seen, 0), np.diff(np.minimum(chances, MISSED / paths)))
        return np.asarray(np.minimum(excess, QUANTILE * spreads / math.sqrt(paths)))

    return missed
