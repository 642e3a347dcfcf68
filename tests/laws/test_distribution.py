"""`SDE.distribution` against closed forms, published prices, the core's exponent and simulated paths."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import levyfbsde as lf
import problems
from measure_cases import CASES, measure

LEVELS = np.array([1e-9, 1e-4, 0.03, 0.3, 0.5, 0.8, 0.999, 1 - 1e-8])
PROMISED = 1e-7


def law(levy, t=1.0):
    return levy.process(t).distribution()


def nig(alpha, beta, delta):
    return stats.norminvgauss(alpha * delta, beta * delta, scale=delta)


CLOSED_FORMS = {
    "normal": lambda: (lf.SDE(1, 4, 0.5, 0.3).distribution(), stats.norm(3, 0.6)),
    "gamma": lambda: (law(lf.Gamma(3, 2)), stats.gamma(3, scale=0.5)),
    "gamma with a pole": lambda: (law(lf.Gamma(3, 2), 0.05), stats.gamma(0.15, scale=0.5)),
    "gamma, nearly normal": lambda: (law(lf.Gamma(1e5, 1e3)), stats.gamma(1e5, scale=1e-3)),
    "a sum of gammas": lambda: (law(lf.Gamma(1, 2) + 2 * lf.Gamma(0.5, 4)), stats.gamma(1.5, scale=0.5)),
    "inverse Gaussian": lambda: (law(lf.InverseGaussian(0.7, 2)), stats.invgauss(0.35, scale=2)),
    "Laplace": lambda: (law(lf.VarianceGamma(2**0.5, 1, 0)), stats.laplace()),
    "Cauchy": lambda: (law(lf.Stable(1, scale=2)), stats.cauchy(scale=2)),
    "Levy": lambda: (law(lf.Stable(0.5, 1)), stats.levy()),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_it_is_scipys_law(name):
    ours, theirs = CLOSED_FORMS[name]()
    x = theirs.ppf(LEVELS)
    np.testing.assert_allclose(ours.cdf(x), theirs.cdf(x), rtol=0, atol=PROMISED)
    np.testing.assert_allclose(ours.sf(x), theirs.sf(x), rtol=1e-5)
    np.testing.assert_allclose(ours.logpdf(x), theirs.logpdf(x), rtol=0, atol=1e-4)
    np.testing.assert_allclose(theirs.cdf(ours.ppf(LEVELS)), LEVELS, rtol=1e-5)
    if np.isfinite(theirs.var()):
        assert (ours.mean(), ours.var()) == pytest.approx((theirs.mean(), theirs.var()), abs=1e-9)


def test_a_users_density_holds_in_the_tails():
    ours, x = law(lf.LevyDensity(lambda e: 3 * np.exp(-2 * e) / e, support=(0, np.inf))), [1e-3, 0.1, 1, 15]
    np.testing.assert_allclose(ours.cdf(x), stats.gamma(3, scale=0.5).cdf(x), rtol=0, atol=PROMISED)
    np.testing.assert_allclose(ours.logpdf(x), stats.gamma(3, scale=0.5).logpdf(x), rtol=0, atol=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
def test_compensated_jumps_of_one_sign_reach_both_sides(sign):
    ours, x = (
        law(sign * lf.LevyDensity(lambda e: 1 / (e * np.expm1(e)), support=(0, np.inf))),
        np.array([-2, 0, 3]),
    )
    below = (ours.cdf if sign > 0 else ours.sf)(sign * (x - np.euler_gamma))
    np.testing.assert_allclose(below, stats.gumbel_r.cdf(x), rtol=0, atol=PROMISED)


@settings(max_examples=15)
@given(st.floats(-1, 2), st.floats(-2.5, 0), st.floats(-2.5, 0))
@example(math.log10(30), math.log10(0.02), math.log10(0.02))
def test_jumps_of_nearly_one_size_give_many_peaks(log_count, log_std, log_diffusion):
    count, std, diffusion, n = 10**log_count, 10**log_std, 10**log_diffusion, np.arange(600)[:, None]
    ours = lf.SDE(0, 1, 0, diffusion, levy=lf.Merton(count, -1, std), compensated=False).distribution()
    each, counts = stats.norm(-n, np.sqrt(diffusion**2 + n * std**2)), stats.poisson(count)
    x = -counts.ppf([1e-8, 1e-3, 0.3, 0.99, 1 - 1e-8]) + np.sqrt(count) * std
    exact = special.logsumexp(counts.logpmf(n) + each.logpdf(x), 0)
    np.testing.assert_allclose(ours.logpdf(x), exact, rtol=0, atol=1e-4)


@settings(max_examples=20)
@given(st.floats(-1, 3), st.floats(-0.95, 0.95), st.floats(-3, 1))
def test_the_nig_density_holds_in_the_far_tails(log_alpha, skew, log_delta):
    alpha, delta = 10**log_alpha, 10**log_delta
    beta, x = skew * alpha, np.array([-2000, -100, -5, 0, 0.3, 30, 2000]) / alpha
    radius = np.hypot(delta, x)
    exact = np.log(alpha * delta * special.k1e(alpha * radius) / (np.pi * radius))
    exact += delta * np.sqrt(alpha**2 - beta**2) + beta * x - alpha * radius
    np.testing.assert_allclose(law(lf.NIG(alpha, beta, delta)).logpdf(x), exact, rtol=1e-8, atol=1e-4)


@pytest.mark.parametrize("t", [1 / 252, 0.05, 2])
def test_variance_gamma_with_and_without_a_pole(t):
    sigma, nu, theta = 0.12, 0.2, -0.14
    ours, clock = law(lf.VarianceGamma(sigma, nu, theta), t), stats.gamma(t / nu, scale=nu)
    x, root = np.array([-3, -0.1, -1e-9, 1e-5, 0.02, 3]), math.sqrt(2 * sigma**2 / nu + theta**2)
    exact = np.log(2 * special.kve(t / nu - 0.5, abs(x) * root / sigma**2) / (sigma * math.sqrt(2 * math.pi)))
    exact += (theta * x - abs(x) * root) / sigma**2 + (t / nu - 0.5) * np.log(abs(x) / root)
    np.testing.assert_allclose(ours.logpdf(x), exact - t / nu * math.log(nu) - math.lgamma(t / nu), atol=1e-4)
    for point in (-0.1, 0.0, 1e-5):

        def given_the_clock(q, point=point):
            time = max(special.gammaincinv(t / nu, q) * nu, 1e-300)
            return special.ndtr((point - theta * time) / (sigma * math.sqrt(time)))

        cuts = clock.cdf([1e-12, 1e-9, 1e-6, 1e-3, 0.1, 1])
        assert ours.cdf(point) == pytest.approx(
            integrate.quad(given_the_clock, 0, 1, points=cuts)[0], abs=PROMISED
        )
    assert (ours.pdf(0) == np.inf) == (t < nu / 2)


@pytest.mark.parametrize("diffusion", [1e-4, 0.2])
def test_merton_is_a_mixture_of_normals(diffusion):
    ours = lf.SDE(
        0, 0.1, diffusion=diffusion, levy=lf.Merton(3, -0.1, 0.05), compensated=False
    ).distribution()
    n, x = np.arange(300)[:, None], np.array([-8, -0.3, -0.1, 0, 1e-4, 0.1, 2])
    each, counts = stats.norm(-0.1 * n, np.sqrt(0.1 * diffusion**2 + n * 0.05**2)), stats.poisson(0.3)
    np.testing.assert_allclose(ours.cdf(x), np.sum(counts.pmf(n) * each.cdf(x), axis=0), atol=PROMISED)
    np.testing.assert_allclose(
        ours.logpdf(x), special.logsumexp(counts.logpmf(n) + each.logpdf(x), 0), atol=1e-4
    )


@pytest.mark.parametrize("claims", [lf.Kou(2, 1, 4, 1), lf.CompoundPoisson(2, stats.expon(scale=0.25))])
def test_a_compound_poisson_law_has_an_atom_and_no_density(claims):
    ours, n, x = law(claims), np.arange(1, 60)[:, None], np.array([0, 1e-3, 0.5, 4])
    exact = np.sum(stats.poisson(2).pmf(n) * stats.gamma(n, scale=0.25).sf(x), axis=0)
    np.testing.assert_allclose(ours.sf(x), exact, atol=PROMISED)
    assert ours.cdf(-1e-9) == 0
    assert ours.ppf(0.1) == 0
    assert ours.expect(lambda x: x == 0) == pytest.approx(math.exp(-2), abs=PROMISED)
    with pytest.raises(ValueError, match="atom"):
        ours.pdf(1)


def test_uniform_claims_keep_the_kinks_of_their_sums():
    ours, x, n = (
        law(lf.CompoundPoisson(1.5, stats.uniform())),
        np.array([0.5, 1, 1.001, 2, 3.3]),
        range(1, 25),
    )
    exact = math.exp(-1.5) + sum(stats.poisson(1.5).pmf(k) * stats.irwinhall(k).cdf(x) for k in n)
    np.testing.assert_allclose(ours.cdf(x), exact, atol=PROMISED)


@pytest.mark.parametrize(
    ("levy", "theirs"),
    [
        (lf.CompoundPoisson(3, 1), stats.poisson(3)),
        (lf.CompoundPoisson(5, [1, 1, 1, -1, -1]), stats.skellam(3, 2)),
        (lf.CompoundPoisson(-4 * math.log(0.3), stats.logser(0.7)), stats.nbinom(4, 0.3)),
    ],
)
def test_counts(levy, theirs):
    ours, x = law(levy), np.arange(-6, 30, 0.5)
    np.testing.assert_allclose(ours.cdf(x), theirs.cdf(np.floor(x)), atol=PROMISED)
    np.testing.assert_allclose(ours.ppf(LEVELS[1:-1]), theirs.ppf(LEVELS[1:-1]), atol=1e-9)


@pytest.mark.parametrize("name", problems.EUROPEAN)
def test_published_prices(name):
    make, price = problems.EUROPEAN[name]
    option = make()
    discount = math.exp(option.driver(0, 0, 1, 0, 0) * option.forward.T)
    assert discount * option.forward.distribution().expect(option.terminal) == pytest.approx(
        price, rel=PROMISED
    )


@pytest.mark.parametrize("level", [5, 15, 30])
def test_a_rare_event_keeps_its_digits(level):
    ours = lf.SDE(0, 1, diffusion=1).distribution()
    assert ours.expect(lambda x: (x > level) / stats.norm.sf(level)) == pytest.approx(1, abs=PROMISED)


def test_a_thin_band_in_a_tail_is_seen():
    ours, exact = lf.SDE(0, 1, diffusion=1).distribution(), stats.norm.sf([3.7, 3.71]) @ [1, -1]
    assert ours.expect(lambda x: (x > 3.7) & (x < 3.71)) == pytest.approx(exact, abs=PROMISED)


def test_the_moments_of_a_sum_of_many_observed_claims():
    claims = np.random.default_rng(0).lognormal(0, 1, 2000)
    mean, square = law(lf.CompoundPoisson(8, claims)).expect(lambda x: [x, x**2])
    assert (mean, square - mean**2) == pytest.approx((8 * claims.mean(), 8 * np.mean(claims**2)), rel=1e-6)


def test_many_kinks_and_steps_at_once():
    ours, strikes = law(lf.Gamma(0.4, 2)), np.array([1e-3, 0.1, 1, 5])
    found = ours.expect(lambda x: [np.maximum(x - strikes[:, None], 0), x > strikes[:, None]])
    above = stats.gamma(0.4, scale=0.5).sf(strikes)
    np.testing.assert_allclose(
        found, [0.2 * stats.gamma(1.4, scale=0.5).sf(strikes) - strikes * above, above], atol=1e-8
    )
    assert ours.expect(lambda x: max(x - 1, 0)) == pytest.approx(found[0, 2], abs=1e-8)


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in CASES
        if not name.endswith(("rejection", "thinning", "rosinski", "signed", "bondesson"))
    ],
)
def test_each_measure_gives_back_the_cores_exponent(name):
    levy, u = measure(name), np.array([0.5, 2.0])
    ours = lf.SDE(0.3, 2, drift=-0.2, diffusion=0.2, jump=-0.7, levy=levy).distribution(1.5)
    exact = np.exp(1.5 * (levy.exponent(-0.7 * u) - 0.02 * u**2))
    np.testing.assert_allclose(ours.expect(lambda x: np.exp(1j * u[:, None] * x)), exact, atol=PROMISED)


def test_a_stable_law_of_one_sign_has_exponential_moments():
    levy = lf.Stable(1.7, -1, 0.1)
    for u in (-1j, 2 - 0.5j):
        assert law(levy).expect(lambda x, u=u: np.exp(1j * u * x)) == pytest.approx(
            np.exp(levy.exponent(u)), abs=PROMISED
        )
    with pytest.raises(ValueError, match="strip"):
        levy.exponent(1j)


SIMULATED = {
    "CGMY": lambda: {"levy": lf.CGMY(1, 5, 8, 1.3)},
    "stable": lambda: {"levy": lf.Stable(1.5, 0.5), "jump": -2},
    "stable at 1": lambda: {"levy": lf.Stable(1, 0.5), "jump": -2},
    "two measures": lambda: {"levy": [lf.Gamma(2, 3), lf.Kou(3, 0.2, 9, 4)], "jump": [[1, -2]], "x0": [1]},
    "an intensity": lambda: {"levy": lf.Gamma(2, 3), "intensity": 2.5, "compensated": False},
    "a clock": lambda: {"levy": lf.Subordinated(lf.InverseGaussian(1, 3), -0.2, 0.09)},
    "lognormal claims": lambda: {"levy": lf.CompoundPoisson(30, stats.lognorm(1))},
    "observed claims": lambda: {"levy": lf.CompoundPoisson(30, np.random.default_rng(0).gamma(2, size=50))},
}


@pytest.mark.parametrize("name", SIMULATED)
def test_it_is_the_law_of_the_paths(name):
    sde, paths, levels = lf.SDE(**{"x0": 1, "T": 0.7, "drift": 0.3} | SIMULATED[name]()), 20_000, LEVELS[2:6]
    ends, ours = lf.simulate(sde, 1, paths, rng=1).x[..., -1].ravel(), sde.distribution()
    found = ours.cdf(np.quantile(ends, levels))
    np.testing.assert_array_less(abs(found - levels), 4 * np.sqrt(levels * (1 - levels) / paths))


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"drift": lambda t, x: -x}, "drift is not a constant"),
        ({"diffusion": lambda t, x: 1 + t}, "diffusion is not a constant"),
        ({"x0": [0, 0]}, "2 components"),
        ({"jump": lambda t, x, e: np.sin(e)}, "function of the size"),
        ({"intensity": lambda t, x: 1 + x**2}, "intensity is not a constant"),
        ({"domain": lambda t, x: 1 - x}, "domain"),
        ({"events": [([0.5], lambda t, x: 2 * x)]}, "events"),
    ],
)
def test_other_equations_are_pointed_to_expectation(changes, reason):
    with pytest.raises(ValueError, match=f"{reason}.*expectation"):
        lf.SDE(**{"x0": 0, "T": 1, "levy": lf.Gamma(1, 1)} | changes).distribution()


def test_edges_and_bad_input():
    ours = law(lf.NIG(6, -2, 0.8))
    np.testing.assert_array_equal(ours.cdf([-np.inf, np.nan, np.inf]), [0, np.nan, 1])
    np.testing.assert_array_equal(ours.ppf([0, 1, 2]), [-np.inf, np.inf, np.nan])
    assert ours.pdf(np.zeros((2, 0))).shape == (2, 0)
    assert lf.SDE(2, 1, diffusion=1).distribution(0).expect(np.square) == 4
    with pytest.raises(ValueError, match="t cannot be negative"):
        lf.SDE(2, 1, diffusion=1).distribution(-1)
    with pytest.raises(TypeError, match="x must be a real number"):
        ours.cdf("1")
    with pytest.raises(lf.NumericalError, match="not finite"):
        ours.expect(np.log)
    with pytest.raises(lf.NumericalError, match="mean"):
        law(lf.Stable(0.8)).expect(abs)


def test_it_pickles():
    ours = law(lf.NIG(6, -2, 0.8))
    assert pickle.loads(pickle.dumps(ours)).cdf(0.1) == pytest.approx(nig(6, -2, 0.8).cdf(0.1), abs=PROMISED)
    assert "variance" in repr(ours)
