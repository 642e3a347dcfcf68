"""Values fitted models on fresh paths, here or on an executor."""

from collections.abc import Sequence
from typing import Any

from .. import _core
from .._simulation.means import MomentsJob
from .._support.progress import Report
from .fitting import Fitted


class Valuation(MomentsJob):
    """The first model has the finest grid and the highest truncation. `points` are as for a `Request`."""

    def __init__(self, fitted: Sequence[Fitted], paths: int, seed: int, points: int = 0) -> None:
        super().__init__(fitted, paths, seed, points)
        self.core = _core.Valuation([one.model for one in fitted], seed, points)
        self.paths, self.unit = paths, self.core.group
        self.cost, self.steps = sum(one.model.cost for one in fitted), len(fitted[0].model.grid) - 1

    def results(self, first: int, last: int, threads: int, progress: Report) -> list[_core.Moments]:
        return self.core.moments(first, last, threads, progress)

    def estimate(self, threads: int, progress: Report, executor: Any = None) -> _core.StartEstimate:
        return self.core.estimate(self.run(threads, progress, executor))
