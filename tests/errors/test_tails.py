"""What lies at the far ends of the jumps and of the paths: the stated error holds it."""

import numpy as np
import pytest
from scipy import special, stats

import levyfbsde as lf


def holds(value, error, exact):
    """Twice a bound at 95% is about four standard errors."""
    assert abs(value - exact) <= 2 * error + 1e-9 * abs(exact)


def gamma_alone(t, x, y, z, gamma):
    return gamma


@pytest.mark.parametrize(
    ("levy", "integrand", "exact"),
    [
        (lf.CGMY(1, 5, 5, 0.5), lambda t, x, change, e: np.maximum(change, 0), np.sqrt(np.pi / 5)),
        (lf.InverseGaussian(1, 1), lambda t, x, change, e: abs(change), 1),
        (lf.Gamma(1, 5), lambda t, x, change, e: change, 0.2),
        (lf.CompoundPoisson(2, stats.lognorm(1)), lambda t, x, change, e: change**2, 2 * np.e**2),
    ],
)
def test_gamma_holds_the_smallest_and_the_largest_jumps(levy, integrand, exact):
    problem = lf.FBSDE(lf.SDE(0, 1, levy=levy), lambda x: x, gamma_alone, integrand=integrand)
    solution = lf.solve(problem, rtol=0.01, rng=1)
    holds(solution.y0, solution.error.total, exact)
    holds(solution.gamma0, solution.gamma0_error, exact)


@pytest.mark.parametrize("seed", range(4))
def test_hedges_do_not_hide_a_heavy_tail(seed):
    problem = lf.FBSDE(lf.SDE(0, 1, levy=lf.CompoundPoisson(2, stats.lognorm(1))), np.square)
    solution = lf.solve(problem, rtol=0.01, rng=seed)
    holds(solution.y0, solution.error.total, 2 * np.e**2)


@pytest.mark.parametrize("levy", [lf.Merton(5, 0, 0.1), lf.Kou(5, 0.5, 10, 10), lf.CGMY(5, 5, 5, 0.5)])
@pytest.mark.parametrize(
    "band", [lambda e: (e > 0.1) & (e < 0.11), lambda e: np.maximum(1 - abs(e - 0.105) / 0.005, 0)]
)
def test_a_narrow_band_of_sizes_is_compensated(levy, band):
    mean = lf.expectation(lf.SDE(0, 1, jump=lambda t, x, e: band(e), levy=levy), lambda x: x, tol=0.01, rng=1)
    holds(mean.value, mean.error, 0)


@pytest.mark.parametrize("seed", range(3))
def test_gamma0_holds_jumps_that_no_path_has_in_the_first_step(seed):
    T, x0, counts = 0.002, 0.005, np.arange(6)[:, None]
    sizes, weights = special.roots_hermitenorm(400)

    def digital(x):
        chances = special.ndtr((x - 0.1 * (counts - 2 * T)) / (0.1 * np.sqrt(T + counts)))
        return stats.poisson.pmf(counts[:, 0], 2 * T) @ chances

    exact = 2 * weights @ (digital(x0 - 0.1 + 0.1 * sizes) - digital(x0)) / weights.sum()
    forward = lf.SDE(x0, T, 0, 0.1, levy=lf.Merton(2, -0.1, 0.1))
    solution = lf.solve(lf.FBSDE(forward, lambda x: x > 0, rho=1), rtol=0.01, rng=seed)
    holds(solution.gamma0, solution.gamma0_error, exact)


def test_rare_survivors_count_beside_a_boundary_that_varies():
    forward = lf.SDE(0, 8, diffusion=1, domain=lambda t, x: 1 - abs(x))
    solution = lf.solve(lf.FBSDE(forward, 3000, boundary=lambda t, x: x), tol=0.4, rng=1)
    holds(solution.y0, solution.error.total, 3000 * 4 / np.pi * np.exp(-(np.pi**2)))


def test_survivors_are_split_where_all_exits_pay_the_same():
    forward = lf.SDE(0, 8, diffusion=1, domain=lambda t, x: [1 + x, 1 - x])
    exact, paths = 4 / np.pi * np.exp(-(np.pi**2)), 40_000
    with pytest.warns(lf.AccuracyWarning):
        solution = lf.solve(lf.FBSDE(forward, 1), 32, paths, rng=1)
    assert abs(solution.y0 - exact) < 4 * solution.standard_error < 4 * np.sqrt(exact / paths) / 3


