"""The forward equation and the options that all verbs share, as the core takes them."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias

import numpy as np

from .. import _core
from .._measures.measure import core_measure
from .._problems.spec import ForwardSpec
from .._support.arguments import Floats, choice, count, positive

Count: TypeAlias = float | np.integer[Any] | np.floating[Any]
Truncation: TypeAlias = Count | Sequence[float] | Floats | None
ReportedTruncation: TypeAlias = float | tuple[float, ...] | None
SmallJumps: TypeAlias = Literal["auto", "drop", "gaussian"]
Grid: TypeAlias = Literal["jump-adapted", "regular"]
Sampling: TypeAlias = Literal["random", "sobol"]

# In the order of the core's enumerations.
SMALL_JUMPS = ("auto", "drop", "gaussian")
GRIDS = ("jump-adapted", "regular")
SAMPLINGS = ("random", "sobol")


def forward_equation(sde: ForwardSpec) -> _core.ForwardEquation:
    return _core.ForwardEquation(
        x0=sde.x0.tolist(),
        horizon=sde.T,
        drift=sde.drift.handle,
        diffusion=sde.diffusion.handle,
        jump=sde.jump.handle,
        levy=[core_measure(measure) for measure in sde.measures],
        brownians=sde.shape.brownians,
        diagonal_diffusion=sde.shape.diagonal_diffusion,
        diagonal_jump=sde.shape.diagonal_jump,
        lower=sde.bounds[0].tolist(),
        upper=sde.bounds[1].tolist(),
        domain=None if sde.domain is None else sde.domain.handle,
        monitor=[] if sde.monitor is None else sde.monitor.tolist(),
        events=[(times.tolist(), function.handle) for times, function in sde.events],
        changes=[change.handle for change in sde.changes],
        intensity=None if sde.intensity is None else sde.intensity.handle,
        compensated=sde.compensated,
        starts=[] if sde.starts is None else sde.starts.T.tolist(),
    )


def truncations(sde: ForwardSpec, truncation: Any) -> list[float]:
    """One for each measure, or none to have them chosen."""
    if truncation is None:
        return []
    measures = len(sde.measures)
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


def weak_order(order: Any) -> int:
    if isinstance(order, bool) or not isinstance(order, int | float | np.number) or order not in (1, 2):
        raise ValueError(f"order must be 1 (Euler steps) or 2 (weak second order), got {order!r}")
    return 1 if order == 1 else 2


def sampling_code(sampling: Any) -> int:
    """None stands for "random"."""
    return 0 if sampling is None else SAMPLINGS.index(choice("sampling", sampling, SAMPLINGS))


def scrambling_size(sampling: Any, paths: int) -> int:
    """The paths in each scrambling of a sample, or 0 if they are all independent."""
    return _core.scrambling_size(paths) if sampling_code(sampling) else 0


def forward_settings(
    sde: ForwardSpec,
    steps: Any,
    paths: Any,
    truncation: Any,
    small_jumps: Any,
    grid: Any,
    seed: int,
    order: Any = 1,
    sampling: Any = None,
) -> _core.ForwardSettings:
    """`seed` comes from `arguments.seed`."""
    return _core.ForwardSettings(
        steps=count("steps", steps),
        paths=count("paths", paths),
        truncations=truncations(sde, truncation),
        small_jumps=SMALL_JUMPS.index(choice("small_jumps", small_jumps, SMALL_JUMPS)),
        grid=GRIDS.index(choice("grid", grid, GRIDS)),
        seed=seed,
        order=weak_order(order),
        sampling=sampling_code(sampling),
    )


def reported_truncation(truncations: Sequence[float]) -> ReportedTruncation:
    """None without jumps, a number if all measures share it, else one for each measure."""
    if not truncations:
        return None
    return truncations[0] if len(set(truncations)) == 1 else tuple(truncations)
