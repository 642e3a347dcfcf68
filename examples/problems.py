"""Problems with known answers, shared by the tests, the examples and the benchmarks.

A value marked "Fourier" was computed by a one-dimensional Fourier solver that shares no code with this
library. Published values were taken from public repositories that quote the papers, not from the papers.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import levyfbsde as lf


class Reference(NamedTuple):
    """The solution at time 0."""

    y0: float
    z0: float
    gamma0: float


def rho(e: Any) -> Any:
    return 1 - np.exp(-abs(e))


# Nonlinear, with jumps

WAVE = Reference(0.509687, 0.21315, 0.069187)  # Fourier
SINE = Reference(0.29552021, 0.37786773, 0.14875681)  # sine_exact(0, 0.3)
BUTTERFLY = Reference(3.45338, 0.47932, -0.17653)  # Fourier
BASKET = 0.358258  # y0 for every d; Fourier, on the sum of the components


def _drift(t: Any, x: Any) -> Any:
    return -0.5 * np.sin(x)


def _diffusion(t: Any, x: Any) -> Any:
    return 0.3 + 0.1 * np.cos(x)


def _jump(t: Any, x: Any) -> Any:
    return 0.8 + 0.2 * np.sin(x)


def _wave_forward(series: str) -> lf.SDE:
    levy = lf.Gamma(shape=4, rate=4, series=series)
    return lf.SDE(x0=0.3, T=1.0, drift=_drift, diffusion=_diffusion, jump=_jump, levy=levy)


def wave(series: str = "bondesson") -> lf.FBSDE:
    """The standard benchmark, at steps=50, truncation=24 and paths=200_000."""
    return lf.FBSDE(
        _wave_forward(series),
        terminal=lambda x: np.sin(2 * x),
        driver=lambda t, x, y, z, gamma: (
            -0.1 * y + 0.3 * abs(z) + 0.5 * np.maximum(gamma, 0) + 0.2 * np.cos(x)
        ),
        rho=rho,
    )


def _sine_jumps(t: Any, x: Any, rate: float) -> Any:
    """∫ (sin(x + t + h e) - sin(x + t)) 4 exp(-rate e) / e de."""
    ratio = _jump(t, x) / rate
    return 4 * (np.cos(x + t) * np.arctan(ratio) - np.sin(x + t) * np.log1p(ratio**2) / 2)


def sine_exact(t: Any, x: Any) -> tuple[Any, Any, Any]:
    """(y, z, gamma) of `sine`."""
    return np.sin(x + t), _diffusion(t, x) * np.cos(x + t), _sine_jumps(t, x, 4) - _sine_jumps(t, x, 5)


def sine(series: str = "bondesson") -> lf.FBSDE:
    """The forward equation of `wave`, with a driver made so that y = sin(x + t)."""

    def nonlinearity(y: Any, z: Any, gamma: Any) -> Any:
        return -y / 2 + 0.3 * abs(z) + np.tanh(gamma)

    def driver(t: Any, x: Any, y: Any, z: Any, gamma: Any) -> Any:
        # (∂/∂t + generator) sin(x + t), where the measure's mean 1 gives the compensator -h.
        change = (
            np.cos(x + t) * (1 + _drift(t, x) - _jump(t, x))
            - _diffusion(t, x) ** 2 * np.sin(x + t) / 2
            + _sine_jumps(t, x, 4)
        )
        return nonlinearity(y, z, gamma) - nonlinearity(*sine_exact(t, x)) - change

    return lf.FBSDE(_wave_forward(series), terminal=lambda x: np.sin(x + 1), driver=driver, rho=rho)


def log_price(levy: Any, volatility: float, spot: float, growth: float, T: float) -> lf.SDE:
    """The logarithm of a price whose mean grows at the rate `growth`."""
    convexity = volatility**2 / 2 + (0 if levy is None else float(np.real(levy.exponent(-1j))))
    return lf.SDE(x0=np.log(spot), T=T, drift=growth - convexity, diffusion=volatility, levy=levy)


def _variance_gamma() -> Any:
    return lf.VarianceGamma(sigma=0.12, nu=0.2, theta=-0.14)


def butterfly() -> lf.FBSDE:
    """A butterfly spread priced under model ambiguity."""
    return lf.FBSDE(
        log_price(_variance_gamma(), volatility=0.1, spot=100, growth=0.03, T=0.5),
        terminal=lambda x: call(95)(np.exp(x)) - 2 * call(105)(np.exp(x)) + call(115)(np.exp(x)),
        driver=lambda t, x, y, z, gamma: -0.03 * y + 0.2 * abs(z) + abs(gamma),
        rho=rho,
    )


def basket(d: int) -> lf.FBSDE:
    """d independent components whose sum has the same law for every d."""
    levy = [lf.Gamma(shape=4 / d, rate=4)] * d
    return lf.FBSDE(
        lf.SDE(x0=np.full(d, 0.3 / d), T=1.0, diffusion=0.3 / np.sqrt(d), levy=levy),
        terminal=lambda x: np.sin(2 * np.sum(x, axis=0)),
        driver=lambda t, x, y, z, gamma: (
            -0.1 * y + 0.3 * abs(np.sum(z, axis=0)) / np.sqrt(d) + 0.5 * np.maximum(np.sum(gamma, axis=0), 0)
        ),
        rho=rho,
    )


# Nonlinear, without jumps

BERGMAN = Reference(2.95845, 0.553, 0.0)  # Fourier; published as 2.96 and 0.55
ALLEN_CAHN = 0.052802  # y0 at d = 100; Han, Jentzen and E (2018)
HJB = 4.5901  # y0 at d = 100; Han, Jentzen and E (2018)


def bergman() -> lf.FBSDE:
    """A call spread, lending at 1% and borrowing at 6%."""
    return lf.FBSDE(
        lf.SDE(x0=100.0, T=0.25, drift=lambda t, s: 0.05 * s, diffusion=lambda t, s: 0.2 * s),
        terminal=lambda s: call(95)(s) - 2 * call(105)(s),
        driver=lambda t, s, y, z, gamma: -0.01 * y - 0.2 * z + 0.05 * np.maximum(5 * z - y, 0),
    )


def allen_cahn(d: int = 100) -> lf.FBSDE:
    return lf.FBSDE(
        lf.SDE(x0=np.zeros(d), T=0.3, diffusion=np.sqrt(2)),
        terminal=lambda x: 1 / (2 + 0.4 * np.sum(x**2, axis=0)),
        driver=lambda t, x, y, z, gamma: y - y**3,
    )


def hjb(d: int = 100) -> lf.FBSDE:
    """The Hamilton-Jacobi-Bellman equation of a linear-quadratic control problem."""
    return lf.FBSDE(
        lf.SDE(x0=np.zeros(d), T=1.0, diffusion=np.sqrt(2)),
        terminal=lambda x: np.log((1 + np.sum(x**2, axis=0)) / 2),
        driver=lambda t, x, y, z, gamma: -np.sum(z**2, axis=0) / 2,
    )


# Options in exponential Lévy models


def call(strike: float) -> Callable[[Any], Any]:
    return lambda price: np.maximum(price - strike, 0)


def put(strike: float) -> Callable[[Any], Any]:
    return lambda price: np.maximum(strike - price, 0)


def option(
    payoff: Callable[[Any], Any],
    levy: Any = None,
    volatility: float = 0.0,
    spot: float = 100.0,
    rate: float = 0.1,
    dividend: float = 0.0,
    T: float = 1.0,
    dates: int | None = None,
    american: bool = False,
) -> lf.FBSDE:
    """An option on the price exp(X): European, Bermudan on equally spaced `dates` after 0, or American."""
    return lf.FBSDE(
        log_price(levy, volatility, spot, rate - dividend, T),
        terminal=lambda x: payoff(np.exp(x)),
        driver=lambda t, x, y, z, gamma: -rate * y,
        obstacle=(lambda t, x: payoff(np.exp(x))) if american or dates else None,
        exercise=np.linspace(0, T, dates + 1)[1:] if dates else None,
    )


def max_call(d: int) -> lf.FBSDE:
    """A Bermudan call on the largest of d independent prices, whose logarithms are the state."""
    rate, dividend, volatility, T = 0.05, 0.1, 0.2, 3.0

    def payoff(x: Any) -> Any:
        return call(100)(np.exp(np.max(x, axis=0)))

    return lf.FBSDE(
        lf.SDE(
            x0=np.full(d, np.log(100)), T=T, drift=rate - dividend - volatility**2 / 2, diffusion=volatility
        ),
        terminal=payoff,
        driver=lambda t, x, y, z, gamma: -rate * y,
        obstacle=lambda t, x: payoff(x),
        exercise=np.linspace(0, T, 10)[1:],
    )


def nig_asian() -> tuple[lf.SDE, Callable[[Any], Any], Any, float]:
    """A call on the mean of 12 monthly prices: the log price, the discounted payoff, the dates, and the
    value. Fourier."""
    sde = log_price(lf.NIG(alpha=15, beta=-5, delta=0.5), volatility=0, spot=100, growth=0.05, T=1)
    return (
        sde,
        lambda x: np.exp(-0.05) * call(100)(np.mean(np.exp(x), axis=0)),
        np.arange(1, 13) / 12,
        5.997769,
    )


def variance_gamma_call(spot: float, sigma: float, nu: float, theta: float) -> lf.FBSDE:
    return option(call(100), lf.VarianceGamma(sigma, nu, theta), spot=spot)


# Its derivatives at these parameters, and the second in the spot. Fourier.
VARIANCE_GAMMA_AT = {"spot": 100, "sigma": 0.12, "nu": 0.2, "theta": -0.14}
VARIANCE_GAMMA_GREEKS = {"spot": 0.812829, "sigma": 23.4965, "nu": 2.46988, "theta": -6.53701}
VARIANCE_GAMMA_GAMMA = 0.018043

_fypy_call = partial(option, call(100), rate=0.05, dividend=0.01)

# name: (factory, price). Fourier reproduces each.
EUROPEAN: dict[str, tuple[Callable[[], lf.FBSDE], float]] = {
    # Fang and Oosterlee (2008)
    "variance-gamma": (lambda: option(call(90), _variance_gamma()), 19.099354724),
    "variance-gamma-short": (lambda: option(call(90), _variance_gamma(), T=0.1), 10.993703187),
    "cgmy-0.5": (lambda: option(call(100), lf.CGMY(C=1, G=5, M=5, Y=0.5)), 19.812948843),
    "cgmy-1.5": (lambda: option(call(100), lf.CGMY(C=1, G=5, M=5, Y=1.5)), 49.790905469),
    # The tests of the library fypy
    "nig": (lambda: _fypy_call(lf.NIG(alpha=15, beta=-5, delta=0.5)), 9.630006931),
    "merton": (lambda: _fypy_call(lf.Merton(intensity=0.4, mean=-0.12, std=0.18), 0.12), 8.675684635),
    "kou": (lambda: _fypy_call(lf.Kou(intensity=3, p_up=0.2, rate_up=25, rate_down=10), 0.15), 11.924303076),
}

BERMUDAN: dict[str, tuple[Callable[[], lf.FBSDE], float]] = {
    # Fang and Oosterlee (2009)
    "black-scholes": (lambda: option(put(110), volatility=0.2, dates=10), 10.479520123),
    # Fourier
    "variance-gamma": (lambda: option(put(110), _variance_gamma(), dates=10), 9.040646),
    # Longstaff and Schwartz (2001)
    "longstaff-schwartz": (lambda: option(put(40), volatility=0.2, spot=36, rate=0.06, dates=50), 4.478),
}

# d: the interval that holds the price of max_call(d); Andersen and Broadie (2004)
MAX_CALL = {2: (13.892, 13.934), 5: (26.109, 26.292)}
