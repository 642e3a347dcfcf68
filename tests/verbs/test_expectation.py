"""Means of functions of the state, against closed forms and Fourier values."""

import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import cases
import levyfbsde as lf
import problems
from executors import PicklingExecutor
from levyfbsde._errors.search.logarithms import in_logarithms
from levyfbsde._errors.search.regularity import forward_rates
from levyfbsde._problems.equations import forward_spec

BROWNIAN = lf.SDE(0, 1, diffusion=1)
REVERTING = lf.SDE(1, 1, lambda t, x: -2 * x, 1)


def holds(estimate, exact, most):
    """The error bar meets its tolerance, and is not missed by much."""
    assert np.shape(estimate.value) == np.shape(estimate.error) == np.shape(exact)
    assert np.all(estimate.error <= most)
    assert np.all(abs(estimate.value - np.asarray(exact)) <= 1.6 * estimate.error + 1e-12)


def test_given_sizes_average_the_paths_of_the_scheme():
    found = lf.expectation(REVERTING, lambda x: x, steps=20, paths=50_000, rng=1)
    variance = np.sum(0.81 ** np.arange(20)) / 20
    assert found.error is None
    assert found.value == pytest.approx(0.9**20, abs=4 * found.standard_error)
    assert found.standard_error == pytest.approx(np.sqrt(variance / 50_000), rel=0.02)


def test_a_search_removes_the_bias_of_the_steps():
    exact = [np.exp(-2), np.exp(-4) - np.expm1(-4) / 4]
    for order in (1, 2):
        holds(lf.expectation(REVERTING, lambda x: [x, x**2], tol=3e-3, order=order, rng=1), exact, 3e-3)


def test_an_asian_call():
    sde, payoff, dates, price = problems.nig_asian()
    holds(lf.expectation(sde, payoff, at=dates, tol=0.005, rng=1), price, 0.005)


@pytest.mark.parametrize("name", problems.EUROPEAN)
def test_european_calls(name):
    make, price = problems.EUROPEAN[name]
    problem = make()
    growth = np.exp(-problem.driver(0, 0, 1, 0, 0) * problem.forward.T)
    holds(lf.expectation(problem.forward, problem.terminal, rtol=0.01, rng=1), growth * price, 0.012 * price)


def test_many_strikes_keep_their_shape_and_far_ones_get_the_tolerance():
    strikes = np.linspace(-2, 7, 100).reshape(4, 25)
    found = lf.expectation(BROWNIAN, lambda x: np.maximum(x - strikes[..., None], 0), tol=2e-3, rng=1)
    holds(found, stats.norm.pdf(strikes) - strikes * stats.norm.sf(strikes), 2e-3)


@settings(max_examples=8)
@given(st.lists(st.floats(0, 2), min_size=1, max_size=4), st.booleans(), st.integers(0, 99))
def test_times_follow_the_components_in_any_order(times, listed, seed):
    """The control variates' means come from the same characteristic function, so this one is built apart."""
    rng, gamma = np.random.default_rng(seed), lf.Gamma(2, 3)
    x0, drift, diffusion, weights = (rng.normal(size=shape) / 2 for shape in (2, 2, (2, 3), (2, len(times))))
    jump = rng.normal(size=2)
    sde = lf.SDE(x0, 2, drift, diffusion, jump, [gamma] * 2 if listed else gamma)
    logs, ends = 1j * x0 @ weights.sum(axis=1), np.unique([0, *times])
    for begin, end in itertools.pairwise(ends):
        w = weights[:, np.array(times) >= end].sum(axis=1)
        u = w * jump if listed else w @ jump
        jumps = np.sum(-2 * (np.log(1 - 1j * u / 3) + 1j * u / 3))
        logs += (end - begin) * (1j * w @ drift - np.sum((w @ diffusion) ** 2) / 2 + jumps)
    found = lf.expectation(
        sde, lambda x: np.sin(np.sum(weights[..., None] * x, axis=(0, 1))), at=times, tol=2e-3, rng=seed
    )
    assert found.value == pytest.approx(np.exp(logs).imag, abs=4e-3)


def test_one_time_has_no_axis():
    holds(lf.expectation(BROWNIAN, np.square, at=0.25, tol=0.01, rng=1), 0.25, 0.01)
    holds(lf.expectation(BROWNIAN, np.square, at=[0.25], tol=0.01, rng=1), [0.25], 0.01)


@pytest.mark.parametrize("make", [cases.earnings_day, cases.oscillator, cases.spikes, cases.frozen_at_one])
def test_breaks_stiff_drifts_and_steps(make):
    case = make()
    found = lf.expectation(case.problem.forward, case.problem.terminal, rtol=0.03, rng=1)
    holds(found, case.y0, 0.032 * case.y0)


