"""Lipschitz continuity in the state and Hölder continuity in time, probed along a few lines.

A line moves all components of an argument at once, so the number of points does not grow with the dimension.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..._support.arguments import Floats
from .probe import Probe, Violation, keeps_growing, norm

# Half-widths of the windows on a line, in units of the argument's size. The far ones only show growth.
_RADII = 4.0 ** np.arange(-2, 11)
_NEAR = 8
_ZOOM = np.linspace(-1, 1, 33)  # four of its cells make the next window, which is 8 times narrower
_CANDIDATES = 3  # places to zoom in on in each window, since a harmless kink may be the most conspicuous
# Differences that shrink like a lower power of the width show a fault. Each has a margin for the measurement.
_CONTINUOUS = 0.05  # a step has 0
_HOLDER = 0.4  # the place of a cusp within its cell moves a measured exponent of 1/2 by up to 0.08
_LIPSCHITZ = 0.95
_DIFFERENTIABLE = 1.25  # of second differences, where a kink has 1


def windows_for(probe: Probe) -> Floats:
    """A row of places on a line for each radius; fewer for a function with many inputs or outputs."""
    handle = probe.coefficient.handle
    cells = np.clip(8192 // (handle.inputs + handle.outputs), 96, 1024)
    # Off centre, so that no point falls on a round number, where a formula such as sin(x) / x has a gap.
    return np.outer(_RADII, np.linspace(-1, 1, cells + 1) + 0.0003 * np.sqrt(2))


@dataclass(frozen=True)
class Line:
    """The points base + s direction, along which the arguments `moved` change."""

    moved: str
    base: Floats
    direction: Floats

    def at(self, s: Floats) -> Floats:
        return self.base.reshape(-1, *[1] * s.ndim) + np.multiply.outer(self.direction, s)


def _start(probe: Probe, x0: Floats, T: float) -> tuple[Floats, Floats]:
    """A central point, and the size of each input but time."""
    centre = np.zeros(probe.coefficient.signature.inputs)
    centre[probe.rows["x"]] = x0
    size = np.maximum(abs(centre), 1)
    if "t" in probe.rows:
        centre[0], size[0] = 0.37 * T, 0
    return centre, size


def state_lines(probe: Probe, x0: Floats, T: float) -> Iterator[Line]:
    """Lines through the start, the origin and random points, for each argument and for all together."""
    rng = np.random.default_rng(0)
    centre, size = _start(probe, x0, T)
    names = [name for name in probe.rows if name != "t" and probe.reads(name)]
    for group in [[name] for name in names] + [names] * (len(names) > 1):
        moving = np.isin(np.arange(size.size), [i for name in group for i in probe.rows[name]])
        moved = ", ".join(group)
        yield Line(moved, centre + 0.1 * size * ~moving, size * moving)
        for time, spread in ((0.02, 0.0), (0.6, 1.0), (0.98, -3.0)):
            base = centre + spread * size * rng.uniform(0.2, 1, size.size)
            if not spread:
                base = np.where(moving, 0, centre - 0.1 * size)
            if "t" in probe.rows:
                base[0] = time * T
            signs = rng.choice([-1, 1], size.size) if spread else 1
            yield Line(moved, base, signs * rng.uniform(0.5, 1, size.size) * size * moving)


def _time_lines(probe: Probe, x0: Floats, T: float) -> Iterator[Line]:
    """s runs from 0 to 1."""
    centre, size = _start(probe, x0, T)
    for offset in (0.1, -0.1, 0.7):
        base, direction = centre + offset * size, np.zeros(size.size)
        base[0], direction[0] = 0, T
        yield Line("t", base, direction)


@dataclass(frozen=True)
class _Zoom:
    """Where each zoom ended; and by level, the largest first and second differences, or 0 within rounding."""

    places: Floats
    differences: tuple[Floats, Floats]

    def roughest(self, order: int, limit: float) -> tuple[Floats, float] | None:
        """A place and an α < limit such that, down to the finest cells, differences shrink like width^α."""
        for place, sizes in zip(self.places.T, self.differences[order - 1].T, strict=True):
            resolved = sizes[: np.argmin(np.append(sizes, 0) > 0)]
            if len(resolved) >= 5:
                # Two spans must agree: a steep but smooth feature looks rough only until it is resolved.
                exponents = np.log(resolved[[-5, -3]] / resolved[[-3, -1]]) / np.log(64)
                if exponents.max() < limit:
                    return place, float(exponents.mean())
        return None


def _differences(values: Floats, order: int) -> Floats:
    return np.nan_to_num(norm(np.diff(values, order)), posinf=0)


def _zoom(probe: Probe, line: Line, windows: Floats, values: Floats) -> _Zoom:
    """Narrow in on the largest fourth differences, in which steps and cusps stand out from smooth parts."""
    marks = _differences(values, 4)
    centres = []
    for _ in range(_CANDIDATES):
        best = marks.argmax(axis=1)
        centres.append(windows[np.arange(len(windows)), best + 2])
        marks[abs(np.arange(marks.shape[1]) - best[:, np.newaxis]) <= 3] = -1
    centre, radius = np.concatenate(centres), np.tile(2 * (windows[:, 1] - windows[:, 0]), _CANDIDATES)
    levels = []
    # Narrower windows would show the rounding of the points themselves.
    while (wide := radius > 2e-11 * (1 + abs(centre))).any():
        centre = np.clip(centre, windows.min() + radius, windows.max() - radius)
        s = (centre[:, np.newaxis] + np.outer(radius, _ZOOM)).clip(windows.min(), windows.max())
        values = probe.values(points := line.at(s))
        floor = np.where(wide, probe.rounding(points[..., ::16], values[..., ::16]).max(axis=1), np.inf)
        largest = np.array([_differences(values, order).max(axis=1) for order in (1, 2)])
        levels.append(np.where(largest > floor, largest, 0))
        centre, radius = s[np.arange(len(s)), _differences(values, 4).argmax(axis=1) + 2], radius / 8
    first, second = np.moveaxis(np.array(levels), 1, 0)
    return _Zoom(line.at(centre), (first, second))


def _require_continuity(probe: Probe, line: Line, zoom: _Zoom, limit: float, wanted: str) -> None:
    if rough := zoom.roughest(1, limit):
        place, exponent = rough
        if exponent < _CONTINUOUS:
            raise Violation(f"is discontinuous in {line.moved} at {probe.describe(place)}")
        raise Violation(
            f"is not {wanted} in {line.moved} at {probe.describe(place)}: there it changes like the distance "
            f"to a power of about {exponent:.1f}"
        )


def _steepest(probe: Probe, line: Line, windows: Floats, points: Floats, values: Floats) -> float:
    step = 1e-6 + 1e-9 * abs(windows)
    change = norm(probe.values(line.at(windows + step)) - values) - probe.rounding(points, values)
    slopes = np.nan_to_num(change / (step * np.linalg.norm(line.direction)), posinf=0).clip(0)
    if keeps_growing(slopes.max(axis=1)):
        # A moderate point is better evidence than the farthest.
        peaks = slopes.max(axis=1)
        window = np.argmax(peaks >= min(peaks.max(), max(1e3, 100 * peaks[2])))
        point = points[:, window, slopes[window].argmax()]
        raise Violation(
            f"is not Lipschitz in {line.moved}: its slope grows without bound, and is {peaks[window]:.3g} at "
            f"{probe.describe(point)}"
        )
    return float(slopes.max())


@dataclass(frozen=True)
class Regularity:
    """The steepest slope that was seen in each argument, and a point without a derivative if one was."""

    slopes: dict[str, float]
    kink: Floats | None


def regularity(probe: Probe, x0: Floats, T: float) -> Regularity:
    """Raises a Violation where the coefficient is not Lipschitz in the state or not ½-Hölder in time."""
    slopes: dict[str, float] = {}
    kink = None
    windows = windows_for(probe)
    for line in state_lines(probe, x0, T):
        nearest_first = line.at(windows.flat[np.argsort(abs(windows), axis=None)])
        probe.require_defined(nearest_first, probe.values(nearest_first))
        points = line.at(windows)
        values = probe.values(points)
        slope = _steepest(probe, line, windows, points, values)
        zoom = _zoom(probe, line, windows[:_NEAR], values[:, :_NEAR])
        _require_continuity(probe, line, zoom, _LIPSCHITZ, "Lipschitz")
        if kink is None and (rough := zoom.roughest(2, _DIFFERENTIABLE)):
            kink = rough[0]
        if line.moved in probe.rows:
            slopes[line.moved] = max(slope, slopes.get(line.moved, 0))
    if probe.reads("t"):
        times = np.linspace(0, 1, 257)[np.newaxis]
        for line in _time_lines(probe, x0, T):
            values = probe.values(points := line.at(times))
            probe.require_defined(points, values)
            _require_continuity(probe, line, _zoom(probe, line, times, values), _HOLDER, "½-Hölder")
    elif not slopes:
        point = _start(probe, x0, T)[0][:, np.newaxis]
        probe.require_defined(point, probe.values(point))
    return Regularity(slopes, kink)
