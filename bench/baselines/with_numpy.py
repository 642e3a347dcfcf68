"""The baseline in vectorised NumPy, on one thread."""

import numpy as np

from .scheme import BINS, DISCOUNT, HORIZON, RATE, SHAPE, START, Floats, cell_map, compensation, lines


def _diffuse(x: Floats, length: Floats, mean_jump: float, rng: np.random.Generator) -> tuple[Floats, ...]:
    """An Euler step without its jump: the new state, the Brownian increment, and the loading of a jump."""
    noise = rng.standard_normal(len(x))
    noise *= np.sqrt(length)
    sine = np.sin(x)
    loading = 0.2 * sine + 0.8
    pull = ((0.5 + 0.2 * mean_jump) * sine + 0.8 * mean_jump) * length  # the drift and the compensator
    # In this order NumPy reuses its temporaries.
    return (np.cos(x) * 0.1 + 0.3) * noise - pull + x, noise, loading


def forward(steps: int, paths: int, truncation: float, seed: int) -> tuple[Floats, Floats, Floats]:
    """The states at the regular times, and each step's increments of B and of ∫ ρ dμ~."""
    rng = np.random.default_rng(seed)
    mean_jump, mean_rho = compensation(truncation)
    times = np.linspace(0, HORIZON, steps + 1)
    states, brownian = np.empty((steps + 1, paths)), np.empty((steps, paths))
    marks = np.full((steps, paths), -mean_rho * HORIZON / steps)
    states[0] = START
    arrival = rng.exponential(1 / truncation, paths)  # of each path's next jump
    for step, end in enumerate(times[1:]):
        state = states[step + 1]
        length = np.minimum(arrival, end) - times[step]
        state[:], brownian[step], loading = _diffuse(states[step], length, mean_jump, rng)
        due = np.flatnonzero(arrival < end)
        loading = loading[due]
        while count := len(due):
            size = rng.exponential(1 / RATE, count) * np.exp(rng.uniform(-truncation / SHAPE, 0, count))
            marks[step][due] += 1 - np.exp(-size)
            now = arrival[due]
            arrival[due] = later = now + rng.exponential(1 / truncation, count)
            length = np.minimum(later, end) - now
            state[due], noise, loading = _diffuse(state[due] + loading * size, length, mean_jump, rng)
            brownian[step][due] += noise
            again = np.flatnonzero(later < end)
            due, loading = due[again], loading[again]
    return states, brownian, marks


class _Projection:
    """Least squares on the cells of one time's states."""

    def __init__(self, x: Floats) -> None:
        origin, density = cell_map(x.mean(), x.std())
        self.position = (x - origin) * density
        self.bin = self.position.astype(np.intp).clip(0, BINS - 1)
        self.design = np.array([np.bincount(self.bin, minlength=BINS), *self._sums(self.position)])

    def _sums(self, values: Floats) -> Floats:
        return np.array([np.bincount(self.bin, terms, BINS) for terms in (values, values * self.position)])

    def __call__(self, values: Floats) -> Floats:
        intercept, slope = lines(self.design, self._sums(values))
        return slope[self.bin] * self.position + intercept[self.bin]


def solve(steps: int, paths: int, truncation: float, seed: int) -> tuple[float, float, float]:
    """(y0, z0, gamma0)."""
    states, brownian, marks = forward(steps, paths, truncation, seed)
    length = HORIZON / steps
    y = np.sin(2 * states[steps])
    for step in reversed(range(steps)):
        project = _Projection(states[step])
        expected = project(y)
        surprise = (y - expected) / length
        z, gamma = project(surprise * brownian[step]), project(surprise * marks[step])
        gain = 0.2 * np.cos(states[step]) + 0.3 * abs(z) + 0.5 * gamma.clip(min=0)
        y = (expected + length * gain) / (1 + DISCOUNT * length)
    return float(y[0]), float(z[0]), float(gamma[0])
