"""The forward equation and the options that all verbs share, as the core takes them."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from . import _core
from ._arguments import Floats, choice, count, positive
from ._problems import FBSDE, SDE

Count: TypeAlias = float | np.integer[Any] | np.floating[Any]
Truncation: TypeAlias = Count | Sequence[float] | Floats | None
ReportedTruncation: TypeAlias = float | tuple[float, ...] | None
SmallJumps: TypeAlias = Literal["auto", "drop", "gaussian"]
Grid: TypeAlias = Literal["jump-adapted", "regular"]

# In the order of the core's enumerations.
_SMALL_JUMPS = ("auto", "drop", "gaussian")
_GRIDS = ("jump-adapted", "regular")


def _require_sde(sde: Any) -> None:
    if isinstance(sde, SDE):
        return
    if isinstance(sde, FBSDE):
        raise TypeError("sde must be an SDE, got an FBSDE: pass its forward equation, problem.forward")
    remedy = ": pass its process, levy.process(T)" if hasattr(sde, "process") else ""
    raise TypeError(f"sde must be an SDE, got {sde!r}{remedy}")


def forward_equation(sde: SDE) -> _core.ForwardEquation:
    _require_sde(sde)
    return _core.ForwardEquation(
        x0=sde._x0.tolist(),
        horizon=sde.T,
        drift=sde._drift.handle,
        diffusion=sde._diffusion.handle,
        jump=sde._jump.handle,
        levy=[measure._handle for measure in sde._measures],
        brownians=sde._shape.brownians,
        diagonal_diffusion=sde._shape.diagonal_diffusion,
        diagonal_jump=sde._shape.diagonal_jump,
    )


def truncations(sde: SDE, truncation: Any) -> list[float]:
    """One for each measure, or none to have them chosen."""
    if truncation is None:
        return []
    measures = len(sde._measures)
    if isinstance(truncation, np.ndarray):
        truncation = truncation.tolist()
    if not isinstance(truncation, list | tuple):
        return [positive("truncation", truncation)] * measures
    if len(truncation) != measures:
        raise ValueError(
            f"truncation must be one number, or a list of {measures}, one for each measure; "
            f"got {truncation!r}"
        )
    return [positive(f"truncation[{j}]", n) for j, n in enumerate(truncation)]


def forward_settings(
    sde: SDE, steps: Any, paths: Any, truncation: Any, small_jumps: Any, grid: Any, seed: int
) -> _core.ForwardSettings:
    """`seed` comes from `_arguments.seed`."""
    _require_sde(sde)
    return _core.ForwardSettings(
        steps=count("steps", steps),
        paths=count("paths", paths),
        truncations=truncations(sde, truncation),
        small_jumps=_SMALL_JUMPS.index(choice("small_jumps", small_jumps, _SMALL_JUMPS)),
        grid=_GRIDS.index(choice("grid", grid, _GRIDS)),
        seed=seed,
    )


def reported_truncation(truncations: Sequence[float]) -> ReportedTruncation:
    """None without jumps, a number if all measures share it, else one for each measure."""
    if not truncations:
        return None
    return truncations[0] if len(set(truncations)) == 1 else tuple(truncations)
