"""Problems with many parameters, each with a price that is found without paths. `sensitivities` is tested and
timed on them."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import integrate, linalg, signal, special

import levyfbsde as lf


class Case(NamedTuple):
    build: Callable[..., Any]
    at: dict[str, Any]
    price: Callable[..., Any]
    accuracy: dict[str, float]
    bump: float = 1e-4

    def gradient(self) -> np.ndarray:
        """Of the price, by central differences, in the order of `flat`."""
        found = []
        for name, value in self.at.items():
            moves = self.bump * np.eye(np.size(value)).reshape(-1, *np.shape(value))
            up, down = ([self.price(**self.at | {name: value + k * one}) for one in moves] for k in (1, -1))
            found.append(np.moveaxis(np.subtract(up, down), 0, -1).ravel() / (2 * self.bump))
        return np.concatenate(found)


def flat(found: Any) -> tuple[np.ndarray, np.ndarray]:
    """All first derivatives, and their errors."""
    values, errors = zip(
        *((np.ravel(one.value), np.ravel(one.error)) for one in found.first.values()), strict=True
    )
    return np.concatenate(values), np.concatenate(errors)


def positive(value: Any) -> Any:
    return np.maximum(value, 0)


def discount(rate: Any) -> Callable[..., Any]:
    return lambda t, x, y, z, gamma: -rate * y


def black(forward: Any, strike: Any, spread: Any) -> Any:
    above = np.log(forward / strike) / spread + spread / 2
    return forward * special.ndtr(above) - strike * special.ndtr(above - spread)


def lewis(exponent: Callable[[Any], Any], forward: float, strike: float) -> float:
    """A call on forward exp(X) / E exp(X), from the logarithm of X's characteristic function."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    edges = np.append(0, np.geomspace(0.25, 1200, 70))
    half = np.diff(edges)[:, None] / 2
    u = (edges[:-1, None] + half * (1 + nodes)).ravel()
    shift = exponent(np.array([-1j]))[0].real
    waves = np.exp(1j * u * np.log(forward / strike) + exponent(u - 0.5j) - 1j * (u - 0.5j) * shift).real
    return float(
        forward - np.sqrt(forward * strike) / np.pi * (waves / (u * u + 0.25)) @ (half * weights).ravel()
    )


