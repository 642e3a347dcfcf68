"""The law of simulated paths, against closed forms. Several tests name a fault that other simulators had."""

import numpy as np
import pytest
from scipy import linalg, stats

import levyfbsde as lf
import problems
from measure_cases import GAMMA_SERIES, STABLE_SERIES, assert_mean

each_grid = pytest.mark.parametrize("grid", ["jump-adapted", "regular"])


def one(t, x):
    """1, in a form that makes the scheme step from jump to jump, as it does for any varying coefficient."""
    return np.where(x < 1e300, 1.0, 2.0)


def assert_moments(x, mean, covariance, bias=0.0):
    centred = x - np.reshape(mean, (-1, 1))
    assert_mean(centred, 0, bias)
    assert_mean(centred[:, None] * centred, covariance, bias)


def test_brownian_increments_are_normal_and_independent():
    x = lf.simulate(lf.SDE(0, 4, diffusion=0.5), 4, 250_000, rng=1).x
    z = 2 * np.diff(x)
    edges = np.array([-4, -3, -2, -1, -0.1, 0, 0.5, 1.5, 2.5, 3.5, 4])
    assert_mean(z.ravel() < edges[:, None], stats.norm.cdf(edges))
    assert_moments(z.T, np.zeros(4), np.eye(4))
    for lag in (1, 8, 512):  # the next path, the same lane of a generator, the same place in the next strip
        assert_mean(z[lag:, 0] * z[:-lag, 0], 0)


def test_without_noise_it_is_eulers_method():
    paths = lf.simulate(lf.SDE(1, 2, drift=lambda t, x: t - x), 8, 3)
    exact = paths.t - 1 + 2 * 0.75 ** np.arange(9)
    np.testing.assert_allclose(paths.x, np.tile(exact, (3, 1)), rtol=1e-14)
    assert paths.truncation is None


@each_grid
@pytest.mark.parametrize("jump", [1, one])
@pytest.mark.parametrize("steps", [1, 7, 100])
def test_the_law_does_not_depend_on_the_number_of_steps(steps, jump, grid):
    sde = lf.SDE(0, 2, drift=1.5, jump=jump, levy=lf.Gamma(3, 2, series="rejection"))
    x = lf.simulate(sde, steps, 20_000, save_at=2, truncation=30, grid=grid, rng=2).x[:, 0]
    assert stats.kstest(x, stats.gamma(6, scale=0.5).cdf).pvalue > 1e-4


@each_grid
@pytest.mark.parametrize("jump", [1, one])
@pytest.mark.parametrize("intensity", [0.01, 700])
def test_any_number_of_jumps_fits_in_one_step(intensity, jump, grid):
    sde = lf.SDE(0, 1, drift=intensity, jump=jump, levy=lf.Merton(intensity, 1, 0))
    x = lf.simulate(sde, 1, 10_000, grid=grid, rng=3).x[:, -1]
    np.testing.assert_allclose(x, np.round(x), atol=1e-8)
    assert_mean([x, (x - intensity) ** 2], intensity)


@each_grid
def test_a_series_may_reject_nearly_every_term(grid):
    sde = lf.SDE(0, 1, drift=0.1, jump=one, levy=lf.Gamma(0.1, 1, series="thinning"))
    x = lf.simulate(sde, 2, 5000, truncation=2000, grid=grid, rng=3).x[:, -1]
    edges = np.array([1e-3, 0.1, 1])
    assert_mean(x < edges[:, None], stats.gamma(0.1).cdf(edges))


@each_grid
@pytest.mark.parametrize("series", GAMMA_SERIES)
def test_the_compensator_is_that_of_the_kept_jumps(series, grid):
    sde = lf.SDE(
        0.3, 1, jump=lambda t, x: 1 + 0.5 * np.sin(x), levy=lf.VarianceGamma(0.3, 0.2, -1, series=series)
    )
    with pytest.warns(lf.AccuracyWarning):
        x = lf.simulate(sde, 50, 20_000, save_at=1, truncation=2, grid=grid, rng=4).x[:, 0]
    assert_mean(x, 0.3)


def test_the_compensator_is_exact():
    with pytest.warns(lf.AccuracyWarning):
        paths = lf.trajectories(
            lf.SDE(0, 1, levy=-lf.Gamma(3, 2, series="bondesson")), 3, 5, truncation=2, rng=5
        )
    for path in paths:
        drift = (path.x_before[1:] - path.x[:-1]) / np.diff(path.t)
        np.testing.assert_allclose(drift, 1.5 * -np.expm1(-2 / 3), rtol=1e-11)


