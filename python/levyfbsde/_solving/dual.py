"""The dual bound on a value with early exercise."""

from .. import _core
from .._support.estimate import Estimate
from .._support.progress import Progress
from .answers import after_action, answer_of, first_means
from .fitting import Fitted
from .valuation import Valuation

OUTER_PATHS = 256
_FRESH_PATHS = 512  # for the rule's own value, to each outer path: its samples vary far more than the gap's


def upper_bound(fitted: Fitted, paths: int, seed: int, threads: int, progress: bool | None) -> Estimate:
    """The value of the fitted rule, plus its duality gap."""
    gap, fresh = _core.DualityGap(fitted.model, seed), _FRESH_PATHS * paths
    k = fitted.spec.k
    _core.require_memory(16.0 * k * paths, f"{paths} samples of the duality gap", "use fewer paths")
    with Progress(progress, "upper_bound", paths * gap.work + fresh * (len(fitted.model.grid) - 1)) as report:
        gaps = gap.samples(paths, threads, report).reshape(k, -1)
        estimate = Valuation([fitted], fresh, seed).estimate(threads, report)
    means, variances = first_means(estimate)
    found = answer_of(
        means + gaps.mean(axis=1), variances + gaps.var(axis=1, ddof=1) / paths, estimate.reward
    )
    value, standard_error, *_ = after_action(fitted, found)
    return (
        Estimate(value, standard_error) if fitted.spec.axis else Estimate(value.item(), standard_error.item())
    )
