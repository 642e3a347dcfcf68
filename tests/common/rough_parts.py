"""What rough problems are made of: their scales, payoffs, laws and courses in time."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

import reference

POINTS_PER_DEVIATION = 100  # of a lattice: the midpoint rule is then right to about 1e-5 of a payoff's spread
LATTICE_ERROR = 3e-5


def positive(x):
    return np.maximum(x, 0)


def gauss_rule(edges, nodes=12):
    """Nodes and weights for an integral over the panels between `edges`."""
    (s, weights), widths = special.roots_sh_legendre(nodes), np.diff(edges)[:, None]
    return (np.asarray(edges)[:-1, None] + widths * s).ravel(), (widths * weights).ravel()


class Known(NamedTuple):
    """`unsure` bounds the error of `value`. `spread` is about the standard deviation of one path's payoff."""

    value: float
    spread: float
    unsure: float = 0.0

    @classmethod
    def chance(cls, p, unsure=0.0):
        return cls(p, np.sqrt(max(p * (1 - p), 1e-6)), unsure)

    @classmethod
    def solved(cls, equation, spread=None, **sizes):
        """By finite differences. With no `spread` it is a chance."""
        value, error = reference.solve(equation, **sizes)
        return cls.chance(value, error) if spread is None else cls(value, spread, error)


@dataclass(frozen=True)
class Model:
    """The arguments of `SDE` and `FBSDE`, with a function of nothing that builds `levy`.
    A jump map is named `change`. An error whose message holds `refusal` is as good as an answer."""

    forward: dict[str, Any]
    terminal: Callable
    known: Known
    backward: dict[str, Any] = field(default_factory=dict)
    refusal: str | None = None


