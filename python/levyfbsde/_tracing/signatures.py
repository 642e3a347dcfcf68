"""What a coefficient is called with, and how its result is laid out as rows of outputs."""

import reprlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._support import deadline
from .._support.arguments import Floats
from .graphs import Nodes, Recorder
from .symbol import Symbol, as_symbol

Extent: TypeAlias = tuple[int, ...]
ANY = -1  # an axis whose length the coefficient chooses


class BadShape(ValueError):
    """A result has the wrong shape."""


class BadType(TypeError):
    """A result is not made of real numbers."""


@dataclass(frozen=True)
class Reader:
    """Turns a result into one array whose last axis runs over the paths: numbers, or a recorder's nodes.

    `paths` differs from the length of every component axis, which is how the two are told apart. It is None
    for a call on one point, and the last axis then has length 1.
    """

    name: str
    paths: int | None
    recorder: Recorder | None = None

    def __call__(self, result: Any) -> NDArray[Any]:
        return self._with_paths(self._gather(result))

    def _has_paths(self, array: NDArray[Any]) -> bool:
        return array.ndim > 0 and array.shape[-1] == self.paths

    def _with_paths(self, array: NDArray[Any]) -> NDArray[Any]:
        if self._has_paths(array):
            return array
        return np.broadcast_to(array[..., np.newaxis], (*array.shape, self.paths or 1))

    def _gather(self, result: Any) -> NDArray[Any]:
        if isinstance(result, np.ndarray) and result.dtype.kind == "O":
            result = result.tolist()
        if not isinstance(result, list | tuple) or not result:
            if self.recorder is None or result is None:
                return self._numbers(result)
            return as_symbol(self.recorder, result).nodes
        entries = [self._gather(entry) for entry in result]
        mixed = any(map(self._has_paths, entries))
        if mixed:
            entries = [self._with_paths(entry) for entry in entries]
        if len(shapes := {entry.shape for entry in entries}) > 1:
            listed = " and ".join(sorted(str(shape[:-1] if mixed else shape) for shape in shapes))
            raise BadShape(f"{self.name} must give entries of one shape, got shapes {listed} together")
        return np.stack(entries)

    def _numbers(self, result: Any) -> Floats:
        array = np.asarray(result)
        if array.dtype.kind not in "biuf":
            got = "complex numbers: take the real part" if array.dtype.kind == "c" else reprlib.repr(result)
            advice = ": is a return statement missing?" if result is None else ""
            raise BadType(f"{self.name} must return real numbers, got {got}{advice}")
        if isinstance(result, np.ma.MaskedArray):
            return np.where(np.ma.getmaskarray(result), np.nan, array)
        return array.astype(np.float64, copy=False)


class Layout(Protocol):
    def arrange(self, result: Any, read: Reader) -> NDArray[Any]:
        """The result as an array of shape (components..., paths)."""


@dataclass(frozen=True)
class Array:
    """A result with one of `shapes`. A single value stands for equal entries of the shape `fill`."""

    shapes: tuple[Extent, ...] = ((),)
    fill: Extent | None = ()
    wanted: str = field(default="one value, of shape ()", compare=False)

    def arrange(self, result: Any, read: Reader) -> NDArray[Any]:
        array = read(result)
        got, paths = array.shape[:-1], array.shape[-1]
        if self.shapes == ((), (ANY,)) and set(got) == {1}:  # a list of one value is that value
            array, got = array.reshape(paths), ()
        if not got and self.fill is not None:
            return np.broadcast_to(array, (*self.fill, paths)) if self.fill else array
        shape = got
        while not any(_fits(shape, allowed) for allowed in self.shapes):
            # Trailing axes of length 1 come from keepdims, or from a column meant to broadcast over paths.
            if shape[-1:] != (1,):
                raise BadShape(f"{read.name} must give {self.wanted}, got shape {_written(got, read.paths)}")
            shape = shape[:-1]
        return array.reshape(*shape, paths)


def _fits(shape: Extent, allowed: Extent) -> bool:
    return len(shape) == len(allowed) and all(
        n == m or (m == ANY and n > 0) for n, m in zip(shape, allowed, strict=True)
    )


def _written(shape: Extent, paths: int | None) -> str:
    if paths not in shape:
        return str(shape)
    axes = ", ".join("paths" if length == paths else str(length) for length in shape)
    return f"({axes}): components come first, and paths last"


@dataclass(frozen=True)
class Flat:
    """Any number of values, in lists and arrays of any shapes."""

    def arrange(self, result: Any, read: Reader) -> NDArray[Any]:
        parts = [read(part) for part in (result if isinstance(result, list | tuple) else [result])]
        if not sum(part.size for part in parts):
            raise BadShape(f"{read.name} must give at least one value, got {result!r}")
        return np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])


