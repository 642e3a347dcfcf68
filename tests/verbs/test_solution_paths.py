"""What a solution gives under domains and general jumps."""

import numpy as np
import pytest

import levyfbsde as lf


def test_y_is_a_martingale_that_stays_at_the_boundary():
    forward = lf.SDE(0, 1, diffusion=1, domain=lambda t, x: 1 - x, monitor=[0.25, 0.5])
    solution = lf.solve(lf.FBSDE(forward, 0, boundary=lambda t, x: 10 * t + x), 8, 20_000, rng=1)
    paths = solution.simulate(20_000, rng=2)
    early = paths.x[:, 2] >= 1
    np.testing.assert_allclose(paths.y[early, 2:], 2.5 + paths.x[early, 2:])
    assert early.any()
    assert not paths.z[early, 2:].any()
    np.testing.assert_allclose(
        paths.y.mean(axis=0), solution.y0, atol=4 * paths.y[:, -1].std() / np.sqrt(20_000)
    )


def test_u_follows_a_jump_map():
    forward = lf.SDE(1, 1, 0, 0.1, lambda t, s, e: s * np.expm1(e), lf.Merton(1, 0, 0.1))
    solution = lf.solve(lf.FBSDE(forward, lambda s: 3 * s), 4, 5000, rng=1)
    np.testing.assert_allclose(solution.u(0.5, 1.1, [0, 0.2]), [3.3, 3.3 * np.expm1(0.2) / 0.2], rtol=0.01)


def test_u_refuses_vector_sizes():
    forward = lf.SDE([0, 0], 1, levy=lf.Subordinated(lf.Gamma(2, 2), [0, 0], np.eye(2)))
    with pytest.raises(ValueError, match="sizes are vectors"):
        lf.solve(lf.FBSDE(forward, lambda x: x[0]), 2, 5000, rng=1).u(0.5, [0, 0], 1)
