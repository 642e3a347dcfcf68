"""A local volatility from market data, against the formula that the data came from."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import levyfbsde as lf

from ..measuring import best
from ..rows import Row, costs
from ..workload import Workload

TIMES = np.array([0, 0.1, 0.2, 0.5, 0.8, 1, 1.5, 2, 3, 5])  # on the grid, so that the steps are the same
STRIKES = np.array(
    [40, 50, 60, 70, 80, 85, 90, 95, 97.5, 100, 102.5, 105, 110, 115, 120, 130, 150, 175, 200, 250]
)


def _smile(t: Any, s: Any) -> Any:
    """Arithmetic alone, which is the quickest kind of formula."""
    return 0.2 + 0.1 * (s / 100 - 1) ** 2 + 0.01 * t


def measure(work: Workload) -> Iterator[Row]:
    kinds = ("linear", "cubic")
    tables = [lf.Table((TIMES, STRIKES), _smile(TIMES[:, None], STRIKES), kind) for kind in kinds]
    models = [lf.SDE(100, 1, diffusion=lambda t, s, f=f: f(t, s) * s) for f in (_smile, *tables)]
    jobs = [work.simulate(sde, truncation=None, save_at=[1]) for sde in models]
    formula, *times = best(*jobs, rounds=work.rounds(15))
    for kind, time in zip(kinds, times, strict=True):
        yield costs(f"`simulate` on a {kind} surface of 10 by 20 knots", time, "a quadratic", formula, 2)
