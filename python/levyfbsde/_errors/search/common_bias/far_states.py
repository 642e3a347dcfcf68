"""What a function does beyond the few paths that Sobol's points, control variates or hedges need.

Paths whose distances from the middle are doubled show that. If a share Φ(-s) of them passes some deviation of
the function, then under normal noise a share Φ(-2s) of the true paths does, in any dimension.
"""

import functools
import math
import statistics
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .... import _core
from ...._simulation.means import Observation, Sizes, stopped_states
from ...._simulation.settings import forward_equation
from ...._support.arguments import Floats
from ..error_model import MISSED, QUANTILE

_STRETCH = 2
_PATHS, _FEWEST_PATHS = 4096, 1024  # the first give a chance of 1e-5 within a half
_MOST_VALUES = 2**19
_MOST_STEPS = 128  # on more, those paths would cost more than a search's first sample
_USUAL = 4  # of the true states, whose deviation a search's first sample has nearly always shown too
_TAIL_PATHS, _HEAVY_POWER = 128, 2.5  # they give a tail's power within a fifth, so this one may be 2
_CELLS = 16  # of the way from a state to its far one
_ROUGH = 1 / 4  # of the second differences, that the sixth pass unless a wave is longer than eight cells
_ROUNDING, _TINY = 1e-9, np.finfo(float).tiny
_SEEN = 30  # paths of a sample, whose deviation it has surely shown even if their chance is misjudged


