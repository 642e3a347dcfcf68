"""A plain finite-difference solver for one and two dimensions, which shares no code with the library.

`solve(Equation(...))` gives y0 and its error. Arguments mean what those of `SDE` and `FBSDE` do. Differences
are of second order, with shortened arms at the domain's sides (Shortley and Weller). Steps are Alexander's
two implicit stages, in which the long jumps and the driver are iterated. A feature must be wider than the
coarsest grid's cells and steps, or have its times in `breaks`.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

Rule = Callable[[int], tuple[np.ndarray, np.ndarray]]  # from a refinement of 1, 2 or 4 to sizes and weights

STAGE = 1 - np.sqrt(0.5)  # the share of a step that makes two stages L-stable and of second order
SHORTEST_ARM = 1e-7  # in cells, for a node that lies on a side
CELL_POINTS = {1: 64, 2: 8}  # along each axis, over which a function with steps is averaged
SETTLED, MOST_ITERATIONS = 1e-10, 500


def atoms(sizes, weights) -> Rule:
    """Vector sizes have their components first."""
    return lambda refinement: (np.asarray(sizes, float), np.asarray(weights, float))


def density(function, *ends, nodes=16, power=1) -> Rule:
    """A Lévy density between 0 and each of `ends`. A `power` of 4 suits one that is unbounded at 0."""

    def rule(refinement):
        s, weights = special.roots_sh_legendre(nodes * refinement)
        sizes = np.outer(ends, s**power)
        return sizes.ravel(), (function(sizes) * abs(sizes) * power * weights / s).ravel()

    return rule


def product(first: Rule, second: Rule) -> Rule:
    """Vector sizes with independent components."""

    def rule(refinement):
        (a, v), (b, w) = first(refinement), second(refinement)
        return np.reshape(np.meshgrid(a, b, indexing="ij"), (2, -1)), np.outer(v, w).ravel()

    return rule


@dataclass(frozen=True)
class Jumps:
    """One measure. `rho` is the integrand rho(e) * change."""

    rule: Rule
    jump: Callable = lambda t, x, e: e
    intensity: Any = 1
    integrand: Callable | None = None


@dataclass(frozen=True)
class Equation:
    """`box` is (lower, upper), around nearly all paths. In two dimensions `diffusion` gives two rows.
    `gamma` has an entry for each of `jumps` that has an integrand. `homogeneous` saves time: it says that
    only `driver`, `integrand` and the functions of listed times read t.

    If `terminal` gives a list, Y is a system.
    An obstacle that `reads_y`, as a ceiling then does, takes (t, x, y). Both need `exercise` times."""

    x0: Any
    T: float
    box: tuple[Any, Any]
    terminal: Any
    drift: Any = 0
    diffusion: Any = 0
    jumps: Sequence[Jumps] = ()
    compensated: bool = True
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    domain: Callable | None = None
    monitor: Sequence[float] | None = None
    events: Sequence[tuple[Sequence[float], Callable]] = ()
    driver: Callable | None = None
    boundary: Any = 0
    obstacle: Callable | None = None
    exercise: Sequence[float] | None = None
    breaks: Sequence[float] = ()
    homogeneous: bool = False
    ceiling: Callable | None = None
    reads_y: bool = False

    @cached_property
    def axis(self):
        """That of the components of Y."""
        return self.at_end(np.reshape(self.x0, (-1, 1)).astype(float)).shape[:-1]

    def at_end(self, x):
        return self.read(lambda t, x: _called(self.terminal, x), self.T, x)

    def rows(self, function, t, x, *more):
        """One for each component of Y."""
        return np.broadcast_to(self.read(function, t, x, *more), (*(self.axis or (1,)), *x.shape[1:]))

    def component(self, i):
        """What the generator reads."""

        def own(function):
            return lambda t, x: self.rows(function, t, x if np.ndim(self.x0) else x[None])[i]

        return replace(self, boundary=own(self.boundary), obstacle=self.obstacle and own(self.obstacle))

    @property
    def stops_always(self):
        return self.domain is not None and self.monitor is None

    @property
    def american(self):
        return self.obstacle is not None and self.exercise is None

    def read(self, function, t, x, *more):
        """At points of shape (d, ...). The axes of the function's own entries come first."""

        def filled(value):
            if isinstance(value, list | tuple):
                return np.array([filled(entry) for entry in value])
            return value + np.zeros(x.shape[1:])

        if not callable(function):
            return filled(np.asarray(function, float).tolist())
        return filled(function(t, x if np.ndim(self.x0) else x[0], *more))

    def sides(self, t, x):
        return self.read(self.domain, t, x).reshape(-1, *x.shape[1:])

    def outside(self, t, x):
        return self.sides(t, x).min(axis=0) < 0


