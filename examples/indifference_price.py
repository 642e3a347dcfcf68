"""The price at which a seller with exponential utility is indifferent to a claim that can be hedged in part.

The claim pays on an index that jumps. The seller trades a stock whose return has no premium, and is
correlated with the index's Brownian part. What cannot be hedged is charged for: the driver is quadratic in z
and entropic in Γ.
"""

import numpy as np

import figures
import levyfbsde as lf

index = lf.SDE(x0=0, T=1, diffusion=0.2, levy=lf.VarianceGamma(sigma=0.2, nu=0.3, theta=-0.15))


def claim(x: np.ndarray) -> np.ndarray:
    return np.maximum(1 - np.exp(x), 0)


def price(aversion: float, correlation: float) -> float:
    problem = lf.FBSDE(
        index,
        terminal=claim,
        driver=lambda t, x, y, z, gamma: aversion * (1 - correlation**2) * z**2 / 2 + gamma,
        integrand=lambda t, x, change, e: (np.expm1(aversion * change) - aversion * change) / aversion,
    )
    return lf.solve(problem, tol=1e-3, rng=1).y0


aversions = np.array([0.5, 2, 4, 6])
prices = {correlation: [price(aversion, correlation) for aversion in aversions] for correlation in (0, 0.9)}

# With nothing to hedge with, the price is the certainty equivalent.
moments = lf.expectation(
    index, lambda x: [np.exp(aversion * claim(x)) for aversion in aversions], rtol=5e-4, rng=1
)
equivalents = np.log(moments.value) / aversions
print("unhedged", np.round(prices[0], 4), "against", np.round(equivalents, 4))

figure = figures.blank()
ax = figure.axes[0]
for correlation, values in prices.items():
    ax.plot(aversions, values, marker=".", label=f"correlation {correlation}")
ax.plot(aversions, equivalents, "kx", label="certainty equivalent")
ax.set(xlabel="risk aversion", ylabel="price", title="Indifference price of a put")
ax.grid(alpha=0.3)
ax.legend(frameon=False)
figures.save(figure, "indifference-price")
