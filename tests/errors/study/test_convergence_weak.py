"""The weak errors of a study, against closed forms of the Euler scheme."""

import numpy as np
import pytest

import levyfbsde as lf

STEPS = np.array([2, 4, 8])
REVERTING = lf.SDE(1, 1, lambda t, x: -x, 2)


def euler_moments(steps):
    factor = 1 - 1 / steps
    return np.array([factor**steps, 2 * np.sqrt((1 - factor ** (2 * steps)) / (1 - factor**2) / steps)])


def test_the_mean_and_the_deviation_of_a_forward_equation():
    study = lf.convergence(REVERTING, STEPS, paths=40_000, rng=1)
    exact = np.hypot(*(euler_moments(STEPS) - euler_moments(64)[:, None]))
    assert np.all(abs(study.weak_errors - exact) < 4 * study.weak_standard_errors + 0.01 * exact)
    assert np.all(study.weak_standard_errors < 0.03 * exact)
    assert study.rate("weak") == pytest.approx(-1.1, abs=0.1)
    assert f"weak errors: {study.weak_errors[0]:.2e}" in repr(study)


@pytest.mark.parametrize("exact", [None, lambda t, x: (x * np.exp(t - 1), 2 * np.exp(t - 1), 0)])
def test_y0_of_a_backward_equation(exact):
    study = lf.convergence(lf.FBSDE(REVERTING, lambda x: x), STEPS, paths=8000, exact=exact, rng=1)
    truth = np.exp(-1) if exact else euler_moments(32)[0]
    assert np.all(
        abs(study.weak_errors - (truth - euler_moments(STEPS)[0])) < 4 * study.weak_standard_errors + 1e-6
    )


def test_a_bad_order_is_refused():
    with pytest.raises(ValueError, match="order must be"):
        lf.convergence(REVERTING, STEPS, order=3)
