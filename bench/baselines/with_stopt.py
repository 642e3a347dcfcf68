"""Longstaff and Schwartz's recursion over all stocks at once, on StOpt's local linear regressions."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from pystopt import regression

Floats = NDArray[np.float64]

_CELLS = 1 / 20  # for each root of the paths


def reverting(
    start: float, rate: float, noise: float, step: float, shocks: Floats, rng: np.random.Generator
) -> Floats:
    """Exact steps of a process that reverts to `start`, by date and path. `shocks` are added at each."""
    decay = np.exp(-rate * step)
    x = shocks + noise * np.sqrt((1 - decay**2) / (2 * rate)) * rng.standard_normal(shocks.shape)
    for k in range(1, len(x)):
        x[k] += decay * x[k - 1]
    return start + x


def recursion(
    x: Floats, values: Floats, growth: float, act: Callable[[Floats, Floats, Floats], Floats]
) -> Floats:
    """What each path earns from each stock. `act` takes x, the regressed values and the realised ones."""
    cells = max(int(_CELLS * np.sqrt(x.shape[1])), 2)
    for k, states in enumerate(x[::-1]):
        fitted = values
        if k > 0:
            space = regression.LocalLinearRegression(False, states[None], np.array([cells], np.int32))
            fitted = space.getAllSimulationsMultiple(values)
        values = growth * act(states, fitted, values)
    return values


def swing(paths: int, seed: int) -> Floats:
    """Samples of the value of `spiky_swing` with five rights."""
    rng, step, spikes = np.random.default_rng(seed), 1 / 365, np.zeros((30, paths))
    count = rng.poisson(10 * step * spikes.size)
    sizes = rng.exponential(0.3, count) * np.exp(-40 * step * rng.random(count))
    np.add.at(spikes.reshape(-1), rng.integers(spikes.size, size=count), sizes)

    def act(x: Floats, fitted: Floats, values: Floats) -> Floats:
        gain, after = 30 * np.expm1(x), values.copy(order="K")
        np.copyto(after[1:], gain + values[:-1], where=gain + fitted[:-1] > fitted[1:])
        return after

    return recursion(reverting(0, 40, 1.2, step, spikes, rng), np.zeros((6, paths)), 1, act)[-1]


def storage(paths: int, seed: int) -> Floats:
    """Samples of the value of the empty `gas_storage`."""
    step = 1 / 366
    x = reverting(3, 1, 0.5, step, np.zeros((366, paths)), np.random.default_rng(seed))

    def act(x: Floats, fitted: Floats, values: Floats) -> Floats:
        price, after = np.exp(x), values.copy(order="K")
        worth = np.diff(fitted, axis=0) - price  # of one more unit, which falls with the stock
        np.copyto(after[:-1], values[1:] - price, where=worth > 0)
        np.copyto(after[1:], values[:-1] + price, where=worth < 0)
        return after

    return recursion(x, np.outer(np.arange(51), np.exp(x[-1])), np.exp(-0.1 * step), act)[0]
