"""Obstacles: Bermudan and American options."""

import numpy as np
import pytest

import levyfbsde as lf
import problems
from solution_checks import assert_y0, black, each_scheme


def tree_put(spot, strike, rate, volatility, may_stop, steps=2000):
    """A binomial tree over one year. `may_stop` takes the number of a step."""
    up, growth = np.exp(volatility / np.sqrt(steps)), np.exp(rate / steps)
    chance = (growth - 1 / up) / (up - 1 / up)
    reward = lambda k: np.maximum(strike - spot * up ** np.arange(-k, k + 1, 2), 0)
    value = reward(steps)
    for k in reversed(range(steps)):
        value = (chance * value[1:] + (1 - chance) * value[:-1]) / growth
        value = np.maximum(value, reward(k)) if may_stop(k) else value
    return value[0]


def american_put(spot=36, rate=0.06, exercise=None):
    put = problems.option(problems.put(40), volatility=0.2, spot=spot, rate=rate, american=True)
    return lf.FBSDE(put.forward, put.terminal, put.driver, obstacle=put.obstacle, exercise=exercise)


@pytest.mark.parametrize("name", problems.BERMUDAN)
def test_bermudan_puts(name):
    make, price = problems.BERMUDAN[name]
    assert_y0(lf.solve(make(), rng=1), price, bias=1e-3 * price, errors=3)


@each_scheme
def test_exercise_times_off_the_grid(scheme):
    solution = lf.solve(american_put(exercise=[0.13, 0.577]), 10, 100_000, scheme=scheme, rng=1)
    assert_y0(solution, tree_put(36, 40, 0.06, 0.2, lambda k: k in (260, 1154)), bias=4e-3)
    assert solution.exercise_region([0.13, 0.2, 0.577], np.log(30)).tolist() == [True, False, True]


@pytest.mark.parametrize(("d", "price", "share"), [(2, 13.91, 3e-3), (5, 26.16, 5e-3)])
def test_a_call_on_the_maximum(d, price, share):
    assert lf.solve(problems.max_call(d), 9, 300_000, rng=1).y0 == pytest.approx(price, rel=share)


@pytest.mark.parametrize("rate", [-0.03, 0.0])
def test_a_put_is_never_exercised_without_positive_rates(rate):
    european = np.exp(-rate) * (black(36 * np.exp(rate), 40, 0.2) - 36 * np.exp(rate) + 40)
    assert_y0(lf.solve(american_put(rate=rate), 50, 50_000, rng=1), european, bias=1e-3 * european)


def test_a_call_without_dividends_is_worth_the_european_on_many_steps():
    call = problems.option(problems.call(100), volatility=0.6, rate=0.05, american=True)
    european = black(100, 100 * np.exp(-0.05), 0.6)
    assert_y0(lf.solve(call, 250, 30_000, rng=1), european, bias=5e-4 * european)


def test_under_tol_near_the_exercise_boundary():
    assert (
        abs(
            lf.solve(american_put(spot=33.5), tol=6e-3, rng=1).y0
            - tree_put(33.5, 40, 0.06, 0.2, lambda k: True)
        )
        < 6e-3
    )


def test_a_put_deep_in_the_money_is_exercised_at_once():
    solution = lf.solve(american_put(spot=25), 20, 10_000, rng=1)
    assert (solution.y0, solution.standard_error) == (pytest.approx(15), 0)


def test_the_exercise_region_lies_below_the_boundary():
    solution = lf.solve(american_put(), 50, 50_000, rng=1)
    prices = np.array([1, 28, 32, 36, 41, 50])  # half a year before expiry the boundary is near 34
    assert solution.exercise_region(0.5, np.log(prices)).tolist() == [True] * 3 + [False] * 3
    assert np.all(solution.y(0.5, np.log(prices)) >= np.maximum(40 - prices, 0) - 1e-12)


def test_a_nonlinear_driver_with_an_obstacle():
    # A put falls with the price, so 0.1 |z| lowers the growth of the price by 0.1 × 0.2, to 0.04.
    put = american_put()
    driver = lambda t, x, y, z, gamma: -0.04 * y + 0.1 * abs(z)
    solution = lf.solve(lf.FBSDE(put.forward, put.terminal, driver, obstacle=put.obstacle), 50, 50_000, rng=1)
    assert_y0(solution, tree_put(36, 40, 0.04, 0.2, lambda k: k % 40 == 0), bias=4e-3)


def test_under_tol_exercise_is_continuous():
    american, bermudan = (
        tree_put(36, 40, 0.06, 0.2, rule) for rule in (lambda k: True, lambda k: k % 40 == 0)
    )
    assert american - bermudan > 8e-3
    assert abs(lf.solve(american_put(), tol=4e-3, rng=1).y0 - american) < 4e-3


@pytest.mark.parametrize("exercise", [[2.0], [-0.1], [np.nan]])
def test_exercise_times_outside_the_horizon_are_refused(exercise):
    with pytest.raises(ValueError, match="exercise"):
        american_put(exercise=exercise)
