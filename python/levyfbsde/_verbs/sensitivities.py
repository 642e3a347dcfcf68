"""The verb `sensitivities`."""

import dataclasses
import functools
import inspect
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._errors.search.backward import BackwardSampler
from .._errors.search.fits import Fits, fixed_times
from .._errors.search.goals import Goal, warnings_of
from .._errors.search.hierarchy import Hierarchy, Stepping, default_grid
from .._errors.search.loop import Search
from .._errors.search.regularity import rates_of
from .._errors.sensitivities.bumps import first_bump
from .._errors.sensitivities.differences import DifferenceSampler
from .._errors.sensitivities.result import Sensitivities
from .._problems.equations import FBSDE, backward_spec
from .._simulation.settings import Count, Grid, Sampling, SmallJumps, Truncation
from .._solving.bases import Basis, Local
from .._solving.fitting import Fitter
from .._solving.solution import Settings
from .._support import arguments, deadline
from .._support.arguments import Floats, Rng
from .._support.estimate import Estimate
from .._support.executors import require_executor
from .._support.progress import Progress, Report
from .._support.warnings import AccuracyWarning, warn

_SURE = 2  # times the limit: a forecast from the first parameters that the others will not undo


def sensitivities(
    build: Callable[..., FBSDE],
    at: Mapping[str, Any],
    second: str | Iterable[str] = (),
    tol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    executor: Any = None,
    *,
    basis: Basis | None = None,
    memory: Count = 2**30,
    order: int | None = None,
    truncation: Truncation = None,
    small_jumps: SmallJumps = "auto",
    grid: Grid | None = None,
    sampling: Sampling | None = None,
    rng: Rng = None,
    threads: Count | None = None,
    progress: bool | None = None,
) -> Sensitivities:
    """The derivatives of y0 in the parameters of `build`, which gives an `FBSDE`, at the values `at`.

    The result has the `Estimate`s `.y0`, `.first[name]` for each key of `at`, and `.second[name]` for each
    name in `second`. An array, a list or a pandas object gets a derivative in each entry, and reaches `build`
    as a copy of its own type. Each `error` bounds the whole error, and meets `tol` or `rtol`; with neither,
    each parameter gets the work of a bare `solve`. `max_seconds` bounds the whole call.

    The derivatives are differences between problems that share their random numbers, with bumps that the
    search chooses. The other options are those of `solve`.
    """
    start = time.monotonic()
    require_executor(executor)
    goal, values = Goal.of(tol, rtol, max_seconds, sampling), _parameters(build, at)
    assert goal is not None
    twice, workers, seed = _names(second, values), arguments.threads(threads), arguments.seed(rng)
    entries = [(name, index) for name, value in values.items() for index in np.ndindex(value.shape)]
    pilots = f"the pilots of y0 and {len(entries)} derivative{'s' * (len(entries) > 1)}"
    with deadline.limited(goal.seconds, start, pilots):
        problem = _built(build, at, values)
    spec = backward_spec(problem)
    if not spec.has_plain_start:
        raise ValueError(
            "sensitivities takes no system, and no ceiling or obstacle(t, x, y) that acts at time 0; take "
            "differences of solve with one rng"
        )
    sde = spec.forward
    order = (1 if isinstance(basis, Local) else 2) if order is None else order
    stepping = Stepping(order, default_grid(sde) if grid is None else grid, small_jumps, truncation)

    def fitter_of(problem: FBSDE) -> Fitter:
        return Fitter(problem, "multistep", basis, memory, small_jumps, stepping.grid, workers, order)

    def bumped(name: str, index: tuple[int, ...], offset: float) -> Fitter:
        deadline.check()
        value = values[name].copy()
        value[index] += offset
        with np.errstate(all="ignore"):
            return fitter_of(_built(build, at, values | {name: value}))

    results = {name: np.zeros((3, 2, *value.shape)) for name, value in values.items()}

    def share(searches: int) -> tuple[Goal, float]:
        """Of the time that is left, and the time now."""
        now = time.monotonic()
        return dataclasses.replace(goal, share=max(1 - (now - start) / goal.seconds, 0) / searches), now

    with deadline.limited(goal.seconds, start, pilots), Progress(progress, "sensitivities") as report:
        fitter = fitter_of(problem)
        hierarchy = Hierarchy(sde, stepping, fixed_times(fitter), rates_of(fitter), fitter.spec)
        centre = Fits(fitter, basis, hierarchy, seed)
        settings = Settings("multistep", repr(basis), small_jumps, stepping.grid, seed, order=fitter.order)
        (solution,), warnings = BackwardSampler(centre, settings).solve(
            *share(len(entries) + 1), report, executor
        )
        began = time.monotonic()
        for done, (name, index) in enumerate(entries):
            # Searches keep to their shares if they can, so these were as short as they get.
            needed = began - start + (time.monotonic() - began) / max(done, 1) * len(entries)
            if done and needed > _SURE * deadline.longest(goal.seconds):
                deadline.refuse(goal.seconds, f"{pilots} take about {needed:.2g} seconds")
            parameter = _Parameter(
                name + (str(list(index)) if index else ""),
                float(values[name][index]),
                functools.partial(bumped, name, index),
                name in twice,
            )
            found, more = _derivatives(
                parameter, centre, settings, *share(len(entries) - done), executor, report
            )
            results[name][:, : found.shape[1], *index] = found
            warnings += more
    for message in dict.fromkeys(warnings):
        warn(message, AccuracyWarning)

    def estimate(name: str, k: int) -> Estimate:
        return Estimate(*(part.copy() if part.ndim else float(part) for part in results[name][:, k]))

    assert solution.error is not None
    y0 = Estimate(solution.y0, solution.standard_error, solution.error.total)
    first = {name: estimate(name, 0) for name in values}
    return Sensitivities(y0, first, {name: estimate(name, 1) for name in twice})


