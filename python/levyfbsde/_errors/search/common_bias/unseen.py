"""How much a payoff may differ on states that no path has reached.

A payoff that is the same on nearly all paths leaves hardly any noise, which must not pass for certainty: n
paths bound the chance of what they missed by about 3 / n, and no better.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .... import _core
from ...._measures.measure import core_measure
from ...._problems.spec import BackwardSpec, ForwardSpec, jump_changes
from ...._simulation.means import Observation, Sizes, observed_states, stopped_states
from ...._simulation.settings import forward_equation
from ...._solving.fitting import Fitted
from ...._solving.solution import Settings
from ...._support.arguments import Floats
from ...._tracing.coefficients import Traced
from ...._tracing.graphs import CODES, Graph
from .far_states import stretched
from .resolution import LONG_AFTER

_PATHS = 64
_OUTERMOST = 3  # of those, which may have met a rare kink by chance
_USUAL = [0.1, 0.9]  # the quantiles between which a flat payoff has one value
_ROUNDING = 1e-12  # of a payoff's size or range
_SLIGHT = 1e-3  # of its range, within which a payoff is nearly flat, as the tail of a smooth step is
_FIT_ROUNDING = 1e-7  # of a polynomial that is fitted to a payoff, and read further out
_FAR = 4  # times the states' distances from their middle, which then reach nine deviations
_NEAR_DOUBLINGS = 4  # beyond which a cap or a floor is there to guard the arithmetic
_AXES = 8  # measures, that are tried
_LARGEST_TERMS = 16  # of a series, on a path
_DATES = 8  # at which actions are tried
_FEWEST_LEARNT = 32  # paths of a fit with some kind of jump, from which its decisions after one are measured
_MOST_VALUES = 2**22  # of a function, at once
_FURTHER = 1.25  # times the spread at which a change first shows, since it may barely do so there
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


def ranges_within_reach(
    function: Callable[[Floats], Floats], ranges: Floats, states: Floats, sde: ForwardSpec
) -> Floats:
    """The `ranges` of its trace, but infinite for an output whose cap or floor only guards the arithmetic.

    It varies by a slight share of its range, and grows outward less steeply than the tail of a smooth step.
    """
    if not np.isfinite(widths := ranges[1] - ranges[0]).any():
        return ranges
    bounds = np.repeat(np.transpose(forward_equation(sde).reach), len(states) // sde.shape.d, axis=1)
    try:
        near, far = function(states), function(np.clip(stretched(states, _FAR), *bounds[..., None]))
    except Exception:  # a boundary need not hold there
        return ranges
    spread, change = np.ptp(np.quantile(near, _USUAL, axis=1), axis=0), np.ptp(far, axis=1)
    seen = np.where(spread > 0, spread, change)
    guarded = (_SLIGHT * change < seen) & (seen < _SLIGHT * widths)
    return np.where(guarded, [[-np.inf], [np.inf]], ranges)


def _distance(
    function: Callable[[Floats], Floats],
    ranges: Floats,
    usual: Floats,
    states: Floats,
    sde: ForwardSpec,
    jumps: bool,
    doublings: int = _DOUBLINGS,
) -> Floats:
    """For each output, how far from `usual` its range reaches. If that has no end, the mean distance where it
    first shows, as the states spread. With `jumps`, a component that no path has moved starts from one."""
    centre = np.median(states, axis=1, keepdims=True)
    signs = np.random.default_rng(0).standard_normal(states.shape)
    offsets = np.where(
        np.ptp(states, axis=1, keepdims=True) > 0, states - centre, jumps * _rare_jump(sde) * signs
    )
    reach = abs(ranges - usual).max(axis=0)
    sizes = np.where(np.isfinite(reach) & offsets.any(), reach, 0.0)
    pending = np.isinf(reach) & offsets.any()
    if not pending.any():
        return sizes
    limits = np.transpose(forward_equation(sde).reach)
    bounds = np.repeat(limits, len(states) // sde.shape.d, axis=1)[..., None]
    for doubling in range(doublings):
        try:
            near, far = (
                function(np.clip(centre + 2.0**doubling * times * np.hstack([offsets, -offsets]), *bounds))
                for times in (1, _FURTHER)
            )
        except Exception:  # a callback need not hold out there
            break
        gaps = np.nan_to_num(abs(np.array([near, far]) - usual[:, None]), posinf=0)
        counts = np.count_nonzero(gaps > _ROUNDING * abs(usual[:, None]), axis=2)
        sizes += np.where(
            pending & (counts[0] > 0), (gaps.sum(axis=2) / np.maximum(counts, 1)).max(axis=0), 0
        )
        if not (pending := pending & (counts[0] == 0)).any():
            break
    return sizes


def _after_large_jumps(function: _core.Function, usual: Floats, states: Floats, sde: ForwardSpec) -> Floats:
    """For each output, its mean distance from `usual` after those jumps that change it. Under a heavy tail
    that is far more than where it first shows."""
    centre, found = np.median(states, axis=1).reshape(sde.shape.d, -1, 1), np.zeros(usual.size)
    for j, measure in enumerate(map(core_measure, sde.measures[:_AXES] if np.isfinite(usual).any() else ())):
        if measure.dimension:
            continue
        sizes, weights = _core.Truncated(measure, _LARGEST_TERMS / sde.T).quadrature(True, None)
        times, start = np.full(sizes.size, sde.T), np.repeat(centre[:, -1], sizes.size, axis=1)
        if usual.size * sizes.size > _MOST_VALUES:
            continue
        try:
            changes = list(jump_changes(sde, times, start))[j](sizes)
            landed = np.clip(centre + changes[:, None], *sde.bounds[..., None, None])
            gaps = np.nan_to_num(abs(function(landed.reshape(len(states), -1)) - usual[:, None]), posinf=0)
        except Exception:  # a callback need not hold out there
            continue
        masses = weights / sizes**2 * (gaps > _ROUNDING * abs(usual[:, None]))
        masses *= masses * sde.T > _ROUNDING
        found = np.fmax(found, (masses * gaps).sum(axis=1) / masses.sum(axis=1))
    return found


def _beyond_trend(function: Callable[[Floats], Floats], states: Floats, sde: ForwardSpec) -> Floats:
    """For each output that is affine or quadratic in all but the outermost states, how far it departs from
    that a little further out; 0 for the others. Hedges and controls leave such an output no spread either."""
    centre, scale = states.mean(axis=1, keepdims=True), states.std(axis=1, keepdims=True)
    if not (moving := scale[:, 0] > _ROUNDING * abs(centre[:, 0])).any() or 2 * moving.sum() >= _PATHS:
        return np.zeros(1)

    def monomials(x: Floats) -> Floats:
        u = (x - centre)[moving] / scale[moving]
        squares = [u[i] * u[: i + 1] for i in range(len(u)) if len(u) * (len(u) + 3) < _PATHS]
        return np.vstack([np.ones(x.shape[1]), u, *squares])

    inner = states[:, np.argsort(abs(monomials(states)).max(axis=0))[: _PATHS - _OUTERMOST]]
    values = np.nan_to_num(function(inner), posinf=0, neginf=0)
    trend = np.linalg.lstsq(monomials(inner).T, values.T)[0].T

    def departure(x: Floats) -> Floats:
        own = function(x)
        gaps = own - trend @ monomials(x)
        return np.where(abs(gaps) > _FIT_ROUNDING * abs(own).max(axis=1, keepdims=True), gaps, 0.0)

    usual = np.where(departure(inner).any(axis=1), np.nan, 0.0)
    return _distance(departure, np.full((2, 1), np.inf), usual, states, sde, True, _NEAR_DOUBLINGS)


def _after_rare_jumps(
    function: Callable[[Floats], Floats], sde: ForwardSpec, sizes: Sizes, times: Floats, states: Floats
) -> tuple[Floats, float]:
    """The deviation of each output, were jumps that few paths have as common as one on each; and the chance
    of the rarest."""
    counts, rates = np.array([sde.T * measure.moment(0) for measure in sde.measures]), np.ones(1)
    if sde.intensity is not None:
        ends = states.reshape(sde.shape.d, times.size, -1)[:, times.argmax()]
        rates = np.median(
            sde.intensity.handle(np.vstack([np.linspace(0, sde.T, ends.shape[1]), ends])), axis=1
        )
    if not (rare := (counts > 0) & (counts * rates < _USUAL[0])).any():
        return np.zeros(1), 0.0
    signature = sde.drift.signature
    factors = Graph.constant(signature.inputs, np.where(rare, 1 / counts, rates))
    common = replace(sde, intensity=Traced(signature, counts.shape, factors))
    try:
        values = function(stopped_states(common, sizes, times)[0].reshape(-1, sizes.paths))
    except Exception:  # no function need hold after several of them
        return np.zeros(1), 0.0
    return np.nan_to_num(values.std(axis=1), posinf=0), float((counts * rates)[rare].min())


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
    states = observed_states(observation, few)
    with np.errstate(all="ignore"):
        ranges = ranges_within_reach(function, function.ranges(), states, sde)
        usual = _usual(function(states), ranges, nearly)
        if np.isfinite(usual).any():
            states = _unstopped(sde, few, observation.times, states)
        found = _distance(function, ranges, usual, states, sde, nearly)
        if nearly:
            found = np.maximum(found, _after_large_jumps(function, usual, states, sde))
        if nearly and np.isnan(usual).any():
            found = np.where(np.isnan(usual), _beyond_trend(function, states, sde), found)
        if (
            nearly
            and sde.domain is not None
            and _few_last(stopped_states(sde, few, observation.times)[1], sde.T)
        ):
            start = np.repeat(sde.x0, observation.times.size)[:, None]
            gaps = abs(function(start) - function(observed_states(observation, few)))
            found = np.maximum(found, np.nan_to_num(gaps, posinf=0).mean(axis=1))
        if nearly:
            found = np.maximum(found, _after_rare_jumps(function, sde, few, observation.times, states)[0])
    return found


class Unseen(NamedTuple):
    """The arrays have an entry for each component of Y."""

    size: Floats
    usual: Floats  # the payoff's value, if it is flat
    jumps: Floats  # the part of `size` that rare jumps make
    chance: float  # of the rarest

    def unlearnt(self, paths: int) -> Floats:
        """What actions may lose after jumps that hardly any of a fit's paths had."""
        return self.jumps * self.chance * max(1 - self.chance * paths / _FEWEST_LEARNT, 0) ** 2


