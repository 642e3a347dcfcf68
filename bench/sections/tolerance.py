"""The time that `tol=` takes, in standard Numba solves."""

from collections.abc import Iterator

import numpy as np

from ..baselines import with_numba
from ..measuring import race
from ..rows import Row, costs
from ..workload import Workload


def measure(work: Workload) -> Iterator[Row]:
    targets = {1e-2: 1, 3e-3: 30} if work.quick else {1e-3: 1, 1e-4: 30}
    jobs = [work.solve(steps=None, paths=None, truncation=None, tol=tol) for tol in targets]
    # The work depends on the seed, so the best time would flatter it.
    numba, *times = np.median(race(work.baseline(with_numba.solve), *jobs, rounds=work.rounds(5)), axis=1)
    for (tol, target), time in zip(targets.items(), times, strict=True):
        yield costs(f"`wave` to `tol={tol:g}`", time, "one Numba solve", numba, target)
