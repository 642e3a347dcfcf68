"""The verb `maximum_likelihood`."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._laws.distribution import increment_law, log_density, origin
from .._laws.fit import Fit
from .._laws.likelihood import Likelihood, Optimum
from .._problems.equations import SDE
from .._support.arguments import Floats, positive, real, require_unmasked
from .._support.estimate import Estimate
from .._support.warnings import AccuracyWarning, warn

_BLUR = 0.02  # of the data's interquartile range: the deviation of the noise that smooths a first search
_FAR = 3.0  # a guess whose deviation is off by this factor, or its mean by so many, is first moved by moments
_SPIKE = 12.0  # a log-density this far above the usual one marks a pole on an observation


def maximum_likelihood(
    build: Callable[..., SDE],
    at: Mapping[str, float],
    increments: ArrayLike,
    dt: float = 1,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
) -> Fit:
    """Fits the parameters of `build` to independent `increments` of X over `dt`, from the first guess `at`.

    `build(**at)` gives a scalar `SDE` with constant coefficients, whose law has a density. `bounds` maps
    names to pairs (lower, upper), where None is no bound; a `ValueError` from `build` also marks a limit.

    The result has `.parameters[name]`, each an `Estimate` with its standard error, `.log_likelihood`, `.sde`
    and `.plot()`. The search is local. An optimum on a limit, or a flat likelihood, gets a warning.
    """
    if not callable(build):
        raise TypeError(f"build must be a function from the parameters to an SDE, got {build!r}")
    if not hasattr(at, "items") or not len(at):
        raise TypeError(
            f"at must map each parameter's name to its first guess, as in {{'sigma': 0.2}}; got {at!r}"
        )
    start = {name: real(f"at[{name!r}]", value) for name, value in at.items()}
    data, step, limits = _data(increments, len(start)), positive("dt", dt), _bounds(bounds, start)

    def built(values: Floats) -> SDE:
        sde = build(**dict(zip(start, values.tolist(), strict=True)))
        if not isinstance(sde, SDE):
            remedy = ": return its process, levy.process(T)" if hasattr(sde, "process") else ""
            raise TypeError(f"build must return an SDE, got {sde!r}{remedy}")
        return sde

    def logs(values: Floats, blur: float = 0) -> Floats:
        law = increment_law(built(values), step)
        return log_density(
            dataclasses.replace(law, diffusion=math.hypot(law.diffusion, blur)) if blur else law, data
        )[0]

    def normal_logs(values: Floats) -> Floats:
        law = increment_law(built(values), step)
        return np.asarray(-(np.log(law.var()) + (data - law.mean()) ** 2 / law.var()) / 2)

    first = np.array(list(start.values()))
    guess = increment_law(built(first), step)
    if 0 < (ratio := math.sqrt(guess.var() / data.var())) < math.inf and (
        max(ratio, 1 / ratio, abs(guess.mean() - data.mean()) / data.std()) > _FAR
    ):
        with np.errstate(all="ignore"):
            near = Likelihood(normal_logs, built, first, limits).maximise().values
        first = near if (logs(near) > -np.inf).all() else first
    if (impossible := ~(logs(first) > -np.inf)).any():
        raise ValueError(
            f"the increment {data[impossible][0]:g} has the density 0 under at = {start}: start from other "
            "values, or choose a model that can make it"
        )
    with np.errstate(all="ignore"):
        if not guess.diffusion:
            # A pole of the density, as variance gamma has, would hold the search at the nearest observation.
            blur = _BLUR * (np.ptp(np.quantile(data, [0.25, 0.75])) or data.std()) / math.sqrt(step)
            near = Likelihood(functools.partial(logs, blur=blur), built, first, limits).maximise().values
            first = near if np.isfinite(logs(near)).all() else first
        if (poles := logs(first) == np.inf).any():
            raise ValueError(
                f"the density has a pole at the increment {data[poles][0]:g}, so the likelihood has no "
                "maximum: add a diffusion or a drift to the model, or drop the increments of that size"
            )
        found = Likelihood(logs, built, first, limits).maximise()
    sde = built(found.values)
    law = increment_law(sde, step)
    each = law.logpdf(data)
    peak = float(data[np.argmax(each)])
    can_meet = peak == origin(law) or origin(law) != origin(guess)  # a fixed pole beside the data is harmless
    _warn(found, np.array(list(start)), peak if can_meet and each.max() - np.median(each) > _SPIKE else None)
    estimates = map(Estimate, found.values.tolist(), found.standard_errors.tolist())
    return Fit(dict(zip(start, estimates, strict=True)), float(each.sum()), sde, data, step)


def _data(given: Any, parameters: int) -> Floats:
    require_unmasked("increments", given)
    try:
        values = given.to_numpy(float, na_value=np.nan) if hasattr(given, "isna") else np.asarray(given)
        data = np.array(values, float) if values.dtype.kind in "iufO" else None
    except (TypeError, ValueError):
        data = None
    if data is None:
        raise TypeError(f"increments must be an array, a list or a Series of numbers, got {given!r:.200}")
    if sum(length > 1 for length in data.shape) > 1:
        raise ValueError(
            f"increments must be one series, got shape {data.shape}: choose a column, or use .ravel()"
        )
    data = data.ravel()
    if (bad := ~np.isfinite(data)).any():
        raise ValueError(
            f"increments has {bad.sum()} NaN or infinite values, the first at position {np.argmax(bad)}: "
            "drop them with .dropna() or x[np.isfinite(x)]; pandas' diff leaves a NaN at the start"
        )
    if len(data) < (least := max(2 * parameters, 5)):
        raise ValueError(
            f"increments has too few values, {len(data)}: give at least {least} for {parameters} parameters, "
            "and hundreds to tell a law's tails"
        )
    if np.ptp(data) <= 1e-12 * abs(data).max():
        raise ValueError(
            f"increments is constant, at {data[0]:g}, so no density fits it: give changes that vary, such as "
            "np.diff(np.log(prices))"
        )
    return data


def _bounds(given: Any, start: dict[str, float]) -> Floats:
    if given is not None and not isinstance(given, Mapping):
        raise TypeError(f"bounds must map names to pairs, as in {{'sigma': (0, 1)}}; got {given!r}")
    limits = dict.fromkeys(start, (-math.inf, math.inf))
    for name, pair in (given or {}).items():
        if name not in start:
            raise ValueError(f"bounds names {name!r}, which is not in at: choose among {list(start)}")
        try:
            lower, upper = (
                end if one is None else float(one) for one, end in zip(pair, limits[name], strict=True)
            )
        except (TypeError, ValueError):
            raise TypeError(f"bounds[{name!r}] must be a pair (lower, upper), got {pair!r}") from None
        if not lower < upper:
            raise ValueError(
                f"bounds[{name!r}] must have lower < upper, got {pair!r}: to fix it, leave it out of at"
            )
        if not lower <= start[name] <= upper:
            raise ValueError(f"at[{name!r}] must lie within its bounds {pair!r}, got {start[name]!r}")
        limits[name] = lower, upper
    return np.transpose(list(limits.values()))


def _warn(found: Optimum, names: Any, spike: float | None) -> None:
    for fault, message in (
        (
            found.on_limit.any(),
            f"the optimum lies on a bound of {', '.join(names[found.on_limit])}, which gets no standard "
            "error: widen the bound, or fix the parameter in build",
        ),
        (
            found.flat.any(),
            f"the likelihood is flat in {', '.join(names[found.flat])}, so the data do not determine the "
            "values: fix a parameter in build, start it away from 0, or choose a simpler model",
        ),
        (
            spike is not None,
            f"the fitted density has a spike at the increment {spike}, where the likelihood grows without "
            "limit: bound the parameters away from that, or drop repeated values such as zeros on holidays",
        ),
        (not found.converged, "the search did not converge: call again from these values, or from others"),
    ):
        if fault:
            warn(message, AccuracyWarning)
