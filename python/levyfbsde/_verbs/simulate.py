"""The forward verbs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._problems.equations import SDE, forward_spec
from .._problems.spec import ForwardSpec
from .._simulation.paths import Paths, Trajectories
from .._simulation.settings import (
    Count,
    Grid,
    Sampling,
    SmallJumps,
    Truncation,
    forward_equation,
    forward_settings,
    reported_truncation,
)
from .._support import arguments
from .._support.arguments import Floats, Rng
from .._support.progress import Progress, Report
from .._support.warnings import AccuracyWarning, warn

_READ_AHEAD = 2**24  # bytes that `batches` may hold beyond what it was asked for


class _Run:
    """A simulation whose arguments have all been checked, and of which `held` paths fit into memory."""

    def __init__(
        self,
        name: str,
        sde: ForwardSpec,
        settings: _core.ForwardSettings,
        save_at: Any,
        start: Any,
        threads: Any,
        progress: Any,
        held: int,
    ) -> None:
        self.threads = arguments.threads(threads)
        self.progress = Progress(progress, name)
        self.core = _core.Simulation(
            forward_equation(sde), settings, _times(save_at), _start(start, sde, settings.paths)
        )
        self.core.require_room(held)
        self.progress.total = float(settings.paths) * self.core.steps
        self.paths, self.vector, self.stops = settings.paths, sde.shape.vector, sde.domain is not None
        self.truncation = reported_truncation(self.core.truncations)
        self.t = self.core.times
        self.path_bytes = 8 * sde.shape.d * len(self.t)
        for message in self.core.warnings:
            warn(message, AccuracyWarning)

    def write(self, first: int, last: int, report: Report) -> tuple[Floats, Floats | None]:
        """The states as the core lays them out, (components, times, paths), and the exit times."""
        exits = np.empty(last - first) if self.stops else None
        return self.core.write(first, last, self.threads, report, exits), exits

    def result(self, x: Floats, exits: Floats | None) -> Paths:
        x = arguments.read_only(x).transpose(0, 2, 1)
        return Paths(self.t, x if self.vector else x[0], self.truncation, exits)


def _times(save_at: Any) -> Floats | None:
    if save_at is None:
        return None
    times = arguments.floats("save_at", save_at)
    if times.ndim > 1:
        raise ValueError(f"save_at must be a time or a flat sequence of times, got shape {times.shape}")
    return times.reshape(-1)


def _start(start: Any, sde: ForwardSpec, paths: int) -> Floats | None:
    if start is None:
        return None
    states, shape = arguments.floats("start", start), (sde.shape.d, paths) if sde.shape.vector else (paths,)
    if states.shape != shape:
        raise ValueError(
            f"start must have shape {shape}, a state for each path with its components first, "
            f"got shape {states.shape}"
        )
    return np.array(states, order="C")  # a copy, since `batches` reads it later


def simulate(
    sde: SDE,
    steps: Count,
    paths: Count,
    *,
    save_at: ArrayLike | None = None,
    start: ArrayLike | None = None,
    order: int = 1,
    truncation: Truncation = None,
    small_jumps: SmallJumps = "auto",
    grid: Grid = "jump-adapted",
    sampling: Sampling | None = None,
    rng: Rng = None,
    threads: Count | None = None,
    progress: bool | None = None,
) -> Paths:
    """Simulate `paths` paths of `sde`, and return `.t` and `.x` ([d,] paths, times).

    With a domain, `.exit_time` says when each path stopped. Where the coefficients are constant, the only
    error is the truncation's. The cost is proportional to paths × (steps + truncation × T).

    Parameters
    ----------
    steps
        The number of equal steps from 0 to T.
    save_at
        The times to return, in any order; by default, all steps + 1. A time off the grid is added to the
        grid, so nothing is interpolated. Memory grows with these times only.
    start
        An array ([d,] paths) in place of `x0`, such as the last states of another run.
    order
        1 is the Euler scheme, whose bias falls like 1 / steps. With 2 it falls like 1 / steps², and stiff or
        oscillating drifts are stable.
    truncation
        The series terms kept per unit time: a number, or one for each measure. None picks a level whose
        error is small beside the sampling error, and the result reports it. Under constant coefficients,
        gamma, inverse Gaussian, variance gamma and NIG increments are then drawn exactly, where that is
        quicker.
    small_jumps
        "drop" leaves the discarded jumps out, and "gaussian" puts a Brownian motion of their variance in
        their place. "auto" does so where that is their limit, unless the paths are monotone.
    grid
        On the "jump-adapted" grid every jump ends a step. The "regular" grid adds up a step's jumps: it is
        faster, and converges more slowly in L^p for p > 2.
    sampling
        "random", which None stands for, or "sobol": scrambled Sobol points. Each path alone then has the
        right law, and means over the paths converge faster. But they are not independent, so take standard
        errors from several seeds, or from `expectation`.
    rng
        A seed, `SeedSequence` or `Generator`. The same seed gives the same bits on any number of threads.
    threads
        None follows OpenMP and threadpoolctl.
    progress
        Whether to show a bar. None shows one on a terminal or in a notebook, after two seconds.
    """
    spec = forward_spec(sde)
    settings = forward_settings(
        spec, steps, paths, truncation, small_jumps, grid, arguments.seed(rng), order, sampling
    )
    run = _Run("simulate", spec, settings, save_at, start, threads, progress, settings.paths)
    with run.progress as report:
        return run.result(*run.write(0, run.paths, report))


def batches(
    sde: SDE,
    steps: Count,
    paths: Count,
    size: Count,
    *,
    save_at: ArrayLike | None = None,
    start: ArrayLike | None = None,
    order: int = 1,
    truncation: Truncation = None,
    small_jumps: SmallJumps = "auto",
    grid: Grid = "jump-adapted",
    sampling: Sampling | None = None,
    rng: Rng = None,
    threads: Count | None = None,
    progress: bool | None = None,
) -> Iterator[Paths]:
    """Yield exactly the paths of `simulate`, whose options it takes, `size` at a time.

    The last batch may be smaller. Memory grows with `size`, and not with `paths`.
    """
    size = arguments.count("size", size)
    spec = forward_spec(sde)
    settings = forward_settings(
        spec, steps, paths, truncation, small_jumps, grid, arguments.seed(rng), order, sampling
    )
    run = _Run("batches", spec, settings, save_at, start, threads, progress, min(size, settings.paths))
    return _batches(run, size)


def _batches(run: _Run, size: int) -> Iterator[Paths]:
    # The core makes whole strips of paths. Small batches are cut from enough strips to occupy all threads.
    ahead = min(run.core.strip * 8 * (run.threads or _core.default_threads()), _READ_AHEAD // run.path_bytes)
    span = size * max(1, ahead // size)
    with run.progress as report:
        for first in range(0, run.paths, span):
            x, exits = run.write(first, min(first + span, run.paths), report)
            for start in range(0, x.shape[2], size):
                # A copy, so that a batch that is kept does not keep the others.
                own = slice(start, start + size)
                yield run.result(
                    x if span == size else np.array(x[:, :, own]),
                    None if exits is None else np.array(exits[own]),
                )
            del x


def trajectories(
    sde: SDE,
    steps: Count,
    paths: Count,
    *,
    start: ArrayLike | None = None,
    order: int = 1,
    truncation: Truncation = None,
    small_jumps: SmallJumps = "auto",
    grid: Grid = "jump-adapted",
    sampling: Sampling | None = None,
    rng: Rng = None,
    threads: Count | None = None,
    progress: bool | None = None,
) -> Trajectories:
    """Simulate paths, and return each on its own grid: a sequence of objects with `.t`, `.x`, `.x_before`.

    A path's grid is the regular one and its own jump times; `x_before` holds the limits from the left. With
    `grid="regular"` the jumps of a step all fall at its end. The options are those of `simulate`.
    """
    spec = forward_spec(sde)
    settings = forward_settings(
        spec, steps, paths, truncation, small_jumps, grid, arguments.seed(rng), order, sampling
    )
    run = _Run("trajectories", spec, settings, None, start, threads, progress, 0)
    run.progress.total = 2.0 * run.paths * run.core.steps  # one pass counts the nodes, and one writes them
    with run.progress as report:
        offsets, t, *states, exits = run.core.trajectories(run.threads, report)
    x, before = (state.reshape(-1, len(t)) if run.vector else state for state in states)
    return Trajectories(offsets[:-1], offsets[1:], t, x, before, run.truncation, exits if run.stops else None)