def unseen_payoff(fitted: Fitted, how: Settings, nearly: bool = False) -> Unseen:
    """The same for the terminal function, the boundary and the actions."""
    model, problem = fitted.model, fitted.spec
    sizes = Sizes(1, _PATHS, model.truncations, how.small_jumps, how.grid, 0, how.order)
    paths, exits = stopped_states(problem.forward, sizes, model.grid[1:])
    if model.tilted or not exits.any():  # paths have gone where the payoff is, or the start is outside
        return Unseen(np.zeros(problem.k), np.full(problem.k, np.nan), np.zeros(problem.k), 0.0)
    jumps, gains, chance, ends = np.zeros(problem.k), np.zeros(problem.k), 0.0, paths[:, -1]
    if nearly:
        with np.errstate(all="ignore"):
            payoffs, T = functools.partial(_payoffs, problem), np.array([problem.forward.T])
            deviations, chance = _after_rare_jumps(payoffs, problem.forward, sizes, T, ends)
            jumps += deviations.reshape(-1, min(problem.k, deviations.size)).max(axis=0)
            gains += _unseen_gains(problem, ends) if problem.obstacles else 0
    found = [
        _unseen_payoff(part, model, sizes, ends, exits, nearly, *rare)
        for part, *rare in zip(fitted.components, jumps, gains, strict=True)
    ]
    size, usual = np.transpose(found)
    return Unseen(size, usual, jumps, chance)


