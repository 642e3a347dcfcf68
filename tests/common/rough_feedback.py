"""Rough coupled equations and control problems with known answers. They take turns as those of `rough` do."""

import numpy as np
from scipy import integrate, optimize, special, stats

import levyfbsde as lf
import reference_feedback
from rough_parts import LATTICE_ERROR, Known, Law
from rough_systems import System


def _lattice(value, spread):
    return Known(value, spread, 3 * LATTICE_ERROR * spread)


def _certainty_equivalent(law, payoff, aversion):
    return special.logsumexp(aversion * payoff(law.points), b=law.chances) / aversion


def burgers(draw):
    """Y is carried at its own speed. Hopf and Cole's transform solves it."""
    law, unit = Law.of(draw.x0, draw.length), draw.scale(0.01)
    payoff, speed = draw.payoff(law, bounded=True), draw.sign() * draw.scale(2e-4)
    potential = (
        speed * integrate.cumulative_trapezoid(payoff(law.points), law.points, initial=0) / draw.length
    )
    weights = law.chances * np.exp(potential - potential.max())
    value = weights @ payoff(law.points) / weights.sum()
    forward = dict(drift=lambda t, x, y: speed * draw.length / draw.T * y / unit, diffusion=draw.noise)
    known = _lattice(unit * value, unit * law.mean(payoff).spread)
    return System(forward, dict(terminal=lambda x: unit * payoff(x)), known)


def drift_by_z(draw):
    """A drift a σ z / 2 acts as the driver a z² / 2 does."""
    law, unit = Law.of(draw.x0, draw.length), draw.scale(0.01)
    payoff, aversion = draw.payoff(law, bounded=True), draw.sign() * draw.scale(2e-4)
    forward = dict(drift=lambda t, x, z: aversion / 2 * draw.noise * z / unit, diffusion=draw.noise)
    known = _lattice(unit * _certainty_equivalent(law, payoff, aversion), unit * law.mean(payoff).spread)
    return System(forward, dict(terminal=lambda x: unit * payoff(x)), known)


def costly_drift(draw):
    """The same value from an unbounded control at a quadratic cost."""
    law, unit, effort = Law.of(draw.x0, draw.length), draw.scale(0.01), draw.scale(0.01)
    payoff, aversion = draw.payoff(law, bounded=True), draw.sign() * draw.scale(3e-4)
    forward = dict(drift=lambda t, x, control: draw.noise * control / effort, diffusion=draw.noise)
    backward = dict(
        terminal=lambda x: unit * payoff(x),
        driver=lambda t, x, y, z, gamma, control: -unit * (control / effort) ** 2 / (2 * aversion),
        controls=lf.Box(-np.inf, np.inf),
        sense="max" if aversion > 0 else "min",
    )
    value = _certainty_equivalent(law, payoff, aversion)
    return System(forward, backward, _lattice(unit * value, unit * law.mean(payoff).spread))


def bounded_volatility(draw):
    """A convex payoff asks for one end of the range, and a rising one for one end of the drift's."""
    low, unit, sense = draw.rng.uniform(0.1, 0.9), draw.scale(0.01), draw.choice("max", "min")
    best, pushes = (1, draw.correlated) if sense == "max" else (low, draw.correlated)
    law = Law.of(draw.x0 + pushes * best * draw.length, best * draw.length)
    strike = law.level(max(draw.chance, 1e-3))
    width = 0.01 if draw.kinked else 0.5
    payoff = lambda x: unit * width * np.logaddexp(0, (x - strike) / draw.length / width)
    forward = dict(
        drift=lambda t, x, control: pushes * control / np.sqrt(draw.T),
        diffusion=lambda t, x, control: control,
    )
    ends = [low * draw.noise, draw.noise]
    backward = dict(terminal=payoff, controls=draw.choice(lf.Box(*ends), ends), sense=sense)
    return System(forward, backward, law.mean(payoff))


