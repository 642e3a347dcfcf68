"""What the series draw, against the exponents and moments that test_measures.py checks."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import levyfbsde as lf
from levyfbsde import _core
from levyfbsde._measures.measure import core_measure
from measure_cases import CASES, GAMMA_SERIES, assert_mean, each_case, measure


def path_sums(jumps, values):
    return np.diff(np.append(0, np.cumsum(values))[jumps.offsets])


@each_case
def test_characteristic_function(name):
    levy, T, n = measure(name), 0.7, 100
    x = lf.simulate(lf.SDE(0, T, levy=levy), 1, 40_000, truncation=n, small_jumps="gaussian", rng=1).x[:, -1]
    u = np.array([0.5, 1, 2]) / np.sqrt(T * levy.moment(2))
    exact = np.exp(T * levy.exponent(u))
    # The Brownian motion has the variance of the discarded jumps, and lacks their higher cumulants.
    bias = abs(exact) * np.expm1(T * u**3 * levy.discarded(n, 3) / 6)
    assert bias.max() < 0.01
    assert_mean(np.exp(1j * np.outer(u, x)), exact, bias)


@each_case
def test_sampled_jumps_have_the_kept_moments(name):
    levy, T, n = measure(name), 1.5, 6
    jumps = levy.sample(T, n, 30_000, rng=2)
    assert_mean(path_sums(jumps, jumps.sizes**2) / T + levy.discarded(n), levy.moment(2))
    assert_mean(path_sums(jumps, abs(jumps.sizes)) / T, levy.kept(n))
    assert_mean(path_sums(jumps, jumps.sizes) / T, _core.Truncated(core_measure(levy), n).compensator)
    assert_mean(np.diff(jumps.offsets) / T, levy.kept(n, 0))


@pytest.mark.parametrize("name", ["Gamma-thinning", "CGMY-0.8-rosinski", "sum", "LevyDensity-stepped"])
def test_thinning_by_level_gives_the_coarser_truncation(name):
    levy = measure(name)
    series = _core.Truncated(core_measure(levy), 30)
    sizes, levels = series.draw(400, 400, True, 3)
    assert_mean(series.rate * abs(sizes) * (levels <= 4), levy.kept(4))
    assert np.array_equal(sizes, series.draw(400, 400, False, 3)[0])


def test_sample_is_a_poisson_process_in_time_order():
    jumps = lf.Gamma(3, 2).sample(T=2, truncation=5, paths=20_000, rng=4)
    counts = np.diff(jumps.offsets)
    assert (jumps.offsets[0], jumps.offsets[-1], counts.size) == (0, jumps.times.size, 20_000)
    assert np.all(np.diff(jumps.times + 2 * np.repeat(np.arange(20_000), counts)) >= 0)
    assert stats.kstest(jumps.times, stats.uniform(0, 2).cdf).pvalue > 1e-4
    assert_mean([counts, (counts - 10) ** 2], 10)
    assert_mean((counts[1:] - 10) * (counts[:-1] - 10), 0)
    assert not pickle.loads(pickle.dumps(jumps)).sizes.flags.writeable


@pytest.mark.parametrize("series", ["rejection", "thinning"])
def test_rejected_terms_are_not_jumps(series):
    jumps = lf.Gamma(3, 2, series=series).sample(1, 10, 1000, rng=5)
    assert jumps.sizes.min() > 0
    assert jumps.sizes.size < 9000


def test_the_rejection_series_as_printed_is_not_the_gamma_process():
    """The paper accepts x = 1 / (e^s - 1) with (1 + x) exp(-1 / e^s), where exp(-x) is needed."""
    rng, paths = np.random.default_rng(6), 20_000
    s = rng.uniform(0, 40 / 2, rng.poisson(40 * paths))
    x, v, path = 1 / np.expm1(s), rng.random(s.size), rng.integers(paths, size=s.size)
    printed = np.bincount(path, x * ((1 + x) * np.exp(-np.exp(-s)) >= v))
    jumps = lf.Gamma(2, 1, series="rejection").sample(1, 40, paths, rng=6)
    assert stats.kstest(path_sums(jumps, jumps.sizes), stats.gamma(2).cdf).pvalue > 1e-4
    assert stats.kstest(printed, stats.gamma(2).cdf).pvalue < 1e-100


@pytest.mark.parametrize(
    ("levy", "law"),
    [
        *((lf.Gamma(3, 2, series=s), stats.gamma(3, scale=0.5)) for s in GAMMA_SERIES),
        (lf.InverseGaussian(0.7, 2), stats.invgauss(0.7 / 2, scale=2)),
        (lf.NIG(6, -2, 0.8), stats.norminvgauss(6 * 0.8, -2 * 0.8, scale=0.8)),
    ],
    ids=lambda value: repr(value) if isinstance(value, lf.Measure) else "",
)
def test_the_process_has_its_textbook_law_on_the_default_truncation(levy, law):
    x = lf.simulate(levy.process(1), 1, 50_000, rng=7).x[:, -1]
    edges = law.mean() + law.std() * np.array([-1, 0, 1, 3])
    assert_mean(x < edges[:, None], law.cdf(edges))


@pytest.mark.parametrize("n", [0.01, 50, 1e7])
@pytest.mark.parametrize("tabulated", [False, True])
def test_the_table_of_an_inverse_tail_has_ten_digits(tabulated, n):
    levy = lf.TemperedStable(0.5, 0.7, 2)
    if tabulated:
        levy = lf.LevyDensity(CASES["TemperedStable-0.5-inverse"].density, support=(0, np.inf))
    e, r = _core.Truncated(core_measure(levy), n).draw(20, 20, True, 8)
    tail = 1.4 * np.exp(-2 * e) * (1 / np.sqrt(e) - np.sqrt(2 * np.pi) * special.erfcx(np.sqrt(2 * e)))
    assert np.max(abs(tail - r) / (0.7 * np.exp(-2 * e) / np.sqrt(e))) < 1e-10  # the error in log e
