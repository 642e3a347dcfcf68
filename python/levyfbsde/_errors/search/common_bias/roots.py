"""What steps get wrong where a root in the diffusion vanishes.

Within one step's noise of that state the law of a step has the right moments, but not the right shape. Its
bias need not fall from one grid to the next, so nested grids cannot show it.
"""

from collections.abc import Iterator

import numpy as np

from .... import _core
from ...._problems.spec import ForwardSpec
from ...._support.arguments import Floats
from .pathwise import Unresolved

_MOST_SCANNED = 16  # components
_VANISHING = 1 / 10  # of an entry of the diffusion, beside its median
_LINE_POINTS, _ZOOMS = 65, 6  # each narrows the place of a zero to a 32nd
_DISTANCES = np.array([1e-6, 1e-4])  # from that zero, as shares of the line
_ROOT_POWERS = 0.05, 0.9
# Of a step in the payoff, times the chance of ending within a step's noise of the bound. Against the
# noncentral χ² law, Andersen's reaches 0.03 where its bias is no longer monotone in the steps.
_MISPLACED = 0.04
_HALVINGS = 2.0 ** -np.arange(40)  # of the furthest state's distance from a bound
_STALLED = 0.6  # of a second difference, left by half the distance: a kink leaves 1/2 at most
_ROUNDING = 1e-9


def _noise(sde: ForwardSpec, t: float, states: Floats) -> Floats:
    """The sizes of the diffusion's entries."""
    with np.errstate(all="ignore"):
        return np.nan_to_num(abs(sde.diffusion.handle(np.vstack([np.full(states.shape[1], t), states]))))


def crosses_root(sde: ForwardSpec, times: Floats, states: Floats) -> bool:
    """Whether an entry of the diffusion vanishes like a root of |x - c|, with paths on both sides. True paths
    may stay there. `states` are by component, time and path."""
    points = np.vstack([np.repeat(times, states.shape[2]), states.reshape(sde.shape.d, -1)])
    sizes = abs(sde.diffusion.handle(points))
    vanishing = np.flatnonzero(sizes.min(axis=1) < _VANISHING * np.median(sizes, axis=1))
    read = [i for i in range(sde.shape.d) if sde.diffusion.handle.reads(1 + i)]
    return any(
        _has_root(sde, entry, points[:, sizes[entry].argmin()], i, points[1 + i].min(), points[1 + i].max())
        for entry in vanishing[:_MOST_SCANNED]
        for i in (read if len(read) <= _MOST_SCANNED else read[entry : entry + 1])
    )


def _has_root(sde: ForwardSpec, entry: int, point: Floats, i: int, first: float, last: float) -> bool:
    """Along the line through a `point` (t, x) on which component i runs from `first` to `last`."""

    def along(places: Floats) -> Floats:
        states = np.repeat(point[1:, None], places.size, axis=1)
        states[i] = places
        return np.asarray(_noise(sde, point[0], states)[entry])

    low, high = first, last
    for _ in range(_ZOOMS):
        places, gap = np.linspace(low, high, _LINE_POINTS, retstep=True)
        zero = places[along(places).argmin()]
        low, high = max(zero - gap, first), min(zero + gap, last)
    beside = zero + np.outer([-1, 1], (last - first) * _DISTANCES).ravel()
    if not first < beside.min() < beside.max() < last:
        return False
    with np.errstate(all="ignore"):
        powers = np.diff(np.log(along(beside)))[::2] / np.diff(np.log(_DISTANCES))
    return bool(np.all((_ROOT_POWERS[0] < powers) & (powers < _ROOT_POWERS[1])))


def steps_near_bounds(
    sde: ForwardSpec, bounds: Floats, payoff: _core.Function, states: Floats, step: float
) -> tuple[tuple[Unresolved, ...], Floats]:
    """The grids whose noise reaches from a bound past a step of the payoff, and the payoff's spread. `states`
    are by component, time and path, and a grid of one part has steps of the length `step`."""
    paths = states.shape[2]
    rows = states.reshape(-1, paths)
    biases: list[tuple[int, Floats]] = []
    with np.errstate(all="ignore"):
        spread = np.nan_to_num(payoff(rows).std(axis=1), posinf=0)
        for i, side in np.argwhere(np.isfinite(bounds))[:_MOST_SCANNED]:
            if any(map(payoff.reads, range(i * states.shape[1], (i + 1) * states.shape[1]))):
                biases += _biases(sde, i, bounds[i, side], payoff, states, step)
    spread = np.max([spread, *(bias / _MISPLACED for _, bias in biases)], axis=0)
    shares = ((parts, np.max(bias / np.where(spread > 0, spread, 1))) for parts, bias in biases)
    return tuple(Unresolved(parts, float(share)) for parts, share in shares if share > _ROUNDING), spread


def _biases(
    sde: ForwardSpec, i: int, bound: float, payoff: _core.Function, states: Floats, step: float
) -> Iterator[tuple[int, Floats]]:
    """For each distance from the bound within which the payoff has a step: the parts of a coarsest grid with
    which the finest one's noise stays within that distance, and the bias of each output until then."""
    gaps = states[i] - bound
    distances = gaps.flat[abs(gaps).argmax()] * _HALVINGS
    nearest = states[..., abs(gaps).min(axis=0).argmin()]
    moved = np.repeat(nearest[..., None], distances.size + 1, axis=2)
    moved[i] = bound + np.append(distances, 0)
    if not sde.drift.handle(np.append(sde.T, moved[:, -1, -1])[:, None])[i].any():
        return  # true paths stay on the bound too, and few end just beside it
    values = np.nan_to_num(payoff(moved.reshape(-1, distances.size + 1)), posinf=0, neginf=0)
    bends = abs(values[:, :-2] - 2 * values[:, 1:-1] + values[:, -1:])
    stalled = bends[:, 1:] * (bends[:, 1:] > _STALLED * bends[:, :-1])
    stalled *= stalled > _ROUNDING * abs(values).max(axis=1, keepdims=True)
    entries = _noise(sde, sde.T, moved[:, -1]).reshape(sde.shape.d, -1, distances.size + 1)[i]
    variances = np.sum(entries**2, axis=0)
    for k in 1 + np.flatnonzero(stalled.any(axis=0) * distances.any()):
        chance = np.mean(abs(gaps) < 2 * abs(distances[k]))
        # The step may lie at half the distance, and the coarsest grid has a quarter of the parts.
        parts = step * variances[k + 1] / distances[k + 1] ** 2 / 4
        yield int(np.ceil(parts)), _MISPLACED * chance * stalled[:, k - 1]
