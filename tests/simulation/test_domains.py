"""Paths that stop on leaving a domain, against laws of first passage."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import levyfbsde as lf
from sampling import assert_mean

REACH_ONE = lf.SDE(0, 1, diffusion=1, domain=lambda t, x: 1 - x)
PRICE = {"drift": lambda t, s: 0.05 * s, "diffusion": lambda t, s: 0.2 * s}
RESERVE = lf.SDE(2, 10, drift=1.2, levy=-lf.Gamma(1, 1), compensated=False, domain=lambda t, x: x)
KOU = lf.SDE(0, 1, 0.1, 0.2, levy=lf.Kou(3, 0.5, 50, 100 / 3), compensated=False, domain=lambda t, x: 0.3 - x)


def run(sde, steps, paths=200_000, **options):
    return lf.simulate(sde, steps, paths, save_at=sde.T, rng=1, **options)


def passage_law(t, level, drift):
    """P(a Brownian motion with drift has reached the level by t)."""
    below, above = ((drift * t * sign - level) / np.sqrt(t) for sign in (1, -1))
    return stats.norm.cdf(below) + np.exp(2 * drift * level) * stats.norm.cdf(above)


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.floats(0.2, 2), st.floats(-1, 1), st.integers(1, 5))
def test_exit_times_are_exact_under_constant_coefficients(level, drift, steps):
    paths = run(lf.SDE(0, 1, drift, 1, domain=lambda t, x: level - x), steps, 50_000)
    times = np.array([0.1, 0.35, 0.7, 1])
    assert_mean(paths.exit_time <= times[:, None], passage_law(times, level, drift), bias=1e-4)
    stopped = np.isfinite(paths.exit_time)
    assert np.all(paths.x[stopped] >= level)
    assert np.all(paths.x[~stopped] < level)
    np.testing.assert_allclose(paths.x[stopped], level, rtol=1e-11)


def test_a_side_may_move_with_time():
    paths = run(lf.SDE(0, 1, diffusion=1, domain=lambda t, x: 1 - 0.5 * t - x), 2)
    assert_mean(np.isfinite(paths.exit_time), passage_law(1, 1, 0.5))


@pytest.mark.parametrize(("order", "steps", "bias"), [(1, 32, 0.02), (2, 4, 0.005)])
def test_down_and_out_call(order, steps, bias):
    paths = run(lf.SDE(100, 1, **PRICE, domain=lambda t, s: s - 90), steps, 400_000, order=order)
    assert_mean(np.exp(-0.05) * np.maximum(paths.x[:, 0] - 100, 0), 8.66547, bias)


@pytest.mark.parametrize("grid", ["jump-adapted", "regular"])
@pytest.mark.parametrize(
    ("sde", "value"), [(KOU, 0.255843), (RESERVE, 0.288157)], ids=["Kou and Wang", "Seal"]
)
def test_every_jump_is_checked(sde, value, grid):
    assert_mean(np.isfinite(run(sde, 1, grid=grid).exit_time), value, bias=2e-4)


def test_the_stand_in_for_small_jumps_is_bridged():
    # With hardly a term kept, it is a Brownian motion.
    levy = lf.CGMY(0.3, 5, 5, 1.5)
    paths = run(lf.SDE(0, 1, levy=levy, domain=lambda t, x: 1 - x), 1, truncation=1e-6)
    assert_mean(np.isfinite(paths.exit_time), passage_law(1, levy.moment(2) ** -0.5, 0), bias=1e-4)


@pytest.mark.parametrize("options", [{}, {"truncation": 60}], ids=["exact increments", "series"])
def test_monthly_monitoring(options):
    nig = lf.NIG(15, -5, 0.5)
    drift, months = 0.03 - nig.exponent(-1j).real, np.arange(1, 13) / 12
    sde = lf.SDE(np.log(100), 1, drift, levy=nig, domain=lambda t, x: x > np.log(80), monitor=months)
    paths = run(sde, 5, **options)
    alive = np.isinf(paths.exit_time)
    assert_mean(np.exp(-0.05) * alive * np.maximum(100 - np.exp(paths.x[:, 0]), 0), 2.139931, bias=2e-3)
    np.testing.assert_allclose(np.unique(paths.exit_time[~alive]), months)


@pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")
@pytest.mark.parametrize("read", [lambda x: x, lambda x: np.asarray(x, float)], ids=["traced", "callback"])
def test_mean_time_to_leave_a_ball(read):
    sde = lf.SDE([0.3, 0, 0], 4, diffusion=1, domain=lambda t, x: 1 - np.sum(read(x) ** 2, axis=0))
    paths = run(sde, 400, 20_000)
    assert_mean(paths.exit_time, (1 - 0.09) / 3, bias=2e-3)
    np.testing.assert_allclose(np.linalg.norm(paths.x[..., 0], axis=0), 1, rtol=1e-7)


def test_independent_sides():
    sde = lf.SDE([0, 0], 1, diffusion=[1, 2], domain=lambda t, x: [1 - x[0], x[1] + 1])
    assert_mean(np.isinf(run(sde, 1).exit_time), (1 - passage_law(1, 1, 0)) * (1 - passage_law(1, 0.5, 0)))


def test_a_window():
    sde = lf.SDE(0, 1, diffusion=1, domain=lambda t, x: np.where(t < 0.37, 1 - x, np.inf))
    assert_mean(np.isfinite(run(sde, 2).exit_time), passage_law(0.37, 1, 0))
    late = run(lf.SDE(0, 1, diffusion=1, domain=lambda t, x: np.where(t < 0.37, np.inf, 1 - x)), 2)
    assert_mean(np.isclose(late.exit_time, 0.37, atol=1e-9, rtol=0), stats.norm.sf(0.37**-0.5))


def test_the_drift_alone_may_leave():
    paths = run(lf.SDE(1, 1, drift=-2.5, domain=lambda t, x: x), 3, 2)
    np.testing.assert_allclose(paths.exit_time, 0.4)
    assert np.all((paths.x <= 0) & (paths.x > -1e-12))


def test_a_path_that_starts_outside_stops_at_once():
    paths = lf.simulate(REACH_ONE, 4, 3, start=[2, 1, -50], rng=1)
    assert paths.exit_time.tolist() == [0, 0, np.inf]
    assert np.all(paths.x[:2] == [[2], [1]])


def test_nothing_is_read_where_a_path_has_stopped():
    sde = lf.SDE(
        1, 2, lambda t, x: np.log(x), levy=lf.CompoundPoisson(1, -5), compensated=False, domain=lambda t, x: x
    )
    paths = run(sde, 8, 20_000)
    assert_mean(np.isinf(paths.exit_time), np.exp(-2))
    assert set(paths.x.ravel()) == {1, -4}


@pytest.mark.parametrize("sde", [KOU, REACH_ONE])
def test_the_verbs_agree_whatever_the_threads(sde):
    whole = lf.simulate(sde, 5, 3000, rng=2, threads=1)
    parts = list(lf.batches(pickle.loads(pickle.dumps(sde)), 5, 3000, 700, rng=2, threads=3))
    np.testing.assert_array_equal(np.concatenate([part.x for part in parts]), whole.x)
    np.testing.assert_array_equal(np.concatenate([part.exit_time for part in parts]), whole.exit_time)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(whole)).exit_time, whole.exit_time)
    for path, x, exit_time in zip(
        lf.trajectories(sde, 5, 3000, rng=2), whole.x, whole.exit_time, strict=True
    ):
        assert (path.exit_time, path.x[-1]) == (exit_time, x[-1])
        assert exit_time == np.inf or (exit_time in path.t and np.all(path.x[path.t >= exit_time] == x[-1]))


def test_without_a_domain_no_path_stops():
    sde = lf.SDE(0, 1, diffusion=1)
    assert lf.simulate(sde, 1, 3).exit_time.tolist() == [np.inf] * 3
    assert lf.trajectories(sde, 1, 3)[1].exit_time == np.inf


def test_plots_mark_the_exits():
    figure = pytest.importorskip("matplotlib.figure")
    for verb in (lf.simulate, lf.trajectories):
        axes = verb(REACH_ONE, 10, 50, rng=1).plot(ax=figure.Figure().subplots())
        (marks,) = (line for line in axes.lines if line.get_label() == "stopped")
        exits = lf.simulate(REACH_ONE, 10, 50, rng=1).exit_time
        np.testing.assert_array_equal(marks.get_xdata(), exits[np.isfinite(exits)])
        np.testing.assert_allclose(marks.get_ydata(), 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"monitor": [0.5]}, "monitor .* domain is None"),
        ({"domain": lambda t, x: x + 1, "monitor": [1.5]}, r"monitor times must lie in \[0, T\].* 1.5"),
        ({"domain": lambda t, x: x + 1, "monitor": []}, "monitor must be a flat sequence"),
        ({"domain": lambda t, x: abs(x) < 1}, "domain gives only 0 and 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        lf.SDE(0, 1, diffusion=1, **options)


def test_a_domain_that_is_nan_is_named():
    with pytest.raises(lf.NumericalError, match="domain gave nan"):
        run(lf.SDE(1, 1, diffusion=1, domain=lambda t, x: np.log(x) + 1), 4, 1000)


def test_a_boundary_needs_a_domain():
    with pytest.raises(ValueError, match=r"boundary .* domain is None"):
        lf.FBSDE(lf.SDE(0, 1), terminal=0, boundary=1)
