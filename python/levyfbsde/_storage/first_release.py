"""Opens the first release's pickles, which name its private modules, classes and attributes.

Those names appear here alone. Each turns what it is given into a description of format version 1. No
module of today's may take one of the paths below, except the package `_measures`, which defines nothing.
"""

import sys
from collections.abc import Mapping
from types import ModuleType, SimpleNamespace
from typing import Any

from .._support import hooks
from .._support.values import Stored
from .pickles import KINDS, Description, kind_name, unpickle

# Its graphs give operations by their places in this list.
_OPERATIONS = """
    input constant add subtract multiply divide negative absolute sign sqrt cbrt exp expm1 log log1p power
    sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh erf erfc floor ceil rint
    trunc fmod hypot copysign minimum maximum less less_equal equal not_equal select gate finite
""".split()  # noqa: SIM905

# A problem's arguments. The other attributes that are listed were derived from them.
_ARGUMENTS = {
    "SDE": ("x0", "T", "drift", "diffusion", "jump", "levy"),
    "FBSDE": ("forward", "terminal", "driver", "rho", "obstacle", "exercise"),
}
_DERIVED = {"_measures", "_shape", "_weights", *(f"_{key}" for keys in _ARGUMENTS.values() for key in keys)}

_PUBLIC_FUNCTIONS = {
    "_assumptions.bound": ("error_bound",),
    "_assumptions.checking": ("check",),
    "_config": ("get_cmake_dir", "get_include", "show_config"),
    "_measures": ("exp1_inverse",),
    "_saving": ("load",),
    "_simulate": ("batches", "simulate", "trajectories"),
    "_solve": ("solve",),
    "_study.verb": ("convergence",),
}


class _Attributes(SimpleNamespace):
    """Takes the place of a class whose objects are only read, by what holds them."""


class _Fitted:
    @staticmethod
    def read(problem: Any, features: Any, record: Any) -> Description:
        return {"problem": problem, "features": features, "record": record}


def _function(signature: Any, shape: Any) -> Description:
    layout = signature.layout
    return {
        "name": signature.name,
        "arguments": [(a.name, a.components, a.absent, a.hidden) for a in signature.arguments],
        "layout": (layout.shapes, layout.fill, layout.wanted) if vars(layout) else None,
        "shape": shape,
    }


def _traced(signature: Any, shape: Any, graph: Any) -> Any:
    nodes = [[_OPERATIONS[code], *operands] for code, *operands in graph.nodes.tolist()]
    more = {"nodes": nodes, "values": graph.values.tolist(), "outputs": graph.outputs}
    return unpickle(1, "Traced", _function(signature, shape) | more)


def _callback(signature: Any, shape: Any, function: Any, unread: range) -> Any:
    return unpickle(1, "Callback", _function(signature, shape) | {"function": function, "unread": unread})


def _jumps(times: Any, sizes: Any, offsets: Any) -> Any:
    return unpickle(1, "Jumps", {"times": times, "sizes": sizes, "offsets": offsets})


def _measure(cls: Any, arguments: Description) -> Any:
    return cls(**arguments)


@hooks.restore.supply
def _restore(thing: Stored, state: dict[str, Any]) -> None:
    """Fills an empty object from the attributes that it had."""
    kind, own = kind_name(thing), {}
    description = {key.removeprefix("_"): value for key, value in state.items()}
    if kind in _ARGUMENTS:
        description = {key: state[key] for key in _ARGUMENTS[kind]}
        own = {key: value for key, value in state.items() if key not in _DERIVED and key not in description}
    elif kind == "Study":
        description["varying_bound"] = description.pop("guide")
    elif kind == "Solution":
        error = description["error"]
        description |= description.pop("fitted") | {"settings": vars(description["settings"])}
        parts = ("statistical", "time", "truncation", "regression")
        description["error"] = None if error is None else {part: getattr(error, part) for part in parts}
        description |= {key: state[key].tolist() for key in ("z0", "gamma0") if hasattr(state[key], "ndim")}
    vars(thing).update(vars(unpickle(1, kind, description)) | own)


def _classes(*kinds: str) -> dict[str, Any]:
    return {kind: KINDS[kind].cls for kind in kinds}


_PRIVATE_NAMES: dict[str, dict[str, Any]] = {
    "_assumptions": {},
    "_assumptions.report": _classes("Finding", "Report"),
    "_fitted": {"Fitted": _Fitted},
    "_measures": {"_construct": _measure, "Jumps": _jumps, **_classes("Scaled", "Sum")},
    "_paths": _classes("Paths", "Trajectories", "Trajectory"),
    "_shapes": {"Shape": _Attributes},
    "_solution": {"Settings": _Attributes, **_classes("ErrorBudget", "SolutionPaths")},
    "_stand_ins": {"Incomplete": _Fitted, **_classes("LeftOut", "LeftOutMeasure")},
    "_study": {},
    "_tracing.coefficient": {"Callback": _callback, "Traced": _traced},
    "_tracing.graph": {"Graph": _Attributes},
    "_tracing.signature": dict.fromkeys(("Argument", "Array", "Flat", "Signature"), _Attributes),
}


def install(public: Mapping[str, Any]) -> None:
    """Puts the old names where `pickle` looks for them. `public` holds the package's public names."""
    functions = {path: {name: public[name] for name in names} for path, names in _PUBLIC_FUNCTIONS.items()}
    for path, names in (*_PRIVATE_NAMES.items(), *functions.items()):
        name = f"levyfbsde.{path}"
        vars(sys.modules.setdefault(name, ModuleType(name))).update(names)
