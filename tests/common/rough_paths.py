"""Rough problems whose paths are easy to get wrong. Each kind is a function from a `Draw` to a `Model`."""

from functools import partial

import numpy as np
from scipy import special, stats

import levyfbsde as lf
from rough_parts import Known, Law, Model, gauss_rule, positive


def _call(strike, spread=1):
    """The mean of (spread * N - strike)⁺, for a standard normal N."""
    return spread * stats.norm.pdf(strike / spread) - strike * special.ndtr(-strike / spread)


def _distance(draw):
    """In lengths, of a side that a Brownian motion reaches, or else avoids, with the problem's chance."""
    return -special.ndtri(draw.choice(draw.chance, 1 - draw.chance) / 2)


def correlated_sides(draw):
    """The chance to stay in a wedge, by the Bessel series of Iyengar (1985)."""
    c = draw.correlation() if draw.correlated else draw.rng.uniform(-0.9, 0.9)
    distances = _distance(draw) * np.array([1, draw.rng.uniform(1, 1.5)])
    if c < -0.99:  # in a long narrow wedge the series needs thousands of terms
        c = -c
    root, units = np.sqrt(1 - c * c), draw.length * np.array([1, draw.scale(0.01)])
    start, angle = complex((distances[0] - c * distances[1]) / root, distances[1]), np.arccos(-c)
    n, r = np.arange(1, 4000, 2), abs(start)
    bessels = sum(special.ive((n * np.pi / angle + sign) / 2, r * r / 4) for sign in (-1, 1))
    stays = r * np.sqrt(2 / np.pi) * np.sum(np.sin(n * np.pi * np.angle(start) / angle) / n * bessels)
    diffusion = units[:, None] * [[1, 0], [c, root]] / np.sqrt(draw.T)
    forward = dict(x0=units * distances, diffusion=diffusion, domain=lambda t, x: x)
    return Model(forward, lambda x: 1.0 * (np.min(x, axis=0) > 0), Known.chance(stays, 1e-9))


def side_written_twice(draw):
    """Also in other units, and beside a parallel side that no path reaches first."""
    distance = _distance(draw)
    level, factor = draw.x0 + distance * draw.length, draw.choice(1, draw.scale(0.01))
    farther = level + draw.length * draw.scale(1e-4)
    forward = dict(diffusion=draw.noise, domain=lambda t, x: [level - x, farther - x, factor * (level - x)])
    return Model(forward, lambda x: 1.0 * (x >= level), Known.chance(2 * special.ndtr(-distance)))


def stopped_together(draw):
    """The square of one component, stopped when another reaches a side. Its mean is that of the time."""
    distance, c, unit = draw.scale(3e-4), draw.correlation(), draw.length * draw.scale(0.01)
    diffusion = np.array([[draw.length, 0], [unit * c, unit * np.sqrt(1 - c * c)]]) / np.sqrt(draw.T)
    level = draw.x0 + distance * draw.length
    s, weights = gauss_rule(np.r_[0, np.geomspace(1e-10, 1, 60)])
    time = weights @ special.erf(distance / np.sqrt(2 * s))
    forward = dict(x0=[draw.x0, 0], diffusion=diffusion, domain=lambda t, x: level - x[0])
    return Model(forward, lambda x: (x[1] / unit) ** 2, Known(time, np.sqrt(2 * time)))


def crossing_without_noise(draw):
    """An oscillation, or a throw, whose top is just beyond a side or just short of it."""
    depth, crosses, length = draw.scale(5e-5), draw.choice(True, True, False), draw.length
    level = length * (1 - depth if crosses else 1 + depth)
    if draw.choice(True, False):
        speed = (2 + draw.scale(0.01)) / draw.T
        drift, time = (lambda t, x: [speed * x[1], -speed * x[0]]), np.arcsin(1 - depth) / speed
    else:
        speed = 1 / (draw.T * draw.rng.uniform(0.1, 0.9))
        drift, time = (lambda t, x: [2 * speed * x[1], -speed * length]), (1 - np.sqrt(depth)) / speed
    forward = dict(x0=[0, length], drift=drift, domain=lambda t, x: level - x[0])
    known = Known(crosses * (1 + time / draw.T), 1)
    return Model(forward, lambda x: 0 * x[0], known, dict(boundary=lambda t, x: 1 + t / draw.T))


def boundary_beside_obstacle(draw):
    """An American call on a martingale, knocked out above. It is best held until just before the barrier."""
    distance, inside = _distance(draw), draw.scale(3e-4) if draw.rare else draw.rng.uniform(0.3, 2)
    level, rebate = draw.x0 + distance * draw.length, inside * draw.choice(0, 0.5, 1.5)
    call = lambda x: positive((x - level) / draw.length + inside)
    reaches = 2 * special.ndtr(-distance)
    value = _call(distance - inside) - _call(distance + inside) + positive(rebate - inside) * reaches
    forward = dict(diffusion=draw.noise, domain=lambda t, x: level - x)
    known = Known(value, np.sqrt(value * inside))
    return Model(forward, call, known, dict(obstacle=lambda t, x: call(x), boundary=rebate))


