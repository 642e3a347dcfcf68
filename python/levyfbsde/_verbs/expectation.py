"""The verb `expectation`."""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import NumericalError
from .._errors.checks import gross_forward_bias, unreached_outputs
from .._errors.search.conditioning import without_unread_noise
from .._errors.search.error_model import FEW_PATHS, few_paths_decide
from .._errors.search.forward import ForwardSampler
from .._errors.search.goals import Goal, warnings_of
from .._errors.search.hierarchy import Stepping, default_grid
from .._errors.search.logarithms import OfLogarithms, in_logarithms
from .._errors.search.loop import Search
from .._errors.search.regularity import forward_rates
from .._problems.equations import SDE, forward_spec
from .._problems.reading import listed_times
from .._problems.spec import ForwardSpec
from .._simulation.means import Averaging, Observation, Sizes
from .._simulation.settings import Count, Grid, Sampling, SmallJumps, Truncation, weak_order
from .._support import arguments, deadline
from .._support.arguments import Floats, Rng
from .._support.estimate import Estimate
from .._support.executors import require_executor
from .._support.progress import Progress, Report
from .._support.warnings import AccuracyWarning, warn
from .._tracing import Coefficient
from .._tracing.reading import read
from .._tracing.samples import around
from .._tracing.signatures import ANY, Argument, Array, Signature

_STEPS, _PATHS = 50, 100_000  # where only the other is given
_OUTPUT_SECONDS = (
    2e-5  # of the smallest pilot for each value, much of it in NumPy calls that cannot be stopped
)
# The pilot of the control variates holds 32 kB for each value, and should take a quarter of the time at most.
_MOST_CONTROLLED, _CONTROL_SECONDS = 2**15, 5e-4
_LAYOUT = Array(tuple((ANY,) * axes for axes in range(5)), (), "one value, or an array of up to four axes")


def expectation(
    sde: SDE,
    function: Callable[[Any], Any],
    at: ArrayLike | None = None,
    steps: Count | None = None,
    paths: Count | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    max_seconds: float | None = None,
    executor: Any = None,
    *,
    order: int | None = None,
    truncation: Truncation = None,
    small_jumps: SmallJumps = "auto",
    grid: Grid | None = None,
    sampling: Sampling | None = None,
    rng: Rng = None,
    threads: Count | None = None,
    progress: bool | None = None,
) -> Estimate:
    """An `Estimate` of the mean of `function(x)` at T, in memory that does not grow with the paths.

    `function` gives one value, or an array of them, such as `np.maximum(x - strikes[:, None], 0)`; the result
    has that shape. With `at=times`, x has an axis of times after its components.

    With `tol` or `rtol`, a search chooses the sizes until each value meets one of them, and `error` bounds
    its whole error. With no sizes and no tolerance it does a fixed amount of work. With `steps` or `paths`
    there is one run, by default of 50 steps, or one where steps have no bias, and 100,000 paths. Its
    `standard_error` leaves out all bias. The other options are those of `solve`.
    """
    start = time.monotonic()
    spec = forward_spec(sde)
    require_executor(executor)
    goal = Goal.of(tol, rtol, max_seconds, sampling, steps=steps, paths=paths)
    workers, seed = arguments.threads(threads), arguments.seed(rng)
    order = weak_order((1 if goal is None else 2) if order is None else order)
    if grid is None:
        grid = "jump-adapted" if goal is None else default_grid(spec)
    stepping, bar = Stepping(order, grid, small_jumps, truncation), Progress(progress, "expectation")
    if goal is not None:
        with deadline.limited(goal.seconds, start), bar as report:
            quicker = _rewritten(spec, function, at, sampling) if callable(function) and order == 2 else None
            for equation, payoff in filter(None, (quicker, (sde, function))):
                try:
                    observation = observe(equation, payoff, at, goal.seconds)
                    found, warnings = search(
                        observation, stepping, goal, seed, workers, report, start, executor
                    )
                    break
                except NumericalError:  # whose message must name the user's own state
                    if equation is sde:
                        raise
    else:
        observation = observe(sde, function, at)
        if steps is None:
            steps = 1 if forward_rates(spec, order) is None else _STEPS
        count = _PATHS if paths is None else arguments.count("paths", paths, least=2)
        sizes = Sizes(steps, count, truncation, small_jumps, grid, seed, order, sampling)
        found, warnings = _run(observation, sizes, workers, executor, bar)
    for message in warnings:
        warn(message, AccuracyWarning)
    shape = observation.function.shape
    return Estimate(*(part.reshape(shape) if shape else float(part[0]) for part in found))


def _rewritten(sde: ForwardSpec, function: Any, at: Any, sampling: Any) -> tuple[SDE, Any] | None:
    """An equation and a function with the same mean, which a search finds sooner."""
    if (logarithms := in_logarithms(sde)) is not None:
        return logarithms, OfLogarithms(function)
    times = listed_times("at", sde.T if at is None else at, sde.T)
    return None if sampling == "random" else without_unread_noise(sde, function, times)