class Answer(NamedTuple):
    y0: Any
    error: Any


class _Grid:
    def __init__(self, lower, gap, counts):
        self.lower, self.gap, self.counts = lower[:, None], gap[:, None], counts[:, None]
        self.index = np.indices(counts).reshape(len(counts), -1)
        self.x = self.lower + self.gap * self.index
        self.d, self.size = self.index.shape

    def flat(self, index):
        return np.ravel_multi_index(tuple(index), self.counts.ravel(), mode="clip")

    def holds(self, index):
        return np.all((index >= 0) & (index < self.counts), axis=0)

    def interpolation(self, points):
        """The matrix of cubic interpolation, which is constant beyond the box."""
        place = np.clip((points.reshape(self.d, -1) - self.lower) / self.gap, 0, self.counts - 1)
        first = np.clip(place.astype(int) - 1, 0, self.counts - 4)
        s = place - first
        lagrange = [reduce(np.multiply, [(s - j) / (i - j) for j in range(4) if j != i]) for i in range(4)]
        corners = list(itertools.product(range(4), repeat=self.d))
        weights = [reduce(np.multiply, [lagrange[i][axis] for axis, i in enumerate(c)]) for c in corners]
        columns = [self.flat(first + np.array(c)[:, None]) for c in corners]
        rows = len(corners) * np.arange(s.shape[1] + 1)
        entries = np.transpose(weights).ravel(), np.transpose(columns).ravel(), rows
        return sparse.csr_array(entries, shape=(s.shape[1], self.size))

    def cell_means(self, function):
        along = (np.arange(CELL_POINTS[self.d]) + 0.5) / CELL_POINTS[self.d] - 0.5
        offsets = np.array(list(itertools.product(along, repeat=self.d))).T
        room = np.minimum(self.index, self.counts - 1 - self.index) > 0  # no function is read beyond the box
        return function(self.x[:, None] + (self.gap * room)[:, None] * offsets[..., None]).mean(axis=-2)


class _Arm(NamedTuple):
    """From each node to a neighbour, or to the side that lies between. `known` is y on that side."""

    column: np.ndarray
    length: np.ndarray
    exists: np.ndarray
    cut: np.ndarray
    known: np.ndarray

    def change(self, y):
        return np.where(self.cut, self.known, y[self.column]) - y


class _Landing(NamedTuple):
    """Where one measure's jumps lead. Arrays have the shape (sizes, nodes)."""

    sizes: np.ndarray
    rates: np.ndarray
    long_rates: np.ndarray
    interpolation: Any
    outside: np.ndarray
    known: np.ndarray

    def values(self, y):
        return np.where(self.outside, self.known, (self.interpolation @ y).reshape(self.rates.shape))


