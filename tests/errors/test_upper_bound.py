"""The dual bound, against lattices and published values."""

import warnings

import numpy as np
import pytest

import levyfbsde as lf
import problems

PUT, PRICE = problems.BERMUDAN["black-scholes"]


def with_driver(driver, traced=True):
    with warnings.catch_warnings(action="ignore", category=lf.PerformanceWarning):
        called = (
            driver
            if traced
            else lambda *values: driver(*values) + 0 * np.interp(np.asarray(values[1], float), [0, 1], [0, 1])
        )
        return lf.FBSDE(
            PUT().forward, PUT().terminal, called, obstacle=PUT().obstacle, exercise=PUT().exercise
        )


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("name", ["black-scholes", "variance-gamma"])
def test_it_is_above_the_price_and_close(name, order):
    make, price = problems.BERMUDAN[name]
    bound = lf.solve(make(), 10, 50_000, order=order, rng=1).upper_bound(64, rng=2)
    assert bound.error is None
    assert price - 4 * bound.standard_error < bound.value < 1.003 * price + 4 * bound.standard_error


@pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")
def test_it_holds_for_a_poor_rule():
    solution = lf.solve(PUT(), 10, 50_000, basis=lf.Polynomial(1), rng=1)
    bound = solution.upper_bound(128, rng=2)
    assert solution.y0 + 4 * solution.standard_error < PRICE < bound.value + 2 * bound.standard_error


def test_two_assets_and_any_number_of_threads():
    solution = lf.solve(problems.max_call(2), 9, 50_000, rng=1)
    one, two = (solution.upper_bound(32, rng=2, threads=threads) for threads in (1, 2))
    low, high = problems.MAX_CALL[2]
    assert one.value == two.value
    assert low - 4 * one.standard_error < one.value < 1.005 * high + 4 * one.standard_error


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize(
    "driver", [lambda t, x, y, z, gamma: -0.1 * abs(y), lambda t, x, y, z, gamma: 0.1 * z]
)
def test_other_drivers_are_refused(driver, traced):
    solution = lf.solve(with_driver(driver, traced), 10, 20_000, rng=1)
    with pytest.raises(ValueError, match="affine in y and reads neither z nor gamma"):
        solution.upper_bound(2)


def test_bad_calls():
    with pytest.raises(ValueError, match="no obstacle"):
        lf.solve(problems.wave(), 8, 2000, rng=1).upper_bound()
    with pytest.raises(ValueError, match=r"paths.*1"):
        lf.solve(PUT(), 10, 20_000, rng=1).upper_bound(1)
