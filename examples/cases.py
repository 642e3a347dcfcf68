"""Hard problems with known answers: stochastic volatility, stiff drifts, steps, and many dimensions.

Each function gives a `Case`, which unpacks as (problem, y0). Where the literature has only bounds, y0 is the
pair of them. As in `problems`, "Fourier" values share no code with this library, and published values were
taken from public repositories that quote the papers.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import levyfbsde as lf

if __package__:
    from . import problems
else:
    import problems


class Case(NamedTuple):
    problem: lf.FBSDE
    y0: float | tuple[float, float]

    def miss(self, y0: float) -> float:
        """The signed distance of an answer from the true value, or from the interval that holds it."""
        return float(y0 - np.clip(y0, np.min(self.y0), np.max(self.y0)))


def positive(value: Any) -> Any:
    return np.maximum(value, 0)


def total(values: Any) -> Any:
    return np.sum(values, axis=0)


def discount(rate: float) -> Callable[..., Any]:
    return lambda t, x, y, z, gamma: -rate * y


def _log_call(x: Any) -> Any:
    return positive(np.exp(x[0]) - 100)


# Stochastic volatility and short rates


def heston(
    s0: float,
    v0: float,
    kappa: float,
    theta: float,
    xi: float,
    rho: float,
    r: float,
    T: float,
    levy: Any = None,
) -> lf.SDE:
    """The log price and the variance, which is clipped by hand. With `levy` it is Bates's model."""
    growth = r if levy is None else r - levy.exponent(-1j).real

    def drift(t: Any, x: Any) -> Any:
        return [growth - positive(x[1]) / 2, kappa * (theta - positive(x[1]))]

    def diffusion(t: Any, x: Any) -> Any:
        root = np.sqrt(positive(x[1]))
        return [[root, 0], [xi * rho * root, xi * np.sqrt(1 - rho**2) * root]]

    return lf.SDE([np.log(s0), v0], T, drift, diffusion, [1, 0], levy)


def heston_call() -> Case:
    """Andersen (2008), reproduced by Fourier. The variance spends much of its time near 0."""
    forward = heston(s0=100, v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9, r=0, T=10)
    return Case(lf.FBSDE(forward, _log_call), 13.08467)


def heston_as_typed() -> Case:
    """In prices, with a plain square root. Fourier."""

    def diffusion(t: Any, x: Any) -> Any:
        price, variance = x
        return [[price * np.sqrt(variance), 0], [-0.5 * np.sqrt(variance), np.sqrt(0.75 * variance)]]

    forward = lf.SDE([100, 0.04], 1, lambda t, x: [-0.01 * x[0], 4 * (0.25 - x[1])], diffusion)
    return Case(lf.FBSDE(forward, lambda x: positive(x[0] - 100), discount(0.01)), 16.07015)


def heston_american() -> Case:
    """Ikonen and Toivanen, as in QuantLib's tests."""

    def put(x: Any) -> Any:
        return positive(10 - np.exp(x[0]))

    forward = heston(s0=10, v0=0.0625, kappa=5, theta=0.16, xi=0.9, rho=0.1, r=0.1, T=0.25)
    return Case(lf.FBSDE(forward, put, discount(0.1), obstacle=lambda t, x: put(x)), 0.52003)


def bates_call() -> Case:
    """Fourier."""
    levy = lf.Merton(intensity=0.11, mean=np.log(0.88) - 0.01125, std=0.15)
    forward = heston(
        s0=100, v0=0.008836, kappa=3.99, theta=0.014, xi=0.27, rho=-0.79, r=0.0319, T=5, levy=levy
    )
    return Case(lf.FBSDE(forward, _log_call, discount(0.0319)), 20.16415)


def cir_bond(root: Callable[[Any], Any] = lambda r: np.sqrt(positive(r))) -> Case:
    """A closed form. `root` may be `np.sqrt` too."""
    forward = lf.SDE(0.05, 10, lambda t, r: 0.1 * (0.1 - r), lambda t, r: 0.5 * root(r))
    return Case(lf.FBSDE(forward, 1, lambda t, r, y, z, gamma: -r * y), 0.723688)


