"""Rough problems whose scales hide from a search. Each kind is a function from a `Draw` to a `Model`."""

from functools import partial

import numpy as np
from scipy import optimize, special, stats

import levyfbsde as lf
from reference import Equation, Jumps, density
from rough_parts import Known, Law, Model, gauss_rule, positive


def _nothing(x):
    return 0 * x


def _one(x):
    return 1 + 0 * x


def _normal_jumps(count, mean, std):
    """The exponent and the reach of a Poisson number of normal jumps, less their mean."""
    exponent = lambda u: count * (np.expm1(1j * u * mean - (u * std) ** 2 / 2) - 1j * u * mean)
    return exponent, (8 * np.sqrt(count) + 12) * np.hypot(mean, std)


def fast_reversion(draw):
    """An Ornstein-Uhlenbeck process, at times with jumps."""
    T, length, centre, rate = draw.T, draw.length, draw.x0, draw.scale(0.1) / draw.T
    noise = length * np.sqrt(2 * rate / -np.expm1(-2 * rate * T))
    start = centre + draw.sign() * length * draw.scale(0.01)
    forward = dict(x0=start, drift=lambda t, x: rate * (centre - x), diffusion=noise)
    mean = centre + (start - centre) * np.exp(-rate * T)
    if draw.choice(True, False):
        return draw.model(Law.of(mean, length), **forward)
    often, size = draw.scale(0.01) / T, length * draw.rng.uniform(0.5, 2)
    ages, weights = gauss_rule(np.linspace(0, min(T, 16 / rate), 9))
    jumps, reach = _normal_jumps(often / max(rate, 1 / T), size, size)
    exponent = lambda u: jumps(np.outer(u, np.exp(-rate * ages))) @ weights * max(rate, 1 / T)
    return draw.model(
        Law.of(mean, length, exponent, reach), **forward, levy=partial(lf.Merton, often, size, size)
    )


def _warped(draw, rate, s, slope, curvature):
    """The X for which s(X) is an Ornstein-Uhlenbeck process that ends with deviation 1, from Itô's formula.
    The three functions read X in lengths from x0, and s(0) = 0."""
    x0, length, noise = draw.x0, draw.length, np.sqrt(2 * rate / -np.expm1(-2 * rate * draw.T))
    place = lambda x: (x - x0) / length
    drift = lambda u: -rate * s(u) / slope(u) - noise**2 * curvature(u) / (2 * slope(u) ** 3)
    forward = dict(
        drift=lambda t, x: length * drift(place(x)), diffusion=lambda t, x: length * noise / slope(place(x))
    )
    payoff = draw.payoff(law := Law.of(0, 1))
    return Model(forward, lambda x: payoff(s(place(x))), law.mean(payoff))


def nonlinear_reversion(draw):
    a = draw.rng.uniform(0.1, 0.6)
    root = lambda u: np.sqrt(1 + u * u)
    warp = draw.choice(
        (lambda u: u + a * u**3, lambda u: 1 + 3 * a * u * u, lambda u: 6 * a * u),
        (lambda u: u + a * (root(u) - 1), lambda u: 1 + a * u / root(u), lambda u: a / root(u) ** 3),
    )
    return _warped(draw, draw.scale(0.03) / draw.T, *warp)


def narrow_coefficients(draw):
    """The drift and the diffusion ripple in x, or change within a narrow band."""
    a, width, centre = draw.sign() * draw.rng.uniform(0.05, 0.6), draw.scale(3e-3), draw.rng.uniform(-1, 1)
    v = lambda u: (u - centre) / width
    root = lambda u: np.sqrt(1 + v(u) ** 2)
    shape, slope, curvature = draw.choice(
        (lambda u: np.sin(v(u)), lambda u: np.cos(v(u)), lambda u: -np.sin(v(u))),
        (root, lambda u: v(u) / root(u), lambda u: root(u) ** -3),
        (lambda u: v(u) / root(u), lambda u: root(u) ** -3, lambda u: -3 * v(u) / root(u) ** 5),
    )
    s = lambda u: u + a * width * (shape(u) - shape(0))
    return _warped(draw, 0.1 / draw.T, s, lambda u: 1 + a * slope(u), lambda u: a * curvature(u) / width)


