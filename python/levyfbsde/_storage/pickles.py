"""Pickles. Each is a call of `levyfbsde._unpickle` on a version, a kind and a description.

A description holds plain data, arrays, users' functions and other `Stored` objects. So a pickle names nothing
private, and an object that several others share comes back as one.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from .._errors.assumptions.report import Finding, Report
from .._errors.sensitivities.result import Sensitivities
from .._errors.study.result import Study
from .._laws.distribution import Distribution
from .._laws.fit import Fit
from .._measures.measure import Jumps, constructor_arguments
from .._problems.equations import FBSDE, SDE, problem_arguments
from .._problems.feedback import Box
from .._simulation.paths import Paths, Trajectories, Trajectory
from .._solving.solution import ErrorBudget, Solution, SolutionFunction, SolutionPaths, internals
from .._support import hooks
from .._support.config import __version__
from .._support.estimate import Estimate
from .._support.values import Stored
from .._tracing.coefficients import Callback, Traced
from .._tracing.signatures import Argument, Array, Flat, Signature
from .._tracing.table import Table, describe_table, rebuild_table
from .answers import describe_answer, rebuild_solution, rebuild_starts
from .archive import VERSION
from .descriptions import MEASURES, describe_function, describe_graph, rebuild_traced
from .placeholders import LeftOut, LeftOutMeasure, read_fitted
from .portable import portable

Description = dict[str, Any]


class Kind(NamedTuple):
    """How the objects of one class are described, and built again."""

    cls: type[Any]
    describe: Callable[[Any], Description]
    rebuild: Callable[[Description], Any]


def _constructed(cls: type[Any], arguments: Callable[[Any], Description]) -> Kind:
    """A class that is described by its constructor's arguments."""
    return Kind(cls, arguments, lambda description: cls(**description))


def _record(cls: type[Any], keys: str) -> Kind:
    """A dataclass. `keys` are the format's names for its fields, in their order. A field that an
    earlier format lacks takes its default."""
    fields = dict(zip(keys.split(), (field.name for field in dataclasses.fields(cls)), strict=True))
    return Kind(
        cls,
        lambda thing: {key: getattr(thing, name) for key, name in fields.items()},
        lambda description: cls(
            **{name: description[key] for key, name in fields.items() if key in description}
        ),
    )


def _describe_signature(signature: Signature) -> Description:
    """A layout of None takes any number of values."""
    layout = signature.layout
    assert isinstance(layout, Array | Flat), "no problem or solution holds a function with another layout"
    return {
        "name": signature.name,
        "arguments": [dataclasses.astuple(argument) for argument in signature.arguments],
        "layout": (layout.shapes, layout.fill, layout.wanted) if isinstance(layout, Array) else None,
    }


def _signature(description: Description) -> Signature:
    layout, arguments = description["layout"], tuple(Argument(*a) for a in description["arguments"])
    return Signature(description["name"], arguments, Flat() if layout is None else Array(*layout))


def _describe_traced(function: Traced) -> Description:
    description = _describe_signature(function.signature) | describe_function(function)
    if calls := [
        (one.solution, one.quantity) for one in function.trace.calls if isinstance(one, SolutionFunction)
    ]:
        description |= describe_graph(function.trace) | {"calls": calls}
    return description


def _rebuild_traced(description: Description) -> Traced:
    calls = tuple(SolutionFunction(*one) for one in description.get("calls", ()))
    return rebuild_traced(_signature(description), description, calls)


def _describe_callback(callback: Callback) -> Description:
    more = {"function": portable(callback.name, callback.function), "unread": callback.unread}
    return _describe_signature(callback.signature) | describe_function(callback) | more


def _rebuild_callback(description: Description) -> Callback:
    shape = tuple(description["shape"])
    return Callback(_signature(description), shape, description["function"], description["unread"])


def _sde_arguments(sde: SDE) -> Description:
    """One with feedback has not traced its functions."""

    def kept(name: str, given: Any) -> Any:
        if isinstance(given, list | tuple):
            return type(given)(kept(name, one) for one in given)
        return portable(name, given) if callable(given) and not isinstance(given, Stored) else given

    return {name: kept(name, given) for name, given in problem_arguments(sde).items()}


