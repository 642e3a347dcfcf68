"""Sobol's points: each path's law, the gain, honest errors, and the same bits everywhere."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import levyfbsde as lf

SOBOL = {"sampling": "sobol"}
MEASURES = {
    "gamma": lf.Gamma(3, 2),
    "gamma by inversion": lf.Gamma(3, 2, series="inverse"),
    "gamma by rejection": lf.Gamma(3, 2, series="rejection"),
    "variance gamma": lf.VarianceGamma(0.5, 0.4, -0.3),
    "cgmy": lf.CGMY(0.5, 3, 5, 1.2),
    "rosinski": lf.TemperedStable(0.6, 0.5, 2, series="rosinski"),
    "merton": lf.Merton(2, -0.2, 0.3),
    "many jumps": lf.Kou(40, 0.4, 8, 10),
    "a sum": lf.Merton(1, 0.5, 0.1) + lf.NIG(5, -1, 0.5),
}


def black(forward, strike, spread):
    d = np.log(forward / strike) / spread + spread / 2
    return forward * special.ndtr(d) - strike * special.ndtr(d - spread)


@pytest.mark.parametrize("name", MEASURES)
def test_increments_have_the_characteristic_function(name):
    levy, u, times = MEASURES[name], np.array([0.7, 2.5]), np.array([0.3, 1.0, 1.5])

    def waves(x):
        phases = u[:, None] * (x[2] - 0.5 * x[1] + x[0])
        return np.stack([np.cos(phases), np.sin(phases)])

    found = lf.expectation(
        lf.SDE(0, 1.5, 0, 0.4, levy=levy), waves, times, steps=40, paths=2**15, rng=1, **SOBOL
    )
    weights = np.outer(u, [1.5, 0.5, 1])
    right = np.exp((levy.exponent(weights) - 0.08 * weights**2) @ np.diff(times, prepend=0))
    assert np.all(abs(found.value - [right.real, right.imag]) < 4 * found.standard_error + 2e-4)


@pytest.mark.filterwarnings("ignore:the bias of 2 steps")
@pytest.mark.parametrize("grid", ["jump-adapted", "regular"])
@pytest.mark.parametrize("order", [1, 2])
def test_jumps_come_in_the_order_of_time(grid, order):
    """Jumps that do not commute, so that a path's largest terms must not come first."""
    forward = lf.SDE(
        0.5,
        1,
        lambda t, x: -x,
        0.3,
        lambda t, x, e: e - x * (1 - np.exp(-e)),
        lf.Gamma(6, 3),
        compensated=False,
    )
    sizes = {"steps": 2, "order": order, "grid": grid, "truncation": 40, "rng": 2}
    even = lf.expectation(forward, lambda x: [x, x * x], paths=2**16, **sizes, **SOBOL)
    plain = lf.expectation(forward, lambda x: [x, x * x], paths=2**17, **sizes)
    assert np.all(abs(even.value - plain.value) < 4 * np.hypot(even.standard_error, plain.standard_error))


