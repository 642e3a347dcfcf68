"""Intensities that the noise or the time switches on within a step, against integrals of normal laws."""

import numpy as np
import pytest
from scipy import integrate, stats

import levyfbsde as lf
from sampling import assert_mean, at_end

UNIT = lf.CompoundPoisson(1, 1)


def counted(intensity, diffusion=1, T=1):
    """The number of jumps at a rate that reads t and a Brownian motion."""
    return lf.SDE(
        [0, 0],
        T,
        0,
        [diffusion, 0],
        [0, 1],
        UNIT,
        intensity=lambda t, x: intensity(t, x[0]),
        compensated=False,
    )


def excess(deviation, level):
    """E max(X - level, 0) for a centred normal X."""
    return deviation * stats.norm.pdf(level / deviation) - level * stats.norm.sf(level / deviation)


def over_time(function):
    return integrate.quad(function, 0, 1)[0]


SWITCHED_ON = 50 * over_time(lambda t: excess(np.sqrt(t), 1))


@pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")
@pytest.mark.parametrize(
    ("intensity", "mean"),
    [
        (lambda t, x: 50 * np.maximum(x - 1, 0), SWITCHED_ON),
        (lambda t, x: 50 * np.maximum(-np.asarray(x, float) - 1, 0), SWITCHED_ON),
        (
            lambda t, x: 30 * (abs(x - 1) < 0.05),
            30 * over_time(lambda t: np.diff(stats.norm.cdf([0.95, 1.05], scale=np.sqrt(t)))[0]),
        ),
        (lambda t, x: 200 * np.exp(-(((t - 0.37) / 0.004) ** 2)), 0.8 * np.sqrt(np.pi)),
        (lambda t, x: 10 * np.sin(x) ** 2, 5 * (1 + np.expm1(-2) / 2)),
    ],
    ids=["kink", "callback", "band", "pulse", "sine"],
)
@pytest.mark.parametrize(("steps", "order"), [(1, 2), (8, 1)])
def test_no_jump_is_lost(intensity, mean, steps, order):
    assert_mean(at_end(counted(intensity), steps, 10_000, order=order)[1], mean)


def test_the_chance_of_no_jump():
    # Lévy's arcsine law: the time above 0 is beta(1/2, 1/2).
    counts = at_end(counted(lambda t, x: 20 * (x > 0)), 1, 30_000)[1]
    assert_mean(counts == 0, stats.arcsine.expect(lambda share: np.exp(-20 * share)))


def test_scales_far_from_one():
    sde = counted(lambda t, x: 5e7 * np.maximum(x - 1e-3, 0), diffusion=1e-3 / np.sqrt(1e-3), T=1e-3)
    assert_mean(at_end(sde, 3, 20_000)[1], SWITCHED_ON)


def test_noise_that_comes_through_the_drift():
    rate = lambda t, x: 100 * np.maximum(x[1] - 0.5, 0)
    sde = lf.SDE(
        [0, 0, 0], 1, lambda t, x: [0, x[0], 0], [1, 0, 0], [0, 0, 1], UNIT, intensity=rate, compensated=False
    )
    assert_mean(at_end(sde, 2, 20_000, order=2)[2], 100 * over_time(lambda t: excess(np.sqrt(t**3 / 3), 0.5)))


def test_many_brownian_motions():
    signs, last = np.array([1, -1] * 4 + [1, 0]) / 3, np.eye(10)[-1]
    rate = lambda t, x: 50 * np.maximum(signs @ x - 1, 0)
    sde = lf.SDE(np.zeros(10), 1, 0, 1 - last, last, UNIT, intensity=rate, compensated=False)
    assert_mean(at_end(sde, 4, 20_000)[-1], SWITCHED_ON)


def test_a_search_finds_the_mean():
    sde = counted(lambda t, x: 50 * np.maximum(x - 1, 0))
    found = lf.expectation(sde, lambda x: x[1], tol=0.04, rng=1)
    assert abs(found.value - SWITCHED_ON) < 2 * found.error
