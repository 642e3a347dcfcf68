"""The verb `convergence`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._errors.assumptions.bound import discarded, error_bound, norm_order
from .._errors.study.levels import Design, make_design
from .._errors.study.limits import find_limits
from .._errors.study.measuring import Backward, Coupling, Forward
from .._errors.study.result import Study
from .._measures.measure import Measure
from .._problems import equations
from .._problems.equations import FBSDE, SDE, backward_spec, forward_spec
from .._simulation.settings import (
    GRIDS,
    SMALL_JUMPS,
    Count,
    Grid,
    Sampling,
    SmallJumps,
    forward_equation,
    forward_settings,
    weak_order,
)
from .._solving.bases import Basis
from .._solving.fitting import Fitter, Scheme
from .._support import arguments
from .._support.arguments import Floats, Rng, choice, count
from .._support.progress import Progress


def convergence(
    problem: SDE | FBSDE,
    steps: Count | Sequence[Count] | NDArray[Any],
    truncation: Count | Sequence[Count] | NDArray[Any] | None = None,
    paths: Count = 10_000,
    *,
    p: float = 2,
    exact: Callable[[Any, Any], Any] | None = None,
    reference_steps: Count | None = None,
    reference_truncation: Count | None = None,
    scheme: Scheme = "multistep",
    basis: Basis | None = None,
    memory: Count = 2**30,
    order: int = 1,
    small_jumps: SmallJumps = "drop",
    grid: Grid = "jump-adapted",
    sampling: Sampling | None = None,
    rng: Rng = None,
    threads: Count | None = None,
    progress: bool | None = None,
) -> Study:
    """Measure the strong and weak errors of several levels, on one Brownian path and one set of series terms.

    The error of X is the norm of its largest error over a level's regular grid. Those of an FBSDE are the
    terms of the paper's Err_{n,π,p}: the supremum over time of the L^p error of Y, and the H^p norms for Z
    and Γ, with the approximation held constant between the nodes of each path's grid.

    The weak error of an FBSDE is that of y0. For an SDE it is the Euclidean norm of the errors of the means
    and standard deviations of X at the horizon.

    Parameters
    ----------
    steps, truncation
        Each is a number, or a list with an entry for each level; two lists are taken in pairs. All steps
        must divide the largest. All measures are cut at a level's truncation, and None picks one.
    paths
        The paths on which errors are measured. Each level of an FBSDE is fitted on as many others,
        or on those that `memory` holds.
    exact
        `exact(t, x)` gives the true (y, z, gamma), which is then read along the reference's paths. Without
        it the reference is fitted too, by the multistep scheme.
    reference_steps, reference_truncation
        The reference is always jump-adapted. By default it has 8 times the largest steps and 2 to 32 times
        the largest truncation, but it shares a number that stands beside a list, so that only the list's
        error is measured. With `exact` it shares neither.
    scheme, basis, memory
        As in `solve`. The reference takes `basis` only if that has features, and else chooses its own.
    order
        Of the levels and the reference. 2 raises the rate of the weak error, but not that of the strong ones.
    small_jumps
        "drop" gives the paper's error. A Brownian motion can stand in for small jumps only where all levels
        share the reference's truncation.

    The other options are those of `simulate`.
    """
    if not isinstance(problem, SDE | FBSDE):
        remedy = ": pass its process, levy.process(T)" if hasattr(problem, "process") else ""
        raise TypeError(f"problem must be an SDE or an FBSDE, got {problem!r}{remedy}")
    backward = isinstance(problem, FBSDE)
    if isinstance(problem, FBSDE) and backward_spec(problem).has_feedback:
        raise ValueError(
            "convergence takes no controls, and no forward equation that reads the solution, since its "
            "levels would not share their paths; solve with tol= for a bound on the error"
        )
    sde = forward_spec(problem.forward if isinstance(problem, FBSDE) else problem)
    options = ("exact", exact, None), ("scheme", scheme, "multistep"), ("basis", basis, None)
    for name, value, default in options:
        if not backward and value != default:
            raise ValueError(
                f"{name}={value!r} is for a backward equation, but problem is an SDE: "
                f"pass an FBSDE, or leave {name} out"
            )
    p, paths, seed = norm_order(p), count("paths", paths, least=2), arguments.seed(rng)
    order = weak_order(order)
    choice("small_jumps", small_jumps, SMALL_JUMPS)
    choice("grid", grid, GRIDS)
    bar, workers, measures = Progress(progress, "convergence"), arguments.threads(threads), sde.measures
    levy = measures or None
    error_bound(levy, 1, 1, p)  # refuses an infinite moment
    if truncation is None and measures:
        settings = forward_settings(sde, 1, paths, None, small_jumps, grid, seed)
        truncation = max(_core.Simulation(forward_equation(sde), settings, None).truncations)
    design = make_design(
        measures, steps, truncation, (reference_steps, reference_truncation), p, exact is not None
    )
    bound = np.array([error_bound(levy, *level, p) for level in design.levels])

    coupling = Coupling(sde, design, [], paths, p, small_jumps, grid, seed, workers, order, sampling)
    if isinstance(problem, FBSDE):
        spec = backward_spec(problem)
        if not spec.has_plain_start:
            raise ValueError(
                "convergence takes no system, and no ceiling or obstacle(t, x, y) that acts at time 0; "
                "solve with tol= measures their errors"
            )
        fitter = Fitter(problem, scheme, basis, memory, small_jumps, grid, workers, order)
        dates = spec.exercise
        coupling = replace(coupling, nodes=[*([] if dates is None else dates), *_core.breaks(fitter.core)])
        # A basis that the reference shared would hide its own error, but a fit may need the features.
        shared = basis if basis is not None and basis.features is not None else None
        truth = (
            Fitter(problem, "multistep", shared, memory, small_jumps, "jump-adapted", workers, order)
            if exact is None
            else equations.exact(exact, sde)
        )
        plan: Forward = Backward(coupling, fitter, truth)
    else:
        plan = Forward(coupling)
    bar.total = plan.work
    with bar as report:
        measured = plan.run(report)

    errors = measured.errors
    # Noise s adds s² / 2e to an error e, and another fit would add another amount of that order.
    noise = np.minimum(measured.noise, errors)
    refit = noise * np.divide(noise, 2 * errors, out=np.zeros_like(errors), where=errors > 0)
    rows = slice(None if backward else 1)
    return Study(
        steps=np.array([level.steps for level in design.levels], np.int64),
        truncation=np.array([level.truncation for level in design.levels]) if measures else None,
        bound=bound,
        limits=find_limits(measures, design, measured, p, backward),
        reference_steps=design.reference.steps,
        reference_truncation=design.reference.truncation,
        paths=paths,
        p=p,
        _exact=exact is not None,
        _varying_bound=_varying_bound(measures, design, bound, p),
        _errors=errors[rows].copy(),
        _standard_errors=np.hypot(measured.spreads, refit)[rows].copy(),
        weak_errors=measured.weak[0].copy(),
        weak_standard_errors=measured.weak[1].copy(),
    )


def _varying_bound(measures: Sequence[Measure], design: Design, bound: Floats, p: float) -> Floats:
    """Theorem 2's bound if the reference shares the truncation, and Theorem 1's if it shares the steps."""
    lost: Floats = np.array([discarded(measures, level.truncation, p) for level in design.levels])
    if design.shares_truncation:
        return bound - lost
    return lost if design.shares_steps and lost.all() else bound
