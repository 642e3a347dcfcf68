"""Compound Poisson, subordinated and stable measures, and exact increments, against SciPy and closed
forms."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import levyfbsde as lf
from sampling import assert_mean, at_end

MEAN, COV = np.array([0.1, -0.2, 0]), np.array([[0.04, 0.03, 0], [0.03, 0.09, -0.02], [0, -0.02, 0.16]])

LAWS = [
    stats.expon(scale=2),
    stats.lognorm(1),
    stats.uniform(-1, 3),
    stats.t(5),
    stats.pareto(3),
    stats.beta(0.5, 0.5),
]
LAWS += [stats.poisson(3, loc=0.1), stats.nbinom(2, 0.01), stats.rv_discrete(values=([-1.5, 2], [0.3, 0.7]))]
LAWS += [stats.rv_histogram(([1, 0, 2], [1, 2, 3, 4]))]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: getattr(law, "dist", law).name)
def test_sizes_follow_a_scipy_distribution(law):
    levy = pickle.loads(pickle.dumps(lf.CompoundPoisson(2, law)))
    assert (levy.mean, levy.moment(2)) == pytest.approx(
        (2 * law.mean(), 2 * law.moment(2)), rel=1e-6, abs=1e-9
    )
    jumps = levy.sample(1.5, None, 20_000, rng=1)
    assert_mean(np.diff(jumps.offsets), 3)
    points = law.ppf([0.02, 0.2, 0.5, 0.9, 0.99]) + 1e-9
    assert_mean(jumps.sizes <= points[:, None], law.cdf(points), bias=2e-4)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy's newer kind of distribution")
def test_the_newer_kind_of_distribution():
    for law in (2 * stats.Normal(mu=1, sigma=0.5), stats.Binomial(n=5, p=0.3)):
        levy = lf.CompoundPoisson(1, law)
        assert (levy.mean, levy.moment(2)) == pytest.approx((law.mean(), law.moment(2)), rel=1e-8)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.lists(st.floats(-50, 50).map(lambda size: round(size, 3)), min_size=1, max_size=12))
def test_observed_sizes(claims):
    levy, phases = lf.CompoundPoisson(3, claims), 0.7j * np.array(claims)
    assert levy.exponent(0.7) == pytest.approx(3 * np.mean(np.expm1(phases) - phases))
    assert set(levy.sample(1, None, 300, rng=1).sizes) == set(claims)


def test_a_table_matches_the_named_family():
    table, kou = lf.CompoundPoisson(3, stats.laplace(scale=0.25)), lf.Kou(3, 0.5, 4, 4)
    np.testing.assert_allclose(table.exponent([0.5, 7, -1j]), kou.exponent([0.5, 7, -1j]), atol=1e-7)
    with pytest.raises(ValueError, match="tail of sizes is too heavy"):
        table.exponent(-5j)


def test_heavy_tails():
    assert lf.CompoundPoisson(1, stats.pareto(1.2)).mean == pytest.approx(6, rel=1e-3)
    assert lf.CompoundPoisson(1, stats.t(2)).moment(2) == np.inf
    assert lf.CompoundPoisson(1, stats.lognorm(2)).moment(2) == pytest.approx(np.exp(8), rel=1e-3)
    cauchy = lf.CompoundPoisson(2, stats.cauchy())
    assert_mean(np.cos(at_end(cauchy.process(1), 1)), np.exp(2 * np.expm1(-1)))
    with pytest.raises(ValueError, match=r"no mean.*compensated=False"):
        lf.SDE(0, 1, levy=cauchy)


@pytest.mark.parametrize("levy", [lf.Stable(1.5), lf.CompoundPoisson(1, stats.pareto(1.9))])
def test_solve_needs_a_variance(levy):
    with pytest.raises(ValueError, match=r"variance.*CGMY"):
        lf.solve(lf.FBSDE(lf.SDE(0, 1, levy=levy), np.cos), 2, 1000)


VECTORS = {
    "variance gamma": lf.Subordinated(lf.Gamma(5, 5), MEAN, COV),
    "NIG": lf.Subordinated(lf.InverseGaussian(1, 2), MEAN, COV),
    "normal": lf.CompoundPoisson(3, stats.multivariate_normal(MEAN, COV)),
    "independent": lf.CompoundPoisson(3, [stats.uniform(), stats.poisson(0.5), -0.2]),
    "observed": lf.CompoundPoisson(3, np.arange(12).reshape(3, 4) ** 2 % 7 / 10),
}


@pytest.mark.parametrize("name", VECTORS)
def test_vector_sizes_against_the_characteristic_function(name):
    levy, u = pickle.loads(pickle.dumps(VECTORS[name])), np.array([[1, -2, 0.5], [3, 1, 0], [0, 0, 2]]).T
    x = at_end(levy.process(0.8), 2, 50_000)
    transform = np.exp(0.8 * (levy.exponent(u) + 1j * levy.mean @ u))
    assert_mean([np.cos(u.T @ x), np.sin(u.T @ x)], [transform.real, transform.imag], bias=5e-4)
    sizes = levy.sample(1, 40, 20_000, rng=1).sizes
    assert np.sum(sizes**2) / 20_000 == pytest.approx(levy.kept(40, 2), rel=0.05)


def test_a_mix_of_multivariate_variance_gamma_is_variance_gamma():
    w = np.array([1, -2, 0.5])
    scalar = lf.VarianceGamma(np.sqrt(w @ COV @ w), 0.2, w @ MEAN)
    assert VECTORS["variance gamma"].exponent(1.3 * w) == pytest.approx(scalar.exponent(1.3))
    assert lf.Subordinated(lf.Gamma(5, 5), w @ MEAN, w @ COV @ w).exponent(1.3) == pytest.approx(
        scalar.exponent(1.3)
    )
    x = at_end(lf.SDE(0, 1, jump=w, levy=VECTORS["variance gamma"]), 1)
    assert_mean([x, x**2, np.cos(x)], [0, scalar.moment(2), np.exp(scalar.exponent(1)).real], bias=1e-4)


@pytest.mark.filterwarnings("ignore:truncation 2 drops")
@pytest.mark.parametrize("small_jumps", ["drop", "gaussian"])
def test_what_stands_in_for_small_vector_jumps(small_jumps):
    levy = lf.Subordinated(lf.Gamma(5, 5), MEAN, COV)
    sde = lf.SDE([0, 0, 0], 1, jump=lambda t, x, e: [e[0], e[0] * e[1], e[1]], levy=levy, compensated=False)
    x, second = at_end(sde, 1, truncation=2, small_jumps=small_jumps), COV + 0.2 * np.outer(MEAN, MEAN)
    assert_mean(x, [MEAN[0], second[0, 1], MEAN[1]])
    if small_jumps == "gaussian":
        assert_mean((x[0] - MEAN[0]) * (x[2] - MEAN[1]), second[0, 1])


@pytest.mark.parametrize(("alpha", "beta"), [(0.5, 1), (0.7, -0.4), (1, 0), (1, 0.6), (1.5, 0.5), (1.9, -1)])
def test_stable_laws(alpha, beta):
    levy, law = lf.Stable(alpha, beta, 1.7), stats.levy_stable(alpha, beta, scale=1.7)
    x = at_end(levy.process(1), 2, 50_000)
    points = np.array([-3, -0.5, 0.8, 2.5, 10])
    assert_mean(x <= points[:, None], law.cdf(points), bias=1e-3)
    transform = np.exp(levy.exponent(0.4))
    assert_mean([np.cos(0.4 * x), np.sin(0.4 * x)], [transform.real, transform.imag], bias=1e-3)


@pytest.mark.parametrize(
    ("levy", "law"),
    [
        *((lf.Gamma(shape, 2), stats.gamma(shape, scale=0.5)) for shape in (0.1, 0.34, 0.7, 1, 25)),
        (lf.InverseGaussian(0.5, 2), stats.invgauss(0.25, scale=2)),
        (lf.NIG(15, -5, 0.5), stats.norminvgauss(7.5, -2.5, scale=0.5)),
        (lf.Gamma(1, 2) + lf.Gamma(2, 4) * 2, stats.gamma(3, scale=0.5)),
    ],
)
def test_exact_increments(levy, law):
    x, shares = at_end(levy.process(1), 1, 400_000), np.array([0.01, 0.2, 0.5, 0.8, 0.97, 0.999])
    assert_mean(x <= law.ppf(shares)[:, None], shares)


@pytest.mark.parametrize("levy", [lf.VarianceGamma(0.12, 0.2, -0.14), lf.CGMY(1, 4, 6, 0.5)])
def test_exact_increments_of_two_sides(levy):
    x = at_end(lf.SDE(0, 0.7, levy=levy), 10)
    assert_mean([x, x**2, np.sin(6 * x)], [0, 0.7 * levy.moment(2), np.exp(0.7 * levy.exponent(6)).imag])


@pytest.mark.parametrize(
    ("build", "kind", "message"),
    [
        (lambda: lf.CompoundPoisson(-1, 1), ValueError, "intensity cannot be negative"),
        (lambda: lf.CompoundPoisson(1, []), ValueError, "sizes must hold at least one"),
        (lambda: lf.CompoundPoisson(1, [1, np.nan]), ValueError, "sizes must be finite"),
        (lambda: lf.CompoundPoisson(1, stats.gamma), TypeError, "sizes needs its parameters"),
        (lambda: lf.CompoundPoisson(1, stats.gamma(-1)), ValueError, "sizes = gamma.-1. has the median nan"),
        (lambda: lf.CompoundPoisson(1, stats.dirichlet([1, 1])), TypeError, "give a sample"),
        (
            lambda: lf.Subordinated(lf.Gamma(1, 1), [0, 0], [[1, 2], [2, 1]]),
            ValueError,
            "cov must be positive semi",
        ),
        (
            lambda: lf.Subordinated(lf.Gamma(1, 1), [0, 0], [[1, 0.5], [0, 1]]),
            ValueError,
            "cov must be .* symmetric",
        ),
        (lambda: lf.Subordinated(lf.Gamma(1, 1), [0, 0], np.eye(3)), ValueError, "cov shape"),
        (lambda: lf.Subordinated(-lf.Gamma(1, 1), 0, 1), ValueError, "clock must be a subordinator"),
        (lambda: VECTORS["NIG"] + VECTORS["normal"], ValueError, "list of measures"),
        (lambda: lf.SDE([0, 0], 1, levy=VECTORS["NIG"]), ValueError, r"jump must give shape \(2, 3\)"),
        (lambda: lf.Stable(2), ValueError, "alpha .* Brownian"),
        (lambda: lf.Stable(1, 1.5), ValueError, "beta must lie"),
        (lambda: lf.Gamma(1, 1).sample(1, None, 5), TypeError, "truncation .* infinitely many"),
    ],
)
def test_bad_input(build, kind, message):
    with pytest.raises(kind, match=message):
        build()
