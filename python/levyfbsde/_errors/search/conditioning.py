"""Takes out of an equation the noise that no coefficient reads, as in a model of stochastic volatility.

Given the other components, what that noise adds to a price's logarithm is Gaussian, with the variance that
has gathered along the path. So the equation carries that variance, and one normal number for each time that
is read stands for all the steps. Sobol's points integrate those few far better, and they have no time bias.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ... import _core
from ..._problems.equations import SDE
from ..._problems.spec import ForwardSpec
from ..._support.arguments import Floats
from ..._tracing import Coefficient
from ..._tracing.graphs import Graph

_MOST_COMPONENTS, _MOST_NODES = 8, 2000  # beyond which the one price has little of the noise
_MOST_TIMES = 16  # each of which takes a coordinate
_ROUNDING = 1e-12


def _rows(graph: Graph) -> list[tuple[str, list[int], float]]:
    """Each node's operation, its operands or the number of its input, and its value."""
    rows = zip(graph.nodes.tolist(), graph.values.tolist(), strict=False)
    return [(_core.OPS[row[0]][0], row[1 : 1 + max(_core.OPS[row[0]][1], 1)], value) for row, value in rows]


def _degrees(graph: Graph, i: int) -> list[set[float]]:
    """The degrees to which each output is homogeneous in component i: none, one, or for 0 both 0 and 1."""
    found: list[set[float]] = []
    for name, operands, value in _rows(graph):
        if name in ("input", "constant"):
            found.append({float(operands[0] == 1 + i)} if name == "input" else {0.0, float(value == 0)})
            continue
        own = [found[j] for j in operands]
        if name in ("add", "subtract", "negative"):
            found.append(set.intersection(*own))
        elif name in ("multiply", "divide"):
            found.append({a + (b if name == "multiply" else -b) for a in own[0] for b in own[1]})
        else:
            found.append(set.intersection({0.0}, *own))
    return [found[j] for j in graph.outputs]


def _products(graph: Graph) -> list[tuple[float, tuple[int, ...]]]:
    """Each output as a number times some factors, which are numbered so that equal expressions agree."""
    found: list[tuple[float, tuple[int, ...]]] = []
    numbers: dict[Any, int] = {}
    for name, operands, value in _rows(graph):
        own = [] if name in ("input", "constant") else [found[j] for j in operands]
        if name == "constant":
            found.append((value, ()))
        elif name == "multiply":
            found.append((own[0][0] * own[1][0], tuple(sorted(own[0][1] + own[1][1]))))
        elif name == "negative":
            found.append((-own[0][0], own[0][1]))
        else:
            found.append((1.0, (numbers.setdefault((name, value, *(own or operands)), len(numbers)),)))
    return [found[j] for j in graph.outputs]


def _degree(sde: ForwardSpec, i: int) -> int | None:
    """0 if no function reads component i, and 1 if it is a factor of its own coefficients and in no other."""
    degrees = {0.0, 1.0}
    for one in sde.functions if sde.measures else (sde.drift, sde.diffusion):
        assert one.graph is not None
        outputs = _degrees(one.graph, i)
        each = 0 if one is sde.intensity else len(outputs) // sde.shape.d
        degrees.intersection_update(*outputs[i * each : (i + 1) * each])
        if not all(0 in own for own in outputs[: i * each] + outputs[(i + 1) * each :]):
            return None
    return int(min(degrees)) if degrees else None


def _has_factor(sde: ForwardSpec, i: int) -> bool:
    """Whether the noise of component i reads another."""
    assert sde.diffusion.graph is not None
    d, each = sde.shape.d, sde.diffusion.handle.outputs // sde.shape.d
    rows = (_degrees(sde.diffusion.graph, j)[i * each : (i + 1) * each] for j in range(d) if j != i)
    return any(0 not in degrees for row in rows for degrees in row)


