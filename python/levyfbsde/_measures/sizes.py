"""Reads the law of a jump's size from a SciPy distribution, as a table of its quantile function."""

import warnings
from typing import Any

import numpy as np

from .. import _core
from .._support.arguments import Floats
from .._tracing.coefficients import Callback
from .._tracing.signatures import Argument, Array, Signature

_MOST_ATOMS = 2**20
_NEGLIGIBLE = 1e-18  # of a probability: no uniform number can pick it


def is_distribution(given: Any) -> bool:
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def is_multivariate_normal(given: Any) -> bool:
    return type(given).__name__ == "multivariate_normal_frozen"


def identity(given: Any) -> Any:
    """Equal for one family of SciPy's with equal parameters, which need be tabulated only once."""
    family = getattr(given, "dist", None)
    named = type(family).__name__ == f"{getattr(family, 'name', '')}_gen"
    return (type(family), repr(given.args), repr(given.kwds)) if named else id(given)


def shown(given: Any) -> str:
    if not hasattr(given, "dist"):
        return str(given) if hasattr(given, "icdf") or np.isscalar(given) else f"<{type(given).__name__}>"
    parameters = [*map(str, given.args), *(f"{name}={value}" for name, value in given.kwds.items())]
    return f"{given.dist.name}({', '.join(parameters)})"


def tabulate(given: Any) -> _core.QuantileTable:
    """Of a distribution of either of SciPy's kinds, or of a number."""
    if not is_distribution(given):
        if not isinstance(given, int | float | np.number):
            raise TypeError(f"a list of sizes must hold SciPy distributions or numbers, got {given!r}")
        return _core.QuantileTable.of_atoms(np.array([given], float), np.empty(0))
    lower, upper = (given.ppf, given.isf) if hasattr(given, "ppf") else (given.icdf, given.iccdf)
    try:
        median = lower(0.5)
    except TypeError as error:
        raise TypeError(f"sizes needs its parameters, as in stats.gamma(2): {error}") from None
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(
            f"sizes = {shown(given)} has the median {median}, not one finite number: check its parameters, "
            "and give a list of distributions for vector sizes"
        )
    kinds = {kind.__name__ for kind in type(getattr(given, "dist", given)).__mro__}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # far in a tail, where the table then ends
        if kinds & {"rv_discrete", "DiscreteDistribution"}:
            return _core.QuantileTable.of_atoms(*_atoms(given, float(median)))

        def quantile(u: Floats) -> Floats:
            values = np.empty_like(u)
            values[u <= 0.5], values[u > 0.5] = lower(u[u <= 0.5]), upper(1 - u[u > 0.5])
            return values

        function = Callback(Signature("sizes", (Argument("u"),), Array()), (), quantile)
        return _core.QuantileTable.of_function(function.handle)


def _atoms(given: Any, median: float) -> tuple[Floats, Floats]:
    family = getattr(given, "dist", given)
    if hasattr(family, "xk"):
        return family.xk + (given.support()[0] - family.xk[0]), family.pk
    for half in 2 ** np.arange(6, _MOST_ATOMS.bit_length()):
        steps = np.arange(-half, half + 1.0)
        # SciPy takes a shift off again, which must leave whole numbers.
        masses = _unshifted_pmf(given, median, steps)
        if max(masses[0], masses[-1]) < _NEGLIGIBLE and masses.sum() > 1 - 1e-9:
            return median + steps, masses
    raise ValueError(
        f"sizes = {shown(given)} takes over {_MOST_ATOMS} values: give a continuous distribution, or a sample"
    )


def _unshifted_pmf(given: Any, median: float, steps: Floats) -> Floats:
    if not hasattr(given, "dist"):
        return np.asarray(given.pmf(median + steps))
    count = given.dist.numargs
    parameters = dict(given.kwds)
    shift = given.args[count] if len(given.args) > count else parameters.pop("loc", 0)
    return np.asarray(given.dist.pmf(round(median - shift) + steps, *given.args[:count], **parameters))