def start_on_the_boundary(draw):
    """A reserve that starts at 0. By Takács, it lasts with the mean of (1 - claims / premiums)⁺."""
    count, x0, length = draw.scale(0.01), draw.x0, draw.length
    premiums, n = max(count, 1) * draw.rng.uniform(0.8, 3), np.arange(1, 400)
    shares = special.gammainc(n, premiums) - n / premiums * special.gammainc(n + 1, premiums)
    lasts = np.exp(-count) + stats.poisson.pmf(n, count) @ shares
    levy = lambda: -lf.CompoundPoisson(count / draw.T, stats.expon(scale=length))
    forward = dict(drift=premiums * length / draw.T, levy=levy, compensated=False, domain=lambda t, x: x - x0)
    return Model(forward, lambda x: 1.0 * (x > x0), Known.chance(lasts))


def barrier_for_a_moment(draw):
    moment, distance = draw.T * draw.scale(1e-4), -special.ndtri(draw.chance)
    level = draw.x0 + abs(distance) * draw.noise * np.sqrt(moment)
    forward = dict(diffusion=draw.noise, domain=lambda t, x: np.where(t == moment, level - x, np.inf))
    known = Known.chance(special.ndtr(-abs(distance)))
    return Model(forward, lambda x: 0 * x, known, dict(boundary=1), refusal="monitor")


def switched_on_intensity(draw):
    """A count whose rate is 0 until a Brownian motion passes a level."""
    distance, rate, c = -special.ndtri(draw.chance / 2), draw.scale(0.03), draw.correlation()
    beyond = lambda x: (x[0] - draw.x0) / draw.length - distance
    s, weights = gauss_rule(np.r_[0, np.geomspace(1e-4, 1, 40)])
    if draw.kinked:
        intensity, share = (
            (lambda t, x: 1.0 * (beyond(x) > 0)),
            weights @ special.ndtr(-distance / np.sqrt(s)),
        )
    else:
        intensity, share = (lambda t, x: positive(beyond(x))), weights @ _call(distance, np.sqrt(s))
    spread = np.sqrt(rate * share * (1 + rate / 4))
    forward = dict(
        x0=[draw.x0, 0], diffusion=[[draw.noise, 0], [c * spread / np.sqrt(draw.T), 0]], jump=[0, 1]
    )
    forward |= dict(
        levy=partial(lf.CompoundPoisson, rate / draw.T, 1), intensity=intensity, compensated=False
    )
    return Model(forward, lambda x: x[1], Known(rate * share, spread))


def kinked_jump_map(draw):
    """One-sided, absolute, capped, a root or a count, under infinitely many jumps."""
    unit, corner = draw.scale(0.01), draw.scale(1e-4)
    shape, most_Y = draw.choice(
        (positive, 1.6),
        (abs, 1.6),
        (lambda e: np.clip(e / corner, -1, 1) + np.minimum(abs(e) / corner, 1), 0.9),
        (lambda e: np.sqrt(abs(e)), 0.4),
        (lambda e: 1.0 * (e > corner), 0.9),
    )
    Y, compensated = draw.choice(0, draw.rng.uniform(0, most_Y)), draw.choice(True, False)
    compensated = compensated or most_Y / 2 < Y
    e, weights = gauss_rule(np.union1d(np.r_[np.geomspace(1e-30, 0.5, 70), 1:25:0.25], corner), 6)
    e, weights = np.r_[e, -e], np.tile(weights * np.exp(-e) / e ** (1 + Y), 2)
    busy = draw.scale(0.003)
    C, height = busy / (weights @ shape(e) ** 2), draw.length / np.sqrt(max(busy, 1))
    sizes, counts = height * shape(e), C * weights
    tiny = abs(sizes) < 1e-5 * draw.length  # these act as a Brownian motion
    noise = np.sqrt(draw.length**2 / 4 + counts[tiny] @ sizes[tiny] ** 2)
    mean = -counts[~tiny] @ sizes[~tiny] if compensated else counts[tiny] @ sizes[tiny]
    law = Law.with_jumps(draw.x0 + mean, noise, sizes[~tiny], counts[~tiny])
    levy, change = (
        partial(lf.CGMY, C * unit**Y / draw.T, 1 / unit, 1 / unit, Y),
        lambda t, x, e: height * shape(e / unit),
    )
    return draw.model(law, diffusion=draw.noise / 2, levy=levy, change=change, compensated=compensated)


