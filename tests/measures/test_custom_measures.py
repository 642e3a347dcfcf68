"""Users' own densities and series."""

import itertools

import numpy as np
import pytest
from scipy import special, stats

import levyfbsde as lf
from measure_cases import assert_mean

POSITIVE = (0, np.inf)


@pytest.mark.parametrize(
    ("density", "support", "second_moment", "rel"),
    [
        (lambda e: 2, (0, 1), 2 / 3, 1e-10),
        (lambda e: abs(e) ** -2.5, (-1, 1), 4, 1e-10),
        (lambda e: np.exp(-e) / e**2.99, POSITIVE, special.gamma(0.01), 1e-10),
        (lambda e: np.exp(-1e8 * abs(e)) / abs(e), None, 2e-16, 1e-10),
        (lambda e: np.exp(-1e-8 * abs(e)) / abs(e), None, 2e16, 1e-10),
        (lambda e: e**-4.0, (1, np.inf), 1, 1e-10),
        (lambda e: -np.log(e) / e, (0, 1), 0.25, 1e-10),
        (lambda e: np.interp(np.asarray(e, float), [0, 1, 2], [0, 1, 0]), None, 7 / 6, 1e-10),
        (stats.t(5).pdf, None, 5 / 3, 1e-10),
        (lambda e: stats.norm.pdf(e) + stats.norm.pdf(e, -20, 0.01), None, 401.0001, 1e-10),
        (stats.beta(0.5, 0.5).pdf, (0, 1), 3 / 8, 1e-7),  # doubles do not resolve a pole at 1
        # Formulas that lose their digits, underflow or overflow where the measure has no weight.
        (lambda e: np.exp(-e) / (e * (1 - np.exp(-e))), POSITIVE, np.pi**2 / 6, 1e-9),
        (lambda e: 3 / np.pi * special.k1(3 * abs(e)) * np.exp(e) / abs(e), None, 9 / 8**1.5, 1e-10),
        (lambda e: np.exp(-3 * e) * np.cosh(2 * e) / e, POSITIVE, 0.52, 1e-10),
        (lambda e: np.exp(-e * e) * np.exp(10 * e), None, 25.5 * np.sqrt(np.pi) * np.exp(25), 1e-10),
    ],
)
def test_awkward_densities(density, support, second_moment, rel):
    levy = lf.LevyDensity(density) if support is None else lf.LevyDensity(density, support=support)
    assert levy.moment(2) == pytest.approx(second_moment, rel=rel, abs=0)
    jumps = levy.sample(1, 0.5, 20_000, rng=1)
    assert_mean(np.diff(np.append(0, np.cumsum(abs(jumps.sizes)))[jumps.offsets]), levy.kept(0.5))


def test_a_heavy_tail_has_some_moments_and_no_exponential_one():
    levy = lf.LevyDensity(stats.t(5).pdf)
    assert (levy.moment(4), levy.moment(5)) == (pytest.approx(25), np.inf)
    with pytest.raises(ValueError, match="outside the strip"):
        levy.exponent(-0.1j)


@pytest.mark.parametrize(
    ("H", "marks", "second_moment", "mean", "rel"),
    [
        (lambda r: 1 / (1 + r), 0, 1, 0, 1e-9),
        (lambda r: 1.0 * (r < 3), 0, 3, 3, 1e-9),
        (lambda r, u: np.where(r < 300, u - 0.5, 0), 1, 25, 0, 1e-9),
        (lambda r, u: np.sign(u - 0.5) * np.minimum(1, r ** (-1 / 1.5)), 1, 4, 0, 1e-9),
        (lambda r, u: -np.log(u) * (-r * np.log(u) < 1), 1, 1, 1, 1e-8),  # thinning
        (lambda r, u: r**-2 * (np.exp(-(r**-2)) > u), 1, np.sqrt(np.pi) / 4, np.sqrt(np.pi) / 2, 1e-8),
        (lambda r, u: np.exp(-r) * (abs(u - 0.3) < 0.005), 1, 0.005, 0.01, 1e-8),
        (lambda r, u: np.exp(-r) * u**-0.2, 1, 1 / 1.2, 1.25, 1e-8),
        (lambda r, u, v: np.sqrt(-2 * np.log(u) * np.exp(-r)) * np.cos(2 * np.pi * v), 2, 1, 0, 1e-5),
        (lambda r, u, v, w: np.exp(-r) * (u + v * w), 3, 25 / 72, 0.75, 1e-4),
    ],
)
def test_awkward_series_are_right_and_affordable(H, marks, second_moment, mean, rel):
    levy = lf.ShotNoise(H, marks=marks)
    assert levy.moment(2) == pytest.approx(second_moment, rel=rel)
    assert levy.mean == pytest.approx(mean, rel=rel, abs=rel)
    paths = lf.simulate(levy.process(1), 1, 10_000, rng=2)
    assert paths.truncation <= 1000
    assert_mean(paths.x[:, -1], mean)
    assert_mean((paths.x[:, -1] - mean) ** 2, second_moment)