@functools.cache
def _chances(paths: int) -> Floats:
    """The true ones, of passing the largest deviation of so many, the next, and so on for an eighth."""
    scores = (statistics.NormalDist().inv_cdf(j / paths) for j in range(1, 1 + paths // 8))
    return np.array([0, *(math.erfc(-_STRETCH * score / math.sqrt(2)) / 2 for score in scores)])


def stretched(states: Floats, factor: float = _STRETCH) -> Floats:
    """A component that keeps its sign is stretched in its logarithm."""
    middle = np.median(states[:, :_FEWEST_PATHS], axis=1, keepdims=True)
    signed = np.all(states * middle > 0, axis=1, keepdims=True)
    return np.where(signed, middle * (states / middle) ** factor, middle + factor * (states - middle))


def _inside(observation: Observation, states: Floats) -> Any:
    sde, times = observation.spec, observation.times
    if sde.domain is None:
        return True
    points = np.vstack([np.repeat(times, states.shape[1]), states.reshape(sde.shape.d, -1)])
    return (sde.domain.handle(points).reshape(-1, states.shape[1]) > 0).all(axis=0)


def _abrupt_change(
    function: _core.Function, near: Floats, far: Floats, gaps: Floats, usual: Floats
) -> Floats:
    """Where the function has a step or a kink on the way from a near state to its far one, it departs from
    the parabola on which it sets out. This is the mean of those departures, or of their `gaps` if these are
    less, that pass what is `usual`."""
    if not near.size:
        return np.zeros(len(gaps))
    shares = np.linspace(0, 1, _CELLS + 1)[:, None]
    with np.errstate(all="ignore"):
        try:
            values = function((near[:, None] + shares * (far - near)[:, None]).reshape(len(near), -1))
        except Exception:  # a callback need not hold on the way
            return np.zeros(len(gaps))
        values = values.reshape(len(values), _CELLS + 1, -1)
        slopes, bends, sixth = (np.diff(values, order, axis=1) for order in (1, 2, 6))
        both = np.minimum(sixth.max(axis=1), -sixth.min(axis=1))  # since steep growth has one sign
        rough = both > _ROUGH * abs(bends).max(axis=1) + _ROUNDING * abs(values).max(axis=1)
        parabola = values[:, 0] + _CELLS * slopes[:, 0] + math.comb(_CELLS, 2) * bends[:, 0]
        found = np.fmin(gaps, abs(values[:, -1] - parabola))
    counted = rough & (found > usual)
    return np.asarray(np.sum(found, axis=1, where=counted) / np.maximum(counted.sum(axis=1), 1))


def _largest(gaps: Floats, count: int) -> Floats:
    return -np.sort(-np.nan_to_num(gaps, posinf=0))[:, :count]


def _lacks_variance(values: Floats) -> NDArray[np.bool_]:
    """Whether the largest deviations of each row may fall like a power below 2. That is Hosking and Wallis's
    fit of a generalised Pareto law, which an atom would mislead."""
    largest = _largest(abs(values - np.median(values, axis=1, keepdims=True)), 2 * _TAIL_PATHS)
    excess = largest[:, :_TAIL_PATHS] - largest[:, _TAIL_PATHS, None]
    mean, weighted = excess.mean(axis=1), (excess * np.arange(_TAIL_PATHS)).mean(axis=1) / _TAIL_PATHS
    return np.asarray(
        (mean / (2 * weighted) - 2 > 1 / (_HEAVY_POWER - 1)) & (largest[:, _TAIL_PATHS] > largest[:, -1])
    )


class FarTail(NamedTuple):
    missed: Callable[[float], Floats]  # by so many paths, of each output
    heavy: NDArray[np.bool_]


def far_tail(observation: Observation, sizes: Sizes, hedged: bool = False) -> FarTail | None:
    """What lies beyond a step or a kink may have any chance that the paths cannot rule out. The rest counts
    unless it is `hedged`, but for no more than the noise of plain paths, since true tails may be lighter."""
    sde, function = observation.spec, observation.function.handle
    count = min(_MOST_VALUES // max(function.inputs, function.outputs), _PATHS)
    if count < _FEWEST_PATHS:
        return None
    chances, sizes = _chances(count), sizes._replace(paths=count, steps=min(sizes.steps, _MOST_STEPS))
    bounds = np.repeat(np.transpose(forward_equation(sde).reach), observation.times.size, axis=1)[..., None]
    with np.errstate(all="ignore"):
        try:
            states, exits = stopped_states(sde, sizes, observation.times)
            far = np.clip(stretched(states := states.reshape(-1, count)), *bounds)
            kept, near = np.isinf(exits) & _inside(observation, far), function(states)
            far = np.where(kept, far, states)
            mean = near.mean(axis=1, keepdims=True)
            gaps = np.nan_to_num(abs((values := function(far)) - mean), posinf=0) * kept
        except Exception:  # a callback need not hold out there, and even steps may not follow the equation
            return None
        largest, spreads = _largest(gaps, chances.size - 1), np.nan_to_num(near.std(axis=1))
        usual = _largest(abs(near - mean), _USUAL)[:, -1:]
        # The foot of a smooth step or kink looks heavy too, but not further out.
        heavy = _lacks_variance(near) & ~np.isfinite(function.ranges()).all(axis=0)
        heavy = heavy & _lacks_variance(values) if heavy.any() else heavy
    own = np.argsort(-(gaps / np.maximum(largest[:, :1], _TINY)).max(axis=0))[: chances.size - 1]
    own = own[(gaps[:, own] > usual).any(axis=0)]
    abrupt = functools.cache(
        functools.partial(_abrupt_change, function, states[:, own], far[:, own], gaps[:, own], usual)
    )
    if hedged:
        size = abrupt()
        return FarTail(lambda paths: MISSED / paths * size, heavy)

    def missed(paths: float) -> Floats:
        seen, rare = largest[:, : np.searchsorted(chances, _SEEN / paths)][:, -1:], MISSED / paths
        excess = np.einsum("qj,j", np.maximum(largest - seen, 0), np.diff(np.minimum(chances, rare)))
        most = QUANTILE * spreads / math.sqrt(paths)
        found: Floats = np.minimum(excess, most)
        return np.maximum(found, rare * abrupt()) if np.any(rare * largest[:, 0] > most) else found

    return FarTail(missed, heavy)
