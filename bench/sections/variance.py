"""The variance of y0 times the time: its ratio is the speed-up at an equal standard error."""

from collections.abc import Iterator

import numpy as np

from ..baselines import with_numba
from ..measuring import best, recorded
from ..rows import Row, duration
from ..workload import Workload


def measure(work: Workload) -> Iterator[Row]:
    seeds, numba = work.rounds(64), work.baseline(with_numba.solve)
    values: tuple[dict[int, float], ...] = {}, {}
    jobs = map(recorded, (work.solve(), lambda seed: numba(seed)[0]), values)
    times = best(*jobs, rounds=seeds)
    spreads = [float(np.std([y0[seed] for seed in range(seeds)], ddof=1)) for y0 in values]
    ours, theirs = (
        f"± {spread:.1e} in {duration(time)}" for spread, time in zip(spreads, times, strict=True)
    )
    yield Row(
        f"`wave`: variance of y0 over {seeds} seeds × time",
        ours,
        f"Numba: {theirs}",
        (spreads[1] / spreads[0]) ** 2 * times[1] / times[0],
        "{}× smaller",
        at_least=50,
    )
