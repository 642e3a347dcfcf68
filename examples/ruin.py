"""An insurer's probability of ruin within ten years against its reserve, for light and heavy claims."""

import numpy as np
from scipy import stats

import figures
import levyfbsde as lf

PREMIUM, YEARS = 1.2, 10
CLAIMS = {  # each costs 1 a year on average
    "gamma process": lf.Gamma(shape=1, rate=1),
    "Pareto claims": lf.CompoundPoisson(intensity=1, sizes=stats.lomax(c=2.5, scale=1.5)),
}
RESERVES = np.array([0.5, 2, 4, 6, 8, 10])


def ruin(claims: lf.Measure, reserve: float) -> lf.Estimate:
    surplus = lf.SDE(reserve, YEARS, drift=PREMIUM, levy=-claims, compensated=False, domain=lambda t, x: x)
    return lf.expectation(surplus, lambda x: x <= 0, tol=0.003, rng=1)  # a ruined path stays below 0


chances = {name: [ruin(claims, reserve) for reserve in RESERVES] for name, claims in CLAIMS.items()}
print("From a reserve of 2:", chances["gamma process"][1], "and Seal's formula gives 0.288157")

figure = figures.blank()
ax = figure.axes[0]
for name, estimates in chances.items():
    ax.errorbar(
        RESERVES, [one.value for one in estimates], [one.error for one in estimates], marker=".", label=name
    )
ax.set(xlabel="reserve", ylabel="probability of ruin", yscale="log", title="Ruin within ten years")
ax.grid(alpha=0.3)
ax.legend(frameon=False)
figures.save(figure, "ruin")
