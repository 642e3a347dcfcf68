"""How much a payoff may differ on states that no path has reached.

A payoff that is the same on nearly all paths leaves hardly any noise, which must not pass for certainty: n
paths bound the chance of what they missed by about 3 / n, and no better.
"""

from collections.abc import Callable

import numpy as np

from ..._problems.spec import ForwardSpec
from ..._simulation.means import Observation, Sizes, observed_states, stopped_states
from ..._solving.fitting import Fitted
from ..._solving.solution import Settings
from ..._support.arguments import Floats

MISSED = 3.0  # events that a sample misses with a chance of 5%

_PATHS = 64
_USUAL = [0.1, 0.9]  # the quantiles between which a flat payoff has one value
_DOUBLINGS = 48  # of the states' spread, which reach the tail of any law in use


def _rare_jump(sde: ForwardSpec) -> float:
    """The mean size of the jumps that paths may all have missed, or 1 if they have none."""
    sizes = [one.moment(1) / rate for one in sde.measures if 0 < (rate := one.moment(0)) < np.inf]
    return max((size if np.isfinite(size) else 1.0 for size in sizes), default=0.0)


def _usual(values: Floats, nearly: bool) -> Floats:
    """For each row the value that all, or nearly all, of it has, or else NaN."""
    low, high = np.quantile(values, _USUAL if nearly else [0, 1], axis=1, method="nearest")
    return np.where(low == high, low, np.nan)


def _further_out(
    function: Callable[[Floats], Floats], usual: Floats, states: Floats, sde: ForwardSpec, jumps: bool
) -> Floats:
    """For each output, its mean distance from `usual` where that first shows, as the states spread. With
    `jumps`, a component that no path has moved starts from the size of one."""
    centre = np.median(states, axis=1, keepdims=True)
    offsets = states - centre
    signs = np.random.default_rng(0).standard_normal(states.shape)
    offsets = np.where(np.ptp(states, axis=1, keepdims=True) == 0, jumps * _rare_jump(sde) * signs, offsets)
    bounds = np.repeat(sde.bounds, len(states) // sde.shape.d, axis=1)[..., None]
    sizes, pending = np.zeros(len(usual)), np.isfinite(usual)
    for doubling in range(_DOUBLINGS if offsets.any() else 1):
        if not pending.any():
            break
        try:
            values = function(np.clip(centre + 2.0**doubling * np.hstack([offsets, -offsets]), *bounds))
        except Exception:
            break
        gaps = np.nan_to_num(abs(values - usual[:, None]), posinf=0)
        counts = np.count_nonzero(gaps, axis=1)
        sizes += np.where(pending, gaps.sum(axis=1) / np.maximum(counts, 1), 0)
        pending &= counts == 0
    return sizes


def unseen_outputs(observation: Observation, sizes: Sizes, nearly: bool = False) -> Floats:
    """For each output of an expectation; 0 unless it is flat, or if that is enough `nearly` so."""
    states, function = observed_states(observation, sizes._replace(paths=_PATHS)), observation.function.handle
    with np.errstate(all="ignore"):
        return _further_out(function, _usual(function(states), nearly), states, observation.spec, nearly)


def unseen_payoff(fitted: Fitted, how: Settings, nearly: bool = False) -> tuple[float, float]:
    """The same for the terminal function and the boundary, and then their usual value. Tilted paths have gone
    where those differ."""
    problem, model = fitted.spec, fitted.model
    sde = problem.forward
    if model.tilted:
        return 0.0, np.nan
    sizes = Sizes(1, _PATHS, model.truncations, how.small_jumps, how.grid, 0, how.order)
    paths, exits = stopped_states(sde, sizes, model.grid[1:])
    ends, left = paths[:, -1], np.isfinite(exits)
    if not exits.any():  # the start is outside
        return 0.0, np.nan

    def boundary(states: Floats) -> Floats:
        points = np.vstack([np.resize(np.minimum(exits, sde.T), states.shape[1]), states])
        return np.zeros((1, states.shape[1])) if problem.boundary is None else problem.boundary.handle(points)

    with np.errstate(all="ignore"):
        try:
            usual = _usual(np.where(left, boundary(ends), problem.terminal.handle(ends)), nearly)
        except Exception:
            return 0.0, np.nan
        functions = [problem.terminal.handle, *[boundary] * (sde.domain is not None)]
        return max(
            float(_further_out(function, usual, ends, sde, nearly)[0]) for function in functions
        ), float(usual[0])
