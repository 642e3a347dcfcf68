"""What `maximum_likelihood` returns."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import numpy as np

from .._problems.equations import SDE
from .._support import plots
from .._support.arguments import Floats
from .._support.estimate import Estimate
from .._support.values import Result
from .distribution import increment_law

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """The estimates by name, the greatest log-likelihood, and the equation that has it."""

    parameters: Mapping[str, Estimate]
    log_likelihood: float
    sde: SDE
    increments: Floats
    dt: float

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(parameters=MappingProxyType(dict(self.parameters)))

    def __repr__(self) -> str:
        shown = (
            f"{name} = {one.value:.5g} ± {one.standard_error:.2g}" for name, one in self.parameters.items()
        )
        return (
            f"<Fit to {len(self.increments)} increments: {', '.join(shown)} (standard errors); "
            f"log-likelihood {self.log_likelihood:.2f}>"
        )

    def plot(self, ax: Any = None) -> "Axes":
        """The data's histogram, the fitted density and a normal one, on a logarithmic scale."""
        target, data = plots.axes(ax), self.increments
        bins = min(max(math.isqrt(len(data)), 5), 100)
        heights = target.hist(data, bins, density=True, color="0.8", label="data")[0]
        x, spread = np.linspace(data.min(), data.max(), 401), data.std()
        target.plot(x, increment_law(self.sde, self.dt).pdf(x), label="fit")
        normal = np.exp(-(((x - data.mean()) / spread) ** 2) / 2) / (spread * math.sqrt(2 * math.pi))
        target.plot(x, normal, "--", label="normal")
        limits = bins / np.ptp(data) / len(data) / 5, 3 * float(np.max(heights))
        target.set(xlabel="increment", ylabel="density", yscale="log", ylim=limits)
        target.legend(loc="best", frameon=False)
        return target
