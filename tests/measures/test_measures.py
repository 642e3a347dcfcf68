"""Moments and exponents of the measures, against quadrature of their densities and against mpmath."""

import copy
import dataclasses
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import levyfbsde as lf
from levyfbsde import _core
from levyfbsde._measures.measure import core_measure
from measure_cases import CASES, GAMMA_SERIES, STABLE_SERIES, each_case, integral, measure


def close(value, rel):
    return pytest.approx(value, rel=rel, abs=0)


def remainder(z):
    """exp(z) - 1 - z"""
    return np.where(abs(z) < 1e-3, z**2 / 2 * (1 + z / 3 * (1 + z / 4)), np.expm1(z) - z)


@each_case
def test_moments_and_exponent_follow_the_density(name):
    levy, (_, density, accuracy) = measure(name), CASES[name]
    for p in (2, 3):
        assert levy.moment(p) == close(integral(lambda e, p=p: abs(e) ** p, density), accuracy)
    for u in (1e-6, -2.5, 1 - 0.5j):
        exact = integral(lambda e, u=u: remainder(1j * u * e), density)
        assert levy.exponent(u) == close(exact, 10 * accuracy)


@each_case
def test_kept_and_discarded_make_the_whole(name):
    levy, accuracy = measure(name), CASES[name].accuracy
    for n in (0, 0.3, 20):
        assert levy.kept(n, 2) + levy.discarded(n) == close(levy.moment(2), accuracy)


@each_case
def test_the_rules_that_the_solver_takes_have_the_right_moments(name):
    levy, accuracy = measure(name), 100 * CASES[name].accuracy
    series = _core.Truncated(core_measure(levy), 20)
    sizes, weights = series.quadrature(True, None)
    assert np.sum(weights) == close(levy.kept(20, 2), accuracy)
    assert np.sum(weights / sizes) == pytest.approx(series.compensator, abs=accuracy * levy.kept(20))
    small, small_weights = series.quadrature(False, None)
    assert np.sum(small_weights) == close(levy.discarded(20), accuracy)
    whole = weights @ np.sin(sizes) + small_weights @ np.sin(small)
    exact = integral(lambda e: e**2 * np.sin(e), CASES[name].density)
    assert whole == pytest.approx(exact, abs=accuracy * levy.moment(2))


@pytest.mark.parametrize("name", [name for name in CASES if not name.startswith("ShotNoise-rosinski")])
def test_truncation_for_is_the_least(name):
    levy = measure(name)
    n = levy.truncation_for(0.02)
    assert np.sqrt(levy.discarded(n)) <= 0.02
    assert n == 0 if name in ("Merton", "Kou") else np.sqrt(levy.discarded(n * (1 - 1e-4))) > 0.02


@pytest.mark.parametrize("n", [0.1, 4, 100, 1000])
def test_discarded_keeps_its_digits_when_tiny(n):
    assert lf.Gamma(3, 2, series="bondesson").discarded(n) == close(0.75 * np.exp(-2 * n / 3), 1e-11)
    for series, cut in (("inverse", lf.exp1_inverse(n / 3)), ("rejection", 1 / np.expm1(n / 3))):
        assert lf.Gamma(3, 2, series=series).discarded(n) == close(0.75 * special.gammainc(2, cut), 1e-11)


@pytest.mark.parametrize("n", [0.5, 10, 300])
@pytest.mark.parametrize(
    ("family", "parameters", "all_series"),
    [
        (lf.Gamma, (3, 2), GAMMA_SERIES),
        (lf.VarianceGamma, (0.12, 0.2, -0.14), GAMMA_SERIES),
        (lf.TemperedStable, (0.5, 1, 2), STABLE_SERIES),
        (lf.CGMY, (1, 2, 5, 1.5), STABLE_SERIES),
    ],
)
def test_the_inverse_series_discards_least(family, parameters, all_series, n):
    inverse, *others = (family(*parameters, series=series).discarded(n) for series in all_series)
    assert inverse <= min(others) * (1 + 1e-9)