def _directions(sde: ForwardSpec, i: int) -> tuple[Floats, Floats] | None:
    """Orthonormal rows that span the Brownian motions which the other components take, and the rest."""
    assert sde.diffusion.graph is not None
    entries, m = _products(sde.diffusion.graph), sde.shape.brownians
    if sde.shape.diagonal_diffusion:
        entries = [entry if j == k else (0.0, ()) for j, entry in enumerate(entries) for k in range(m)]
    taken: dict[Any, Floats] = {}  # the entries of one row that share their factors move as one
    for place, (number, factors) in enumerate(entries):
        if place // m != i and number:
            taken.setdefault((place // m, factors), np.zeros(m))[place % m] = number
    if not taken or not all(np.isfinite(row).all() for row in taken.values()):
        return None
    _, sizes, rows = np.linalg.svd([row / np.linalg.norm(row) for row in taken.values()])
    rank = np.count_nonzero(sizes > _ROUNDING)
    own = entries[i * m : (i + 1) * m]
    moves = np.any(abs(rows[rank:]) @ [abs(number) for number, _ in own] > 0)
    return (rows[:rank], rows[rank:]) if moves else None


@dataclass(frozen=True)
class WithUnreadNoise:
    """A function of the state, as one of the state without that noise, its variance and a Brownian motion."""

    function: Callable[[Any], Any]
    component: int
    proportional: bool
    times: Floats  # as shares of the horizon

    def __call__(self, x: Any) -> Any:
        rows = [[row] if self.times.ndim == 0 else list(row) for row in x]
        *state, variances, motion = rows
        noise, (time, variance, moved) = 0, (0.0, 0, 0)
        for j in np.argsort(self.times.ravel()):
            if (length := self.times.flat[j] - time) > 0:
                gathered = np.maximum(variances[j] - variance, 0)
                noise = (
                    noise
                    + np.sqrt(gathered / length) * (motion[j] - moved)
                    - self.proportional * gathered / 2
                )
                time, variance, moved = self.times.flat[j], variances[j], motion[j]
            own = state[self.component][j]
            state[self.component][j] = own * np.exp(noise) if self.proportional else own + noise
        return self.function(np.stack([row[0] if self.times.ndim == 0 else np.stack(row) for row in state]))


def without_unread_noise(
    sde: ForwardSpec, function: Callable[[Any], Any], times: Floats
) -> tuple[SDE, WithUnreadNoise] | None:
    """None unless a component has such noise, of a size that depends on the others."""
    d, shape = sde.shape.d, sde.shape
    plain = sde.domain is None and not sde.events and not shape.diagonal_jump and times.size <= _MOST_TIMES
    small = all(one.graph is not None and len(one.graph.nodes) < _MOST_NODES for one in sde.functions)
    for i in range(d * (plain and small and 1 < d <= _MOST_COMPONENTS)):
        if np.isfinite(sde.bounds[:, i]).any() or not _has_factor(sde, i):
            continue
        if (degree := _degree(sde, i)) is not None and (directions := _directions(sde, i)) is not None:
            return _extended(sde, i, degree, *directions), WithUnreadNoise(
                function, i, bool(degree), times / sde.T
            )
    return None


def _extended(sde: ForwardSpec, i: int, degree: int, taken: Floats, unread: Floats) -> SDE:
    d, shape = sde.shape.d, sde.shape

    def along(t: Any, x: Any, directions: Floats) -> list[list[Any]]:
        a = call(sde.diffusion, t, x)
        rows = [[a[j] * (j == k) for k in range(d)] for j in range(d)] if shape.diagonal_diffusion else a
        return [
            [sum(w * entry for w, entry in zip(v, row, strict=True) if w) for v in directions] for row in rows
        ]

    def call(coefficient: Any, t: Any, x: Any, *size: Any) -> Any:
        return coefficient(t, np.stack(list(x[:d])), *size)

    def drift(t: Any, x: Any) -> list[Any]:
        unit = [np.ones_like(x[j]) if j == i and degree else x[j] for j in range(d)]
        return [*call(sde.drift, t, x), sum(entry * entry for entry in along(t, unit, unread)[i]), 0]

    def diffusion(t: Any, x: Any) -> list[list[Any]]:
        zeros = [0] * len(taken)
        return [*([*row, 0] for row in along(t, x, taken)), [*zeros, 0], [*zeros, sde.T**-0.5]]

    def padded(one: Coefficient) -> list[Any]:
        return [np.zeros(one.shape[1:]).tolist()] * 2

    def change(one: Coefficient) -> Callable[..., Any]:
        return lambda t, x, e: [*call(one, t, x, e), *padded(one)]

    changes = list(map(change, sde.changes))
    jump = changes if shape.listed or not changes else changes[0]
    return SDE(
        np.append(sde.x0, [0, 0]),
        sde.T,
        drift,
        diffusion,
        jump or (lambda t, x: [*call(sde.jump, t, x), *padded(sde.jump)]),
        list(sde.measures) if shape.listed else next(iter(sde.measures), None),
        bounds=tuple(np.hstack([sde.bounds, [[-np.inf] * 2, [np.inf] * 2]])),
        intensity=sde.intensity and (lambda t, x: call(sde.intensity, t, x)),
        compensated=sde.compensated,
    )
