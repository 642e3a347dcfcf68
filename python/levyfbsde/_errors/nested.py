"""Whether a problem reads another's solution far beyond the paths that it was fitted on."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from .._problems.spec import ForwardSpec
from .._simulation.means import Observation, Sizes, observed_states, stopped_states
from .._solving.solution import Solution, SolutionFunction, internals
from .._support.arguments import Floats
from .._tracing.coefficients import Coefficient, Traced

_PATHS, _TIMES = 512, 8  # enough to tell the hundredth of the points that a solution warns of


def _nests(function: Coefficient | None) -> bool:
    return isinstance(function, Traced) and bool(function.trace.calls)


def _doubts(function: Coefficient, points: Floats) -> Iterator[str]:
    """Inputs beyond the rows of `points` are 0."""
    if not (isinstance(function, Traced) and function.trace.calls):
        return
    graph = function.trace
    counts = [callee.handle.inputs for callee in graph.calls]
    arguments = dataclasses.replace(graph, outputs=2 * graph.outputs[-sum(counts) :]).compile(function.name)
    try:
        rows = arguments(np.pad(points, ((0, graph.inputs - len(points)), (0, 0))))
    except (ValueError, ArithmeticError):  # it need not hold where the run did not read it
        return
    for callee, own in zip(graph.calls, np.split(rows, np.cumsum(counts)[:-1]), strict=True):
        if not isinstance(callee, SolutionFunction) or callee.quantity == "exercise":
            continue
        if doubt := internals(callee.solution).fitted.doubt(callee.quantity, own[0], own[1:]):
            yield f"{function.name} reads a solution where {doubt}"


def _along_paths(
    functions: Sequence[Coefficient | None], sde: ForwardSpec, sizes: Sizes, times: Floats | None = None
) -> list[str]:
    """Of functions of t and x, on the paths that are still inside."""
    if not any(map(_nests, functions)):
        return []
    times = np.linspace(0, sde.T, _TIMES, endpoint=False) if times is None else times
    times = times[:: -(-times.size // _TIMES)]
    states, exits = stopped_states(sde, sizes._replace(paths=_PATHS), times)
    points = np.vstack([np.broadcast_to(times[:, None], states.shape[1:])[None], states])
    inside = points[:, points[0] < exits]
    return [text for one in functions if one is not None for text in _doubts(one, inside)]


def extrapolated_by_expectation(observation: Observation, sizes: Sizes) -> list[str]:
    """At most one warning."""
    found = _along_paths(observation.spec.coefficients, observation.spec, sizes)
    if _nests(observation.function):
        found += _doubts(observation.function, observed_states(observation, sizes._replace(paths=_PATHS)))
    return found[:1]


def extrapolated_by_solution(solution: Solution) -> list[str]:
    """The same."""
    fitted, _, how = internals(solution)
    problem, sde, model = fitted.spec, fitted.spec.forward, fitted.model
    if not any(map(_nests, [*sde.coefficients, *problem.functions])):
        return []
    sizes = Sizes(solution.steps, _PATHS, model.truncations, how.small_jumps, how.grid, 0, how.order)
    found = _along_paths([*sde.coefficients, problem.driver], sde, sizes)
    found += _along_paths(problem.obstacles, sde, sizes, problem.exercise)
    if _nests(problem.terminal):
        ends, exits = stopped_states(sde, sizes, np.array([sde.T]))
        found += _doubts(problem.terminal, ends[:, 0, np.isinf(exits)])
    return found[:1]
