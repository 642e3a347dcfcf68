"""A down-and-out call under CGMY, and its Greeks."""

import numpy as np

import figures
import levyfbsde as lf

RATE, STRIKE, BARRIER = 0.05, 100, 85


def knock_out(spot: float, C: float = 1.0, T: float = 0.5) -> lf.FBSDE:
    levy = lf.CGMY(C=C, G=8, M=12, Y=0.5)
    drift = RATE - levy.exponent(-1j).real
    log_price = lf.SDE(np.log(spot), T, drift, levy=levy, domain=lambda t, x: x - np.log(BARRIER))
    return lf.FBSDE(
        log_price, lambda x: np.maximum(np.exp(x) - STRIKE, 0), lambda t, x, y, z, gamma: -RATE * y
    )


greeks = lf.sensitivities(knock_out, {"spot": 100, "C": 1.0, "T": 0.5}, rtol=0.05, rng=1)
print("price", greeks.y0)
for name, estimate in greeks.first.items():
    print(f"derivative in {name}", estimate)

# One solution holds the price at every spot that its paths reach.
solution = lf.solve(knock_out(100), steps=32, paths=100_000, order=2, rng=1)
spots = np.linspace(BARRIER + 0.5, 120, 100)
figure = figures.blank()
ax = figure.axes[0]
for t in (0.125, 0.375):
    ax.plot(spots, solution.y(t, np.log(spots)), label=f"t = {t}")
near = np.array([94, 106])
ax.plot(
    near, greeks.y0.value + greeks.first["spot"].value * (near - 100), "k--", label="t = 0, with its delta"
)
ax.plot(100, greeks.y0.value, "ko")
ax.axvline(BARRIER, color="grey")
ax.set(xlabel="spot", ylabel="price", title="Down-and-out call under CGMY")
ax.legend(frameon=False)
figures.save(figure, "barrier-greeks")
