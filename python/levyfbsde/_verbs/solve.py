"""The verb `solve`."""

import math
import time
from functools import partial
from typing import Any

import numpy as np

from .. import _core
from .._errors.tolerance import Search
from .._problems.equations import FBSDE, backward_spec
from .._problems.spec import BackwardSpec
from .._simulation.settings import Count, Grid, SmallJumps, Truncation
from .._simulation.stability import instability
from .._solving.bases import Basis
from .._solving.fitting import Fitter, Scheme
from .._solving.solution import Settings, Solution, make_solution
from .._solving.valuation import Valuation, require_executor
from .._support import arguments
from .._support.arguments import Rng, count, positive
from .._support.progress import Progress
from .._support.warnings import AccuracyWarning, warn


def solve(
    problem: FBSDE,
    steps: Count | None = None,
    paths: Count | None = None,
    *,
    tol: float | None = None,
    max_seconds: float | None = None,
    scheme: Scheme = "multistep",
    basis: Basis | None = None,
    memory: Count = 2**30,
    executor: Any = None,
    order: int | None = None,
    truncation: Truncation = None,
    small_jumps: SmallJumps = "auto",
    grid: Grid | None = None,
    rng: Rng = None,
    threads: Count | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve a forward-backward SDE by least-squares Monte Carlo.

    The functions y, z and Γ are fitted on one set of paths, and y0 is then valued on `paths` fresh ones. Its
    bias is of order 1 / `steps`, and `standard_error` leaves that out. With `tol` in place of `steps` and
    `paths`, the bias is extrapolated away and y0 is within `tol` of the true value at least 95% of the time;
    `max_seconds` then ends a long run with the best answer so far, once a first pilot run is done.

    `scheme` is the variance-reduced "multistep", or the paper's "implicit" or "explicit". `basis=None`
    chooses a basis from the problem. `memory` bounds the bytes that the fit holds. `executor`, a
    `concurrent.futures.Executor` or a `distributed.Client`, takes the valuation and changes no bit.
    `grid=None` is "jump-adapted", but with many jumps `tol` tries "regular", whose bias extrapolates better.
    The other options are those of `simulate`.
    """
    require_executor(executor)
    workers, seed = arguments.threads(threads), arguments.seed(rng)

    def prepare(chosen: Grid) -> tuple[Fitter, Settings]:
        fitter = Fitter(
            problem, scheme, basis, memory, small_jumps, chosen, workers, 1 if order is None else order
        )
        return fitter, Settings(scheme, repr(basis), small_jumps, chosen, seed, tol, fitter.order)

    if tol is not None:
        for name, value in (("steps", steps), ("paths", paths)):
            if value is not None:
                raise ValueError(
                    f"tol chooses {name} itself, but {name}={value!r} was given: leave one of them out"
                )
        tol = positive("tol", tol)
    elif max_seconds is not None:
        raise ValueError(
            f"max_seconds={max_seconds!r} bounds a search for tol: give tol too, or leave it out"
        )
    seconds = (
        math.inf if max_seconds is None or max_seconds == math.inf else positive("max_seconds", max_seconds)
    )
    spec = backward_spec(problem)
    fitter, settings = prepare(_default_grid(spec, tol) if grid is None else grid)
    bar = Progress(progress, "solve")
    with bar as report:
        if tol is not None:
            search = partial(Search, truncation, executor, report, seconds, time.monotonic())
            try:
                solution, diagnostics = search(fitter, settings).run()
            except _core.NumericalError:
                if grid is not None or settings.grid != "regular":
                    raise
                # Several jumps in one regular step can leave a domain that each alone stays in.
                solution, diagnostics = search(*prepare("jump-adapted")).run()
        else:
            steps = _default_steps(spec) if steps is None else count("steps", steps)
            paths = 100_000 if paths is None else count("paths", paths)
            plan = fitter.plan(steps, paths, truncation, settings.seed)
            bar.total = plan.work + paths * plan.steps
            fitted = fitter.run(plan, report)
            valuation = Valuation([fitted], settings.seed, fitter.threads, executor)
            valuation.extend(paths, report)
            estimate = valuation.estimate()
            solution = make_solution(
                fitted, estimate, estimate.values[0], estimate.covariance[0], steps, paths, settings
            )
            diagnostics, _ = fitted.model.diagnose(estimate, paths, settings.seed, fitter.threads)
            diagnostics += instability(spec.forward, plan.steps, fitted.model.truncations)
    for message in diagnostics + _unseen_terminal(solution):
        warn(message, AccuracyWarning)
    return solution


def _unseen_terminal(solution: Solution) -> list[str]:
    """A payoff that no path reaches leaves no noise, which must not pass for certainty."""
    problem = backward_spec(solution.problem)
    sde, terminal = problem.forward, problem.terminal.handle
    if solution.standard_error > 1e-9 * abs(solution.y0):
        return []
    ends = solution.simulate(64, rng=0, threads=1, progress=False).x[..., -1].reshape(sde.shape.d, -1)
    centre = ends.mean(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        near, far = terminal(ends), terminal(centre + 10 * (ends - centre))
    if np.ptp(near) > 0 or not np.any(np.abs(far - near) > 0):
        return []
    return [
        f"terminal was {near[0, 0]:g} on every path, and differs only where none of {solution.paths} went, "
        "so the error bar says nothing of those states; use more paths, or shift the drift toward them"
    ]


def _default_grid(problem: BackwardSpec, tol: float | None) -> Grid:
    """Many jumps add so many nodes to the adapted grid that its bias is no clean multiple of the step."""
    if tol is None:
        return "jump-adapted"
    jumps = problem.forward.T * sum(measure.moment(0) for measure in problem.forward.measures)
    return "regular" if jumps > 4 else "jump-adapted"


def _default_steps(problem: BackwardSpec) -> int:
    """About 50, and such that evenly spaced exercise times lie on the grid."""
    dates = 1 if problem.exercise is None else max(1, int(np.count_nonzero(problem.exercise)))
    return dates * max(1, round(50 / dates))
