"""Importance sampling: chances that plain paths could not find, against closed forms."""

import numpy as np
import pytest
from scipy import special, stats

import levyfbsde as lf

BROWNIAN = lf.SDE(0, 1, 0, 1)
CRASHES = lf.SDE(0, 0.25, diffusion=0.2, levy=lf.Merton(1, -0.1, 0.15), compensated=False)
COUNTS = np.arange(60)
CLAIMS = {
    "drift": 2,
    "levy": -lf.CompoundPoisson(1, stats.expon()),
    "compensated": False,
    "domain": lambda t, x: x,
}
RUIN = 0.5 * np.exp(-0.5 * 30)  # Cramér and Lundberg, from a reserve of 30; all but 0.1% comes by T = 100
DATES = np.arange(1, 13) / 12


def crash(lowest):
    return stats.poisson.pmf(COUNTS, 0.25) @ special.ndtr(
        (lowest + 0.1 * COUNTS) / np.sqrt(0.01 + 0.0225 * COUNTS)
    )


CASES = {
    "a far tail under jumps": (CRASHES, lambda x: x < -1.6, None, crash(-1.6)),
    "both tails": (BROWNIAN, lambda x: (x > 5.5) | (x < -5.6), None, special.ndtr(-5.5) + special.ndtr(-5.6)),
    "infinitely many jumps": (
        lf.SDE(0, 2, levy=lf.Gamma(3, 1e-3), compensated=False),
        lambda x: x > 2.2e4,
        None,
        stats.gamma(6).sf(22),
    ),
    "ruin": (lf.SDE(30, 100, **CLAIMS), lambda x: x < 0, None, RUIN),
    "a barrier": (
        lf.SDE(0, 1, 0, 1, domain=lambda t, x: 5 - x),
        lambda x: x > 5 - 1e-9,
        None,
        2 * special.ndtr(-5),
    ),
    "a mean over time": (
        BROWNIAN,
        lambda x: np.mean(x, axis=0) > 3.3,
        DATES,
        special.ndtr(-3.3 / np.sqrt(np.minimum.outer(DATES, DATES).mean())),
    ),
    "ten components": (
        lf.SDE(np.zeros(10), 1, 0, 1),
        lambda x: np.sum(x, axis=0) > 16,
        None,
        special.ndtr(-16 / np.sqrt(10)),
    ),
    "reversion": (
        lf.SDE(0, 1, lambda t, x: -5 * x, np.sqrt(10)),
        lambda x: x > 5,
        None,
        special.ndtr(-5 / np.sqrt(1 - np.exp(-10))),
    ),
    "one large jump": (
        lf.SDE(0, 1, levy=lf.CompoundPoisson(1e-7, stats.expon()), compensated=False),
        lambda x: x > 2,
        None,
        1e-7 * np.exp(-2),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_expectation_finds_a_rare_event(name):
    *problem, chance = CASES[name]
    found = lf.expectation(*problem, rtol=0.04, max_seconds=20, rng=1)
    assert abs(found.value - chance) < 1.8 * found.error + 1e-3 * chance
    assert found.error <= 0.04 * chance


def test_several_tails_and_a_common_event_share_one_tilt():
    levels = np.array([0, -1.2, -1.5, -1.8])
    found = lf.expectation(CRASHES, lambda x: x < levels[:, None], rtol=0.05, max_seconds=20, rng=2)
    assert np.all(abs(found.value - list(map(crash, levels))) < 1.8 * found.error)


def test_the_rare_event_may_be_a_loss():
    found = lf.expectation(BROWNIAN, lambda x: x < 5, tol=2e-8, max_seconds=20, rng=3)
    assert abs(found.value - special.ndtr(5)) < 1.8 * found.error


@pytest.mark.parametrize(
    ("problem", "right"),
    [
        (lf.FBSDE(CRASHES, lambda x: x < -1.6, lambda t, x, y, z, gamma: -2 * y), np.exp(-0.5) * crash(-1.6)),
        (lf.FBSDE(lf.SDE(30, 100, **CLAIMS), 0, boundary=1), RUIN),
        (lf.FBSDE(lf.SDE(0, 1, 0, 1, domain=lambda t, x: 5 - x), 0, boundary=1), 2 * special.ndtr(-5)),
    ],
)
def test_solve_finds_a_rare_event(problem, right):
    found = lf.solve(problem, rtol=0.04, max_seconds=20, rng=4)
    assert abs(found.y0 - right) < 1.8 * found.error.total + 1e-3 * right


def test_z0_of_a_rare_barrier_is_within_its_error():
    found = lf.solve(lf.FBSDE(lf.SDE(0, 1, 0, 1, domain=lambda t, x: 5 - x), 0, boundary=1), rtol=0.03, rng=5)
    assert abs(found.z0 - 2 * stats.norm.pdf(5)) < 1.8 * found.z0_error < found.z0


def test_a_second_way_that_no_drift_reaches_is_not_dropped():
    """A fall within one hundredth of the horizon is as likely as the rise over all of it."""
    either = lambda x: (x[1] > 4.2) | (x[0] < -0.42)
    found = lf.expectation(BROWNIAN, either, at=[0.01, 1], rtol=0.15, rng=1)
    assert abs(found.value - 2 * special.ndtr(-4.2)) <= 2 * found.error


def test_a_discounted_hit_on_coupled_grids():
    sde, root, T = lf.SDE(0, 10, 0, 1, domain=lambda t, x: 10 - x), 3**0.5, 10
    exact = sum(np.exp(s * 10 * root) * special.ndtr((-10 - s * root * T) / T**0.5) for s in (1, -1))
    found = lf.solve(lf.FBSDE(sde, 0, lambda t, x, y, z, gamma: -1.5 * y, boundary=1), rtol=0.1, rng=1)
    assert abs(found.y0 - exact) <= 2 * found.error.total
