"""Deep splitting (Beck, Becker, Cheridito, Jentzen and Neufeld) for two of the dense cases, in JAX.

A network for each time regresses the later one's value and driver. It has what helped in trials: each starts
from the later one, inputs and outputs are standardised, the later gradient hedges the step's noise, the paths
start from a cloud around x0, and Adam's rate decays to 0. It works in single precision.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from examples import dense_cases

_WIDTH, _BATCH, _RATE = 64, 256, 3e-3
_FIRST = 4  # times the iterations, for the one network that starts from nothing
_CLOUD = 0.1  # the time over which noise spreads the starting points


class Model(NamedTuple):
    """Points are rows. `noise` has the mean 0, and `driver` takes the function y, its points and a key."""

    x0: Any
    drift: Callable[[Any], Any]
    noise: Callable[[Any, int, float], Any]
    terminal: Callable[[Any], Any]
    driver: Callable[[Any, Any, Any], Any]
    sigma: float = 0.5


def _gradient(y: Any, x: Any) -> Any:
    return jax.grad(lambda points: y(points).sum())(x)


def _form(matrix: Any, x: Any) -> Any:
    return jnp.sum(x * (x @ matrix), axis=1)


def linear_quadratic(d: int) -> Model:
    A, Q, G = (matrix.astype(np.float32) for matrix in dense_cases.control_matrices(d))

    def noise(rng: Any, count: int, dt: float) -> Any:
        clock = rng.gamma(dt / 0.5, 0.5, (count, d))
        return np.sqrt(0.25 * dt + 0.09 * clock) * rng.standard_normal((count, d))

    driver = lambda y, x, key: _form(Q, x) - 0.25 * jnp.sum(_gradient(y, x) ** 2, axis=1)
    return Model(np.full(d, 0.5), lambda x: x @ A.T, noise, partial(_form, G), driver)


def bump(d: int) -> Model:
    A, h, b = (part.astype(np.float32) for part in dense_cases.bump_shape(d))

    def noise(rng: Any, count: int, dt: float) -> Any:
        jumps = 0.3 * np.sqrt(rng.poisson(dt, (count, 1))) * rng.standard_normal((count, 1))
        return 0.5 * np.sqrt(dt) * rng.standard_normal((count, d)) + jumps * h

    def driver(y: Any, x: Any, key: Any) -> Any:
        change = y(x + 0.3 * jax.random.normal(key, (len(x), 1)) * h) - y(x)
        return 0.125 * jnp.sum(_gradient(y, x) ** 2, axis=1) + jnp.expm1(change) - change

    terminal = lambda x: jnp.log(0.05 + jnp.exp(-_form(A, x) / 2))
    return Model(np.zeros(d), lambda x: b + 0 * x, noise, terminal, driver)


def _network(weights: Any, scales: Any, x: Any) -> Any:
    centre, spread, level, size = scales
    x = (x - centre) / spread
    for matrix, offset in weights[:-1]:
        x = jax.nn.silu(x @ matrix + offset)
    return level + size * (x @ weights[-1][0] + weights[-1][1])[:, 0]


@partial(jax.jit, static_argnums=(4,))
def _train(weights: Any, scales: Any, data: Any, key: Any, iterations: int, rate: float) -> Any:
    def loss(own: Any, rows: Any) -> Any:
        return jnp.mean(((_network(own, scales, data[0][rows]) - data[1][rows]) / scales[3]) ** 2)

    def step(i: Any, state: Any) -> Any:
        own, first, second = state
        rows = jax.random.randint(jax.random.fold_in(key, i), (_BATCH,), 0, len(data[1]))
        slopes = jax.grad(loss)(own, rows)
        first = jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, first, slopes)
        second = jax.tree.map(lambda v, g: 0.999 * v + 0.001 * g * g, second, slopes)
        size = rate * jnp.minimum((i + 1) / 50, 1 - i / iterations)
        size *= jnp.sqrt(1 - 0.999 ** (i + 1)) / (1 - 0.9 ** (i + 1))
        return (
            jax.tree.map(lambda w, m, v: w - size * m / (jnp.sqrt(v) + 1e-10), own, first, second),
            first,
            second,
        )

    zeros = jax.tree.map(jnp.zeros_like, weights)
    return jax.lax.fori_loop(0, iterations, step, (weights, zeros, zeros))[0]


def solve(
    model: Model, steps: int, paths: int, iterations: int, seed: int, rate: float = _RATE
) -> tuple[float, Callable[[float, Any], Any]]:
    """y0, and z at grid times, with components first."""
    rng, dt, d = np.random.default_rng(seed), 1 / steps, len(model.x0)
    states = [(model.x0 + model.noise(rng, paths, _CLOUD) * rng.random((paths, 1))).astype(np.float32)]
    shocks = [model.noise(rng, paths, dt).astype(np.float32) for _ in range(steps)]
    for shock in shocks:
        states.append(
            states[-1] + dt * model.drift(states[-1] + (dt * model.drift(states[-1]) + shock) / 2) + shock
        )

    def respond(y: Any, x: Any, later: Any, shock: Any, key: Any) -> Any:
        return y(later) + dt * model.driver(y, later, key) - jnp.sum(_gradient(y, x) * shock, axis=1)

    from_network = jax.jit(lambda weights, scales, *rest: respond(partial(_network, weights, scales), *rest))
    sizes = (d, _WIDTH), (_WIDTH, _WIDTH), (_WIDTH, 1)
    weights = [(jnp.array(rng.normal(0, m**-0.5, (m, n))), jnp.zeros(n)) for m, n in sizes]
    fitted, scales = {}, ()
    for k in reversed(range(steps)):
        keys, first = jax.random.split(jax.random.key(seed * steps + k)), k == steps - 1
        step = states[k], states[k + 1], shocks[k], keys[0]
        responses = respond(model.terminal, *step) if first else from_network(weights, scales, *step)
        if first:  # and kept, so that a network starts as the later function
            scales = states[k].mean(axis=0), states[k].std(), responses.mean(), responses.std()
        weights = _train(
            weights, scales, (states[k], responses), keys[1], iterations * (_FIRST if first else 1), rate
        )
        fitted[k] = partial(_network, weights, scales)
    z = lambda t, x: model.sigma * np.asarray(_gradient(fitted[round(t * steps)], jnp.array(x.T))).T
    return float(fitted[0](jnp.array(model.x0[None]))[0]), z