def sizes_of_zero(draw):
    """Each jump is counted, or sets the state to its size."""
    count, x0, length = draw.scale(0.01), draw.x0, draw.length
    sizes = draw.choice(np.array([0, 1]), np.array([0, 0, 0, 1, 2]))
    forward = dict(levy=partial(lf.CompoundPoisson, count / draw.T, sizes), compensated=False)
    if draw.choice(True, False):
        law = Law.with_jumps(x0, length, np.array([length]), np.array([count]))
        return draw.model(law, **forward, diffusion=draw.noise, change=lambda t, x, e: length * (1 + 0 * e))
    forward["change"] = lambda t, x, e: x0 + length * (e - 1) - x
    known = Known((sizes.mean() - 1) * -np.expm1(-count), np.sqrt(-np.expm1(-count)))
    return Model(forward, lambda x: (x - x0) / length, known)


def repeated_events(draw):
    """Dates that are listed several times, or lie very near each other."""
    dates = draw.T * np.r_[draw.rng.uniform(0.05, 0.9, draw.rng.integers(1, 4)), draw.choice([], [1])]
    dates = np.r_[np.repeat(dates, draw.rng.integers(2, 4, dates.size)), dates[0] + draw.T * draw.scale(1e-6)]
    x0, shrink, shift = draw.x0, draw.choice(1, 0.8), draw.sign() * draw.length * draw.scale(0.01)
    kept = shrink ** np.arange(dates.size, -1, -1)
    variance = np.diff(np.r_[0, np.sort(dates), draw.T]) @ kept**2
    law = Law.of(x0 + shift * kept[1:].sum(), draw.noise * np.sqrt(variance))
    events = [(np.sort(dates), lambda t, x: x0 + shrink * (x - x0) + shift)]
    return draw.model(law, diffusion=draw.noise, events=events)


def float32_dates(draw):
    """A dividend on a date in float64, and the same date in float32 for exercise or for the monitor."""
    share, x0, length = draw.scale(1e-4) * 0.9, draw.x0, draw.length
    date, dividend, spread = draw.T * share, draw.rng.uniform(0.5, 2), np.sqrt(share)
    forward = dict(diffusion=draw.noise, events=[([date], lambda t, x: x - dividend * length)])
    distance = -special.ndtri(draw.chance) * spread
    if draw.choice(True, False):
        level = x0 - (dividend + distance) * length
        forward |= dict(domain=lambda t, x: x - level, monitor=np.float32([date]))
        return Model(forward, lambda x: 0 * x, Known.chance(draw.chance), dict(boundary=1))
    price = lambda x: (x - x0) / length
    obstacle = lambda t, x: 2 * price(x) - distance - dividend
    known = Known(_call(distance, spread) - dividend, 1)
    return Model(forward, price, known, dict(obstacle=obstacle, exercise=np.float32([date])))


def scipy_sizes(draw):
    """The first two moments of a compound Poisson process, from SciPy's moments of its sizes."""
    a, count = draw.rng.uniform(0.4, 3), draw.scale(0.01)
    shapes = dict(gamma=[a], lognorm=[a / 3], weibull_min=[a + 0.3], beta=[a, 2], invgauss=[a / 2], t=[8 + a])
    shapes |= dict(pareto=[8 + a], genpareto=[-a / 4], gumbel_r=[], laplace=[], triang=[a / 3], skewnorm=[a])
    shapes |= dict(
        exponnorm=[a], foldnorm=[a], geninvgauss=[1, a], norminvgauss=[a, 0], truncpareto=[a + 4.5, 1e6]
    )
    discrete = dict(poisson=[draw.scale(1) ** 2], geom=[draw.scale(1e-4)], nbinom=[a, 0.3], zipf=[9 + a])
    name = draw.choice(*shapes, *discrete)
    family = getattr(stats, name)
    sizes = family(*discrete[name]) if name in discrete else family(*shapes[name], scale=draw.scale(0.01))
    mean, variance, skew, kurtosis = map(float, sizes.stats("mvsk"))
    second = variance + mean**2
    fourth = (kurtosis + 3) * variance**2 + 4 * mean * skew * variance**1.5 + 6 * mean**2 * variance + mean**4
    unit, x0 = draw.length * np.sqrt(count), draw.x0
    forward = dict(
        jump=draw.length / np.sqrt(second), levy=partial(lf.CompoundPoisson, count / draw.T, sizes)
    )
    if draw.choice(True, False):
        known = Known(np.sqrt(count / second) * mean, 1)
        return Model(forward | dict(compensated=False), lambda x: (x - x0) / unit, known)
    return Model(forward, lambda x: ((x - x0) / unit) ** 2, Known(1, np.sqrt(2 + fourth / second**2 / count)))


KINDS = correlated_sides, side_written_twice, stopped_together, crossing_without_noise
KINDS += boundary_beside_obstacle, start_on_the_boundary, barrier_for_a_moment, switched_on_intensity
KINDS += kinked_jump_map, sizes_of_zero, repeated_events, float32_dates, scipy_sizes
