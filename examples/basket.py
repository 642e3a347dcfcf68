"""Calls on a basket of five prices that jump together, under multivariate variance gamma."""

import numpy as np
from scipy import optimize, stats

import figures
import levyfbsde as lf

RATE, NU = 0.03, 0.25
VOLATILITIES = np.array([0.15, 0.2, 0.2, 0.25, 0.3])
STRIKES = np.linspace(80, 120, 17)


def calls(correlation: float) -> lf.Estimate:
    cov = np.outer(VOLATILITIES, VOLATILITIES) * (correlation + (1 - correlation) * np.eye(5))
    levy = lf.Subordinated(lf.Gamma(1 / NU, 1 / NU), mean=np.full(5, -0.15), cov=cov)
    prices = lf.SDE(
        np.full(5, 100), 1, lambda t, s: RATE * s, jump=lambda t, s, e: s * (np.exp(e) - 1), levy=levy
    )
    return lf.expectation(
        prices,
        lambda s: [np.exp(-RATE) * np.maximum(np.mean(s, axis=0) - strike, 0) for strike in STRIKES],
        steps=1,  # at order 2 prices are stepped in their logarithms, which is exact here
        paths=200_000,
        order=2,
        rng=1,
    )


def implied_volatility(strike: float, price: float) -> float:
    def black_scholes(volatility: float) -> float:
        upper = (np.log(100 / strike) + RATE) / volatility + volatility / 2
        return 100 * stats.norm.cdf(upper) - strike * np.exp(-RATE) * stats.norm.cdf(upper - volatility)

    return optimize.brentq(lambda volatility: black_scholes(volatility) - price, 0.01, 1)


estimates = {correlation: calls(correlation) for correlation in (0, 0.6)}
figure = figures.blank()
ax = figure.axes[0]
for correlation, estimate in estimates.items():
    print(
        f"correlation {correlation}: at the money {estimate.value[8]:.3f} ± {estimate.standard_error[8]:.3f}"
    )
    ax.plot(
        STRIKES,
        list(map(implied_volatility, STRIKES, estimate.value)),
        marker=".",
        label=f"correlation {correlation}",
    )
ax.set(xlabel="strike", ylabel="implied volatility", title="A basket under multivariate variance gamma")
ax.grid(alpha=0.3)
ax.legend(frameon=False)
figures.save(figure, "basket")
