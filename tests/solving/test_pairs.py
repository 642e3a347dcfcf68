"""Every pair of features is solved together, in a scalar state and in a vector state.

Each answer is compared with that of the same problem rewritten without those features, which takes another
route through the code, and with finite differences. To add a feature, give it a line in `FEATURES`, and its
fields a meaning in `as_given`, `rewritten` and `finite_differences`.
"""

import dataclasses
import functools
import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import levyfbsde as lf

X0, LOWEST = 0.5, -0.5  # the horizon is 1
RATE, SCALE = 1.5, 0.1  # of the jumps, whose sizes have a gamma law
CROWDED = 0.7  # the intensity is higher above this state
MONITORED, EVENTS, EXERCISE = (0.2, 0.45, 0.7, 0.9), (0.33, 0.6), (0.25, 0.5, 0.75)
FLOOR, CEILING, REBATE = 0.45, 1.4, -0.5


def source(x):
    """A running reward, which the vector state adds up in its second component."""
    return 0.2 * x


def terminal(x):
    return np.sqrt(0.25 + x**2)


def reward(t, x):
    return 1.9 - x - 0.2 * t


def loading(x):
    return 1 + 0.2 * np.sin(x)


@dataclass(frozen=True)
class Model:
    """One problem, apart from how it is written. A feature changes fields that no other one does."""

    order: int = 1
    swing: float = 0  # of a drift and a driver that change too fast for the steps of order 1
    bounded: bool = False  # the noise is a root, which vanishes at LOWEST
    ceiling: bool = False  # paths stop at CEILING
    monitored: bool = False  # paths stop at FLOOR, and all barriers are looked at only at times
    growth: float = 1  # the factor by which an event moves the state away from LOWEST
    crowding: float = 0  # the rise in intensity above CROWDED
    power: float = 1  # a size e moves the state by loading(x) e^power
    shape: int = 2  # a third part comes from a second component of the size
    exercised: bool = False
    weight: Callable | None = None  # of the state, in Γ
    tabled: bool = False

    def drift(self, t, x, tables=False):
        drift = 0.7 + 0.3 * np.cos(x) - 0.8 * x + self.swing * (1 - 2 * t) * np.tanh(x - LOWEST)
        if self.tabled:
            return drift + (lf.Table([0, 1], [0, 0.3])(x) if tables else 0.3 * np.clip(x, 0, 1))
        return drift

    def diffusion(self, x, root=np.sqrt):
        return 1.5 * root(np.tanh(x - LOWEST)) if self.bounded else 0.5 + 0.1 * np.sin(x)

    def driver(self, t, x, y, z, gamma, tables=False):
        driver = -0.2 * y + 0.1 * np.sqrt(0.25 + z**2) + 1.5 * gamma + self.swing * (1 - 2 * t)
        if self.tabled:
            return driver + (lf.Table([0, 0.4], [0.5, 0.2], "step")(t) if tables else 0.5 - 0.3 * (t >= 0.4))
        return driver

    def sides(self, x):
        return [CEILING - x] * self.ceiling + [x - FLOOR] * self.monitored

    def intensity(self, x):
        return 1 + self.crowding * (x > CROWDED)

    def event(self, x):
        return LOWEST + self.growth * (x - LOWEST)


FEATURES = {
    "order": {"order": 2, "swing": 1.5},
    "bounds": {"bounded": True},
    "domain": {"ceiling": True},
    "monitor": {"monitored": True},
    "events": {"growth": 1.25},
    "intensity": {"crowding": 2},
    "jump map": {"power": 0.5},
    "vector sizes": {"shape": 3},
    "obstacle": {"exercised": True},
    "integrand": {"weight": lambda x: 2 + np.sin(x) / 2},
    "tables": {"tabled": True},
}


def model_with(*names):
    return Model(**{field: value for name in names for field, value in FEATURES[name].items()})


@functools.cache
def sizes_of(shape, power=1, rate=RATE):
    """The sizes to that power."""
    return lf.CompoundPoisson(rate, stats.gengamma(shape, 1 / power, scale=SCALE**power))


@functools.cache
def sizes_in_two():
    """e[0] + e[1] / 2 has the gamma law of shape 3."""
    return lf.CompoundPoisson(RATE, [stats.gamma(2, scale=SCALE), stats.expon(scale=2 * SCALE)])


# The problem as a user would write it


