"""The named Lévy measures."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from . import _core
from ._arguments import choice, real
from ._measures import Measure

_GAMMA_SERIES = ("inverse", "rejection", "thinning", "bondesson")
_STABLE_SERIES = ("inverse", "rosinski", "rejection", "thinning")


class _Family(Measure):
    def _build(self, make: Callable[..., _core.Measure], series: tuple[str, ...] = ()) -> None:
        """Checks the types of the parameters. The core checks their ranges."""
        values = self._arguments()
        chosen = values.pop("series", None)
        numbers = {name: real(name, value) for name, value in values.items()}
        if chosen is not None or series:
            choice("series", chosen, series or ["inverse"])
        self._set(**numbers, _handle=make(*numbers.values(), *([chosen] if series else [])))


@dataclass(frozen=True)
class Gamma(_Family):
    """The density shape exp(-rate e) / e on e > 0. The process at time t is Gamma(shape t, rate).

    `series` is "inverse", which discards least, "rejection", "thinning" or "bondesson". σ²(n) falls like
    exp(-2 n / shape), except under thinning, where it falls like 1 / n².
    """

    __module__ = "levyfbsde"

    shape: float
    rate: float
    _: KW_ONLY
    series: str = "inverse"

    def __post_init__(self) -> None:
        self._build(_core.Measure.gamma, _GAMMA_SERIES)


@dataclass(frozen=True)
class VarianceGamma(_Family):
    """The jumps of theta t + sigma B(t) on a gamma clock of mean 1 and variance nu per unit time.

    This is Madan, Carr and Chang's parametrisation. Each side is a `Gamma`, and takes its `series`.
    """

    __module__ = "levyfbsde"

    sigma: float
    nu: float
    theta: float
    _: KW_ONLY
    series: str = "inverse"

    def __post_init__(self) -> None:
        self._build(_core.Measure.variance_gamma, _GAMMA_SERIES)


@dataclass(frozen=True)
class Kou(_Family):
    """`intensity` jumps per unit time: exponential, upward with probability `p_up`. Nothing is discarded."""

    __module__ = "levyfbsde"

    intensity: float
    p_up: float
    rate_up: float
    rate_down: float

    def __post_init__(self) -> None:
        self._build(_core.Measure.kou)