def cgmy_put() -> Case:
    """By parity, from the call of Fang and Oosterlee (2008). The jumps have infinite variation."""
    price = problems.EUROPEAN["cgmy-1.5"][1] - 100 + 100 * np.exp(-0.1)
    return Case(problems.option(problems.put(100), lf.CGMY(C=1, G=5, M=5, Y=1.5)), float(price))


# Stiff, or with steps in t or x


def oscillator() -> Case:
    """A damped oscillator's mean square, from the Lyapunov equation."""
    forward = lf.SDE([1, 0], 20, lambda t, x: [x[1], -4 * x[0] - 0.4 * x[1]], [0, 1])
    return Case(lf.FBSDE(forward, lambda x: x[0] ** 2), 0.312462)


def spikes() -> Case:
    """An electricity price: a slow factor, and jumps that fade within days. A closed form."""
    levy = lf.Kou(intensity=4, p_up=1, rate_up=5, rate_down=1)
    forward = lf.SDE([0, 0], 1, lambda t, x: [-7 * x[0], levy.mean - 200 * x[1]], [1.4, 0], [0, 1], levy)
    return Case(lf.FBSDE(forward, lambda x: np.exp(x[0] + x[1])), 1.07731)


def earnings_day() -> Case:
    """The volatility is tenfold for one day. Black and Scholes's formula."""

    def volatility(t: Any, x: Any) -> Any:
        return np.where((t >= 102 / 365) & (t < 103 / 365), 2, 0.2)

    forward = lf.SDE(np.log(100), 1, lambda t, x: -(volatility(t, x) ** 2) / 2, volatility)
    return Case(lf.FBSDE(forward, lambda x: positive(np.exp(x) - 100)), 8.97704)


def average_strike() -> Case:
    """The strike is a geometric average that ends a month before expiry. A closed form."""

    def drift(t: Any, x: Any) -> Any:
        return [0.02 * x[0], np.where(t < 1, np.log(x[0]), 0)]

    forward = lf.SDE([100, 0], 13 / 12, drift, lambda t, x: [0.25 * x[0], 0])
    return Case(lf.FBSDE(forward, lambda x: positive(x[0] - np.exp(x[1])), discount(0.03)), 7.17045)


def frozen_at_one() -> Case:
    """A barrier, written as a step in the diffusion. The reflection principle."""
    return Case(lf.FBSDE(lf.SDE(0, 1, diffusion=lambda t, x: 1.0 * (x < 1)), lambda x: x >= 1), 0.317311)


# Several dimensions


def steep_sines() -> Case:
    """After Chassagneux and Richou. The Cole-Hopf transform."""
    forward = lf.SDE(np.ones(3), 1, diffusion=lambda t, x: x)
    problem = lf.FBSDE(
        forward, lambda x: 3 * total(np.sin(x) ** 2), lambda t, x, y, z, gamma: 2.5 * total(z**2)
    )
    return Case(problem, 7.514947)


def unbounded(d: int = 8) -> Case:
    """Huré, Pham and Warin. The driver is built around an exact solution."""
    k = np.arange(1.0, d + 1)

    def driver(t: Any, x: Any, y: Any, z: Any, gamma: Any) -> Any:
        below, phase = x < 0, k @ x
        level = np.mean(np.where(below, np.sin(x), x), axis=0)
        u = (1 - t) * level + np.cos(phase)
        slope = (1 - t) * np.mean(np.where(below, np.cos(x), 1), axis=0) - k.sum() * np.sin(phase)
        laplacian = -(k @ k) * np.cos(phase) - (1 - t) * np.mean(np.where(below, np.sin(x), 0), axis=0)
        return (
            level - laplacian / (2 * d) - (u * slope / d + u**2) / 2 + (y**2 + y * total(z) / np.sqrt(d)) / 2
        )

    forward = lf.SDE(np.full(d, 0.5), 1, diffusion=1 / np.sqrt(d))
    return Case(lf.FBSDE(forward, lambda x: np.cos(k @ x), driver), float(0.5 + np.cos(k.sum() / 2)))


