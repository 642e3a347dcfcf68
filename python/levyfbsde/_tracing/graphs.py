"""Expression graphs, and the recorder that builds one an array of nodes at a time."""

import bisect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, NoReturn, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._support import deadline
from .._support.arguments import Floats

Nodes: TypeAlias = NDArray[np.int32]

CODES = {name: code for code, (name, _) in enumerate(_core.OPS)}
_ARITY = np.array([arity for _, arity in _core.OPS])
_INPUT, _CONSTANT = CODES["input"], CODES["constant"]
_TABLES = [CODES["interpolate"], CODES["lookup"]]

# The functions of one argument that are not finite at all finite numbers, overflow apart.
_PARTIAL = "sqrt log log1p log2 log10 arcsin arccos arccosh arctanh ndtri"
_PARTIAL_CODES = {CODES[name] for name in _PARTIAL.split()}

# About 100 MB of nodes. A function this long is a loop or a matrix product that NumPy runs as well as a tape.
MOST_NODES = 4_000_000


class Untraceable(Exception):
    """The function does something that no graph expresses. The message says what."""


class CrossesPaths(Exception):
    """The function's value on one path depends on the other paths."""


class BadData(ValueError):
    """A function's constant data are at fault, whatever it is called on."""


class Pieces(NamedTuple):
    """A table, in the numbers that cpp/src/kernels/piecewise.hpp describes."""

    numbers: Floats
    steps: bool

    @classmethod
    def of_curve(cls, knots: Floats, coefficients: Floats, steps: bool) -> "Pieces":
        """`coefficients` has a row for the cell before the first knot, and for the cell from each knot on."""
        sizes = [0, 1, len(knots), coefficients.shape[1]]
        return cls(np.concatenate([sizes, knots, coefficients.ravel()], dtype=np.float64), bool(steps))

    @classmethod
    def starting(cls, numbers: Floats, steps: bool) -> "Pieces":
        rows, row_order, columns, column_order = map(int, numbers[:4])
        return cls(
            numbers[: 4 + rows + columns + (rows + 1) * row_order * (columns + 1) * column_order], steps
        )


@dataclass(frozen=True, eq=False)
class Graph:
    """Rows [operation, a, b, c] whose operands are earlier rows, with each constant's number in `values`.

    The tables follow in `values`, and the number of a row that reads one is its place among what follows.

    The results of the `calls` are further inputs, and their arguments further outputs.
    """

    inputs: int
    nodes: Nodes
    values: Floats
    outputs: tuple[int, ...]
    calls: tuple["Callee", ...] = ()

    @classmethod
    def constant(cls, inputs: int, values: Floats) -> "Graph":
        nodes = np.zeros((values.size, 4), np.int32)
        nodes[:, 0] = _CONSTANT
        return cls(inputs, nodes, values.flatten(), tuple(range(values.size)))

    def compile(self, name: str) -> _core.Function:
        handles = [callee.handle for callee in self.calls]
        inputs = self.inputs + sum(handle.outputs for handle in handles)
        trace = _core.Function.from_graph(name, inputs, self.nodes, self.values, self.outputs)
        return trace.with_calls(handles) if handles else trace

    def renumbered(self, numbers: Nodes) -> Nodes:
        """The rows with each operand i replaced by numbers[i]."""
        nodes = self.nodes.copy()
        used = np.arange(3) < _ARITY[nodes[:, :1]]
        nodes[:, 1:][used] = numbers[nodes[:, 1:][used]]
        return nodes


class Callee(Protocol):
    """A function of the core's own that has no graph."""

    @property
    def handle(self) -> _core.Function: ...


