"""Reads the law of a jump's size from a SciPy distribution, as a table of its quantile function."""

import pickle
import threading
from typing import Any

import numpy as np

from .. import _core
from .._support.arguments import Floats
from .._tracing.coefficients import Callback
from .._tracing.signatures import Argument, Array, Signature
from . import atoms
from .density import quantile_function

# Of a continuous law's quantiles, ordinarily and at best. The second takes five times the pieces.
TABLE_ACCURACY, FINEST_ACCURACY = 1e-9, 1e-11
_LEAST_UNIFORM = 2.0**-53
_TOO_SLOW = ("levy_stable", "studentized_range")
# Some of SciPy's laws swap the process's warning filters for a moment, which two threads must not do at once.
_SCIPY = threading.RLock()


def is_distribution(given: Any) -> bool:
    return hasattr(given, "ppf") or hasattr(given, "icdf")


def is_multivariate_normal(given: Any) -> bool:
    return type(given).__name__ == "multivariate_normal_frozen"


def identity(given: Any) -> Any:
    """Equal for one family of SciPy's with equal parameters, which need be tabulated only once."""
    family = getattr(given, "dist", None)
    named = (
        type(family).__module__.startswith("scipy.")
        and type(family).__name__ == f"{getattr(family, 'name', '')}_gen"
    )
    return (type(family), pickle.dumps((given.args, given.kwds))) if named else id(given)


def shown(given: Any) -> str:
    if not hasattr(given, "dist"):
        return str(given) if hasattr(given, "icdf") or np.isscalar(given) else f"<{type(given).__name__}>"
    parameters = [*map(str, given.args), *(f"{name}={value}" for name, value in given.kwds.items())]
    return f"{given.dist.name}({', '.join(parameters)})"


def tabulate(given: Any, accuracy: float = TABLE_ACCURACY) -> Floats:
    """The pieces of the table of a distribution of either of SciPy's kinds, or of a number."""
    if not is_distribution(given):
        if not isinstance(given, int | float | np.number):
            raise TypeError(f"a list of sizes must hold SciPy distributions or numbers, got {given!r}")
        return _core.QuantileTable.of_atoms(np.array([given], float), np.empty(0)).pieces
    family = getattr(given, "dist", given)
    if (name := getattr(family, "name", None)) in _TOO_SLOW:
        raise ValueError(
            f"sizes = {shown(given)} cannot be tabulated, since SciPy finds the density of {name} by a "
            "slow quadrature that fails in the tails: give a sample, such as sizes.rvs(100_000)"
        )
    kinds = {kind.__name__ for kind in type(family).__mro__}
    with _SCIPY, np.errstate(all="ignore"):
        try:
            support = given.support() if hasattr(given, "support") else (-np.inf, np.inf)
        except TypeError as error:
            raise TypeError(f"sizes needs its parameters, as in stats.gamma(2): {error}") from None
        if kinds & {"rv_discrete", "DiscreteDistribution"}:
            return _discrete(given, support).pieces
        return _continuous(given, support, accuracy)


def _median(given: Any) -> float:
    median = given.ppf(0.5) if hasattr(given, "ppf") else given.icdf(0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(
            f"sizes = {shown(given)} has the median {median}, not one finite number: check its parameters, "
            "and give a list of distributions for vector sizes"
        )
    return float(median)


def _continuous(given: Any, support: tuple[float, float], accuracy: float) -> Floats:
    lower, upper = (given.ppf, given.isf) if hasattr(given, "ppf") else (given.icdf, given.iccdf)
    median = _median(given)
    if getattr(getattr(given, "dist", None), "name", "") == "vonmises":  # its density repeats for ever
        half = np.pi * (given.args[2] if len(given.args) > 2 else given.kwds.get("scale", 1))
        support = median - half, median + half
    first, third = lower([0.25, 0.75])

    def own_quantile(u: Floats) -> Floats:
        values = np.empty_like(u)
        values[u <= 0.5], values[u > 0.5] = lower(u[u <= 0.5]), upper(1 - u[u > 0.5])
        return values

    found = (
        quantile_function(given.pdf, np.array([first, median, third]), support)
        if hasattr(given, "pdf")
        else None
    )
    function = Callback(Signature("sizes", (Argument("u"),), Array()), (), found or own_quantile)
    pieces = np.array(_core.QuantileTable.of_function(function.handle, accuracy).pieces)
    # The outermost pieces stand for the tails, whose moments end where the support does.
    if np.isfinite(support[0]) and pieces[0, 0] == _LEAST_UNIFORM:
        pieces[0, 1] = min(pieces[0, 1], support[0])
    if np.isfinite(support[1]) and pieces[-2, 0] == 1 - _LEAST_UNIFORM:
        pieces[-1, 3] = max(pieces[-1, 3], support[1])
    return pieces


def _discrete(given: Any, support: tuple[float, float]) -> _core.QuantileTable:
    family, (least, greatest) = getattr(given, "dist", given), support
    if hasattr(family, "xk"):
        return _core.QuantileTable.of_atoms(family.xk + (least - family.xk[0]), family.pk)
    index = None
    if np.ndim(least) == 0 and np.isfinite(least) and np.isinf(greatest):
        index = atoms.tail_index(_masses_from(given, least))
    try:
        if index is None:
            median = _median(given)
            table = atoms.light_tailed(_masses_from(given, median), median)
        else:  # whose median SciPy may never find
            table = atoms.power_tailed(_masses_from(given, least), least, index)
    except OverflowError as error:
        raise ValueError(
            f"sizes = {shown(given)} cannot be tabulated, since {error}: give a sample"
        ) from None
    if table is None:
        raise ValueError(
            f"sizes = {shown(given)} takes over {atoms.MOST_ATOMS} values: give a continuous distribution, "
            "or a sample"
        )
    return table


def _masses_from(given: Any, origin: float) -> atoms.Masses:
    """The probabilities at whole steps from one of the values."""
    if not hasattr(given, "dist"):
        return lambda steps: np.asarray(given.pmf(origin + steps))
    # SciPy takes a shift off again, which must leave whole numbers.
    count, parameters = given.dist.numargs, dict(given.kwds)
    shift = given.args[count] if len(given.args) > count else parameters.pop("loc", 0)
    return lambda steps: np.asarray(
        given.dist.pmf(round(origin - shift) + steps, *given.args[:count], **parameters)
    )
