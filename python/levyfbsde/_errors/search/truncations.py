"""The truncations of a search's levels."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ..._core import Measure
from ..._problems.spec import ForwardSpec
from .error_model import Probe
from .regularity import is_watched
from .samples import LevelIndex

_MOST_TERMS = 2e4  # of a series, on one path
_MOST_DEPTH = 10
# A probe lies at the first of these depths, with 16 times the bias of depth 0, but no further below its base
# than the second. The more bias it has, the less its noise matters.
_PROBE_DEPTH, _WIDEST_PROBE = -2, 5
_FIRST_ORDER_MARGIN = 1.25  # on a bias of first order, which can be measured with hardly any noise
_MOST_SHARE = 0.9  # of the probe's discarded moment, that its base is taken to have


def _probed(depth: int) -> int:
    return max(_PROBE_DEPTH, depth - _WIDEST_PROBE)


def _starts_on_boundary(sde: ForwardSpec) -> bool:
    start = np.append(0.0, sde.x0)[:, None]
    return sde.domain is not None and is_watched(sde) and bool(sde.domain.handle(start).min() == 0)


class Truncations:
    """At each depth, a measure discards a quarter as much of the moment that its bias follows.

    That is the second, or the third if a Gaussian stand-in matches the second. Depth 0 has `start`. The bias
    of a first passage can follow the size of the discarded jumps, which is about that moment's root. Where
    nothing is discarded, depth makes the compensator's quadrature finer.
    """

    def __init__(
        self,
        sde: ForwardSpec,
        measures: Sequence[Measure],
        start: Sequence[float],
        gaussian: Sequence[bool],
        fixed: bool,
        first_order: bool,
    ) -> None:
        """Under a `first_order` Γ, even the smallest jumps count by their size."""
        self._T, self._keys = sde.T, [(id(m), n) for m, n in zip(measures, start, strict=True)]
        rows = dict(zip(self._keys, zip(measures, start, gaussian, strict=True), strict=True))
        self._distinct = {
            key: (measure, n, 3 if replaced and math.isfinite(measure.discarded(n, 3)) else 2)
            for key, (measure, n, replaced) in rows.items()
        }
        self._integrates = bool(sde.changes) and sde.compensated
        self._power = 1 / 2 if is_watched(sde) else 1.0
        first_order = first_order or _starts_on_boundary(sde)  # where even the smallest cross at first
        if first_order and all(math.isfinite(m.discarded(n, 1)) for m, n, _ in rows.values()):
            self._distinct, self._power = {key: (m, n, 1) for key, (m, n, _) in rows.items()}, 1.0
        self._margin = _FIRST_ORDER_MARGIN if first_order else 1.0
        self.gain = 4**self._power  # by which one more depth divides the bias
        self.most_depth = 0 if fixed else round(_MOST_DEPTH / self._power)
        self.at, self.jumps = functools.cache(self._at), functools.cache(self._jumps)
        self._share = functools.cache(self._discarded_share)

    def _at(self, depth: int) -> list[float]:
        """One for each measure."""
        found = {key: self._truncation(*row, 4.0**-depth) for key, row in self._distinct.items()}
        return [found[key] for key in self._keys]

    def _truncation(self, measure: Measure, n: float, p: int, factor: float) -> float:
        lost, most = factor * measure.discarded(n, p), max(n, _MOST_TERMS / self._T)
        if factor == 1 or lost == 0:
            return n / min(factor, 1) if self._integrates else n
        if lost <= measure.discarded(most, p):
            return most
        found = max(measure.truncation_for(lost ** (1 / p), p), min(n / 4, 1 / self._T))
        return min(found, n) if factor > 1 else max(found, n)

    def _jumps(self, depth: int) -> float:
        """The mean number on a path."""
        cuts = dict(zip(self._keys, self.at(depth), strict=True))
        rates = {key: measure.kept(cuts[key], 0) for key, (measure, *_) in self._distinct.items()}
        return float(self._T * sum(rates[key] for key in self._keys))

    def _discarded_share(self, depth: int) -> float:
        cuts = dict(zip(self._keys, zip(self.at(depth), self.at(_probed(depth)), strict=True), strict=True))
        shares = [
            measure.discarded(cuts[key][0], p) / measure.discarded(cuts[key][1], p)
            for key, (measure, _, p) in self._distinct.items()
            if cuts[key][1] < cuts[key][0] and measure.discarded(cuts[key][1], p) > 0
        ]
        return float(min(max(shares, default=0.0) ** self._power, _MOST_SHARE))

    def probe(self, base: LevelIndex) -> Probe | None:
        """None if nothing is discarded."""
        share = self._share(base.depth)
        return (
            Probe(base, base._replace(depth=_probed(base.depth)), self._margin * share / (1 - share))
            if share
            else None
        )
