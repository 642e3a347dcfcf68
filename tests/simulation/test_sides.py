"""Domains with several sides, the point of exit, crossings without noise, and starts on the boundary."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import levyfbsde as lf
from sampling import assert_mean

CALLBACKS = pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")
CLAIMS = -lf.CompoundPoisson(1, stats.expon())


def run(sde, steps, paths=100_000, **options):
    return lf.simulate(sde, steps, paths, save_at=sde.T, rng=1, **options)


def root(rho):
    return np.array([[1, 0], [rho, np.sqrt(1 - rho**2)]])


def stays_in_wedge(first, second, rho, t=1):
    """P(two correlated Brownian motions from those distances stay positive), by Iyengar's series (1985)."""
    angle = np.arccos(-rho)
    start = np.arctan2(second * np.sin(angle), first + second * np.cos(angle))
    z, n = (second / np.sin(start)) ** 2 / (4 * t), np.arange(1, 400, 2)
    order = n * np.pi / angle
    bessel = special.ive((order + 1) / 2, z) + special.ive((order - 1) / 2, z)
    return np.sqrt(8 * z / np.pi) * np.sum(np.sin(order * start) * bessel / n)


def stays_between(below, above, t=1):
    n, width = np.arange(1, 400, 2) * np.pi, below + above
    return np.sum(4 / n * np.sin(n * below / width) * np.exp(-((n / width) ** 2) * t / 2))


@settings(max_examples=8, derandomize=True, deadline=None)
@given(
    st.sampled_from([-0.95, -0.5, 0, 0.5, 0.9, 0.999]),
    st.floats(0.3, 1.5),
    st.integers(-6, 6),
    st.integers(1, 4),
)
def test_two_sides_are_crossed_by_their_joint_law(rho, second, power, steps):
    scale = 10.0**power
    paths = run(
        lf.SDE([scale, second * scale], 1, diffusion=scale * root(rho), domain=lambda t, x: x), steps, 50_000
    )
    for t in (0.3, 1):
        assert_mean(paths.exit_time > t, stays_in_wedge(1, second, rho, t), bias=1e-4)
    np.testing.assert_allclose(paths.x[:, paths.exit_time <= 1].min(axis=0) / scale, 0, atol=1e-6)


@pytest.mark.parametrize(
    "domain",
    [
        lambda t, x: [x + 0.5, 1 - x],
        lambda t, x: np.minimum(x + 0.5, 1 - x),
        lambda t, x: 0.75 - abs(x - 0.25),
    ],
)
def test_a_corridor_in_one_step(domain):
    paths = run(lf.SDE(0, 20, diffusion=1, domain=domain), 1, 50_000)
    assert_mean(paths.exit_time > 0.7, stays_between(0.5, 1, 0.7))
    assert_mean(paths.x[:, 0] > 0, 1 / 3)


def test_the_mean_time_to_leave_a_triangle():
    normals = np.array([[0, 1], [np.sqrt(0.75), -0.5], [-np.sqrt(0.75), -0.5]])
    sde = lf.SDE([0.2, 0.3], 50, diffusion=1, domain=lambda t, x: normals @ x + 1)
    assert_mean(run(sde, 1, 50_000).exit_time, 2 * np.prod(normals @ sde.x0 + 1) / 3)


@CALLBACKS
@pytest.mark.parametrize("read", [lambda x: x, lambda x: np.asarray(x, float)], ids=["traced", "callback"])
def test_a_side_written_twice_changes_nothing(read):
    once = run(lf.SDE(0, 1, diffusion=1, domain=lambda t, x: 1 - x), 3, 5000)
    sde = lf.SDE(0, 1, diffusion=1, domain=lambda t, x: [1 - read(x), 1.05 - x, 1 - x, 3 - 3 * x])
    np.testing.assert_allclose(run(sde, 3, 5000).exit_time, once.exit_time, rtol=1e-5)


@pytest.mark.parametrize("intensity", [None, lambda t, x: 1 + np.sin(x[0])])
def test_coupled_levels_and_thinned_jumps_keep_the_joint_law(intensity):
    diffusion = np.vstack([root(0.9), [0, 0]])
    levy = lf.CompoundPoisson(3, 1)
    sde = lf.SDE([1, 1, 0], 1, 0, diffusion, [0, 0, 1], levy, domain=lambda t, x: x[:2], intensity=intensity)
    found = lf.expectation(sde, lambda x: np.minimum(x[0], x[1]) > 0, tol=0.005, rng=1)
    assert abs(found.value - stays_in_wedge(1, 1, 0.9)) < 2 * found.error


def test_solve_with_several_sides():
    wedge = lf.SDE([1, 1], 1, diffusion=root(0.9), domain=lambda t, x: x)
    repeated = lf.SDE(0, 1, diffusion=1, domain=lambda t, x: [1 - x, 1.05 - x, 1 - x])
    for sde, value in (wedge, 0.61551), (repeated, 0.682689):
        solution = lf.solve(lf.FBSDE(sde, 1), 4, 50_000, rng=1)
        assert abs(solution.y0 - value) < 4 * solution.standard_error


@pytest.mark.parametrize(
    "domain",
    [lambda t, x: 0.4 - x[0], lambda t, x: 0.6 - x, lambda t, x: [1 - x[0], 0.37 - t]],
    ids=["one side", "two", "a time"],
)
def test_all_components_stop_at_the_exit(domain):
    paths = run(lf.SDE([0, 0], 1, diffusion=root(-0.6), domain=domain), 1)
    (x, y), t = paths.x[..., 0], np.minimum(paths.exit_time, 1)
    assert_mean(np.array([y, y**2 - t, x * y + 0.6 * t, np.exp(y - t / 2) - 1]), 0)


