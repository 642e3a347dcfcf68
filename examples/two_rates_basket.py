"""A call spread on five stocks that crash together, when borrowing costs more than lending pays."""

import numpy as np

import levyfbsde as lf

LENDING, BORROWING = 0.01, 0.06
volatility = np.array([0.15, 0.2, 0.2, 0.25, 0.3])
exposure = np.array([0.6, 0.8, 1.0, 1.2, 1.4])  # of each log price to the common jumps
crashes = lf.Merton(intensity=0.5, mean=-0.1, std=0.1)

# Each price grows at the lending rate on average.
drift = LENDING - volatility**2 / 2 - crashes.exponent(-1j * exposure).real
stocks = lf.SDE(
    np.full(5, np.log(100)), T=1.0, drift=drift, diffusion=volatility, jump=exposure, levy=crashes
)


def spread(x: np.ndarray) -> np.ndarray:
    return np.clip(np.mean(np.exp(x), axis=0) - 95, 0, 15)


def priced(borrowing: float) -> lf.Solution:
    """The hedge holds z[i] / volatility[i] in stock i, and borrows what that costs beyond y."""
    problem = lf.FBSDE(
        stocks,
        terminal=spread,
        driver=lambda t, x, y, z, gamma: (
            -LENDING * y + (borrowing - LENDING) * np.maximum((1 / volatility) @ z - y, 0)
        ),
    )
    return lf.solve(problem, steps=20, paths=50_000, rng=1)


one_rate, two_rates = priced(LENDING), priced(BORROWING)
print(f"one rate   {one_rate.y0:.3f} ± {one_rate.standard_error:.3f}")
print(f"two rates  {two_rates.y0:.3f} ± {two_rates.standard_error:.3f}")
print("held in each stock", np.round(two_rates.z0 / volatility, 2))
