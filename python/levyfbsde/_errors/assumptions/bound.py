"""Corollary 1 of Massing's paper."""

import math
from collections.abc import Sequence
from typing import Any

from ..._measures.measure import Measure, measure_list
from ..._support.arguments import count, positive, real


def norm_order(p: Any) -> float:
    """The p of an L^p error."""
    order = real("p", p)
    if order < 2:
        raise ValueError(f"p must be at least 2, got {p!r}: the bound for p=2 covers every lower p as well")
    return order


def discarded(measures: Sequence[Measure], truncation: float | None, p: float) -> float:
    """σ^p(n)^(1/p) + σ²(n)^(1/2), the truncation's part of the bound."""
    if truncation is None:
        return 0.0
    return float(
        sum(sum(measure.discarded(truncation, p=q) for measure in measures) ** (1 / q) for q in (p, 2))
    )


def error_bound(
    levy: Measure | Sequence[Measure] | None, steps: int, truncation: float | None, p: float = 2
) -> float:
    """N^(-1/2) + σ^p(n)^(1/p) + σ²(n)^(1/2) + 𝔪¹(n) / N, for N = `steps` and n = `truncation`.

    By Corollary 1, the L^p error of (Y, Z, Γ) is at most a constant times this sum. The constant depends on
    the problem and is unknown, so the sum compares settings and gives rates; it is no error bar. It assumes
    that small jumps are dropped, and leaves out the errors of regression and sampling.

    For a list of independent measures, each cut at n, the moments add up. Without a measure only the first
    term remains, and `truncation` may be None.
    """
    measures, steps, p = measure_list(levy), count("steps", steps), norm_order(p)
    if truncation is None and not measures:
        return 1 / math.sqrt(steps)
    n = positive("truncation", truncation)
    for measure in measures:
        if not math.isfinite(measure.moment(p)):
            remedy = "lower p, or temper the measure's tails" if p > 2 else "temper the measure's tails"
            raise ValueError(f"p={p:g} needs a finite ∫|e|^p ν(de), but for {measure!r} it is not: {remedy}")
    kept = sum(measure.kept(n, p=1) for measure in measures)
    return float(steps**-0.5 + discarded(measures, n, p) + kept / steps)