def as_given(model, vector):
    """A vector state has a second component, with noise of its own, that adds up the source. Y is then the
    scalar problem's Y plus that component."""
    first = (lambda v: v[0]) if vector else (lambda x: x)
    second = (lambda v: v[1]) if vector else (lambda x: 0)
    state = (lambda x, other: [x, other]) if vector else (lambda x, other: x)
    split = model.shape == 3
    size = (lambda e: e[0] + e[1] / 2) if split else (lambda e: e)

    def jump(t, v):
        h = loading(first(v))
        return state([h, h / 2], [0, 0]) if split else state(h, 0)

    def jump_map(t, v, e):
        return state(loading(first(v)) * size(e) ** model.power, 0)

    def driver(t, v, y, z, gamma):
        value = model.driver(t, first(v), y - second(v), first(z), gamma, tables=True)
        return value if vector else value + source(v)

    forward, backward = {}, {"rho": size}
    if model.bounded:
        forward["bounds"] = (state(LOWEST, -np.inf), None)
    if model.sides(0):
        forward["domain"] = lambda t, v: model.sides(first(v))
        backward["boundary"] = lambda t, v: REBATE + second(v)
    if model.monitored:
        forward["monitor"] = MONITORED
    if model.growth != 1:
        forward["events"] = [(EVENTS, lambda t, v: state(model.event(first(v)), second(v)))]
    if model.crowding:
        forward["intensity"] = lambda t, v: model.intensity(first(v))
    if model.exercised:
        backward |= {"obstacle": lambda t, v: reward(t, first(v)) + second(v), "exercise": EXERCISE}
    if model.weight:
        backward["rho"] = None
        backward["integrand"] = lambda t, v, change, e: model.weight(first(v)) * size(e) * change
    sde = lf.SDE(
        state(X0, 0),
        1,
        lambda t, v: state(model.drift(t, first(v), tables=True), source(first(v))),
        lambda t, v: state(model.diffusion(first(v)), 0.1),
        jump if model.power == 1 else jump_map,
        sizes_in_two() if split else sizes_of(2),
        **forward,
    )
    return lf.FBSDE(sde, lambda v: terminal(first(v)) + second(v), driver, **backward)


# The same problem without the features

FAR = 20  # beyond all paths


def rewritten(model):
    """A scalar problem, in which each feature becomes something else.

    bounds: a root that is defined everywhere
    domain: a barrier that moves, for a state w that has a further drift
    monitor: an event that throws a path out of a domain that it cannot leave otherwise
    events: steps in the coefficients of w, which is the state less its growth
    intensity: a second measure, whose coefficient is 0 where the intensity is low
    jump map, vector sizes: a coefficient, and the law of what it multiplies
    obstacle: one that always applies, and is far below Y except at the times of exercise
    integrand: rho, and a factor in the driver
    tables: formulas
    """
    speed = 0.5 * model.ceiling

    def scale(t):
        return model.growth ** sum(t >= time for time in EVENTS) if model.growth != 1 else 1

    def x(t, w):
        return LOWEST + scale(t) * (w - speed * t - LOWEST)

    def jump(t, w):
        h = loading(x(t, w)) / scale(t)
        return [h, h * (x(t, w) > CROWDED)] if model.crowding else h

    def driver(t, w, y, z, gamma):
        total = gamma[0] + gamma[1] if model.crowding else gamma
        weight = model.weight(x(t, w)) if model.weight else 1
        return model.driver(t, x(t, w), y, z, weight * total) + source(x(t, w))

    def throw_out(t, w):
        return np.where(functools.reduce(np.minimum, model.sides(x(t, w))) > 0, w, 2 * FAR)

    def obstacle(t, w):
        return reward(t, x(t, w)) - FAR * (1 - sum(t == time for time in EXERCISE))

    levy = sizes_of(model.shape, model.power)
    forward = {}
    if model.monitored:
        forward = {"domain": lambda t, w: FAR - w, "events": [(MONITORED, throw_out)]}
    elif model.ceiling:
        forward = {"domain": lambda t, w: model.sides(x(t, w))}
    sde = lf.SDE(
        X0,
        1,
        lambda t, w: model.drift(t, x(t, w)) / scale(t) + speed,
        lambda t, w: model.diffusion(x(t, w), lambda u: np.sqrt(np.maximum(u, 0))) / scale(t),
        jump,
        [levy, sizes_of(model.shape, model.power, model.crowding * RATE)] if model.crowding else levy,
        **forward,
    )
    backward = {"obstacle": obstacle if model.exercised else None, "boundary": REBATE if forward else None}
    return lf.FBSDE(sde, lambda w: terminal(x(1, w)), driver, lambda e: e ** (1 / model.power), **backward)


# Finite differences

SPACING, TIMES, NODES = 0.05, 1000, 24


