"""Measures, functions and problems as plain data, whose form changes only with the version."""

import functools
import math
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .._measures.compound import CompoundPoisson, Subordinated
from .._measures.custom import LevyDensity, ShotNoise, mark_names
from .._measures.families import (
    CGMY,
    NIG,
    Gamma,
    InverseGaussian,
    Kou,
    Merton,
    Stable,
    TemperedStable,
    VarianceGamma,
)
from .._measures.measure import Measure, Scaled, Sum, constructor_arguments, measure_list, size_components
from .._problems import shapes
from .._problems.equations import FBSDE, SDE, backward_spec, problem_arguments
from .._problems.feedback import Box, asked, asking, control_argument, read_controls
from .._problems.reading import takes_three
from .._support.arguments import count
from .._tracing import Coefficient
from .._tracing.coefficients import Callback, Traced
from .._tracing.graphs import CODES, Callee, Graph
from .._tracing.signatures import Argument, Array, Reader, Signature
from .placeholders import LeftOut, LeftOutMeasure

_FAMILIES = (Gamma, TemperedStable, VarianceGamma, CGMY, NIG, InverseGaussian, Merton, Kou, Stable)
MEASURES: dict[str, type[Measure]] = {
    kind.__name__: kind
    for kind in (*_FAMILIES, LevyDensity, ShotNoise, CompoundPoisson, Subordinated, Sum, Scaled)
}
_OPERATIONS = list(CODES)
_ARGUMENTS = (
    *("drift", "diffusion", "jump", "domain", "monitor", "events", "intensity", "compensated"),
    *("terminal", "driver", "rho", "obstacle", "exercise", "boundary", "integrand", "ceiling"),
)
_SINCE_VERSION_1 = {"compensated": True, "jump_map": False, "reading_y": (), "sense": "max"} | dict.fromkeys(
    ("bounds", "domain", "monitor", "events", "intensity", "boundary", "integrand", "ceiling", "controls")
)
_OBSTACLES = "obstacle", "ceiling"
_MOST_OUTPUTS = 2**24


def describe_measure(measure: Measure) -> dict[str, Any]:
    kind = next(name for name, kind in MEASURES.items() if isinstance(measure, kind))
    return {"kind": kind, **{name: _plain(value) for name, value in constructor_arguments(measure).items()}}


def _plain(value: Any) -> Any:
    if isinstance(value, Measure):
        return describe_measure(value)
    if isinstance(value, tuple | list):
        return [_plain(entry) for entry in value]
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist()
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
    elif kind is Subordinated:
        arguments["clock"] = _measure(arguments["clock"])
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
    return {"shape": list(function.shape)} | (
        {} if function.graph is None else describe_graph(function.graph)
    )


def describe_graph(graph: Graph) -> dict[str, Any]:
    """Operations go by name, since their numbers may change between releases."""
    return {
        "nodes": [[_OPERATIONS[code], *operands] for code, *operands in graph.nodes.tolist()],
        "values": _plain(tuple(graph.values.tolist())),
        "outputs": list(graph.outputs),
    }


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


def rebuild_traced(signature: Signature, description: Any, calls: tuple[Callee, ...] = ()) -> Traced:
    name, shape, outputs = signature.name, tuple(description["shape"]), tuple(description["outputs"])
    if len(outputs) != math.prod(shape) + sum(callee.handle.inputs for callee in calls):
        raise ValueError(f"{name} has {len(outputs)} outputs for shape {shape}")
    nodes = np.array([[CODES[operation], a, b, c] for operation, a, b, c in description["nodes"]], np.int32)
    values = np.array([float(value) for value in description["values"]])
    return Traced(signature, shape, Graph(signature.inputs, nodes, values, outputs, calls))


def describe_problem(problem: FBSDE) -> dict[str, Any]:
    sde = backward_spec(problem).forward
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
    given = problem_arguments(problem)
    given |= problem_arguments(given["forward"])
    for name in _ARGUMENTS:
        description[name] = _describe_given(given[name])
    description["jump_map"] = bool(sde.changes)
    description["reading_y"] = [name for name in _OBSTACLES if takes_three(given[name])]
    description["controls"] = _plain(controls := problem.controls)
    if isinstance(controls, Box):
        description["controls"] = {
            side: _plain(np.asarray(one).tolist()) for side, one in vars(controls).items()
        }
    return description | {"sense": problem.sense}