def on_dates(dates: int, act: Callable[[Any, Any, Any], Any], last: Any = 0.0) -> Any:
    """Goes back over even dates in (0, 1] on a grid of a Brownian motion w, with y = act(t, w, y) at each."""
    w = np.linspace(-8, 8, 16_001)
    kernel, y = np.exp(-dates * w**2 / 2), last + 0 * w
    for t in np.arange(dates, 0, -1) / dates:
        y = np.apply_along_axis(signal.fftconvolve, -1, act(t, w, y), kernel / kernel.sum(), "same")
    return y[..., w.size // 2]


def bates_greeks(xi: float = 0.5) -> Case:
    def build(v0: Any, kappa: Any, theta: Any, xi: Any, rho: Any, rate: Any, mean: Any, width: Any) -> Any:
        levy = lf.Merton(rate, mean, width)
        shift = levy.exponent(-1j).real

        def diffusion(t: Any, x: Any) -> Any:
            root = np.sqrt(x[1])
            return [[root, 0], [xi * rho * root, xi * np.sqrt(1 - rho**2) * root]]

        drift = lambda t, x: [-shift - x[1] / 2, kappa * (theta - x[1])]
        forward = lf.SDE([np.log(100), v0], 1, drift, diffusion, [1, 0], levy)
        return lf.FBSDE(forward, lambda x: positive(np.exp(x[0]) - 100))

    def price(v0: Any, kappa: Any, theta: Any, xi: Any, rho: Any, rate: Any, mean: Any, width: Any) -> Any:
        def exponent(u: Any) -> Any:
            b = kappa - 1j * rho * xi * u
            root = np.sqrt(b * b + xi**2 * (u * u + 1j * u))
            g, decay = (b - root) / (b + root), np.exp(-root)
            level = kappa * theta * (b - root - 2 * np.log((1 - g * decay) / (1 - g)))
            start = v0 * (b - root) * (1 - decay) / (1 - g * decay)
            return (level + start) / xi**2 + rate * np.expm1(1j * u * mean - (width * u) ** 2 / 2)

        return lewis(exponent, 100, 100)

    at = {
        "v0": 0.04,
        "kappa": 1.5,
        "theta": 0.05,
        "xi": xi,
        "rho": -0.7,
        "rate": 0.3,
        "mean": -0.1,
        "width": 0.15,
    }
    return Case(build, at, price, {"tol": 0.02, "rtol": 0.01})


def vega_buckets(rows: int = 5, spots: Any = (60, 75, 85, 95, 105, 115, 130, 150)) -> Case:
    """A call under a local volatility, whose price is from Crank and Nicolson's steps."""
    times = np.linspace(0, 1, rows)

    def build(volatility: Any) -> Any:
        surface = lf.Table((times, spots), volatility)
        forward = lf.SDE(100, 1, lambda t, s: 0.03 * s, lambda t, s: surface(t, s) * s)
        return lf.FBSDE(forward, lambda s: positive(s - 100), discount(0.03))

    def price(volatility: Any, steps: int = 200) -> Any:
        s, surface = np.arange(1.0, 641) / 2, lf.Table((times, spots), volatility)
        y = positive(s - 100) + (s == 100) / 16  # the mean over a cell
        for k in range(steps):
            spread, drift = (surface(1 - (k + 0.5) / steps, s) * s) ** 2 * 2, 0.03 * s
            spread[-1] = 0
            bands = np.array([spread + drift, -2 * spread - 0.03, spread - drift]) / steps / 2
            bands[:, -1] = np.array([0, 2 * drift[-1] - 0.03, -2 * drift[-1]]) / steps / 2
            matrix = np.array([-np.roll(bands[0], 1), 1 - bands[1], -np.roll(bands[2], -1)])
            half = linalg.solve_banded((1, 1), matrix, y)
            y = linalg.solve_banded((1, 1), matrix, half) if k < 2 else 2 * half - y
        return y[199]

    k = np.log(np.divide(spots, 100))
    at = {"volatility": 0.2 - 0.15 * k * (1 - 0.3 * times[:, None]) + 0.2 * k**2}
    return Case(build, at, price, {"tol": 0.03})


def basket_greeks(d: int = 50) -> Case:
    """The call on the geometric mean of all stocks over four quarters."""
    root, dates = np.linalg.cholesky(0.3 + 0.7 * np.eye(d)), np.arange(1, 5) / 4

    def build(spot: Any, volatility: Any) -> Any:
        forward = lf.SDE(np.log(spot), 1, -(volatility**2) / 2, volatility[:, None] * root)
        return forward, lambda x: 100 * positive(np.exp(np.mean(np.mean(x, axis=0), axis=0)) - 1), dates

    def price(spot: Any, volatility: Any) -> Any:
        spread = np.linalg.norm(volatility @ root) / d * np.sqrt(np.minimum.outer(dates, dates).mean())
        return 100 * black(
            np.exp(np.mean(np.log(spot) - volatility**2 / 2 * dates.mean()) + spread**2 / 2), 1, spread
        )

    return Case(
        build,
        {"spot": np.linspace(0.9, 1.1, d), "volatility": np.linspace(0.15, 0.4, d)},
        price,
        {"tol": 0.002},
    )


def correlations() -> Case:
    """A call and a digital on a product of prices. Two correlations are 0, and the volatilities are equal."""

    def covariance(volatility: Any, rho: Any) -> Any:
        matrix = np.eye(3)
        matrix[np.triu_indices(3, 1)] = matrix[np.tril_indices(3, -1)] = rho
        return matrix * np.outer(volatility, volatility)

    def build(volatility: Any, rho: Any, strike: Any) -> Any:
        root = np.linalg.cholesky(covariance(volatility, rho))
        forward = lf.SDE(np.ones(3), 1, 0, lambda t, s: [[a * s[i] for a in root[i]] for i in range(3)])
        return forward, lambda s: [positive(np.prod(s, axis=0) - strike), np.prod(s, axis=0) > strike]

    def price(volatility: Any, rho: Any, strike: Any) -> Any:
        matrix = covariance(volatility, rho)
        mean, spread = -np.trace(matrix) / 2, np.sqrt(matrix.sum())
        return [
            black(np.exp(mean + spread**2 / 2), strike, spread),
            special.ndtr((mean - np.log(strike)) / spread),
        ]

    at = {"volatility": np.full(3, 0.2), "rho": np.array([0, 0.5, 0]), "strike": 1.0}
    return Case(build, at, price, {"tol": 0.01})


_MEASURES = {
    "Merton": (1.5, -0.1, 0.15),
    "Kou": (2, 0.4, 10, 6),
    "VarianceGamma": (0.2, 0.3, -0.14),
    "NIG": (9, -4, 0.3),
    "CGMY": (0.5, 6, 9, 0.8),
}


def levy_call(family: str = "CGMY", mapped: bool = False) -> Case:
    """In the logarithm, or else in the price with a jump map."""

    def build(spot: Any, sigma: Any, scale: Any, measure: Any) -> Any:
        levy = getattr(lf, family)(*measure)
        if mapped:
            jump = lambda t, s, e: s * np.expm1(scale * e)
            return lf.SDE(spot, 1, 0, lambda t, s: sigma * s, jump, levy), lambda s: positive(s - 1)
        drift = -(sigma**2) / 2 - levy.exponent(-1j * scale).real
        return lf.SDE(np.log(spot), 1, drift, sigma, scale, levy), lambda x: positive(np.exp(x) - 1)

    def price(spot: Any, sigma: Any, scale: Any, measure: Any) -> Any:
        levy = getattr(lf, family)(*measure)
        return lewis(lambda u: levy.exponent(scale * u) - (sigma * u) ** 2 / 2, spot, 1)

    at = {"spot": 1.05, "sigma": 0.1, "scale": 1.0, "measure": np.array(_MEASURES[family], float)}
    return Case(build, at, price, {"tol": 3e-4, "rtol": 0.02})


def shot_noise(mapped: bool = False) -> Case:
    """Gamma jumps that are not compensated, and decay. The map makes them grow with the state."""

    def build(x0: Any, decay: Any, shape: Any, rate: Any, growth: Any) -> Any:
        jump = (lambda t, x, e: e * (1 + growth * x)) if mapped else (lambda t, x: 1 + growth * x)
        forward = lf.SDE(x0, 1, lambda t, x: -decay * x, 0, jump, lf.Gamma(shape, rate), compensated=False)
        return forward, lambda x: x[0] + x[1] ** 2, [0.5, 1]

    def price(x0: Any, decay: Any, shape: Any, rate: Any, growth: Any) -> Any:
        mean, variance = shape / rate, shape / rate**2
        slope = growth * mean - decay
        moments = [
            [0, 0, 0],
            [mean, slope, 0],
            [variance, 2 * (mean + growth * variance), 2 * slope + growth**2 * variance],
        ]
        half, whole = (linalg.expm(t * np.array(moments)) @ [1, x0, x0**2] for t in (0.5, 1))
        return half[1] + whole[2]

    return Case(
        build, {"x0": 0.5, "decay": 1.5, "shape": 2.0, "rate": 4.0, "growth": 0.3}, price, {"rtol": 0.02}
    )


def bond() -> Case:
    """Under a square-root rate."""

    def build(r0: Any, kappa: Any, theta: Any, xi: Any) -> Any:
        forward = lf.SDE(r0, 2, lambda t, r: kappa * (theta - r), lambda t, r: xi * np.sqrt(r))
        return lf.FBSDE(forward, 1, lambda t, r, y, z, gamma: -r * y)

    def price(r0: Any, kappa: Any, theta: Any, xi: Any) -> Any:
        riccati = lambda t, v: [kappa * theta * v[1], 1 - kappa * v[1] - (xi * v[1]) ** 2 / 2]
        level, slope = integrate.solve_ivp(riccati, (0, 2), [0, 0], rtol=1e-11, atol=1e-13).y[:, -1]
        return np.exp(-level - slope * r0)

    return Case(
        build, {"r0": 0.05, "kappa": 0.8, "theta": 0.08, "xi": 0.4}, price, {"tol": 5e-4, "rtol": 0.01}
    )


def entropic() -> Case:
    """A driver that is quadratic in z, which Cole and Hopf's transform solves."""

    def build(x0: Any, drift: Any, sigma: Any, aversion: Any, height: Any) -> Any:
        driver = lambda t, x, y, z, gamma: aversion * z**2 / 2
        return lf.FBSDE(lf.SDE(x0, 1, drift, sigma), lambda x: height * np.sin(x), driver)

    def price(x0: Any, drift: Any, sigma: Any, aversion: Any, height: Any) -> Any:
        mean = on_dates(1, lambda t, w, y: np.exp(aversion * height * np.sin(x0 + drift + sigma * w)))
        return np.log(mean) / aversion

    return Case(
        build, {"x0": 0.2, "drift": 0.1, "sigma": 0.8, "aversion": 1.0, "height": 1.0}, price, {"tol": 0.01}
    )


def tilted_jumps() -> Case:
    """A driver that is linear in z and Γ changes the drift and the rate of the jumps."""

    def build(x0: Any, sigma: Any, scale: Any, premium: Any, tilt: Any) -> Any:
        forward = lf.SDE(x0, 1, 0, sigma, scale, lf.CompoundPoisson(2, 0.5))
        return lf.FBSDE(
            forward, np.sin, lambda t, x, y, z, gamma: premium * z + tilt * gamma, rho=lambda e: 1 + 0 * e
        )

    def price(x0: Any, sigma: Any, scale: Any, premium: Any, tilt: Any) -> Any:
        jumps = 2 * (1 + tilt) * np.expm1(0.5j * scale) - 1j * scale
        return np.exp(1j * (x0 + premium * sigma) - sigma**2 / 2 + jumps).imag

    return Case(
        build, {"x0": 0.2, "sigma": 0.5, "scale": 1.0, "premium": 0.3, "tilt": 0.2}, price, {"tol": 0.01}
    )


def bermudan(dates: int | None = 4) -> Case:
    """A put. Without dates it is American, and its price is extrapolated."""

    def build(spot: Any, sigma: Any, rate: Any, strike: Any) -> Any:
        forward, put = (
            lf.SDE(np.log(spot), 1, rate - sigma**2 / 2, sigma),
            lambda x: positive(strike - np.exp(x)),
        )
        exercise = None if dates is None else np.arange(1, dates + 1) / dates
        return lf.FBSDE(forward, put, discount(rate), obstacle=lambda t, x: put(x), exercise=exercise)

    def price(spot: Any, sigma: Any, rate: Any, strike: Any) -> Any:
        reward = lambda t, w: (
            np.exp(-rate * t) * (strike - spot * np.exp((rate - sigma**2 / 2) * t + sigma * w))
        )
        act = lambda t, w, y: np.maximum(y, reward(t, w))
        return on_dates(dates, act) if dates else 2 * on_dates(64, act) - on_dates(32, act)

    return Case(build, {"spot": 1.0, "sigma": 0.3, "rate": 0.06, "strike": 1.05}, price, {"tol": 0.005}, 2e-3)


def swing() -> Case:
    """A system whose components have one and two rights, on four dates."""

    def build(x0: Any, drift: Any, sigma: Any, strike: Any) -> Any:
        obstacle = lambda t, x, y: [x - strike, x - strike + y[0]]
        forward = lf.SDE(x0, 1, drift, sigma)
        return lf.FBSDE(forward, lambda x: [0 * x, 0 * x], obstacle=obstacle, exercise=np.arange(1, 5) / 4)

    def price(x0: Any, drift: Any, sigma: Any, strike: Any) -> Any:
        act = lambda t, w, y: np.maximum(y, x0 + drift * t + sigma * w - strike + [0 * w, y[0]])
        return on_dates(4, act, np.zeros((2, 1)))

    return Case(build, {"x0": 1.0, "drift": -0.3, "sigma": 0.5, "strike": 0.9}, price, {"tol": 0.01}, 2e-3)


def regimes() -> Case:
    """A system that its driver couples."""

    def build(x0: Any, sigma: Any, leave: Any, rate: Any) -> Any:
        driver = lambda t, x, y, z, gamma: [leave[0] * (y[1] - y[0]) - rate * y[0], leave[1] * (y[0] - y[1])]
        return lf.FBSDE(lf.SDE(x0, 1, 0, sigma), lambda x: [np.sin(x), x**2], driver)

    def price(x0: Any, sigma: Any, leave: Any, rate: Any) -> Any:
        generator = [[-leave[0] - rate, leave[0]], [leave[1], -leave[1]]]
        return linalg.expm(generator) @ [np.sin(x0) * np.exp(-(sigma**2) / 2), x0**2 + sigma**2]

    return Case(
        build, {"x0": 0.3, "sigma": 0.6, "leave": np.array([1.0, 2.0]), "rate": 0.1}, price, {"tol": 0.005}
    )


def knock_out(monitored: bool = False) -> Case:
    """A down-and-out call with a rebate, whose barrier is watched at all times or on two dates."""

    def build(spot: Any, sigma: Any, barrier: Any, strike: Any, rebate: Any) -> Any:
        domain, monitor = lambda t, s: s - barrier, [0.5, 1] if monitored else None
        forward = lf.SDE(spot, 1, 0, lambda t, s: sigma * s, domain=domain, monitor=monitor)
        return lf.FBSDE(forward, lambda s: positive(s - strike), boundary=rebate)

    def price(spot: Any, sigma: Any, barrier: Any, strike: Any, rebate: Any) -> Any:
        level = np.log(barrier / spot) / sigma

        def act(t: Any, w: Any, y: Any) -> Any:
            above = w - sigma * t / 2 - level
            stays = (
                np.clip(above / (w[1] - w[0]) + 0.5, 0, 1)
                if monitored
                else -np.expm1(2 * level * positive(above))
            )
            return rebate + stays * (
                (y if t < 1 else positive(barrier * np.exp(sigma * above) - strike)) - rebate
            )

        return on_dates(1 + monitored, act)

    at = {"spot": 1.0, "sigma": 0.25, "barrier": 0.85, "strike": 1.0, "rebate": 0.03}
    return Case(build, at, price, {"tol": 0.005}, 2e-3)


def dividends() -> Case:
    """An event, and a curve of volatilities that steps."""

    def build(spot: Any, share: Any, volatility: Any) -> Any:
        curve = lf.Table([0, 0.3, 0.6], volatility, "step")
        forward = lf.SDE(
            spot, 1, 0, lambda t, s: curve(t) * s, events=[([0.25, 0.75], lambda t, s: s * (1 - share))]
        )
        return forward, lambda s: positive(s - 1), [0.5, 1]

    def price(spot: Any, share: Any, volatility: Any) -> Any:
        spreads = np.sqrt(np.array([[0.3, 0.2, 0], [0.3, 0.3, 0.4]]) @ volatility**2)
        return black(spot * (1 - share) ** np.array([1, 2]), 1, spreads)

    return Case(
        build, {"spot": 1.1, "share": 0.03, "volatility": np.array([0.2, 0.3, 0.25])}, price, {"tol": 0.005}
    )


def portfolio() -> Case:
    """Merton's, with the utility -1 / x and a jump map. The best share is constant."""

    def build(wealth: Any, rate: Any, premium: Any, sigma: Any, crashes: Any) -> Any:
        drift, diffusion = (
            lambda t, x, control: (rate + premium * control) * x,
            lambda t, x, control: sigma * control * x,
        )
        forward = lf.SDE(
            wealth,
            1,
            drift,
            diffusion,
            lambda t, x, e, *, control: control * x * e,
            lf.CompoundPoisson(crashes, -0.2),
        )
        return lf.FBSDE(forward, lambda x: -1 / x, controls=lf.Box(0, 1))

    def price(wealth: Any, rate: Any, premium: Any, sigma: Any, crashes: Any) -> Any:
        share = np.linspace(0, 1, 10_001)
        jumps = crashes * (1 / (1 - 0.2 * share) - 1 - 0.2 * share)
        return -np.exp(np.min((sigma * share) ** 2 - rate - premium * share + jumps)) / wealth

    return Case(
        build,
        {"wealth": 1.0, "rate": 0.02, "premium": 0.08, "sigma": 0.2, "crashes": 0.5},
        price,
        {"tol": 0.01},
    )


def regulator() -> Case:
    """A linear state with quadratic costs, by a Riccati equation."""

    def build(x0: Any, growth: Any, sigma: Any, effort: Any) -> Any:
        forward = lf.SDE(x0, 1, lambda t, x, control: growth * x + control, sigma)
        driver = lambda t, x, y, z, gamma, control: effort * control**2
        return lf.FBSDE(forward, np.square, driver, controls=lf.Box(-np.inf, np.inf), sense="min")

    def price(x0: Any, growth: Any, sigma: Any, effort: Any) -> Any:
        riccati = lambda t, v: [2 * growth * v[0] - v[0] ** 2 / effort, sigma**2 * v[0]]
        square, level = integrate.solve_ivp(riccati, (0, 1), [1, 0], rtol=1e-11, atol=1e-13).y[:, -1]
        return square * x0**2 + level

    return Case(build, {"x0": 0.5, "growth": 0.3, "sigma": 0.4, "effort": 1.0}, price, {"tol": 0.01})


def uncertain_volatility() -> Case:
    """A call spread under the worse of two volatilities, by explicit differences."""

    def build(x0: Any, scale: Any, strike: Any, cap: Any) -> Any:
        forward = lf.SDE(x0, 1, 0, lambda t, x, control: scale * control)
        return lf.FBSDE(forward, lambda x: np.clip(x - strike, 0, cap), controls=[0.5, 1])

    def price(x0: Any, scale: Any, strike: Any, cap: Any) -> Any:
        gap = 0.02
        cells = x0 + scale * gap * np.add.outer(np.arange(-250, 251), np.linspace(-0.49, 0.49, 50))
        y = np.clip(cells - strike, 0, cap).mean(axis=1)
        for _ in range(round(2 / gap**2)):
            bend = np.diff(y, 2)
            y[1:-1] += np.maximum(bend, bend / 4) / 4
        return y[250]

    return Case(build, {"x0": 0.0, "scale": 1.0, "strike": -0.5, "cap": 1.0}, price, {"tol": 0.01}, 0.02)


TIMED = {"bates_greeks": bates_greeks, "vega_buckets": vega_buckets, "basket_greeks": basket_greeks}
KINDS: dict[str, Callable[[], Case]] = {
    "correlations": correlations,
    **{family: partial(levy_call, family) for family in _MEASURES},
    **{f"{family} in prices": partial(levy_call, family, True) for family in _MEASURES},
    "shot noise": shot_noise,
    "shot noise by a map": partial(shot_noise, True),
    "bond": bond,
    "entropic": entropic,
    "tilted jumps": tilted_jumps,
    "Bermudan": bermudan,
    "American": partial(bermudan, None),
    "swing": swing,
    "regimes": regimes,
    "knock-out": knock_out,
    "knock-out on dates": partial(knock_out, True),
    "dividends": dividends,
    "portfolio": portfolio,
    "regulator": regulator,
    "uncertain volatility": uncertain_volatility,
}
