"""Repeated dates, dates that differ by rounding, and domains that hold at isolated times."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import levyfbsde as lf
from sampling import assert_mean

TENTHS = np.linspace(0.1, 1, 10)  # 0.3 and 0.7 lie a rounding above the times of a regular grid
PRECISIONS = [(np.float32, np.float64), (np.float64, np.float32)]
CALLBACKS = pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")


def add_one(t, x):
    return x + 1


def test_an_event_happens_as_often_as_it_is_listed():
    sde = lf.SDE(0, 1, events=[([0.5, 0, 0.3, 1, 0.5, 0.1 + 0.2, 0, 1], add_one)])
    paths = lf.simulate(pickle.loads(pickle.dumps(sde)), 1, 1, save_at=[0, 0.3, 0.5, 1])
    assert paths.x[0].tolist() == [2, 4, 6, 8]
    assert lf.solve(lf.FBSDE(sde, lambda x: x), 2, 1000, rng=1).y0 == pytest.approx(8)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 3650), st.sampled_from([12, 252, 365, 365.25, np.pi]), st.sampled_from(PRECISIONS))
def test_single_and_double_precision_are_one_time(day, year, precisions):
    first, second = (kind(day / year) for kind in precisions)
    for T in day / year, 2 * day / year:
        sde = lf.SDE(1, T, events=[([first], add_one), ([second], lambda t, x: 3 * x), ([first], add_one)])
        assert lf.simulate(sde, 2, 1, save_at=[first, second]).x[0].tolist() == [7, 7]


@pytest.mark.parametrize("precisions", PRECISIONS)
@pytest.mark.parametrize("date", [0.3, 0.7, 1 / np.e])
def test_exercise_comes_before_a_dividend_on_the_same_day(date, precisions):
    exercise, paid = (np.array([date], kind) for kind in precisions)
    sde = lf.SDE(10, 1, diffusion=0.1, events=[(paid, lambda t, x: x - 5)])
    solution = lf.solve(lf.FBSDE(sde, 0, obstacle=lambda t, x: x, exercise=exercise), 10, 2000, rng=1)
    assert solution.y0 == pytest.approx(10, abs=0.01)


@pytest.mark.parametrize(("date", "T"), [(0.5, 1), (0.3, 1), (5001, 8760)])
def test_close_dates_stay_apart(date, T):
    sde = lf.SDE(0, T, events=[([date], add_one)])
    assert lf.simulate(sde, 2, 1, save_at=[date - 1e-10 * T, date, T]).x[0].tolist() == [0, 1, 1]


@CALLBACKS
@pytest.mark.filterwarnings("ignore:all or hardly any")  # every path leaves, by design
@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("k", [2, 6])
def test_functions_are_read_at_the_dates_as_given(k, kind, traced):
    dates = TENTHS.astype(kind)
    table = lf.Table(dates, np.arange(10) == k, "step")

    def pulse(t, x):
        return table(t if traced else np.asarray(t, float)) + 0 * x

    def solve(sde, **options):
        return lf.solve(lf.FBSDE(sde, 0, **options), 10, 1000, rng=1).y0

    assert solve(lf.SDE(0, 1, diffusion=1), obstacle=pulse, exercise=dates[[k, 9]]) == pytest.approx(1)
    watched = lf.SDE(0, 1, diffusion=1, domain=lambda t, x: 0.5 - pulse(t, x), monitor=dates[[k, 9]])
    assert solve(watched, boundary=pulse) == pytest.approx(1)
    paying = lf.SDE(0, 1, events=[(dates[[k, 9]], lambda t, x: x + pulse(t, x))])
    assert lf.simulate(paying, 10, 1).x[0, k : k + 2].tolist() == [0, 1]


@pytest.mark.parametrize("elsewhere", [np.inf, 1])
@pytest.mark.parametrize(
    ("holds", "date"),
    [
        (lambda t: t == 0.4, 0.4),
        (lambda t: (t >= 0.3) & (t <= 0.3), 0.3),
        (lambda t: abs(t - 0.7) < 1e-13, 0.7),
        (lambda t: abs(t - 0.7) < 1e-9, 0.7),
        (lambda t: t >= 1, 1),
    ],
)
def test_a_domain_that_holds_for_a_moment(holds, date, elsewhere):
    sde = lf.SDE(0, 1, diffusion=1, domain=lambda t, x: np.where(holds(t), 0.5 - x, elsewhere))
    whole = np.array([path.exit_time for path in lf.trajectories(sde, 3, 1000, rng=1)])
    for exits in lf.simulate(sde, 3, 10_000, rng=1).exit_time, whole:
        assert_mean(np.isfinite(exits), stats.norm.sf(0.5 / np.sqrt(date)))
        np.testing.assert_allclose(exits[np.isfinite(exits)], date)


@pytest.mark.parametrize(("holds", "exit_time"), [(lambda t: t <= 0.3, 0.3), (lambda t: t < 0.3, np.inf)])
def test_an_event_at_the_end_of_a_window(holds, exit_time):
    sde = lf.SDE(0, 1, domain=lambda t, x: np.where(holds(t), 0.5 - x, np.inf), events=[([0.3], add_one)])
    assert lf.simulate(sde, 2, 1).exit_time == exit_time


def test_a_call_with_a_barrier_for_a_moment():
    price = lf.SDE(
        100,
        1,
        lambda t, s: 0.05 * s,
        lambda t, s: 0.2 * s,
        domain=lambda t, s: np.where(t == 0.4, s - 95, np.inf),
    )
    call = lf.FBSDE(price, lambda s: np.maximum(s - 100, 0), lambda t, s, y, z, gamma: -0.05 * y)
    solution = lf.solve(call, 8, 50_000, order=2, rng=1)
    value = 9.671456  # the Black-Scholes call from t = 0.4, integrated over the prices above 95
    assert abs(solution.y0 - value) < 4 * solution.standard_error + 0.002


@CALLBACKS
def test_a_callback_that_holds_for_a_moment_is_refused():
    sde = lf.SDE(0, 1, diffusion=1, domain=lambda t, x: np.where(np.asarray(t, float) == 0.4, 1 - x, np.inf))
    with pytest.raises(ValueError, match="list them in monitor"):
        lf.simulate(sde, 5, 10)


def test_an_expectation_reads_after_an_event_at_the_same_time():
    sde = lf.SDE(0, 1, events=[([np.float32(0.3)], add_one), ([0.7], add_one)])
    found = lf.expectation(sde, lambda x: x, at=[0.3, np.float32(0.7)], steps=1, paths=10)
    np.testing.assert_allclose(found.value, [1, 2])
