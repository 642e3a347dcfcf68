"""`solve` with paths that stop at a boundary, and with events."""

import pickle

import numpy as np
import pytest
from scipy import stats

import cases
import levyfbsde as lf
import problems
from solution_checks import assert_y0, black

each_order = pytest.mark.parametrize("order", [1, 2])
BELOW_ONE = lf.SDE(0, 1, diffusion=1, domain=lambda t, x: 1 - x)


def stock(volatility=0.2, **more):
    return lf.SDE(np.log(100), 1, 0.05 - volatility**2 / 2, volatility, **more)


def call(x):
    return np.maximum(np.exp(x) - 100, 0)


@each_order
def test_the_chance_of_reaching_a_level(order):
    solution = lf.solve(lf.FBSDE(BELOW_ONE, 0, boundary=1), 20, 50_000, order=order, rng=1)
    assert_y0(solution, 2 * stats.norm.sf(1))
    x = np.array([-1, 0, 0.5, 0.9, 1, 3])
    distance = np.maximum(1 - x, 0) / np.sqrt(0.5)
    assert solution.y(0.5, x) == pytest.approx(2 * stats.norm.sf(distance), abs=0.015)
    assert solution.z(0.5, x) == pytest.approx(np.sqrt(8) * stats.norm.pdf(distance) * (x < 1), abs=0.08)


@each_order
def test_the_driver_runs_up_to_the_exit(order):
    # x² - t is a martingale, and the mean time to leave (-1, 2) is 2.
    forward = lf.SDE(0, 30, diffusion=1, domain=lambda t, x: [x + 1, 2 - x])
    solution = lf.solve(lf.FBSDE(forward, 0, lambda t, x, y, z, gamma: 1), 120, 10_000, order=order, rng=1)
    assert_y0(solution, 2, bias=2e-3)


@each_order
def test_a_rebate_is_discounted_from_the_exit(order):
    problem = lf.FBSDE(BELOW_ONE, 0, cases.discount(2), boundary=lambda t, x: x)
    exact = np.exp(-2) * stats.norm.cdf(1) + np.exp(2) * stats.norm.cdf(-3)
    assert_y0(lf.solve(problem, 4, 100_000, order=order, rng=1), exact)


def test_a_quadratic_driver():
    problem = lf.FBSDE(BELOW_ONE, 0, lambda t, x, y, z, gamma: z**2, boundary=1)
    assert_y0(lf.solve(problem, 64, 30_000, order=2, rng=1), 0.553838, bias=2e-3)


def test_a_down_and_out_call():
    problem = lf.FBSDE(stock(domain=lambda t, x: x - np.log(90)), call, cases.discount(0.05))
    solution = lf.solve(problem, 32, 30_000, rng=1)
    assert solution.standard_error < 0.015
    assert_y0(solution, 8.66547)


def test_a_barrier_that_is_looked_at_monthly():
    nig = lf.NIG(15, -5, 0.5)
    forward = lf.SDE(
        np.log(100),
        1,
        0.03 - nig.exponent(-1j).real,
        levy=nig,
        domain=lambda t, x: x - np.log(80),
        monitor=np.arange(1, 13) / 12,
    )
    problem = lf.FBSDE(forward, lambda x: np.maximum(100 - np.exp(x), 0), cases.discount(0.05))
    solution = lf.solve(problem, 24, 40_000, rng=1)
    assert_y0(solution, 2.139931, bias=2e-3)  # Fang and Oosterlee (2009)
    assert solution.y(0.5, np.log(79)) == 0 < solution.y(0.52, np.log(79))


def test_ruin():
    reserve = lf.SDE(2, 10, 1.2, levy=-lf.Gamma(1, 1), compensated=False, domain=lambda t, x: x)
    # Neither function is defined where the other applies.
    problem = lf.FBSDE(reserve, lambda x: 0 * np.log(x), boundary=lambda t, x: 1 + 0 * np.sqrt(-x))
    assert_y0(lf.solve(problem, 20, 30_000, rng=1), 0.288157, bias=1e-4)  # Seal's formula


def test_gamma_sees_the_boundary_beyond_a_jump():
    # The first jump leaves. With ρ = 1 the driver doubles its rate.
    forward = lf.SDE(
        0, 1, diffusion=0.01, levy=lf.CompoundPoisson(0.5, 2), compensated=False, domain=lambda t, x: 1 - x
    )
    problem = lf.FBSDE(forward, 0, lambda t, x, y, z, gamma: gamma, rho=lambda e: 1, boundary=1)
    assert_y0(lf.solve(problem, 16, 20_000, order=2, rng=1), 1 - np.exp(-1), bias=1e-3)