def test_one_path_over_many_seeds_has_the_right_law():
    forward = lf.SDE(0, 1, 0, 1, levy=lf.CompoundPoisson(1.5, 100), compensated=False)
    x = np.array([lf.simulate(forward, 3, 5, rng=seed, **SOBOL).x[3] for seed in range(400)])
    counts = np.round(np.diff(x) / 100)
    assert stats.kstest((np.diff(x) - 100 * counts).ravel() * np.sqrt(3), "norm").pvalue > 1e-3
    assert np.all(abs(counts.mean(axis=0) - 0.5) < 4 * np.sqrt(0.5 / 400))


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(1, 40), st.integers(1, 70), st.integers(0, 2**32))
def test_brownian_motions_keep_their_covariance(d, steps, seed):
    root = np.tril(np.random.default_rng(seed).normal(size=(d, d)))
    x = lf.simulate(lf.SDE(np.zeros(d), 2, 0, root), steps, 2048, rng=seed, **SOBOL).x
    shocks = np.diff(x, axis=2)[:, :, :: 1 + steps // 4]
    covariance, right = np.einsum("ipk,jpk->ijk", shocks, shocks) / 2048 * steps / 2, root @ root.T
    scales = np.sqrt(np.outer(np.diag(right), np.diag(right)))
    assert np.all(abs(covariance - right[..., None]) < 6 * np.sqrt(2 / 2048) * scales[..., None])


def geometric_asian(d):
    root, dates = 0.2 * np.linalg.cholesky(0.5 + 0.5 * np.eye(d)), np.arange(1, 13) / 12
    forward = lf.SDE(np.full(d, 100), 1, 0, lambda t, s: [[a * s[i] for a in root[i]] for i in range(d)])
    spread = np.linalg.norm(root.mean(axis=0)) * np.sqrt(np.minimum.outer(dates, dates).mean())
    price = black(100 * np.exp(spread**2 / 2 - 0.02 * dates.mean()), 100, spread)
    return (
        forward,
        lambda s: np.maximum(np.exp(np.mean(np.mean(np.log(s), axis=0), axis=0)) - 100, 0),
        dates,
        price,
    )


def test_the_standard_error_is_far_smaller_and_honest():
    *problem, price = geometric_asian(5)
    sizes = {"steps": 12, "paths": 20_000, "order": 2}
    runs = [lf.expectation(*problem, rng=seed, **sizes, **SOBOL) for seed in range(30)]
    stated = np.sqrt(np.mean([one.standard_error**2 for one in runs]))
    # The stated one is never below the share of one path, which here is most of it.
    assert 0.4 < np.sqrt(np.mean([(one.value - price) ** 2 for one in runs])) / stated < 1.5
    assert stated < lf.expectation(*problem, rng=0, **sizes).standard_error / 6


def test_scramblings_that_agree_on_a_step_still_state_an_error():
    level = special.ndtri(0.5 + 1e-5)
    found = lf.expectation(lf.SDE(0, 1, 0, 1), lambda x: x < level, paths=4096, rng=0, **SOBOL)
    assert abs(found.value - 0.5 - 1e-5) < found.standard_error < 1e-3


@pytest.mark.parametrize("sampling", [None, "random", "sobol"])
def test_a_search_meets_its_tolerance_in_prices(sampling):
    *problem, price = geometric_asian(3)
    found = lf.expectation(*problem, tol=0.003, rng=3, sampling=sampling)
    assert abs(found.value - price) < 1.8 * found.error <= 1.8 * 0.003


def test_the_bits_do_not_depend_on_threads_executors_or_batches():
    forward = lf.SDE([0, 1], 1, lambda t, x: -x, 0.3, [1, 0.5], lf.VarianceGamma(0.3, 0.5, 0.1))
    sizes, problem = (
        {"steps": 6, "paths": 5000, "rng": 4, **SOBOL},
        lf.FBSDE(forward, lambda x: np.sin(x[0] + x[1])),
    )
    with ThreadPoolExecutor(2) as pool:
        ways = {"threads": 1}, {"threads": 3}, {"executor": pool}
        assert len({lf.expectation(forward, lambda x: x[0] ** 2, **sizes, **way).value for way in ways}) == 1
        assert len({lf.solve(problem, **sizes, **way).y0 for way in ways}) == 1
    parts = [one.x for one in lf.batches(forward, size=700, threads=3, **sizes)]
    assert np.array_equal(np.concatenate(parts, axis=1), lf.simulate(forward, threads=1, **sizes).x)


@pytest.mark.parametrize("sizes", [{"steps": 20, "paths": 20_000, "order": 2}, {"tol": 0.01}])
def test_solve_prices_a_barrier_option(sizes):
    forward = lf.SDE(100, 1, 0, lambda t, s: 0.2 * s, domain=lambda t, s: s - 90)
    found = lf.solve(lf.FBSDE(forward, lambda s: np.maximum(s - 100, 0)), rng=5, **sizes, **SOBOL)
    assert abs(found.y0 - black(100, 100, 0.2) + black(81, 100, 0.2) / 0.9) < 4 * found.standard_error + 0.005


def test_an_intensity_and_vector_sizes_keep_their_means():
    hawkes = lf.SDE(
        1, 1, 0, 0.1, levy=lf.CompoundPoisson(1, 0.5), intensity=lambda t, x: abs(x), compensated=False
    )
    found = lf.expectation(hawkes, lambda x: x, steps=20, paths=2**15, order=2, rng=6, **SOBOL)
    assert abs(found.value - np.exp(0.5)) < 4 * found.standard_error + 1e-3
    sizes = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]])
    found = lf.expectation(
        lf.SDE([0, 0], 1, levy=lf.CompoundPoisson(2, sizes)),
        lambda x: x[0] * x[1],
        paths=2**15,
        rng=6,
        **SOBOL,
    )
    assert abs(found.value - 1.2) < 4 * found.standard_error


