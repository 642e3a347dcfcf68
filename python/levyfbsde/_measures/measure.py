"""What every Lévy measure can do, and sums and scalings of measures."""

import dataclasses
import functools
import numbers
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _core
from .._support import hooks
from .._support.arguments import Floats, Rng, count, positive, real, require_unmasked, seed
from .._support.values import Result, Stored


@dataclass(frozen=True, eq=False, repr=False)
class Jumps(Result):
    """The jumps of path i are `sizes[..., offsets[i]:offsets[i + 1]]`, at `times` in rising order."""

    times: Floats
    sizes: Floats
    offsets: NDArray[np.int64]

    def __repr__(self) -> str:
        return f"<Jumps: {self.times.size} on {self.offsets.size - 1} paths>"


class Measure(Stored):
    """A Lévy measure ν, with the shot-noise series that samples it.

    A truncation n keeps the measure ν^n, which has n series terms per unit time. Finite measures (`Merton`,
    `Kou`) are kept whole on top of that. `a + b` has the jumps of both, `-a` mirrors them and `c * a` scales
    their sizes.

    With vector sizes |e| is the length, of which `moment`, `kept` and `discarded` are exact at p = 0 and 2
    and otherwise estimates. The `u` of `exponent` and sampled sizes have their components first.
    """

    __array_ufunc__ = None  # so that np.float64(2) * measure comes to __rmul__
    __dataclass_fields__: ClassVar[dict[str, Any]]
    _components: int | None = None  # of a size, if it is a vector
    _accuracy = 0.0  # of its tables of quantiles

    if TYPE_CHECKING:

        @property
        def _handle(self) -> _core.Measure: ...

    def __init__(self) -> None:
        raise TypeError("Measure is a base class: use Gamma, CGMY, LevyDensity or another of its kinds")

    def _set(self, **values: Any) -> None:
        self.__dict__.update(values)

    def moment(self, p: float) -> float:
        """∫ |e|^p ν(de), which may be infinite."""
        return self._handle.moment(real("p", p))

    def kept(self, n: float, p: float = 1) -> float:
        """∫ |e|^p ν^n(de), the paper's 𝔪^p(n). At p = 0 it is the number of jumps per unit time."""
        return self._handle.kept(real("n", n), real("p", p))

    def discarded(self, n: float, p: float = 2) -> float:
        """∫ |e|^p (ν - ν^n)(de), the paper's σ^p(n). It keeps its relative accuracy when tiny."""
        return self._handle.discarded(real("n", n), real("p", p))

    def truncation_for(self, tol: float, p: float = 2) -> float:
        """The least n with `discarded(n, p) ** (1 / p) <= tol`."""
        return self._handle.truncation_for(positive("tol", tol), real("p", p))

    def exponent(self, u: ArrayLike) -> Any:
        """∫ (exp(iue) - 1 - iue) ν(de), elementwise. Where that diverges it raises a `ValueError`."""
        require_unmasked("u", u)
        points = np.asarray(u)
        if points.dtype.kind not in "iufc":
            raise TypeError(f"u must be a real or complex number or an array of them, got {u!r}")
        _core.require_memory(32.0 * points.size, "the exponent", "pass fewer points at a time")
        return self._handle.exponent(points.astype(np.complex128).ravel()).reshape(points.shape)[()]

    def sample(self, T: float, truncation: float | None, paths: int, rng: Rng = None) -> Jumps:
        """The kept jumps on [0, T], not compensated: `.times`, `.sizes` and `.offsets`.

        A finite measure needs no truncation, and takes None.
        """
        if truncation is None and not np.isfinite(truncation := self._handle.length):
            raise TypeError(
                f"truncation must be a number of terms per unit time, got None: {self!r} has infinitely "
                "many jumps"
            )
        arguments = positive("T", T), real("truncation", truncation), count("paths", paths), seed(rng)
        times, sizes, offsets = self._handle.sample(*arguments)
        return Jumps(
            times, sizes.reshape(self._components, len(times)) if self._components else sizes, offsets
        )

    @functools.cached_property
    def mean(self) -> float:
        """E L_1 of the textbook process."""
        return self._handle.mean

    def process(self, T: float) -> Any:
        """The textbook process on [0, T], from 0, as an `SDE`."""
        return hooks.process(self, T)

    def __add__(self, other: "Measure") -> "Measure":
        if not isinstance(other, Measure):
            return NotImplemented
        return Sum(tuple(t for m in (self, other) for t in (m.terms if isinstance(m, Sum) else [m])))

    def __mul__(self, factor: float) -> "Measure":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return Scaled(factor, self)

    __rmul__ = __mul__

    def __neg__(self) -> "Measure":
        return Scaled(-1, self)

    def _require_summable(self, compensated: bool) -> None:
        if not compensated and not np.isfinite(self.discarded(1, 1)):
            raise ValueError(
                f"compensated=False needs jumps of finite variation, but the small jumps of {self!r} have "
                "no sum: leave them compensated"
            )
        if compensated and not self._handle.can_be_compensated:
            raise ValueError(
                f"the sizes of {self!r} have no mean, so they cannot be compensated: set compensated=False"
            )

    def _refined(self) -> "Measure":
        return self

    def _arguments(self) -> dict[str, Any]:
        """What the constructor needs to build the same measure."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


def core_measure(measure: Measure) -> _core.Measure:
    """The measure as the core takes it."""
    return measure._handle  # noqa: SLF001


def table_accuracy(measure: Measure) -> float:
    """That of the sizes, as a share of their spread. It is 0 unless they come from a table of quantiles."""
    return measure._accuracy  # noqa: SLF001


def with_finer_tables(measure: Measure) -> Measure:
    """The same measure, if no table can be refined."""
    return measure._refined() if table_accuracy(measure) else measure  # noqa: SLF001


def require_summable(measure: Measure, compensated: bool) -> None:
    measure._require_summable(compensated)  # noqa: SLF001


def size_components(measure: Measure) -> int | None:
    """None if the sizes are numbers."""
    return measure._components  # noqa: SLF001


def constructor_arguments(measure: Measure) -> dict[str, Any]:
    """What builds the same measure again, with coefficients in place of functions."""
    return measure._arguments()  # noqa: SLF001


def measure_list(levy: Any) -> tuple[Measure, ...]:
    """The measures that a `levy=` argument holds."""
    if levy is None:
        return ()
    measures = tuple(levy) if isinstance(levy, list | tuple) else (levy,)
    if not all(isinstance(measure, Measure) for measure in measures):
        raise TypeError(
            f"levy must be a measure such as Gamma(shape=1, rate=1), a list of measures or None, got {levy!r}"
        )
    if not measures:
        raise ValueError(f"levy must hold at least one measure, got {levy!r}: pass None for no jumps")
    return measures


@dataclass(frozen=True, repr=False)
class Sum(Measure):
    """The superposition of independent jumps."""

    terms: tuple[Measure, ...]

    def __post_init__(self) -> None:
        handles = [core_measure(term) for term in self.terms]
        while len(handles) > 1:  # in pairs, since each sum copies its components
            paired = [a.plus(b) for a, b in zip(handles[::2], handles[1::2], strict=False)]
            handles = paired + handles[2 * len(paired) :]
        self._set(_handle=handles[0], _accuracy=max(map(table_accuracy, self.terms)))

    def _refined(self) -> Measure:
        return Sum(tuple(map(with_finer_tables, self.terms)))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


@dataclass(frozen=True, repr=False)
class Scaled(Measure):
    """The jumps of `measure`, each multiplied by `factor`."""

    factor: float
    measure: Measure

    def __post_init__(self) -> None:
        factor = real("the factor of a measure", self.factor)
        self._set(factor=factor, _handle=core_measure(self.measure).times(factor))
        self._set(_accuracy=table_accuracy(self.measure))

    def _refined(self) -> Measure:
        return Scaled(self.factor, with_finer_tables(self.measure))

    def __repr__(self) -> str:
        inner = f"({self.measure!r})" if isinstance(self.measure, Sum | Scaled) else repr(self.measure)
        return f"-{inner}" if self.factor == -1 else f"{self.factor!r} * {inner}"


def exp1_inverse(y: ArrayLike) -> Any:
    """The x with E1(x) = y, elementwise, where E1(x) = ∫_x^∞ exp(-s) / s ds.

    The relative error is below 1e-14. It is infinite at y = 0 and zero at infinity; a negative y or a NaN
    raises a `ValueError`.
    """
    require_unmasked("y", y)
    values = np.asarray(y)
    if values.dtype.kind not in "iuf":
        raise TypeError(f"y must be a real number or an array of them, got {y!r}")
    if values.size > 2**24:
        _core.require_memory(8.0 * values.size, "the result", "pass fewer values at a time")
    return _core.exp1_inverse(values.astype(np.float64, copy=False).ravel()).reshape(values.shape)[()]
