"""What `convergence` returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..._support import plots
from ..._support.arguments import Floats, choice
from ..._support.values import Result
from .limits import ADVICE
from .measuring import KEYS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABELS = {"x": "X", "y": "Y", "z": "Z", "gamma": "Γ", "total": "total"}


@dataclass(frozen=True, eq=False, repr=False)
class Study(Result):
    """Errors, with an entry for each level in the order in which the levels were given.

    `errors[k]` and `standard_errors[k]` exist for k = "x" and, for an FBSDE, "y", "z", "gamma" and "total".
    They are strong errors. `weak_errors` and `weak_standard_errors` are of y0, or for an SDE of the means
    and standard deviations at the horizon; a study that the first release pickled has None.
    `bound` is `error_bound` at each level, and `truncation` is None without jumps.

    `limits` lists for each level what, other than the scheme, decides its total error (for an SDE, that of
    X): "regression", "reference", "sampling", "rounding" or "floor". The table says what to do about each.
    """

    steps: NDArray[np.int64]
    truncation: Floats | None
    bound: Floats
    limits: tuple[tuple[str, ...], ...]
    reference_steps: int
    reference_truncation: float | None
    paths: int
    p: float
    _exact: bool
    _varying_bound: Floats  # the bound, less the terms of a setting that the reference shares
    _errors: Floats  # a row for each key
    _standard_errors: Floats
    weak_errors: Floats | None = None
    weak_standard_errors: Floats | None = None

    @property
    def errors(self) -> Mapping[str, Floats]:
        return MappingProxyType(dict(zip(KEYS, self._errors, strict=False)))

    @property
    def standard_errors(self) -> Mapping[str, Floats]:
        return MappingProxyType(dict(zip(KEYS, self._standard_errors, strict=False)))

    def _axis(self) -> tuple[str, Floats]:
        if self.truncation is not None and np.ptp(self.steps) == 0 and np.ptp(self.truncation) > 0:
            return "truncation", self.truncation
        return "steps", self.steps.astype(np.float64)

    def _slope(self, values: Floats) -> float:
        sizes, values = self._axis()[1][values > 0], values[values > 0]
        if len(set(sizes)) < 2:
            return math.nan
        centred = np.log(sizes) - np.log(sizes).mean()
        return float(centred @ np.log(values) / (centred @ centred))

    def rate(self, k: str | None = None) -> float:
        """The fitted slope of log `errors[k]` against log steps, or log truncation if only that varies.

        By default k is "total", or "x" for an SDE; "weak" gives the slope of `weak_errors`. Errors of zero
        are left out, and the rate is NaN unless two distinct levels remain.
        """
        if isinstance(k, str) and k == "weak" and self.weak_errors is not None:
            return self._slope(self.weak_errors)
        errors = self.errors
        return self._slope(errors[list(errors)[-1] if k is None else choice("k", k, errors)])

    def __repr__(self) -> str:
        def rate(values: Floats) -> str:
            return "" if math.isnan(slope := self._slope(values)) else f"{slope:.2f}"

        columns = [["steps", *map(str, self.steps), "rate" if len(self.steps) > 1 else ""]]
        reference = f"{self.reference_steps:,} steps"
        if self.truncation is not None:
            columns.append(["truncation", *(f"{n:g}" for n in self.truncation), ""])
            reference += f" at truncation {self.reference_truncation:g}"
        columns.append(["bound", *(f"{bound:.3g}" for bound in self.bound), rate(self.bound)])
        for key, errors, spreads in zip(KEYS, self._errors, self._standard_errors, strict=False):
            columns.append([key, *map(_with_spread, errors, spreads), rate(errors)])
        widths = [max(map(len, column)) for column in columns]
        rows = ["  ".join(map(str.rjust, row, widths)) for row in zip(*columns, strict=True)]
        for i, limits in enumerate(self.limits, start=1):
            rows[i] += f"  [{', '.join(limits)}]" if limits else ""
        against = f"the exact solution along {reference}" if self._exact else reference
        title = f"L^{self.p:g} errors ± standard errors on {self.paths:,} paths, against {against}"
        notes = [f"[{key}] {text}" for key, text in ADVICE.items() if any(key in own for own in self.limits)]
        return "\n".join(
            line.rstrip() for line in [title, *rows, *self._weak_lines(), *notes] if line.strip()
        )

    def _weak_lines(self) -> list[str]:
        if self.weak_errors is None or self.weak_standard_errors is None or not self.weak_errors.any():
            return []
        pairs = zip(self.weak_errors, self.weak_standard_errors, strict=True)
        line = "weak errors: " + ", ".join(f"{error:.2e} ± {spread:.1e}" for error, spread in pairs)
        if not math.isnan(slope := self.rate("weak")):
            unsure = (self.weak_errors < 2 * self.weak_standard_errors).any()
            line += f"; rate {slope:.2f}" + (", but noise hides some; raise paths" if unsure else "")
        return [line]

    def plot(self, ax: Any = None) -> "Axes":
        """Draw the errors on logarithmic axes, with bars of two standard errors, and return the axes.

        The bound is scaled to pass just above the errors, since its constant is unknown, and lacks the terms
        of a setting that the reference shares. A level that has `limits` gets a hollow marker.
        """
        target = plots.axes(ax)
        name, sizes = self._axis()
        order = np.argsort(sizes, kind="stable")
        limited = np.array([bool(limits) for limits in self.limits])
        handles: list[Any] = []
        for key, errors, spreads in zip(KEYS, self._errors, self._standard_errors, strict=False):
            if not (shown := order[errors[order] > 0]).size:
                continue
            slope = self._slope(errors)
            label = _LABELS[key] + ("" if math.isnan(slope) else f", slope {slope:.2f}")
            bars = target.errorbar(
                sizes[shown], errors[shown], 2 * spreads[shown], fmt="o-", ms=4, label=label
            )
            handles.append(bars)
            if (hollow := shown[limited[shown]]).size:
                colour = bars.lines[0].get_color()
                target.plot(sizes[hollow], errors[hollow], "o", ms=5, color=colour, mfc="white", zorder=3)
        label = (
            "bound, scaled"
            if np.array_equal(self._varying_bound, self.bound)
            else f"bound for {name}, scaled"
        )
        scale = 1.25 * np.max(self._errors[-1] / self._varying_bound) or 1.0
        handles += target.plot(
            sizes[order], scale * self._varying_bound[order], "--", color="0.4", label=label
        )
        target.set(xscale="log", yscale="log", xlabel=name, ylabel=f"$L^{{{self.p:g}}}$ error")
        ticks = np.unique(sizes)
        target.set_xticks(ticks, [f"{size:g}" for size in ticks])
        target.set_xticks([], minor=True)
        low, high = target.get_ylim()
        target.set_ylim(low * (low / high) ** 0.12, high)  # room for the legend
        target.legend(
            handles=handles, loc="best", frameon=False, fontsize="small", ncols=1 + (len(handles) > 3)
        )
        return target


def _with_spread(error: float, spread: float) -> str:
    return f"{error:.2e} ±{spread / error:5.1%}" if error else "0"