@pytest.mark.parametrize("name", cases.PASSAGE)
def test_barriers_and_ruin(name):
    case = cases.PASSAGE[name]()
    problem, sde = case.problem, case.problem.forward
    discount = 1 if problem.driver is None else np.exp(problem.driver(0, 0, 1, 0, 0) * sde.T)

    def payoff(x):
        return discount * np.where(
            sde.domain(0, x) > 0, as_function(problem.terminal)(x), problem.boundary or 0
        )

    holds(lf.expectation(sde, payoff, rtol=0.015, rng=1), case.y0, 0.016 * case.y0)


def as_function(given):
    return given if callable(given) else lambda x: given


@pytest.mark.parametrize("alpha", [0.7, 1, 1.5])
def test_a_stable_process(alpha):
    holds(lf.expectation(lf.Stable(alpha).process(1), np.cos, tol=5e-3, rng=1), np.exp(-1), 5e-3)


def test_the_mean_count_of_a_hawkes_process():
    one = lf.CompoundPoisson(1, 1)
    sde = lf.SDE(
        [1, 0], 5, lambda t, x: [2 * (1 - x[0]), 0], levy=one, intensity=lambda t, x: x[0], compensated=False
    )
    holds(lf.expectation(sde, lambda x: x[1], tol=0.05, rng=1), 9 + np.exp(-5), 0.05)


def test_a_ripple_in_time_is_resolved():
    sde = lf.SDE(0, 1, lambda t, x: np.cos(32 * np.pi * t), 0.1)
    holds(lf.expectation(sde, lambda x: x, tol=0.01, rng=1), 0, 0.01)


def test_a_bare_call_searches():
    found = lf.expectation(REVERTING, lambda x: x, rng=1)
    holds(found, np.exp(-2), 2e-3)
    assert "whole error" in repr(found)


def _table(x):
    return np.asarray(x, float)[0, 0] * x[1, 1]


def test_the_bits_are_the_same_anywhere():
    sde = lf.SDE([1, 1], 1, lambda t, x: -x / 2, 1, levy=lf.Gamma(1, 1))
    with (
        PicklingExecutor(2) as pool,
        warnings.catch_warnings(action="ignore", category=lf.PerformanceWarning),
    ):
        for function, sizes in ((_table, {"steps": 10, "paths": 70_001}), (lambda x: x, {"tol": 0.05})):
            found = [
                lf.expectation(sde, function, at=[0.5, 1], rng=1, **sizes, **where)
                for where in ({"threads": 1}, {"threads": 3}, {"executor": pool})
            ]
            assert len({np.array([one.value, one.standard_error]).tobytes() for one in found}) == 1


def test_what_an_error_bar_cannot_show_is_reported():
    with pytest.warns(lf.AccuracyWarning, match="is gross: a value is too low by about"):
        lf.expectation(lf.SDE(1, 1, lambda t, x: 2 * x, 0.5), lambda x: x, steps=10, paths=5000, rng=1)
    with pytest.warns(lf.AccuracyWarning, match=r"for value\[1\] and 1 more, a few paths decide"):
        lf.expectation(BROWNIAN, lambda x: [x > 0, x > 3.3, x > 7], paths=5000, rng=1)
    with pytest.warns(lf.AccuracyWarning, match="rtol=0.1 was not reached|for value, a few paths decide"):
        lf.expectation(
            BROWNIAN, lambda x: x > 7, rtol=0.1, max_seconds=0.5, sampling="sobol", rng=1
        )  # no tilt
    with pytest.warns(lf.AccuracyWarning, match="for value, a few paths decide"):
        lf.expectation(lf.Stable(1.5).process(1), abs, paths=200_000, rng=1)


def test_time_that_runs_out_names_the_worst_value(clock):
    with pytest.warns(lf.AccuracyWarning, match=r"value\[1\] is within .* max_seconds=2 ran out"):
        lf.expectation(clock.timed(REVERTING), lambda x: [x, 9 * x], tol=1e-7, max_seconds=2, rng=1)


def test_a_constant_is_exact_and_silent():
    found = lf.expectation(BROWNIAN, lambda x: [3, x], at=0, tol=1e-9, rng=1)
    assert found.value.tolist() == [3, 0]