def test_a_small_hole_in_a_domain_gets_steps_that_follow_it():
    square = lambda x: np.sum(x**2, axis=0)
    ring = lf.SDE([0.5, 0], 4, diffusion=1, domain=lambda t, x: [1 - square(x), square(x) - 0.02**2])
    hits = lf.expectation(ring, lambda x: square(x) < 0.25, tol=0.02, rng=1)
    assert abs(hits.value - np.log(0.5) / np.log(0.02)) < 1.5 * hits.error


def test_the_derivative_in_a_tiny_intensity_is_not_0():
    def crash(rate):
        forward = lf.SDE(0, 1, 0, 0.1, levy=lf.CompoundPoisson(rate, -5), compensated=False)
        return lf.FBSDE(forward, lambda x: x < -2)

    slope = lf.sensitivities(crash, {"rate": 1e-6}, tol=0.5, rng=3).first["rate"]
    holds(slope.value, slope.error, 1)


@pytest.mark.parametrize("seed", range(4))
def test_a_rare_payoff_counts_as_much_as_a_heavy_tail_makes_it(seed):
    """One claim in 5,000 years passes 70, by 47 on average. The year's other claims add their mean."""
    forward = lf.SDE(
        0, 1, 0, 0.1, levy=lf.CompoundPoisson(1, stats.pareto(2.5, scale=2.3)), compensated=False
    )
    excess = lf.expectation(forward, lambda x: np.maximum(x - 70, 0), tol=0.01, rng=seed)
    holds(excess.value, excess.error, 2.3**2.5 * (70 - 2.3 / 0.6) ** -1.5 / 1.5)


@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.parametrize("rate", [0.3, 0.4])
def test_hedges_do_not_hide_a_tail_that_takes_many_jumps(rate, seed):
    forward = lf.SDE(0, 1, levy=lf.CompoundPoisson(2, stats.expon()))
    solution = lf.solve(lf.FBSDE(forward, lambda x: np.exp(rate * x)), rtol=0.02, rng=seed)
    holds(solution.y0, solution.error.total, np.exp(2 * rate**2 / (1 - rate)))


@pytest.mark.parametrize(
    ("rates", "intensity"), [((5, 1e-4), None), ((5, 1), lambda t, x: [1 + 0 * x, 1e-4 + 0 * x])]
)
def test_gamma0_holds_a_rare_measure_among_several(rates, intensity):
    levy = [lf.CompoundPoisson(rates[0], 0.1), lf.CompoundPoisson(rates[1], 3)]
    forward = lf.SDE(0, 1, 0, 0.5, [1, 1], levy=levy, intensity=intensity, compensated=False)
    solution = lf.solve(lf.FBSDE(forward, np.cos, rho=1), tol=0.01, rng=1)
    changes = np.array([5, 1e-4]) * np.expm1(1j * np.array([0.1, 3]))
    exact = (np.exp(changes.sum() - 0.125) * changes).real
    for entry in zip(solution.gamma0, solution.gamma0_error, exact, strict=True):
        holds(*entry)


def test_gamma0_under_ruin():
    """With exponential claims the chance of ruin is 2/3 exp(-x/3), and hardly any comes after T."""
    claims = -lf.CompoundPoisson(1, stats.expon())
    forward = lf.SDE(1, 200, 1.5, levy=claims, compensated=False, domain=lambda t, x: x)
    solution = lf.solve(lf.FBSDE(forward, 1, rho=1), tol=0.02, rng=1)
    holds(solution.gamma0, solution.gamma0_error, -np.exp(-1 / 3) / 3)
    assert solution.gamma0_error < 0.24


@pytest.mark.parametrize("seed", range(6))
def test_a_far_step_beside_a_payoff_that_few_paths_settle(seed):
    """Ten thousand of Sobol's points give the call, and most such samples never reach the step."""
    payoff = lambda x: np.maximum(x[0], 0) + 30 * (x[1] > 4)
    found = lf.expectation(lf.SDE([0, 0], 1, diffusion=1), payoff, tol=3e-4, rng=seed)
    assert abs(found.value - stats.norm.pdf(0) - 30 * stats.norm.sf(4)) < 2 * found.error


@pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")
@pytest.mark.parametrize("domain", [None, lambda t, x: x[0] + 3])
def test_a_step_that_no_path_reaches_is_in_the_error(domain):
    """Beside a payoff that varies. The search's work ends long before a path gets there."""
    sde, exact = lf.SDE([0, 0], 1, diffusion=1, domain=domain), 1e10 * special.ndtr(-6)
    payoff = lambda x: np.sin(x[0]) * x[1] + 1e10 * (x[1] > 6)
    mean = lf.expectation(sde, payoff, rng=1)
    holds(mean.value, mean.error, exact)
    solution = lf.solve(lf.FBSDE(sde, payoff), rng=1)
    holds(solution.y0, solution.error.total, exact)


