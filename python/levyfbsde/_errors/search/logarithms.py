"""Rewrites a model in prices as one in their logarithms, whose jumps add up and may have exact increments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._problems.equations import SDE
from ..._problems.spec import ForwardSpec
from ..._simulation.settings import forward_equation
from .regularity import is_smooth

_SIZES = np.outer([1, -1], np.geomspace(1e-3, 3, 12)).ravel()  # at which a smooth map shows its formula
_ROUNDING = 1e-9


@dataclass(frozen=True)
class OfLogarithms:
    function: Callable[[Any], Any]

    def __call__(self, x: Any) -> Any:
        return self.function(np.exp(x))


def in_logarithms(sde: ForwardSpec) -> SDE | None:
    """None unless all coefficients are constant multiples of their components, and each jump of size e
    multiplies those by exp(c e)."""
    d, x0 = sde.shape.d, sde.x0[:, None]
    plain = sde.domain is None and not sde.events and not any(sde.shape.sizes) and x0.min() > 0
    if not (
        plain and sde.changes and all(map(is_smooth, sde.changes)) and forward_equation(sde).constant_rates
    ):
        return None
    start, zero = np.vstack([[0.0], x0]), np.zeros((1 + d, 1))
    if sde.drift.handle(zero).any() or sde.diffusion.handle(zero).any():
        return None
    noise = sde.diffusion.handle(start).reshape(d, -1) / x0
    drift, loadings = sde.drift.handle(start)[:, 0] / sde.x0 - np.sum(noise**2, axis=1) / 2, []
    for change, measure in zip(sde.changes, sde.measures, strict=True):
        shares, at_zero = (
            change.handle(np.vstack([np.repeat(point, _SIZES.size, axis=1), _SIZES])) / x0
            for point in (start, zero)
        )
        with np.errstate(all="ignore"):
            loadings.append(c := np.log1p(shares[:, 0]) / _SIZES[0])
            if at_zero.any() or not np.allclose(shares, np.expm1(np.outer(c, _SIZES)), _ROUNDING, 0):
                return None
        try:
            drift -= measure.exponent(-1j * c).real if sde.compensated else 0
        except ValueError:  # which the equation in prices explains better
            return None
    if not sde.shape.vector:
        jump = np.ravel(loadings) if sde.shape.listed else loadings[0][0]
        parts = np.log(sde.x0[0]), sde.T, drift[0], noise[0, 0], jump
    else:
        jump = np.transpose(loadings) if sde.shape.listed else loadings[0]
        parts = np.log(sde.x0), sde.T, drift, noise[:, 0] if sde.shape.diagonal_diffusion else noise, jump
    return SDE(
        *parts, list(sde.measures) if sde.shape.listed else sde.measures[0], compensated=sde.compensated
    )
