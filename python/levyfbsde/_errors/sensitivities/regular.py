"""Which numbers of a problem an adjoint may differentiate.

A derivative along a path misses a step, and is too noisy at a root or a steep ramp. Only the comparisons in a
payoff and the sides of a domain are smoothed. Any other such place is rough, and so is every number and every
component that can move what it reads.
"""

import dataclasses
from typing import Any

import numpy as np

from ... import _core
from ..._simulation.settings import forward_equation
from ..._support import deadline
from ..._support.arguments import Floats
from ..._tracing.graphs import CODES
from ..search.regularity import factor_steps
from .jump_maps import JumpMap
from .pilot import PATHS, TIMES, Pilot, steep_changes
from .traces import Indices, Lifted, Mask, Traces, shares
from .transport import FEWEST_CARRYING
from .variants import Solved, Variant

_COMPARISONS = [CODES["less"], CODES["less_equal"]]
_OTHER_STEPS = [
    CODES[name]
    for name in ("sign", "floor", "ceil", "rint", "trunc", "fmod", "copysign", "lookup", "arctan2")
]
_DIFFERENTIATED = (
    "drift",
    "diffusion",
    "jump",
    "change",
    "event",
    "domain",
    "payoff",
    "driver",
    "boundary",
    "obstacle",
    "ceiling",
)
_IN_A_STEP = "drift", "diffusion", "jump", "change", "driver"
_KNOT_TIMES = 513  # between which a table's argument counts as linear in t
_NUDGE = 1e-7  # of a state, within which no path should meet a kink
_ROUNDING = 1e-12
_WIDTH = 1 / 4  # of the spread of a step's gap: the first kernel then has a bias of about 0.6%
# Of the usual distance to a bound. A diffusion that stays further on the pilot's paths hardly ever meets it.
_FAR = 1 / 8
# 4 κ θ / ξ² of a square-root factor. Below 1 its tangent's variance grows with the steps, at first slowly.
_LEAST_DIMENSION = 2 / 3
# A kernel may hold this share of the paths, by their density as so many of the nearest show it.
_LOCAL_WIDTH, _NEAREST = 0.2, np.array([8, 16, 32, 64, 128, 256])
_FEW = 4  # paths of the pilot
_MET = 16  # paths of the pilot, which a kernel must hold if its step is higher than the payoff's spread


