"""Problems whose solutions couple all components, with their exact y0 and z. All have the horizon 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, stats

import levyfbsde as lf


class Dense(NamedTuple):
    problem: lf.FBSDE
    y0: float
    z: Callable[[float, Any], Any]

    def states(self, count: int = 1000) -> Any:
        """Of paths at time 1 / 2."""
        return lf.simulate(self.problem.forward, 16, count, save_at=[0.5], rng=0).x[..., 0]

    def z_error(self, z: Callable[[float, Any], Any]) -> float:
        """Relative, in L² over those."""
        exact = self.z(0.5, x := self.states())
        return float(np.linalg.norm(z(0.5, x) - exact) / np.linalg.norm(exact))


def spread_matrix(d: int, seed: int) -> Any:
    """Symmetric, with random axes and eigenvalues around 1."""
    axes = np.linalg.qr(np.random.default_rng(seed).normal(size=(d, d)))[0]
    return axes @ np.diag(np.linspace(0.3, 1.7, d)) @ axes.T


def directions(d: int, count: int, length: float, seed: int) -> Any:
    rows = np.random.default_rng(seed).normal(size=(count, d))
    return length * rows / np.linalg.norm(rows, axis=1)[:, None]


def form(matrix: Any, x: Any) -> Any:
    return np.sum(x * (matrix @ x), axis=0)


def entropic(forward: lf.SDE, terminal: Callable[[Any], Any]) -> lf.FBSDE:
    """y is log E exp(terminal)."""
    return lf.FBSDE(
        forward,
        terminal,
        lambda t, x, y, z, gamma: np.sum(z**2, axis=0) / 2 + gamma,
        integrand=lambda t, x, change, e: np.expm1(change) - change,
    )


def control_matrices(d: int) -> tuple[Any, Any, Any]:
    """The drift, the running cost and the final cost of `linear_quadratic`."""
    return directions(d, d, 0.3, 0), spread_matrix(d, 1), spread_matrix(d, 2) / 2


def linear_quadratic(d: int = 20) -> Dense:
    """The least mean of ∫ (x'Qx + |u|²) dt + x'Gx, for dX = (AX + u) dt + noise. By Riccati's equation."""
    (A, Q, G), x0, variance = control_matrices(d), np.full(d, 0.5), 0.5**2 + 0.3**2

    def rates(t: float, state: Any) -> Any:
        M = state[:-1].reshape(d, d)
        return -np.append(A.T @ M + M @ A + Q - M @ M, variance * np.trace(M))

    exact = integrate.solve_ivp(rates, (1, 0), np.append(G, 0), rtol=1e-10, atol=1e-12, dense_output=True).sol
    matrix = lambda t: exact(t)[:-1].reshape(d, d)
    problem = lf.FBSDE(
        lf.SDE(x0, 1, lambda t, x: A @ x, 0.5, levy=[lf.VarianceGamma(0.3, 0.5, 0)] * d),
        lambda x: form(G, x),
        lambda t, x, y, z, gamma: form(Q, x) - np.sum(z**2, axis=0),
    )
    return Dense(problem, form(matrix(0), x0) + exact(0)[-1], lambda t, x: matrix(t) @ x)


def ridges(d: int = 50, count: int = 5) -> Dense:
    """Waves along a few directions, which the drift turns."""
    W, h, skew = directions(d, count, 2, 0), directions(d, 1, 1, 1)[0], directions(d, d, 0.7, 2)
    A, levy, phases = skew - skew.T, lf.VarianceGamma(0.4, 0.3, -0.2), np.arange(count)[:, None]
    turned = lambda left: W @ linalg.expm(A * left)

    def parts(t: float, x: Any) -> tuple[Any, Any]:
        decay = integrate.quad_vec(lambda left: levy.exponent(turned(left) @ h) - 0.32, 0, 1 - t)[0]
        waves = np.exp(1j * (turned(1 - t) @ x + phases) + decay[:, None])
        return count + 1 + np.sum(waves.real, axis=0), -0.4 * turned(1 - t).T @ waves.imag

    problem = entropic(
        lf.SDE(np.zeros(d), 1, lambda t, x: A @ x, 0.4, h, levy),
        lambda x: np.log(count + 1 + np.sum(np.cos(W @ x + phases), axis=0)),
    )
    return _from_parts(problem, parts)


def bump_shape(d: int) -> tuple[Any, Any, Any]:
    """The precision of `bump`, its jumps' direction and its drift."""
    h, b = directions(d, 2, np.sqrt(d) / 2, 1)
    return spread_matrix(d, 0) * 4 / d, h, b


def bump(d: int = 50) -> Dense:
    """A Gaussian bump with a full covariance, which the drift carries past."""
    A, h, b = bump_shape(d)

    def parts(t: float, x: Any) -> tuple[Any, Any]:
        level, slope, centre = 0.05, 0, x + (1 - t) * b[:, None]
        for jumps in range(14):
            wider = np.eye(d) + (0.25 * (1 - t) * np.eye(d) + 0.09 * jumps * np.outer(h, h)) @ A
            B, chance = A @ np.linalg.inv(wider), stats.poisson.pmf(jumps, 1 - t)
            part = chance * np.exp(-form(B, centre) / 2) / np.sqrt(np.linalg.det(wider))
            level, slope = level + part, slope - 0.5 * part * (B @ centre)
        return level, slope

    forward = lf.SDE(np.zeros(d), 1, b, 0.5, h, lf.Merton(1, 0, 0.3))
    return _from_parts(entropic(forward, lambda x: np.log(0.05 + np.exp(-form(A, x) / 2))), parts)


def _from_parts(problem: lf.FBSDE, parts: Callable[[float, Any], tuple[Any, Any]]) -> Dense:
    """`parts` gives exp(y), and that times z."""
    y0 = np.log(parts(0, np.asarray(problem.forward.x0)[:, None])[0][0])
    return Dense(problem, float(y0), lambda t, x: np.divide(*parts(t, x)[::-1]))


def exponential_utility() -> lf.FBSDE:
    """In one dimension, for many starts: exp(Y) is the mean of exp(sin X)."""
    return lf.FBSDE(
        lf.SDE(0, 1, diffusion=0.3, levy=lf.CGMY(0.5, 4, 6, 1.2)),
        np.sin,
        lambda t, x, y, z, gamma: z * z / 2 + gamma,
        integrand=lambda t, x, change, e: np.expm1(change) - change,
    )
