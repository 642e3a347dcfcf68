"""First derivatives from one pass over the paths, against prices that need no paths."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import greek_cases
import levyfbsde as lf
from executors import PicklingExecutor
from greek_cases import Case, flat, on_dates, positive
from levyfbsde._errors.sensitivities import searches


@pytest.fixture
def differenced(monkeypatch):
    """The names of the parameters that the adjoint has left to differences."""
    names, run = set(), searches.Searches.by_differences

    def noting(self, keys):
        names.update(self.parameters.names[key[0]] for key in keys)
        run(self, keys)

    monkeypatch.setattr(searches.Searches, "by_differences", noting)
    return names


def holds(case, scale=1, **options):
    """Within about four standard errors. A tolerance that is not reached would warn, and so fail."""
    accuracy = {name: scale * value for name, value in case.accuracy.items()}
    values, errors = flat(lf.sensitivities(case.build, case.at, rng=1, threads=1, **accuracy, **options))
    np.testing.assert_array_less(abs(values - case.gradient()), 2 * errors + 1e-7)
    return errors


@pytest.mark.parametrize("kind", greek_cases.KINDS)
def test_each_kind_of_problem_takes_one_pass(kind, differenced):
    holds(greek_cases.KINDS[kind](), 6)
    assert not differenced


@pytest.mark.parametrize(
    ("case", "scale"),
    [
        (greek_cases.bates_greeks(), 10),
        (greek_cases.vega_buckets(2, (80, 100, 120)), 10),
        (greek_cases.basket_greeks(8), 10),
    ],
    ids=greek_cases.TIMED,
)
def test_a_factor_a_surface_and_a_basket(case, scale, differenced):
    holds(case, scale)
    assert not differenced


def brownian(payoff, tol=0.03):
    """`payoff` takes x - k."""

    def price(x0, sigma, k):
        return on_dates(1, lambda t, w, y: payoff(x0 + sigma * w - k))

    def build(x0, sigma, k):
        return lf.SDE(x0, 1, 0, sigma), lambda x: payoff(x - k)

    return Case(build, {"x0": 0.1, "sigma": 1.0, "k": 0.5003}, price, {"tol": tol}, 0.05)


STEPS = {
    "a comparison": lambda u: u > 0,
    "two that are the same": lambda u: (u > 0) * (u > 0) + 2 * (u < 0),
    "two at one place": lambda u: (u > 0) * (2 * u > 0),
    "one whose height has a kink": lambda u: 3 * positive(u) * (u > 0),
    "a sign": np.sign,
    "a floor": np.floor,
    "a table": lf.Table([-1, 0, 1], [0, 1, 3], "step"),
    "a quotient": lambda u: u / np.sqrt(u * u + 1e-30),
    "a narrow ramp": lambda u: np.clip(1e9 * u, 0, 1),
    "a low ramp on a curve": lambda u: u**2 / 4 + np.tanh(1e9 * u) / 8,
    "a remote ramp": lambda u: u + 20 * np.clip(1e9 * (u - 2.6), 0, 1),
    "a remote comparison": lambda u: u + 100 * (u > 3),
}


@pytest.mark.parametrize("step", STEPS)
def test_a_step_in_a_payoff_is_never_missed(step):
    holds(brownian(STEPS[step], 0.1 if "remote" in step else 0.04))


def test_a_step_in_the_drift_leaves_to_differences_what_can_move_it(differenced):
    """The first component drifts to the right of k. The second is smooth."""

    def build(k, x0, height):
        forward = lf.SDE([0, x0, 0], 1, lambda t, x: [0, 0, 1.0 * (x[0] > k)], [1, 1, 0])
        return forward, lambda x: height * x[2] + np.sin(x[1])

    def price(k, x0, height):
        times = (np.arange(2000) + 0.5) / 2000
        return height * special.ndtr(-k / np.sqrt(times)).mean() + np.sin(x0) * np.exp(-1 / 2)

    holds(Case(build, {"k": 0.5, "x0": 0.3, "height": 1.0}, price, {"tol": 0.03}))
    assert differenced == {"k"}


def test_the_intensity_of_jumps_that_are_partly_discarded(differenced):
    def build(rate):
        return lf.FBSDE(lf.Kou(rate, 0.5, 6, 6).process(1), np.cos)

    case = Case(build, {"rate": 20.0}, lambda rate: np.exp(-rate / 37), {"rtol": 0.1})
    holds(case, truncation=8, small_jumps="gaussian")
    assert not differenced


def test_an_atom_beside_a_step_is_not_smoothed():
    def build(x0, rate):
        return lf.SDE(x0, 1, levy=lf.Merton(rate, 0, 1), compensated=False), lambda x: x > 0.1

    def price(x0, rate):
        counts = np.arange(1, 30)
        return stats.poisson.pmf(counts, rate) @ special.ndtr((x0 - 0.1) / np.sqrt(counts))

    holds(Case(build, {"x0": 0.0, "rate": 1.0}, price, {"tol": 0.04}))


def test_a_step_on_the_larger_of_two_components_of_unlike_scale():
    def build(sigma, k):
        return lf.SDE([0, 0], 1, 0, [sigma, 1e3]), lambda x: np.maximum(x[0], x[1]) > k

    price = lambda sigma, k: 1 - special.ndtr(k / sigma) * special.ndtr(k / 1e3)
    holds(Case(build, {"sigma": 0.01, "k": 0.005}, price, {"tol": 0.01, "rtol": 0.05}, 1e-6))


def test_a_step_among_the_discarded_jumps():
    build = lambda shape, k: (lf.Gamma(shape, 5).process(1), lambda x: x > k)
    price = lambda shape, k: special.gammaincc(shape, 5 * k)
    holds(Case(build, {"shape": 0.2, "k": 1e-3}, price, {"tol": 0.01, "rtol": 0.1}, 1e-6))


def test_a_rare_payoff_shares_its_tilt():
    build = lambda x0: (lf.SDE(x0, 1, 0, 1), lambda x: 1e6 * (x > 4.5))
    holds(Case(build, {"x0": 0.0}, lambda x0: 1e6 * special.ndtr(x0 - 4.5), {"tol": 0.5, "rtol": 0.1}))


def test_jumps_that_no_path_has_had_are_within_the_error():
    def build(size):
        return lf.SDE(0, 1, 0, 0.1, size, lf.CompoundPoisson(1e-6, 1), compensated=False), positive

    assert holds(Case(build, {"size": 1.0}, lambda size: 1e-6 * size, {"tol": 0.01})) > 1e-6


def test_the_spread_of_rare_jumps_is_not_taken_for_idle():
    build = lambda spread: (lf.Merton(1e-4, 0, spread).process(1), np.square)
    holds(Case(build, {"spread": 0.5}, lambda spread: 1e-4 * spread**2, {"tol": 0.01}))


def test_the_horizon_and_a_callback_are_left_to_differences(differenced):
    def build(x0, T, payoff=np.sin):
        return lf.SDE(x0, T, diffusion=1), payoff

    case = Case(build, {"x0": 0.3, "T": 1.0}, lambda x0, T: np.sin(x0) * np.exp(-T / 2), {"tol": 0.01})
    holds(case)
    assert differenced == {"T"}
    with pytest.warns(lf.PerformanceWarning):
        holds(case._replace(build=lambda x0, T: build(x0, T, lambda x: x * special.spherical_jn(0, x))))
    assert differenced == {"T", "x0"}


def test_the_bound_of_a_control_is_left_to_differences(differenced):
    def build(most, x0):
        forward = lf.SDE(x0, 1, lambda t, x, control: control, 0.3)
        return lf.FBSDE(forward, lambda x: x[0] + np.sum(x[1:], axis=0) / 2, controls=lf.Box([0] * 4, most))

    holds(
        Case(
            build,
            {"most": 0.5, "x0": np.zeros(4)},
            lambda most, x0: 2.5 * most + (x0.sum() + x0[0]) / 2,
            {"tol": 0.05},
        )
    )
    assert differenced == {"most"}


def test_coupled_equations_are_left_to_differences(differenced):
    """y is x / (1 - a (1 - t)), whatever the noise."""

    def build(x0, a):
        return lf.FBSDE(lf.SDE(x0, 1, lambda t, x, y: a * y, levy=lf.Merton(1, 0, 0.2)), lambda x: x)

    holds(Case(build, {"x0": 1.0, "a": 0.3}, lambda x0, a: x0 / (1 - a), {"tol": 0.1}))
    assert differenced == {"x0", "a"}


def test_a_factor_that_clings_to_its_bound_is_left_to_differences(differenced):
    case = greek_cases.bond()
    holds(case._replace(at=case.at | {"xi": 0.8}), 10)
    assert differenced == set(case.at)


@pytest.mark.parametrize("backward", [False, True], ids=["adjoint", "differences"])
@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda a: lf.Table([0, 0.3, 0.31, 0.32, 1], [1, 1, 1 + a, 1, 1]), 0.01),
        (lambda a: lambda t: np.where((t > 0.3) & (t < 0.31), 1 + a, 1), 0.01),
        (lambda a: lambda t: 1 + a * np.exp(-(((t - 0.3) / 0.002) ** 2)), 0.002 * np.sqrt(np.pi)),
    ],
    ids=["table", "where", "bell"],
)
def test_a_pulse_of_the_height_zero(pulse, area, backward):
    def build(a):
        drift = pulse(a)
        forward = lf.SDE(0, 1, lambda t, x: drift(t), 1)
        return lf.FBSDE(forward, np.sin) if backward else (forward, np.sin)

    holds(Case(build, {"a": 0.0}, lambda a: np.sin(1 + a * area) * np.exp(-1 / 2), {"tol": area / 20}))


def test_the_entries_of_a_long_curve_move_together():
    calls, knots = [], np.linspace(0, 1, 256, endpoint=False)

    def build(drift):
        calls.append(drift)
        curve = lf.Table(knots, drift, "step")
        return lf.SDE(0, 1, lambda t, x: curve(t) * t, 0.1), lambda x: x

    found = lf.sensitivities(build, {"drift": np.cos(knots)}, tol=1e-4, rng=1, threads=1).first["drift"]
    np.testing.assert_allclose(found.value, (knots + 1 / 512) / 256, rtol=1e-5)
    assert len(calls) < 70


def test_many_outputs_and_entries_share_several_searches(monkeypatch):
    monkeypatch.setattr(searches, "_MOST_QUANTITIES", 6)
    holds(greek_cases.correlations(), 4)


@pytest.mark.parametrize("kind", ["Kou in prices", "Bermudan"])
def test_the_bits_are_the_same_anywhere(kind):
    case = greek_cases.KINDS[kind]()
    options = {"tol": 0.01, "rng": 1}
    here = flat(lf.sensitivities(case.build, case.at, **options, threads=1))
    with PicklingExecutor(2) as pool:
        for other in ({"threads": 2}, {"executor": pool}):
            np.testing.assert_array_equal(
                flat(lf.sensitivities(case.build, case.at, **options, **other)), here
            )


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_control_variates_and_sobol_points_bias_nothing(sampling):
    holds(greek_cases.basket_greeks(2), 10, sampling=sampling)


@settings(max_examples=10)
@given(st.lists(st.floats(-1, 1, allow_subnormal=False), min_size=4, max_size=4), st.floats(0.2, 3))
def test_any_reverting_state_with_jumps(numbers, rate):
    def build(numbers, rate):
        x0, reversion, sigma, mean = numbers
        forward = lf.SDE(x0, 1, lambda t, x: -reversion * x, sigma / 2, 1, lf.Merton(rate, mean / 2, 0.3))
        return forward, np.cos

    def price(numbers, rate):
        x0, reversion, sigma, mean = numbers
        u = np.exp(-reversion * (np.arange(1000) + 0.5) / 1000)
        exponent = lf.Merton(rate, mean / 2, 0.3).exponent(u) - (sigma * u) ** 2 / 8
        return np.exp(1j * x0 * np.exp(-reversion) + exponent.mean()).real

    holds(Case(build, {"numbers": np.array(numbers), "rate": rate}, price, {"tol": 0.03}))