def _run(
    observation: Observation, sizes: Sizes, threads: int, executor: Any, bar: Progress
) -> tuple[list[Floats], list[str]]:
    """The values and their standard errors, and the texts of the warnings."""
    averaging = Averaging(observation, sizes)
    bar.total = float(sizes.paths) * averaging.core.steps
    with bar as report:
        moments = averaging.run(threads, report, executor)
    values, noise = moments.means[:, 0].copy(), moments.standard_errors
    plain, sizes = moments.spreads / np.sqrt(sizes.paths), sizes._replace(sampling=None)
    warnings = averaging.core.warnings or gross_forward_bias(observation, sizes, plain, threads)
    unsure = few_paths_decide(values, noise, sizes.paths, moments.kurtosis, observation.heavy_tails)
    unsure |= unreached_outputs(observation, sizes, plain)
    return [values, noise], warnings + _few_paths(observation, unsure)


def observe(sde: SDE, function: Any, at: Any = None, seconds: float = np.inf) -> Observation:
    """From the first arguments of `expectation`, in a call that may take so many seconds."""
    spec = forward_spec(sde)
    times = listed_times("at", spec.T if at is None else at, spec.T)
    return Observation(sde, _read(function, spec, times, seconds), times.reshape(-1))


def search(
    observation: Observation,
    stepping: Stepping,
    goal: Goal,
    seed: int,
    threads: int,
    report: Report,
    start: float,
    executor: Any,
) -> tuple[list[Floats], list[str]]:
    """The values, their standard errors and their whole errors, and the texts of the warnings."""
    sampler = ForwardSampler(observation, stepping, threads, goal.sampling)
    if finer := sampler.hierarchy.finer_measures(goal):
        sde = dataclasses.replace(observation.spec, measures=tuple(finer))
        sampler = ForwardSampler(dataclasses.replace(observation, sde=sde), stepping, threads, goal.sampling)
    if observation.function.handle.outputs <= min(_MOST_CONTROLLED, goal.seconds / _CONTROL_SECONDS):
        goal = sampler.reduce_variance(goal, seed)
    trial, ending = Search(sampler, goal, seed, report, start, executor).run()
    found, level = trial.assessment, trial.design.grids[0]
    error, unsure = found.error.total, trial.unsure
    if goal.tol is None:  # which holds what no path has reached
        sizes = sampler.sizes(level)._replace(paths=trial.paths)
        unsure = unsure | unreached_outputs(observation, sizes, sampler.plain_noise(trial.paths))
    if goal.tol is not None and not unsure[trial.worst]:
        # A value far smaller than the others is within tol, but its own few paths cannot say by how much.
        error, unsure = np.where(unsure, np.maximum(error, goal.tol), error), np.zeros_like(unsure)
    met = trial._replace(unsure=np.zeros_like(unsure))
    warnings = warnings_of(goal, met, ending, _entry(observation, trial.worst))
    warnings += sampler.warnings(level, trial.paths) + _few_paths(observation, unsure)
    return [found.value, found.standard_error, error], warnings


def _entry(observation: Observation, output: int) -> str:
    index = [int(i) for i in np.unravel_index(output, observation.function.shape)]
    return f"value{index or ''}"


def _few_paths(observation: Observation, unsure: Any) -> list[str]:
    if not (count := np.count_nonzero(unsure)):
        return []
    others = f" and {count - 1} more" if count > 1 else ""
    return [f"for {_entry(observation, int(np.argmax(unsure)))}{others}, {FEW_PATHS}"]


@dataclasses.dataclass(frozen=True)
class _WithTimes:
    """A function of x[component, time], called on rows that run over both."""

    function: Callable[[Any], Any]
    shape: tuple[int, int]

    def __call__(self, x: Any) -> Any:
        return self.function(x.reshape(*self.shape, *x.shape[1:]))


def _outputs(signature: Signature, function: Callable[[Any], Any], x0: Floats) -> int:
    """Of one path, or 0 if `read` has more to find out."""
    try:
        return signature.evaluate(function, x0[:, None].copy()).size
    except Exception:
        return 0


def _read(function: Any, sde: ForwardSpec, times: Floats, seconds: float = np.inf) -> Coefficient:
    if not callable(function):
        raise TypeError(f"function must be a function of x, such as lambda x: x**2, got {function!r}")
    axes = sde.shape.vector + times.ndim
    signature = Signature("function", (Argument("x", sde.shape.d * times.size if axes else None),), _LAYOUT)
    x0, bounds = (np.repeat(values, times.size, axis=-1) for values in (sde.x0, sde.bounds))
    given = _WithTimes(function, (sde.shape.d, times.size)) if axes == 2 else function
    if seconds < np.inf and (outputs := _outputs(signature, given, x0)) * _OUTPUT_SECONDS > deadline.longest(
        seconds
    ):
        deadline.refuse(
            seconds,
            f"the smallest pilot of {outputs} values takes about {outputs * _OUTPUT_SECONDS:.2g} seconds",
        )
    return read(signature, given, around(signature, x0, sde.T, bounds))
