"""How the numbers in a problem's traces move with its parameters.

`build` is called with each entry moved slightly. Where the traces keep their shape, the changes of their
numbers map one adjoint to every parameter.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._measures.measure import Measure, size_components
from ..._problems.equations import FBSDE, backward_spec
from ..._problems.feedback import Box
from ..._problems.spec import ForwardSpec
from ..._support.arguments import Floats
from ..._tracing import Coefficient
from ..._tracing.graphs import CODES, Graph, Pieces
from .parameters import Parameters
from .variants import Built

Indices: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
# From a number of tasks to a function that is told how many are done, and raises if the time cannot suffice.
Forecast: TypeAlias = Callable[[int], Callable[[int], None]]

_STEP = 1e-7  # of a parameter: near the root of the rounding error
_LEAST_SIZE = 0.1  # that a parameter counts as, so that a tiny one is not lost in a sum
_WIDER = 1e3  # times the step, for a parameter whose numbers have hardly moved
_ROUNDING = 1e-15  # of a number
_RESOLVED = 1e-10  # of a number, a change that has five digits
_LINEAR = 1e-4  # of the changes, by which a joint move may miss their sum
# Many entries move together if no number reads two of them, as in a table. Every so many entries are tried.
_STRIDES, _FEWEST_TOGETHER = (29, 41, 53), 4
_SAME = 1e-6  # of a ratio of two changes, that tells their entry
_FREQUENCIES = np.array([0.3, 1.7, 11])  # over the size of the jumps, at which a measure shows that it moves
_TABLES = [CODES["interpolate"], CODES["lookup"]]
OUT_OF_RANGE = ValueError, ArithmeticError


def functions_of(built: Built) -> tuple[ForwardSpec, dict[str, Coefficient], list[Any]]:
    """Its forward equation, in which a constant stands for any control; its functions by their roles; and the
    numbers that set its times and bounds."""
    named: dict[str, Coefficient | None]
    limits: list[Any]
    if isinstance(built, FBSDE):
        reference, spec = backward_spec(built).forward, backward_spec(built).given
        box = [spec.controls.lower, spec.controls.upper] if isinstance(spec.controls, Box) else spec.controls
        sde, limits = spec.forward, [spec.exercise, box]
        named = {name: getattr(spec, name) for name in ("driver", "boundary", "obstacle", "ceiling")}
        named |= {"payoff": spec.terminal} | {
            f"rho {j}": one for j, one in enumerate(spec.rho + spec.integrand)
        }
    else:
        reference = sde = built.spec
        limits, named = [built.times], {"payoff": built.function}
    named |= {name: getattr(sde, name) for name in ("drift", "diffusion", "domain", "intensity")}
    named |= {"jump": sde.jump if sde.measures and not sde.changes else None}
    named |= {f"change {j}": one for j, one in enumerate(sde.changes)}
    named |= {f"event {j}": one.function for j, one in enumerate(sde.events)}
    limits += [sde.T, sde.compensated, sde.bounds, sde.monitor, *(one.times for one in sde.events)]
    functions = {name: one for name, one in named.items() if one is not None}
    return reference, functions, [np.nan_to_num(one) for one in limits if one is not None]


class Traces:
    """All `numbers` of a problem in one array: x0, a few for each measure, those of each function, and those
    of its times. A function has one for each node, and then those of each table that it reads."""

    numbers: Floats
    places: dict[str, slice]

    def __init__(self, built: Built, centre: "Traces | None" = None) -> None:
        """Raises a `ValueError` if a function is not traced, or the forward equation reads the solution."""
        self.sde, functions, fixed = functions_of(built)
        self.graphs = {name: one.graph for name, one in functions.items() if one.graph is not None}
        if len(self.graphs) < len(functions):
            raise ValueError("a function is not traced")
        asked = {name: [a for a in one.signature.passed if a.named] for name, one in functions.items()}
        if any(one.name != "control" for own in asked.values() for one in own):
            raise ValueError("the equations are coupled")
        self.controls = {name: own[0].rows if own else 0 for name, own in asked.items()}  # of their inputs
        self.shape = (
            self.sde.shape,
            [(name, one.nodes.tobytes(), one.outputs) for name, one in self.graphs.items()],
        )
        self.frequencies: list[Floats] = (
            centre.frequencies if centre else list(map(frequencies, self.sde.measures))
        )
        parts = {"x0": self.sde.x0}
        for j, (measure, u) in enumerate(zip(self.sde.measures, self.frequencies, strict=True)):
            same = centre is not None and measure is centre.sde.measures[j]
            name = f"measure {j}"
            parts[name] = (
                centre.numbers[centre.places[name]]
                if centre and same
                else np.append(np.ravel(measure.exponent(u)).view(float), np.nan_to_num(measure.moment(2)))
            )
        for name, graph in self.graphs.items():
            readings = np.flatnonzero(np.isin(graph.nodes[:, 0], _TABLES))
            values = graph.values[: len(graph.nodes)].copy()
            values[readings] = values[graph.nodes[readings, 3]] = 0  # which only tell the tables apart
            parts[name] = np.nan_to_num(values)
            parts |= {f"{name} at {row}": table_at(graph, row) for row in readings.tolist()}
        parts["fixed"] = np.concatenate([np.ravel(one) for one in fixed], dtype=float)
        ends = np.cumsum([part.size for part in parts.values()]).tolist()
        self.places = {
            name: slice(end - parts[name].size, end) for name, end in zip(parts, ends, strict=True)
        }
        self.numbers = np.concatenate(list(parts.values()))


def frequencies(measure: Measure) -> Floats:
    directions = np.sqrt(1 + np.arange(size_components(measure) or 1))
    count = np.nan_to_num(measure.moment(0), posinf=0) or 1
    u = np.outer(directions, _FREQUENCIES) / (
        np.nan_to_num(np.sqrt(measure.moment(2) / count), posinf=0) or 1
    )
    return np.asarray(u if size_components(measure) else u[0])


def table_at(graph: Graph, row: int) -> Floats:
    return Pieces.starting(graph.values[len(graph.nodes) + int(graph.values[row]) :], False).numbers


class Slopes(NamedTuple):
    """Of the numbers that one entry moves."""

    places: Indices
    values: Floats
    step: float  # by which it was moved


def slopes_of(
    parameters: Parameters, centre: Traces, entries: Sequence[int], forecast: Forecast
) -> dict[int, Slopes]:
    """For those entries in which the traces keep their shape and their numbers are smooth."""
    rounding, sizes = _ROUNDING * abs(centre.numbers), _STEP * np.maximum(abs(parameters.values), _LEAST_SIZE)

    def change(offsets: dict[int, float]) -> Floats | None:
        with contextlib.suppress(*OUT_OF_RANGE):
            moved = Traces(parameters.built(offsets), centre)
            if moved.shape == centre.shape and moved.places == centre.places:
                return np.asarray(moved.numbers - centre.numbers)
        return None

    def together(group: Indices) -> dict[int, Slopes]:
        """From two moves of them all. The ratio of a number's two changes tells which entry it reads."""
        values = parameters.values[group]
        steps, longer = ((values + k * sizes[group]) - values for k in (1, 1 + shares(group.size)))
        first, second = (change(dict(zip(group.tolist(), one, strict=True))) for one in (steps, longer))
        if first is None or second is None:
            return {}
        places = np.flatnonzero((first != 0) | (second != 0))
        misses = abs(second[places, None] - first[places, None] * longer / steps)
        fits = misses <= (_SAME * abs(second) + 4 * rounding)[places, None]
        if (fits.sum(axis=1) != 1).any():
            return {}
        return {
            entry: Slopes(places[own], first[places[own]] / step, step)
            for entry, own, step in zip(group.tolist(), fits.T, steps.tolist(), strict=True)
            if (abs(first[places[own]]) > _RESOLVED * abs(centre.numbers[places[own]])).any()
        }

    def slopes(entry: int) -> Slopes | None:
        value, size = float(parameters.values[entry]), float(sizes[entry])
        for side in (1, -1):
            for step in ((value + side * size * wider) - value for wider in (1, _WIDER, _WIDER**2)):
                if (moves := change({entry: step})) is None:
                    break
                if (abs(moves) > _RESOLVED * abs(centre.numbers)).any() or abs(step) > size * _WIDER * 2:
                    places = np.flatnonzero(moves)
                    return Slopes(places, moves[places] / step, step)
        return None

    def smooth(group: list[int]) -> list[int]:
        """One move of them all the other way shows any kink. At the end of its range an entry moves on."""
        for direction in (-1, 2) if len(group) == 1 else (-1,):
            values = parameters.values[group]
            offsets = (values + direction * shares(len(group)) * [found[i].step for i in group]) - values
            if (moves := change(dict(zip(group, offsets.tolist(), strict=True)))) is None:
                continue
            allowed = rounding.copy()
            for (places, own, _), offset in zip(map(found.__getitem__, group), offsets, strict=True):
                moves[places] -= offset * own
                allowed[places] += _LINEAR * abs(offset * own) + rounding[places]
            if (abs(moves) <= 8 * allowed).all():
                return group
            break
        half = len(group) // 2
        return smooth(group[:half]) + smooth(group[half:]) if half else []

    found: dict[int, Slopes] = {}
    for stride in _STRIDES:
        left = np.array([entry for entry in entries if entry not in found], int)
        for first in range(stride if left.size >= _FEWEST_TOGETHER * stride else 0):
            if not (more := together(left[first::stride])):
                break
            found |= more
    alone = [entry for entry in entries if entry not in found]
    done = forecast(len(alone))
    for count, entry in enumerate(alone, 1):
        if (own := slopes(entry)) is not None:
            found[entry] = own
        done(count)
    return {entry: found[entry] for entry in (smooth(sorted(found)) if found else ())}


