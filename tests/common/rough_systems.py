"""Rough systems and decisions with known answers. They take turns as the problems of `rough` do."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

import levyfbsde as lf
import reference
from rough import ROUNDING, SHARES, Outcome
from rough_parts import LATTICE_ERROR, Draw, Known, Law


class System(NamedTuple):
    """The arguments of `SDE` after x0 and T, and those of `FBSDE` after the `SDE`."""

    forward: dict[str, Any]
    backward: dict[str, Any]
    known: Known


def regimes(draw):
    """A Markov chain, slow or fast, chooses among payoffs of different sizes."""
    k, law = draw.choice(2, 3, 6), Law.of(draw.x0, draw.length)
    rates = draw.scale(0.003) / draw.T * draw.rng.dirichlet(np.ones(k), k)
    rates -= np.diag(rates.sum(axis=1))
    payoffs, sizes = [draw.payoff(law) for _ in range(k)], np.array([draw.scale(0.01) for _ in range(k)])
    means, spreads, _ = sizes * np.transpose([law.mean(payoff) for payoff in payoffs])
    backward = dict(
        terminal=lambda x: [size * payoff(x) for size, payoff in zip(sizes, payoffs, strict=True)],
        driver=lambda t, x, y, z, gamma: rates @ y,
    )
    known = Known(linalg.expm(draw.T * rates) @ means, spreads.max(), LATTICE_ERROR * spreads.max())
    return System(dict(diffusion=draw.noise), backward, known)


def forgetful_swing(draw):
    """The price reverts so fast that it is drawn anew for each date."""
    dates, rights, unit = draw.choice(3, 10, 30), draw.choice(2, 3, 8), draw.scale(0.01)
    rate, law = 15 * dates / draw.T, Law.of(draw.x0, draw.length)
    payoff, values = draw.payoff(law), np.zeros(rights + 1)
    gains = unit * payoff(law.points)
    for _ in range(dates):
        values[1:] = np.maximum(values[1:, None], values[:-1, None] + gains) @ law.chances
    spread = np.sqrt(dates) * unit * law.mean(payoff).spread
    backward = dict(
        terminal=[0] * rights,
        obstacle=lambda t, x, y: [unit * payoff(x) + rest for rest in (0, *y[:-1])],
        exercise=draw.T * np.arange(1, dates + 1) / dates,
    )
    forward = dict(drift=lambda t, x: rate * (draw.x0 - x), diffusion=draw.length * np.sqrt(2 * rate))
    return System(forward, backward, Known(values[1:], spread, np.sqrt(dates) * LATTICE_ERROR * spread))


def _solved(draw, spread, **backward):
    backward["exercise"] = draw.T * np.arange(draw.choice(0, 1), (dates := draw.choice(2, 5, 20)) + 1) / dates
    box = draw.x0 - 5 * draw.length, draw.x0 + 5 * draw.length
    equation = reference.Equation(
        draw.x0, draw.T, box, diffusion=draw.noise, homogeneous=True, reads_y=True, **backward
    )
    return System(dict(diffusion=draw.noise), backward, Known.solved(equation, spread, cells=200, steps=40))


def switching(draw):
    """Among modes that earn in different ways, at a cost that may be tiny or forbidding."""
    k, unit, cost = draw.choice(2, 3, 4), draw.scale(0.01), draw.scale(2e-4)
    slopes, levels = draw.rng.normal(size=(2, k))

    def driver(t, x, y, z, gamma):
        w = (x - draw.x0) / draw.length
        return [
            unit / draw.T * (a * (abs(w) if draw.kinked else w) + b / 3)
            for a, b in zip(slopes, levels, strict=True)
        ]

    def switch(t, x, y):
        return [np.max([y[j] for j in range(k) if j != i], axis=0) - unit * cost for i in range(k)]

    return _solved(draw, unit, terminal=[0] * k, driver=driver, obstacle=switch)


def game(draw):
    """Either side may end it, and the writer pays a penalty."""
    unit, penalty, strike = draw.scale(0.01), draw.scale(1e-4), draw.rng.uniform(-1, 1)
    put = lambda x: unit * np.maximum(strike - (x - draw.x0) / draw.length, 0)
    ends = dict(obstacle=lambda t, x, y: put(x), ceiling=lambda t, x, y: put(x) + unit * penalty)
    rate = draw.scale(1e-4) / draw.T
    return _solved(draw, unit, terminal=put, driver=lambda t, x, y, z, gamma: -rate * y, **ends)


KINDS = regimes, forgetful_swing, switching, game


def attempt(number: int, looser: float = 1, kinds=KINDS, **options) -> Outcome:
    """The miss is that of the worst component."""
    turn, kind = number // len(kinds), kinds[number % len(kinds)]
    draw = Draw(np.random.default_rng(number), bool(turn & 1), bool(turn & 4), bool(turn & 2))
    forward, backward, (right, spread, unsure) = kind(draw)
    tol = looser * spread * np.exp(draw.rng.uniform(*np.log(SHARES)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = lf.FBSDE(lf.SDE(draw.x0, draw.T, **forward), **backward)
        solution = lf.solve(problem, tol=tol, rng=number, progress=False, **options)
    off = np.maximum(abs(solution.y0 - right) - unsure - ROUNDING * (abs(right) + spread), 0)
    miss = float(np.max(off / (solution.error.total + 1e-300)))
    said = [str(one.message) for one in caught]
    found = f"{kind.__name__}: {solution.y0} ± {solution.error.total} for {right}, at tol={tol:.2g}"
    return Outcome(number, "; ".join([found, *said[:1]]), miss, bool(said))