def test_terms_of_either_sign_do_not_make_the_quadrature_chase_rounding():
    calls = []

    def H(r, u):
        calls.append(r)
        return np.exp(-np.asarray(r, float)) * special.ndtri(u)

    with pytest.warns(lf.PerformanceWarning):
        levy = lf.ShotNoise(H)
    assert levy.moment(2) == pytest.approx(0.5, rel=1e-9)
    assert len(calls) < 20_000


@pytest.mark.parametrize(
    ("density", "support", "message"),
    [
        (lambda e: np.exp(-e) / e, (-1, 1), "negative at e = -.*support"),
        (lambda e: np.sin(e) * np.exp(-e), POSITIVE, r"negative at e = 3\.1"),
        (lambda e: np.exp(-e) / e**1.5, (-1, 1), "not finite at e = -.* gives nan"),
        (lambda e: np.exp(-e) / e**3, POSITIVE, "no Lévy measure: near 0"),
        (lambda e: 1 / (1 + e), POSITIVE, "no Lévy measure: its large jumps"),
        (lambda e: e**-2.5, POSITIVE, "no second moment"),
        (lambda e: e**-3.0, (1, np.inf), "no second moment"),
        (lambda e: 0 * e, POSITIVE, "zero wherever"),
        (np.exp, (1, 0), "lo < hi"),
    ],
)
def test_bad_densities_are_refused_with_the_reason(density, support, message):
    with pytest.raises(ValueError, match=message):
        lf.LevyDensity(density, support=support)


@pytest.mark.parametrize(
    ("H", "message"),
    [
        (lambda r, u: r * u, "must not grow with r"),
        (lambda r, u: u * r * np.exp(-r), "must not grow with r"),
        (lambda r, u: u / np.sqrt(1 + r), "no Lévy measure"),
        (lambda r, u: u / r, "no second moment"),
        (lambda r, u: np.exp(-r) * u**-0.6, "no second moment"),
        (lambda r, u: np.exp(-r) * np.tan(np.pi * (u - 0.5)), "no second moment"),
        (lambda r, u: u * np.sqrt(5 - r), "H is .*nan at r = 5"),
        (lambda r, u: 0 * u, "zero wherever"),
    ],
)
def test_bad_series_are_refused_with_the_reason(H, message):
    with pytest.raises(ValueError, match=message):
        lf.ShotNoise(H)


def test_bad_arguments():
    with pytest.raises(TypeError, match=r"density must be a function density\(e\), got 2"):
        lf.LevyDensity(2)
    with pytest.raises(TypeError, match=r"H\(r, u1, u2\)"):
        lf.ShotNoise(lambda r, u: u / r, marks=2)
    with pytest.raises(ValueError, match="marks must be at most 8, got 9"):
        lf.ShotNoise(lambda *a: 0, marks=9)


def test_a_series_has_the_moments_and_the_strip_of_its_measure():
    own, gamma = (
        lf.ShotNoise(lambda r, u: -np.log(u) * np.exp(-r / 3) / 2),
        lf.Gamma(3, 2, series="bondesson"),
    )
    for n, p in itertools.product((1e-15, 0.99, 7.4, 300), (0.5, 2, 4)):
        assert own.kept(n, p) == pytest.approx(gamma.kept(n, p), rel=1e-8, abs=0)
        assert own.discarded(n, p) == pytest.approx(gamma.discarded(n, p), rel=1e-8, abs=0)
    for u in (-1j, 30j, 50):
        assert own.exponent(u) == pytest.approx(gamma.exponent(u), rel=1e-6)
    with pytest.raises(ValueError, match="outside the strip"):
        own.exponent(-2.5j)