def _payoffs(problem: BackwardSpec, states: Floats) -> Floats:
    """The terminal values, and then the same after an action at each of some exercise times."""
    y = problem.terminal.handle(states)
    if not problem.obstacles:
        return y
    dates = np.linspace(0, problem.forward.T, _DATES) if problem.exercise is None else problem.exercise
    acted = [y]
    for t in dates[np.unique(np.linspace(0, dates.size - 1, _DATES).astype(int))]:
        points, own = np.vstack([np.full(states.shape[1], t), states, y]), y
        for function, bound in ((problem.obstacle, np.fmax), (problem.ceiling, np.fmin)):
            own = own if function is None else bound(own, function.handle(points[: function.handle.inputs]))
        acted.append(own)
    return np.vstack(acted)


def _unseen_payoff(
    problem: BackwardSpec,
    model: _core.Model,
    sizes: Sizes,
    ends: Floats,
    exits: Floats,
    nearly: bool,
    jumps: float,
    gain: float,
) -> tuple[float, float]:
    """`jumps` and `gain` are what rare jumps and rare actions may change."""
    sde, terminal, given = problem.forward, problem.terminal.handle, problem.boundary
    times = np.minimum(exits, sde.T)
    with np.errstate(all="ignore"):
        try:
            left = 0.0 if given is None else given.handle(np.vstack([times, ends]))
            ranges = ranges_within_reach(terminal, terminal.ranges(), ends, sde)
            usual = _usual(np.where(np.isfinite(exits), left, terminal(ends)), ranges, nearly)
        except Exception:  # each need not hold where the other applies
            return 0.0, np.nan
        hidden = _unseen_source(problem, model.grid, ends) if nearly else 0.0
        if np.isnan(usual[0]) and nearly:
            if np.isinf(exits).all():
                hidden += float(_beyond_trend(terminal, ends, sde)[0])
            if sde.domain is not None and np.isfinite(exits).mean() <= _USUAL[0]:
                hidden += float(np.nan_to_num(abs(left - terminal(ends)), posinf=0).mean())
            if _few_last(exits, sde.T):
                hidden += float(np.nan_to_num(abs(left - terminal(sde.x0[:, None])), posinf=0).mean())
        if np.isnan(usual[0]):
            return hidden + jumps + gain, np.nan
        states = _unstopped(sde, sizes._replace(steps=len(model.grid) - 1), np.array([sde.T]), ends)
        found = [_distance(terminal, ranges, usual, states, sde, nearly)]
        found += [_after_large_jumps(terminal, usual, states, sde)] if nearly else []
        found += [abs(usual)] * (sde.domain is not None and given is None)
        for function, least in ((given, -np.inf), (problem.obstacle, usual[0])):
            if function is not None:
                timed = functools.partial(_at_all_times, function.handle, sde.T, least)
                ranges = ranges_within_reach(timed, np.maximum(function.handle.ranges(), least), states, sde)
                found.append(_distance(timed, ranges, usual, states, sde, nearly))
    size = max(jumps, gain, float(np.max(found)))
    return hidden + size, float(usual[0])


