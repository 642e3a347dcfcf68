"""The baseline in Numba, with every loop over paths compiled and parallel."""

import math

import numba
import numpy as np

from .scheme import BINS, DISCOUNT, HORIZON, RATE, SHAPE, START, Floats, cell_map, compensation, lines

_SHARES = 16  # of the paths, each with a generator and sums of its own

_parallel = numba.njit(parallel=True, fastmath=True)
_inline = numba.njit(inline="always", fastmath=True)


@_inline
def _share(index: int, paths: int) -> tuple[int, int]:
    width = -(-paths // _SHARES)
    return min(index * width, paths), min((index + 1) * width, paths)


@_parallel
def _walk(
    streams: list[np.random.Generator],
    truncation: float,
    compensators: tuple[float, float],
    states: Floats,
    increments: Floats,
) -> None:
    steps, record = len(states) - 1, len(increments) > 0
    mean_jump, mean_rho = compensators
    gap, decay = 1 / truncation, -truncation / SHAPE
    for index in numba.prange(_SHARES):
        stream = streams[np.intp(index)]
        first, last = _share(np.intp(index), states.shape[1])
        states[0, first:last] = START
        arrivals = stream.exponential(gap, last - first)
        for step in range(steps):
            begin, end = HORIZON * step / steps, HORIZON * (step + 1) / steps
            before, after = states[step, first:last], states[step + 1, first:last]
            for path in range(last - first):
                state, now, arrival = before[path], begin, arrivals[path]
                noises, marks = 0.0, mean_rho * (begin - end)
                while True:
                    length = min(arrival, end) - now
                    noise = stream.standard_normal() * math.sqrt(length)
                    noises += noise
                    sine, cosine = math.sin(state), math.cos(state)
                    loading = 0.8 + 0.2 * sine
                    state += (0.3 + 0.1 * cosine) * noise - (0.5 * sine + mean_jump * loading) * length
                    if arrival >= end:
                        break
                    size = stream.standard_exponential() * math.exp(decay * stream.random()) / RATE
                    state += loading * size
                    if record:
                        marks += 1 - math.exp(-size)
                    now, arrival = arrival, arrival + gap * stream.standard_exponential()
                after[path], arrivals[path] = state, arrival
                if record:
                    increments[0, step, first + path], increments[1, step, first + path] = noises, marks


def _forward(steps: int, paths: int, truncation: float, seed: int, record: bool) -> tuple[Floats, Floats]:
    states, increments = np.empty((steps + 1, paths)), np.empty((2 if record else 0, steps, paths))
    streams = numba.typed.List(map(np.random.default_rng, np.random.SeedSequence(seed).spawn(_SHARES)))
    _walk(streams, float(truncation), compensation(truncation), states, increments)
    return states, increments


def simulate(steps: int, paths: int, truncation: float, seed: int) -> Floats:
    """The states alone, of shape (times, paths)."""
    return _forward(steps, paths, truncation, seed, record=False)[0]


@_parallel
def _mean_and_deviation(x: Floats) -> tuple[float, float]:
    total = squares = 0.0
    for path in numba.prange(len(x)):
        total += x[path]
        squares += x[path] * x[path]
    mean = total / len(x)
    return mean, math.sqrt(max(squares / len(x) - mean * mean, 0.0))


@_inline
def _locate(x: float, cells: tuple[float, float]) -> tuple[int, float]:
    position = (x - cells[0]) * cells[1]
    return min(max(int(position), 0), BINS - 1), position


@_parallel
def _value_sums(x: Floats, cells: tuple[float, float], y: Floats, out: Floats) -> None:
    """Adds up 1, p, p², y and y p."""
    for index in numba.prange(_SHARES):
        first, last = _share(np.intp(index), len(x))
        for path in range(first, last):
            where, position = _locate(x[path], cells)
            out[index, where, 0] += 1
            out[index, where, 1] += position
            out[index, where, 2] += position * position
            out[index, where, 3] += y[path]
            out[index, where, 4] += y[path] * position


@_parallel
def _hedge_sums(
    x: Floats, cells: tuple[float, float], y: Floats, line: Floats, noise: Floats, marks: Floats, out: Floats
) -> None:
    """Adds up v and v p, for v the part of y that `line` leaves times each increment."""
    for index in numba.prange(_SHARES):
        first, last = _share(np.intp(index), len(x))
        for path in range(first, last):
            where, position = _locate(x[path], cells)
            surprise = y[path] - (line[0, where] + line[1, where] * position)
            out[index, where, 0] += surprise * noise[path]
            out[index, where, 1] += surprise * noise[path] * position
            out[index, where, 2] += surprise * marks[path]
            out[index, where, 3] += surprise * marks[path] * position


@_parallel
def _step_back(x: Floats, cells: tuple[float, float], fits: Floats, length: float, y: Floats) -> None:
    for path in numba.prange(len(x)):
        where, position = _locate(x[path], cells)
        expected = fits[0, 0, where] + fits[0, 1, where] * position
        z = fits[1, 0, where] + fits[1, 1, where] * position
        gamma = fits[2, 0, where] + fits[2, 1, where] * position
        gain = 0.2 * math.cos(x[path]) + 0.3 * abs(z) + 0.5 * max(gamma, 0.0)
        y[path] = (expected + length * gain) / (1 + DISCOUNT * length)


def solve(steps: int, paths: int, truncation: float, seed: int) -> tuple[float, float, float]:
    """(y0, z0, gamma0)."""
    states, increments = _forward(steps, paths, truncation, seed, record=True)
    length = HORIZON / steps
    y = np.sin(2 * states[steps])
    for step in reversed(range(steps)):
        x = states[step]
        cells = cell_map(*_mean_and_deviation(x))
        values, hedges = np.zeros((_SHARES, BINS, 5)), np.zeros((_SHARES, BINS, 4))
        _value_sums(x, cells, y, values)
        design, response = np.split(values.sum(axis=0).T, [3])
        line = lines(design, response)
        _hedge_sums(x, cells, y, line, *increments[:, step], hedges)
        fits = np.array([line, *(lines(design, sums) for sums in np.split(hedges.sum(axis=0).T / length, 2))])
        _step_back(x, cells, fits, length, y)
    position = (START - cells[0]) * cells[1]
    z0, gamma0 = fits[1:, :, int(position)] @ (1, position)
    return float(y[0]), float(z0), float(gamma0)
