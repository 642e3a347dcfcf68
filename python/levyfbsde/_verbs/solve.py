"""The verb `solve`."""

import math
import time
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._errors.checks import gross_step_bias, unreached_payoff
from .._errors.nested import extrapolated_by_solution
from .._errors.search.backward import BackwardSampler
from .._errors.search.error_model import FEW_PATHS, few_paths_decide
from .._errors.search.fits import Fits, fixed_times
from .._errors.search.goals import Goal
from .._errors.search.hierarchy import Hierarchy, Stepping, default_grid
from .._errors.search.regularity import has_exact_dates, rates_of
from .._errors.search.starts import RegionSampler
from .._problems.equations import FBSDE, backward_spec
from .._problems.spec import BackwardSpec
from .._problems.starts import read_starts
from .._simulation.settings import Count, Grid, Sampling, SmallJumps, Truncation, scrambling_size
from .._solving.answers import sampled_answer
from .._solving.bases import Basis, Local
from .._solving.fitting import Fitter, Scheme
from .._solving.solution import Settings, Solution, internals, make_solution, stacked
from .._solving.valuation import Valuation
from .._support import arguments, deadline
from .._support.arguments import Rng, count
from .._support.executors import require_executor
from .._support.progress import Progress
from .._support.warnings import AccuracyWarning, warn


