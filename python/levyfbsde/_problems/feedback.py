"""Controls, and the functions that ask by name for them or for the solution."""

import dataclasses
import functools
import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.arguments import Floats, floats, read_only
from .._support.values import Stored
from .._tracing.coefficients import Callback, Coefficient, Traced
from .._tracing.graphs import CODES
from .._tracing.signatures import Argument, Signature

NAMES = ("y", "z", "gamma", "control")
_INSIDE = 0.3, 0.6  # of a box, or of a unit beside its one bound: controls at which functions are tried out


@dataclass(frozen=True, eq=False)
class Box(Stored):
    """All controls between `lower` and `upper`: numbers for a scalar control, or m of each. They may be
    infinite."""

    lower: Any
    upper: Any

    def __post_init__(self) -> None:
        try:
            lower, upper = np.broadcast_arrays(np.array(self.lower, float), np.array(self.upper, float))
        except (TypeError, ValueError):
            lower = upper = np.empty(0)
        if lower.ndim > 1 or not lower.size or not (lower == lower).all() or not (upper == upper).all():
            raise ValueError(
                "lower and upper must be numbers, or flat sequences of one length, with np.inf for no bound; "
                f"got {self.lower!r} and {self.upper!r}"
            )
        if not np.all((lower <= upper) & (lower < np.inf) & (upper > -np.inf)):
            raise ValueError(f"lower must be at or below upper, got {self.lower!r} and {self.upper!r}")
        for name, side in (("lower", lower), ("upper", upper)):
            object.__setattr__(self, name, read_only(side.copy()) if side.ndim else float(side))

    def __repr__(self) -> str:
        return f"Box({np.asarray(self.lower).tolist()}, {np.asarray(self.upper).tolist()})"


def read_controls(given: Any) -> Box | Floats | None:
    if given is None or isinstance(given, Box):
        return given
    wanted = "controls must be a Box, or the choices: n numbers, or an array (m, n) with a column for each"
    try:
        choices = floats("controls", list(given) if isinstance(given, range | set) else given)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{wanted}. A Box may be infinite, and choices may not; got {given!r}") from None
    if choices.ndim not in (1, 2) or not choices.size:
        raise ValueError(f"{wanted}, got shape {choices.shape}")
    return read_only(choices.copy())


def control_axis(controls: Box | Floats) -> tuple[int, ...]:
    return np.shape(controls.lower) if isinstance(controls, Box) else controls.shape[:-1]


def control_argument(controls: Box | Floats | None) -> list[Argument]:
    """Empty without controls."""
    return [] if controls is None else [Argument("control", next(iter(control_axis(controls)), None))]


def some_controls(controls: Box | Floats | None) -> Floats | None:
    """A column for each."""
    if not isinstance(controls, Box):
        return None if controls is None else np.atleast_2d(controls)
    lower, upper = (np.reshape(side, (-1, 1)) for side in (controls.lower, controls.upper))
    lower = np.where(np.isfinite(lower), lower, np.minimum(upper, 0.5) - 1)
    upper = np.where(np.isfinite(upper), upper, lower + 1)
    return np.hstack([lower + (upper - lower) * _INSIDE, lower, upper])


def required(given: Any) -> list[inspect.Parameter]:
    """The parameters that a call must fill, and any positional one before them."""
    try:
        parameters = inspect.signature(given).parameters.values()
    except (TypeError, ValueError):
        return []
    return [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]


def asked(signature: Signature, given: Any, allowed: Sequence[str] = NAMES) -> tuple[str, ...]:
    """The names that a function asks for, after the usual parameters of its `signature`."""
    if isinstance(given, Coefficient):
        return tuple(one.name for one in given.signature.passed if one.named)
    usual, names = len(signature.passed), []
    for i, parameter in enumerate(required(given)):
        if parameter.default is parameter.empty and (i >= usual or parameter.kind is parameter.KEYWORD_ONLY):
            if parameter.name not in allowed or parameter.kind is parameter.POSITIONAL_ONLY:
                example = ", ".join([*(one.name for one in signature.passed), "*", allowed[-1]])
                raise TypeError(
                    f"{signature.name} is called as {signature}, but takes {inspect.signature(given)}. After "
                    f"those it may ask by name for {', '.join(allowed)}, as in `lambda {example}: ...`; "
                    f"{parameter.name} is no such name, so rename it or give it a default"
                )
            names.append(parameter.name)
    return tuple(names)


def asking(signature: Signature, names: Sequence[str], offered: Sequence[Argument]) -> Signature:
    """The core takes all that is `offered`, if the function asks for any of it."""
    if not names:
        return signature
    if "control" in names and not any(one.name == "control" for one in offered):
        raise ValueError(
            f"{signature.name} asks for control, but controls is None: say which are allowed, as in "
            "FBSDE(..., controls=Box(0, 1)) or controls=[0.1, 0.2]"
        )
    more = (dataclasses.replace(one, named=True, hidden=one.name not in names) for one in offered)
    return dataclasses.replace(signature, arguments=(*signature.arguments, *more))


def with_feedback(function: Coefficient, values: Floats) -> Coefficient:
    """The function of its usual arguments alone. The last of `values` stand for those that it asks for."""
    usual = tuple(one for one in function.signature.arguments if not one.named)
    if usual == function.signature.arguments:
        return function
    signature = dataclasses.replace(function.signature, arguments=usual)
    first, values = signature.inputs, values[signature.inputs - function.signature.inputs :]
    if (graph := function.graph) is None:
        return Callback(signature, function.shape, functools.partial(_call, function, values))
    nodes, numbers = graph.nodes.copy(), graph.values.copy()
    held = np.flatnonzero((nodes[:, 0] == CODES["input"]) & (nodes[:, 1] >= first))
    numbers[held], nodes[held] = values[nodes[held, 1] - first], (CODES["constant"], 0, 0, 0)
    changes: dict[str, Any] = {"inputs": first, "nodes": nodes, "values": numbers}
    return Traced(signature, function.shape, dataclasses.replace(graph, **changes))


def _call(function: Coefficient, feedback: Floats, *values: Any) -> Floats:
    arguments = zip(values, function.signature.arguments, strict=False)
    rows = np.vstack([np.reshape(value, (one.rows, -1)) for value, one in arguments if not one.absent])
    rows = np.vstack([rows, np.repeat(feedback[:, None], rows.shape[1], axis=1)])
    return function.handle(rows).reshape(*function.shape, *np.shape(values[0]))