class Recorder:
    """Collects the operations of one call.

    `paths` is the length of the arguments' last axis, each place on which has inputs of its own, so that
    mixing them shows in the graph. It is None for a call on a single point.
    """

    def __init__(self, inputs: int, paths: int | None) -> None:
        self.paths = paths
        self.refusal: str | None = None  # kept because the function may catch the exception
        self.saw_column = False  # a constant of shape (d, 1)
        self.saw_conversion = False  # np.array or np.asarray, after which NumPy works unobserved
        self.decide: Callable[[int], bool] | None = None  # answers `if node:`, where branches are followed
        self._inputs = inputs
        self._count = 0
        self._blocks: list[Nodes] = []
        self._starts: list[int] = []
        self._numbers = np.zeros(64)  # of the constants
        self._nonfinite = np.zeros(64, bool)  # whether each node may be so, for the blocks examined
        self._examined = 0
        self._tables: dict[bytes, int] = {}
        self._known: dict[tuple[Any, ...], int] = {}  # the start of each block, which a repeat reuses
        self._calls: dict[int, tuple[Callee, Nodes]] = {}  # by the start of their results
        # Node 0 is the number 0, so NumPy's own zero filling (diag, tril) is right for arrays of nodes.
        self.constant(np.zeros(()))
        # The first path has inputs 0, 1, ...; the others have numbers that no graph accepts.
        self.arguments = self._append(_INPUT, (np.arange(inputs * (paths or 1)).reshape(-1, inputs).T,))

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = self.refusal or reason
        raise Untraceable(reason)

    def constant(self, values: NDArray[Any]) -> Nodes:
        self.saw_column |= values.ndim == 2 and values.shape[0] > values.shape[1] == 1
        return self._append(_CONSTANT, (np.zeros(values.shape, np.int32),), np.asarray(values, np.float64))

    def apply(self, operation: str, *operands: Nodes) -> Nodes:
        """One new node for each entry of the broadcast operands."""
        return self._append(CODES[operation], operands)

    def look_up(self, pieces: Pieces, *operands: Nodes) -> Nodes:
        """A curve at one operand, or a surface at two."""
        number = self._tables.setdefault(pieces.numbers.tobytes(), len(self._tables))
        zero = np.zeros((), np.int32)
        # The third operand only keeps the readings of different tables apart.
        operands = (zero, *operands, self.constant(np.array(number)))[-3:]
        return self._append(_TABLES[pieces.steps], operands)

    def call(self, callee: Callee, arguments: Nodes) -> Nodes:
        """Its results. The first axis runs over those, and over its arguments."""
        start, columns = self._count, arguments.reshape(len(arguments), -1)
        self._calls[start] = callee, columns
        numbers = -1 - start - np.arange(callee.handle.outputs * columns.shape[1])  # until `finish`
        return self._append(_INPUT, (numbers.reshape(-1, *arguments.shape[1:]),))

    def extreme(self, operation: str, first: Nodes, second: Nodes) -> Nodes:
        """The "maximum" or "minimum" as Python's built-ins take it: `first` if either is NaN."""
        nodes = self.apply(operation, first, second)
        if not self.may_be_nan(second).any():
            return nodes
        return self.apply("select", self.apply("equal", second, second), nodes, first)

    def row(self, node: int) -> tuple[str, int, int]:
        """Its operation, and its first two operands."""
        block = bisect.bisect(self._starts, node) - 1
        code, a, b, _ = self._blocks[block][node - self._starts[block]].tolist()
        return _core.OPS[code][0], a, b

    def number(self, node: int) -> float | None:
        return float(self._numbers[node]) if self.row(node)[0] == "constant" else None

    def may_be_nan(self, nodes: Nodes | int) -> NDArray[np.bool_]:
        """Or infinite, for some finite inputs. Where it cannot, no operations are spent on the case."""
        for start, block in zip(self._starts[self._examined :], self._blocks[self._examined :], strict=True):
            own, code = slice(start, start + len(block)), block[0, 0]
            operands = block[:, 1 : 1 + _ARITY[code]]
            nonfinite = self._nonfinite[operands].any(axis=1) | ~np.isfinite(self._numbers[own])
            right = self._numbers[block[:, 2]]  # 0 unless it is a constant
            nonfinite |= start in self._calls
            if code in _TABLES:
                table = list(self._tables)[int(self._numbers[block[0, 3]])]
                nonfinite |= not np.isfinite(np.frombuffer(table)).all()
            elif code in (CODES["divide"], CODES["fmod"]):
                nonfinite |= right == 0
            elif code == CODES["power"]:
                nonfinite |= (right <= 0) | (right % 1 != 0)
            self._nonfinite[own] = nonfinite | (code in _PARTIAL_CODES)
        self._examined = len(self._blocks)
        return np.asarray(self._nonfinite[nodes])

    def replay(self, graph: Graph, inputs: Nodes) -> Nodes:
        """The outputs of a finished graph at `inputs`, whose first axis runs over its inputs."""
        nodes: list[Nodes] = []
        values, tables = np.split(graph.values, [len(graph.nodes)])
        shape, known, calls = inputs.shape[1:], list(inputs), iter(graph.calls)
        count = len(graph.outputs) - sum(callee.handle.inputs for callee in graph.calls)
        arguments = iter(graph.outputs[count:])
        for (code, *operands), value in zip(graph.nodes.tolist(), values, strict=True):
            if code == _INPUT:
                while operands[0] >= len(known):
                    callee = next(calls)
                    rows = [
                        np.broadcast_to(nodes[next(arguments)], shape) for _ in range(callee.handle.inputs)
                    ]
                    known.extend(self.call(callee, np.stack(rows)))
                nodes.append(known[operands[0]])
            elif code == _CONSTANT:
                nodes.append(self.constant(np.asarray(value)))
            elif code in _TABLES:
                pieces = Pieces.starting(tables[int(value) :], code == CODES["lookup"])
                nodes.append(self.look_up(pieces, nodes[operands[0]], nodes[operands[1]]))
            else:
                nodes.append(self._append(code, tuple(nodes[i] for i in operands[: _ARITY[code]])))
        return np.stack([np.broadcast_to(nodes[i], shape) for i in graph.outputs[:count]])

    def finish(self, outputs: Nodes) -> Graph:
        """The graph of what `outputs`, which belong to the first path, depend on."""
        if self.refusal is not None:
            raise Untraceable(self.refusal)
        live = np.zeros(self._count, bool)
        live[outputs] = True
        end, calls = self._count, list[tuple[Callee, Nodes, Any]]()
        for block in reversed(self._blocks):
            start = end - len(block)
            if start in self._calls:
                callee, arguments = self._calls[start]
                results = np.arange(start, end).reshape(-1, arguments.shape[1])
                for i in np.flatnonzero(live[results].any(axis=0))[::-1]:
                    live[results[:, i]] = live[arguments[:, i]] = True
                    calls.insert(0, (callee, arguments[:, i], results[:, i]))
            if arity := _ARITY[block[0, 0]]:
                live[block[live[start:end], 1 : 1 + arity]] = True
            end = start
        nodes, values = np.concatenate(self._blocks)[live], self._numbers[: self._count][live]
        if (nodes[nodes[:, 0] == _INPUT, 1] >= self._inputs).any():
            raise CrossesPaths
        new = live.cumsum(dtype=np.int32) - 1
        if calls:
            read = new[np.concatenate([results for *_, results in calls])]
            nodes[read, 1] = self._inputs + np.arange(read.size)
            outputs = np.concatenate([outputs, *(arguments for _, arguments, _ in calls)])
        numbers, callees = self._with_tables(nodes, values), tuple(callee for callee, *_ in calls)
        graph = Graph(self._inputs, nodes, numbers, tuple(new[outputs].tolist()), callees)
        nodes[:] = graph.renumbered(new)
        return graph

    def _with_tables(self, nodes: Nodes, values: Floats) -> Floats:
        if not self._tables:
            return values
        reading = np.isin(nodes[:, 0], _TABLES)
        used, which = np.unique(self._numbers[nodes[reading, 3]].astype(int), return_inverse=True)
        every = list(self._tables)
        tables = [np.frombuffer(every[i]) for i in used]
        values[reading] = np.cumsum([0, *map(len, tables)])[which]
        return np.concatenate([values, *tables])

    def _append(self, code: int, operands: tuple[NDArray[Any], ...], values: Floats | None = None) -> Nodes:
        deadline.check()
        extent = np.broadcast(*operands)
        if self._count + extent.size > MOST_NODES:
            self.refuse(f"it takes more than {MOST_NODES:,} operations")
        block = np.zeros((*extent.shape, 4), np.int32)
        block[..., 0] = code
        for place, operand in enumerate(operands, 1):
            block[..., place] = operand
        start = self._count
        if self.decide is not None:
            start = self._known.setdefault((block.tobytes(), values is None or values.tobytes()), start)
        end = start + extent.size
        if end > self._count:
            self._blocks.append(block.reshape(-1, 4))
            self._starts.append(start)
            self._count = end
            if end > self._numbers.size:
                self._numbers = np.pad(self._numbers, (0, end))
                self._nonfinite = np.pad(self._nonfinite, (0, end))
            if values is not None:
                self._numbers[start:end] = values.ravel()
        return np.arange(start, end, dtype=np.int32).reshape(extent.shape)
