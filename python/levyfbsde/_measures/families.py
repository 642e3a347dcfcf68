"""The named Lévy measures."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

from .. import _core
from .._support.arguments import choice, real
from .measure import Measure

_SERIES = ("inverse", "rejection", "thinning", "bondesson", "rosinski")  # in the core's order
_GAMMA_SERIES = ("inverse", "rejection", "thinning", "bondesson")
_STABLE_SERIES = ("inverse", "rosinski", "rejection", "thinning")


class _Family(Measure):
    _family: ClassVar[str]  # the core's name for it
    _choices: ClassVar[tuple[str, ...]] = ("inverse",)  # of `series`

    def __post_init__(self) -> None:
        """Checks the types of the parameters. The core checks their ranges."""
        values = self._arguments()
        series = values.pop("series", None)
        numbers = {name: real(name, value) for name, value in values.items()}
        chosen = series is not None or len(self._choices) > 1
        index = _SERIES.index(choice("series", series, self._choices)) if chosen else 0
        self._set(**numbers, _handle=_core.Measure.named(self._family, list(numbers.values()), index))


@dataclass(frozen=True)
class Gamma(_Family):
    """The density shape exp(-rate e) / e on e > 0. The process at time t is Gamma(shape t, rate).

    `series` is "inverse", which discards least, "rejection", "thinning" or "bondesson". σ²(n) falls like
    exp(-2 n / shape), except under thinning, where it falls like 1 / n².
    """

    shape: float
    rate: float
    _: KW_ONLY
    series: str = "inverse"

    _family, _choices = "gamma", _GAMMA_SERIES


@dataclass(frozen=True)
class TemperedStable(_Family):
    """The density delta exp(-rate e) / e^(1 + alpha) on e > 0, for 0 < alpha < 2.

    Below alpha = 1 the process is a subordinator; from there on it is compensated, and `mean` is 0.

    `series` is "inverse", which discards least, "rosinski", "rejection" or "thinning". σ²(n) falls like
    n^(1 - 2 / alpha), and more slowly under thinning. Rosiński's and the rejection series keep little until
    n passes delta rate^alpha / alpha, so they do not suit a small alpha.
    """

    alpha: float
    delta: float
    rate: float
    _: KW_ONLY
    series: str = "inverse"

    _family, _choices = "tempered_stable", _STABLE_SERIES


@dataclass(frozen=True)
class VarianceGamma(_Family):
    """The jumps of theta t + sigma B(t) on a gamma clock of mean 1 and variance nu per unit time.

    This is Madan, Carr and Chang's parametrisation. Each side is a `Gamma`, and takes its `series`.
    """

    sigma: float
    nu: float
    theta: float
    _: KW_ONLY
    series: str = "inverse"

    _family, _choices = "variance_gamma", _GAMMA_SERIES


@dataclass(frozen=True)
class CGMY(_Family):
    """The density C exp(-G |e|) / |e|^(1 + Y) on e < 0 and C exp(-M e) / e^(1 + Y) on e > 0, for 0 <= Y < 2.

    Each side is a `TemperedStable`, and takes its `series`. At Y = 0 the sides are `Gamma`, and "rosinski"
    gives Bondesson's series.
    """

    C: float
    G: float
    M: float
    Y: float
    _: KW_ONLY
    series: str = "inverse"

    _family, _choices = "cgmy", _STABLE_SERIES


@dataclass(frozen=True)
class NIG(_Family):
    """Normal inverse Gaussian: delta alpha exp(beta e) K1(alpha |e|) / (π |e|), for |beta| < alpha."""

    alpha: float
    beta: float
    delta: float
    _: KW_ONLY
    series: str = "inverse"

    _family = "nig"


@dataclass(frozen=True)
class InverseGaussian(_Family):
    """The subordinator that at time 1 is inverse Gaussian, with this mean and the variance mean³ / shape."""

    mean: float = dataclasses.field()  # a bare annotation would take the inherited attribute as its default
    shape: float
    _: KW_ONLY
    series: str = "inverse"

    _family = "inverse_gaussian"


@dataclass(frozen=True)
class Merton(Measure):
    """`intensity` normal jumps per unit time. Nothing is discarded.

    The parameter `mean` is that of one jump. As on every measure, the attribute `mean` is E L_1, which is
    `intensity` times as much; the parameter reads back as `jump_mean`.
    """

    intensity: float
    jump_mean: float
    std: float

    def __init__(self, intensity: float, mean: float, std: float) -> None:
        intensity, mean, std = real("intensity", intensity), real("mean", mean), real("std", std)
        self._set(intensity=intensity, jump_mean=mean, std=std)
        self._set(_handle=_core.Measure.named("merton", [intensity, mean, std], 0))

    def _arguments(self) -> dict[str, Any]:
        return {"intensity": self.intensity, "mean": self.jump_mean, "std": self.std}

    def __repr__(self) -> str:
        return f"Merton(intensity={self.intensity!r}, mean={self.jump_mean!r}, std={self.std!r})"


@dataclass(frozen=True)
class Kou(_Family):
    """`intensity` jumps per unit time: exponential, upward with probability `p_up`. Nothing is discarded."""

    intensity: float
    p_up: float
    rate_up: float
    rate_down: float

    _family = "kou"


@dataclass(frozen=True)
class Stable(_Family):
    """The jumps of the stable process, by LePage's series, for 0 < alpha < 2.

    `process(1)` has the law of SciPy's `levy_stable(alpha, beta, scale=scale)` in its parametrisation S1, and
    the jump term of any `SDE` is driven by that process. Up to alpha = 1 it has no mean to compensate, and
    `mean` is 0. There is no variance, so `solve` refuses it: `CGMY` has the same small jumps.
    """

    alpha: float
    beta: float = 0
    scale: float = 1

    _family = "stable"
