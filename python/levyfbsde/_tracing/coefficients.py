"""A user's function in the form that the core runs: a tape, or a callback into Python."""

import contextvars
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._support.arguments import Floats
from .._support.values import Stored
from .graphs import Graph
from .signatures import BadShape, Extent, Place, Reader, Signature
from .symbol import Symbol


class Coefficient(Stored):
    """`handle` maps rows of inputs to rows of outputs, which are the entries of `shape` in row-major order.

    Calling a coefficient takes and returns what the user's function does.
    """

    graph: Graph | None
    handle: _core.Function

    def __init__(self, signature: Signature, shape: Extent) -> None:
        self.signature, self.shape, self.name = signature, shape, signature.name

    def __repr__(self) -> str:
        return f"<function {self.signature}>"


class Traced(Coefficient):
    """A `trace` that calls a solution's functions runs in the core too, but is no `graph` to be analysed."""

    def __init__(self, signature: Signature, shape: Extent, graph: Graph) -> None:
        super().__init__(signature, shape)
        self.trace, self.graph = graph, None if graph.calls else graph
        self.handle = graph.compile(signature.name)

    def __call__(self, *values: Any, **named: Any) -> Any:
        more = [one for one in self.signature.arguments if one.named]
        wanted = {one.name for one in more if not one.hidden}
        if len(values) + len(more) != len(self.signature.arguments) or named.keys() != wanted:
            raise TypeError(f"the call must be {self.signature}, got {len(values) + len(named)} arguments")
        values += tuple(named.get(one.name, np.zeros(one.axes)) for one in more)
        rows: list[Any] = []
        for argument, value in zip(self.signature.arguments, values, strict=True):
            if np.shape(value)[: len(argument.axes)] != argument.axes:
                axes = " by ".join(map(str, argument.axes))
                raise ValueError(
                    f"{argument.name} must have {axes} components along its first axis, "
                    f"got shape {np.shape(value)}"
                )
            if not argument.absent:
                entries = [value]
                for _ in argument.axes:
                    entries = [entry for row in entries for entry in row]
                rows += entries
        points: Any = np.stack(np.broadcast_arrays(*rows))
        if isinstance(points, Symbol):
            outputs: Any = Symbol(points.recorder, points.recorder.replay(self.trace, points.nodes))
        else:
            outputs = self.handle(points.reshape(len(rows), -1).astype(np.float64, casting="same_kind"))
        return outputs.reshape(self.shape + points.shape[1:])[()]


class Calling(NamedTuple):
    """How the core calls a function, with no Python code in between."""

    function: Callable[..., Any]
    places: list[Place]
    lengths: list[int]  # the numbers of paths to avoid
    quiet: tuple[contextvars.ContextVar[Any], Any]
    shape: Extent
    arrange: Callable[[Any, int], Floats]  # for a result that is not an array of `shape` and the paths


class Callback(Coefficient):
    """`unread` lists the inputs that the function is known to ignore."""

    def __init__(
        self, signature: Signature, shape: Extent, function: Callable[..., Any], unread: range = range(0)
    ) -> None:
        super().__init__(signature, shape)
        self.graph, self.function, self.unread = None, function, unread
        given = [not (one.hidden and one.named) for one in signature.arguments for _ in range(one.rows)]
        reads = [passed and i not in unread for i, passed in enumerate(given)]
        nested = any(len(argument.axes) > 1 or argument.named for argument in signature.arguments)
        calling = Calling(
            functools.partial(signature.call, function) if nested else function,
            signature.places,
            signature.lengths(shape),
            _quiet(),
            shape,
            # Not a bound method: the collector cannot see a cycle that passes through the core.
            functools.partial(_arrange, signature, shape),
        )
        self.handle = _core.Function.from_callback(signature.name, reads, math.prod(shape), calling)

    def __call__(self, *values: Any, **named: Any) -> Any:
        return self.function(*values, **named)


def evaluate_rows(
    signature: Signature, shape: Extent, function: Callable[..., Any], points: Floats
) -> Floats:
    """From (inputs, n), which may be overwritten, to (outputs, n)."""
    count = points.shape[1]
    if count == 0:
        return np.empty((math.prod(shape), 0))
    values = _as_rows(signature, shape, signature.evaluate(function, _padded(signature, shape, points)))
    return np.require(values[:, :count], requirements=["C", "W"])


def _padded(signature: Signature, shape: Extent, points: Floats) -> Floats:
    """Repeats the last point until their number is not the length of a component axis."""
    paths = signature.paths(points.shape[1], shape)
    return points if paths == points.shape[1] else points.take(np.arange(paths), axis=1, mode="clip")


def _as_rows(signature: Signature, shape: Extent, values: Floats) -> Floats:
    if values.shape[:-1] != shape:
        raise BadShape(f"{signature.name} must keep one shape, but gave {shape} and then {values.shape[:-1]}")
    return values.reshape(-1, values.shape[-1])


def _arrange(signature: Signature, shape: Extent, result: Any, paths: int) -> Floats:
    return _as_rows(signature, shape, signature.layout.arrange(result, Reader(signature.name, paths)))


@functools.cache
def _quiet() -> tuple[contextvars.ContextVar[Any], Any]:
    """The variable that `np.errstate(all="ignore")` sets, and its value. Setting it directly is quicker."""
    context = contextvars.Context()
    context.run(np.seterr, all="ignore")
    return next(iter(context.items()))