def shares(count: int) -> Floats:
    """Between 1 and 2, and unrelated to one another."""
    return np.asarray(1 + np.sqrt(np.pi + np.arange(count) * np.e) % 1)


@dataclasses.dataclass(frozen=True)
class Lifted:
    """A function whose moving numbers are inputs, as in the core's class of that name."""

    graph: Graph
    inputs: int  # its own
    outputs: int
    numbers: list[Indices]  # for each further input, the places of those that it stands for
    constants: Floats
    tables: list[Floats]
    controls: int  # with which its own inputs end
    widths: Sequence[float] = ()

    @classmethod
    def of(cls, traces: Traces, name: str, moving: Mask) -> "Lifted":
        graph, places = traces.graphs[name], np.arange(moving.size)
        rows, nodes = np.flatnonzero(moving[traces.places[name]]), graph.nodes.copy()
        nodes[rows, 0], nodes[rows, 1] = CODES["input"], graph.inputs + np.arange(rows.size)
        lifted = dataclasses.replace(graph, inputs=graph.inputs + rows.size, nodes=nodes)
        numbers, readings, tables = list(places[traces.places[name]][rows, None]), [], []
        for row in np.flatnonzero(np.isin(nodes[:, 0], _TABLES)).tolist():
            if moving[own := traces.places[f"{name} at {row}"]].any():
                readings.append([row])
                tables.append(table := traces.numbers[own])
                numbers.append(places[own][4 + int(table[0] + table[2]) :])  # after the sizes and the knots
        return cls(
            _amended(lifted, readings, "add"),
            graph.inputs,
            len(graph.outputs),
            numbers,
            graph.values[rows],
            tables,
            traces.controls[name],
        )

    def with_steps(self, groups: Sequence[Sequence[int]]) -> "Lifted":
        """Each group has the nodes of one comparison."""
        return dataclasses.replace(self, graph=_amended(self.graph, groups, "not_equal"))

    def of_nodes(self, nodes: Any) -> _core.Function:
        return dataclasses.replace(self.graph, outputs=tuple(np.ravel(nodes).tolist())).compile("function")


