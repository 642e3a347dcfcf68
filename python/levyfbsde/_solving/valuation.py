"""Values fitted models on fresh paths, here or on an executor."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import _core
from .._support.arguments import Floats
from .._support.executors import Job
from .._support.progress import Report
from .fitting import Fitted


class Valuation(Job[Floats]):
    """The first model has the finest grid and the highest truncation. Each unit gives a row of sums."""

    def __init__(self, fitted: Sequence[Fitted], paths: int, seed: int) -> None:
        super().__init__(fitted, paths, seed)
        self.core = _core.Valuation([one.model for one in fitted], seed)
        self.paths, self.unit = paths, self.core.group
        self.cost, self.steps = sum(one.model.cost for one in fitted), len(fitted[0].model.grid) - 1

    def results(self, first: int, last: int, threads: int, progress: Report) -> Floats:
        return self.core.sums(first, last, threads, progress)

    def add(self, total: Floats | None, results: Floats) -> Floats:
        rows = results if total is None else np.concatenate([total, results])
        with np.errstate(all="ignore"):  # the core reports an overflow
            sums: Floats = np.add.accumulate(rows.reshape(-1, self.core.width))[-1]
        return sums

    def estimate(self, threads: int, progress: Report, executor: Any = None) -> _core.Estimate:
        return self.core.estimate(self.run(threads, progress, executor))
