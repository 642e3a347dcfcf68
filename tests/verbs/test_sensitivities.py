"""Derivatives of y0, against closed forms and Fourier values."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import levyfbsde as lf
import problems
import random_cases
from executors import PicklingExecutor


def holds(estimate, exact, most):
    """The error bar meets its tolerance, and is not missed by much."""
    assert np.all(estimate.error <= most)
    assert np.all(abs(estimate.value - np.asarray(exact)) <= 1.6 * estimate.error + 1e-9)


def call(spot=100, volatility=0.2, T=1, rate=0.05, strike=100):
    return problems.option(problems.call(strike), None, volatility, spot, rate, T=T)


def greeks(spot=100, volatility=0.2, T=1, rate=0.05, strike=100):
    width = volatility * np.sqrt(T)
    d1 = (np.log(spot / strike) + rate * T) / width + width / 2
    density, paid = stats.norm.pdf(d1), strike * np.exp(-rate * T) * stats.norm.cdf(d1 - width)
    return {
        "y0": spot * stats.norm.cdf(d1) - paid,
        "spot": stats.norm.cdf(d1),
        "gamma": density / (spot * width),
        "volatility": spot * density * np.sqrt(T),
        "T": spot * density * width / (2 * T) + rate * paid,
        "rate": T * paid,
    }


def test_the_greeks_of_black_and_scholes():
    at, exact = {"spot": 100, "volatility": 0.2, "T": 1, "rate": 0.05}, greeks()
    found = lf.sensitivities(call, at, second=["spot"], rtol=0.02, rng=1)
    holds(found.y0, exact["y0"], 0.021 * exact["y0"])
    holds(found.second["spot"], exact["gamma"], 0.021 * exact["gamma"])
    for name in at:
        holds(found.first[name], exact[name], 0.021 * exact[name])


def test_the_parameters_of_a_measure():
    at, exact = problems.VARIANCE_GAMMA_AT, problems.VARIANCE_GAMMA_GREEKS
    found = lf.sensitivities(problems.variance_gamma_call, at, rtol=0.05, rng=1)
    for name in at:
        holds(found.first[name], exact[name], 0.053 * abs(exact[name]))


def test_the_intensity_of_a_finite_measure():
    def build(intensity):
        return lf.FBSDE(lf.Merton(intensity, 0, 1).process(1), np.cos)

    slope = np.exp(-1 / 2) - 1
    found = lf.sensitivities(build, {"intensity": 2}, rtol=0.05, rng=1)
    holds(found.first["intensity"], slope * np.exp(2 * slope), 0.01)


def test_the_bump_shrinks_to_the_width_of_a_short_option():
    exact = greeks(spot=100.2, T=1e-4)
    found = lf.sensitivities(lambda spot: call(spot, T=1e-4), {"spot": 100.2}, tol=0.02, rng=1)
    holds(found.first["spot"], exact["spot"], 0.02)


def test_a_digital_payoff():
    def build(x0):
        return lf.FBSDE(lf.SDE(x0, 1, diffusion=1), lambda x: x > 0.5)

    found = lf.sensitivities(build, {"x0": 0}, tol=0.01, rng=1)
    holds(found.first["x0"], stats.norm.pdf(0.5), 0.01)


def test_a_parameter_of_a_nonlinear_driver():
    def build(aversion):
        return lf.FBSDE(
            lf.SDE(0, 1, diffusion=1), lambda x: -(x**2) / 4, lambda t, x, y, z, gamma: aversion * z**2 / 2
        )

    # By Cole and Hopf's transform, y0 = -log(1 + aversion / 2) / (2 aversion).
    found = lf.sensitivities(build, {"aversion": 1}, tol=2e-3, rng=1)
    holds(found.first["aversion"], np.log(1.5) / 2 - 1 / 6, 2e-3)


def test_a_time_bias_that_only_the_bumped_problems_have():
    def build(rate):
        drift = 0 if rate == 0 else lambda t, x: -rate * x
        return lf.FBSDE(lf.SDE(0, 1, drift, 1), np.square)

    holds(lf.sensitivities(build, {"rate": 0}, tol=0.01, order=1, rng=1).first["rate"], -1, 0.01)


def test_early_exercise_against_a_lattice():
    def build(spot):
        return problems.option(problems.put(1), None, 0.3, spot, 0.06, dates=4)

    up, down = (random_cases.lattice_put(np.log(spot), 0.015, 0.3, 0.06, 4) for spot in (1.02, 0.98))
    holds(lf.sensitivities(build, {"spot": 1}, tol=0.01, rng=1).first["spot"], (up - down) / 0.04, 0.01)


def test_a_put_that_is_exercised_at_once_moves_with_its_reward():
    def build(spot):
        return problems.option(problems.put(1), None, 0.3, spot, 0.06, american=True)

    holds(lf.sensitivities(build, {"spot": 0.4}, tol=0.01, rng=1).first["spot"], -1, 1e-9)


def reaching(x0):
    return lf.FBSDE(lf.SDE(x0, 1, diffusion=1, domain=lambda t, x: 1 - x), 0, boundary=1)


@pytest.mark.parametrize("x0", [0, 0.97])
def test_a_barrier(x0):
    holds(
        lf.sensitivities(reaching, {"x0": x0}, tol=0.03, rng=1).first["x0"], 2 * stats.norm.pdf(1 - x0), 0.03
    )


def test_a_start_on_the_barrier_has_no_derivative():
    with pytest.warns(lf.AccuracyWarning, match="kink or a step at x0=1.0"):
        lf.sensitivities(reaching, {"x0": 1}, tol=0.03, rng=1)


def test_stopped_paths_keep_their_numbers_on_an_executor():
    options = {"at": {"x0": 0}, "tol": 0.03, "rng": 1}
    with PicklingExecutor(2) as pool:
        remote = lf.sensitivities(reaching, **options, executor=pool)
    assert remote.first["x0"].value == lf.sensitivities(reaching, **options).first["x0"].value


def test_a_parameter_at_the_end_of_its_range():
    def build(share):
        if not 0 <= share <= 1:
            raise ValueError("share must lie in [0, 1]")
        return lf.FBSDE(lf.SDE(share, 1, diffusion=0.5), np.sin)

    for share in (0, 1):
        found = lf.sensitivities(build, {"share": share}, second="share", tol=0.02, rng=1)
        holds(found.first["share"], np.cos(share) * np.exp(-1 / 8), 0.02)
        holds(found.second["share"], -np.sin(share) * np.exp(-1 / 8), 0.02)


@settings(max_examples=5)
@given(st.lists(st.floats(-3, 3), min_size=2, max_size=2))
def test_an_array_gets_a_gradient(x0):
    def build(x0):
        return lf.FBSDE(lf.SDE(x0, 1, diffusion=0.3), lambda x: np.sin(x[0] + 2 * x[1]))

    found = lf.sensitivities(build, {"x0": x0}, tol=0.02, rng=1).first["x0"]
    np.testing.assert_allclose(
        found.value, np.cos(x0 @ np.array([1, 2])) * np.exp(-0.225) * np.array([1, 2]), atol=0.04
    )


def test_a_kink_nearby_is_avoided_and_one_at_the_point_is_reported():
    def build(x0):
        return lf.FBSDE(lf.SDE(x0, 1), lambda x: np.maximum(x - 1, 0))

    holds(lf.sensitivities(build, {"x0": 1.001}, tol=1e-3, rng=1).first["x0"], 1, 1e-3)
    with pytest.warns(lf.AccuracyWarning, match="kink or a step at x0=1.0"):
        lf.sensitivities(build, {"x0": 1}, tol=1e-3, rng=1)


def test_a_parameter_without_effect():
    found = lf.sensitivities(lambda idle: call(), {"idle": 3}, second="idle", rtol=0.01, rng=1)
    assert (found.first["idle"].value, found.second["idle"].value, found.first["idle"].error) == (0, 0, 0)


def test_the_result_is_immutable_and_the_same_anywhere():
    options = {"at": {"spot": 100}, "second": "spot", "rtol": 0.05, "rng": 1}
    found = lf.sensitivities(call, **options)
    with PicklingExecutor(2) as pool:
        others = [
            lf.sensitivities(call, **options, executor=pool),
            lf.sensitivities(call, **options, threads=1),
        ]
    for other in (*others, pickle.loads(pickle.dumps(found))):
        assert (repr(other), other.second["spot"].value) == (repr(found), found.second["spot"].value)
    with pytest.raises(TypeError):
        found.first["spot"] = None


def exchange(spots):
    forward = lf.SDE(np.log(spots), 1, [-0.02, -0.045], [[0.2, 0], [0.15, 0.3 * np.sqrt(0.75)]])
    return forward, lambda x: np.maximum(np.exp(x[0]) - np.exp(x[1]), 0)


def test_the_matrix_of_gammas_of_margrabes_option():
    found = lf.sensitivities(exchange, {"spots": [1, 1]}, [("spots", "spots"), "spots"], rtol=0.05, rng=1)
    width = np.sqrt(0.07)
    gamma = stats.norm.pdf(width / 2) / width
    holds(found.first["spots"], [stats.norm.cdf(width / 2), -stats.norm.cdf(-width / 2)], 0.03)
    holds(found.second["spots", "spots"], [[gamma, -gamma], [-gamma, gamma]], 0.08)
    assert np.array_equal(found.second["spots"].value, np.diag(found.second["spots", "spots"].value))
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


def test_a_derivative_has_the_values_axes_and_then_the_parameters():
    dates = np.array([0.25, 0.5, 1])

    def build(start, frequencies):
        return lf.SDE(start, 1, diffusion=1), lambda x: np.sin(frequencies.sum() * x), dates

    at = {"start": 0.3, "frequencies": np.array([0.4, 0.6])}
    pairs = [("start", "frequencies"), ("frequencies", "start")]
    found = lf.sensitivities(build, at, pairs, tol=0.02, rng=1)
    sin, cos = np.outer([np.sin(0.3), np.cos(0.3)], np.exp(-dates / 2))
    holds(found.y0, sin, 0.02)
    holds(found.first["start"], cos, 0.02)
    assert found.first["frequencies"].value.shape == found.second[pairs[0]].value.shape == (3, 2)
    holds(found.first["frequencies"], (0.3 * cos - dates * sin)[:, None], 0.02)
    for pair in pairs:
        holds(found.second[pair], (cos - 0.3 * sin - dates * cos)[:, None], 0.02)


def test_a_path_payoff_under_a_domain_and_a_moving_horizon():
    def build(x0, T):
        return lf.SDE(x0, T, diffusion=1, domain=lambda t, x: 1 - x), lambda x: x > 0.999

    found = lf.sensitivities(build, {"x0": 0, "T": 1}, tol=0.02, rng=1)
    holds(found.first["x0"], 2 * stats.norm.pdf(1), 0.02)
    holds(found.first["T"], stats.norm.pdf(1), 0.02)


def test_a_system_that_acts_at_once():
    """The second component switches to the first, at a cost."""

    def build(x0, cost):
        obstacle = lambda t, x, y: [-np.inf, y[0] - cost]
        return lf.FBSDE(lf.SDE(x0, 1, diffusion=0.5), lambda x: [np.sin(x), -1], None, None, obstacle, [0])

    found = lf.sensitivities(build, {"x0": 0.3, "cost": 0.1}, tol=0.01, rng=1)
    holds(found.first["x0"], [np.cos(0.3) * np.exp(-1 / 8)] * 2, 0.01)
    holds(found.first["cost"], [0, -1], 0.01)


def test_time_that_runs_out_is_reported_by_name(clock):
    build = lambda volatility: clock.timed(call(volatility=volatility))
    with pytest.warns(lf.AccuracyWarning, match="max_seconds=8") as caught:
        found = lf.sensitivities(build, {"volatility": 0.2}, tol=1e-7, max_seconds=8, rng=1)
    assert "first derivative in volatility" in str(caught[-1].message)
    holds(found.first["volatility"], greeks()["volatility"], 2)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ((call(), {"spot": 1}), TypeError, "build must be a function"),
        ((lambda spot: call().forward, {"spot": 1}), TypeError, "build must return an FBSDE"),
        ((call, [100]), TypeError, r"at must map .* got \[100\]"),
        ((call, {}), ValueError, "at must hold at least one"),
        ((call, {"sport": 1}), TypeError, "at must hold the parameters of build.*sport"),
        ((call, {"spot": np.nan}), ValueError, r"at\['spot'\] must be finite"),
        ((call, {"spot": "100"}), TypeError, r"at\['spot'\] must be a real"),
        ((call, {"spot": 100}, ["T"]), ValueError, "second names 'T', which at lacks"),
        ((call, {"spot": 100}, [("spot", "T")]), ValueError, "second names 'T', which at lacks"),
        ((call, {"spot": 100}, [("spot",) * 3]), ValueError, "a mixed derivative takes two names"),
        ((lambda n: call(np.ones(n)), {"n": 3}), TypeError, "keep any count out of at"),
        ((call, {"spot": 100}, 2), TypeError, "second must be a name"),
        ((call, {"spot": 100}, (), -1), ValueError, "tol must be positive"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        lf.sensitivities(*arguments)


def test_a_parameter_that_cannot_move_is_named():
    def build(count):
        if count != int(count):
            raise ValueError("count must be whole")
        return call()

    with pytest.raises(ValueError, match="count was moved slightly from 3"):
        lf.sensitivities(build, {"count": 3}, tol=0.1, rng=1)


@pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")
def test_problems_that_share_state_are_refused():
    shared = {}

    def build(strike):
        shared["strike"] = strike
        return lf.SDE(0, 1, diffusion=1), lambda x: np.maximum(np.array(x, float) - shared["strike"], 0)

    with pytest.raises(TypeError, match="a later call of build changed"):
        lf.sensitivities(build, {"strike": 0.5}, tol=0.05, rng=1)