class Regularity:
    """`rough` marks numbers of the traces. `functions` are those that the adjoint differentiates."""

    def __init__(self, centre: Variant, traces: Traces, moves: Floats) -> None:
        """`moves` are those of the numbers, under one slight move of all parameters."""
        sde, self._traces, self._moves = traces.sde, traces, moves
        self.functions = {name: Lifted.of(traces, name, moves != 0) for name in traces.graphs}
        self.rough: Mask = np.ones(moves.size, bool)
        self.rough[traces.places["x0"]] = False
        for places in (own for one in self.functions.values() for own in one.numbers):
            self.rough[places] = False
        self._d, self._states = sde.shape.d, self.rough[traces.places["x0"]]
        self.has_remote_step = False  # in the payoff: a high one, that few paths come near
        self._pilot, self._controls = Pilot.of(centre), centre.controls
        self._points = self._pilot.points
        self._classify(centre)
        self._linear = isinstance(centre, Solved) and centre.fitter.core.linear
        for name in list(self.functions):
            deadline.check()
            self._examine(name)
        self._spread()
        smooth = (self._plain_jumps or self.maps) and not (
            self._jumping("jump", "change") & self._states
        ).any()
        for j in range(len(sde.measures)):
            rough = not smooth or j in self._rough_sizes or self.reads_solution("gamma")
            self.rough[traces.places[f"measure {j}"]] = rough
        if self.reads_solution("z") and not self._has_all_noises():
            self.rough[traces.places["diffusion"]] = True
        if "domain" in self.functions and not self._smooths_exits(centre):
            self.rough[:] = True
        self.functions = {name: one for name, one in self.functions.items() if self._differentiates(name)}

    def _classify(self, centre: Variant) -> None:
        """The components and the jumps, by how their tangents are stepped."""
        sde, states = self._traces.sde, self._points[1:]
        free = dataclasses.replace(sde, domain=None, monitor=None)
        equation, cuts = forward_equation(free), centre.hierarchy.truncations.at(0)
        scalar = not dataclasses.replace(sde, changes=()).general_jumps
        common = all(one.moment(0) * sde.T >= FEWEST_CARRYING for one in sde.measures)
        tame = scalar and common and all(np.isfinite(one.moment(2)) for one in sde.measures)
        self._plain_jumps, self._rough_sizes = tame and not sde.changes, set[int]()
        self.maps = [
            JumpMap(change, measure, cut, sde.compensated, self._points)
            for change, measure, cut in zip(sde.changes, sde.measures, cuts, strict=False)
            if tame
        ]
        proportional = np.array(_core.proportional(equation))
        self.logarithmic = proportional & (states * sde.x0[:, None] > 0).all(axis=1) & ~self._jumping("jump")
        self.logarithmic &= ~np.any([one.ruins for one in self.maps], axis=0)
        self.logarithmic &= self._controls is None  # since the pilot follows a constant one
        self._sizes = {f"change {j}": one.sizes for j, one in enumerate(self.maps)}
        self.maps *= all(one.nodes is not None for one in self.maps)

        lower, upper = self._pilot.reach.T[..., None]
        bounded = (np.isfinite(lower) | np.isfinite(upper))[:, 0] & ~proportional
        rooted = centre.options.stepping.order == 2 and np.isfinite(factor_steps(free, centre.problem))
        self.roots = bounded & rooted & ~self._jumping("change") & (self._controls is None)
        for i in np.flatnonzero(self.roots).tolist():
            self.roots[i] = self._dimension(i) >= _LEAST_DIMENSION
        room = np.minimum(states - lower, upper - states)
        thrown = np.isfinite(sde.bounds).any(axis=0) & self._jumping("jump", "change", "event")
        thrown |= self._controls is not None
        self._states |= (
            bounded & ~self.roots & (thrown | (room.min(axis=1) <= _FAR * np.median(room, axis=1)))
        )

    def _dimension(self, i: int) -> float:
        """Of a square-root factor, as a squared Bessel process: the least on the pilot's points."""
        sde, (low, high) = self._traces.sde, np.repeat(self._points[None], 2, axis=0)
        low[1 + i], high[1 + i] = 0, self._points[1 + i].mean()
        drift = sde.drift.handle(low)[i]
        if sde.compensated and self._jumping("jump")[i]:
            if not self._plain_jumps:
                return 0.0
            loadings = sde.jump.handle(low).reshape(self._d, -1, PATHS)[i]
            means = np.array([one.mean for one in sde.measures])
            drift = drift - (means[[i]] if sde.shape.diagonal_jump else means) @ loadings
        variance = np.sum(sde.diffusion.handle(high).reshape(self._d, -1, PATHS)[i] ** 2, axis=0)
        return float(np.min(4 * drift * high[1 + i] / variance)) * (1 + _ROUNDING)

    def _has_all_noises(self) -> bool:
        """A Brownian motion that moves nothing is not drawn."""
        sde = self._traces.sde
        return bool(
            sde.diffusion.handle(self._points).reshape(-1, sde.shape.brownians, PATHS).any(axis=(0, 2)).all()
        )

    def reads_solution(self, name: str) -> bool:
        """Whether the driver reads z or gamma, if only with a factor that is 0 here."""
        if (driver := self.functions.get("driver")) is None:
            return False
        z = 1 + self._d + driver.outputs
        gamma = z + driver.outputs * self._traces.sde.shape.brownians
        return bool(
            self._read(driver, driver.graph.outputs)[
                slice(z, gamma) if name == "z" else slice(gamma, driver.inputs - driver.controls)
            ].any()
        )

    def knots(self) -> list[float]:
        """The times at which a moving table passes a knot. Steps could miss a bucket between them."""
        T, found = self._traces.sde.T, set[float]()
        times = np.linspace(0, T, _KNOT_TIMES)
        for name, one in self.functions.items():
            arguments = iter(one.graph.outputs[one.outputs :])
            for table in one.tables if name.startswith((*_IN_A_STEP, "domain", "boundary")) else ():
                for knots in np.split(table[4 : 4 + int(table[0] + table[2])], [int(table[0])]):
                    read = self._read(one, node := next(arguments))
                    if not read[0] or read[1 : one.inputs].any():
                        continue
                    points = np.repeat(self._arguments(name)[:, :1], times.size, axis=1)
                    points[0] = times
                    gaps = one.of_nodes(node)(points) - knots[:, None]
                    knot, k = np.nonzero(np.diff(gaps > 0))
                    found.update(times[k] + times[1] * gaps[knot, k] / (gaps[knot, k] - gaps[knot, k + 1]))
        return sorted(t for t in found if _ROUNDING < t / T < 1 - _ROUNDING)

    def is_constant(self, name: str) -> bool:
        one = self.functions.get(name)
        return one is None or not (one.tables or self._read(one, one.graph.outputs)[: 1 + self._d].any())

    def _differentiates(self, name: str) -> bool:
        kinds = {"jump": self._plain_jumps, "change": bool(self.maps)}
        return name.startswith(_DIFFERENTIATED) and kinds.get(name.split()[0], True)

    def _components(self, name: str) -> Indices:
        """That of each of a function's own inputs, or -1."""
        if name == "payoff":
            return self._pilot.paid_components
        own = np.arange(self.functions[name].inputs) - 1
        return np.where((own < self._d) & (not name.startswith("rho")), own, -1)

    def _arguments(self, name: str) -> Floats:
        """With arbitrary values for y and the like."""
        one = self.functions[name]
        known = self._pilot.paid if name == "payoff" else self._points[: one.inputs]
        if name.startswith(_IN_A_STEP):  # which never reads a factor on its bound
            known = known + np.append(0, self.roots * known[1:].mean(axis=1) / 4)[:, None]
        if name in self._sizes:
            known = np.vstack([known, self._sizes[name]])
        others = np.concatenate([shares(one.inputs - len(known)), one.constants, np.zeros(len(one.tables))])
        arguments = np.vstack([known, np.repeat(others[:, None], PATHS, axis=1)])
        if one.controls and self._controls is not None:
            arguments[one.inputs - one.controls : one.inputs] = self._controls[
                :, np.arange(PATHS) % self._controls.shape[1]
            ]
        return arguments

    def _slot_moves(self, one: Lifted) -> Floats:
        """A column over all inputs."""
        moves = [self._moves[own[0]] if own.size == 1 else abs(self._moves[own]).max() for own in one.numbers]
        return np.append(np.zeros(one.inputs), moves)[:, None]

    @staticmethod
    def _read(one: Lifted, nodes: Any) -> Mask:
        function = one.of_nodes(nodes) if np.size(nodes) else None
        return np.array([function is not None and function.reads(i) for i in range(one.graph.inputs)], bool)

    def _roughen(self, name: str, inputs: Mask) -> None:
        one, components = self.functions[name], self._components(name)
        self._states[components[inputs[: one.inputs] & (components >= 0)]] = True
        for i in np.flatnonzero(inputs[one.inputs :]):
            self.rough[one.numbers[i]] = True
        if name in ("driver", "obstacle", "ceiling") and inputs[1 + self._d : one.inputs].any():
            self.rough[:] = True  # everything moves y
        if name.startswith("change") and inputs[1 + self._d]:
            self._rough_sizes.add(int(name.split()[1]))

    def _jumping(self, *kinds: str) -> Mask:
        """The components that functions of those kinds may move."""
        moved = np.zeros(self._d, bool)
        for name, one in self.functions.items():
            if name.startswith(kinds):
                nodes = np.reshape(one.graph.outputs[: one.outputs], (self._d, -1))
                moved |= (
                    (one.graph.nodes[nodes, 0] != CODES["constant"]) | (one.graph.values[nodes] != 0)
                ).any(1)
        return moved

    def _examine(self, name: str) -> None:
        one, arguments = self.functions[name], self._arguments(name)
        nodes, own = one.graph.nodes, one.graph.outputs[: one.outputs]
        function, read = one.of_nodes(own), self._read(one, own)
        if not self._differentiates(name):
            if name.startswith("change") and self._keeps_tangent(function, one.inputs, arguments):
                read[: one.inputs] = False
            return self._roughen(name, read)
        if name == "domain" and self._read(one, one.graph.outputs[one.outputs :])[1 : 1 + self._d].any():
            self._roughen(name, np.arange(read.size) >= read.size - len(one.tables))  # its normal would move
        steps, comparisons = (
            np.flatnonzero(np.isin(nodes[:, 0], ops)) for ops in (_OTHER_STEPS, _COMPARISONS)
        )
        self._roughen(name, self._read(one, steps if name == "payoff" else np.append(steps, comparisons)))
        if not read[: one.inputs].any() and len(one.graph.nodes) <= len(own):
            return None  # an array of constants
        components = self._components(name)
        free = np.append((components >= 0) & ~self._states[components], np.zeros(len(one.numbers), bool))[
            :, None
        ]
        spreads = np.where(arguments.std(axis=1) > 0, arguments.std(axis=1), 1)[:, None] + abs(arguments)
        nudge = _NUDGE * free * spreads * np.random.default_rng(0).normal(
            size=arguments.shape
        ) + self._slot_moves(one)
        free[0] |= name != "payoff"
        free[1 + self._d : 2 + self._d] |= name in self._sizes
        if (
            name not in ("obstacle", "ceiling", "domain", "driver")
            and not np.isfinite(function(arguments)).all()
        ):
            self.rough[:] = True
        elif (
            _has_atom_on_kink(function, arguments, nudge)
            or steep_changes(
                one.of_nodes([*own, *steps, *comparisons]),
                len(own),
                self._pilot.stretched(arguments, components),
                free,
            ).any()
        ):
            self._roughen(name, read)
        elif name == "payoff" and comparisons.size and not self._smooths_steps(comparisons, arguments, nudge):
            self._roughen(name, self._read(one, comparisons))
        elif name == "driver" and self._linear and not self._stays_affine(function, arguments):
            self._roughen(name, np.arange(read.size) >= one.inputs)  # since no search has tested the fit
        return None

    def _keeps_tangent(self, change: _core.Function, inputs: int, arguments: Floats) -> bool:
        """Whether a jump adds the same to each component or its logarithm, wherever it starts."""
        arguments = arguments.copy()
        arguments[1 + self._d : inputs] = np.outer(
            shares(inputs - 1 - self._d), np.sinh(np.linspace(-5, 5, PATHS)) / 100
        )
        others = arguments.copy()
        others[1 : 1 + self._d] = np.roll(arguments[1 : 1 + self._d], 1, axis=1) * shares(self._d)[:, None]
        here, there = (
            change(one) / np.where(self.logarithmic[:, None], one[1 : 1 + self._d], 1)
            for one in (arguments, others)
        )
        return bool(np.allclose(here, there, rtol=_ROUNDING, atol=0))

    def _stays_affine(self, driver: _core.Function, arguments: Floats) -> bool:
        """In y, z and gamma, at other values of its constants."""
        one = self.functions["driver"]
        arguments, along = arguments.copy(), np.zeros((len(arguments), 1))
        arguments[one.inputs :] += shares(len(one.numbers))[:, None] / 8
        along[1 + self._d : one.inputs, 0] = 3 * shares(one.inputs - 1 - self._d)[::-1]
        low, middle, high = (driver(arguments + side * along) for side in (-1, 0, 1))
        return bool((abs(low + high - 2 * middle) <= _ROUNDING * (abs(low) + abs(high) + abs(middle))).all())

    def _smooths_steps(self, rows: Indices, arguments: Floats, nudge: Floats) -> bool:
        """Gives each of the payoff's steps a switch and a width. One step is flipped at a time, so no path
        may lie on two, unless they are the same. Nor may a gap have an atom nearby."""
        payoff = self.functions["payoff"]
        operands = payoff.of_nodes(payoff.graph.nodes[rows, 1:3])
        gaps, nudged = (
            np.diff(operands(one).reshape(-1, 2, PATHS), axis=1)[:, 0]
            for one in (arguments, arguments + nudge)
        )
        groups: dict[bytes, list[int]] = {}
        for i in np.flatnonzero((gaps != nudged).any(axis=1) & (gaps.std(axis=1) > 0)):
            groups.setdefault(abs(nudged[i]).tobytes(), []).append(int(i))
        gaps = gaps[[group[0] for group in groups.values()]]
        widths = _widths(gaps)
        near = np.where(abs(gaps) < 2 * widths[:, None], abs(gaps), np.nan)
        if any((np.diff(np.sort(near, axis), axis=axis) == 0).any() for axis in (0, 1)):
            return False
        smoothed = payoff.with_steps([rows[group].tolist() for group in groups.values()])
        function = smoothed.of_nodes(smoothed.graph.outputs[: payoff.outputs])

        def paid(negated: int) -> Floats:
            return function(
                np.vstack([arguments, np.repeat(np.arange(len(gaps))[:, None] == negated, PATHS, axis=1)])
            )

        # The search narrows a wide kernel, but would not notice one that no path meets.
        reach, usual = np.sort(abs(gaps), axis=1)[:, _MET], paid(-1)
        for j in np.flatnonzero(reach > widths).tolist():
            heights = abs(paid(j) - usual)[:, abs(gaps[j]) <= reach[j]].mean(axis=1)
            if (heights > usual.std(axis=1)).any():
                widths[j], self.has_remote_step = reach[j], True
        self.functions["payoff"] = dataclasses.replace(smoothed, widths=widths.tolist())
        return True

    def _smooths_exits(self, centre: Variant) -> bool:
        """By the chance that a bridge stays inside, which takes a diffusion across each side; or at given
        times by a kernel. A path payoff would read the state at the exit."""
        sde, domain = self._traces.sde, self.functions["domain"]
        assert sde.domain is not None
        sides = sde.domain.handle
        if not isinstance(centre, Solved) or sde.events or sides(np.append(0, sde.x0)[:, None]).min() <= 0:
            return False
        if sde.monitor is not None:
            gap = np.diff(sde.monitor[sde.monitor > 0], prepend=0).min(initial=sde.T) / sde.T
            widths = _widths(sides(self._points)[:, 1 :: TIMES.size]) * np.sqrt(gap / TIMES[1])
            self.functions["domain"] = dataclasses.replace(domain, widths=widths.tolist())
            return bool((widths > 0).all())
        a = sde.diffusion.handle(self._points).reshape(self._d, -1, PATHS)
        noise = np.einsum("ijp,j->ip", a, shares(a.shape[1])) * (
            shares(self._d)[:, None] if a.shape[1] == 1 else 1
        )
        here, moved = sides(self._points), sides(self._points + _NUDGE * np.vstack([np.zeros(PATHS), noise]))
        boundary = self.functions.get("boundary")
        reads_x = boundary is not None and self._read(boundary, boundary.graph.outputs)[1 : 1 + self._d].any()
        return bool((here != moved).mean(axis=1).min() > 1 - _FEW / PATHS) and not reads_x

    def _spread(self) -> None:
        """What moves a rough component is rough."""
        done = np.zeros(self._d, bool)
        while (new := self._states & ~done).any():
            done |= new
            for name, one in self.functions.items():
                if name.startswith(("drift", "diffusion", "jump", "change", "event")):
                    self._roughen(
                        name,
                        self._read(one, np.reshape(one.graph.outputs[: one.outputs], (self._d, -1))[new]),
                    )


def _widths(gaps: Floats) -> Floats:
    """A share of each gap's spread, or less where its density has a narrow peak at 0."""
    with np.errstate(invalid="ignore"):
        nearest = np.sort(abs(gaps), axis=1)[:, _NEAREST[gaps.shape[1] > _NEAREST]]
        local = np.min(nearest * gaps.shape[1] / _NEAREST[: nearest.shape[1]], axis=1, initial=np.inf)
        return np.asarray(np.nan_to_num(np.fmin(_WIDTH * gaps.std(axis=1), _LOCAL_WIDTH * local), posinf=0))


def _has_atom_on_kink(function: _core.Function, arguments: Floats, nudge: Floats) -> bool:
    """As a state without noise may. The value then has a kink too."""
    low, middle, high = (function(arguments + side * nudge) for side in (-1, 0, 1))
    bent = abs(low + high - 2 * middle) > abs(high - low) / 100 + _ROUNDING * np.nan_to_num(
        abs(middle), posinf=0
    ).mean(axis=1, keepdims=True)
    return bool(bent.sum(axis=1).max() >= _FEW)
