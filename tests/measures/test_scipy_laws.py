"""A sample of SciPy's laws as jump sizes, against SciPy's own moments. The benchmark sweeps them all."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import levyfbsde as lf
from size_laws import miss, name_of, scipy_moments

LAWS = [
    # Far tails, some of which SciPy's quantiles lose.
    *(stats.lognorm(4), stats.truncpareto(2, 1e12), stats.weibull_min(0.1), stats.pareto(1.05), stats.t(2)),
    *(stats.lomax(2.1, loc=-40), stats.cauchy(), stats.levy_l(), stats.fisk(2), stats.norm(1e6, 1e-2)),
    # Ends and poles.
    *(stats.invgauss(0.4), stats.beta(0.5, 2), stats.beta(2, 0.05), stats.gamma(0.01), stats.dgamma(0.5, 3)),
    # No quantile function of their own.
    *(stats.geninvgauss(1, 1), stats.norminvgauss(1, 0), stats.exponnorm(1.5), stats.foldnorm(1)),
    *(stats.zipf(3), stats.zipf(3.5), stats.zipf(2, loc=-5), stats.yulesimon(2.5), stats.poisson(3e7)),
]


@pytest.mark.parametrize("law", LAWS, ids=name_of)
def test_moments_are_scipys(law):
    assert miss(pickle.loads(pickle.dumps(lf.CompoundPoisson(1, law))), *scipy_moments(law)) < 1


@pytest.mark.parametrize(
    "law", [stats.skewcauchy(0.5), stats.alpha(1), stats.mielke(2, 1), stats.zipf(1.1)], ids=name_of
)
def test_laws_without_a_mean(law):
    levy = lf.CompoundPoisson(1, law)
    assert np.isnan(levy.mean)
    assert np.isfinite(levy.moment(0.05))


@pytest.mark.parametrize(("law", "last"), [(stats.t(4), 3), (stats.zipf(6), 4), (stats.invgamma(3), 2)])
def test_the_last_finite_moment(law, last):
    levy = lf.CompoundPoisson(1, law)
    assert np.isfinite(levy.moment(last + 0.9))
    assert levy.moment(last + 1) == np.inf


def test_a_law_on_the_circle():
    levy, orders = lf.CompoundPoisson(1, stats.vonmises(1, 0, 2)), np.arange(1, 20)
    square = np.pi**2 / 3 + 4 * np.sum((-1) ** orders * special.iv(orders, 1) / orders**2) / special.i0(1)
    assert miss(levy, 0, 4 * square) < 1


def test_a_power_tail_of_whole_sizes():
    sizes = lf.CompoundPoisson(1, stats.zipf(1.3)).sample(1, None, 20_000, rng=1).sizes
    assert np.all(sizes == np.round(sizes))
    for size in (1, 10, 1e3, 1e7):
        share = special.zeta(1.3, size + 1) / special.zeta(1.3)
        assert abs(np.mean(sizes > size) - share) < 4 * np.sqrt(share / sizes.size)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (stats.levy_stable(1.5, 0), "slow quadrature.*give a sample"),
        (stats.pareto(0.01), "beyond floating point"),
        (stats.zipf(1.01), "beyond floating point"),
        (stats.randint(0, 10**8), "takes over 1048576 values"),
    ],
)
def test_a_refusal_names_its_cause(law, cause):
    with pytest.raises(ValueError, match=cause):
        lf.CompoundPoisson(1, law)


def test_sizes_are_copied():
    mean, cov, claims = np.zeros(2), np.eye(2), np.ones(3)
    normal, observed = (
        lf.CompoundPoisson(1, stats.multivariate_normal(mean, cov)),
        lf.CompoundPoisson(1, claims),
    )
    for array in (mean, cov, claims):
        array += 3
    assert [pickle.loads(pickle.dumps(levy)).moment(2) for levy in (normal, observed)] == pytest.approx(
        [2, 1]
    )


def test_masked_samples_are_left_out():
    claims = np.ma.masked_invalid([1, np.nan, 3, 8])
    assert lf.CompoundPoisson(1, claims).mean == pytest.approx(4)
    rows = [claims, np.ma.masked_greater([2, 2, 4, 99], 50)]
    for sizes in (rows, np.ma.stack(rows)):
        assert lf.CompoundPoisson(1, sizes).mean == pytest.approx([2, 3])
    with pytest.raises(ValueError, match="at least one sample"):
        lf.CompoundPoisson(1, np.ma.masked_all(3))


def test_laws_that_print_alike_keep_their_own_tables():
    shapes = [np.array(2.001), np.array(2.002)]
    with np.printoptions(precision=2):
        assert lf.CompoundPoisson(1, [stats.gamma(shape) for shape in shapes]).mean == pytest.approx(
            [2.001, 2.002]
        )


def test_threads_leave_the_warning_filters_alone():
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        means = list(pool.map(lambda shape: lf.CompoundPoisson(1, stats.gamma(shape)).mean, range(1, 9)))
    assert means == pytest.approx(range(1, 9))
    assert warnings.filters == before