@each_order
def test_a_half_space_in_several_dimensions(order):
    forward = lf.SDE(np.zeros(4), 1, diffusion=0.5, domain=lambda t, x: 1 - np.sum(x, axis=0))
    solution = lf.solve(lf.FBSDE(forward, 0, boundary=1), 16, 20_000, order=order, rng=1)
    assert solution.standard_error < 2e-3
    assert_y0(solution, 2 * stats.norm.sf(1))


def test_a_barrier_with_early_exercise():
    # Far from the money the barrier changes nothing, and nearer it takes value away.
    def solve(barrier):
        forward = lf.SDE(np.log(36), 1, 0.04, 0.2, domain=lambda t, x: np.log(barrier) - x)
        put = lambda x: np.maximum(40 - np.exp(x), 0)
        problem = lf.FBSDE(
            forward, put, cases.discount(0.06), obstacle=lambda t, x: put(x), exercise=np.arange(1, 51) / 50
        )
        return lf.solve(problem, 50, 20_000, rng=1)

    assert_y0(solve(100), 4.478, bias=2e-3)
    near = solve(42)
    assert 4 < near.y0 < 4.4
    bound = near.upper_bound(32, rng=1)
    assert -4 * bound.standard_error < bound.value - near.y0 < 0.05


@pytest.mark.parametrize("sizes", [{"steps": 5, "paths": 1000}, {"tol": 1e-3}])
def test_a_path_that_starts_outside_stops_at_once(sizes):
    forward = lf.SDE(2, 1, diffusion=1, domain=lambda t, x: 1 - x)
    solution = lf.solve(
        lf.FBSDE(forward, np.sin, cases.discount(1), boundary=lambda t, x: x + 1), rng=1, **sizes
    )
    assert (solution.y0, solution.z0, solution.standard_error) == pytest.approx((3, 0, 0), abs=1e-11)


@each_order
def test_one_may_exercise_just_before_a_dividend(order):
    forward = stock(0.3, events=[([0.5], lambda t, x: np.log(np.maximum(np.exp(x) - 7, 1e-3)))])
    for exercise in (None, [0.5]):
        problem = lf.FBSDE(
            forward, call, cases.discount(0.05), obstacle=lambda t, x: call(x), exercise=exercise
        )
        solution = lf.solve(problem, 16, 20_000, order=order, rng=1)
        assert_y0(solution, 11.32607, bias=3e-3)  # by quadrature
    assert solution.y(0.5 - 1e-6, np.log(150)) == pytest.approx(50, abs=1e-3)
    assert solution.y(0.5, np.log(143)) < 48


@pytest.mark.parametrize("time", [0, 0.3, 1])
def test_an_event_at_any_time(time):
    problem = lf.FBSDE(stock(events=[([time], lambda t, x: x + np.log(0.9))]), call, cases.discount(0.05))
    assert_y0(lf.solve(problem, 8, 20_000, rng=1), np.exp(-0.05) * black(90 * np.exp(0.05), 100, 0.2))


def test_an_average_of_fixings():
    nig = lf.NIG(15, -5, 0.5)
    fix = np.arange(1, 13) / 12, lambda t, x: [x[0], x[1] + np.exp(x[0]) / 12]
    forward = lf.SDE(
        [np.log(100), 0], 1, [0.05 - nig.exponent(-1j).real, 0], jump=[1, 0], levy=nig, events=[fix]
    )
    solution = lf.solve(
        lf.FBSDE(forward, lambda x: np.maximum(x[1] - 100, 0), cases.discount(0.05)), 12, 30_000, rng=1
    )
    assert solution.standard_error < 0.015
    assert_y0(solution, 5.997769, bias=1e-3)  # by Fourier


def test_threads_and_pickles_change_no_bit():
    problem = lf.FBSDE(BELOW_ONE, np.sin, cases.discount(0.5), boundary=lambda t, x: t)
    one, other = (lf.solve(problem, 8, 5000, order=2, rng=1, threads=threads) for threads in (1, 3))
    assert one.y0 == other.y0
    x = np.linspace(-1, 2, 7)
    assert np.array_equal(pickle.loads(pickle.dumps(one)).y(0.3, x), other.y(0.3, x))


