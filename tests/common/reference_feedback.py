"""A plain solver for feedback in one dimension, which shares no code with the library.

All functions have the period 2π in x. Y is a trigonometric polynomial, stepped by SciPy's Runge-Kutta method.
"""

from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from scipy.integrate import solve_ivp

ROUNDS = 12  # of the iteration for z and gamma, which starts from those of the last call


@dataclass(frozen=True)
class Periodic:
    """Every coefficient takes x and `s`, which has `y`, `z`, `gamma` and `control`. `jump` is the loading of
    the `sizes`, which come at the `rates`. `controls` are choices; if `smooth` they sample an interval."""

    x0: float
    T: float
    terminal: Callable
    drift: Callable
    diffusion: Callable
    jump: Callable = lambda x, s: 1
    intensity: Callable = lambda x, s: 1
    driver: Callable = lambda x, s: 0
    sizes: tuple = (0.0,)
    rates: tuple = (0.0,)
    rho: Callable = np.ones_like
    controls: tuple = (0.0,)
    smooth: bool = False
    sign: int = 1


def _largest(values, smooth):
    """Over the first axis. A parabola through the best three finds one that lies between them."""
    if not smooth:
        return values.max(axis=0)
    middle = np.clip(values.argmax(axis=0), 1, len(values) - 2)
    low, mid, high = np.take_along_axis(values, middle + np.arange(-1, 2)[:, None], axis=0)
    slope, curvature = (high - low) / 2, np.minimum(high - 2 * mid + low, -1e-300)
    step = np.clip(slope, curvature, -curvature) / -curvature
    return np.maximum(mid + step * (slope + step * curvature / 2), values.max(axis=0))


def solve(equation: Periodic, modes: int = 16) -> float:
    k, x = np.arange(modes + 1), 2 * np.pi * np.arange(2 * modes + 1) / (2 * modes + 1)
    sizes, rates = (np.reshape(one, (-1, 1, 1)) for one in (equation.sizes, equation.rates))
    s = SimpleNamespace(z=0 * x, gamma=0 * x, control=np.reshape(equation.controls, (-1, 1)) + 0 * x)

    def read(y, at, derivative=0):
        series = np.fft.rfft(y) * np.where(k > 0, 2, 1) * (1j * k) ** derivative / y.size
        return np.polynomial.polynomial.polyval(np.exp(1j * at), series).real

    def rate(t, y):
        s.y, slope = y, read(y, x, 1)
        for _ in range(ROUNDS):
            change, noise = equation.jump(x, s) * sizes, equation.diffusion(x, s)
            rise, weights = read(y, x + change) - y, rates * equation.intensity(x, s)
            before, s.z, s.gamma = (
                s.z + s.gamma,
                noise * slope,
                np.sum(weights * equation.rho(sizes) * rise, axis=0),
            )
            if abs(s.z + s.gamma - before).max() < 1e-9:
                break
        value = equation.drift(x, s) * slope + noise**2 / 2 * read(y, x, 2) + equation.driver(x, s)
        value = value + np.sum(weights * (rise - change * slope), axis=0) + 0 * s.control
        return -equation.sign * _largest(equation.sign * value, equation.smooth)

    run = solve_ivp(rate, (equation.T, 0), equation.terminal(x), rtol=1e-6, atol=1e-8)
    return float(read(run.y[:, -1], np.array(equation.x0)))
