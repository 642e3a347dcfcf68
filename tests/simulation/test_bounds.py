"""States that stay within bounds, as textbooks write their equations; and runs that begin at given states."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import cases
import levyfbsde as lf
from sampling import assert_mean, at_end

both_orders = pytest.mark.parametrize("order", [1, 2])


def cir(x0, rate, level, noise, T=1, **options):
    return lf.SDE(x0, T, lambda t, x: rate * (level - x), lambda t, x: noise * np.sqrt(x), **options)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.floats(0, 0.3), st.floats(0.1, 3), st.floats(0.01, 0.2), st.floats(0.1, 1.5))
def test_the_laplace_transform_of_a_square_root_process(x0, rate, level, noise):
    x = at_end(cir(x0, rate, level, noise), 20, 20_000, order=2)
    assert x.min() >= 0
    spread = 1 + 5 * noise**2 * -np.expm1(-rate) / (2 * rate)
    exact = spread ** (-2 * rate * level / noise**2) * np.exp(-5 * x0 * np.exp(-rate) / spread)
    assert_mean(np.exp(-5 * x), exact, bias=2e-3)


@pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")
@pytest.mark.parametrize(("order", "steps"), [(1, 200), (2, 20)])
def test_a_callback_is_never_read_outside(order, steps):
    def root(x):
        assert np.all(np.asarray(x, float) >= 0)
        return np.sqrt(x)

    sde = lf.SDE(0.04, 1, lambda t, x: 0.04 - root(x) ** 2, lambda t, x: root(x), bounds=(0, None))
    x = at_end(sde, steps, 30_000, order=order)
    assert x.min() >= 0
    assert_mean(x, 0.04, bias=1e-3)


@pytest.mark.parametrize(
    ("case", "steps", "bias"),
    [(cases.heston_call, 80, 0.02), (cases.heston_as_typed, 8, 0.02), (cases.bates_call, 20, 0.02)],
)
def test_stochastic_volatility(case, steps, bias):
    problem, y0 = case()
    rate = -problem.driver(0, 0, 1, 0, 0) if problem.driver else 0
    x = at_end(problem.forward, steps, 150_000, order=2)
    assert x[1].min() >= 0
    assert_mean(np.exp(-rate * problem.forward.T) * problem.terminal(x), y0, bias)


@pytest.mark.parametrize(("order", "steps"), [(1, 200), (2, 20)])
def test_the_constant_elasticity_model_is_absorbed(order, steps):
    x = at_end(lf.SDE(1, 1, diffusion=lambda t, x: 1.2 * x**0.5), steps, 50_000, order=order)
    assert x.min() == 0
    assert_mean([x, x < 1e-4], [1, np.exp(-2 / 1.44)], bias=np.array([2e-3, 0.01]))


@pytest.mark.parametrize(("order", "steps"), [(1, 400), (2, 40)])
def test_a_jacobi_process_keeps_its_stationary_law(order, steps):
    law = stats.beta(0.6, 1.4)
    sde = lf.SDE(0.5, 2, lambda t, x: 0.3 - x, lambda t, x: np.sqrt(x * (1 - x)), bounds=(0, 1))
    x = at_end(sde, steps, 50_000, order=order, start=law.rvs(50_000, random_state=1))
    assert 0 <= x.min() <= x.max() <= 1
    assert_mean([x, x**2, x**4], [law.moment(p) for p in (1, 2, 4)], bias=1e-3)


def test_a_nonlinear_drift_and_a_noisy_level_near_the_bound():
    # The stationary density is proportional to x^(2 * 0.1 - 1) exp(-x^2): x² is gamma.
    start = np.sqrt(stats.gamma(0.1).rvs(100_000, random_state=1))
    x = at_end(lf.SDE(1, 2, lambda t, x: 0.1 - x**2, lambda t, x: np.sqrt(x)), 40, order=2, start=start)
    assert_mean([x**2, x], [0.1, special.gamma(0.6) / special.gamma(0.1)], bias=1e-3)

    drift = lambda t, x: [x[1] ** 2 - x[0], 0]
    sde = lf.SDE([0.02, 0], 1, drift, lambda t, x: [np.sqrt(x[0]), 0.3], bounds=([0, None], None))
    assert_mean(at_end(sde, 20, 400_000, order=2)[0], 0.11 / np.e, bias=2e-4)


@both_orders
def test_a_price_stays_positive(order):
    assert at_end(lf.SDE(1, 1, lambda t, s: 0.1 * s, lambda t, s: 2 * s), 2, 10_000, order=order).min() > 0


def test_a_price_is_exact_at_order_2():
    x = at_end(lf.SDE(1, 1, lambda t, s: 0.1 * s, lambda t, s: 2 * s), 1, order=2)
    assert_mean([np.log(x), (np.log(x) + 1.9) ** 2], [-1.9, 4])


@both_orders
def test_upward_jumps_leave_the_inferred_bound_alone(order):
    for jump in (1, lambda t, x, e: e * (1 + np.tanh(x) ** 2) / (1 + np.tanh(x) ** 2)):
        sde = cir(0.04, 1, 0.04, 1, jump=jump, levy=lf.Kou(2, 1, 10, 1), compensated=False)
        assert_mean(at_end(sde, 50, 30_000, order=order), 0.24 - 0.2 / np.e, bias=2e-3)


@pytest.mark.parametrize(("root", "side"), [(0, -1), (2, 1), (-0.7, -1)])
def test_paths_stay_where_a_root_of_a_distance_vanishes(root, side):
    """The distance is Feller's diffusion, whose Laplace transform is known."""
    sde = lf.SDE(root + 0.3 * side, 1, diffusion=lambda t, x: np.sqrt(abs(x - root)))
    distances = side * (at_end(sde, 16, 30_000, order=2) - root)
    assert distances.min() == 0
    assert_mean(np.exp(-3 * distances), np.exp(-0.36), bias=2e-3)