def _describe_or_name(measure: Measure) -> dict[str, Any]:
    return (
        describe_measure(measure)
        if _is_traced(measure)
        else {"shown": repr(measure), "components": size_components(measure)}
    )


def _is_traced(value: Any) -> bool:
    if isinstance(value, Measure):
        return not isinstance(value, LeftOutMeasure) and _is_traced(
            tuple(constructor_arguments(value).values())
        )
    if isinstance(value, tuple):
        return all(map(_is_traced, value))
    return not isinstance(value, Callback)


def _describe_given(given: Any) -> Any:
    if isinstance(given, tuple):
        return list(map(_describe_given, given))
    if not isinstance(given, Coefficient):
        return np.asarray(given).tolist()
    names = asked(given.signature, given)
    return describe_function(given) | ({"asks": names} if names else {})


def rebuild_problem(description: Any) -> FBSDE:
    """The constructors check the parts as they check a user's. What was left out gets a placeholder."""

    def given(signature: Signature, value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        more = control if signature.name.startswith(("driver", "integrand")) else [*solution, *control]
        own = {key: entry for key, entry in value.items() if key != "asks"}
        return rebuild_function(asking(signature, value.get("asks", ()), more), own)

    def arguments(*signatures: Signature) -> dict[str, Any]:
        return {signature.name: given(signature, description[signature.name]) for signature in signatures}

    def for_measures(name: str, signature: Callable[[str, int | None], Signature]) -> Any:
        if isinstance(value := description[name], list):
            return [
                given(signature(f"{name}[{j}]", q), one)
                for j, (q, one) in enumerate(zip(sizes, value, strict=True))
            ]
        return given(signature(name, sizes[0] if sizes else None), value)

    description = _SINCE_VERSION_1 | description
    measures = [
        LeftOutMeasure(str(m["shown"]), m.get("components")) if "shown" in m else rebuild_measure(m)
        for m in description["measures"]
    ]
    x0, places, events = description["x0"], description["levy"], description["events"]
    listed = isinstance(places, list)
    levy = None if places is None else [measures[j] for j in places] if listed else measures[places]
    sizes = tuple(map(size_components, measure_list(levy)))
    x = shapes.state(np.size(x0), isinstance(x0, list))
    terminal, controls, diffusion = description["terminal"], description["controls"], description["diffusion"]
    k = math.prod(terminal["shape"]) if isinstance(terminal, dict) else int(np.size(terminal))
    controls = Box(**controls) if isinstance(controls, dict) else read_controls(controls)
    control = control_argument(controls)
    extent = diffusion["shape"] if isinstance(diffusion, dict) else np.shape(diffusion)
    d, vector = int(np.size(x0)), isinstance(x0, list)
    shape = shapes.Shape(
        d, extent[1] if len(extent) > 1 else d, len(sizes), vector, listed, True, False, sizes
    )
    solution = shapes.solution(shape, k)
    forward = arguments(
        shapes.drift(x),
        shapes.diffusion(x),
        shapes.domain(x),
        shapes.intensity(x, len(sizes) if listed else None),
    )
    if description["jump_map"]:
        forward["jump"] = for_measures("jump", functools.partial(shapes.change, x))
    else:
        forward |= arguments(shapes.jump(x, shapes.jump_columns(sizes, listed)))
    if events is not None:
        forward["events"] = [
            (times, given(shapes.event(f"events[{i}]", x), one)) for i, (times, one) in enumerate(events)
        ]
    forward |= {name: description[name] for name in ("bounds", "monitor", "compensated")}
    sde = SDE(x0, description["T"], levy=levy, **forward)
    obstacles = (shapes.obstacle(shape, k, name in description["reading_y"], name) for name in _OBSTACLES)
    return FBSDE(
        sde,
        rho=for_measures("rho", shapes.rho),
        integrand=for_measures("integrand", functools.partial(shapes.integrand, x)),
        exercise=description["exercise"],
        controls=controls,
        sense=description["sense"],
        **arguments(shapes.terminal(shape), shapes.driver(shape, k), shapes.boundary(shape, k), *obstacles),
    )