def double_well(d: int = 50) -> Case:
    """After Richter, Sallandt and Nüsken. The Cole-Hopf transform."""
    forward = lf.SDE(-np.ones(d), 0.5, lambda t, x: -0.4 * x * (x**2 - 1), np.sqrt(2))
    problem = lf.FBSDE(
        forward, lambda x: 0.05 * total((x - 1) ** 2), lambda t, x, y, z, gamma: -total(z**2) / 2
    )
    return Case(problem, d * 0.1919988)


def default_risk(d: int = 100) -> Case:
    """Neufeld, Schmocker and Wu's problem, for d = 100 or 1,000. Quadrature."""

    def driver(t: Any, x: Any, y: Any, z: Any, gamma: Any) -> Any:
        return -(np.clip(0.2 - (y - 25) * 0.18 / 25, 0.02, 0.2) / 3 + 0.02) * y

    forward = lf.SDE(np.full(d, 30.0), 1 / 3, lambda t, x: 0.00125 * x, lambda t, x: 0.15 * x)
    return Case(lf.FBSDE(forward, lambda x: np.min(x, axis=0), driver), {100: 23.3944, 1000: 21.9489}[d])


def max_call(d: int = 10) -> Case:
    """Becker, Cheridito and Jentzen's intervals, for d = 5, 10, 20 or 50."""
    bounds = {5: (26.138, 26.174), 10: (38.300, 38.367), 20: (51.549, 51.803), 50: (69.560, 69.945)}
    return Case(problems.max_call(d), bounds[d])


class Manufactured:
    """dX_i = -0.3 sin(X_i) dt + 0.4 dB_i + its own jumps, with a driver built around a chosen solution u.

    `parts(t, x)` gives u, its derivative in t, and its first and second derivatives in each x_i. In each x_i,
    u must be A + B sin(x_i + c). `sides` lists `levy` as gamma measures: (shape, rate, sign).
    """

    def __init__(
        self, d: int, parts: Callable[..., Any], levy: Any, sides: Sequence[Sequence[float]]
    ) -> None:
        def exponent(tilt: float) -> complex:
            """∫ (exp(ie) - 1) exp(-tilt |e|) ν(de)"""
            return -sum(shape * np.log(1 - 1j * sign / (rate + tilt)) for shape, rate, sign in sides)

        self.d, self.parts, self.x0 = d, parts, np.linspace(0.1, 0.7, d)
        self._compensated = exponent(0) - 1j * sum(shape * sign / rate for shape, rate, sign in sides)
        self._weighted = exponent(0) - exponent(1)
        forward = lf.SDE(self.x0, 1, lambda t, x: -0.3 * np.sin(x), 0.4, 1, [levy] * d)
        self.problem = lf.FBSDE(forward, lambda x: parts(1.0, x)[0], self.driver, rho=problems.rho)

    def exact(self, t: Any, x: Any) -> tuple[Any, Any, Any]:
        """y, z and Γ."""
        u, _, first, second = self.parts(t, x)
        return u, 0.4 * first, self._weighted.imag * first - self._weighted.real * second

    def reaction(self, y: Any, z: Any, gamma: Any) -> Any:
        return -y / 2 + 0.3 * np.cos(2 * y) + 0.4 * np.sqrt(total(z**2)) + total(abs(gamma)) / np.sqrt(self.d)

    def driver(self, t: Any, x: Any, y: Any, z: Any, gamma: Any) -> Any:
        _, rate, first, second = self.parts(t, x)
        jumps = self._compensated
        generator = total((jumps.imag - 0.3 * np.sin(x)) * first + (0.08 - jumps.real) * second)
        return self.reaction(y, z, gamma) - self.reaction(*self.exact(t, x)) - rate - generator

    def case(self) -> Case:
        return Case(self.problem, float(self.exact(0.0, self.x0)[0]))