class _Generator:
    """The equation at one time."""

    def __init__(self, equation, grid, refinement, t):
        self.equation, self.grid, self.t = equation, grid, t
        d, x = grid.d, grid.x
        self.outside = equation.outside(t, x) if equation.stops_always else np.zeros(grid.size, bool)
        self.known = equation.read(equation.boundary, t, x)
        noise = equation.read(equation.diffusion, t, x)
        self.noise = noise if noise.ndim == 3 else np.eye(d)[..., None] * noise
        # Both in cells. The compensator and the jumps that are shorter than a cell are added to them.
        self.drift = equation.read(equation.drift, t, x) / grid.gap
        self.covariance = np.einsum("ikn,jkn->ijn", *[self.noise / grid.gap[..., None]] * 2)
        self.landings = [self._land(jumps, refinement) for jumps in equation.jumps]
        self.axes = [(self._arm(axis), self._arm(-axis)) for axis in np.eye(d, dtype=int)]
        self.matrix, self.source = self._assemble()
        self.factors = {}

    def _land(self, jumps, refinement):
        equation, grid, t = self.equation, self.grid, self.t
        sizes, weights = jumps.rule(refinement)
        rates = weights[:, None] * equation.read(jumps.intensity, t, grid.x)
        start = np.broadcast_to(grid.x[:, None], (grid.d, *rates.shape))
        change = np.broadcast_to(equation.read(jumps.jump, t, start, sizes[..., None]), start.shape)
        end, cells = start + change, change / grid.gap[..., None]
        outside = equation.outside(t, end) if equation.stops_always else np.zeros(rates.shape, bool)
        short = np.all(abs(cells) < 0.5, axis=0) & ~outside
        self.drift = self.drift + np.sum(rates * (1.0 * short - equation.compensated) * cells, axis=1)
        self.covariance = self.covariance + np.einsum("kn,ikn,jkn->ijn", rates * short, cells, cells)
        known = equation.read(equation.boundary, t, end)
        return _Landing(sizes[..., None], rates, rates * ~short, grid.interpolation(end), outside, known)

    def _arm(self, direction):
        equation, grid, t = self.equation, self.grid, self.t
        index, step = grid.index + direction[:, None], grid.gap * direction[:, None]
        length, cut, known = np.ones(grid.size), np.zeros(grid.size, bool), np.zeros(grid.size)
        if equation.stops_always:
            here, there = equation.sides(t, grid.x), equation.sides(t, grid.x + step)
            crossed = (there < 0) & ~self.outside
            shares = np.ones(here.shape)
            shares[crossed] = here[crossed] / (here[crossed] - there[crossed])
            length, cut = np.maximum(shares.min(axis=0), SHORTEST_ARM), crossed.any(axis=0)
            known = equation.read(equation.boundary, t, grid.x + length * step)
            if equation.american:  # the holder may stop just before
                known = np.maximum(known, equation.read(equation.obstacle, t, grid.x + length * step))
        return _Arm(grid.flat(index), length, grid.holds(index) | cut, cut, known)

    def _terms(self):
        """Arms and their weights: the generator is the sum of weight * arm.change(y)."""

        def second_difference(up, down, variance):
            weight = variance * (up.exists & down.exists) / (up.length + down.length)
            return [(up, weight / up.length), (down, weight / down.length)]

        cross = self.covariance[0, 1] if self.grid.d == 2 else 0
        for sign in (1, -1) if np.any(cross) else ():
            diagonal = np.array([1, sign])
            yield from second_difference(
                self._arm(diagonal), self._arm(-diagonal), np.maximum(sign * cross, 0)
            )
        for i, (up, down) in enumerate(self.axes):
            drift, variance = self.drift[i], self.covariance[i, i]
            yield from second_difference(up, down, variance - abs(cross))
            noisy = abs(drift) <= variance
            for sign, arm, other in ((1, up, down), (-1, down, up)):
                far = self._arm(2 * sign * np.eye(self.grid.d, dtype=int)[i])
                two_nodes, speed = far.exists & ~far.cut, arm.exists * np.maximum(sign * drift, 0)
                # Two thirds central and a third upwind are of third order, and stable without noise.
                # A side that the drift leads away from counts only if the noise can reach it.
                share = other.exists * (noisy | ~other.cut) * np.where(two_nodes, 2 / 3, noisy)
                central, upwind = speed * share / (arm.length + other.length), speed * (1 - share)
                yield arm, central * other.length / arm.length
                yield other, -central * arm.length / other.length
                yield arm, upwind * np.where(two_nodes, 2, 1 / arm.length)
                yield far, upwind * two_nodes * -0.5

    def _assemble(self):
        nodes, inside = np.arange(self.grid.size), ~self.outside
        arms, weights = zip(*self._terms(), strict=True)
        weights, cut = np.array(weights) * inside, np.array([arm.cut for arm in arms])
        leaving = weights.sum(axis=0) + inside * sum(one.long_rates.sum(axis=0) for one in self.landings)
        entries = np.append(weights * ~cut, -leaving)
        places = np.tile(nodes, len(arms) + 1), np.append([arm.column for arm in arms], nodes)
        source = np.sum(weights * cut * [arm.known for arm in arms], axis=0)
        return sparse.csc_array((entries, places), shape=(nodes.size,) * 2), source

    def _slope(self, y, up, down):
        """In cells."""
        forward, backward = up.change(y) / up.length, -down.change(y) / down.length
        a, b = down.length * up.exists, up.length * down.exists
        return (a * forward + b * backward) / (a + b)

    def explicit_parts(self, t, y):
        """What the long jumps bring, z and gamma."""
        equation, grid = self.equation, self.grid
        total, gamma = np.zeros(grid.size), []
        for jumps, landing in zip(equation.jumps, self.landings, strict=True):
            after = landing.values(y)
            total += np.sum(landing.long_rates * after, axis=0)
            if jumps.integrand:
                start = np.broadcast_to(grid.x[:, None], (grid.d, *after.shape))
                terms = equation.read(jumps.integrand, t, start, after - y, landing.sizes)
                gamma.append(np.sum(landing.rates * terms, axis=0))
        gradient = np.array([self._slope(y, *arms) for arms in self.axes]) / grid.gap
        z = np.einsum("in,ikn->kn", gradient, self.noise)
        return total, z if np.ndim(equation.x0) else z[0], gamma

    def inverse(self, dt, right):
        """Solves y = right + dt * (the generator without the long jumps' landings at y)."""
        diagonal = 1 - dt * self.matrix.diagonal()  # rows are divided by it, since a short arm makes it huge
        if dt not in self.factors:
            system = sparse.diags(1 / diagonal) @ (sparse.identity(self.grid.size) - dt * self.matrix)
            self.factors[dt] = splu(sparse.csc_array(system))
        return self.factors[dt].solve(np.where(self.outside, self.known, right + dt * self.source) / diagonal)