def test_a_boundary_that_is_not_finite_is_named():
    with pytest.raises(lf.NumericalError, match="boundary gave nan"):
        lf.solve(lf.FBSDE(BELOW_ONE, 0, boundary=lambda t, x: np.sqrt(0.5 - x)), 5, 1000, rng=1)


@pytest.mark.parametrize("options", [{"scheme": "implicit"}, {"basis": lf.Local(4)}])
def test_regressions_on_weights_refuse_a_domain(options):
    with pytest.raises(ValueError, match="a domain needs the default scheme"):
        lf.solve(lf.FBSDE(BELOW_ONE, problems.call(0)), 5, 1000, **options)


@pytest.mark.parametrize("order", [1, 2])
def test_nearly_all_paths_leave_early_and_the_few_others_decide(order):
    """The survivors are packed together several times. The reflection principle gives their law."""
    problem = lf.FBSDE(
        lf.SDE(0.1, 1, diffusion=1, domain=lambda t, x: x), lambda x: x**2, lambda t, x, y, z, gamma: -0.5 * y
    )
    side = lambda start: stats.norm(start).expect(lambda x: x**2, lb=0)
    one, two = (lf.solve(problem, 32, 50_000, order=order, rng=1, threads=threads) for threads in (1, 2))
    assert one.y0 == two.y0
    assert one.y0 == pytest.approx(np.exp(-0.5) * (side(0.1) - side(-0.1)), abs=4 * one.standard_error + 1e-5)


@pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")
def test_running_paths_keep_their_excess_beyond_a_bound_when_others_are_dropped():
    """The first component stops most paths, and the second takes coarse Euler steps at its bound."""
    drift, diffusion = lambda t, x: [0, 0.1 - x[1]], lambda t, x: [1, 2 * np.sqrt(x[1])]
    free = lf.SDE([0, 0.1], 1, drift, diffusion, bounds=([None, 0], None))
    watched = lf.SDE([0, 0.1], 1, drift, diffusion, bounds=([None, 0], None), domain=lambda t, x: 0.2 - x[0])
    mean = lf.expectation(free, lambda x: x[1], steps=6, paths=1_000_000, rng=1).value
    solution = lf.solve(lf.FBSDE(watched, lambda x: x[1]), 6, 200_000, rng=2)
    assert_y0(solution, mean * (2 * stats.norm.cdf(0.2) - 1), bias=3e-4)


def test_a_holder_exercises_at_a_barrier_that_diffusion_reaches():
    """Without dividends a call is kept until then, so it is a knock-out whose rebate is the payoff there."""
    forward = lf.SDE(100, 1, lambda t, s: 0.05 * s, lambda t, s: 0.2 * s, domain=lambda t, s: 120 - s)
    call, discount = lambda s: np.maximum(s - 100, 0), lambda t, s, y, z, gamma: -0.05 * y
    solution = lf.solve(
        lf.FBSDE(forward, call, discount, obstacle=lambda t, s: call(s)), 32, 20_000, order=2, rng=1
    )
    assert_y0(solution, 9.2293, bias=0.01)  # by finite differences


def test_a_holder_cannot_foresee_a_jump_across_the_barrier():
    """The reward is 0 before the one jump and 1 beyond it, where the contract has ended."""
    forward = lf.SDE(
        0, 1, diffusion=0.01, levy=lf.CompoundPoisson(1, [2]), compensated=False, domain=lambda t, x: 1 - x
    )
    problem = lf.FBSDE(forward, 0, obstacle=lambda t, x: x > 0.5, boundary=0.25)
    assert_y0(lf.solve(problem, 8, 20_000, rng=1), 0.25 * -np.expm1(-1), bias=1e-4)


def test_the_fit_follows_a_slow_escape():
    """From 0, an Ornstein-Uhlenbeck process of variance 1 reaches 4 at the rate 4.946e-4, by finite
    differences. The fit's error in the layer at the side is far more than what one step adds to y."""
    forward = lf.SDE(0, 200, lambda t, x: -x, np.sqrt(2), domain=lambda t, x: 4 - x)
    solution = lf.solve(lf.FBSDE(forward, 0, boundary=1), 1024, 8192, order=2, rng=1)
    assert solution.y(50, 0) == pytest.approx(-np.expm1(-150 * 4.946e-4), abs=0.02)