def test_a_tight_tolerance_refines_a_table_of_quantiles():
    """The mean is hedged exactly, so that only the table is left to err."""
    levy = 2 * lf.CompoundPoisson(1, stats.gamma(2))
    problem = lf.FBSDE(lf.SDE([0, 0], 1, 0, 1, [1, 0], levy, compensated=False), lambda x: x[0] + x[1])
    solution = lf.solve(problem, tol=1e-9, rng=1)
    assert abs(solution.y0 - 4) < solution.error.total < 1e-9
    assert solution.error.truncation > 0


def test_the_rounding_of_the_hedges_is_in_the_error():
    problem = lf.FBSDE(lf.SDE(0, 1, 0, 0.3, levy=lf.Merton(1, 2, 1), compensated=False), lambda x: x)
    with pytest.warns(lf.AccuracyWarning, match="biases cannot be lowered"):
        solution = lf.solve(problem, tol=1e-8, rng=0)
    assert abs(solution.y0 - 2) < solution.error.total < 1e-6


@pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")
def test_a_far_step_in_any_of_many_components_is_in_the_error():
    payoff = lambda x: np.maximum(x[0], 0) + 1e8 * (x.min(axis=0) < -6)
    mean = lf.expectation(lf.SDE(np.zeros(10), 1, diffusion=1), payoff, rng=1)
    holds(mean.value, mean.error, stats.norm.pdf(0) + 1e9 * special.ndtr(-6))


@pytest.mark.parametrize("seed", range(3))
def test_a_tilt_follows_each_of_many_ways_to_be_paid(seed):
    problem = lf.FBSDE(lf.SDE(np.zeros(16), 1, diffusion=1), lambda x: x.min(axis=0) < -5)
    solution = lf.solve(problem, rtol=0.2, rng=seed)
    holds(solution.y0, solution.error.total, 16 * special.ndtr(-5))


@pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning", "ignore::levyfbsde.PerformanceWarning")
def test_a_rare_payoff_that_the_fit_has_not_learnt_counts_as_a_drift_toward_it_would_make_it():
    weights = np.cos(np.arange(10))
    terminal = lambda x: weights @ np.asarray(x, float) > 3.5 * np.linalg.norm(weights)
    driver = lambda t, x, y, z, gamma: np.linalg.norm(z, axis=0)
    problem = lf.FBSDE(lf.SDE(np.zeros(10), 1, diffusion=1), terminal, driver)
    solution = lf.solve(problem, rng=1)
    holds(solution.y0, solution.error.total, special.ndtr(-2.5))


@pytest.mark.parametrize(
    ("payoff", "exact"),
    [
        (lambda x: np.exp(np.clip(np.log(x), -50, 50)), 100),
        (lambda x: np.clip(x - 100, 0, 1e6), 100 * special.erf(0.1 / np.sqrt(2))),
        (lambda x: np.clip(x - 150, 0, 1e9), 0.192475),
        (lambda x: 1e4 / np.maximum(x, 1e-6), 100 * np.exp(0.04)),
    ],
)
def test_a_guard_that_never_acts_costs_nothing(payoff, exact):
    """A warning would say that the time ran out, as it does if the whole range counts."""
    sde, options = lf.SDE(100, 1, diffusion=lambda t, x: 0.2 * x), {"tol": 0.02, "max_seconds": 30, "rng": 1}
    mean, solution = lf.expectation(sde, payoff, **options), lf.solve(lf.FBSDE(sde, payoff), **options)
    holds(mean.value, mean.error, exact)
    holds(solution.y0, solution.error.total, exact)
    assert solution.paths < 10**6


def test_a_moment_without_a_variance_gets_a_warning():
    """Heston's S^-4 has a mean, but S^-8 has none."""
    diffusion = lambda t, x: [[-0.7 * np.sqrt(x[1]), np.sqrt(0.51 * x[1])], [0.5 * np.sqrt(x[1]), 0]]
    sde = lf.SDE([0, 0.04], 1, lambda t, x: [-x[1] / 2, 1.5 * (0.04 - x[1])], diffusion)
    with pytest.warns(lf.AccuracyWarning, match="a few paths decide"):
        lf.expectation(sde, lambda x: np.exp(-4 * x[0]), rtol=0.3, rng=1)
    mean = lf.expectation(sde, lambda x: np.exp(x[0]), rtol=0.01, rng=1)
    holds(mean.value, mean.error, 1)