@functools.cache
def finite_differences(model):
    """Explicit steps of the integro-differential equation, with central differences."""
    x = np.arange(round((LOWEST if model.bounded else -2) / SPACING), round(5 / SPACING)) * SPACING
    identity = np.eye(x.size)

    def reading(points):
        """The matrix that interpolates, and goes on as a straight line beyond the ends."""
        place = (points - x[0]) / SPACING
        left = np.clip(place.astype(int), 0, x.size - 2)
        share = (place - left)[:, None]
        return (1 - share) * identity[left] + share * identity[left + 1]

    def share_where_positive(side):
        return np.clip(side / SPACING + 0.5, 0, 1)

    slope = np.gradient(identity, SPACING, axis=0, edge_order=2)
    curvature = np.pad(np.diff(identity, 2, axis=0), ((1, 1), (0, 0))) / SPACING**2
    diffusion = model.diffusion(x)
    jumps, gamma = np.zeros((2, x.size, x.size))
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    for e, weight in zip(10 * SCALE * (nodes + 1), 10 * SCALE * weights, strict=True):
        change, mass = loading(x) * e**model.power, weight * stats.gamma.pdf(e, model.shape, scale=SCALE)
        difference = reading(x + change) - identity
        jumps += mass * (difference - change[:, None] * slope)
        gamma += mass * e * difference
    rate = RATE * (1 + model.crowding * share_where_positive(x - CROWDED))
    generator = diffusion[:, None] ** 2 / 2 * curvature + rate[:, None] * jumps
    gamma *= (rate * (model.weight(x) if model.weight else 1))[:, None]
    operators, event = np.stack([generator, slope, gamma]), reading(model.event(x))

    stopped = x > CEILING - SPACING / 2 if model.ceiling and not model.monitored else False
    y = np.where(stopped, REBATE, terminal(x))
    for k in reversed(range(TIMES)):
        t, middle = k / TIMES, (k + 0.5) / TIMES
        spread, dy, jumped = operators @ y
        driver = model.driver(middle, x, y, diffusion * dy, jumped) + source(x)
        y = y + (spread + model.drift(middle, x) * dy + driver) / TIMES
        if t in MONITORED and model.monitored:
            y = REBATE + (y - REBATE) * share_where_positive(np.min(model.sides(x), axis=0))
        if t in EVENTS:
            y = event @ np.where(stopped, REBATE, y)
        if t in EXERCISE and model.exercised:
            y = np.maximum(y, reward(t, x))
        y = np.where(stopped, REBATE, y)
    return np.interp(X0, x, y)


# The tests

STEPS, PATHS = {1: 32, 2: 16}, 8000  # by the order
BIAS = {1: 0.02, 2: 0.005}  # of so many steps, and of the finite differences
BIAS_BETWEEN = {1: 0.011, 2: 0.005}  # at order 1 the two ways of writing share a part of it
LARGEST_NOISE = 0.006
LEAST_EFFECT = 0.025  # of a feature: over twice the bias that is allowed between the two ways

each_pair = pytest.mark.parametrize("pair", list(itertools.combinations(FEATURES, 2)), ids=" and ".join)


def solve(problem, order, steps):
    with warnings.catch_warnings():  # the tests measure that bias themselves, on more paths than its check
        warnings.filterwarnings("ignore", "the bias of .* steps is gross")
        solution = lf.solve(problem, steps, PATHS, order=order, rng=1)
    assert solution.standard_error < LARGEST_NOISE
    return solution.y0, solution.standard_error


@functools.cache
def rewritten_answer(model):
    """Order 2 is rewritten as Richardson's extrapolation of order 1."""
    if model.order == 1:
        return solve(rewritten(model), 1, STEPS[1])
    (coarse, noise), (fine, less) = (solve(rewritten(model), 1, n * STEPS[1]) for n in (1, 2))
    return 2 * fine - coarse, np.hypot(2 * less, noise)


def test_no_two_features_set_one_field():
    fields = [field for feature in FEATURES.values() for field in feature]
    assert sorted(fields) == sorted(field.name for field in dataclasses.fields(Model))


@each_pair
@pytest.mark.parametrize("state", ["scalar", "vector"])
def test_a_pair_gives_the_answer_of_the_rewritten_problem(state, pair):
    model = model_with(*pair)
    y0, noise = solve(as_given(model, state == "vector"), model.order, STEPS[model.order])
    other, its_noise = rewritten_answer(model)
    assert y0 == pytest.approx(other, abs=4 * np.hypot(noise, its_noise) + BIAS_BETWEEN[model.order])
    assert y0 == pytest.approx(finite_differences(model), abs=4 * noise + BIAS[model.order])


@each_pair
def test_both_features_of_a_pair_move_the_answer(pair):
    model = model_with(*pair)
    for feature, other in (pair, pair[::-1]):
        if feature == "order":
            without, _ = solve(as_given(model, False), 1, STEPS[2])
        else:
            without = finite_differences(model_with(other))
        assert abs(finite_differences(model) - without) > LEAST_EFFECT, feature