def test_a_root_with_two_zeros_gives_two_bounds():
    x = at_end(lf.SDE(0.3, 1, diffusion=lambda t, x: np.sqrt(x * (1 - x))), 32, 30_000, order=2)
    assert_mean(x * (1 - x), 0.21 / np.e, bias=5e-4)


@pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")
def test_a_search_warns_of_a_crossed_root_in_a_callback_and_beside_a_bound():
    drift, root = (lambda t, x: [0, 1 - x[1]]), (lambda t, x: [np.sqrt(abs(x[0])), np.sqrt(x[1])])
    for sde in (
        lf.SDE(0.3, 1, diffusion=lambda t, x: np.sqrt(abs(np.asarray(x, float)))),
        lf.SDE([0.3, 1], 1, drift, root, [1, 0], lf.Merton(1, 0, 0.5)),
    ):
        with pytest.warns(lf.AccuracyWarning, match="a root in the diffusion vanishes"):
            lf.expectation(sde, np.cos, tol=0.1, rng=1)
    lf.expectation(lf.SDE(0.3, 1, 1, lambda t, x: abs(np.asarray(x, float) - 0.5)), np.cos, tol=0.1, rng=1)


def test_a_step_near_a_bound_gets_steps_whose_noise_stays_short_of_it():
    """On coarser grids the bias rises and falls again, so that three of them can agree."""
    unit = -np.expm1(-1) * 9 / 4
    exact = stats.ncx2(0.3, np.exp(-1) / unit, scale=unit).sf(0.05)
    sde = cir(1, 1, 0.3 * 9 / 4, 3)
    means = [lf.expectation(sde, lambda x: x > 0.05, tol=0.008, rng=seed) for seed in range(6)]
    assert abs(np.mean([one.value for one in means]) - exact) < np.mean([one.error for one in means]) * 0.75


def test_a_search_warns_of_a_root_that_jumps_cross():
    sde = lf.SDE(0.3, 1, diffusion=lambda t, x: np.sqrt(abs(x)), levy=lf.Merton(1, 0, 0.5))
    with pytest.warns(lf.AccuracyWarning, match="a root in the diffusion vanishes"):
        lf.expectation(sde, np.cos, tol=0.05, rng=1)
    lf.expectation(lf.SDE(0.3, 1, diffusion=lambda t, x: np.sqrt(1 + abs(x))), np.cos, tol=0.05, rng=1)


@both_orders
def test_what_leaves_the_bounds_is_named(order):
    with pytest.raises(ValueError, match=r"x0 = -1.0 lies outside bounds"):
        lf.SDE(-1, 1, bounds=(0, None))
    with pytest.raises(lf.NumericalError, match=r"a jump of size .* outside bounds = \(0, inf\)"):
        at_end(lf.SDE(0.1, 1, levy=lf.Merton(5, 0, 1), bounds=(0, None)), 4, 100, order=order)
    with pytest.raises(lf.NumericalError, match="bounds="):
        at_end(lf.SDE(0.1, 1, -1, lambda t, x: np.sqrt(x)), 10, 100, order=order)
    with pytest.warns(lf.AccuracyWarning, match="bounds is no reflection"):
        at_end(lf.SDE(0.1, 1, diffusion=1, bounds=(0, None)), 4, 100, order=order)


@both_orders
def test_a_run_goes_on_from_another(order):
    sde = lf.SDE([1, 2], 0.5, lambda t, x: -x, [1, 0], [0, 1], lf.Gamma(4, 4))
    first = at_end(sde, 100, 20_000, order=order)
    second = lf.simulate(sde, 100, 20_000, start=first, save_at=[0, 0.5], order=order, rng=2).x
    np.testing.assert_array_equal(second[..., 0], first)
    means = np.array([1, 2]) / np.e
    assert_mean((second[..., 1] - means[:, None]) ** 2, np.array([1, 0.25]) * -np.expm1(-2) / 2, bias=2e-3)
    few = first[:, :700]
    parts = lf.batches(sde, 2, 700, 300, start=few, order=order)
    np.testing.assert_array_equal(np.concatenate([part.x[..., 0] for part in parts], axis=1), few)
    np.testing.assert_array_equal(
        [path.x[:, 0] for path in lf.trajectories(sde, 2, 700, start=few, order=order)], few.T
    )


@pytest.mark.parametrize(
    ("start", "message"),
    [
        ([1, 2], r"start must have shape \(3,\)"),
        ([1, 2, np.nan], "start must be finite"),
        ([1, 2, -1], "start holds -1"),
    ],
)
def test_bad_starts(start, message):
    with pytest.raises(ValueError, match=message):
        lf.simulate(cir(1, 1, 1, 1), 1, 3, start=start)


@both_orders
def test_a_step_in_time_is_on_the_grid_but_is_not_returned(order):
    problem, y0 = cases.earnings_day()
    paths = lf.simulate(problem.forward, 4, 200_000, order=order, rng=1)
    np.testing.assert_array_equal(paths.t, np.linspace(0, 1, 5))
    assert_mean(problem.terminal(paths.x[:, -1]), y0)
