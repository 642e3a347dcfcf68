"""The verb `sensitivities`."""

import itertools
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._errors.search.backward import BackwardSampler
from .._errors.search.goals import Goal
from .._errors.search.hierarchy import Stepping, default_grid
from .._errors.sensitivities.parameters import Parameters
from .._errors.sensitivities.result import Sensitivities
from .._errors.sensitivities.searches import Key, Searches
from .._errors.sensitivities.shared_state import independent
from .._errors.sensitivities.variants import Built, Options, Solved, Variant
from .._problems.equations import FBSDE, SDE, backward_spec
from .._simulation.means import Observation
from .._simulation.settings import Count, Grid, Sampling, SmallJumps, Truncation, weak_order
from .._solving.bases import Basis, Local
from .._support import arguments, deadline
from .._support.arguments import Floats, Rng
from .._support.estimate import Estimate
from .._support.executors import require_executor
from .._support.progress import Progress
from .._support.warnings import AccuracyWarning, warn
from .expectation import observe, search

_ADJOINT_SHARES = 4  # of the time, where each other search has one


def sensitivities(
    build: Callable[..., FBSDE | tuple[Any, ...]],
    at: Mapping[str, Any],
    second: str | Iterable[str | tuple[str, str]] = (),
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
    """The derivatives of a value in the parameters of `build`, at the values `at`.

    `build` gives an `FBSDE`, or the arguments of `expectation`: `(sde, function)` or `(sde, function, at)`.
    An array, a list or a pandas object in `at` gets a derivative in each entry, and reaches `build` as a copy
    of its own type. Its problems are used side by side, so they must not read a global that it sets.

    The result has the `Estimate`s `.y0`, `.first[name]` for each key of `at`, and `.second[key]` for each
    item of `second`: a name, for the second derivative in each entry, or a pair of names, for all mixed ones.
    A derivative has the value's axes and then the parameters'. Each `error` bounds the whole error, and meets
    `tol` or `rtol`; with neither, each search gets the work of a bare `solve`. `max_seconds` bounds the whole
    call.

    First derivatives come from one adjoint pass over the paths where the problem has one, and all others are
    differences between problems that share their random numbers. The other options are those of `solve`.
    """
    start = time.monotonic()
    require_executor(executor)
    goal, parameters = Goal.of(tol, rtol, max_seconds, sampling), Parameters(build, at, independent(_read))
    assert goal is not None
    asked: dict[Any, Any] = {name: own[..., None] for name, own in parameters.entries.items()}
    twice = {item: _pairs(item, parameters) for item in _items(second, asked)}
    seconds = sorted({key for pairs in twice.values() for key in _keys(pairs)})
    twice_taken, count = set(seconds), parameters.values.size + len(seconds)
    pilots = f"the pilots of y0 and {count} derivative{'s' * (count > 1)}"
    with deadline.limited(goal.seconds, start, pilots), Progress(progress, "sensitivities") as report:
        built = parameters.built({})
        sde = built.spec if isinstance(built, Observation) else backward_spec(built).forward
        if basis is not None and isinstance(built, Observation):
            raise ValueError(
                f"basis={basis!r} serves an FBSDE, but build gives a function of paths: leave it out"
            )
        order = weak_order((1 if isinstance(basis, Local) else 2) if order is None else order)
        stepping = Stepping(order, default_grid(sde) if grid is None else grid, small_jumps, truncation)
        centre = Variant.of(
            built, Options(stepping, basis, memory, arguments.seed(rng), arguments.threads(threads))
        ).for_goal(goal)
        searches = Searches(parameters, centre, goal, start, report, executor, pilots)
        entries = [i for i in range(parameters.values.size) if (i, i) not in twice_taken]
        adjoint = searches.adjoint(range(parameters.values.size)) if entries else None
        others = len(set(entries).difference(adjoint.slopes if adjoint else ())) + len(seconds)
        y0 = _value(searches, *searches.share(1 + others + _ADJOINT_SHARES * bool(adjoint)))
        if adjoint:
            searches.by_adjoint(adjoint, 1 + others / _ADJOINT_SHARES)
        searches.by_differences([(i,) for i in entries if (i,) not in searches.found] + seconds)
    for message in dict.fromkeys(searches.warnings):
        warn(message, AccuracyWarning)

    def estimate(parts: Any, axes: tuple[int, ...] = ()) -> Estimate:
        shaped = np.reshape(parts, (3, *centre.shape, *axes))
        return Estimate(*(part.copy() if part.ndim else float(part) for part in shaped))

    def derivatives(entries: Any) -> Estimate:
        return estimate(
            np.moveaxis(np.array([searches.found[key] for key in _keys(entries)]), 0, -1), entries.shape[:-1]
        )

    first, mixed = ({key: derivatives(own) for key, own in one.items()} for one in (asked, twice))
    return Sensitivities(estimate(y0), first, mixed)


def _value(searches: Searches, goal: Goal, start: float) -> list[Floats]:
    """y0, its standard error and its whole error."""
    centre, report, executor = searches.centre, searches.report, searches.executor
    if isinstance(centre, Solved):
        (solution,), warnings = BackwardSampler(centre.fits, centre.settings).solve(
            goal, start, report, executor
        )
        assert solution.error is not None
        found = [solution.y0, solution.standard_error, solution.error.total]
    else:
        assert isinstance(centre.built, Observation)
        stepping, _, _, seed, threads, _ = centre.options
        found, warnings = search(centre.built, stepping, goal, seed, threads, report, start, executor)
    searches.warnings += warnings
    return found


def _read(given: Any) -> Built:
    if isinstance(given, FBSDE):
        return given
    if isinstance(given, tuple | list) and len(given) in (2, 3) and isinstance(given[0], SDE):
        return observe(*given)
    raise TypeError(
        "build must return an FBSDE, or the arguments of expectation: (sde, function) or "
        f"(sde, function, at); got {given!r}"
    )


def _items(second: Any, known: Mapping[str, Any]) -> list[Any]:
    """Names, and pairs of them."""
    if not isinstance(second, Iterable):
        raise TypeError(f"second must be a name in at, or a list of names and pairs of them, got {second!r}")
    items = (
        [second]
        if isinstance(second, str)
        else [tuple(one) if isinstance(one, list) else one for one in second]
    )
    for item in items:
        if isinstance(item, tuple) and len(item) != 2:
            raise ValueError(
                f"second holds {item!r}, but a mixed derivative takes two names, such as ('a', 'b')"
            )
        for name in item if isinstance(item, tuple) else [item]:
            if not isinstance(name, str) or name not in known:
                raise ValueError(f"second names {name!r}, which at lacks; choose from {list(known)}")
    return items


def _pairs(item: str | tuple[str, str], parameters: Parameters) -> Any:
    """The two entries of each of its derivatives, along a last axis."""
    if isinstance(item, str):
        return np.stack([parameters.entries[item]] * 2, axis=-1)
    left, right = (parameters.entries[name] for name in item)
    return np.reshape(list(itertools.product(left.flat, right.flat)), (*left.shape, *right.shape, 2))


def _keys(entries: Any) -> list[Key]:
    return [tuple(sorted(row)) for row in entries.reshape(-1, entries.shape[-1]).tolist()]
