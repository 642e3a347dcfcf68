"""Many strikes are summed between their kinks. That must give the moments of each one evaluated alone."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import levyfbsde as lf

REVERTING = lf.SDE(0.2, 1, lambda t, x: -2 * np.sin(x), 0.7)
PAYOFFS = [
    lambda s, k: np.maximum(s - k, 0),
    lambda s, k: 0.9 * np.maximum(k - s, 0) / 3,
    lambda s, k: abs(k - s) - s / 2 + 1,
    lambda s, k: -np.minimum(2 * s, k - s),
    lambda s, k: k * s,
    lambda s, k: np.clip(s, k, k + 0.5),  # two kinks
    lambda s, k: np.maximum(s - k, 0) * s,
]


def moments(function):
    """The first sample meets this tolerance, unless a payoff is rare. Both numbers combine its levels.
    Under Sobol's points, the paths do not depend on how they are summed."""
    found = lf.expectation(REVERTING, function, tol=1e3, order=1, sampling="sobol", rng=2)
    return np.array([found.value, found.standard_error])


@pytest.mark.filterwarnings("ignore:.*a few paths decide")
@pytest.mark.parametrize("payoff", PAYOFFS)
@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([-8, *range(7, 15), 8000]), min_size=8, max_size=12))
@example([7, 8, 9, 10, 11, 12, 13, 14])
def test_coupled_levels(payoff, eighths):
    strikes = np.array(eighths)[:, None] / 8
    together = moments(lambda x: payoff(np.exp(x), strikes))
    alone = moments(lambda x: np.where(x < 99, payoff(np.exp(x), strikes), 0))  # which hides the kinks
    np.testing.assert_allclose(together, alone, rtol=1e-6, atol=1e-8)


@pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")
def test_a_lattice_that_holds_the_strikes_and_any_number_of_threads():
    counts, strikes = lf.SDE(0, 1, levy=lf.CompoundPoisson(3, 1), compensated=False), np.arange(40.0)[:, None]
    calls = lambda x: np.maximum(x - strikes, 0)
    one, two = (lf.expectation(counts, calls, steps=1, paths=50_000, rng=1, threads=n) for n in (1, 2))
    values = calls(lf.simulate(counts, 1, 50_000, rng=1).x[:, -1])
    np.testing.assert_array_equal(one.value, two.value)
    np.testing.assert_allclose(one.value, values.mean(axis=1), rtol=1e-12)
    np.testing.assert_allclose(one.standard_error, values.std(axis=1, ddof=1) / 50_000**0.5, rtol=1e-9)


def test_puts_on_a_price_that_overflows():
    wild, strikes = lf.SDE(0, 1, diffusion=1000), np.arange(1.0, 11)[:, None]
    puts = lf.expectation(wild, lambda x: np.maximum(strikes - np.exp(x), 0), paths=20_000, rng=1)
    assert np.all(abs(puts.value - strikes[:, 0] / 2) < 4 * puts.standard_error + 0.01)
    with pytest.raises(lf.NumericalError, match="function"):
        lf.expectation(wild, lambda x: np.maximum(np.exp(x) - strikes, 0), paths=20_000, rng=1)


# In a long run the spread comes from a share of the paths, and the two searches choose different sizes.
@pytest.mark.parametrize(("tol", "rtol"), [(5e-4, 1e-9), (5e-5, 0.2)])
def test_controls_are_taken_off_the_sums_between_kinks(tol, rtol):
    sde, strikes = lf.SDE(0, 1, diffusion=0.3, levy=lf.Gamma(4, 20)), np.linspace(0.7, 1.3, 9)[:, None]
    summed = lf.expectation(sde, lambda x: np.maximum(np.exp(x) - strikes, 0), tol=tol, rng=2)
    evaluated = lf.expectation(
        sde, lambda x: np.where(np.exp(x) > strikes, np.exp(x) - strikes, 0), tol=tol, rng=2
    )
    assert np.all(abs(summed.value - evaluated.value) < 25 * rtol * summed.standard_error)
    np.testing.assert_allclose(summed.standard_error, evaluated.standard_error, rtol=rtol)
