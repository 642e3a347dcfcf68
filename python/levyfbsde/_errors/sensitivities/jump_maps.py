"""What the adjoint needs of a jump map c(t, x, e): a short Gauss rule for its compensator, and its slope at 0
for the discarded jumps."""

import functools

import numpy as np

from ... import _core
from ..._measures.measure import Measure, core_measure
from ..._support.arguments import Floats
from ..._tracing import Coefficient
from ..search.regularity import applies

_NODES = 2, 4, 6, 8, 12, 16
_ACCURACY = 1e-6  # of a rule, as a share of the deviation that the jumps give
_POINTS = 8  # (t, x), at which it is tried
_KINKS = "absolute", "minimum", "maximum", "select", "sign", "copysign", "hypot", "interpolate", "lookup"
_TINY = np.array([1e-4, 1e-6])  # of a typical size: two at which a smooth map has the same slope
_SAME_SLOPE = 1e-2
_ORIGIN = 1e-100  # a size that stands for 0, on the side where the jumps are


class JumpMap:
    """`nodes` is None if the adjoint cannot differentiate it. `origin` is as in the core's `MeasureSlots`."""

    def __init__(
        self, change: Coefficient, measure: Measure, truncation: float, compensated: bool, points: Floats
    ) -> None:
        """`points` has typical values of (t, x) as columns."""
        self._change, self._measure, self._points = change, measure, points[:, :_POINTS]
        series = _core.Truncated(core_measure(measure), truncation)
        (sizes, weights), (small, of_small) = (
            np.array(series.quadrature(kept, None)) for kept in (True, False)
        )
        self.rule = functools.cache(self._rule)
        self.origin = float(np.copysign(_ORIGIN, small @ of_small)) if of_small.sum() > 0 else 0.0
        self.nodes: int | None = None
        self.sizes = np.zeros(points.shape[1])  # typical ones
        self.ruins = np.zeros(len(points) - 1, bool)  # the components that a jump may take to 0 or beyond
        if not weights.sum() > 0:
            return
        levels = np.random.default_rng(0).random(points.shape[1]) * weights.sum()
        self.sizes = sizes[np.searchsorted(np.cumsum(weights)[:-1], levels)]
        masses, changes = weights / sizes**2, self._at(sizes)
        self.ruins = ((changes / self._points[1:, :, None] <= -1) @ masses > _ACCURACY**2).any(axis=1)
        allowed = _ACCURACY * np.sqrt(changes**2 @ masses)
        whole = self.origin or np.isclose(masses.sum(), measure.moment(0), rtol=_ACCURACY, atol=0)
        if not (whole and allowed.any() and np.isfinite(allowed).all()) or (
            self.origin and self._is_rough(small)
        ):
            return
        for nodes in _NODES if compensated else (0,):
            own, of_own = _core.gauss_rule(*_distinct(sizes, masses), nodes) if nodes else (sizes, masses)
            if (abs(self._at(own) @ of_own - changes @ masses) <= allowed).all():
                self.nodes = nodes
                break

    def _at(self, sizes: Floats) -> Floats:
        """By component, point and size."""
        arguments = np.vstack([np.repeat(self._points, sizes.size, axis=1), np.tile(sizes, _POINTS)])
        return self._change.handle(arguments).reshape(-1, _POINTS, sizes.size)

    def _is_rough(self, small: Floats) -> bool:
        """At the size 0."""
        typical = np.median(abs(self.sizes))
        sizes = np.outer(np.unique(np.sign(small)), typical * _TINY).ravel()
        spread, scale = (
            np.ptp(self._at(sizes) / sizes, axis=2),
            abs(self._at(self.sizes)).mean(axis=2) / typical,
        )
        return applies(self._change, _KINKS, len(self._points)) or not (spread <= _SAME_SLOPE * scale).all()

    def _rule(self, truncation: float) -> Floats:
        """The sizes and the masses, for the kept jumps. Those that a few atoms leave over have no mass."""
        if not self.nodes:
            return np.zeros((2, 0))
        sizes, weights = np.array(
            _core.Truncated(core_measure(self._measure), truncation).quadrature(True, None)
        )
        sizes, masses = _core.gauss_rule(*_distinct(sizes, weights / sizes**2), self.nodes)
        spare = 0, self.nodes - sizes.size
        return np.array([np.pad(sizes, spare, "edge"), np.pad(masses, spare)])

    def rule_slopes(self, truncation: float, sizes: Floats, gains: Floats, flows: Floats) -> Floats:
        """Of the rule's sizes and masses, if ∫ φ dν moves by the sum of gains φ + flows φ' over those
        `sizes`. By Hermite's interpolation, which has the degree of the rule itself."""
        nodes, masses = self.rule(truncation)
        slopes, nodes = np.zeros((2, nodes.size)), nodes[masses > 0]
        for q, node in enumerate(nodes):
            others, distance = np.delete(nodes, q), sizes - node
            lagrange, slope = np.ones_like(sizes), np.zeros_like(sizes)
            for other in others:
                slope = (slope * (sizes - other) + lagrange) / (node - other)
                lagrange = lagrange * (sizes - other) / (node - other)
            constant = gains @ lagrange**2 + 2 * flows @ (lagrange * slope)
            linear = gains @ (distance * lagrange**2) + flows @ (
                lagrange**2 + 2 * distance * lagrange * slope
            )
            slopes[:, q] = linear / masses[q], constant - 2 * np.sum(1 / (node - others)) * linear
        return slopes.ravel()


def _distinct(sizes: Floats, masses: Floats) -> tuple[Floats, Floats]:
    distinct, places = np.unique(sizes, return_inverse=True)
    return distinct, np.bincount(places, masses).astype(float)
