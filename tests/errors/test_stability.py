"""The warning that Euler steps are unstable."""

import contextlib
import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import cases
import levyfbsde as lf
import problems


def instability(sde, steps, grid="jump-adapted", order=1):
    """The warning, or None. It comes before the paths, which may then overflow."""
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        contextlib.suppress(lf.NumericalError),
    ):
        lf.simulate(sde, steps, 2, save_at=sde.T, grid=grid, order=order, rng=0)
    return next((str(one.message) for one in caught if "unstable" in str(one.message)), None)


def noisy(drift, x0=0.0, T=1, **more):
    return lf.SDE(x0, T, drift, 1, **more)


def springs(d, frequency):
    """A ring of damped masses: positions, then velocities."""

    def drift(t, x):
        q, v = x[:d], x[d:]
        pull = np.roll(q, 1, axis=0) + np.roll(q, -1, axis=0) - 3 * q
        return np.concatenate([v, frequency**2 * pull / 5 - v])

    return lf.SDE(np.zeros(2 * d), 2, drift, np.repeat([0, 1], d))


def heat(d):
    return noisy(lambda t, x: 50 * (np.roll(x, 1, axis=0) - 2 * x + np.roll(x, -1, axis=0)), np.zeros(d))


UNSTABLE = {
    "oscillator": (lambda: cases.oscillator().problem.forward, 100, 1000),
    "undamped": (lambda: lf.SDE([1, 0], 30, lambda t, x: [x[1], -x[0]]), 200, 10_000),
    "late": (lambda: noisy(lambda t, x: -120 * x * (t > 0.6)), 50, 100),
    "brief": (lambda: noisy(lambda t, x: -3e3 * x * (abs(t - 0.713) < 0.002)), 1000, 2000),
    "rising": (lambda: noisy(lambda t, x: -150 * t**4 * x), 50, 100),
    "jumps": (lambda: noisy(lambda t, x: -120 * x, levy=lf.Gamma(4, 4)), 50, 100),
    "reached": (lambda: lf.SDE([0, 0], 1, lambda t, x: [200, -x[0] * x[1]], [0, 1]), 50, 200),
    "one of many": (
        lambda: noisy(lambda t, x: -np.r_[np.ones(99), 120][:, None] * x, np.zeros(100)),
        50,
        100,
    ),
    "heat": (lambda: heat(200), 90, 120),
    "springs": (lambda: springs(30, 30), 200, 4000),
}


@pytest.mark.parametrize("grid", ["jump-adapted", "regular"])
@pytest.mark.parametrize("name", UNSTABLE)
def test_it_warns_until_the_steps_are_enough(name, grid):
    make, few, enough = UNSTABLE[name]
    assert "order=2" in instability(make(), few, grid)
    assert instability(make(), enough, grid) is None
    assert instability(make(), few, grid, order=2) is None


@pytest.mark.parametrize(
    "make",
    [
        lambda: problems.wave().forward,
        lambda: cases.heston_call().problem.forward,
        lambda: cases.double_well(50).problem.forward,
        lambda: noisy(lambda t, x: 8 * x),
        lambda: noisy(lambda t, x: -np.sign(x)),
        lambda: noisy(lambda t, x: -np.tanh(200 * x)),
        lambda: noisy(lambda t, x: -np.cbrt(x)),
        lambda: noisy(lambda t, x: [x[1], -x[0]], [1, 0]),
        lambda: lf.SDE([1e6, 0], 1, lambda t, x: [1e6 * x[1], -x[1]], [0, 1]),
    ],
)
def test_no_false_alarm(make):
    assert instability(make(), 50) is None


@settings(max_examples=40)
@given(st.integers(1, 10), st.integers(0, 2**32), st.integers(5, 200))
def test_against_the_eigenvalues_of_random_matrices(d, seed, steps):
    rng = np.random.default_rng(seed)
    matrix = 20 * rng.normal(size=(d, d))
    matrix -= (np.linalg.eigvals(matrix).real.max() + rng.uniform(1, 20)) * np.eye(d)
    growth = steps * np.log(abs(1 + np.linalg.eigvals(matrix) / steps).max())
    assume(abs(growth) > 0.3)
    assert (instability(noisy(lambda t, x: matrix @ x, np.ones(d)), steps) is not None) == (growth > 0)
