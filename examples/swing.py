"""A swing option on a power price with spikes: five rights, of which one may be used each day."""

from typing import Any

import numpy as np
from scipy import stats

import figures
import levyfbsde as lf

RIGHTS, STRIKE, DAYS = 5, 30, np.arange(1, 31) / 365
spikes = lf.CompoundPoisson(intensity=10, sizes=stats.expon(scale=0.3))
log_price = lf.SDE(0, DAYS[-1], lambda t, x: -40 * x, 1.2, levy=spikes, compensated=False)


def use_a_right(t: Any, x: Any, y: Any) -> Any:
    """Component i has i + 1 rights left."""
    gain = STRIKE * np.expm1(x)
    return [gain] + [gain + y[i] for i in range(RIGHTS - 1)]


swing = lf.solve(lf.FBSDE(log_price, [0] * RIGHTS, obstacle=use_a_right, exercise=DAYS), tol=0.03, rng=1)
print(swing.y0[-1], "±", swing.error.total[-1], "and finite differences give 38.443")

x = np.linspace(-0.05, 0.5, 1101)
uses = swing.exercise_region(DAYS[:, None], x)  # by component, day and state
thresholds = STRIKE * np.exp(x[uses.argmax(axis=-1)])

figure = figures.blank()
ax = figure.axes[0]
for left, prices in enumerate(thresholds, 1):
    ax.plot(365 * DAYS, prices, label=f"{left} left")
ax.set(xlabel="day", ylabel="price", title="The least price at which a right is used")
ax.grid(alpha=0.3)
ax.legend(frameon=False)
figures.save(figure, "swing")
