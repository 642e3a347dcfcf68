"""`jax.grad` through the steps of two cases of `greek_cases`, in single precision. Each function takes the
parameters and a key, and gives the gradient of the mean over a batch that stays in cache."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

BATCH = 2048
_SPOTS = np.array([60, 75, 85, 95, 105, 115, 130, 150], np.float32)


def _basket(parameters: Any, key: Any) -> Any:
    """Exact steps. The rows of `parameters` are the spots and the volatilities."""
    (spot, volatility), d = parameters, parameters.shape[1]
    root = np.linalg.cholesky(0.3 + 0.7 * np.eye(d)).astype(np.float32)
    shocks = jax.random.normal(key, (4, BATCH, d)) @ root.T
    logs = jnp.log(spot) + jnp.cumsum(volatility * shocks / 2 - volatility**2 / 8, axis=0)
    return 100 * jnp.maximum(jnp.exp(logs.mean(axis=(0, 2))) - 1, 0).mean()


def _call(surface: Any, key: Any, steps: int) -> Any:
    """Euler's steps of the logarithm. Hat functions read the surface, since gathers are slower."""
    times = (np.arange(steps) + 0.5) / steps * (len(surface) - 1)
    rows = np.maximum(1 - abs(times[:, None] - np.arange(len(surface))), 0).astype(np.float32) @ surface

    def step(log: Any, given: Any) -> tuple[Any, None]:
        row, normal = given
        ramps = jnp.clip((jnp.exp(log) - _SPOTS[:-1, None]) / np.diff(_SPOTS)[:, None], 0, 1)
        sigma = row[0] + jnp.diff(row) @ ramps
        return log + (0.03 - sigma**2 / 2) / steps + sigma * normal / steps**0.5, None

    start = jnp.full(BATCH, np.log(100), jnp.float32)
    last = jax.lax.scan(step, start, (rows, jax.random.normal(key, (steps, BATCH))))[0]
    return np.exp(-0.03) * jnp.maximum(jnp.exp(last) - 100, 0).mean()


basket, basket_value = jax.jit(jax.grad(_basket)), jax.jit(_basket)


def local_volatility(steps: int) -> Any:
    return jax.jit(jax.grad(partial(_call, steps=steps)))
