"""Measures as plain data, for files that hold no pickle."""

import reprlib
from typing import Any

import numpy as np

from ._custom import LevyDensity, ShotNoise, mark_names
from ._families import CGMY, NIG, Gamma, InverseGaussian, Kou, Merton, TemperedStable, VarianceGamma
from ._measures import Measure, Scaled, Sum
from ._tracing import Coefficient
from ._tracing.coefficient import Traced
from ._tracing.graph import CODES, Graph
from ._tracing.signature import Argument, Array, Signature

_FAMILIES = (Gamma, TemperedStable, VarianceGamma, CGMY, NIG, InverseGaussian, Merton, Kou)
_KINDS: dict[str, type[Measure]] = {k.__name__: k for k in (*_FAMILIES, LevyDensity, ShotNoise, Sum, Scaled)}
_OPERATIONS = list(CODES)


def describe(measure: Measure) -> dict[str, Any]:
    kind = next(name for name, kind in _KINDS.items() if isinstance(measure, kind))
    return {"kind": kind, **{name: _plain(value) for name, value in measure._arguments().items()}}


def _plain(value: Any) -> Any:
    if isinstance(value, Measure):
        return describe(value)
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
    # Operations go by name, since their numbers may change between releases.
    nodes = [[_OPERATIONS[code], *operands] for code, *operands in value.graph.nodes.tolist()]
    values = _plain(tuple(value.graph.values.tolist()))
    return {"nodes": nodes, "values": values, "output": int(value.graph.outputs[0])}


def rebuild(description: Any) -> Measure:
    try:
        return _measure(description)
    except (TypeError, ValueError, LookupError, OverflowError, RecursionError) as error:
        raise ValueError(f"{reprlib.repr(description)} does not describe a measure: {error!r}") from error


def _measure(description: Any) -> Measure:
    arguments = {**description}
    kind = _KINDS[arguments.pop("kind")]
    if kind is Sum:
        arguments["terms"] = tuple(map(_measure, arguments["terms"]))
    elif kind is Scaled:
        arguments["measure"] = _measure(arguments["measure"])
    elif kind is LevyDensity:
        arguments["support"] = tuple(map(float, arguments["support"]))
        arguments["density"] = _function("density", ["e"], **arguments["density"])
    elif kind is ShotNoise:
        arguments["H"] = _function("H", mark_names(min(arguments["marks"], 100)), **arguments["H"])
    return kind(**arguments)


def _function(name: str, arguments: list[str], nodes: Any, values: Any, output: int) -> Traced:
    """The core checks the graph as it compiles it."""
    rows = np.array([[CODES[operation], a, b, c] for operation, a, b, c in nodes], np.int32)
    graph = Graph(len(arguments), rows, np.array([float(value) for value in values]), (output,))
    return Traced(Signature(name, tuple(map(Argument, arguments)), Array()), (), graph)
