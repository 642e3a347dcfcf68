"""Hedges never hurt, and what they leave falls with the step."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cases
import levyfbsde as lf
import problems
from levyfbsde._solving.fitting import Fitter
from levyfbsde._solving.valuation import Valuation
from solution_checks import assert_y0, black


def spread(solution):
    return solution.standard_error * np.sqrt(solution.paths)


def assert_no_worse_than_averaging(problem, steps, paths, basis=None, **options):
    """The average is taken on other paths, so the two spreads may differ by their own sampling errors."""
    with warnings.catch_warnings(action="ignore", category=lf.AccuracyWarning):  # of poor bases
        solution = lf.solve(problem, steps, paths, basis=basis, rng=1, **options)
        ends = lf.simulate(
            problem.forward,
            steps,
            paths,
            truncation=solution.truncation,
            save_at=[problem.forward.T],
            rng=2,
            **options,
        )
    plain = problem.terminal(ends.x[..., -1])
    unsure = np.sqrt(stats.kurtosis(plain, fisher=False) / (2 * paths))
    assert spread(solution) <= plain.std() * (1.1 + 3 * unsure)
    assert_y0(solution, plain.mean(), bias=4 * plain.std() / np.sqrt(paths))
    return solution


@settings(max_examples=12, derandomize=True, deadline=None)
@given(
    volatility=st.floats(0.1, 1),
    stiffness=st.sampled_from([1, 30, 300]),
    tail=st.floats(2.5, 8),
    steps=st.sampled_from([3, 20, 60]),
    in_prices=st.booleans(),
    factors=st.integers(1, 2),
    basis=st.sampled_from([None, lf.Polynomial(5), lf.Spline(12)]),
)
def test_hedges_never_hurt(volatility, stiffness, tail, steps, in_prices, factors, basis):
    def drift(t, x):
        return [0 * x[0], -stiffness * x[-1]][:factors]

    def diffusion(t, x):
        return [volatility * (x[0] if in_prices else 1), 0][:factors]

    def jump(t, x):
        return [0.2 * (x[0] if in_prices else 1), 1][:factors]

    def terminal(x):
        price = x[0] if in_prices else np.exp(x[0] - 1)
        return np.sqrt(np.maximum(price * np.exp(x[-1] * (factors - 1)) - 1, 0))

    forward = lf.SDE([1, 0][:factors], 1, drift, diffusion, jump, lf.Kou(4, 1, tail, 1))
    assert_no_worse_than_averaging(lf.FBSDE(forward, terminal), steps, 3000, basis, order=2)


@pytest.mark.parametrize(
    ("make", "steps", "order"),
    [
        (cases.spikes, 250, 1),
        (cases.spikes, 100, 2),
        (cases.heston_call, 200, 1),
        (cases.heston_call, 200, 2),
    ],
)
def test_hedges_do_not_hurt_on_stiff_and_rough_factors(make, steps, order):
    assert_no_worse_than_averaging(make().problem, steps, 3000, order=order)


def test_hedges_do_not_hurt_in_a_thousand_dimensions():
    problem = cases.default_risk(1000).problem
    assert_no_worse_than_averaging(lf.FBSDE(problem.forward, problem.terminal), 2, 1000)


@pytest.mark.parametrize("make", [cases.heston_call, cases.bates_call])
def test_more_steps_do_not_widen_the_spread(make):
    coarse, fine = (spread(lf.solve(make().problem, steps, 10_000, order=2, rng=1)) for steps in (32, 128))
    assert fine < coarse


def test_what_is_left_of_a_smooth_scalar_solution_falls_like_the_step():
    coarse, fine = (
        spread(lf.solve(problems.wave(), steps, 10_000, order=2, grid="regular", rng=1)) for steps in (8, 32)
    )
    assert fine < min(coarse / 2.5, 0.01)


@pytest.mark.parametrize("grid", ["regular", "jump-adapted"])
def test_jumps_and_brownian_noise_are_hedged_in_their_order(grid):
    """Both read x, so their order matters. Without it the spread would only halve."""
    coarse, fine = (lf.solve(problems.sine(), steps, 8000, order=2, grid=grid, rng=1) for steps in (32, 128))
    assert spread(fine) < spread(coarse) / 2.8
    assert_y0(fine, problems.SINE.y0, bias=3e-5)


@pytest.mark.parametrize("levy", [None, lf.Merton(6, 0.05, 0.1), lf.CGMY(0.05, 9, 12, 1.4)], ids=repr)
def test_a_function_of_several_combinations_is_hedged_to_second_order(levy):
    def terminal(x):
        return np.cos(x[0] + x[1]) + np.cos(x[1] - x[2]) + np.cos(x[2] + x[0])

    forward = lf.SDE(np.zeros(3), 1, diffusion=0.5, levy=levy and [levy] * 3)
    coarse, fine = (lf.solve(lf.FBSDE(forward, terminal), steps, 8000, order=2, rng=1) for steps in (4, 16))
    assert spread(fine) < spread(coarse) / 2.5
    up = np.exp(-0.125 + (levy.exponent(1) if levy else 0))
    assert_y0(fine, (2 * up**2 + abs(up) ** 2).real, bias=1e-5)


@pytest.mark.parametrize("general", [False, True])
def test_terms_of_second_order_have_no_mean_where_the_noise_reads_x(general):
    """Two prices share their jumps, some of which are replaced by Brownian noise."""
    levy = lf.CGMY(0.05, 12, 12, 1.4)
    jump = (lambda t, x, e: [x[0] * e, x[1] * e / 2]) if general else (lambda t, x: [x[0], x[1] / 2])
    forward = lf.SDE([1, 1], 1, 0, lambda t, x: [0.2 * x[0], 0.3 * x[1]], jump, levy)
    problem = lf.FBSDE(forward, lambda x: x[0] * x[1])
    coarse, fine = (lf.solve(problem, steps, 8000, order=2, grid="regular", rng=1) for steps in (16, 64))
    assert spread(fine) < spread(coarse) / 2.4
    assert_y0(fine, np.exp(levy.moment(2) / 2), bias=2e-5)


def test_a_function_of_one_combination_is_hedged_to_second_order():
    problem = lf.FBSDE(lf.SDE(np.zeros(4), 1, diffusion=0.7), lambda x: np.sin(np.sum(x, axis=0)))
    coarse, fine = (spread(lf.solve(problem, steps, 10_000, rng=1)) for steps in (8, 32))
    assert fine < coarse / 2.5  # hedges of first order give 2


@pytest.mark.parametrize(
    "levy",
    [
        lf.Merton(2, 0.1, 0.3),
        lf.Merton(2, 0.4, 0),
        lf.CompoundPoisson(3, [-0.5, 0.01, 0.2, 0.7]),
        lf.Kou(60, 0.4, 10, 8),
        lf.Gamma(4, 4),
        -lf.Gamma(1, 2),
        lf.CGMY(0.3, 5, 8, 1.2),
    ],
    ids=repr,
)
def test_the_hedge_of_each_jump_has_no_mean(levy):
    solution = lf.solve(lf.FBSDE(lf.SDE(0, 1, diffusion=0.2, levy=levy), np.cos), 24, 30_000, rng=1)
    assert solution.standard_error < 1e-4
    assert_y0(solution, np.exp(levy.exponent(1) - 0.02).real, bias=2e-5)


@pytest.mark.parametrize("order", [1, 2])
def test_paths_are_tilted_toward_a_rare_payoff(order):
    solution = lf.solve(
        problems.option(problems.call(250), volatility=0.2, rate=0), 10, 20_000, order=order, rng=1
    )
    assert solution.standard_error < 0.015 * solution.y0
    assert_y0(solution, black(100, 250, 0.2))


def test_a_richer_basis_hedges_better_where_the_noise_varies_between_states():
    """Knots much closer than a step's deviation would fit noise at high variances."""
    fitter = Fitter(cases.heston_american().problem, "multistep", None, 2**30, "auto", "regular", 2, 2)
    models = [fitter.run(fitter.plan(64, 4096, None, 1, richness=richness), None) for richness in (-1, 2)]
    poor, _, _, rich = Valuation(models, 10_000, 2).estimate(2, None).covariances[:4]
    assert rich < poor