def solve(
    problem: FBSDE,
    steps: Count | None = None,
    paths: Count | None = None,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    start: ArrayLike | None = None,
    scheme: Scheme = "multistep",
    basis: Basis | None = None,
    memory: Count = 2**30,
    executor: Any = None,
    order: int | None = None,
    truncation: Truncation = None,
    small_jumps: SmallJumps = "auto",
    grid: Grid | None = None,
    sampling: Sampling | None = None,
    rng: Rng = None,
    threads: Count | None = None,
    progress: bool | None = None,
) -> Solution:
    """Solve a forward-backward SDE by least-squares Monte Carlo.

    The functions y, z and Γ are fitted on one set of paths, and y0 is then valued on fresh ones.

    With `tol` or `rtol`, a search chooses the sizes and extrapolates, until y0 is within `tol`, or within
    `rtol` times its size, at least 95% of the time. `max_seconds` ends a long search with the best answer so
    far. With no sizes and no tolerance the search does a fixed amount of work, about two seconds of one core.
    Either way `error` bounds the whole error.

    With `steps` or `paths` there is one run, by default of 50 steps and 100,000 paths. Its bias falls like
    `steps` to the power -`order`, and `standard_error` leaves that out.

    `start` is an array ([d,] points) in place of x0. One fit serves them all, the results and their errors
    get a last axis of points, and a tolerance holds at each.

    `scheme` is the variance-reduced "multistep", or the paper's "implicit" or "explicit". `basis=None`
    chooses a basis from the problem. `memory` bounds the bytes that the fit holds. `executor`, a
    `concurrent.futures.Executor` or a `distributed.Client`, takes the valuation and changes no bit.
    `order=None` is 1 at given sizes, and in a search 2 if the scheme and the basis allow it. `grid=None` is
    "jump-adapted", but with many jumps a search tries "regular", whose bias extrapolates better.
    `sampling` is that of the fresh paths; a search chooses it by the measured gain, unless it is given.
    The other options are those of `simulate`.
    """
    began = time.monotonic()
    require_executor(executor)
    goal = Goal.of(tol, rtol, max_seconds, sampling, steps=steps, paths=paths)
    workers, seed, spec = arguments.threads(threads), arguments.seed(rng), backward_spec(problem)
    starts = None if start is None else read_starts(start, spec.forward)
    if order is None:
        order = 2 if goal is not None and scheme == "multistep" and not isinstance(basis, Local) else 1

    def prepare(chosen: str) -> tuple[Fitter, Settings]:
        fitter = Fitter(problem, scheme, basis, memory, small_jumps, chosen, workers, order, starts)
        tol, rtol = (None, None) if goal is None else (goal.tol, goal.rtol)
        return fitter, Settings(scheme, repr(basis), small_jumps, chosen, seed, tol, fitter.order, rtol)

    def sampler(fitter: Fitter, settings: Settings) -> BackwardSampler:
        stepping = Stepping(fitter.order, settings.grid, small_jumps, truncation)
        hierarchy = Hierarchy(
            fitter.spec.forward, stepping, fixed_times(fitter), rates_of(fitter), fitter.spec
        )
        fits = Fits(fitter, basis, hierarchy, seed)
        return BackwardSampler(fits, settings) if starts is None else RegionSampler(fits, settings, starts)

    default = (
        "jump-adapted"
        if goal is None or (order == 2 and has_exact_dates(spec))
        else default_grid(spec.forward)
    )
    bar = Progress(progress, "solve")
    with deadline.limited(math.inf if goal is None else goal.seconds, began), bar as report:
        fitter, settings = prepare(default if grid is None else grid)
        if goal is not None:
            search = sampler(fitter, settings)
            if finer := search.hierarchy.finer_measures(goal):
                levy = finer if spec.forward.shape.listed else finer[0]
                problem = replace(problem, forward=replace(problem.forward, levy=levy))
                search = sampler(*prepare(settings.grid))
            try:
                solutions, diagnostics = search.solve(goal, began, report, executor)
            except _core.NumericalError:
                if grid is not None or settings.grid != "regular" or settings.order > 1:
                    raise
                # Several jumps in one regular Euler step can leave a domain that each alone stays in.
                solutions, diagnostics = sampler(*prepare("jump-adapted")).solve(
                    goal, began, report, executor
                )
        else:
            steps = _default_steps(spec) if steps is None else count("steps", steps)
            paths = 100_000 if paths is None else count("paths", paths)
            plan = fitter.plan(steps, paths, truncation, settings.seed)
            bar.total = plan.work + paths * plan.steps * (1 if starts is None else starts.shape[1])
            fitted, points = fitter.run(plan, report), scrambling_size(sampling, paths)
            solutions, diagnostics = [], []
            for one in [fitted] if starts is None else map(fitted.at, starts.T):
                estimate = Valuation([one], paths, seed, points).estimate(workers, report, executor)
                solution = make_solution(one, estimate, sampled_answer(estimate), steps, paths, settings)
                solutions.append(solution)
                diagnostics = diagnostics or _doubts(solution, estimate, workers)
            for i in sorted({0, len(solutions) // 2, len(solutions) - 1}):  # each takes a small fit
                diagnostics = diagnostics or gross_step_bias(solutions[i], fitter)
    if tol is None:  # which holds what no path has reached
        diagnostics += next(filter(None, map(unreached_payoff, solutions)), [])
    if goal is not None and not (spec.only_stops or diagnostics):
        diagnostics += _magnified(solutions, goal)
    for message in diagnostics + extrapolated_by_solution(solutions[-1]):
        warn(message, AccuracyWarning)
    return solutions[0] if starts is None else stacked(solutions)


def _doubts(solution: Solution, estimate: _core.StartEstimate, threads: int) -> list[str]:
    """Of a run at given sizes."""
    fitted, _, settings = internals(solution)
    doubts, *_ = fitted.model.diagnose(estimate, solution.paths, settings.seed, threads)
    if few_paths_decide(
        solution.y0, solution.standard_error, solution.paths, np.array(estimate.kurtosis)
    ).any():
        doubts.append(FEW_PATHS)
    return doubts


def _magnified(solutions: list[Solution], goal: Goal) -> list[str]:
    """The search bounds the errors of going on, which an action at time 0 may multiply."""
    for one in solutions:
        if str(goal) and one.error and np.any(one.error.total > (1 + 1e-6) * goal.allowed(one.y0)):
            within = f"y0 is within {np.max(one.error.total):.2g}"
            return [f"{goal} was reached for the values of going on, but after the action at time 0 {within}"]
    return []


def _default_steps(problem: BackwardSpec) -> int:
    """About 50, and such that evenly spaced exercise times lie on the grid."""
    dates = 1 if problem.exercise is None else max(1, int(np.count_nonzero(problem.exercise)))
    return dates * max(1, round(50 / dates))