def test_a_brownian_step_is_shortened_at_a_jump():
    paths = lf.trajectories(lf.SDE(0, 1, diffusion=1, levy=lf.Merton(10, 0, 1)), 2, 2000, rng=6)
    z = np.concatenate([(path.x_before[1:] - path.x[:-1]) / np.sqrt(np.diff(path.t)) for path in paths])
    assert stats.kstest(z, stats.norm.cdf).pvalue > 1e-4


@pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")
@pytest.mark.parametrize(
    "levy",
    [
        *(lf.Gamma(*p, series=s) for p in [(1e-6, 1e6), (1e3, 1e-9)] for s in GAMMA_SERIES),
        *(
            lf.TemperedStable(a, 1, r, series=s)
            for a, r in [(1e-3, 1e5), (0.999, 1e-5)]
            for s in STABLE_SERIES
        ),
        lf.InverseGaussian(1e-5, 1e-9),
        lf.Gamma(2, 1e100) + lf.Kou(3, 1, 1e100, 1),
        lf.LevyDensity(lambda e: e**-1.9, support=(0, 1)),
    ],
    ids=repr,
)
def test_a_subordinator_never_falls(levy):
    x = lf.simulate(levy.process(1), 50, 300, truncation=40, rng=7).x
    assert np.diff(x).min() >= 0


def test_mirrored_and_vector_subordinators_are_monotone_too():
    levy = lf.InverseGaussian(1, 1)
    assert np.diff(lf.simulate((-levy).process(1), 100, 100, rng=7).x).max() <= 0
    pair = lf.SDE([0, 0], 1, drift=[3, -1], jump=[[1, -2], [0, 1]], levy=[levy, -levy])
    rising, falling = np.diff(lf.simulate(pair, 100, 100, rng=7).x)
    assert falling.max() <= 0 <= rising.min()


def test_jumps_multiply_on_the_adapted_grid_and_add_on_the_regular_one():
    """dX = X dN, for a Poisson process N, in one step."""
    sde = lf.SDE(1, 1, drift=lambda t, x: 2 * x, jump=lambda t, x: x, levy=lf.Merton(2, 1, 0))
    adapted, regular = (
        lf.simulate(sde, 1, 20_000, grid=g, rng=8).x[:, -1] for g in ("jump-adapted", "regular")
    )
    counts = np.arange(6)[:, None]
    assert_mean(np.isclose(adapted, 2.0**counts), stats.poisson(2).pmf(counts[:, 0]))
    assert_mean(np.isclose(regular, 1.0 + counts), stats.poisson(2).pmf(counts[:, 0]))


def test_coefficients_see_the_time_and_state_at_the_last_node():
    sde = lf.SDE(1, 1, drift=lambda t, x: t * x, jump=lambda t, x: np.cos(x + t), levy=lf.Kou(9, 0.5, 2, 4))
    for path in lf.trajectories(sde, 3, 20, rng=9):
        t, x = path.t[:-1], path.x[:-1]
        expected = x + (t * x - 9 / 8 * np.cos(x + t)) * np.diff(path.t)
        np.testing.assert_allclose(path.x_before[1:], expected, atol=1e-12)


@each_grid
def test_moments_of_a_mean_reverting_process(grid):
    sde = lf.SDE(2, 1, drift=lambda t, x: -x, diffusion=0.3, jump=0.5, levy=lf.CGMY(1, 5, 5, 1.5))
    x = lf.simulate(sde, 100, 40_000, save_at=1, grid=grid, rng=10).x
    variance = (0.09 + 0.25 * 2 * np.sqrt(np.pi / 5)) * -np.expm1(-2) / 2
    assert_moments(x.T, 2 / np.e, variance, bias=0.4 / 100)  # Euler's bias in the mean is 1 / (e steps)


@pytest.mark.parametrize("name", problems.EUROPEAN)
def test_european_prices_on_the_default_truncation(name):
    build, price = problems.EUROPEAN[name]
    problem = build()
    T, rate = problem.forward.T, -problem.driver(0, 0, 1.0, 0, 0)
    paths = lf.simulate(problem.forward, 1, 300_000, rng=11)
    assert paths.truncation <= 1000
    assert_mean(np.exp(-rate * T) * problem.terminal(paths.x[:, -1]), price, bias=1e-3 * price)


@pytest.mark.parametrize(
    ("levy", "mode"), [(lf.NIG(6, 0, 1), "gaussian"), (lf.VarianceGamma(1, 1, 0), "drop")]
)
def test_auto_replaces_the_small_jumps_where_they_have_a_gaussian_limit(levy, mode):
    auto, chosen = (
        lf.simulate(lf.SDE(0, 1, levy=levy), 2, 9, truncation=20, small_jumps=m, rng=0)
        for m in ("auto", mode)
    )
    assert np.array_equal(auto.x, chosen.x)


