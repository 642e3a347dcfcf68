"""The step of weak order 2: the slope of its bias, and its stability."""

import dataclasses
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import cases
import levyfbsde as lf
import problems
from sampling import assert_mean, at_end


def untraced(sde):
    def hidden(function):
        return (lambda t, x: function(t, np.asarray(x, float))) if callable(function) else function

    with warnings.catch_warnings(action="ignore", category=lf.PerformanceWarning):
        return dataclasses.replace(
            sde, drift=hidden(sde.drift), diffusion=hidden(sde.diffusion), jump=hidden(sde.jump)
        )


# dX = A X dt + B1 X dW1 + B2 X dW2 + C X e μ~, in matrices that do not commute. Its moments solve linear
# equations.
A, B1, B2, C = np.array(
    [[[-0.6, 1.2], [-0.9, 0.3]], [[0, 0.6], [0.1, 0]], [[0.4, 0], [0.5, -0.3]], [[0, 1], [-1, 0.5]]]
)
LEVY = lf.Merton(1.5, 0.2, 0.2)
LINEAR = lf.SDE(
    [1, 0.5], 1, lambda t, x: A @ x, lambda t, x: np.stack([B1 @ x, B2 @ x], axis=1), lambda t, x: C @ x, LEVY
)
GENERATOR = (
    np.kron(A, np.eye(2))
    + np.kron(np.eye(2), A)
    + np.kron(B1, B1)
    + np.kron(B2, B2)
    + LEVY.moment(2) * np.kron(C, C)
)
SQUARES = expm(GENERATOR) @ np.kron(LINEAR.x0, LINEAR.x0)


@pytest.mark.parametrize("grid", ["jump-adapted", "regular"])
@pytest.mark.parametrize("read", [lambda sde: sde, untraced], ids=["traced", "callback"])
def test_second_moments_under_noise_that_does_not_commute(read, grid):
    x = at_end(read(LINEAR), 8, 100_000, order=2, grid=grid)
    assert_mean((x[:, None] * x).reshape(4, -1), SQUARES, bias=0.01)
    euler = at_end(LINEAR, 8, 100_000, grid=grid)
    with pytest.raises(AssertionError):
        assert_mean((euler[:, None] * euler).reshape(4, -1), SQUARES, bias=0.01)


@pytest.mark.parametrize(
    ("sde", "grid"),
    [(LINEAR, "regular"), (untraced(LINEAR), "regular"), (problems.wave().forward, "regular")],
    ids=["matrices", "callbacks", "wave"],
)
def test_the_slope_of_the_weak_error(sde, grid):
    options = {"steps": [2, 4, 8], "truncation": 12, "paths": 60_000, "grid": grid, "rng": 1}
    assert lf.convergence(sde, order=2, **options).rate("weak") == pytest.approx(-2, abs=0.35)


def test_the_slope_without_noise():
    sde = lf.SDE([1, 0], 1, lambda t, x: [np.cos(t) / 2 * x[0] ** 2, x[0] * np.cos(t) / 2])
    exact = 1 / (1 - np.sin(1) / 2)
    errors = [
        np.abs(at_end(sde, steps, 1, order=2)[:, 0] - [exact, np.log(exact)]).sum()
        for steps in (50, 100, 200)
    ]
    np.testing.assert_allclose(np.diff(np.log2(errors)), -2, atol=0.15)


def test_an_oscillator_and_fast_spikes():
    for case, steps, bias in ((cases.oscillator(), 200, 0.003), (cases.spikes(), 100, 0.002)):
        assert_mean(case.problem.terminal(at_end(case.problem.forward, steps, order=2)), case.y0, bias)


@settings(max_examples=10, derandomize=True, deadline=None)
@given(st.floats(0, 6), st.integers(1, 8))
def test_mean_reversion_at_any_rate(exponent, steps):
    rate = 10**exponent
    x = at_end(lf.SDE(1, 1, lambda t, x: rate * (2 - x), np.sqrt(2 * rate)), steps, 20_000, order=2)
    mean = 2 - np.exp(-rate)
    assert_mean([x, (x - mean) ** 2], [mean, -np.expm1(-2 * rate)])


def test_a_stiff_nonlinear_drift():
    x = at_end(lf.SDE(5, 1, lambda t, x: 300 * (np.cos(t) + 2 - x**3)), 20, 1, order=2)
    assert x[0] == pytest.approx(np.cbrt(np.cos(1) + 2), rel=0.01)


@pytest.mark.parametrize("sde", [LINEAR, untraced(LINEAR), cases.bates_call().problem.forward])
def test_the_verbs_agree_whatever_the_threads(sde):
    whole = lf.simulate(sde, 4, 2500, order=2, rng=2, threads=1).x
    parts = lf.batches(sde, 4, 2500, 900, order=2, rng=2, threads=3)
    np.testing.assert_array_equal(np.concatenate([part.x for part in parts], axis=1), whole)
    ends = [path.x[:, -1] for path in lf.trajectories(sde, 4, 2500, order=2, rng=2)]
    np.testing.assert_array_equal(ends, whole[..., -1].T)


@pytest.mark.parametrize("order", [0, 3, 1.5, "2", True])
def test_other_orders_are_refused(order):
    with pytest.raises(ValueError, match="order must be 1"):
        lf.simulate(LINEAR, 1, 1, order=order)
