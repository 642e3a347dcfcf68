"""The dual bound on a value with early exercise."""

import math

import numpy as np

from .. import _core
from .._support.estimate import Estimate
from .._support.progress import Progress
from .fitting import Fitted
from .valuation import Valuation

OUTER_PATHS = 256
_FRESH_PATHS = 512  # for the rule's own value, to each outer path: its samples vary far more than the gap's


def upper_bound(fitted: Fitted, paths: int, seed: int, threads: int, progress: bool | None) -> Estimate:
    """The value of the fitted rule, plus its duality gap."""
    gap, fresh = _core.DualityGap(fitted.model, seed), _FRESH_PATHS * paths
    _core.require_memory(16.0 * paths, f"{paths} samples of the duality gap", "use fewer paths")
    with Progress(progress, "upper_bound", paths * gap.work + fresh * (len(fitted.model.grid) - 1)) as report:
        gaps = gap.samples(paths, threads, report)
        estimate = Valuation([fitted], fresh, seed).estimate(threads, report)
    variance = estimate.covariances[0] + float(np.var(gaps, ddof=1)) / paths
    return Estimate(*_core.answer(estimate.means[0] + math.fsum(gaps) / paths, variance, estimate.reward))