def ring(d: int = 6) -> Manufactured:
    """u = Σ sin(x_i + x_(i+1) + t) / √d, with variance gamma jumps."""

    def parts(t: Any, x: Any) -> Any:
        phase = x + np.roll(x, -1, axis=0) + t
        sin, cos = np.sin(phase) / np.sqrt(d), np.cos(phase) / np.sqrt(d)
        return total(sin), total(cos), cos + np.roll(cos, 1, axis=0), -sin - np.roll(sin, 1, axis=0)

    root = np.sqrt(0.0375**2 + 0.02)
    sides = [(4, 1 / (root - 0.0375), 1), (4, 1 / (root + 0.0375), -1)]
    return Manufactured(d, parts, lf.VarianceGamma(sigma=0.4, nu=0.25, theta=-0.3), sides)


def neighbours(d: int = 20) -> Manufactured:
    """u = Σ sin(x_i + t) cos(x_(i+1)) / √d, with gamma jumps."""

    def parts(t: Any, x: Any) -> Any:
        after, sin, cos = np.roll(x, -1, axis=0), np.sin(x + t) / np.sqrt(d), np.cos(x + t) / np.sqrt(d)
        term, own = sin * np.cos(after), cos * np.cos(after)
        first = own - np.roll(sin * np.sin(after), 1, axis=0)
        return total(term), total(own), first, -term - np.roll(term, 1, axis=0)

    return Manufactured(d, parts, lf.Gamma(shape=4, rate=4), [(4, 4, 1)])


# Barriers and ruin


def reaching_one(driver: Any = None) -> Case:
    """A Brownian motion reaches 1 by T = 1. The reflection principle, or with the driver z² Cole and Hopf's
    transform."""
    forward = lf.SDE(0, 1, diffusion=1, domain=lambda t, x: 1 - x)
    return Case(lf.FBSDE(forward, 0, driver, boundary=1), 0.317311 if driver is None else 0.553838)


def down_and_out_call() -> Case:
    """A closed form."""
    forward = lf.SDE(100, 1, lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, domain=lambda t, s: s - 90)
    return Case(lf.FBSDE(forward, problems.call(100), discount(0.05)), 8.66547)


def monthly_barrier_put() -> Case:
    """Fang and Oosterlee (2009), reproduced by Fourier."""
    levy, months = lf.NIG(alpha=15, beta=-5, delta=0.5), np.arange(1, 13) / 12
    drift = 0.03 - levy.exponent(-1j).real
    forward = lf.SDE(np.log(100), 1, drift, levy=levy, domain=lambda t, x: x - np.log(80), monitor=months)
    return Case(lf.FBSDE(forward, lambda x: positive(100 - np.exp(x)), discount(0.05)), 2.139931)


def kou_passage() -> Case:
    """Kou and Wang (2003), and reproduced independently."""
    levy = lf.Kou(intensity=3, p_up=0.5, rate_up=50, rate_down=100 / 3)
    forward = lf.SDE(0, 1, 0.1, 0.2, levy=levy, compensated=False, domain=lambda t, x: 0.3 - x)
    return Case(lf.FBSDE(forward, 0, boundary=1), 0.255843)


def gamma_ruin() -> Case:
    """Seal's formula."""
    reserve = lf.SDE(2, 10, 1.2, levy=-lf.Gamma(1, 1), compensated=False, domain=lambda t, x: x)
    return Case(lf.FBSDE(reserve, 0, boundary=1), 0.288157)


PASSAGE: dict[str, Callable[[], Case]] = {
    make.__name__: make
    for make in (reaching_one, down_and_out_call, monthly_barrier_put, kou_passage, gamma_ruin)
}

# name: (the case, a tolerance). The times to these tolerances are the benchmark's first section.
TIMED: dict[str, tuple[Callable[[], Case], float]] = {
    "wave": (lambda: Case(problems.wave(), problems.WAVE.y0), 1e-4),
    "butterfly": (lambda: Case(problems.butterfly(), problems.BUTTERFLY.y0), 2e-3),
    "cgmy_put": (cgmy_put, 0.01),
    "bates_call": (bates_call, 0.02),
    "ring(6)": (lambda: ring(6).case(), 2e-3),
    "max_call(10)": (partial(max_call, 10), 0.05),
    "default_risk(100)": (partial(default_risk, 100), 0.02),
}
