"""Many strikes are summed between their kinks. That must give the moments of each one evaluated alone."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import levyfbsde as lf
from levyfbsde._problems.equations import forward_spec
from levyfbsde._simulation.means import Averaging, Observation, Sizes
from levyfbsde._verbs.expectation import _read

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
    times = np.array(1.0)
    observation = Observation(REVERTING, _read(function, forward_spec(REVERTING), times), times.reshape(1))
    sizes = Sizes(2, 3000, None, "auto", "regular", 1, 1)
    return Averaging(observation, sizes, [(4, ()), (2, ()), (1, ())]).run(2, None)


@pytest.mark.parametrize("payoff", PAYOFFS)
@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.lists(st.integers(-8, 30), min_size=8, max_size=12))
@example([3, 5, 7, 9, 11, 13, 15, 17])
def test_coupled_levels(payoff, eighths):
    strikes = np.array(eighths)[:, None] / 8
    together = moments(lambda x: payoff(np.exp(x), strikes))
    for i, (strike,) in enumerate(strikes):
        alone = moments(lambda x, strike=strike: payoff(np.exp(x), strike))
        for found, expected in zip(together[1:], alone[1:], strict=True):
            np.testing.assert_allclose(found[i], expected[0], rtol=1e-6, atol=1e-10)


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


# In a long run the spread comes from a share of the paths.
@pytest.mark.parametrize(("paths", "rtol"), [(30_000, 1e-9), (2_000_000, 0.04)])
def test_controls_are_taken_off_the_sums_between_kinks(paths, rtol):
    sde, times = lf.SDE(0, 1, diffusion=0.3, levy=lf.Gamma(4, 20)), np.array(1.0)
    strikes = np.linspace(0.7, 1.3, 9)[:, None]
    slopes = np.outer(np.arange(9) / 8, [0.8, 0.1]).ravel().tolist()

    def run(function):
        read = lambda given: _read(given, forward_spec(sde), times)
        controls = read(lambda x: np.stack([x, np.sin(x)]))
        observation = Observation(sde, read(function), times.reshape(1), controls, slopes)
        sizes = Sizes(1, paths, None, "drop", "regular", 1, 1)
        return Averaging(observation, sizes, [(1, [12]), (1, [3])]).run(2, None)

    summed = run(lambda x: np.maximum(np.exp(x) - strikes, 0))
    evaluated = run(lambda x: np.where(np.exp(x) > strikes, np.exp(x) - strikes, 0))
    np.testing.assert_allclose(summed.means, evaluated.means, rtol=1e-9)
    np.testing.assert_allclose(summed.products, evaluated.products, rtol=rtol)
