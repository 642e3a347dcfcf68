"""Values fitted models on fresh paths, here or on an executor."""

from collections.abc import Sequence
from typing import Any

from .. import _core
from .._simulation.sums import Sums
from .fitting import Fitted


def _kernel(fitted: Sequence[Fitted], seed: int) -> _core.Valuation:
    return _core.Valuation([one.model for one in fitted], seed)


class Valuation(Sums):
    """The first model has the finest grid and the highest truncation."""

    kernel: _core.Valuation

    def __init__(self, fitted: Sequence[Fitted], seed: int, threads: int, executor: Any) -> None:
        model, sde = fitted[0].model, fitted[0].spec.forward
        steps = len(model.grid) - 1
        work = steps * sde.shape.d + sde.T * sum(model.truncations)
        super().__init__(_kernel, (fitted, seed), steps, work, threads, executor)

    def estimate(self) -> _core.Estimate:
        return self.kernel.estimate(self.total)