def integrated_reversion(draw):
    """The integral of a reverting process, or of its square, as a second component or in the driver."""
    T, turns, start = draw.T, draw.scale(0.1), draw.sign() * draw.scale(0.003)
    rate, kept, squares = turns / T, -np.expm1(-turns) / turns, -np.expm1(-2 * turns) / (2 * turns)
    if draw.choice(True, False):
        forward = dict(drift=lambda t, x: rate * (draw.x0 - x), diffusion=draw.length * np.sqrt(2 * rate))
        forward["x0"] = draw.x0 + start * draw.length
        driver = lambda t, x, y, z, gamma: ((x - draw.x0) / draw.length) ** 2 / T
        spread = np.sqrt(min(turns, 1 / turns) * (2 + 4 * start**2 * squares))
        return Model(forward, _nothing, Known(1 + (start**2 - 1) * squares, spread), dict(driver=driver))
    c = draw.correlation()
    # The integral has its own noise too, of the size that the first component's gives it at length.
    own = np.sqrt(2 / turns) * np.array([c, np.sqrt(1 - c * c)])
    variance = 2 / turns * (2 - 2 * kept + squares + 2 * c * (1 - kept))
    forward = dict(x0=[start, 0], drift=lambda t, x: [-rate * x[0], draw.length * x[0] / T])
    forward["diffusion"] = [[np.sqrt(2 * rate), 0], draw.noise * own]
    payoff = draw.payoff(law := Law.of(draw.length * start * kept, draw.length * np.sqrt(variance)))
    return Model(forward, lambda x: payoff(x[1]), law.mean(payoff))


def slow_escape(draw):
    """A reverting process, and the chance that it ever reaches a level."""
    turns, length, x0 = draw.scale(0.1), draw.length, draw.x0
    spread = np.sqrt(-np.expm1(-2 * turns))
    roughly = lambda k: 2 * special.ndtr(-k) + turns * k * stats.norm.pdf(k) - draw.chance
    level = x0 + length * optimize.brentq(roughly, 1e-3, 9)
    rate = turns / draw.T
    forward = dict(drift=lambda t, x: rate * (x0 - x), diffusion=length / spread * np.sqrt(2 * rate))
    forward["domain"] = lambda t, x: level - x
    equation = Equation(x0, draw.T, (x0 - 5 * length, level), 0, **forward, boundary=1, homogeneous=True)
    return Model(forward, lambda x: 1.0 * (x >= level), Known.solved(equation, cells=400, steps=32))


def early_exit(draw):
    """Two sides that close in and meet before T, or stand so near that hardly a path lasts."""
    x0, length, lasting = draw.x0, draw.length, draw.T * draw.scale(1e-4)
    noise, closing = length / np.sqrt(lasting), draw.choice(0, 1) * length / lasting
    drift = np.log(draw.chance / (1 - draw.chance)) / 2 * length / lasting
    discount = draw.rng.uniform(0, 1) / lasting
    half = lambda t: length - closing * t
    forward = dict(drift=drift, diffusion=noise, domain=lambda t, x: [half(t) - (x - x0), half(t) + (x - x0)])
    backward = dict(boundary=lambda t, x: 1.0 * (x > x0), driver=lambda t, x, y, z, gamma: -discount * y)
    # The density of the exit above, by the method of images. For closing sides it is Anderson's (1960).
    end = min(draw.T / lasting, 1 if closing else 40)
    (t, weights), slope = gauss_rule(end * np.geomspace(1e-4, 1, 60)), closing * lasting / length
    k, side, mu = np.arange(-60, 61)[:, None], 1 - slope * t, drift * lasting / length
    images = (-1.0) ** k * (1 - 2 * k) * np.exp(2 * slope * k * k - (side - 2 * k) ** 2 / (2 * t))
    exits = images.sum(axis=0) / np.sqrt(8 * np.pi * t**3) * np.exp(mu * side - mu * mu * t / 2)
    value = weights @ (exits * np.exp(-discount * lasting * t))
    return Model(forward, _nothing, Known.chance(value, 1e-6 * value), backward)


