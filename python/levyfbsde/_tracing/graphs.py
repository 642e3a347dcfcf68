"""Expression graphs, and the recorder that builds one an array of nodes at a time."""

from dataclasses import dataclass
from typing import Any, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._support.arguments import Floats

Nodes: TypeAlias = NDArray[np.int32]

CODES = {name: code for code, (name, _) in enumerate(_core.OPS)}
_ARITY = np.array([arity for _, arity in _core.OPS])
_INPUT, _CONSTANT = CODES["input"], CODES["constant"]

# About 100 MB of nodes. A function this long is a loop or a matrix product that NumPy runs as well as a tape.
_MOST_NODES = 4_000_000


class Untraceable(Exception):
    """The function does something that no graph expresses. The message says what."""


class CrossesPaths(Exception):
    """The function's value on one path depends on the other paths."""


@dataclass(frozen=True, eq=False)
class Graph:
    """Rows [operation, a, b, c] whose operands are earlier rows, with each constant's number in `values`."""

    inputs: int
    nodes: Nodes
    values: Floats
    outputs: tuple[int, ...]

    @classmethod
    def constant(cls, inputs: int, values: Floats) -> "Graph":
        nodes = np.zeros((values.size, 4), np.int32)
        nodes[:, 0] = _CONSTANT
        return cls(inputs, nodes, values.flatten(), tuple(range(values.size)))

    def compile(self, name: str) -> _core.Function:
        return _core.Function.from_graph(name, self.inputs, self.nodes, self.values, self.outputs)

    def has_steps(self) -> bool:
        steps = [CODES[name] for name in ("less", "less_equal", "sign", "floor", "ceil", "rint", "trunc")]
        return bool(np.isin(self.nodes[:, 0], steps).any())

    def renumbered(self, numbers: Nodes) -> Nodes:
        """The rows with each operand i replaced by numbers[i]."""
        nodes = self.nodes.copy()
        used = np.arange(3) < _ARITY[nodes[:, :1]]
        nodes[:, 1:][used] = numbers[nodes[:, 1:][used]]
        return nodes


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
        self._inputs = inputs
        self._count = 0
        self._blocks: list[Nodes] = []
        self._constants: list[tuple[Nodes, Any]] = []
        # Node 0 is the number 0, so NumPy's own zero filling (diag, tril) is right for arrays of nodes.
        self.constant(np.zeros(()))
        # The first path has inputs 0, 1, ...; the others have numbers that no graph accepts.
        self.arguments = self._append(_INPUT, (np.arange(inputs * (paths or 1)).reshape(-1, inputs).T,))

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = self.refusal or reason
        raise Untraceable(reason)

    def constant(self, values: NDArray[Any]) -> Nodes:
        self.saw_column |= values.ndim == 2 and values.shape[0] > values.shape[1] == 1
        nodes = self._append(_CONSTANT, (np.zeros(values.shape, np.int32),))
        self._constants.append((nodes.copy(), values.astype(np.float64)))
        return nodes

    def apply(self, operation: str, *operands: Nodes) -> Nodes:
        """One new node for each entry of the broadcast operands."""
        return self._append(CODES[operation], operands)

    def replay(self, graph: Graph, inputs: Nodes) -> Nodes:
        """The outputs of a finished graph at `inputs`, whose first axis runs over its inputs."""
        nodes: list[Nodes] = []
        for (code, *operands), value in zip(graph.nodes.tolist(), graph.values, strict=True):
            if code == _INPUT:
                nodes.append(inputs[operands[0]])
            elif code == _CONSTANT:
                nodes.append(self.constant(np.asarray(value)))
            else:
                nodes.append(self._append(code, tuple(nodes[i] for i in operands[: _ARITY[code]])))
        return np.stack([np.broadcast_to(nodes[i], inputs.shape[1:]) for i in graph.outputs])

    def finish(self, outputs: Nodes) -> Graph:
        """The graph of what `outputs`, which belong to the first path, depend on."""
        if self.refusal is not None:
            raise Untraceable(self.refusal)
        live = np.zeros(self._count, bool)
        live[outputs] = True
        end = self._count
        for block in reversed(self._blocks):
            start = end - len(block)
            if len(block) and (arity := _ARITY[block[0, 0]]):
                live[block[live[start:end], 1 : 1 + arity]] = True
            end = start
        values = np.zeros(self._count)
        for places, numbers in self._constants:
            values[places] = numbers
        nodes = np.concatenate(self._blocks)[live]
        if (nodes[nodes[:, 0] == _INPUT, 1] >= self._inputs).any():
            raise CrossesPaths
        new = live.cumsum(dtype=np.int32) - 1
        graph = Graph(self._inputs, nodes, values[live], tuple(new[outputs].tolist()))
        nodes[:] = graph.renumbered(new)
        return graph

    def _append(self, code: int, operands: tuple[NDArray[Any], ...]) -> Nodes:
        extent = np.broadcast(*operands)
        start, end = self._count, self._count + extent.size
        if end > _MOST_NODES:
            self.refuse("it takes millions of operations")
        block = np.zeros((*extent.shape, 4), np.int32)
        block[..., 0] = code
        for place, operand in enumerate(operands, 1):
            block[..., place] = operand
        self._blocks.append(block.reshape(-1, 4))
        self._count = end
        return np.arange(start, end, dtype=np.int32).reshape(extent.shape)