def _few_last(exits: Floats, T: float) -> bool:
    """Whether hardly any path lasts to T, and yet exits go on for long enough that some may."""
    return bool(np.isinf(exits).mean() <= _USUAL[0] and LONG_AFTER * exits.max() > T)


def _unseen_gains(problem: BackwardSpec, states: Floats) -> Floats:
    """By how much an action changes each terminal value, if it hardly ever does."""

    def gains(x: Floats) -> Floats:
        values = _payoffs(problem, x).reshape(-1, problem.k, x.shape[1])
        return np.asarray(abs(values - values[0]).max(axis=0))

    ranges = np.array([[0], [np.inf]])
    try:
        usual = _usual(gains(states), ranges, True)
    except Exception:  # they need not hold where a path has stopped
        return np.zeros(problem.k)
    return _distance(gains, ranges, usual, states, problem.forward, True, _NEAR_DOUBLINGS)


def inherited(problem: BackwardSpec, sizes: Floats, y0: Floats) -> Floats:
    """Under a coupled driver, what one component misses may reach any other, and in that one's units."""
    from scipy.linalg import expm

    assert problem.driver is not None
    driver, sde, nudges = problem.driver.handle, problem.forward, _FIT_ROUNDING * (abs(y0) + sizes)
    points, y = np.zeros((driver.inputs, problem.k + 1)), slice(1 + sde.shape.d, 1 + sde.shape.d + problem.k)
    points[: y.stop] = np.concatenate([[sde.T / 2], sde.x0, y0])[:, None]
    points[y, 1:] += np.diag(nudges)
    with np.errstate(all="ignore"):
        try:
            values = driver(points)
            flow = expm(sde.T * np.nan_to_num((values[:, 1:] - values[:, :1]) / nudges, posinf=0, neginf=0))
        except Exception:  # a callback need not hold there
            flow = np.eye(problem.k)
        return np.asarray(np.maximum(np.nan_to_num(abs(flow) @ sizes, posinf=0), sizes.max()))


def _unseen_source(problem: BackwardSpec, grid: Floats, states: Floats) -> float:
    """The same for the driver's dependence on x, over the whole horizon. It is read at three times, and at
    y = 1 and no z or gamma, so that a rate of discount shows too."""
    driver, sde = problem.driver, problem.forward
    if driver is None or not any(map(driver.handle.reads, range(1, (y := 1 + sde.shape.d)))):
        return 0.0

    def source(x: Floats) -> Floats:
        points = np.zeros((driver.handle.inputs, 3, x.shape[1]))
        points[0], points[1:y], points[y] = np.array(grid)[[0, len(grid) // 2, -2], None], x[:, None], 1
        return driver.handle(points.reshape(len(points), -1)).reshape(3, -1)

    ranges = np.array([[-np.inf], [np.inf]])
    if (graph := driver.graph) is not None:
        nodes, values = graph.nodes.copy(), graph.values.copy()
        held = np.flatnonzero((nodes[:, 0] == CODES["input"]) & (nodes[:, 1] >= y))
        values[held], nodes[held] = nodes[held, 1] == y, (CODES["constant"], 0, 0, 0)
        ranges = replace(graph, nodes=nodes, values=values).compile(driver.name).ranges()
    try:
        ranges = ranges_within_reach(source, ranges, states, sde)
        usual = _usual(source(states), ranges, True)
        flat = _distance(source, ranges, usual, states, sde, True, _NEAR_DOUBLINGS)
        return sde.T * float(np.where(np.isnan(usual), _beyond_trend(source, states, sde), flat).max())
    except Exception:  # a callback need not hold at that y
        return 0.0


def _at_all_times(function: _core.Function, T: float, least: float, states: Floats) -> Floats:
    return np.maximum(function(np.vstack([np.linspace(0, T, states.shape[1]), states])), least)