def _in_drift(draw, course):
    height = draw.sign() * draw.length / course.integral()
    law = Law.of(draw.x0 + height * course.integral(), draw.length)
    return draw.model(law, drift=lambda t, x: height * course.function(t), diffusion=draw.noise)


def _in_diffusion(draw, course):
    height = draw.length / np.sqrt(course.integral(np.square))
    diffusion = lambda p: draw.noise / 2 + height * p
    law = Law.of(draw.x0, np.sqrt(course.integral(lambda p: diffusion(p) ** 2)))
    return draw.model(law, diffusion=lambda t, x: diffusion(course.function(t)))


def _in_intensity(draw, course):
    count = draw.rng.uniform(0.5, 3)
    law = Law.with_jumps(draw.x0, draw.length, np.array([draw.length]), np.array([count]))
    levy = partial(lf.CompoundPoisson, count / course.integral(), draw.length)
    intensity = lambda t, x: course.function(t)
    return draw.model(law, diffusion=draw.noise, levy=levy, intensity=intensity, compensated=False)


def _in_jump(draw, course):
    rate = min(1 / course.integral(), 300 / draw.T)
    values = course.function(course.times)
    durations, sums = (np.histogram(values, 500, (0, 1), weights=course.weights * w)[0] for w in (1, values))
    sizes = 2 * draw.length * sums[durations > 0] / durations[durations > 0]
    law = Law.with_jumps(draw.x0, draw.length, sizes, rate * durations[durations > 0])
    levy, jump = partial(lf.CompoundPoisson, rate, 2 * draw.length), lambda t, x: course.function(t)
    return draw.model(law, diffusion=draw.noise, levy=levy, jump=jump, compensated=False)


def _in_driver(draw, course):
    """A discount, a source and a slope in z. The first two, and the slope's square, add up to about 1."""
    (discount, source, slope), area = draw.rng.uniform(0.3, 1, 3), course.integral()
    slope *= area / np.sqrt(course.integral(np.square))
    payoff = draw.payoff(law := Law.of(draw.x0 + slope * draw.noise, draw.length))
    value, spread, unsure = law.mean(payoff)
    source *= spread
    driver = lambda t, x, y, z, gamma: course.function(t) / area * (source - discount * y + slope * z)
    value = value * np.exp(-discount) - source * np.expm1(-discount) / discount
    return Model(dict(diffusion=draw.noise), payoff, Known(value, spread, unsure), dict(driver=driver))


def _in_integrand(draw, course):
    """Γ as the driver multiplies the rate of the jumps by 1 + height × the course."""
    rate, area = draw.rng.uniform(0.5, 3) / draw.T, course.integral()
    height = 1 / np.sqrt(rate * course.integral(np.square))
    count = rate * (draw.T + height * area)
    payoff = draw.payoff(
        law := Law.with_jumps(draw.x0, draw.length, np.array([draw.length]), np.array([count]))
    )
    forward = dict(
        diffusion=draw.noise, levy=partial(lf.CompoundPoisson, rate, draw.length), compensated=False
    )
    backward = dict(driver=lambda t, x, y, z, gamma: gamma)
    backward["integrand"] = lambda t, x, change, e: height * course.function(t) * change
    return Model(forward, payoff, law.mean(payoff), backward)


