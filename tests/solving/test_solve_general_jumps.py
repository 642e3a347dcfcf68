"""`solve` with jump maps, intensities, integrands and vector sizes."""

import dataclasses
import pickle

import numpy as np
import pytest
from scipy import stats

import cases
import levyfbsde as lf
import problems
from solution_checks import assert_y0, each_scheme

WAVE = problems.wave()


def bent():
    forward = dataclasses.replace(
        WAVE.forward,
        jump=lambda t, x, e: np.sin(x + e) - np.sin(x) + e / 2,
        intensity=lambda t, x: 1 + np.cos(x) / 2,
    )
    return dataclasses.replace(WAVE, forward=forward)


def utility(t, x, change, e):
    return (np.expm1(2 * change) - 2 * change) / 2


def entropic():
    return lf.FBSDE(WAVE.forward, WAVE.terminal, lambda t, x, y, z, gamma: z**2 + gamma, integrand=utility)


# By Fourier.
KNOWN = [(bent, (0.422738, 0.168934, 0.134554)), (entropic, (0.479023, 0.200053, 0.034562))]


@pytest.mark.parametrize(("make", "exact"), KNOWN)
def test_values_at_order_two(make, exact):
    solution = lf.solve(make(), 64, 10_000, order=2, truncation=22, grid="regular", rng=1)
    assert solution.standard_error < 2e-4
    assert_y0(solution, exact[0], bias=3e-4)
    assert (solution.z0, solution.gamma0) == pytest.approx(exact[1:], rel=0.02)
    assert solution.gamma(0, 0.3) == pytest.approx(exact[2], rel=0.02)


@pytest.mark.parametrize(("make", "exact"), KNOWN)
def test_values_at_order_one(make, exact):
    assert_y0(lf.solve(make(), 50, 10_000, truncation=22, rng=1), exact[0], bias=0.6 / 50)


@each_scheme
def test_a_jump_map_and_an_intensity_under_every_scheme(scheme):
    assert_y0(lf.solve(bent(), 20, 20_000, scheme=scheme, truncation=16, rng=1), 0.422738, bias=0.5 / 20)


def test_an_integrand_that_is_rho_times_the_change():
    problem = dataclasses.replace(WAVE, rho=None, integrand=lambda t, x, change, e: problems.rho(e) * change)
    assert_y0(lf.solve(problem, 32, 20_000, order=2, rng=1), problems.WAVE.y0, bias=1e-4)


def test_a_price_that_jumps_by_a_factor():
    levy = lf.VarianceGamma(0.12, 0.2, -0.14)
    forward = lf.SDE(100, 1, lambda t, s: 0.1 * s, jump=lambda t, s, e: s * np.expm1(e), levy=levy)
    solution = lf.solve(lf.FBSDE(forward, problems.call(90), cases.discount(0.1)), 16, 20_000, order=2, rng=1)
    assert solution.standard_error < 1e-3
    assert_y0(solution, 19.099355, bias=3e-4)


def test_the_mean_count_of_a_hawkes_process():
    forward = lf.SDE(
        [1, 0],
        5,
        lambda t, x: [2 * (1 - x[0]), 0],
        jump=[1, 1],
        levy=lf.CompoundPoisson(1, 1),
        intensity=lambda t, x: x[0],
        compensated=False,
    )
    assert_y0(
        lf.solve(lf.FBSDE(forward, lambda x: x[1]), 64, 5000, order=2, rng=1), 9 + np.exp(-5), bias=0.015
    )


@pytest.mark.parametrize("order", [1, 2])
def test_a_population_dies_out(order):
    # Births at the rate 1 and deaths at the rate 1, from 2: each line is gone by time 1 with probability 1/2.
    forward = lf.SDE(2, 1, levy=lf.CompoundPoisson(2, [-1, 1]), intensity=lambda t, x: x, compensated=False)
    assert_y0(
        lf.solve(lf.FBSDE(forward, lambda x: x < 0.5), 16, 30_000, order=order, rng=1), 1 / 4, bias=1e-4
    )


MEAN, COV = np.array([-0.1, 0.05, 0.0]), np.array([[0.04, 0.02, 0], [0.02, 0.09, 0.01], [0, 0.01, 0.04]])
WEIGHTS = np.array([1, 0.5, -1])


def multivariate():
    """The SDE, and the measure of its weighted sum."""
    levy = lf.Subordinated(lf.Gamma(4, 4), MEAN, COV)
    return lf.SDE(np.zeros(3), 1, levy=levy), lf.VarianceGamma(
        np.sqrt(WEIGHTS @ COV @ WEIGHTS), 0.25, WEIGHTS @ MEAN
    )


@pytest.mark.parametrize("small_jumps", ["drop", "gaussian"])
def test_vector_sizes_are_hedged(small_jumps):
    forward, summed = multivariate()
    solution = lf.solve(
        lf.FBSDE(forward, lambda x: np.exp(WEIGHTS @ x / 2)), 10, 20_000, small_jumps=small_jumps, rng=1
    )
    assert solution.standard_error < 0.2 * np.sqrt(summed.moment(2) / 20_000)
    assert_y0(solution, np.exp(summed.exponent(-0.5j).real), bias=1e-5)