def _implicit_step(equation, generators, t, dt, given, y):
    """Solves y = given + dt * (the generator and the driver at y), from a guess."""
    for _ in range(MOST_ITERATIONS):
        parts = [one.explicit_parts(t, row) for one, row in zip(generators, y, strict=True)]
        total, z, gamma = zip(*parts, strict=True)
        if equation.driver:
            arguments = (y, np.array(z), np.array(gamma)) if equation.axis else (y[0], z[0], gamma[0])
            total = np.array(total) + equation.rows(equation.driver, t, generators[0].grid.x, *arguments)
        right = given + dt * np.array(total)
        y, before = np.array([one.inverse(dt, row) for one, row in zip(generators, right, strict=True)]), y
        if not (equation.jumps or equation.driver) or abs(y - before).max() <= SETTLED * abs(y).max():
            return y
    raise ArithmeticError(f"the step at t = {t} does not settle: take more steps")


def _before_date(equation, grid, t, y):
    """A holder may exercise, then the events happen, and then the domain is looked at."""

    def monitored(x):
        staying = (y @ grid.interpolation(x).T).reshape(-1, *x.shape[1:])
        return np.where(equation.outside(t, x), equation.read(equation.boundary, t, x), staying)

    if equation.monitor is not None and t in equation.monitor:
        y = grid.cell_means(monitored)
    for function in reversed([function for times, function in equation.events for s in times if s == t]):
        after = equation.read(function, t, grid.x).reshape(grid.x.shape)
        y = y @ grid.interpolation(after).T
        if equation.stops_always:
            y = np.where(equation.outside(t, after), equation.read(equation.boundary, t, after), y)
    if equation.american or (equation.exercise is not None and t in equation.exercise):
        going_on = [y if equation.axis else y[0]] * equation.reads_y
        for function, choose in ((equation.obstacle, np.maximum), (equation.ceiling, np.minimum)):
            y = choose(y, equation.read(function, t, grid.x, *going_on)) if function else y
    return y