def _in_boundary(draw, course):
    """A reward for reaching a level, by the density of the passage time."""
    distance = -special.ndtri(draw.chance / 2)
    level, s = draw.x0 + distance * draw.length, course.times / draw.T
    chances = distance / s**1.5 * stats.norm.pdf(distance / np.sqrt(s)) * course.weights / draw.T
    value = chances @ course.function(course.times)
    backward = dict(boundary=lambda t, x: course.function(t))
    return Model(
        dict(diffusion=draw.noise, domain=lambda t, x: level - x), _nothing, Known.chance(value), backward
    )


def _in_obstacle(draw, course):
    """A bonus that is best taken at its height, on top of a martingale."""
    price = lambda x: (x - draw.x0) / draw.length
    obstacle = lambda t, x: price(x) + course.function(t)
    return Model(dict(diffusion=draw.noise), price, Known(1, 1), dict(obstacle=obstacle))


def _in_domain(draw, course):
    """A side that comes in from afar, and meets paths that hardly move."""
    level, reach = draw.x0 + draw.length, draw.length * draw.rng.uniform(1.2, 2)
    forward = dict(diffusion=draw.noise / 100, domain=lambda t, x: level - reach * course.function(t) - x)
    return Model(forward, _one, Known(2, 1), dict(boundary=2))


_READERS = _in_drift, _in_diffusion, _in_intensity, _in_jump, _in_driver, _in_integrand, _in_boundary
_READERS += _in_obstacle, _in_domain


def pulse(draw):
    return draw.choice(*_READERS)(draw, draw.pulse())


def season(draw):
    return draw.choice(*_READERS)(draw, draw.season())


def step_in_time(draw):
    return draw.choice(*_READERS)(draw, draw.step())


def narrow_feature(draw):
    """A band in x that pays at T, pays all the time, brings jumps or holds a drift."""
    width, offset = draw.scale(1e-3), -special.ndtri(draw.chance / 2)
    place = lambda x: ((x - draw.x0) / draw.length - offset) / width
    if draw.kinked:
        band = lambda x: 1.0 * (abs(place(x)) < 1)
        mean = lambda s: (
            special.ndtr((width - offset) / np.sqrt(s)) - special.ndtr(-(width + offset) / np.sqrt(s))
        )
    else:
        band = lambda x: np.exp(-(place(x) ** 2) / 2)
        mean = lambda s: width / np.sqrt(width**2 + s) * np.exp(-(offset**2) / (2 * (width**2 + s)))
    s, weights = gauss_rule(np.r_[0, np.geomspace(1e-4, 1, 40)])
    share, forward = weights @ mean(s), dict(diffusion=draw.noise)
    where = draw.choice("terminal", "driver", "intensity", "drift")
    if where == "terminal":
        return Model(forward, band, Known.chance(mean(1)))
    if where == "driver":
        known = Known(share, np.sqrt(share * min(width, 1)))
        return Model(forward, _nothing, known, dict(driver=lambda t, x, y, z, gamma: band(x) / draw.T))
    if where == "intensity":
        rate, c = 1 / min(width, 1), draw.correlation()
        forward = dict(x0=[draw.x0, 0], diffusion=[[draw.noise, 0], [c * np.sqrt(share * rate / draw.T), 0]])
        forward |= dict(jump=[0, 1], levy=partial(lf.CompoundPoisson, rate / draw.T, 1), compensated=False)
        forward["intensity"] = lambda t, x: band(x[0])
        return Model(forward, lambda x: x[1], Known(rate * share, 2 * np.sqrt(rate * share)))
    # The drift that makes this function of X a martingale.
    root = lambda x: np.sqrt(1 + place(x) ** 2)
    martingale = lambda x: width * (place(x) + root(x) / 2)
    forward["drift"] = lambda t, x: (
        -draw.length / draw.T / (width * root(x) ** 2 * (4 * root(x) + 2 * place(x)))
    )
    return Model(forward, martingale, Known(martingale(draw.x0), 1))


