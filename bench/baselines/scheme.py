"""The constants and the small algebra that both baselines share."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

START, HORIZON = 0.3, 1.0
SHAPE, RATE = 4.0, 4.0  # of the gamma measure
DISCOUNT = 0.1  # the driver's term -0.1 y, for which the implicit step has a closed form
BINS, REACH = (
    24,
    3.0,
)  # the cells cover the mean ± REACH standard deviations, and the outer two go on for ever


def compensation(truncation: float) -> tuple[float, float]:
    """∫ e and ∫ ρ(e) under the kept measure, whose jumps are exp(-r / SHAPE) E / RATE for r ≤ truncation."""
    least = np.exp(-truncation / SHAPE) / RATE
    return SHAPE * (1 / RATE - least), SHAPE * (np.log1p(1 / RATE) - np.log1p(least))


def cell_map(mean: float, deviation: float) -> tuple[float, float]:
    """(origin, density) such that (x - origin) * density is the position of x, counted in cells."""
    half = REACH * max(deviation, 1e-6)  # at time 0 all paths are at one point
    return mean - half, BINS / (2 * half)


def lines(design: Floats, response: Floats) -> Floats:
    """Each cell's intercept and slope, from its sums of (1, p, p²) and of (v, v p) over positions p."""
    count = np.maximum(design[0], 1)
    centre, level = design[1] / count, response[0] / count
    # The ridge keeps a cell with one point flat.
    slope = (response[1] - level * design[1]) / (design[2] - centre * design[1] + 1e-3)
    return np.array([level - slope * centre, slope])
