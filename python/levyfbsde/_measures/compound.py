"""Measures whose sizes have a law of the user's, or are vectors."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._support.arguments import Floats, floats, read_only, real, require_unmasked
from . import sizes as laws
from .measure import Measure, core_measure, table_accuracy, with_finer_tables


@dataclass(frozen=True, eq=False, repr=False)
class CompoundPoisson(Measure):
    """`intensity` jumps per unit time, with any law of their `sizes`. Nothing is discarded.

    `sizes` is a number, an array of observed sizes, or a SciPy distribution: frozen or of the newer kind,
    continuous or discrete. A continuous one is tabulated here, to about 1e-9. Masked entries of an
    array are left out. A size of 0 is a jump like any other.

    For vector sizes give a list of q independent distributions, a `multivariate_normal`, or an array of shape
    (q, samples).

    Sizes with no mean need `compensated=False`, and `solve` needs a variance.
    """

    intensity: float
    sizes: Any

    def __post_init__(self) -> None:
        self._law: Any  # an array, or plain data that stands for the distributions
        intensity, law = real("intensity", self.intensity), _read_sizes(self.sizes)
        if isinstance(law, dict):
            handle, components = _of_distributions(intensity, law)
            curved = any(
                np.any(np.asarray(one)[:, 1] < np.asarray(one)[:, 3]) for one in law.get("tables", ())
            )
            self._set(_accuracy=laws.TABLE_ACCURACY * curved)
        else:
            self._set(sizes=law if law.ndim else float(law))
            if law.ndim == 2:
                handle, components = _core.Measure.observed(intensity, law), len(law)
            else:
                table = _core.QuantileTable.of_atoms(law.reshape(-1), np.empty(0))
                handle, components = _core.Measure.compound_poisson(intensity, table), None
        self._set(intensity=intensity, _law=law, _handle=handle, _components=components)

    @functools.cached_property
    def mean(self) -> Any:
        """E L_1, with an entry for each component of a size. NaN if the sizes have no mean."""
        if not np.isfinite(self.moment(1)):
            return np.nan if self._components is None else read_only(np.full(self._components, np.nan))
        return self._handle.mean if self._components is None else read_only(np.array(self._handle.means))

    def exponent(self, u: ArrayLike) -> Any:
        if self._components is None:
            return super().exponent(u)
        points, law = _vectors(u, self._components), self._law
        if not isinstance(law, dict):
            phases = 1j * np.tensordot(points, law, (0, 0))
            return self.intensity * np.mean(np.expm1(phases) - phases, axis=-1)[()]
        if "cov" in law:
            return Subordinated(CompoundPoisson(self.intensity, 1), law["mean"], law["cov"]).exponent(points)
        transform, drift = 1.0, 0.0
        for place, own in zip(law["places"], points, strict=True):
            one = CompoundPoisson(1, {"shown": "", "tables": [law["tables"][place]], "places": None})
            transform, drift = (
                transform * (1 + one.exponent(own) + 1j * own * one.mean),
                drift + own * one.mean,
            )
        return self.intensity * (transform - 1 - 1j * drift)

    def _refined(self) -> Measure:
        if isinstance(self.sizes, dict):  # a file or a pickle holds the tables alone
            return self
        finer = CompoundPoisson(self.intensity, _read_sizes(self.sizes, laws.FINEST_ACCURACY))
        finer._set(_accuracy=laws.FINEST_ACCURACY)
        return finer

    def _arguments(self) -> dict[str, Any]:
        return {"intensity": self.intensity, "sizes": self._law}

    def __repr__(self) -> str:
        law = self._law
        sizes = law["shown"] if isinstance(law, dict) else _brief(law)
        return f"CompoundPoisson(intensity={self.intensity!r}, sizes={sizes})"


def _brief(values: Any) -> str:
    return (
        str(np.asarray(values).tolist()) if np.size(values) <= 9 else f"<array of shape {np.shape(values)}>"
    )


def _unmasked(given: Any) -> Any:
    """Without the samples of which any component is masked."""
    rows = given if isinstance(given, list | tuple) else [given]
    if not any(isinstance(row, np.ma.MaskedArray) for row in rows):
        return given
    values = np.ma.asarray(given) if rows is not given else np.ma.stack(rows)
    hidden = np.ma.getmaskarray(values)
    return np.ma.getdata(values)[..., ~hidden.any(axis=tuple(range(hidden.ndim - 1)))]


def _read_sizes(given: Any, accuracy: float = laws.TABLE_ACCURACY) -> Floats | dict[str, Any]:
    if isinstance(given, dict) and "shown" in given:
        return given  # from a file or a pickle
    if laws.is_multivariate_normal(given):
        return {
            "shown": f"multivariate_normal({_brief(given.mean)}, {_brief(given.cov)})",
            "mean": read_only(np.array(given.mean)),
            "cov": read_only(np.array(given.cov)),
        }
    if laws.is_distribution(given):
        return {"shown": laws.shown(given), "tables": [laws.tabulate(given, accuracy)], "places": None}
    if isinstance(given, list | tuple) and any(map(laws.is_distribution, given)):
        distinct = {laws.identity(one): one for one in given}
        places = {key: place for place, key in enumerate(distinct)}
        return {
            "shown": f"[{', '.join([*map(laws.shown, given[:3]), *['...'][: len(given) > 3]])}]",
            "tables": [laws.tabulate(one, accuracy) for one in distinct.values()],
            "places": [places[laws.identity(one)] for one in given],
        }
    if hasattr(given, "rvs"):
        raise TypeError(
            f"sizes cannot be a {type(given).__name__}: of joint distributions only a frozen "
            "multivariate_normal is read, so give a sample of shape (components, samples), such as "
            "sizes.rvs(100_000).T"
        )
    values = np.array(floats("sizes", _unmasked(given)))
    if values.ndim > 2 or values.size == 0:
        raise ValueError(
            "sizes must hold at least one sample, in shape (samples,) or (components, samples); got shape "
            f"{values.shape}"
        )
    return read_only(values)


def _of_distributions(intensity: float, law: dict[str, Any]) -> tuple[_core.Measure, int | None]:
    if "cov" in law:
        clock = core_measure(CompoundPoisson(intensity, 1))
        return _core.Measure.subordinated(clock, law["mean"], law["cov"]), len(law["mean"])
    tables = [_core.QuantileTable(floats("sizes", pieces)) for pieces in law["tables"]]
    if law["places"] is None:
        return _core.Measure.compound_poisson(intensity, tables[0]), None
    return _core.Measure.independent(intensity, [tables[place] for place in law["places"]]), len(
        law["places"]
    )


def _vectors(u: ArrayLike, components: int) -> Any:
    require_unmasked("u", u)
    points = np.asarray(u)
    if points.shape[:1] != (components,) or points.dtype.kind not in "iufc":
        raise ValueError(f"u must hold numbers, with {components} components along its first axis, got {u!r}")
    return points


@dataclass(frozen=True, eq=False, repr=False)
class Subordinated(Measure):
    """A Brownian motion run on the jumps of the subordinator `clock`: a jump s gives N(s mean, s cov).

    `Gamma(1 / nu, 1 / nu)` as the clock gives the multivariate variance gamma process, and `InverseGaussian`
    the multivariate NIG. `mean` has q entries and `cov` q rows of q; two numbers give scalar sizes.

    As on every measure, the attribute `mean` is E L_1. The parameter reads back as `theta`.
    """

    clock: Measure
    theta: Any
    cov: Any

    def __init__(self, clock: Measure, mean: ArrayLike, cov: ArrayLike) -> None:
        if not isinstance(clock, Measure):
            raise TypeError(f"clock must be a measure such as Gamma(shape=5, rate=5), got {clock!r}")
        theta, matrix = np.array(floats("mean", mean)), np.array(floats("cov", cov))
        if theta.ndim == 0 and matrix.ndim == 2:
            theta = np.full(len(matrix), theta)
        if theta.ndim > 1 or matrix.shape != theta.shape * 2:
            raise ValueError(
                f"mean must have shape (q,) and cov shape (q, q), got shapes {theta.shape} and {matrix.shape}"
            )
        handle = _core.Measure.subordinated(core_measure(clock), theta.reshape(-1), np.atleast_2d(matrix))
        self._set(clock=clock, theta=read_only(theta)[()], cov=read_only(matrix)[()], _handle=handle)
        self._set(_components=theta.size if theta.ndim else None, _accuracy=table_accuracy(clock))

    def _refined(self) -> Measure:
        return Subordinated(with_finer_tables(self.clock), self.theta, self.cov)

    @property
    def mean(self) -> Any:
        """E L_1, with an entry for each component of a size."""
        return self.clock.mean * self.theta

    def exponent(self, u: ArrayLike) -> Any:
        require_unmasked("u", u)
        points = np.asarray(u)[np.newaxis] if self._components is None else _vectors(u, self._components)
        spread = np.sum(points * np.tensordot(np.atleast_2d(self.cov), points, 1), axis=0) / 2
        along = np.tensordot(np.atleast_1d(self.theta), points, 1)
        return self.clock.exponent(along + 1j * spread) - self.clock.mean * spread

    def _arguments(self) -> dict[str, Any]:
        return {"clock": self.clock, "mean": self.theta, "cov": self.cov}

    def __repr__(self) -> str:
        return f"Subordinated({self.clock!r}, mean={_brief(self.theta)}, cov={_brief(self.cov)})"