@pytest.mark.parametrize(
    "name", [name for name in CASES if name.startswith(("Gam", "Var", "Inv", "Me", "Ko"))]
)
def test_mean_of_jumps_with_finite_variation(name):
    assert measure(name).mean == close(integral(lambda e: e, CASES[name].density), 1e-9)


def test_mean_of_jumps_with_infinite_variation():
    assert lf.NIG(6, -2, 0.8).mean == close(0.8 * -2 / np.sqrt(32), 1e-14)
    assert lf.TemperedStable(1.5, 1, 1).mean == 0
    assert lf.CGMY(2, 3, 5, 1).mean == close(2 * np.log(3 / 5), 1e-14)
    assert lf.CGMY(2, 3, 5, 1.5).mean == close(2 * special.gamma(-0.5) * (5**0.5 - 3**0.5), 1e-14)
    assert lf.CGMY(2, 3, 5, 1.5).moment(1) == lf.Gamma(1, 1).moment(0) == np.inf


NEAR_POLES = [1e-12, 1e-6, 1 - 1e-9, 1, 1 + 1e-9, 2 - 1e-6, 2 - 1e-12]


@pytest.mark.parametrize("Y", NEAR_POLES)
def test_no_digits_are_lost_near_the_poles_of_the_exponent(Y):
    levy = lf.CGMY(1.5, 3, 5, Y)
    with mpmath.workdps(80):
        y = mpmath.mpf(Y) + mpmath.mpf(10) ** -40
        side = lambda rate, w: 1.5 * mpmath.gamma(-y) * ((rate - w) ** y - rate**y + y * w * rate ** (y - 1))
        for u in (1e-7, 0.7, 40, -1j, 2 + 2j):
            assert levy.exponent(u) == close(
                complex(side(5, 1j * u + 0 * y) + side(3, -1j * u + 0 * y)), 1e-12
            )
        assert levy.mean == close(float(1.5 * mpmath.gamma(1 - y) * (5 ** (y - 1) - 3 ** (y - 1))), 1e-12)


@pytest.mark.parametrize("series", STABLE_SERIES)
@pytest.mark.parametrize("alpha", NEAR_POLES)
def test_series_stay_exact_near_the_poles(alpha, series):
    levy = lf.TemperedStable(alpha, 1.5, 3, series=series)
    variance = 1.5 * special.gamma(2 - alpha) * 3 ** (alpha - 2)
    assert levy.kept(30, 2) + levy.discarded(30) == close(variance, 1e-9)
    assert np.all(levy.sample(1, 30, 100, rng=1).sizes > 0)


def test_G_damps_the_negative_jumps():
    levy = lf.CGMY(C=1, G=2, M=20, Y=0.5)
    sizes = levy.sample(1, 20, 2000, rng=1).sizes
    assert sizes.min() < -1 < levy.mean < 0 < sizes.max() < 1
    assert np.isfinite(levy.exponent(-19j))  # E exp(19 L)
    with pytest.raises(ValueError, match="between -20 and 2, got 3"):
        levy.exponent(3j)


def test_exponent_keeps_the_shape_of_its_argument():
    levy, u = lf.Gamma(3, 2), np.arange(6).reshape(2, 3)
    np.testing.assert_allclose(levy.exponent(u), -3 * np.log(1 - 0.5j * u) - 1.5j * u, rtol=1e-14)
    assert isinstance(levy.exponent(1), complex)


scales = st.floats(-4, 4).map(lambda power: 10**power)


@settings(max_examples=60)
@given(st.floats(0.01, 1.99), scales, scales, st.sampled_from(STABLE_SERIES), scales, scales)
def test_any_tempered_stable_measure_splits_and_scales(alpha, delta, rate, series, n, c):
    levy = lf.TemperedStable(alpha, delta, rate, series=series)
    variance = delta * special.gamma(2 - alpha) * rate ** (alpha - 2)
    assert levy.kept(n, 2) + levy.discarded(n) == close(variance, 1e-9)
    assert levy.discarded(2 * n) <= levy.discarded(n) * (1 + 1e-10)
    assert levy.kept(n, 0) <= n * (1 + 1e-9)
    assert (-c * levy).kept(n, 2) == pytest.approx(c**2 * levy.kept(n, 2), rel=1e-9, abs=1e-280)