def _amended(graph: Graph, groups: Sequence[Sequence[int]], operation: str) -> Graph:
    """Applies an operation to the nodes of each group and a new input. The two operands of the group's first
    node become outputs."""
    rows = np.array([row for group in groups for row in group], int)
    added = 2 * np.isin(np.arange(len(graph.nodes)), rows)
    results = np.arange(added.size) + added.cumsum()
    own, renumbered = results - added, graph.renumbered(results.astype(np.int32))
    nodes, values = np.zeros((results[-1] + 1, 4), np.int32), np.zeros(results[-1] + 1)
    nodes[own], values[own] = renumbered, graph.values[: added.size]
    nodes[own[rows] + 1, 0] = CODES["input"]
    nodes[own[rows] + 1, 1] = graph.inputs + np.repeat(
        np.arange(len(groups)), np.array(list(map(len, groups)), int)
    )
    nodes[own[rows] + 2, :3] = np.column_stack(
        [np.full(rows.size, CODES[operation]), own[rows], own[rows] + 1]
    )
    outputs = [*results[list(graph.outputs)], *renumbered[[group[0] for group in groups], 1:3].ravel()]
    return Graph(
        graph.inputs + len(groups),
        nodes,
        np.append(values, graph.values[added.size :]),
        tuple(map(int, outputs)),
    )
