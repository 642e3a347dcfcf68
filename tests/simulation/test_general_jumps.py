"""Jump maps, intensities and jumps that are not compensated, against closed forms."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import levyfbsde as lf
from sampling import assert_mean, at_end

VG, CGMY, UNIT = lf.VarianceGamma(0.12, 0.2, -0.14), lf.CGMY(0.5, 6, 4, 1.3), lf.CompoundPoisson(1, 1)
CALLBACKS = pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")


def compensator(jump, levy, x0=0.7):
    """Read off a time that is too short for a jump."""
    sde = lf.SDE(x0, 1, jump=jump, levy=levy)
    x = lf.simulate(sde, 1, 1, save_at=1e-7, truncation=400, small_jumps="drop", rng=1).x[..., 0, 0]
    return (np.asarray(x0) - x) / 1e-7


@pytest.mark.parametrize("order", [1, 2])
def test_a_call_on_prices(order):
    sde = lf.SDE(100, 1, lambda t, s: 0.1 * s, jump=lambda t, s, e: s * (np.exp(e) - 1), levy=VG)
    prices = at_end(sde, 20 if order == 1 else 1, 200_000, order=order)
    assert prices.min() > 0
    assert_mean(np.exp(-0.1) * np.maximum(prices - 90, 0), 19.099355, bias=0.05 if order == 1 else 0)


@pytest.mark.parametrize("grid", ["jump-adapted", "regular"])
def test_the_stand_in_follows_the_slope(grid):
    sde = lf.SDE(1, 1, jump=lambda t, s, e: s * np.expm1(0.5 * e), levy=CGMY)
    powers = at_end(sde, 4, order=2, truncation=30, grid=grid) ** np.array([[1], [2]])
    second = np.exp(CGMY.exponent(-1j).real - 2 * CGMY.exponent(-0.5j).real)
    assert_mean(powers, [1, second], bias=1e-3)


@pytest.mark.parametrize(
    "levy",
    [VG, lf.Kou(2, 0.5, 1.2, 3), lf.Merton(1, 0.2, 0.8), lf.CompoundPoisson(2, stats.gamma(2, scale=0.3))],
)
def test_the_compensator_of_an_exponential(levy):
    found = compensator(lambda t, x, e: x * (np.exp(e) - 1), levy)
    assert found == pytest.approx(0.7 * (levy.exponent(-1j).real + levy.mean), rel=1e-6)


@CALLBACKS
@pytest.mark.parametrize(
    ("jump", "tolerance"),
    [
        (lambda t, x, e: np.sin(x + e) - np.sin(x) + e / 2, 1e-7),
        (lambda t, x, e: np.exp(2 * x - e) / (1 + x) - e**2 * np.cos(x - 2 * e) + 3, 1e-7),
        (lambda t, x, e: np.tanh(x * e) * e, 1e-5),
        (lambda t, x, e: np.tanh(np.asarray(x, float) * e) * e, 1e-5),
        (lambda t, x, e: np.tanh(x + e) - np.tanh(x), 1e-5),
        (lambda t, x, e: np.tanh(np.cos(x) + t + e), 1e-5),
        (lambda t, x, e: x * np.maximum(e, 0.2), 1e-7),
        (lambda t, x, e: np.minimum(e, x), 1e-3),
    ],
)
def test_compensators_against_quadrature(jump, tolerance):
    exact = integrate.quad(
        lambda e: 2 * jump(0, 0.7, e) * stats.norm.pdf(e, 0.3, 0.5), -6, 6, points=[0.2, 0.7]
    )[0]
    assert compensator(jump, lf.Merton(2, 0.3, 0.5)) == pytest.approx(exact, rel=tolerance)


def test_a_tabulated_compensator_holds_far_from_x0():
    jump, starts = (
        lambda t, x, e: np.hypot(x, e) - np.hypot(x, 1) + x * np.tanh(e),
        np.array([-300, -4, 0.31, 2, 1e5]),
    )
    sde = lf.SDE(0, 1, jump=jump, levy=lf.Merton(2, 1, 0.2))
    found = (starts - lf.simulate(sde, 1, 5, start=starts, save_at=1e-6, rng=1).x[:, 0]) / 1e-6
    exact = integrate.quad_vec(lambda e: 2 * jump(0, starts, e) * stats.norm.pdf(e, 1, 0.2), -1, 3)[0]
    np.testing.assert_allclose(found, exact, rtol=1e-5)


def test_compensators_of_vector_sizes():
    mean, cov = np.array([0.1, -0.2]), np.array([[0.04, 0.03], [0.03, 0.09]])
    for levy in (
        lf.Subordinated(lf.Gamma(5, 5), mean, cov),
        lf.CompoundPoisson(2, stats.multivariate_normal(mean, cov)),
        lf.CompoundPoisson(2, [stats.uniform(), stats.poisson(0.5)]),
        lf.CompoundPoisson(2, [[0.1, -0.3, 0.2], [0.5, 0.1, 0]]),
    ):
        moment = lambda w, levy=levy: levy.exponent(-1j * np.array(w)).real + np.dot(w, levy.mean)
        jump = lambda t, x, e: [
            np.expm1(e[1]),
            x[0] * np.expm1(e[0] - e[1]),
            np.expm1(x[2] * e[0] + e[1] / 2),
        ]
        exact = [moment([0, 1]), 2 * moment([1, -1]), moment([0.5, 0.5])]
        np.testing.assert_allclose(compensator(jump, levy, [2, 0, 0.5]), exact, rtol=2e-5)


@pytest.mark.filterwarnings("ignore:truncation 3 drops")
@pytest.mark.parametrize("levy", [lf.Gamma(2, 3), lf.CGMY(1, 4, 6, 0.7)])
def test_raw_jumps_keep_the_mean_of_those_discarded(levy):
    options = {"truncation": 3, "small_jumps": "drop"}
    assert_mean(
        at_end(lf.SDE(1, 2, 0.5, jump=2, levy=levy, compensated=False), 1, **options), 2 + 4 * levy.mean
    )
    squares = lf.SDE(0, 2, jump=lambda t, x, e: e + e * e, levy=levy, compensated=False)
    assert_mean(at_end(squares, 1, **options), 2 * (levy.mean + levy.moment(2)))


def test_further_defaulted_parameters_mean_what_they_did():
    old = lf.SDE(1, 1, jump=lambda t, x, scale=0.3: scale * x, levy=VG)
    np.testing.assert_array_equal(
        at_end(old, 3, 50), at_end(lf.SDE(1, 1, jump=lambda t, x: 0.3 * x, levy=VG), 3, 50)
    )


@CALLBACKS
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("read", [lambda x: x, lambda x: np.asarray(x, float)], ids=["traced", "callback"])
def test_birth_and_death(order, read):
    rates = lambda t, x: [1.2 * read(x), 0.8 * x]
    sde = lf.SDE(2, 2, jump=[1, -1], levy=[UNIT, UNIT], intensity=rates, compensated=False)
    counts = at_end(sde, 1, 50_000, order=order)
    assert np.all((counts == np.round(counts)) & (counts >= 0))
    growth = np.exp(0.8)
    assert_mean([counts, counts == 0], [2 * growth, (0.8 * (growth - 1) / (1.2 * growth - 0.8)) ** 2])


@pytest.mark.parametrize(("order", "steps", "bias"), [(1, 400, 0.05), (2, 5, 0)])
def test_hawkes(order, steps, bias):
    sde = lf.SDE(
        [1, 0], 5, lambda t, x: [2 * (1 - x[0]), 0], levy=UNIT, intensity=lambda t, x: x[0], compensated=False
    )
    assert_mean(at_end(sde, steps, 40_000, order=order, grid="regular")[1], 9 + np.exp(-5), bias)


def test_an_intensity_that_starts_from_zero():
    sde = lf.SDE(0, 2, levy=UNIT, intensity=lambda t, x: np.where(t < 1.3, 3 * t**2, 0), compensated=False)
    counts = at_end(sde, 1)
    assert_mean([counts, counts == 0], [1.3**3, np.exp(-(1.3**3))])


def test_default_under_a_diffusing_intensity():
    # The survival of a squared Brownian intensity is Cameron and Martin's formula.
    sde = lf.SDE(
        [0, 0],
        1,
        diffusion=[1, 0],
        jump=[0, 1],
        levy=UNIT,
        intensity=lambda t, x: 2 * x[0] ** 2,
        compensated=False,
        domain=lambda t, x: 0.5 - x[1],
    )
    assert_mean(
        np.isinf(lf.simulate(sde, 16, 100_000, save_at=1, rng=1).exit_time), np.cosh(2) ** -0.5, bias=1e-3
    )


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.floats(0.1, 3), st.sampled_from([VG, CGMY]), st.sampled_from([1, 2]))
def test_a_constant_intensity_changes_the_clock(rate, levy, order):
    x = at_end(lf.SDE(0, 1, levy=levy, intensity=rate), 2, 20_000, order=order, truncation=25)
    transform = np.exp(rate * levy.exponent(2.0))
    assert_mean([np.cos(2 * x), np.sin(2 * x)], [transform.real, transform.imag], bias=1e-3)


def test_the_verbs_agree_whatever_the_threads():
    jumps = [lambda t, x, e: [np.sin(x[1]) * e, 0], lambda t, x, e: e]
    levy = [CGMY, lf.Subordinated(lf.InverseGaussian(1, 3), [0, 0.1], np.eye(2))]
    sde = lf.SDE([1, 1], 1, jump=jumps, levy=levy, intensity=lambda t, x: [1, np.cos(x[0]) ** 2])
    options = {"rng": 3, "truncation": 6, "order": 2}
    whole = lf.simulate(sde, 3, 1200, threads=1, **options)
    np.testing.assert_array_equal(
        lf.simulate(pickle.loads(pickle.dumps(sde)), 3, 1200, threads=3, **options).x, whole.x
    )
    np.testing.assert_array_equal(
        [path.x[:, -1] for path in lf.trajectories(sde, 3, 1200, **options)], whole.x[..., -1].T
    )


def test_a_trajectory_has_a_node_for_each_jump_and_no_other():
    sde = lf.SDE(1, 1, levy=UNIT, intensity=lambda t, x: x, compensated=False)
    for path in lf.trajectories(sde, 2, 50, rng=1):
        assert len(path.t) == 3 + path.x[-1] - 1
        assert (path.x - path.x_before).sum() == path.x[-1] - 1


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"intensity": -1}, ValueError, "intensity cannot be negative, got -1"),
        ({"intensity": lambda t, x: 1.5 - x}, lf.NumericalError, "intensity gave -0.5 .* cannot be negative"),
        ({"intensity": lambda t, x: np.sqrt(1.5 - x)}, lf.NumericalError, "intensity gave nan"),
        ({"intensity": lambda t, x: x**2}, lf.NumericalError, "intensity explodes"),
        ({"intensity": lambda t, x: [x, x]}, ValueError, "intensity must give one value"),
        ({"intensity": 1, "levy": None}, ValueError, "intensity needs jumps"),
        ({"levy": CGMY}, ValueError, "compensated=False needs jumps of finite variation"),
        ({"compensated": 0}, TypeError, "compensated must be True or False"),
        ({"jump": lambda t, x, e: x + e, "levy": VG}, ValueError, "jump gives 1 at e = 0"),
        ({"jump": lambda t, x, e: np.log(1.5 - x) * e}, lf.NumericalError, "jump gave nan"),
        ({"jump": [lambda t, x, e: e] * 2}, ValueError, "jump must be one function, or a list of 1"),
        (
            {"jump": lambda t, x, e: np.expm1(e), "levy": lf.Gamma(1, 0.9), "compensated": True},
            (ValueError, lf.NumericalError),
            "jump",
        ),
        (
            {"jump": lambda t, x, e: e * e, "levy": lf.Stable(1.5), "compensated": True},
            ValueError,
            "jump has no finite integral",
        ),
    ],
)
def test_bad_input(options, kind, message):
    options = {"levy": UNIT, "compensated": False, "drift": 0.5 if "jump" in options else 0} | options
    with pytest.raises(kind, match=message):
        at_end(lf.SDE(1, 5, **options), 2, 600)
