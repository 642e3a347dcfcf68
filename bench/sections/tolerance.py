"""The time that `tol=` takes, in standard Numba solves."""

from collections.abc import Iterator

import numpy as np

from ..baselines import with_numba
from ..measuring import race
from ..rows import Row, costs
from ..workload import Workload


def measure(work: Workload) -> Iterator[Row]:
    coarse, fine = (1e-2, 3e-3) if work.quick else (1e-3, 1e-4)
    for tol, target, rounds in ((coarse, 1, 9), (fine, 30, 3)):
        jobs = work.solve_to(tol), work.baseline(with_numba.solve)
        # The work depends on the seed, so the best time would flatter it.
        ours, numba = np.median(race(*jobs, rounds=work.rounds(rounds), warm_up=tol == coarse), axis=1)
        yield costs(f"`wave` to `tol={tol:g}`", ours, "one Numba solve", numba, target)
