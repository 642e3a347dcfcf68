"""One component of a system as a scalar problem, for the checks that read one."""

import dataclasses
import functools
from typing import Any

import numpy as np

from .._tracing.coefficients import Callback, Coefficient, Traced
from .._tracing.graphs import CODES
from .._tracing.signatures import Signature
from . import shapes
from .spec import BackwardSpec


def components_of(problem: BackwardSpec) -> list[BackwardSpec]:
    """In each, the driver takes all components to be equal, and the obstacle takes y to be the terminal
    function. There is no ceiling."""
    if problem.only_stops:
        return [problem]
    shape, k = problem.forward.shape, problem.k
    point = list(range(1 + shape.d))
    ends = np.cumsum([1 + shape.d, 1, shape.brownians, shape.measures])
    tied = point + [i for j in range(3) for i in [*range(ends[j], ends[j + 1])] * k]

    def obstacle(function: Coefficient, i: int) -> Coefficient:
        signature = shapes.obstacle(shape)
        if function.handle.inputs == len(point):
            return _one(function, signature, point, i)
        return Callback(signature, (), functools.partial(_on_terminal, function, problem.terminal, i))

    return [
        dataclasses.replace(
            problem,
            terminal=_one(problem.terminal, shapes.terminal(shape), point, i),
            driver=problem.driver and _one(problem.driver, shapes.driver(shape), tied, i),
            boundary=problem.boundary and _one(problem.boundary, shapes.boundary(shape), point, i),
            obstacle=problem.obstacle and obstacle(problem.obstacle, i),
            ceiling=None,
        )
        for i in range(k)
    ]


def _on_terminal(obstacle: Coefficient, terminal: Coefficient, output: int, t: Any, x: Any) -> Any:
    states = np.atleast_2d(x)
    return obstacle.handle(np.vstack([t, states, terminal.handle(states)]))[output]


def _one(function: Coefficient, signature: Signature, sources: list[int], output: int) -> Coefficient:
    """`sources` has the new input that each old one gets."""
    places = np.array(sources[: function.handle.inputs])
    if (graph := function.graph) is None:
        return Callback(signature, (), functools.partial(_call, function, signature, places, output))
    nodes = graph.nodes.copy()
    read = np.flatnonzero(nodes[:, 0] == CODES["input"])
    nodes[read, 1] = places[nodes[read, 1]]
    changes: dict[str, Any] = {"nodes": nodes, "outputs": (graph.outputs[output],)}
    return Traced(signature, (), dataclasses.replace(graph, inputs=signature.inputs, **changes))


def _call(function: Coefficient, signature: Signature, places: Any, output: int, *values: Any) -> Any:
    given = [
        value for value, argument in zip(values, signature.arguments, strict=True) if not argument.absent
    ]
    return function.handle(np.vstack(given)[places])[output]
