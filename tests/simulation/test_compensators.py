"""The compensators of jump maps with kinks and steps, and of those that have none."""

import numpy as np
import pytest
from scipy import special, stats

import levyfbsde as lf

MERTON, CLAIMS = lf.Merton(2, 0.3, 0.5), lf.CompoundPoisson(2, stats.expon())
NORMAL = lf.CompoundPoisson(2, stats.multivariate_normal(np.zeros(3), np.eye(3)))
CLOCKED = lf.Subordinated(lf.Gamma(2, 2), np.zeros(3), np.eye(3))
STARTS = np.random.default_rng(1).uniform(0.05, 1.5, (3, 40))


def above(size):
    return 2 * stats.norm.sf(size, 0.3, 0.5)


def compensator(change, levy, cut=None):
    """Read off a time that is too short for a jump."""
    sde = lf.SDE([0.7, 0.4, 1], 1, jump=lambda t, x, e: [change(x, e), 0, 0], levy=levy)
    cut = cut or (levy.moment(0) if np.isfinite(levy.moment(0)) else 60)
    paths = lf.simulate(sde, 1, 40, start=STARTS, save_at=1e-7, truncation=cut, small_jumps="drop", rng=1)
    return (STARTS[0] - paths.x[0, :, 0]) / 1e-7


@pytest.mark.parametrize(
    ("change", "levy", "exact", "tolerance"),
    [
        (lambda x, e: e > x[0], MERTON, lambda x: above(x[0]), 4e-4),
        (lambda x, e: e > x[0] - 0.5, CLAIMS, lambda x: 2 * stats.expon.sf(x[0] - 0.5), 1e-3),
        (
            lambda x, e: e > x[0],
            MERTON + lf.CompoundPoisson(1, 0.5),
            lambda x: above(x[0]) + (x[0] < 0.5),
            4e-4,
        ),
        (
            lambda x, e: e > x[0],
            lf.CompoundPoisson(2, stats.poisson(1)),
            lambda x: 2 * stats.poisson.sf(x[0], 1),
            1e-7,
        ),
        (lambda x, e: x[2] * (x[0] + e > x[1]), MERTON, lambda x: x[2] * above(x[1] - x[0]), 4e-4),
        (lambda x, e: x[0] * e * (e > x[1]), lf.Gamma(3, 2), lambda x: 1.5 * x[0] * np.exp(-2 * x[1]), 6e-4),
        (lambda x, e: np.minimum(e, x[0] + x[1]), CLAIMS, lambda x: -2 * np.expm1(-x[0] - x[1]), 1e-5),
        (lambda x, e: e[0] > x[1], NORMAL, lambda x: 2 * stats.norm.sf(x[1]), 4e-4),
        (lambda x, e: e[0] + e[1] + e[2] > 0.3, NORMAL, lambda x: 2 * stats.norm.sf(0.3 / 3**0.5), 4e-4),
        (lambda x, e: e[0] > 0.3, CLOCKED, lambda x: 2 * special.exp1(0.6), 4e-4),
        (lambda x, e: abs(e[0] + e[1]), CLOCKED, lambda x: 8**0.5, 4e-4),
        (lambda x, e: e[0] + e[1] > 1, lf.CompoundPoisson(2, [stats.expon()] * 2), lambda x: 4 / np.e, 4e-4),
    ],
)
def test_kinks_and_steps(change, levy, exact, tolerance):
    np.testing.assert_allclose(compensator(change, levy), exact(STARTS), rtol=0, atol=tolerance)


@pytest.mark.parametrize(
    "sizes",
    [
        stats.t(5, scale=0.1),
        stats.t(4, scale=1e-3),
        stats.lognorm(0.5, scale=0.1),
        [stats.t(10, scale=0.02)] * 2,
    ],
)
def test_an_infinite_compensator_is_refused(sizes):
    change = (lambda x, e: np.expm1(e[1])) if isinstance(sizes, list) else (lambda x, e: np.expm1(e))
    with pytest.raises(ValueError, match="no finite integral"):
        compensator(change, lf.CompoundPoisson(1, sizes))


@pytest.mark.parametrize(
    ("change", "sizes", "exact"),
    [
        (np.expm1, stats.gamma(5, scale=0.6), 0.4**-5 - 1),
        (np.square, stats.t(3), 3),
        (lambda e: np.exp(-e), stats.pareto(3), 3 * special.expn(4, 1)),
    ],
)
def test_a_heavy_tail_that_converges_is_taken(change, sizes, exact):
    found = compensator(lambda x, e: change(e), lf.CompoundPoisson(1, sizes))
    np.testing.assert_allclose(found, exact, rtol=1e-3)


def test_a_search_counts_the_quadrature_and_a_higher_truncation_refines_it():
    """The step moves with two components, so its rule is summed at every step. X is a martingale."""
    sde = lf.SDE([0, 1, 0.2], 1, jump=lambda t, x, e: [e * x[1] > 0.3 + x[2] * e * e, 0, 0], levy=MERTON)
    coarse, fine = (lf.solve(lf.FBSDE(sde, lambda x: x[0]), tol=0.2, truncation=n, rng=1) for n in (2, 8))
    assert 0 < fine.error.truncation < coarse.error.truncation / 2
    assert abs(coarse.y0) < 2 * coarse.error.total


@pytest.mark.parametrize(
    ("change", "levy", "exact", "cuts"),
    [
        (lambda x, e: e > x[0], lf.Gamma(2, 2), lambda x: 2 * special.exp1(2 * x[0]), (8, 16)),
        (lambda x, e: e[0] + e[1] > x[0], NORMAL, lambda x: 2 * stats.norm.sf(x[0] / np.sqrt(2)), (2, 16)),
        (
            lambda x, e: np.maximum(e[0] - x[0], 0),
            NORMAL,
            lambda x: 2 * (stats.norm.pdf(x[0]) - x[0] * stats.norm.sf(x[0])),
            (2, 16),
        ),
    ],
)
def test_so_it_does_for_infinite_measures_and_vector_sizes(change, levy, exact, cuts):
    coarse, fine = (np.linalg.norm(compensator(change, levy, cut) - exact(STARTS)) for cut in cuts)
    assert fine < coarse / 2


@pytest.mark.parametrize("sizes", [stats.expon(), stats.beta(2, 3)])
def test_a_tolerance_below_a_table_of_quantiles_is_not_claimed(sizes, clock):
    """The hedges of a linear payoff leave hardly any noise."""
    forward = lf.SDE(0, 1, levy=lf.CompoundPoisson(2, sizes), compensated=False)
    clock.tick = 0.02
    with pytest.warns(lf.AccuracyWarning, match="not reached"):
        solution = lf.solve(lf.FBSDE(forward, lambda x: x), tol=1e-13, max_seconds=1, rng=1)
    assert abs(solution.y0 - 2 * sizes.mean()) <= 2 * solution.error.total
    assert abs(forward.levy.mean - 2 * sizes.mean()) <= solution.error.truncation
