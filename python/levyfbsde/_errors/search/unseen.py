"""How much a payoff may differ on states that no path has reached.

A payoff that is the same on nearly all paths leaves hardly any noise, which must not pass for certainty: n
paths bound the chance of what they missed by about 3 / n, and no better.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ... import _core
from ..._problems.spec import ForwardSpec
from ..._simulation.means import Observation, Sizes, observed_states, stopped_states
from ..._solving.fitting import Fitted
from ..._solving.solution import Settings
from ..._support.arguments import Floats

MISSED = 3.0  # events that a sample misses with a chance of 5%

_PATHS = 64
_USUAL = [0.1, 0.9]  # the quantiles between which a flat payoff has one value
_ROUNDING = 1e-12  # of a payoff's size or range
_SLIGHT = 1e-3  # of its range, within which a payoff is nearly flat, as the tail of a smooth step is
_DOUBLINGS = 48  # of the states' spread, which reach the tail of any law in use


def _rare_jump(sde: ForwardSpec) -> float:
    """The mean size of the jumps that paths may all have missed; 1 stands for an infinite one."""
    sizes = [one.moment(1) / rate for one in sde.measures if 0 < (rate := one.moment(0)) < np.inf]
    return max((size if np.isfinite(size) else 1.0 for size in sizes), default=0.0)


def _usual(values: Floats, ranges: Floats, nearly: bool) -> Floats:
    """For each row the value that all, or nearly all, of it has, or else NaN."""
    low, high = np.quantile(values, _USUAL if nearly else [0, 1], axis=1, method="nearest")
    widths = np.nan_to_num(ranges[1] - ranges[0], posinf=0) * (_SLIGHT if nearly else _ROUNDING)
    return np.where(high - low <= np.maximum(_ROUNDING * abs(low), widths), low, np.nan)


def _distance(
    function: Callable[[Floats], Floats],
    ranges: Floats,
    usual: Floats,
    states: Floats,
    sde: ForwardSpec,
    jumps: bool,
) -> Floats:
    """For each output, how far from `usual` its range reaches. If that has no end, the mean distance where it
    first shows, as the states spread. With `jumps`, a component that no path has moved starts from one."""
    centre = np.median(states, axis=1, keepdims=True)
    signs = np.random.default_rng(0).standard_normal(states.shape)
    offsets = np.where(
        np.ptp(states, axis=1, keepdims=True) > 0, states - centre, jumps * _rare_jump(sde) * signs
    )
    bounds = np.repeat(sde.bounds, len(states) // sde.shape.d, axis=1)[..., None]
    reach = abs(ranges - usual).max(axis=0)
    sizes = np.where(np.isfinite(reach) & offsets.any(), reach, 0.0)
    pending = np.isinf(reach) & offsets.any()
    for doubling in range(_DOUBLINGS):
        if not pending.any():
            break
        try:
            values = function(np.clip(centre + 2.0**doubling * np.hstack([offsets, -offsets]), *bounds))
        except Exception:  # a callback need not hold out there
            break
        gaps = np.nan_to_num(abs(values - usual[:, None]), posinf=0)
        counts = np.count_nonzero(gaps > _ROUNDING * abs(usual[:, None]), axis=1)
        sizes += np.where(pending & (counts > 0), gaps.sum(axis=1) / counts, 0)
        pending &= counts == 0
    return sizes


def _unstopped(sde: ForwardSpec, sizes: Sizes, times: Floats, stopped: Floats) -> Floats:
    """States as paths would reach them without the domain, since those that have stopped may all be alike."""
    if sde.domain is None:
        return stopped
    try:
        return stopped_states(replace(sde, domain=None, monitor=None), sizes, times)[0].reshape(stopped.shape)
    except _core.NumericalError:  # the equation may hold only within it
        return stopped


def unseen_outputs(observation: Observation, sizes: Sizes, nearly: bool = False) -> Floats:
    """For each output of an expectation; 0 unless it is flat, or `nearly` so."""
    sde, function, few = observation.spec, observation.function.handle, sizes._replace(paths=_PATHS)
    states, ranges = observed_states(observation, few), function.ranges()
    with np.errstate(all="ignore"):
        usual = _usual(function(states), ranges, nearly)
        if np.isfinite(usual).any():
            states = _unstopped(sde, few, observation.times, states)
        return _distance(function, ranges, usual, states, sde, nearly)


def unseen_payoff(fitted: Fitted, how: Settings, nearly: bool = False) -> tuple[float, float]:
    """The same for the terminal function, the boundary and the obstacle, and then their usual value."""
    problem, model = fitted.spec, fitted.model
    sde, terminal, given = problem.forward, problem.terminal.handle, problem.boundary
    sizes = Sizes(1, _PATHS, model.truncations, how.small_jumps, how.grid, 0, how.order)
    paths, exits = stopped_states(sde, sizes, model.grid[1:])
    if model.tilted or not exits.any():  # paths have gone where the payoff is, or the start is outside
        return 0.0, np.nan
    ends, times = paths[:, -1], np.minimum(exits, sde.T)
    with np.errstate(all="ignore"):
        try:
            left = 0.0 if given is None else given.handle(np.vstack([times, ends]))
            usual = _usual(np.where(np.isfinite(exits), left, terminal(ends)), terminal.ranges(), nearly)
        except Exception:  # each need not hold where the other applies
            return 0.0, np.nan
        if np.isnan(usual[0]):
            return 0.0, np.nan
        states = _unstopped(sde, sizes._replace(steps=len(model.grid) - 1), np.array([sde.T]), ends)
        found = [_distance(terminal, terminal.ranges(), usual, states, sde, nearly)]
        found += [abs(usual)] * (sde.domain is not None and given is None)
        for function, least in ((given, -np.inf), (problem.obstacle, usual[0])):
            if function is not None:
                timed = functools.partial(_at_all_times, function.handle, sde.T, least)
                ranges = np.maximum(function.handle.ranges(), least)
                found.append(_distance(timed, ranges, usual, states, sde, nearly))
    return float(np.max(found)), float(usual[0])


def _at_all_times(function: _core.Function, T: float, least: float, states: Floats) -> Floats:
    return np.maximum(function(np.vstack([np.linspace(0, T, states.shape[1]), states])), least)
