"""Jump maps that are not smooth in the size, and sizes of 0, against Campbell's formulas."""

import itertools

import numpy as np
import pytest
from scipy import integrate, special, stats

import levyfbsde as lf
from sampling import assert_mean, at_end

GAMMA = lf.Gamma(1, 1)
CALLBACKS = pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")


def up(e):
    return np.maximum(e, 0)


def tempered(p, C, rate, Y):
    """∫ e^p over one side of a CGMY measure."""
    return C * special.gamma(p - Y) * rate ** (Y - p)


def under_gamma(function):
    pieces = np.log([1e-60, 1e-4, 1e-3, 1, 50])
    integrand = lambda t: function(np.exp(t)) * np.exp(-np.exp(t))
    return sum(integrate.quad(integrand, *ends)[0] for ends in itertools.pairwise(pieces))


def drift_of(jump, levy, x0=0.0, **options):
    """Between jumps, read off a time that is too short for one."""
    sde = lf.SDE(x0, 1, jump=jump, levy=levy, **options)
    x = lf.simulate(sde, 1, 1, save_at=1e-8, truncation=50, small_jumps="drop", rng=1).x[..., 0, 0]
    return (x - np.asarray(x0)) / 1e-8


@CALLBACKS
@pytest.mark.filterwarnings("ignore:truncation 50 drops")
@pytest.mark.parametrize(
    ("jump", "Y", "mean"),
    [
        (lambda t, x, e: up(e), 0.5, tempered(1, 1, 6, 0.5)),
        (lambda t, x, e: up(-np.asarray(e, float)), 0.5, tempered(1, 1, 4, 0.5)),
        (lambda t, x, e: abs(e), 0.95, tempered(1, 1, 6, 0.95) + tempered(1, 1, 4, 0.95)),
        (lambda t, x, e: np.sqrt(up(e)), 0.4, tempered(0.5, 1, 6, 0.4)),
        (lambda t, x, e: np.cbrt(e), 0.2, tempered(1 / 3, 1, 6, 0.2) - tempered(1 / 3, 1, 4, 0.2)),
    ],
)
def test_the_compensator_and_the_discarded_mean_make_up_the_whole(jump, Y, mean):
    levy = lf.CGMY(1, 4, 6, Y)
    assert drift_of(jump, levy, compensated=False) - drift_of(jump, levy) == pytest.approx(mean, rel=1e-5)


@pytest.mark.filterwarnings("ignore:truncation 50 drops")
@pytest.mark.parametrize(
    ("levy", "jump", "mean"),
    [
        (lf.CompoundPoisson(2, stats.expon()), lambda t, x, e: e > 1.3, 2 * np.exp(-1.3)),
        (lf.CompoundPoisson(2, stats.gamma(0.05)), lambda t, x, e: np.cos(e), 2 * ((1 - 1j) ** -0.05).real),
        (lf.CompoundPoisson(2, stats.poisson(1)), lambda t, x, e: e == 0, 2 / np.e),
        (lf.CompoundPoisson(2, stats.poisson(1)), lambda t, x, e: e > 0, 2 - 2 / np.e),
        (
            lf.Stable(1.5),
            lambda t, x, e: abs(e) > 0.7,
            2 * special.gamma(1.5) * np.sin(0.75 * np.pi) / np.pi * 0.7**-1.5,
        ),
    ],
)
def test_the_compensator_of_a_count(levy, jump, mean):
    assert -drift_of(jump, levy) == pytest.approx(mean, rel=1e-6)


@pytest.mark.parametrize("order", [1, 2])
def test_the_stand_in_has_the_covariance_of_the_changes(order):
    levy, jump = lf.CGMY(0.2, 5, 5, 1.5), lambda t, x, e: [e, abs(e), up(e) ** 0.9]
    x = at_end(lf.SDE([0, 0, 0], 1, jump=jump, levy=levy), 1, 50_000, truncation=5, order=order)
    square, mixed, root = (tempered(p, 0.2, 5, 1.5) for p in (2, 1.9, 1.8))
    assert_mean(
        (x[:, None] * x).reshape(9, -1), [2 * square, 0, mixed, 0, 2 * square, mixed, mixed, mixed, root]
    )
    assert_mean(x, 0)


def test_a_price_that_only_jumps_up():
    sde = lf.SDE(1e4, 1, jump=lambda t, s, e: up(s * np.exp(e) - s), levy=lf.CGMY(0.2, 5, 8, 1.5))
    exponent = lambda w: 0.2 * special.gamma(-1.5) * ((8 - w) ** 1.5 - 8**1.5)
    x = at_end(sde, 4, 50_000, truncation=20, order=2) / 1e4
    assert_mean([x, x * x], [1, np.exp(exponent(2) - 2 * exponent(1))], bias=1e-3)