@dataclass(frozen=True)
class Parts:
    """A tuple of named results, laid end to end. A part without a layout is ignored."""

    parts: tuple[tuple[str, Array | None], ...]

    def arrange(self, result: Any, read: Reader) -> NDArray[Any]:
        sized = isinstance(result, list | tuple) or np.ndim(result) > 0
        if not sized or len(result) != len(self.parts):
            names = ", ".join(name for name, _ in self.parts)
            got = f"{len(result)} values" if isinstance(result, list | tuple) else "a single array or number"
            raise BadShape(f"{read.name} must return the tuple ({names}), got {got}")
        arrays = [
            layout.arrange(value, Reader(f"{name} of {read.name}", read.paths, read.recorder))
            for (name, layout), value in zip(self.parts, result, strict=True)
            if layout is not None
        ]
        return np.concatenate([array.reshape(-1, array.shape[-1]) for array in arrays])


@dataclass(frozen=True)
class Argument:
    """`components` is None where there is no component axis.

    An `absent` argument is no input of the core's, and the function gets zeros. A `hidden` one is an input
    that the function does not get. With `copies`, an axis of that length comes before the components. A
    `named` one is passed by its name.
    """

    name: str
    components: int | None = None
    absent: bool = False
    hidden: bool = False
    copies: int | None = None
    named: bool = False

    @property
    def axes(self) -> Extent:
        return tuple(length for length in (self.copies, self.components) if length is not None)

    @property
    def rows(self) -> int:
        return 0 if self.absent else (self.copies or 1) * (self.components or 1)


class Place(NamedTuple):
    """Where an argument lies among the inputs."""

    first: int  # -1 if it is absent
    components: int  # 0 if it has no such axis


@dataclass(frozen=True)
class Signature:
    name: str
    arguments: tuple[Argument, ...]
    layout: Layout

    def __str__(self) -> str:
        return f"{self.name}({', '.join(argument.name for argument in self.passed)})"

    @property
    def passed(self) -> list[Argument]:
        return [argument for argument in self.arguments if not argument.hidden]

    @property
    def inputs(self) -> int:
        return sum(argument.rows for argument in self.arguments)

    def lengths(self, shape: Extent) -> list[int]:
        """Those that a component axis may have."""
        return [1, *shape, *(length or 1 for argument in self.arguments for length in argument.axes)]

    def paths(self, least: int, shape: Extent = ()) -> int:
        """A number of paths that cannot be mistaken for the length of a component axis."""
        taken = self.lengths(shape)
        while least in taken:
            least += 1
        return least

    def split(self, rows: NDArray[Any]) -> list[Any]:
        """The arguments, as views of an array whose first axis runs over the inputs."""
        return [
            np.zeros_like(rows[0], shape=(count,) * bool(count) + rows.shape[1:])
            if first < 0
            else rows[slice(first, first + count) if count else first]
            for first, count in self.places
        ]

    def call(self, function: Callable[..., Any], *values: Any) -> Any:
        """With values that have their copies and components on one axis."""
        shaped = [
            (argument, value.reshape(*argument.axes, *value.shape[1:]) if len(argument.axes) > 1 else value)
            for argument, value in zip(self.passed, values, strict=True)
        ]
        named = {argument.name: value for argument, value in shaped if argument.named}
        return function(*(value for argument, value in shaped if not argument.named), **named)

    @property
    def places(self) -> list[Place]:
        """Those of the arguments that are passed."""
        places = []
        start = 0
        for argument in self.arguments:
            if argument.absent and not argument.hidden:
                places.append(Place(-1, argument.copies or 0))
            elif not argument.hidden:
                places.append(Place(start, argument.rows if argument.copies else argument.components or 0))
            start += argument.rows
        return places

    def evaluate(self, function: Callable[..., Any], points: Floats) -> Floats:
        """Call on numbers, which may be overwritten: (inputs, paths), or (inputs,) for one point."""
        deadline.check()
        with np.errstate(all="ignore"):
            result = self.call(function, *self.split(points))
        return self.layout.arrange(result, Reader(self.name, points.shape[1] if points.ndim == 2 else None))

    def record(self, function: Callable[..., Any], recorder: Recorder) -> Nodes:
        """Call on symbols: the outputs, with the paths along the last axis."""
        rows = (recorder.arguments if recorder.paths else recorder.arguments[:, 0]).copy()
        with np.errstate(all="ignore"):
            result = self.call(function, *(Symbol(recorder, nodes) for nodes in self.split(rows)))
        return self.layout.arrange(result, Reader(self.name, recorder.paths, recorder))
