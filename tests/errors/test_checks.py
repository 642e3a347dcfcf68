"""The warnings of errors that a standard error cannot show."""

import pickle
import warnings

import numpy as np
import pytest
from scipy import special

import cases
import levyfbsde as lf
import problems

BROWNIAN = lf.SDE(0, 1, diffusion=1)


@pytest.mark.parametrize(
    ("problem", "steps", "exact"),
    [
        (lf.FBSDE(lf.SDE(1, 1, lambda t, x: 2 * x, 0.5), lambda x: x), 10, np.exp(2)),
        (lf.FBSDE(BROWNIAN, np.sin, lambda t, x, y, z, gamma: 4 * x**2), 8, 2),
        (lf.FBSDE(BROWNIAN, np.sin, lambda t, x, y, z, gamma: np.cos(32 * np.pi * t)), 16, 0),
        (lf.FBSDE(lf.SDE(0, 1, 1, 0.3), 1, lambda t, x, y, z, gamma: x), 2, 1.5),
    ],
)
def test_a_gross_step_bias_is_reported_with_its_size(problem, steps, exact):
    with pytest.warns(lf.AccuracyWarning, match="is gross.*order=2") as caught:
        solution = lf.solve(problem, steps, 20_000, rng=1)
    direction, size = str(caught[0].message).split("too ")[1].split(",")[0].split(" by about ")
    assert float(size) * (1 if direction == "high" else -1) == pytest.approx(solution.y0 - exact, rel=0.4)


@pytest.mark.parametrize("steps", [1, 3, 20])
def test_a_small_step_bias_is_not(steps):
    problem = lf.FBSDE(lf.SDE(1, 1, lambda t, x: -0.2 * x, 1), lambda x: x)
    assert lf.solve(problem, steps, 20_000, rng=1).y0 == pytest.approx((1 - 0.2 / steps) ** steps, abs=0.01)


@pytest.mark.parametrize("sizes", [{}, {"steps": 3, "paths": 1000}])
def test_a_problem_without_noise_does_not_warn(sizes):
    problem = lf.FBSDE(lf.SDE(0.1, 0.7, drift=0.3), problems.call(0.2), cases.discount(0.1))
    assert lf.solve(problem, rng=1, **sizes).y0 == pytest.approx(0.11 * np.exp(-0.07))


def test_an_estimate_is_immutable_and_pickles():
    estimate = pickle.loads(pickle.dumps(lf.Estimate(np.array([1.0, 2.5]), np.array([0.1, 0.2]))))
    assert repr(estimate) == "Estimate([1, 2.5] ± [0.1, 0.2] (standard error, sampling alone))"
    assert repr(lf.Estimate(1.0, 0.1, 0.3)) == "Estimate(1 ± 0.3 (95%, whole error))"
    with pytest.raises(ValueError, match="read-only"):
        estimate.value[0] = 0


def test_a_call_far_out_of_the_money_reaches_a_relative_tolerance():
    d1 = np.log(100 / 250) / 0.2 + 0.1
    exact = 100 * special.ndtr(d1) - 250 * special.ndtr(d1 - 0.2)
    solution = lf.solve(problems.option(problems.call(250), volatility=0.2, rate=0), rtol=0.02, rng=1)
    assert solution.y0 == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("sizes", [{"steps": 4, "paths": 5000}, {"rtol": 0.1, "max_seconds": 1.5}])
def test_a_boundary_that_no_path_reaches_is_reported(sizes, clock):
    """A driver that reads z keeps the valuation from being tilted."""
    sde = lf.SDE(0, 1, diffusion=1, domain=lambda t, x: 6 - x)
    problem = lf.FBSDE(sde, 0, lambda t, x, y, z, gamma: 1e-9 * z, boundary=1)
    with pytest.warns(lf.AccuracyWarning) as caught:
        lf.solve(clock.timed(problem) if "max_seconds" in sizes else problem, rng=1, **sizes)
    assert "paths left the domain" in str(caught[-1].message)


def test_a_payoff_that_a_few_jumps_decide_is_reported_or_sampled_further():
    problem = lf.FBSDE(lf.Merton(1e-3, 1, 1e-3).process(1), lambda x: x > 0.5)
    with pytest.warns(lf.AccuracyWarning, match="a few paths decide"):
        lf.solve(problem, 1, 4000, scheme="explicit", rng=1)  # which has no hedges
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the basis fits badly.*y0 is not")
        solution = lf.solve(problem, tol=0.01, rng=1)
    assert abs(solution.y0 - 1e-3) < 1.5 * solution.error.total < 1.5e-3