@pytest.mark.parametrize("order", [1, 2])
def test_a_stopped_price_is_a_martingale(order):
    sde = lf.SDE([100, 100], 1, 0, lambda t, s: 0.3 * s, domain=lambda t, s: s[0] - 90)
    assert_mean(run(sde, 2, order=order).x[1, :, 0], 100)
    logarithm = lf.SDE(np.log([100, 100]), 1, -0.045, 0.3, domain=lambda t, x: x[0] - np.log(90))
    assert_mean(np.exp(run(logarithm, 1, order=order).x[1, :, 0]), 100)


@pytest.mark.parametrize("noise", [0, 1e-10])
@pytest.mark.parametrize("depth", [1e-3, 1e-7, -1e-7])
def test_an_oscillator_grazes_a_side(depth, noise):
    sde = lf.SDE([0, 1], 6, lambda t, x: [x[1], -x[0]], noise, domain=lambda t, x: 1 - depth - x[0])
    paths = run(sde, 500, 2, order=2)
    np.testing.assert_allclose(paths.exit_time, np.arcsin(1 - depth) if depth > 0 else np.inf, atol=1e-4)
    assert np.all((paths.x[0] >= 1 - depth) == (depth > 0))


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "domain",
    [
        lambda t, x: np.hypot(x[0] - 0.37, x[1]) - 1e-5,
        lambda t, x: [2 - x[0], (x[0] - 0.37) ** 2 + x[1] ** 2 - 1e-10],
        lambda t, x: abs(t - 0.37) - 1e-5 + x[1],
    ],
)
def test_a_straight_path_meets_a_small_obstacle(domain, order):
    paths = run(lf.SDE([0, 0, 0], 1, [1, 0, 0], [0, 0, 1], domain=domain), 1, 5000, order=order)
    np.testing.assert_allclose(paths.exit_time, 0.37 - 1e-5, atol=1e-8)
    assert_mean(paths.x[2, :, 0] ** 2, 0.37)


def test_a_fast_decay_does_not_overshoot():
    sde = lf.SDE([1, 0], 1, lambda t, x: [-300 * x[0], x[0]], domain=lambda t, x: x[0] + 0.01)
    assert run(sde, 2, 1, order=2).exit_time == np.inf


def test_solve_sees_a_graze():
    sde = lf.SDE([0, 1], 6, lambda t, x: [x[1], -x[0]], domain=lambda t, x: 0.999 - x[0])
    assert lf.solve(lf.FBSDE(sde, 0, boundary=1), 64, 1000, order=2, rng=1).y0 == pytest.approx(1)


@pytest.mark.parametrize(
    ("levy", "options"),
    [(CLAIMS, {}), (-lf.Gamma(1, 1), {}), (-lf.Gamma(1, 1), {"small_jumps": "gaussian", "truncation": 8})],
)
def test_ruin_without_a_reserve(levy, options):
    # The chance is the mean claim over the premium, whatever the law.
    sde = lf.SDE(0, 40, 2, levy=levy, compensated=False, domain=lambda t, x: x)
    assert_mean(run(sde, 1, 20_000, **options).x[:, 0] < 0, 0.5, bias=2e-3)


@pytest.mark.parametrize(
    ("options", "goes_on"),
    [
        ({"drift": 1}, True),
        ({"drift": 1, "diffusion": [0, 1]}, True),
        ({"drift": -1, "domain": lambda t, x: x[0] + 2 * t}, True),
        ({"drift": 0}, False),
        ({"drift": -1}, False),
        ({"drift": 1, "diffusion": 1e-3}, False),
        ({"drift": 1, "levy": lf.NIG(15, 0, 1e-3)}, False),
        ({"drift": 1, "domain": lambda t, x: x[0] - 2 * t}, False),
    ],
)
@pytest.mark.parametrize("x0", [0, 5])
def test_only_an_inward_drift_without_noise_leaves_the_boundary(options, goes_on, x0):
    sde = lf.SDE([x0, 0], 1, **{"domain": lambda t, x: x[0]} | options)
    assert run(sde, 2, 2, start=[[0, -1], [0, 0]]).exit_time.tolist() == [np.inf if goes_on else 0, 0]


def test_a_throw_from_the_ground_lands_within_the_first_step():
    sde = lf.SDE([0, 1], 1, lambda t, x: [x[1], -10], domain=lambda t, x: x[0])
    np.testing.assert_allclose(run(sde, 1, 1, order=2).exit_time, 0.2)


def test_solve_from_the_boundary():
    sde = lf.SDE(0, 40, 2, levy=CLAIMS, compensated=False, domain=lambda t, x: x)
    solution = lf.solve(lf.FBSDE(sde, 0, boundary=1), 8, 20_000, rng=1)
    assert abs(solution.y0 - 0.5) < 4 * solution.standard_error + 1e-3


def test_a_search_from_the_boundary_allows_for_the_smallest_jumps():
    sde = lf.SDE(0, 30, 2, levy=-lf.InverseGaussian(1, 1), compensated=False, domain=lambda t, x: x)
    solution = lf.solve(lf.FBSDE(sde, 0, boundary=1), tol=0.02, rng=1)
    assert abs(solution.y0 - 0.5) < 2 * solution.error.total


@pytest.mark.parametrize(
    "domain",
    [
        lambda t, x: np.maximum(x, 0),
        lambda t, x: np.where(x > 0, x, -1),
        lambda t, x: np.where(x <= 0, 0, 2 * x + 1),
    ],
)
def test_a_domain_that_is_flat_outside_keeps_its_bridge(domain):
    stayed = np.isinf(lf.simulate(lf.SDE(1, 1, diffusion=1, domain=domain), 4, 40_000, rng=1).exit_time)
    assert abs(stayed.mean() - 0.682689) < 4 * stayed.std() / 200