@pytest.mark.parametrize("compensated", [True, False])
@pytest.mark.parametrize(
    "change",
    [lambda e: 300 * np.minimum(e, 1e-3), np.sqrt, lambda e: 1.0 * (e > 1e-4), lambda e: np.tanh(1e3 * e)],
    ids=["cap", "root", "count", "steep"],
)
def test_the_truncation_follows_the_changes(change, compensated):
    sde = lf.SDE(0, 1, jump=lambda t, x, e: change(e), levy=GAMMA, compensated=compensated)
    square = under_gamma(lambda e: change(e) ** 2) + (0 if compensated else under_gamma(change) ** 2)
    assert_mean(at_end(sde, 1, 40_000) ** 2, square)
    found = lf.expectation(sde, lambda x: x * x, rtol=0.02, rng=1)
    assert abs(found.value - square) < 2 * found.error


def test_a_truncation_that_drops_large_changes_warns():
    with pytest.warns(lf.AccuracyWarning, match="truncation 4 drops"):
        at_end(lf.SDE(0, 1, jump=lambda t, x, e: e > 1e-4, levy=GAMMA), 1, 100, truncation=4)


def test_absolute_vector_sizes():
    levy = lf.Subordinated(lf.InverseGaussian(1, 2), [0, 0], [[1, 0.6], [0.6, 1]])
    x = at_end(
        lf.SDE([0, 0, 0], 1, jump=lambda t, x, e: [e[0], abs(e[0]), abs(e[1])], levy=levy), 1, truncation=2
    )
    both = 2 / np.pi * (0.8 + 0.6 * np.arcsin(0.6))  # E |Z1 Z2|
    assert_mean([*x, x[1] ** 2, x[0] * x[1], x[1] * x[2]], [0, 0, 0, 1, 0, both], bias=3e-3)


@pytest.mark.parametrize(
    ("jump", "levy", "compensated", "message"),
    [
        (lambda t, x, e: np.sign(e), GAMMA, True, r"falls like \|e\|\^0 "),
        (lambda t, x, e: x * (e > 0), GAMMA, False, r"falls like \|e\|\^0 "),
        (lambda t, x, e: np.sqrt(abs(e)), lf.CGMY(1, 5, 5, 0.5), False, r"faster than \|e\|\^0.5"),
        (lambda t, x, e: np.sqrt(abs(e)), lf.CGMY(1, 5, 5, 1.2), True, r"faster than \|e\|\^0.6"),
        (lambda t, x, e: np.sqrt(abs(e)), lf.Subordinated(lf.InverseGaussian(1, 1), 0, 1), True, "no sum"),
        (lambda t, x, e: e - x, GAMMA, False, "must give 0 there"),
    ],
)
def test_what_diverges_is_refused(jump, levy, compensated, message):
    with pytest.raises(ValueError, match=message):
        at_end(lf.SDE(0, 1, jump=jump, levy=levy, compensated=compensated), 1, 10)


def test_a_root_of_the_side_that_has_a_sum():
    levy = GAMMA + -lf.TemperedStable(1.5, 0.1, 1)
    assert_mean(
        at_end(lf.SDE(0, 1, jump=lambda t, x, e: np.sqrt(up(e)), levy=levy), 1, 20_000, truncation=20) ** 2, 1
    )


@pytest.mark.parametrize("options", [{}, {"intensity": lambda t, x: 1 + 0 * x}])
@pytest.mark.parametrize("grid", ["jump-adapted", "regular"])
def test_a_size_of_zero_is_a_jump(grid, options):
    sde = lf.SDE(
        3, 1, jump=lambda t, x, e: e - x, levy=lf.CompoundPoisson(2, [0, 1]), compensated=False, **options
    )
    x = at_end(sde, 2, 20_000, grid=grid)
    assert_mean([x == 0, x == 1, x == 3], [-np.expm1(-2) / 2] * 2 + [np.exp(-2)])


@pytest.mark.parametrize(
    "levy", [lf.CompoundPoisson(2, 0), lf.Merton(2, 0, 0), -3 * lf.CompoundPoisson(2, 0)]
)
def test_sizes_that_are_all_zero(levy):
    assert_mean(at_end(lf.SDE(0, 1, jump=lambda t, x, e: e == 0, levy=levy), 1, 20_000) ** [[1], [2]], [0, 2])
    assert not at_end(lf.SDE(0, 1, levy=levy), 2, 100).any()


def test_a_backward_equation_with_sizes_of_zero():
    sde = lf.SDE(3, 1, jump=lambda t, x, e: e - x, levy=lf.CompoundPoisson(2, [0, 1]), compensated=False)
    found = lf.solve(lf.FBSDE(sde, lambda x: x), tol=0.02, rng=1)
    assert abs(found.y0 - (0.5 + 2.5 * np.exp(-2))) < 2 * found.error.total


def test_a_root_that_is_switched_on_later_keeps_the_mean_of_its_small_jumps():
    sde = lf.SDE(
        0, 1, jump=lambda t, x, e: (t > 0.5) * abs(e) ** 0.6, levy=lf.CGMY(1, 5, 5, 0.5), compensated=False
    )
    found = lf.expectation(sde, lambda x: x, tol=0.05, rng=1)
    assert abs(found.value - special.gamma(0.1) / 5**0.1) < 2 * found.error
