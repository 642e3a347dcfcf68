"""Problems that are timed to a tolerance, with their known answers. They also run under release 0.2.0.

The calls' values come from Lewis's Fourier formula, the basket's from Sobol's points with a control variate,
the Asian call's under CGMY from a Fourier recursion, and the chance of ruin from Seal's formula.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, stats

import levyfbsde as lf

if __package__:
    from . import cases, problems
else:
    import cases
    import problems

MATURITIES, STRIKES = np.array([0.25, 0.5, 1, 1.5, 2]), np.linspace(70, 135, 40)
MONTHS = np.arange(1, 13) / 12
_JUMPS = lf.Merton(0.3, -0.1, 0.15)
_V0, _KAPPA, _THETA, _XI, _RHO = 0.04, 1.5, 0.05, 0.5, -0.7


class Race(NamedTuple):
    """`run(**accuracy, **options)` gives the values and their stated errors."""

    run: Callable[..., tuple[Any, Any]]
    exact: Any
    accuracy: dict[str, float]


def _mean(sde: lf.SDE, function: Any, exact: Any, at: Any = None, **accuracy: float) -> Race:
    def run(**options: Any) -> tuple[Any, Any]:
        mean = lf.expectation(sde, function, at, **options)
        return mean.value, mean.error

    return Race(run, exact, accuracy)


def _solved(make: Callable[[], cases.Case], tol: float) -> Race:
    problem, y0 = make()

    def run(**options: Any) -> tuple[Any, Any]:
        solution = lf.solve(problem, **options)
        return solution.y0, solution.error.total

    return Race(run, y0, {"tol": tol})


def _calls(exponent: Callable[[Any], Any], strikes: Any) -> Any:
    """On a forward of 100, from the characteristic exponent of the log return."""
    wave = lambda u: np.exp(1j * u * np.log(100 / strikes) + exponent(u - 0.5j)).real / (u * u + 0.25)
    return 100 - np.sqrt(100 * strikes) / np.pi * integrate.quad_vec(wave, 0, 1200, epsabs=1e-10)[0]


def _martingale_exponent(levy: Any, T: float, u: Any) -> Any:
    return T * (levy.exponent(u) - 1j * u * levy.exponent(-1j))


def bates(T: float) -> lf.SDE:
    """The logarithm of a price, and its variance."""
    shift = _JUMPS.exponent(-1j).real
    drift = lambda t, x: [-shift - x[1] / 2, _KAPPA * (_THETA - x[1])]
    loadings = [[1, 0], [_XI * _RHO, _XI * np.sqrt(1 - _RHO**2)]]
    diffusion = lambda t, x: [[a * np.sqrt(x[1]) if a else 0 for a in row] for row in loadings]
    return lf.SDE([np.log(100), _V0], T, drift, diffusion, [1, 0], _JUMPS)


def bates_calls(T: float, strikes: Any) -> Any:
    def exponent(u: Any) -> Any:
        b = _KAPPA - 1j * _RHO * _XI * u
        d = np.sqrt(b * b + _XI**2 * u * (u + 1j))
        decayed = 1 + (b - d) * -np.expm1(-d * T) / (2 * d)
        of_level = _KAPPA * _THETA / _XI**2 * ((b - d) * T - 2 * np.log(decayed))
        of_start = _V0 * u * (u + 1j) * np.expm1(-d * T) / (2 * d * decayed)
        return of_level + of_start + _martingale_exponent(_JUMPS, T, u)

    return _calls(exponent, strikes)


def _surface(logarithms: Any) -> Any:
    return np.maximum(np.exp(logarithms)[:, None] - STRIKES[:, None], 0)


def nig_surface() -> Race:
    levy = lf.NIG(9, -5, 0.25)
    exact = [_calls(partial(_martingale_exponent, levy, T), STRIKES) for T in MATURITIES]
    sde = lf.SDE(np.log(100), 2, -levy.exponent(-1j).real, levy=levy)
    return _mean(sde, _surface, np.array(exact), MATURITIES, tol=0.005)


def bates_surface() -> Race:
    exact = np.array([bates_calls(T, STRIKES) for T in MATURITIES])
    return _mean(bates(2), lambda x: _surface(x[0]), exact, MATURITIES, tol=0.02)


def asian_basket() -> Race:
    root = np.array([0.15, 0.2, 0.2, 0.25, 0.3])[:, None] * np.linalg.cholesky(0.5 + 0.5 * np.eye(5))
    diffusion = lambda t, s: [[a * s[i] for a in row] for i, row in enumerate(root)]
    call = lambda s: np.exp(-0.03) * np.maximum(np.mean(np.mean(s, axis=0), axis=0) - 100, 0)
    return _mean(
        lf.SDE(np.full(5, 100), 1, lambda t, s: 0.03 * s, diffusion), call, 4.94705, MONTHS, tol=0.002
    )


def asian_under_cgmy() -> Race:
    levy = lf.CGMY(0.6509, 5.853, 18.27, 0.8)
    sde = lf.SDE(100, 1, lambda t, s: 0.04 * s, jump=lambda t, s, e: s * np.expm1(e), levy=levy)
    call = lambda s: np.exp(-0.04) * np.maximum(np.mean(s, axis=0) - 100, 0)
    return _mean(sde, call, 7.868749, MONTHS, tol=0.005)


def far_tail() -> Race:
    sde, jumps = lf.SDE(0, 0.25, 0, 0.2, levy=lf.Merton(1, -0.1, 0.15), compensated=False), np.arange(40)
    exact = stats.poisson.pmf(jumps, 0.25) @ stats.norm.cdf(
        -1.2, -0.1 * jumps, np.sqrt(0.01 + 0.0225 * jumps)
    )
    return _mean(sde, lambda x: x < -1.2, exact, rtol=0.02)


def remote_ruin() -> Race:
    sde = lf.SDE(14, 10, 1.5, levy=-lf.Gamma(1, 1), compensated=False, domain=lambda t, x: x)
    return _mean(sde, lambda x: x < 0, 4.364607e-5, rtol=0.02)


TIMED: dict[str, Callable[[], Race]] = {
    **{make.__name__: make for make in (nig_surface, bates_surface, asian_basket, asian_under_cgmy)},
    "heston_call": partial(_solved, cases.heston_call, 0.02),
    "bates_call": partial(_solved, cases.bates_call, 0.005),
    "ring(6)": partial(_solved, lambda: cases.ring(6).case(), 1e-3),
    "wave": partial(_solved, lambda: cases.Case(problems.wave(), problems.WAVE.y0), 1e-5),
}
RARE = {make.__name__: make for make in (far_tail, remote_ruin)}
