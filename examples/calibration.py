"""From data to a price: fit returns, calibrate to quoted volatilities, and value a barrier option."""

from typing import Any

import numpy as np
from scipy import optimize, stats

import figures
import levyfbsde as lf

# A stand-in for your own data, which would be np.diff(np.log(prices)).
returns = stats.norminvgauss(0.41, -0.045, 0.001, 0.0077).rvs(2500, random_state=1)


def history(mean: float, alpha: float, beta: float, delta: float) -> lf.SDE:
    return lf.SDE(0, 1, drift=mean, levy=lf.NIG(alpha, beta, delta))


fit = lf.maximum_likelihood(history, {"mean": 0, "alpha": 20, "beta": 0, "delta": 1}, returns, dt=1 / 252)
print(fit)

SPOT, RATE = 100, 0.03
MATURITIES, STRIKES = np.array([[0.25], [0.5], [1]]), np.array([85, 92.5, 100, 107.5, 115])
QUOTES = (
    np.array([[25.9, 22.1, 18.3, 15.9, 15.7], [23.8, 21.4, 19.2, 17.3, 16.2], [22.6, 21.1, 19.9, 18.7, 17.6]])
    / 100
)


def log_price(spot: float, T: float, alpha: float, beta: float, delta: float, domain: Any = None) -> lf.SDE:
    levy = lf.NIG(alpha, beta, delta)
    return lf.SDE(np.log(spot), T, drift=RATE - levy.exponent(-1j).real, levy=levy, domain=domain)


def black_scholes(volatility: np.ndarray) -> np.ndarray:
    """Calls, not discounted."""
    forward, deviation = SPOT * np.exp(RATE * MATURITIES), volatility * np.sqrt(MATURITIES)
    d = np.log(forward / STRIKES) / deviation + deviation / 2
    return forward * stats.norm.cdf(d) - STRIKES * stats.norm.cdf(d - deviation)


def parameters(free: np.ndarray) -> dict[str, float]:
    """Any three numbers give an NIG law under which the price has a mean."""
    down, up, delta = (np.exp(free) + np.array([0, 1, 0])).tolist()
    return {"alpha": (down + up) / 2, "beta": (down - up) / 2, "delta": delta}


def implied_volatilities(free: np.ndarray) -> np.ndarray:
    laws = [log_price(SPOT, T, **parameters(free)).distribution() for T in MATURITIES.flat]
    calls = [law.expect(lambda x: np.maximum(np.exp(x) - STRIKES[:, None], 0)) for law in laws]
    return optimize.newton(lambda volatility: black_scholes(volatility) - calls, QUOTES)


alpha, beta, delta = (fit.parameters[name].value for name in ("alpha", "beta", "delta"))
guess = np.log([alpha + beta, alpha - beta - 1, delta])
best = optimize.least_squares(lambda free: (implied_volatilities(free) - QUOTES).ravel(), guess)
model = parameters(best.x)
print(model, "misses a quote by at most", abs(best.fun).max())


def knock_out(spot: float, scale: float) -> lf.FBSDE:
    forward = log_price(spot, 0.5, model["alpha"], model["beta"], scale, lambda t, x: x - np.log(90))
    return lf.FBSDE(forward, lambda x: np.maximum(np.exp(x) - 100, 0), lambda t, x, y, z, gamma: -RATE * y)


greeks = lf.sensitivities(knock_out, {"spot": SPOT, "scale": model["delta"]}, rtol=0.02, rng=1)
print(greeks.y0, greeks.first["spot"], greeks.first["scale"], sep="\n")

figure = figures.blank(2, sharey=False)
left, right = figure.axes
fit.plot(left).set(title="Daily returns")
for T, quoted, fitted in zip(MATURITIES.flat, QUOTES, implied_volatilities(best.x), strict=True):
    (line,) = right.plot(STRIKES, fitted, label=f"T = {T:g}")
    right.plot(STRIKES, quoted, "o", color=line.get_color())
right.set(xlabel="strike", ylabel="implied volatility", title="Quotes, and the calibrated NIG model")
right.legend(frameon=False)
figures.save(figure, "calibration")
