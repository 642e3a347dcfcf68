"""The states of a few paths, and what a function's values between them show of its steps and steep slopes."""

import contextlib
import dataclasses
from typing import NamedTuple

import numpy as np

from ... import _core
from ..._simulation.means import Sizes, stopped_states
from ..._simulation.settings import forward_equation
from ..._support.arguments import Floats
from ..search.common_bias.resolution import Intervals
from .traces import Indices, Mask
from .variants import Variant

PATHS, _STEPS = 1024, 16
TIMES = np.array([0.137, 0.411, 0.683, 0.957])  # of the horizon, at which the functions of t are read
_STRETCH = 2  # of the points' distances from their middle, which then reach five deviations
_SEGMENTS, _PIECES, _ZOOMS = 128, 16, 4  # between pairs of states, on which a slope is sought
_STEEP = 16  # times the largest slope on the first pieces. A square root reaches 64


class Pilot(NamedTuple):
    """Its paths ignore the domain, as the adjoint's do. Each has a column."""

    points: Floats  # (t, x), at each of the times in turn
    paid: Floats  # the payoff's arguments
    reach: Floats  # the least and the greatest value of each component

    @classmethod
    def of(cls, centre: Variant) -> "Pilot":
        sde = dataclasses.replace(centre.sde, domain=None, monitor=None)
        order, grid, small_jumps, _ = centre.options.stepping
        times, where = np.unique(np.append(TIMES * sde.T, centre.observation.times), return_inverse=True)
        steps = max(_STEPS, centre.hierarchy.limits.least_parts * Intervals(sde.T, centre.times).count)
        sizes = Sizes(steps, PATHS, centre.hierarchy.truncations.at(0), small_jumps, grid, 0, order)
        states, own = stopped_states(sde, sizes, times)[0][:, where], np.arange(PATHS) % TIMES.size
        points = np.vstack([TIMES[own] * sde.T, states[:, own, np.arange(PATHS)]])
        return cls(points, states[:, TIMES.size :].reshape(-1, PATHS), np.array(forward_equation(sde).reach))

    @property
    def paid_components(self) -> Indices:
        return np.repeat(np.arange(len(self.reach)), len(self.paid) // len(self.reach))

    def stretched(self, arguments: Floats, components: Indices) -> Floats:
        """With half of the points further out than the paths go. `components` has that of each of the first
        rows, or -1. They keep away from their bounds."""
        arguments = arguments.copy()
        for row, component in zip(arguments, components, strict=False):
            if component < 0:
                continue
            own, middle, (lower, upper) = row[::2], np.median(row), self.reach[component]
            signed = (row * middle > 0).all()
            far = middle * (own / middle) ** _STRETCH if signed else middle + _STRETCH * (own - middle)
            own[:] = np.clip(far, (lower + row.min()) / 2, (upper + row.max()) / 2)
        return arguments


def steep_changes(function: _core.Function, outputs: int, arguments: Floats, free: Mask) -> Floats:
    """For each of the first outputs, its largest change on a tiny piece where it is steep, or else 0.

    It closes in on the most bent inner piece of each segment between two points, which differ in the `free`
    rows. A piece on which one of the further outputs steps does not count."""
    start = arguments[:, :_SEGMENTS]
    length = np.where(free, arguments[:, _SEGMENTS + 2 : 2 * _SEGMENTS + 2] - start, 0)
    usual = largest = np.full((outputs, _SEGMENTS), np.nan)
    for _ in range(_ZOOMS):
        length = length / _PIECES
        points = start[..., None] + length[..., None] * np.arange(_PIECES + 1)
        changes = np.diff(function(points.reshape(len(points), -1)).reshape(-1, _SEGMENTS, _PIECES + 1))
        kept = (changes[outputs:] == 0).all(axis=0)
        changes = np.nan_to_num(changes[:outputs], posinf=0, neginf=0)
        largest = (kept * abs(changes)).max(axis=2)
        # With a floor, for a segment that is flat.
        seen = largest + np.median(largest, axis=1, keepdims=True) + np.finfo(float).tiny ** 0.5
        usual = np.where(np.isnan(usual) & (kept.mean(axis=1) > 1 / 2), seen, usual / _PIECES)
        bends = abs(np.diff(changes, 2)) * (kept[:, :-2] & kept[:, 1:-1] & kept[:, 2:]) / seen[..., None]
        start = start + length * (1 + bends.max(axis=0).argmax(axis=1))
    return np.asarray(np.where(largest > _STEEP * usual, largest, 0).max(axis=1))


def step_heights(centre: Variant) -> Floats:
    """Of the highest step in each output of the payoff, also where few paths go."""
    # Beyond the domain the paths may blow up, and a callback may refuse.
    with np.errstate(all="ignore"), contextlib.suppress(Exception):
        pilot = Pilot.of(centre)
        arguments = pilot.stretched(pilot.paid, pilot.paid_components)
        return steep_changes(centre.observation.function.handle, centre.outputs, arguments, np.array(True))
    return np.zeros(centre.outputs)
