"""Dividends, fixings and resets."""

import pickle

import numpy as np
import pytest

import levyfbsde as lf
from sampling import assert_mean, at_end


@pytest.mark.parametrize("order", [1, 2])
def test_a_saved_state_is_the_one_after(order):
    events = [([0, 0.3, 1], lambda t, x: x + 10 * t + 1), (0.1 + 0.2, lambda t, x: 2 * x)]
    paths = lf.simulate(lf.SDE(0, 1, drift=1, events=events), 2, 1, save_at=[0, 0.3, 0.5, 1], order=order)
    np.testing.assert_allclose(paths.x[0], [1, 10.6, 10.8, 22.3])


def test_the_returned_times_stay_as_they_are():
    np.testing.assert_allclose(lf.simulate(lf.SDE(0, 1, events=[(0.3, 5)]), 2, 1).x, [[0, 5, 5]])


def test_a_cash_dividend():
    sde = lf.SDE(100, 1, lambda t, s: 0.05 * s, lambda t, s: 0.3 * s, events=[([0.4], lambda t, s: s - 7)])
    assert_mean(at_end(sde, 1, order=2), 100 * np.exp(0.05) - 7 * np.exp(0.03))


@pytest.mark.parametrize("grid", ["jump-adapted", "regular"])
def test_fixings_join_components(grid):
    levy = lf.Merton(3, 0.1, 0.3)
    fixings = [([0.25, 0.5, 0.9], lambda t, x: [x[0], x[1] + x[0]])]
    sde = lf.SDE([0, 0], 1, diffusion=[0.5, 0], jump=[1, 0], levy=levy, events=fixings)
    times = fixings[0][0]
    variance = np.minimum.outer(times, times).sum() * (0.25 + levy.moment(2))
    assert_mean(at_end(pickle.loads(pickle.dumps(sde)), 3, grid=grid)[1] ** 2, variance)


def test_an_event_may_stop_a_path_and_spares_a_stopped_one():
    sde = lf.SDE(1, 1, drift=-1, domain=lambda t, x: x, events=[([0.5], lambda t, x: x - 2)])
    paths = lf.simulate(sde, 1, 3, start=[0.25, 1, 5])
    np.testing.assert_allclose(paths.exit_time, [0.25, 0.5, np.inf])
    np.testing.assert_allclose(paths.x[:, -1], [0, -1.5, 2], atol=1e-12)


def test_a_trajectory_shows_both_sides():
    (path,) = lf.trajectories(lf.SDE(0, 1, drift=1, events=[([0.3], lambda t, x: x - 1)]), 2, 1)
    np.testing.assert_allclose(
        [path.t, path.x_before, path.x], [[0, 0.3, 0.5, 1], [0, 0.3, -0.5, 0], [0, -0.7, -0.5, 0]], atol=1e-15
    )


@pytest.mark.parametrize(
    ("events", "kind", "message"),
    [
        ([([2], lambda t, x: x)], ValueError, r"events\[0\] times must lie in"),
        ([([np.nan], lambda t, x: x)], ValueError, r"events\[0\] must be finite"),
        ([([0.5], lambda t, x: x[0])], ValueError, r"events\[0\] must give shape \(2,\)"),
        (([0.5], lambda t, x: x), TypeError, "events must be a list of pairs"),
        ([([0.5], lambda t, x: np.log(x - 5))], lf.NumericalError, r"events\[0\] gave nan at t = 0.5"),
        (
            [([0.5], lambda t, x: x - 5)],
            lf.NumericalError,
            r"events\[0\] at t = 0.5 takes .* outside the bounds",
        ),
    ],
)
def test_bad_input(events, kind, message):
    with pytest.raises(kind, match=message):
        lf.simulate(lf.SDE([1, 1], 1, events=events, bounds=(0, None)), 1, 1)