def _describe_solution(solution: Solution) -> Description:
    fitted = internals(solution).fitted
    parts = {"problem": fitted.problem, "features": fitted.features, "record": fitted.model.write()}
    return parts | describe_answer(solution)


def _rebuild_solution(description: Description) -> Solution:
    problem = description["problem"]
    starts = rebuild_starts(description, problem)
    fitted = read_fitted(problem, description["features"], description["record"], starts)
    return rebuild_solution(description, fitted)


KINDS = {
    **{name: _constructed(cls, constructor_arguments) for name, cls in MEASURES.items()},
    "SDE": _constructed(SDE, _sde_arguments),
    "Box": _record(Box, "lower upper"),
    "FBSDE": _constructed(FBSDE, problem_arguments),
    "Traced": Kind(Traced, _describe_traced, _rebuild_traced),
    "Table": Kind(Table, describe_table, rebuild_table),
    "Callback": Kind(Callback, _describe_callback, _rebuild_callback),
    "LeftOut": _record(LeftOut, "name"),
    "LeftOutMeasure": _record(LeftOutMeasure, "shown components"),
    "Solution": Kind(Solution, _describe_solution, _rebuild_solution),
    "SolutionPaths": _record(SolutionPaths, "t x y z gamma exercise_time component control"),
    "ErrorBudget": _record(ErrorBudget, "statistical time truncation regression"),
    "Estimate": _record(Estimate, "value standard_error error"),
    "Sensitivities": _constructed(
        Sensitivities, lambda one: {"y0": one.y0, "first": dict(one.first), "second": dict(one.second)}
    ),
    "Distribution": _record(Distribution, "t start drift diffusion jumps compensated"),
    "Fit": _constructed(Fit, lambda one: vars(one) | {"parameters": dict(one.parameters)}),
    "Jumps": _record(Jumps, "times sizes offsets"),
    "Paths": _record(Paths, "t x truncation exit_time"),
    "Trajectory": _record(Trajectory, "t x x_before truncation exit_time"),
    "Trajectories": _record(Trajectories, "starts ends t x x_before truncation exit_time"),
    "Finding": _record(Finding, "assumption subject holds detail"),
    "Report": _record(Report, "findings promise"),
    "Study": _record(
        Study,
        "steps truncation bound limits reference_steps reference_truncation paths p "
        "exact varying_bound errors standard_errors weak_errors weak_standard_errors",
    ),
}
_NAMES = {kind.cls: name for name, kind in KINDS.items()}

# What constructors derive from their arguments.
_DERIVED = {"_spec", "_storable", "_handle", "_function", "_pieces", "_law", "_components"}


def kind_name(thing: Stored) -> str:
    """That of its class, or of the class that a user's own derives from."""
    for cls in type(thing).__mro__:
        if cls in _NAMES:
            return _NAMES[cls]
    raise TypeError(f"cannot pickle {type(thing).__name__}, which derives from none of levyfbsde's kinds")


@hooks.reduce.supply
def _reduce(thing: Stored) -> tuple[Any, ...]:
    name = kind_name(thing)
    kind = KINDS[name]
    description = kind.describe(thing)
    if type(thing) is kind.cls:
        return unpickle, (VERSION, name, description)
    known = _DERIVED | {field.name for field in dataclasses.fields(kind.cls)}
    own = {key: value for key, value in vars(thing).items() if key not in known}
    return unpickle, (VERSION, name, description, type(thing), own)


def unpickle(
    version: int, kind: str, description: Description, subclass: Any = None, own: Description | None = None
) -> Any:
    """Every pickle names this function, so its name and its parameters must stay.

    `subclass` is a user's class, and `own` the attributes that it adds.
    """
    if version > VERSION:
        raise ValueError(
            f"this pickle has format version {version}, which is newer than the version {VERSION} that "
            f"levyfbsde {__version__} reads: upgrade levyfbsde"
        )
    thing = KINDS[kind].rebuild(description)
    if subclass is None:
        return thing
    derived = object.__new__(subclass)
    vars(derived).update(vars(thing) | (own or {}))
    return derived


unpickle.__module__, unpickle.__name__, unpickle.__qualname__ = "levyfbsde", "_unpickle", "_unpickle"