def _y0(equation, grid, steps, refinement):
    listed = [equation.breaks, equation.monitor, equation.exercise, *(times for times, _ in equation.events)]
    dates = np.unique(np.concatenate([[0, equation.T], *(times for times in listed if times is not None)]))
    y = grid.cell_means(equation.at_end).reshape(-1, grid.size)
    push = np.zeros_like(y)  # the rate at which the obstacle raises y, after Ikonen and Toivanen

    def generators_at(t):
        if equation.axis and equation.stops_always:  # each has its own values on the sides
            return [_Generator(equation.component(i), grid, refinement, t) for i in range(len(push))]
        own = replace(equation, boundary=0) if equation.axis else equation
        return [_Generator(own, grid, refinement, t)] * len(push)

    first = cache(lambda: generators_at(0.0))

    def stage(t, dt, given, guess):
        generators = first() if equation.homogeneous else generators_at(t)
        y = _implicit_step(equation, generators, t, dt, given + dt * push, guess)
        if not equation.american:
            return y
        free, inside = y - dt * push, ~generators[0].outside
        push[:] = np.maximum(equation.read(equation.obstacle, t, grid.x) - free, 0) * inside / dt
        return free + dt * push

    for late, early in itertools.pairwise(dates[::-1]):
        y = _before_date(equation, grid, late, y)
        count = refinement * max(2, round(steps * (late - early) / equation.T))
        dt = (late - early) / count
        for t in late - dt * np.arange(count):
            middle = stage(t - STAGE * dt, STAGE * dt, y, y)
            end = max(t - dt, early + 1e-9 * dt)  # functions are read on this side of a break
            y = stage(end, STAGE * dt, y + (middle - y) * (1 - STAGE) / STAGE, middle)
    start = np.reshape(equation.x0, (-1, 1)).astype(float)
    return (_before_date(equation, grid, 0.0, y) @ grid.interpolation(start).T).reshape(equation.axis)[()]


def _called(terminal, x):
    return terminal(x) if callable(terminal) else terminal


def solve(equation: Equation, cells: int = 50, steps: int = 16) -> Answer:
    """Extrapolates from 1, 2 and 4 times the `cells` along each axis, the `steps` and the rules' nodes.

    The error is the last change, or a quarter of the one before, plus what a box twice as wide changes."""
    lower, upper = (np.broadcast_to(end, np.size(equation.x0)).astype(float) for end in equation.box)
    gap, counts = (upper - lower) / cells, np.full(lower.size, cells)
    coarse, middle, fine = (_y0(equation, _Grid(lower, gap / n, counts * n + 1), steps, n) for n in (1, 2, 4))
    rooms = lower - equation.bounds[0], equation.bounds[1] - upper
    below, above = (np.minimum(room / gap, cells // 2).astype(int) for room in rooms)
    wide = _y0(equation, _Grid(lower - below * gap, gap, counts + below + above + 1), steps, 1)
    first, last = middle - coarse, fine - middle
    agree = first * last > 0
    ratio = np.where(agree, np.clip(first / np.where(agree, last, 1), 2, 4), np.inf)  # of orders 1 to 2
    return Answer(fine + last / (ratio - 1), np.maximum(abs(last), abs(first) / 4) + abs(wide - coarse))