@settings(max_examples=30)
@given(scales, scales, scales, st.floats(0, 1.9), scales)
def test_the_sides_of_an_inverse_series_share_its_terms(C, G, M, Y, n):
    assert lf.CGMY(C, G, M, Y).kept(n, 0) == close(n, 1e-8)


@each_case
def test_pickling_keeps_the_bits(name):
    levy = measure(name)
    twin = pickle.loads(pickle.dumps(levy))
    assert np.array_equal(twin.sample(1, 20, 20, rng=0).sizes, levy.sample(1, 20, 20, rng=0).sizes)


def test_named_measures_are_immutable_values_with_a_repr_that_rebuilds_them():
    levy = -lf.Gamma(3, 2) + 0.5 * (lf.Merton(3, -0.1, 0.3) + lf.Kou(4, 0.3, 5, 3)) + lf.InverseGaussian(1, 2)
    for twin in (eval(repr(levy), vars(lf)), copy.deepcopy(levy)):
        assert twin == levy
        assert hash(twin) == hash(levy)
    assert np.float64(2) * levy == levy * 2
    with pytest.raises(dataclasses.FrozenInstanceError):
        lf.Gamma(3, 2).rate = 1


GAMMA = lf.Gamma(3, 2)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: lf.Gamma(1, -2), ValueError, "rate must be positive, got -2"),
        (lambda: lf.Gamma(np.nan, 1), ValueError, "shape must be finite, got nan"),
        (lambda: lf.Gamma("1", 1), TypeError, "shape must be a real number, got '1'"),
        (lambda: lf.Gamma(1, 1, series="rosinski"), ValueError, "series must be one of .*'bondesson'"),
        (lambda: lf.Gamma(1e300, 1e-300), ValueError, "change the units"),
        (lambda: lf.TemperedStable(0, 1, 1), ValueError, "alpha .* got 0: use Gamma"),
        (lambda: lf.TemperedStable(2, 1, 1), ValueError, "alpha .* below 2, got 2"),
        (lambda: lf.VarianceGamma(0.1, 0, 0), ValueError, "nu must be positive"),
        (lambda: lf.CGMY(1, 1, 1, -0.5), ValueError, "Y must be at least 0"),
        (lambda: lf.NIG(1, -1, 1), ValueError, "beta"),
        (lambda: lf.NIG(2, 1, 1, series="thinning"), ValueError, "series must be one of 'inverse'"),
        (lambda: lf.InverseGaussian(-1, 1), ValueError, "mean must be positive"),
        (lambda: lf.Merton(1, 0, -1), ValueError, "std cannot be negative"),
        (lambda: lf.Kou(1, 1.5, 1, 1), ValueError, "p_up .* got 1.5"),
        (lambda: 0 * GAMMA, ValueError, "factor .* not zero"),
        (lambda: GAMMA + 1, TypeError, "unsupported operand"),
        (lambda: GAMMA.kept(-1), ValueError, "n .* negative, got -1"),
        (lambda: GAMMA.moment(-1), ValueError, "p must be between"),
        (lambda: GAMMA.exponent(-2j), ValueError, "outside the strip"),
        (lambda: GAMMA.exponent("u"), TypeError, "u must be"),
        (lambda: GAMMA.truncation_for(0), ValueError, "tol must be positive"),
        (lambda: lf.CGMY(1, 5, 5, 1.5).truncation_for(0.1, p=1), ValueError, "use p = 2"),
        (lambda: GAMMA.sample(1, 1e15, 1000), ValueError, "1e.18 series terms .* years"),
        (lambda: GAMMA.sample(1, 100, 1e10), MemoryError, "the jumps"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call()