def test_a_progress_bar(capsys):
    lf.expectation(BROWNIAN, np.cos, paths=1000, progress=True)
    assert "expectation: 100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sde": problems.wave()}, TypeError, "sde must be an SDE"),
        ({"function": 3}, TypeError, "function must be a function of x.*got 3"),
        ({"function": lambda t, x: x}, TypeError, r"function\(x\)"),
        ({"function": lambda x: None}, TypeError, "function must return real numbers"),
        ({"function": np.log}, lf.NumericalError, "function"),
        ({"at": [0.5, 1.5]}, ValueError, r"at must lie in \[0, T\].*got 1.5"),
        ({"at": -1}, ValueError, r"at must lie in \[0, T\].*got -1"),
        ({"at": []}, ValueError, "at must be a time or a flat sequence"),
        ({"at": [np.nan]}, ValueError, "at must be finite"),
        ({"paths": 1}, ValueError, "paths must be a whole number of at least 2"),
        ({"steps": 0}, ValueError, "steps must be"),
        ({"steps": 5, "tol": 0.1}, ValueError, "tol chooses steps"),
        ({"order": 3}, ValueError, "order must be"),
        ({"executor": 4}, TypeError, "executor must be"),
        ({"sde": REVERTING, "tol": 1e-12}, ValueError, "could never finish"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        lf.expectation(**({"sde": BROWNIAN, "function": np.cos} | options))


@pytest.mark.parametrize("grid", ["regular", "jump-adapted"])
def test_a_search_takes_one_step_for_a_model_in_prices(grid):
    """Two prices, of which one jumps, beside a Brownian motion. The moments are those of lognormal laws."""
    levy = lf.Merton(3, -0.1, 0.2)
    sde = lf.SDE(
        [1, 2, 0],
        4,
        lambda t, x: [0.1 * x[0], -0.2 * x[1], 1],
        lambda t, x: [[0.2 * x[0], 0], [0.1 * x[1], x[1] / 4], [0, 1]],
        lambda t, x, e: [x[0] * np.expm1(e), 0, 0],
        levy,
    )
    assert forward_rates(forward_spec(sde), 2) is None
    found = lf.expectation(sde, lambda x: [np.log(x[0]), x[1] * x[2]], tol=0.01, grid=grid, rng=1)
    exact = [4 * (0.08 - levy.exponent(-1j).real), 2 * np.exp(-0.8) * (4 + 1)]
    assert np.all(abs(found.value - exact) < 2 * found.error)


@pytest.mark.parametrize(
    "options",
    [
        dict(drift=lambda t, x: t * x),
        dict(drift=1),
        dict(drift=lambda t, x: x * np.log(x)),
        dict(bounds=(0, 5), drift=lambda t, x: x * (5 - x)),
        dict(domain=lambda t, x: x - 0.5),
        dict(levy=lf.Merton(1, 0, 0.1)),
        dict(levy=lf.Merton(1, 0, 0.1), jump=lambda t, x: x, intensity=lambda t, x: abs(x)),
    ],
)
def test_other_models_in_prices_keep_their_bias(options):
    sde = lf.SDE(1, 1, diffusion=lambda t, x: 0.2 * x, **options)
    assert forward_rates(forward_spec(sde), 2) is not None


@pytest.mark.parametrize("compensated", [True, False])
def test_a_search_takes_prices_with_exponential_jumps_in_their_logarithms(compensated):
    measures = [lf.VarianceGamma(0.2, 0.2, -0.14), lf.Kou(2, 0.3, 10, 5)]
    jumps = [
        lambda t, s, e: [s[0] * np.expm1(e), s[1] * (np.exp(-e / 2) - 1)],
        lambda t, s, e: [0, s[1] * np.expm1(e)],
    ]
    sde = lf.SDE(
        [1, 3], 2, lambda t, s: 0.1 * s, lambda t, s: 0.2 * s, jumps, measures, compensated=compensated
    )
    assert in_logarithms(forward_spec(sde)) is not None

    def growth(measure, c):
        return measure.exponent(-1j * c).real + c * measure.mean

    rates = np.array([growth(measures[0], 1), growth(measures[0], -0.5) + growth(measures[1], 1)])
    found = lf.expectation(sde, lambda s: s, tol=0.005, rng=1)
    assert np.all(abs(found.value - [1, 3] * np.exp(2 * (0.1 + rates * (not compensated)))) < 2 * found.error)


@pytest.mark.parametrize(
    "jump",
    [lambda t, s, e: s * e, lambda t, s, e: np.expm1(e), lambda t, s, e: s * np.expm1(np.minimum(e, 4))],
)
def test_other_jumps_keep_their_prices(jump):
    assert in_logarithms(forward_spec(lf.SDE(1, 1, jump=jump, levy=lf.Merton(1, 0, 0.1)))) is None