class Law(NamedTuple):
    """Rising points and their chances."""

    points: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, mean, noise, exponent=lambda u: 0, reach=0.0):
        """Of a normal variable of deviation `noise`, plus one within `reach` of 0 that has the
        characteristic function exp(exponent(u))."""
        gap = noise / POINTS_PER_DEVIATION
        count = 2 ** int(np.ceil(np.log2(2 * (8 * noise + reach) / gap)))
        u = 2 * np.pi * np.fft.rfftfreq(count, gap)
        u = u[u * noise < 9]
        chances = np.fft.irfft(np.conj(np.exp(exponent(u) - (u * noise) ** 2 / 2)), count)
        chances = np.fft.fftshift(np.where(chances > 1e-14 * chances.max(), chances, 0))
        return cls(mean + gap * (np.arange(count) - count // 2), chances)

    @classmethod
    def with_jumps(cls, mean, noise, sizes, counts):
        """With a Poisson number of jumps of each size, whose means are `counts`."""
        drift, spread = counts @ sizes, np.sqrt(counts @ sizes**2)

        def exponent(u):
            turns = 1j * np.outer(u, sizes)
            return (np.expm1(turns) - turns) @ counts

        return cls.of(mean + drift, noise, exponent, 8 * spread + 6 * abs(sizes).max())

    def mean(self, function):
        values = 1.0 * function(self.points)
        mean = self.chances @ values
        spread = np.sqrt(self.chances @ (values - mean) ** 2)
        return Known(mean, spread, LATTICE_ERROR * spread)

    def level(self, chance):
        """Midway between two points, and exceeded with about this chance."""
        beyond = np.cumsum(self.chances[::-1])[::-1]
        i = np.clip(np.count_nonzero(beyond >= chance) - 1, 1, None)
        return (self.points[i - 1] + self.points[i]) / 2


class Course(NamedTuple):
    """A function of t with values in [0, 1], and a rule for integrals over [0, T] that resolves it."""

    function: Callable
    times: np.ndarray
    weights: np.ndarray

    def integral(self, of=lambda p: p):
        return self.weights @ of(self.function(self.times))


class Draw:
    """The random choices of one problem. `T` and `length` are its units of time and of x."""

    def __init__(self, rng, kinked, correlated, rare):
        self.rng, self.kinked, self.correlated, self.rare = rng, kinked, correlated, rare
        self.T, self.length = self.scale(0.1), self.scale(0.01)
        self.x0 = self.length * self.choice(0, self.sign() * self.scale(0.01))
        self.noise = self.length / np.sqrt(self.T)  # moves x by one length in the time T
        self.chance = self.scale(1e-5) if rare else rng.uniform(0.15, 0.7)

    def scale(self, least):
        """Log-uniform over the four decades from `least`."""
        return least * 10 ** self.rng.uniform(0, 4)

    def choice(self, *options):
        return options[self.rng.integers(len(options))]

    def sign(self):
        return self.choice(-1, 1)

    def correlation(self):
        return self.sign() * (1 - self.scale(1e-4)) if self.correlated else 0.0

    def payoff(self, law, bounded=False):
        """A kink, a step or a smooth function, which pays with about the problem's `chance`."""
        level, width = law.level(self.chance), law.mean(lambda x: x).spread
        if self.kinked:
            ramp = lambda x: np.clip((x - level) / width, 0, 1) if bounded else positive(x - level) / width
            return self.choice(ramp, lambda x: 1.0 * (x > level))
        if self.rare:
            return lambda x: (1 + np.tanh(4 * (x - level) / width)) / 2
        return lambda x: np.sin((x - level) / width + 0.5)

    def model(self, law, **forward):
        """The mean of a payoff, where X ends with this law."""
        payoff = self.payoff(law)
        return Model(forward, payoff, law.mean(payoff))

    def pulse(self):
        width = self.T * self.scale(1e-4) / 2
        centre = self.T * self.rng.uniform(0.02, 0.98)
        if self.kinked:
            function = lambda t: np.where(abs(t - centre) < width, 1.0, 0.0)
        else:
            function = lambda t: np.exp(-(((t - centre) / width) ** 2))
        return self._course(function, centre + width * np.arange(-6, 7))

    def season(self):
        """Often with a whole number of periods, which regular grids meet at one phase."""
        periods = self.scale(0.1)
        period = self.T / self.choice(periods, np.ceil(periods), 2 ** np.ceil(np.log2(periods)))
        crest = self.choice(0, 0.25, self.rng.uniform()) * min(period, self.T)
        wave = lambda t: np.cos(2 * np.pi * (t - crest) / period)
        function = (lambda t: positive(wave(t))) if self.kinked else lambda t: (1 + wave(t)) / 2
        return self._course(function, np.arange(crest - period, self.T, period / 4))

    def step(self):
        """On for a share of the time, at its start or its end."""
        share, early = self.scale(1e-4) * 0.9, self.choice(True, False)
        moment = self.T * (share if early else 1 - share)
        return self._course(lambda t: np.where(t < moment, 1.0 * early, 1.0 - early), [moment])

    def _course(self, function, edges):
        edges = np.concatenate([edges, np.linspace(0, self.T, 9), self.T * np.geomspace(1e-6, 0.1, 16)])
        return Course(function, *gauss_rule(np.unique(np.clip(edges, 0, self.T))))


def with_second_component(model: Model, draw: Draw) -> Model:
    """The same answer from two correlated components, whose difference is the scalar state."""
    correlation, forward, backward = draw.correlation(), dict(model.forward), dict(model.backward)
    shared, own = draw.noise * draw.rng.uniform(0.3, 3) * np.array([correlation, np.sqrt(1 - correlation**2)])

    def mapped(value, result=lambda value: value):
        if not callable(value):
            return result(value)
        return lambda t, x: result(value(t, x[0] - x[1]))

    def event(function):
        return lambda t, x: [function(t, x[0] - x[1]) + x[1], x[1]]

    forward["x0"] = [forward["x0"], 0]
    forward["drift"] = mapped(forward.get("drift", 0), lambda b: [b, 0])
    forward["diffusion"] = mapped(forward.get("diffusion", 0), lambda a: [[a + shared, own], [shared, own]])
    if change := forward.pop("change", None):
        forward["change"] = lambda t, x, e: [change(t, x[0] - x[1], e), 0]
    elif "levy" in forward:
        forward["jump"] = mapped(forward.get("jump", 1), lambda h: [h, 0])
    if "events" in forward:
        forward["events"] = [(times, event(function)) for times, function in forward["events"]]
    for arguments in (forward, backward):
        for name in arguments.keys() & {"domain", "intensity", "obstacle", "boundary"}:
            arguments[name] = mapped(arguments[name])
    if driver := backward.get("driver"):
        backward["driver"] = lambda t, x, y, z, gamma: driver(t, x[0] - x[1], y, z[0], gamma)
    if integrand := backward.get("integrand"):
        backward["integrand"] = lambda t, x, change, e: integrand(t, x[0] - x[1], change, e)
    return replace(model, forward=forward, terminal=lambda x: model.terminal(x[0] - x[1]), backward=backward)


def in_units(model: Model, unit: float) -> Model:
    """The problem whose Y is `unit` times as large."""

    def scaled(function):
        return (lambda t, x: unit * function(t, x)) if callable(function) else unit * function

    backward = dict(model.backward)
    for name in backward.keys() & {"obstacle", "boundary"}:
        backward[name] = scaled(backward[name])
    if driver := backward.get("driver"):
        backward["driver"] = lambda t, x, y, z, gamma: unit * driver(t, x, y / unit, z / unit, gamma / unit)
    if integrand := backward.get("integrand"):
        backward["integrand"] = lambda t, x, change, e: unit * integrand(t, x, change / unit, e)
    known = Known(*(unit * part for part in model.known))
    return replace(model, terminal=lambda x: unit * model.terminal(x), known=known, backward=backward)