def portfolio(draw):
    """Merton's, with power utility and crashes of one size that may be rare. The best share is constant."""
    draw.x0, power = draw.scale(0.01), draw.choice(-3, -1, 0.5)
    noise, crash = draw.rng.uniform(0.1, 0.4), -draw.rng.uniform(0.1, 0.6)
    premium, crashes, most = draw.rng.uniform(0.01, 0.1), draw.scale(2e-4), draw.choice(0.3, 1, 1.5)

    def growth(u):
        jumps = crashes * ((1 + u * crash) ** power - 1 - power * u * crash) / power
        return premium * u + (power - 1) * (u * noise) ** 2 / 2 + jumps

    best = optimize.minimize_scalar(lambda u: -growth(u), bounds=(0, most), options={"xatol": 1e-9}).x
    forward = dict(
        drift=lambda t, x, control: premium / draw.T * control * x,
        diffusion=lambda t, x, control: noise / np.sqrt(draw.T) * control * x,
        jump=lambda t, x, *, control: control * x,
        levy=lf.CompoundPoisson(crashes / draw.T, stats.rv_discrete(values=([crash], [1]))),
    )
    value = draw.x0**power / power * np.exp(power * growth(best))
    backward = dict(terminal=lambda x: x**power / power, controls=lf.Box(0, most))
    return System(forward, backward, Known(value, abs(value * power) * noise * max(best, 0.1) / 4))


def periodic(draw):
    """Every coefficient reads the solution, or a control, and each at its own strength."""
    unit, length, T = draw.scale(0.01), draw.length, draw.T
    a, b, c, d, e = draw.rng.uniform(-1, 1, 5)
    sizes, rate, controlled = (0.9, -0.4), draw.scale(5e-4), draw.kinked
    read = (lambda s: s.control) if controlled else lambda s: s.y
    equation = reference_feedback.Periodic(
        draw.rng.uniform(-3, 3),
        1,
        np.sin,
        drift=lambda x, s: a * read(s) - 0.5 * np.sin(x) + (0 if controlled else b * s.z),
        diffusion=lambda x, s: 0.6 + 0.2 * c * read(s),
        jump=lambda x, s: 0.7 + 0.3 * d * read(s),
        intensity=lambda x, s: 1 + 0.5 * e * np.tanh(read(s)),
        driver=lambda x, s: b * s.z / 2 - 0.3 * s.y - s.control**2 / 2,
        sizes=sizes,
        rates=(rate / 2,) * 2,
        controls=tuple(np.linspace(-1, 1, 21)) if controlled else (0.0,),
        smooth=controlled,
    )
    coarse, value = (reference_feedback.solve(equation, modes) for modes in (10, 16))
    place = lambda x: (x - draw.x0) / length + equation.x0

    def scaled(function, factor):
        def own(x, y, z, control):
            given = dict(y=y / unit, z=z * np.sqrt(T) / unit, control=control)
            return factor * function(place(x), reference_feedback.SimpleNamespace(**given))

        return own

    def coefficient(function, factor):
        own = scaled(function, factor)
        if controlled:
            return lambda t, x, *, control: own(x, 0, 0, control)
        return lambda t, x, *, y, z: own(x, y, z, 0)

    forward = dict(
        drift=coefficient(equation.drift, length / T),
        diffusion=coefficient(equation.diffusion, draw.noise),
        jump=coefficient(equation.jump, length),
        intensity=coefficient(equation.intensity, 1),
        levy=lf.CompoundPoisson(rate / T, stats.rv_discrete(values=(sizes, [0.5, 0.5]))),
    )
    driver = scaled(equation.driver, unit / T)
    backward = dict(
        terminal=lambda x: unit * np.sin(place(x)), driver=lambda t, x, y, z, gamma: driver(x, y, z, 0)
    )
    if controlled:
        backward |= dict(
            driver=lambda t, x, y, z, gamma, control: driver(x, y, z, control), controls=lf.Box(-1, 1)
        )
    return System(forward, backward, Known(unit * value, unit / 2, unit * (abs(value - coarse) + 1e-5)))


KINDS = burgers, drift_by_z, costly_drift, bounded_volatility, portfolio, periodic
