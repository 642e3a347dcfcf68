"""Measures, functions and problems as plain data, whose form changes only with the version."""

import math
import reprlib
from typing import Any

import numpy as np

from .._measures.custom import LevyDensity, ShotNoise, mark_names
from .._measures.families import CGMY, NIG, Gamma, InverseGaussian, Kou, Merton, TemperedStable, VarianceGamma
from .._measures.measure import Measure, Scaled, Sum, constructor_arguments
from .._problems import shapes
from .._problems.equations import FBSDE, SDE, forward_spec, problem_arguments
from .._support.arguments import count
from .._tracing import Coefficient
from .._tracing.coefficients import Callback, Traced
from .._tracing.graphs import CODES, Graph
from .._tracing.signatures import Argument, Array, Reader, Signature
from .placeholders import LeftOut, LeftOutMeasure

_FAMILIES = (Gamma, TemperedStable, VarianceGamma, CGMY, NIG, InverseGaussian, Merton, Kou)
MEASURES: dict[str, type[Measure]] = {
    kind.__name__: kind for kind in (*_FAMILIES, LevyDensity, ShotNoise, Sum, Scaled)
}
_OPERATIONS = list(CODES)
_MOST_OUTPUTS = 2**24


def describe_measure(measure: Measure) -> dict[str, Any]:
    kind = next(name for name, kind in MEASURES.items() if isinstance(measure, kind))
    return {"kind": kind, **{name: _plain(value) for name, value in constructor_arguments(measure).items()}}


def _plain(value: Any) -> Any:
    if isinstance(value, Measure):
        return describe_measure(value)
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else str(value)  # JSON has no infinity
    if not isinstance(value, Coefficient):
        return value
    if value.graph is None:
        raise ValueError(
            f"{value.name} could not be traced, so its measure cannot be saved as plain data: "
            "write it with operations that trace, or use pickle"
        )
    return describe_function(value)


def rebuild_measure(description: Any) -> Measure:
    try:
        return _measure(description)
    except (TypeError, ValueError, LookupError, OverflowError, RecursionError) as error:
        raise ValueError(f"{reprlib.repr(description)} does not describe a measure: {error!r}") from error


def _measure(description: Any) -> Measure:
    arguments = {**description}
    kind = MEASURES[arguments.pop("kind")]
    if kind is Sum:
        arguments["terms"] = tuple(map(_measure, arguments["terms"]))
    elif kind is Scaled:
        arguments["measure"] = _measure(arguments["measure"])
    elif kind is LevyDensity:
        arguments["support"] = tuple(map(float, arguments["support"]))
        arguments["density"] = _function("density", ["e"], arguments["density"])
    elif kind is ShotNoise:
        arguments["H"] = _function("H", mark_names(min(arguments["marks"], 100)), arguments["H"])
    return kind(**arguments)


def _function(name: str, arguments: list[str], description: Any) -> Coefficient:
    return rebuild_function(Signature(name, tuple(map(Argument, arguments)), Array()), description)


def describe_function(function: Coefficient) -> dict[str, Any]:
    """Of a callback, only the shape."""
    description: dict[str, Any] = {"shape": list(function.shape)}
    if (graph := function.graph) is not None:
        # Operations go by name, since their numbers may change between releases.
        description["nodes"] = [[_OPERATIONS[code], *operands] for code, *operands in graph.nodes.tolist()]
        description["values"] = _plain(tuple(graph.values.tolist()))
        description["outputs"] = list(graph.outputs)
    return description


def rebuild_function(signature: Signature, description: Any) -> Coefficient:
    """The core checks the graph as it compiles it."""
    name = signature.name
    shape = tuple(count(f"the shape of {name}", length) for length in description["shape"])
    if math.prod(shape) > _MOST_OUTPUTS or (
        signature.layout.arrange(np.zeros(shape), Reader(name, None)).shape[:-1] != shape
    ):
        raise ValueError(f"{name} cannot have shape {shape}")
    if description.keys() == {"shape"}:
        return Callback(signature, shape, LeftOut(name))
    return rebuild_traced(signature, description)


def rebuild_traced(signature: Signature, description: Any) -> Traced:
    name, shape, outputs = signature.name, tuple(description["shape"]), tuple(description["outputs"])
    if len(outputs) != math.prod(shape):
        raise ValueError(f"{name} has {len(outputs)} outputs for shape {shape}")
    nodes = np.array([[CODES[operation], a, b, c] for operation, a, b, c in description["nodes"]], np.int32)
    values = np.array([float(value) for value in description["values"]])
    return Traced(signature, shape, Graph(signature.inputs, nodes, values, outputs))


def describe_problem(problem: FBSDE) -> dict[str, Any]:
    sde = forward_spec(problem.forward)
    # A measure that is listed many times is truncated once, so it must come back as one object.
    places = {key: place for place, key in enumerate(dict.fromkeys(map(id, sde.measures)))}
    levy = [places[id(measure)] for measure in sde.measures]
    description = {
        "x0": np.asarray(problem.forward.x0).tolist(),
        "T": sde.T,
        "bounds": problem.forward.bounds,
        "measures": [_describe_or_name(m) for m in {id(m): m for m in sde.measures}.values()],
        "levy": levy if sde.shape.listed else next(iter(levy), None),
    }
    given = problem_arguments(problem.forward) | problem_arguments(problem)
    for name in ("drift", "diffusion", "jump", "terminal", "driver", "obstacle", "exercise"):
        description[name] = _describe_given(given[name])
    rho = given["rho"]
    description["rho"] = list(map(_describe_given, rho)) if isinstance(rho, tuple) else _describe_given(rho)
    return description


def _describe_or_name(measure: Measure) -> dict[str, Any]:
    return describe_measure(measure) if _is_traced(measure) else {"shown": repr(measure)}


def _is_traced(value: Any) -> bool:
    if isinstance(value, Measure):
        return not isinstance(value, LeftOutMeasure) and _is_traced(
            tuple(constructor_arguments(value).values())
        )
    if isinstance(value, tuple):
        return all(map(_is_traced, value))
    return not isinstance(value, Callback)


def _describe_given(given: Any) -> Any:
    return describe_function(given) if isinstance(given, Coefficient) else np.asarray(given).tolist()


def rebuild_problem(description: Any) -> FBSDE:
    """The constructors check the parts as they check a user's. What was left out gets a placeholder."""

    def given(signature: Signature, value: Any) -> Any:
        return rebuild_function(signature, value) if isinstance(value, dict) else value

    def arguments(*signatures: Signature) -> dict[str, Any]:
        return {signature.name: given(signature, description[signature.name]) for signature in signatures}

    measures = [
        LeftOutMeasure(str(m["shown"])) if "shown" in m else rebuild_measure(m)
        for m in description["measures"]
    ]
    x0, places, rho = description["x0"], description["levy"], description["rho"]
    k = len(places) if isinstance(places, list) else None
    levy = None if places is None else measures[places] if k is None else [measures[j] for j in places]
    x = shapes.state(np.size(x0), isinstance(x0, list))
    coefficients = arguments(shapes.drift(x), shapes.diffusion(x), shapes.jump(x, k))
    sde = SDE(x0, description["T"], levy=levy, bounds=description.get("bounds"), **coefficients)
    if isinstance(rho, list):
        rho = [given(shapes.rho(f"rho[{j}]"), weight) for j, weight in enumerate(rho)]
    shape = forward_spec(sde).shape
    coefficients = arguments(shapes.terminal(shape), shapes.driver(shape), shapes.obstacle(shape))
    return FBSDE(sde, rho=given(shapes.rho("rho"), rho), exercise=description["exercise"], **coefficients)