def test_the_other_verbs_take_it():
    def build(spot):
        return lf.FBSDE(lf.SDE(spot, 1, 0, 0.5), np.sin)

    delta = lf.sensitivities(build, {"spot": 0.3}, tol=1e-3, rng=7, **SOBOL).first["spot"]
    assert abs(delta.value - np.cos(0.3) * np.exp(-0.125)) < 2 * delta.error
    forward = lf.SDE(0, 1, levy=lf.Merton(2, 1, 0), compensated=False)
    assert np.mean([one.x[-1] for one in lf.trajectories(forward, 2, 1024, rng=7, **SOBOL)]) == pytest.approx(
        2, abs=0.01
    )
    study = lf.convergence(
        lf.SDE(1, 1, 0, lambda t, x: 0.5 * x), steps=[4, 8, 16], paths=2048, rng=7, **SOBOL
    )
    assert study.errors["x"][0] / study.errors["x"][2] == pytest.approx(2, rel=0.2)


@pytest.mark.parametrize("sizes", [{"paths": 100}, {"tol": 0.1}])
def test_an_unknown_sampling_is_refused(sizes):
    with pytest.raises(ValueError, match=r"sampling must be one of 'random', 'sobol', got 'halton'"):
        lf.expectation(lf.SDE(0, 1, 0, 1), np.sin, sampling="halton", **sizes)


@pytest.mark.parametrize("seed", range(2, 6))
def test_a_trial_that_meets_no_rare_path_does_not_outweigh_the_rest(seed):
    band = lambda x: abs(x - 1) < 1e-4
    found = lf.expectation(lf.SDE(0, 1, diffusion=1), band, tol=5e-6, rng=seed)
    assert abs(found.value - 2e-4 * stats.norm.pdf(1)) <= 2 * found.error


def test_the_standard_error_of_a_step_that_falls_between_the_points():
    runs = [
        lf.expectation(lf.SDE(0, 1, diffusion=1), lambda x: x > 0.7, paths=2**14, rng=seed, **SOBOL)
        for seed in range(200)
    ]
    assert max(abs(one.value - special.ndtr(-0.7)) / one.standard_error for one in runs) < 4


@pytest.mark.parametrize("dates", [np.arange(1, 13) / 12, [0, 0.1, 0.15, 0.7]])
def test_the_first_coordinate_is_the_sum_over_the_dates(dates):
    """A function of that sum alone is then integrated as in one dimension, and each path keeps its law."""
    motion, deviation = lf.SDE(0, 1, diffusion=1), np.sqrt(np.minimum.outer(dates, dates).sum())

    def moments(x):
        return [x[-1] ** 2, x[1] * x[-1], np.cos(3 * np.sum(x, axis=0) / deviation)]

    found = lf.expectation(motion, moments, at=dates, steps=1, paths=2**14, sampling="sobol", rng=1)
    assert np.all(abs(found.value - [dates[-1], dates[1], np.exp(-4.5)]) < 4 * found.standard_error)
    assert found.standard_error[2] < 4e-4  # independent paths leave 5.5e-3