def test_dropped_variance_is_reported_and_can_be_replaced():
    sde = lf.SDE(0, 1, jump=2, levy=lf.Gamma(4, 4, series="bondesson"))
    with pytest.warns(lf.AccuracyWarning, match=r"truncation 2 drops 36\.8% of the variance"):
        dropped = lf.simulate(sde, 3, 50_000, truncation=2, rng=12).x[:, -1]
    replaced = lf.simulate(sde, 3, 50_000, truncation=2, small_jumps="gaussian", rng=12).x[:, -1]
    assert_mean([dropped**2, replaced**2], [1 - 1 / np.e, 1])


def test_the_default_truncation_sees_past_a_variance_that_comes_from_rare_jumps():
    x = lf.simulate(lf.InverseGaussian(1, 1e-4).process(1), 1, 20_000, rng=13).x[:, -1]
    levels = np.array([0.05, 0.5, 0.95])
    assert_mean(x < stats.invgauss(1e4, scale=1e-4).ppf(levels)[:, None], levels)


LEVIES = [lf.Gamma(3, 2), lf.Merton(3, -0.1, 0.3), lf.NIG(6, -2, 0.8)]
VARIANCES = np.array([0.75, 0.3, 0.8 * 36 / 32**1.5])
MATRIX = np.array([[0.5, 0, 0.2], [-0.3, 0.4, 0], [0, 0, 0.6]])
SHAPES = {  # the arguments, and the covariance that they add per unit time
    "equal diffusion": ({"diffusion": 0.5}, 0.25 * np.eye(3)),
    "diagonal diffusion": ({"diffusion": [1, 0, 0.5]}, np.diag([1, 0, 0.25])),
    "full diffusion": ({"diffusion": MATRIX[:, 1:]}, MATRIX[:, 1:] @ MATRIX[:, 1:].T),
    "one measure": ({"jump": [1, -1, 0.5], "levy": LEVIES[0]}, 0.75 * np.outer([1, -1, 0.5], [1, -1, 0.5])),
    "diagonal jump": ({"jump": [1, 2, 3], "levy": LEVIES}, np.diag([1, 4, 9] * VARIANCES)),
    "the same measure thrice": ({"levy": LEVIES[:1] * 3}, 0.75 * np.eye(3)),
    "everything": (
        {"diffusion": MATRIX.T, "jump": MATRIX, "levy": LEVIES},
        MATRIX.T @ MATRIX + MATRIX @ np.diag(VARIANCES) @ MATRIX.T,
    ),
}


@each_grid
@pytest.mark.parametrize("name", SHAPES)
def test_covariance_with_constant_coefficients(name, grid):
    arguments, covariance = SHAPES[name]
    x = lf.simulate(lf.SDE([1, 2, 3], 2, drift=[0, 1, -1], **arguments), 3, 30_000, grid=grid, rng=14).x
    assert x.shape == (3, 30_000, 4)
    assert_moments(x[:, :, -1], [1, 4, 1], 2 * covariance)


@each_grid
@pytest.mark.parametrize("name", ["diagonal jump", "everything"])
def test_covariance_with_a_coupling_drift(name, grid):
    (arguments, noise), A = SHAPES[name], MATRIX - np.eye(3)
    sde = lf.SDE([1, 0, -1], 1, drift=lambda t, x: A @ x, **arguments)
    x = lf.simulate(sde, 50, 20_000, save_at=1, grid=grid, rng=15).x[:, :, 0]
    flow, limit = linalg.expm(A), linalg.solve_continuous_lyapunov(A, -noise)
    assert_moments(x, flow @ [1, 0, -1], limit - flow @ limit @ flow.T, bias=0.5 / 50)  # Euler's


@pytest.mark.parametrize("full", [False, True])
def test_covariance_of_stochastic_exponentials(full):
    """E X_i X_j = exp(C_ij t), for C the covariance of the noise."""
    weights = 0.4 * (MATRIX if full else np.eye(3))
    loading = (
        (lambda t, x: [[w * x[i] for w in weights[i]] for i in range(3)]) if full else lambda t, x: 0.4 * x
    )
    sde = lf.SDE([1, 1, 1], 1, diffusion=loading, jump=loading, levy=LEVIES)
    x = lf.simulate(sde, 20, 30_000, save_at=1, rng=16).x[:, :, 0]
    assert_moments(x, np.ones(3), np.expm1(weights @ np.diag(1 + VARIANCES) @ weights.T), bias=0.05 / 20)