def test_exponential_utility_under_vector_sizes():
    forward, summed = multivariate()
    problem = lf.FBSDE(forward, lambda x: WEIGHTS @ x, lambda t, x, y, z, gamma: gamma, integrand=utility)
    solution, exact = lf.solve(problem, 4, 5000, order=2, rng=1), summed.exponent(-2j).real / 2
    assert solution.y0 == pytest.approx(exact, rel=0.02)
    assert solution.gamma0 == pytest.approx(exact, rel=0.02)


def test_exponential_utility_with_a_measure_for_each_component():
    levy = [lf.Gamma(4, 8), lf.Merton(1, -0.1, 0.2), lf.CGMY(0.1, 8, 8, 1.3)]
    problem = lf.FBSDE(
        lf.SDE(np.zeros(3), 1, levy=levy),
        lambda x: np.sum(x, axis=0),
        lambda t, x, y, z, gamma: np.sum(gamma, axis=0),
        integrand=utility,
    )
    exact = [measure.exponent(-2j).real / 2 for measure in levy]
    solution = lf.solve(problem, 4, 5000, order=2, rng=1)
    assert solution.gamma0 == pytest.approx(exact, rel=5e-3)
    assert solution.y0 == pytest.approx(sum(exact), rel=5e-3)


def test_the_jump_vasicek_problem():
    forward = lf.SDE(
        np.full(100, 100.0),
        0.5,
        lambda t, x: 0.01 * (100 - x),
        2,
        levy=lf.CompoundPoisson(0.5, [stats.uniform()] * 100),
    )
    spread = lambda least: np.clip(least - 80, 0, 20) - 5
    problem = lf.FBSDE(
        forward, lambda x: spread(np.min(x, axis=0)), lambda t, x, y, z, gamma: -0.03 * np.minimum(y, 0)
    )
    assert_y0(lf.solve(problem, 4, 4000, order=2, rng=1), 11.4447)  # by quadrature


@pytest.mark.parametrize("make", [bent, entropic])
def test_threads_and_pickles_change_no_bit(make):
    one, other = (lf.solve(make(), 16, 3000, order=2, truncation=12, rng=1, threads=n) for n in (1, 3))
    assert one.y0 == other.y0
    assert pickle.loads(pickle.dumps(one)).gamma(0.3, 0.5) == other.gamma(0.3, 0.5)


def test_regressions_on_weights_refuse_an_integrand():
    with pytest.raises(ValueError, match=r"an integrand.* needs the default scheme"):
        lf.solve(entropic(), 5, 1000, scheme="explicit")


@pytest.mark.parametrize(
    ("jump", "levy", "rho", "gamma"),
    [
        (lambda t, x, e: abs(e), lf.CGMY(0.2, 5, 5, 1.5), abs, 0.4 * np.sqrt(np.pi / 5)),
        (lambda t, x, e: e + 1, lf.CompoundPoisson(2, [0, 1]), lambda e: 1 + 0 * e, 3),
        (lambda t, x, e: e + 1, lf.Merton(2, 0, 1), lambda e: 1 + 0 * e, 2),
    ],
)
def test_rho_under_a_map_that_is_not_smooth_or_not_zero_at_zero(jump, levy, rho, gamma):
    problem = lf.FBSDE(
        lf.SDE(0, 1, jump=jump, levy=levy), lambda x: x, lambda t, x, y, z, gamma: gamma, rho=rho
    )
    found = lf.solve(problem, tol=0.02, rng=1)
    assert abs(found.y0 - gamma) < 2 * found.error.total


@pytest.mark.parametrize(
    ("jump", "sizes", "mean"),
    [
        (lambda t, x, e: e > 1, stats.expon(), 1 / np.e),
        (lambda t, x, e: e == 0, stats.poisson(1), 1 / np.e),
        (lambda t, x, e: np.maximum(e - 2, 0), stats.expon(), np.exp(-2)),
    ],
)
def test_gamma_under_a_map_with_a_step_or_a_kink(jump, sizes, mean):
    """With ρ = 1 the driver Γ doubles the rate of the jumps."""
    forward = lf.SDE(0, 1, jump=jump, levy=lf.CompoundPoisson(2, sizes), compensated=False)
    found = lf.solve(
        lf.FBSDE(forward, lambda x: x, lambda t, x, y, z, g: g, rho=lambda e: 1 + 0 * e), tol=0.02, rng=1
    )
    assert abs(found.y0 - 4 * mean) < 2 * found.error.total + 1e-5


def test_the_papers_schemes_take_rho_under_a_kinked_map():
    forward = lf.SDE(0, 1, jump=lambda t, x, e: abs(e), levy=lf.CompoundPoisson(2, [-1, 0.5]))
    problem = lf.FBSDE(forward, lambda x: x, lambda t, x, y, z, g: g, rho=abs)
    found = lf.solve(problem, 4, 50_000, scheme="implicit", rng=1)
    assert abs(found.y0 - 1.25) < 4 * found.standard_error