@dataclasses.dataclass(frozen=True)
class _Parameter:
    name: str
    value: float
    bumped: Callable[[float], Fitter]
    second: bool


def _derivatives(
    parameter: _Parameter,
    centre: Fits,
    how: Settings,
    goal: Goal,
    start: float,
    executor: Any,
    report: Report,
) -> tuple[Floats, list[str]]:
    """Rows of their values, standard errors and errors, and the texts of the warnings."""
    name, bumped, hierarchy = parameter.name, functools.cache(parameter.bumped), centre.hierarchy

    @functools.cache
    def fits_at(offset: float) -> Fits:
        return Fits(bumped(offset), centre.basis, hierarchy, centre.seed) if offset else centre

    try:
        bump = first_bump(fits_at, parameter.value, how, report)
    except (ValueError, ArithmeticError) as error:
        error.add_note(f"in a problem whose {name} was moved slightly from {parameter.value!r}")
        raise
    if bump.kinked:
        nothing = np.full((3, 1 + parameter.second), [[np.nan], [np.inf], [np.inf]])
        return nothing, [
            f"y0 has a kink or a step at {name}={parameter.value!r}, so its derivative there is NaN; move "
            f"{name} to one side"
        ]
    if hierarchy.rates is None and (rates := rates_of(bumped(bump.size * max(bump.stencil.first, key=abs)))):
        # The steps have no bias at this value alone, as where a rate of reversion is 0.
        hierarchy = Hierarchy(
            hierarchy.sde, hierarchy.stepping, fixed_times(centre.fitter), rates, centre.fitter.spec
        )
        centre = Fits(centre.fitter, centre.basis, hierarchy, centre.seed)
        fits_at.cache_clear()
    sampler = DifferenceSampler(fits_at, bump, parameter.second)
    trial, ending = Search(sampler, goal, centre.seed, report, start, executor).run()
    what = f"the {('first', 'second')[trial.worst]} derivative in {name}"
    warnings = warnings_of(goal, trial, ending, what) + hierarchy.doubts(trial.design.grids[0])
    found = trial.assessment
    return np.array([found.value, found.standard_error, found.error.total]), warnings


def _parameters(build: Any, at: Any) -> dict[str, Floats]:
    if not callable(build):
        raise TypeError(f"build must be a function of the parameters that returns an FBSDE, got {build!r}")
    if not isinstance(at, Mapping) or not all(isinstance(name, str) for name in at):
        raise TypeError(f"at must map the parameters' names to values, as in {{'spot': 100}}, got {at!r}")
    if not at:
        raise ValueError(f"at must hold at least one parameter, got {at!r}; for y0 alone, use solve")
    try:
        inspect.signature(build).bind(**at)
    except TypeError as error:
        raise TypeError(f"at must hold the parameters of build, but for {list(at)}: {error}") from None
    except ValueError:
        pass  # a built-in function, which has no signature
    return {name: arguments.floats(f"at[{name!r}]", value) for name, value in at.items()}


def _names(second: Any, known: Mapping[str, Any]) -> list[str]:
    if not isinstance(second, Iterable):
        raise TypeError(f"second must be a name in at, or a list of them, got {second!r}")
    names = [second] if isinstance(second, str) else list(second)
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise ValueError(f"second names {name!r}, which at lacks; choose from {list(known)}")
    return names


def _same_type(given: Any, values: Floats) -> Any:
    """A copy of `values` in the type of container that was given, with its labels if it has any."""
    if not values.ndim:
        return float(values)
    if isinstance(given, list | tuple):
        return getattr(given, "_make", type(given))(map(_same_type, given, values))
    return given * 0 + values if hasattr(given, "__array__") else values.copy()


def _built(build: Callable[..., FBSDE], at: Mapping[str, Any], values: Mapping[str, Floats]) -> FBSDE:
    problem: Any = build(**{name: _same_type(at[name], value) for name, value in values.items()})
    if not isinstance(problem, FBSDE):
        raise TypeError(f"build must return an FBSDE, such as FBSDE(sde, terminal=...), got {problem!r}")
    return problem