def no_spread(draw):
    """Nearly all paths give one value: they have no jump, or all leave a corridor."""
    chance, x0, length = draw.scale(1e-5), draw.x0, draw.length
    if draw.choice(True, False):
        levy = partial(lf.CompoundPoisson, chance / draw.T, length)
        forward = dict(levy=levy, compensated=False, drift=length / draw.T)
        if draw.kinked:
            return Model(forward, lambda x: 1.0 * (x > x0 + 1.5 * length), Known.chance(-np.expm1(-chance)))
        return Model(forward, lambda x: (x - x0) / length, Known(1 + chance, np.sqrt(chance)))
    decay, odd = -np.log(chance), np.arange(1, 9, 2)
    half = length * np.pi / np.sqrt(8 * decay)
    stays = 4 / np.pi * np.sum((-1.0) ** (odd // 2) / odd * np.exp(-decay * odd**2))
    forward = dict(diffusion=draw.noise, domain=lambda t, x: [half - (x - x0), half + (x - x0)])
    return Model(forward, _one, Known.chance(stays), dict(boundary=0))


def exercise_under_jumps(draw):
    """A call on a price with spikes, which revert between the dates."""
    T, x0, length, dates = draw.T, draw.x0, draw.length, int(draw.rng.integers(2, 25))
    turns, count, size = draw.scale(0.003), draw.scale(0.002), length * draw.rng.uniform(0.5, 3)
    rate, held = turns / T, count / max(turns, 1)
    noise = length * np.sqrt(2 * rate / -np.expm1(-2 * turns))
    spread = np.sqrt(length**2 + held * size**2)
    strike = x0 + held * size + spread * (draw.rng.uniform(2, 3) if draw.rare else draw.rng.uniform(-1, 1))
    growth = draw.choice(1e-3, 0.3)  # a price that is nearly x itself, or its exponential
    call = lambda x: positive(np.expm1(growth * (x - strike) / max(size, spread))) / growth
    forward = dict(drift=lambda t, x: rate * (x0 - x), diffusion=noise, compensated=False)
    backward = dict(obstacle=lambda t, x: call(x), exercise=np.linspace(0, T, dates + 1)[1:])
    backward["driver"] = lambda t, x, y, z, gamma: -0.2 / T * y
    spikes = Jumps(density(lambda e: count / T / size * np.exp(-e / size), 16 * size, nodes=16, power=2))
    box = x0 - 5 * length, x0 + 5 * spread + (2 * held + 14) * size
    equation = Equation(x0, T, box, call, jumps=[spikes], **forward, **backward, homogeneous=True)
    known = Known.solved(equation, 1, cells=200, steps=int(max(16, 2 * turns, 2 * count)))
    forward["levy"] = lambda: lf.CompoundPoisson(count / T, stats.expon(scale=size))
    return Model(forward, call, known._replace(spread=min(np.sqrt(known.value), 1)), backward)


def steep_driver(draw):
    """Exponential utility, at times with jumps: y0 is log E exp(a payoff) / a."""
    aversion, size = draw.sign() * draw.scale(1e-3), draw.length * draw.rng.uniform(0.3, 1)
    forward, backward = (
        dict(diffusion=draw.noise),
        dict(driver=lambda t, x, y, z, gamma: aversion * z * z / 2),
    )
    law = Law.of(draw.x0, draw.length)
    if draw.choice(True, False):
        count = draw.scale(1e-3)
        law = Law.of(draw.x0, draw.length, *_normal_jumps(count, -size, size))
        forward["levy"] = partial(lf.Merton, count / draw.T, -size, size)
        backward["driver"] = lambda t, x, y, z, gamma: aversion * z * z / 2 + gamma
        backward["integrand"] = lambda t, x, change, e: np.expm1(aversion * change) / aversion - change
    payoff = draw.payoff(law, bounded=True)
    mean, spread, unsure = law.mean(lambda x: np.exp(aversion * payoff(x)))
    slope = 1 / abs(aversion * mean)
    known = Known(np.log(mean) / aversion, min(spread * slope, 1), unsure * slope)
    return Model(forward, payoff, known, backward)


def vector_gamma(draw):
    """Γ under normal sizes on a gamma clock, with a linear terminal value."""
    d, shape, correlation = int(draw.rng.integers(2, 11)), draw.scale(0.01), abs(draw.correlation())
    scales = draw.length * 10 ** draw.rng.uniform(-1, 1, d)
    cov = np.outer(scales, scales) * (correlation + (1 - correlation) * np.eye(d))
    w, v = draw.rng.normal(size=(2, d)) / scales
    w, v = w / np.sqrt(w @ cov @ w), v / np.sqrt(v @ cov @ v) / 2
    levy = lambda: lf.Subordinated(lf.Gamma(shape / draw.T, shape), np.zeros(d), cov)
    a = np.sqrt(min(shape, 1)) / 2
    if draw.kinked:
        backward = dict(integrand=lambda t, x, change, e: a * positive(change) ** 3)
        value = a / np.sqrt(2 * shape)
    elif draw.choice(True, False):
        backward, value = dict(rho=lambda e: v @ e), w @ cov @ v
    else:
        backward = dict(integrand=lambda t, x, change, e: np.expm1(a * change) / a - change)
        value = -shape * np.log1p(-a * a / (2 * shape)) / a
    backward["driver"] = lambda t, x, y, z, gamma: gamma
    return Model(dict(x0=np.zeros(d), levy=levy), lambda x: w @ x, Known(value, 1), backward)


def small_jumps(draw):
    """CGMY jumps, from a few large ones to nearly a Brownian motion."""
    Y, busy = draw.choice(draw.rng.uniform(0.1, 0.9), draw.rng.uniform(1.1, 1.9)), draw.scale(0.01)
    M = np.sqrt(busy) / draw.length
    G = M * draw.rng.uniform(0.5, 2)
    C = draw.length**2 / (special.gamma(2 - Y) * (M ** (Y - 2) + G ** (Y - 2)))
    side = lambda rate, u: (rate - 1j * u) ** Y - rate**Y + 1j * u * Y * rate ** (Y - 1)
    exponent = lambda u: C * special.gamma(-Y) * (side(M, u) + side(G, -u))
    law = Law.of(draw.x0, draw.length / 4, exponent, 8 * draw.length + 25 / min(M, G))
    return draw.model(law, diffusion=draw.noise / 4, levy=partial(lf.CGMY, C / draw.T, G, M, Y))


def square_root(draw):
    """A Cox-Ingersoll-Ross process, which may touch its bound. It ends with a noncentral χ² law."""
    rate, degrees, level = draw.scale(0.01) / draw.T, draw.scale(0.02), draw.length
    xi, start = np.sqrt(4 * rate * level / degrees), level * draw.rng.uniform(0.2, 2)
    unit = -xi * xi * np.expm1(-rate * draw.T) / (4 * rate)
    law = stats.ncx2(degrees, start * np.exp(-rate * draw.T) / unit, scale=unit)
    forward = dict(x0=[start], drift=lambda t, x: rate * (level - x), diffusion=lambda t, x: xi * np.sqrt(x))
    forward["bounds"] = 0, None
    if draw.kinked or draw.rare:
        strike = max(law.isf(draw.chance), law.mean() / 10)
        return Model(forward, lambda x: 1.0 * (x[0] > strike), Known.chance(law.sf(strike)))
    u = 1 / law.std()
    turn = 1 - 2j * u * unit
    wave = np.exp(1j * u * start * np.exp(-rate * draw.T) / turn) * turn ** (-degrees / 2)
    return Model(forward, lambda x: np.cos(u * x[0]), Known(wave.real, 0.5))


KINDS = fast_reversion, slow_escape, early_exit, pulse, season, step_in_time, narrow_feature, no_spread
KINDS += exercise_under_jumps, steep_driver, vector_gamma, small_jumps, square_root
KINDS += nonlinear_reversion, narrow_coefficients, integrated_reversion
