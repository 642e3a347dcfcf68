"""Forward equations that read the solution, and controls."""

import pickle
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import levyfbsde as lf
import reference
import reference_feedback
from executors import PicklingExecutor

NOISE, SIZES, RATES = 0.5, (0.5, -0.3), (1.0, 1.0)
TWO_SIZES = lf.CompoundPoisson(2, stats.rv_discrete(values=(SIZES, [0.5, 0.5])))
FREE = lf.Box(-np.inf, np.inf)
SMALL = {"steps": 8, "paths": 4000, "rng": 1}


def assert_solves(problem, right, tol, unsure=0.0):
    solution = lf.solve(problem, tol=tol, rng=1)
    assert np.all(solution.error.total <= tol)
    assert np.all(abs(solution.y0 - right) <= 1.5 * solution.error.total + unsure), (solution, right)
    return solution


def cost(t, x, y, z, gamma, control):
    return -(control**2) / 2


def steering(**forward):
    return lf.SDE(0.2, 1, lambda t, x, control: control, NOISE, **forward)


@pytest.fixture(scope="module")
def steered():
    return lf.solve(lf.FBSDE(steering(), np.sin, cost, controls=FREE), tol=0.002, rng=1)


def steered_value(t, x):
    """By Hopf and Cole's transform."""
    nodes, weights = special.roots_hermitenorm(80)
    ends = np.add.outer(x, NOISE * np.sqrt(1 - t) * nodes)
    return NOISE**2 * np.log(np.exp(np.sin(ends) / NOISE**2) @ weights / weights.sum())


def test_an_unbounded_control_is_the_slope_of_the_value(steered):
    assert abs(steered.y0 - steered_value(0, 0.2)) < 1.5 * steered.error.total
    x = np.linspace(0.1, 1, 5)
    slope = (steered_value(0.5, x + 1e-4) - steered_value(0.5, x - 1e-4)) / 2e-4
    np.testing.assert_allclose(steered.control(0.5, x), slope, atol=0.03)
    np.testing.assert_allclose(steered.y(0.5, x), steered_value(0.5, x), atol=0.02)


def test_paths_follow_the_control_and_earn_its_value(steered):
    paths = steered.simulate(20_000, rng=2)
    np.testing.assert_allclose(paths.control[:50], steered.control(paths.t, paths.x[:50]), atol=5e-3)
    earned = np.sin(paths.x[:, -1]) - paths.control[:, :-1] ** 2 / 2 @ np.diff(paths.t)
    assert abs(earned.mean() - steered.y0) < 4 * stats.sem(earned) + 0.005


def test_the_control_traces(steered):
    closed = lf.SDE(0.2, 1, steered.control, NOISE)
    mean = lf.expectation(closed, lambda x: x, steps=32, paths=20_000, rng=1)
    assert abs(mean.value - steered.simulate(20_000, rng=2).x[:, -1].mean()) < 0.03


def test_every_coefficient_reads_the_solution():
    equation = reference_feedback.Periodic(
        0.3,
        1,
        np.sin,
        lambda x, s: 0.6 * s.y + 0.4 * s.z - s.gamma,
        lambda x, s: 0.5 + 0.2 * s.y + 0.1 * np.tanh(s.z),
        lambda x, s: 1 + 0.4 * s.y,
        lambda x, s: 1 + 0.5 * np.tanh(s.y),
        lambda x, s: 0.5 * s.gamma - 0.1 * s.y,
        SIZES,
        RATES,
    )
    forward = lf.SDE(
        0.3,
        1,
        lambda t, x, y, z, gamma: 0.6 * y + 0.4 * z - gamma,
        lambda t, x, z, y: 0.5 + 0.2 * y + 0.1 * np.tanh(z),
        lambda t, x, *, y: 1 + 0.4 * y,
        TWO_SIZES,
        intensity=lambda t, x, y: 1 + 0.5 * np.tanh(y),
    )
    problem = lf.FBSDE(forward, np.sin, lambda t, x, y, z, gamma: 0.5 * gamma - 0.1 * y, rho=1)
    assert_solves(problem, reference_feedback.solve(equation), 0.002)


@pytest.mark.parametrize(("sense", "choices"), [("max", False), ("min", True)])
def test_every_coefficient_and_the_integrand_read_the_control(sense, choices):
    controls = (-1, 0, 0.5) if choices else tuple(np.linspace(-1, 1, 21))
    sign = 1 if sense == "max" else -1
    equation = reference_feedback.Periodic(
        0.3,
        1,
        np.sin,
        lambda x, s: 0.5 * s.control,
        lambda x, s: 0.5 + 0.2 * s.control,
        lambda x, s: 1 - 0.4 * s.control,
        lambda x, s: 1 + 0.5 * s.control,
        lambda x, s: 0.3 * s.control * s.gamma - sign * s.control**2 / 2,
        SIZES,
        RATES,
        controls=controls,
        smooth=not choices,
        sign=sign,
    )
    forward = lf.SDE(
        0.3,
        1,
        lambda t, x, control: 0.5 * control,
        lambda t, x, control: 0.5 + 0.2 * control,
        lambda t, x, e, control: (1 - 0.4 * control) * e,
        TWO_SIZES,
        intensity=lambda t, x, control: 1 + 0.5 * control,
    )
    problem = lf.FBSDE(
        forward,
        np.sin,
        lambda t, x, y, z, gamma, control: gamma - sign * control**2 / 2,
        integrand=lambda t, x, change, e, control: 0.3 * control * change,
        controls=controls if choices else lf.Box(-1, 1),
        sense=sense,
    )
    assert_solves(problem, reference_feedback.solve(equation), 0.003)


def test_mertons_share_under_infinitely_many_jumps():
    levy = lf.VarianceGamma(0.2, 0.2, -0.14)
    e = np.outer([-1, 1], np.geomspace(1e-6, 4, 4000))
    masses = np.exp(-3.5 * e - np.sqrt(3.5**2 + 250) * abs(e)) / 0.2 * np.log(4e6) / 3999

    def growth(u):
        return -0.05 * u + 0.01 * u**2 + np.sum(masses * (1 / (1 + u * np.expm1(e)) - 1 + u * np.expm1(e)))

    best = optimize.minimize_scalar(growth, bounds=(0, 1))
    forward = lf.SDE(
        1,
        1,
        lambda t, x, control: 0.05 * control * x,
        lambda t, x, control: 0.1 * control * x,
        lambda t, x, e, *, control: control * x * np.expm1(e),
        levy,
    )
    solution = assert_solves(
        lf.FBSDE(forward, lambda x: -1 / x, controls=lf.Box(0, 1)), -np.exp(best.fun), 1e-4
    )
    assert np.quantile(abs(solution.simulate(500, rng=1).control[:, :-1] - best.x), 0.9) < 0.02


FEATURES = {
    "domain": ({"domain": lambda t, x: x + 0.3}, {"boundary": -0.5}),
    "events": ({"events": [([0.5], lambda t, x: 0.5 * x - 0.3)]}, {}),
    "obstacle": ({}, {"obstacle": lambda t, x: 0.4 - 0.5 * x, "exercise": [0.25, 0.5, 0.75]}),
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("kind", ["control", "coupled"])
def test_feedback_beside_other_features(kind, feature):
    """A drift b is the driver b z / NOISE."""
    forward, backward = FEATURES[feature]
    if kind == "control":
        drift, speed = (lambda t, x, control: control), lambda y, z: 0.4 * np.sign(z)
        own = backward | {"controls": lf.Box(-0.4, 0.4)}
    else:
        drift, speed, own = (lambda t, x, y: 0.6 * y), lambda y, z: 0.6 * y, backward
    driver = lambda t, x, y, z, gamma: speed(y, z) * z / NOISE
    equation = reference.Equation(0.2, 1, (-3, 3), np.sin, 0, NOISE, driver=driver, **forward, **backward)
    right, unsure = reference.solve(equation, cells=60, steps=12)
    assert_solves(lf.FBSDE(lf.SDE(0.2, 1, drift, NOISE, **forward), np.sin, **own), right, 0.005, unsure)


def test_a_system_moves_the_state():
    terminal, speed = lambda x: [np.sin(x), np.cos(x)], lambda y, z: y[0] - 0.5 * y[1] + 0.5 * z[1]
    driver = lambda t, x, y, z, gamma: speed(y, z) * z / NOISE
    right, unsure = reference.solve(
        reference.Equation(0.2, 1, (-4, 4), terminal, 0, NOISE, driver=driver), 60
    )
    forward = lf.SDE(0.2, 1, lambda t, x, y, z: speed(y, z), NOISE)
    assert_solves(lf.FBSDE(forward, terminal), right, 0.003, unsure)


def test_twenty_controls_with_a_cost_that_couples_them():
    """The value is linear in x, so the best control is constant. Some of its entries are on a bound."""
    gains, mixing = np.sin(np.arange(1, 21)), np.eye(20) + 0.3
    loss = lambda u: u @ mixing @ u / 2 - gains @ u
    best = optimize.minimize(loss, np.zeros(20), bounds=[(-0.5, 0.5)] * 20, tol=1e-14)
    forward = lf.SDE(0, 1, lambda t, x, control: gains @ control, NOISE)
    driver = lambda t, x, y, z, gamma, control: -np.sum(control * (mixing @ control), axis=0) / 2
    solution = lf.solve(lf.FBSDE(forward, lambda x: x, driver, controls=lf.Box([-0.5] * 20, 0.5)), **SMALL)
    assert solution.y0 == pytest.approx(-best.fun, rel=1e-3)
    np.testing.assert_allclose(solution.control(0.5, 2.0), best.x, atol=0.01)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.floats(-3, 3), st.floats(-2, 2), st.floats(0.01, 3), st.sampled_from([1, 1.5, 2, 4]))
def test_the_best_constant_control_is_found_in_any_box(gain, lower, width, power):
    controls = np.linspace(lower, lower + width, 100_001)
    driver = lambda t, x, y, z, gamma, control: -(abs(control) ** power)
    problem = lf.FBSDE(steering(), lambda x: gain * x, driver, controls=lf.Box(lower, lower + width))
    best = np.max(gain * controls - abs(controls) ** power)
    assert lf.solve(problem, **SMALL).y0 == pytest.approx(0.2 * gain + best, abs=2e-3, rel=2e-3)


def test_a_prize_far_from_the_uncontrolled_paths_is_found():
    """The constant control 3 earns 6 - 9 / 2, and so little noise adds nothing."""
    forward = lf.SDE(0, 1, lambda t, x, control: control, 0.05)
    assert_solves(lf.FBSDE(forward, lambda x: 3 * np.maximum(x - 1, 0), cost, controls=FREE), 1.5, 0.01)


def test_noise_is_switched_on_for_a_prize_on_the_boundary():
    forward = lf.SDE(1, 1, 0, lambda t, x, control: control, domain=lambda t, x: x)
    assert_solves(lf.FBSDE(forward, 0, boundary=1, controls=[0, 1]), 2 * special.ndtr(-1), 0.01)


def test_a_rate_of_jumps_is_switched_off_at_the_goal():
    """Each jump costs 1, so it pays to go at full speed until the third."""
    levy = lf.CompoundPoisson(1, 1)
    forward = lf.SDE(0, 1, levy=levy, intensity=lambda t, x, control: control, compensated=False)
    driver = lambda t, x, y, z, gamma, control: -control
    problem = lf.FBSDE(forward, lambda x: 100.0 * (x > 2.5), driver, controls=lf.Box(0, 12))
    reached = stats.poisson(12).sf([0, 1, 2])
    assert_solves(problem, 100 * reached[-1] - reached.sum(), 0.3, unsure=0.01)


def test_a_front_arrives_from_afar():
    """It moves at the mean of y on its two sides, 1.5, and so passes x0."""
    problem = lf.FBSDE(lf.SDE(0, 1, lambda t, x, y: y, 0.3), lambda x: 1.5 * (1 + np.tanh(8 * (x - 0.7))))
    with warnings.catch_warnings(action="ignore"):  # y is flat along the paths, so any error looks large
        assert_solves(problem, 3, 0.01, unsure=1e-3)


def test_starts_share_one_control():
    starts = np.array([-0.5, 0.2, 1])
    solution = lf.solve(lf.FBSDE(steering(), np.sin, cost, controls=FREE), tol=0.005, start=starts, rng=1)
    assert np.all(abs(solution.y0 - steered_value(0, starts)) < 1.5 * solution.error.total)


def untraced_drift(t, x, control):
    return np.array(control, dtype=float)


def test_a_callback_gives_the_traced_answer():
    with pytest.warns(lf.PerformanceWarning):
        forward = lf.FBSDE(lf.SDE(0.2, 1, untraced_drift, NOISE), np.sin, cost, controls=FREE)
    traced = lf.solve(lf.FBSDE(steering(), np.sin, cost, controls=FREE), **SMALL)
    assert lf.solve(forward, **SMALL).y0 == pytest.approx(traced.y0, abs=1e-3)


@pytest.mark.parametrize("controls", [None, lf.Box([-1, 0], [1, np.inf]), [[-1, 0, 1], [0, 1, 0]]])
def test_solutions_are_saved_and_sent_with_the_same_bits(controls, tmp_path):
    if controls is None:
        problem = lf.FBSDE(lf.SDE([0, 1], 1, lambda t, x, y: y / 4, NOISE), lambda x: np.sin(x[0] + x[1]))
    else:
        forward = lf.SDE([0, 1], 1, lambda t, x, control: control, NOISE, levy=TWO_SIZES)
        driver = lambda t, x, y, z, gamma, control: -np.sum(control**2, axis=0)
        problem = lf.FBSDE(forward, lambda x: np.sin(x[0] + x[1]), driver, controls=controls)
    solution = lf.solve(problem, **SMALL, threads=2)
    with PicklingExecutor(2) as executor:
        assert (
            lf.solve(pickle.loads(pickle.dumps(problem)), **SMALL, threads=1, executor=executor).y0
            == solution.y0
        )
    solution.save(tmp_path / "solution.npz")
    paths = solution.simulate(5, rng=1)
    for copy in (lf.load(tmp_path / "solution.npz"), pickle.loads(pickle.dumps(solution))):
        again = copy.simulate(5, rng=1)
        for name in ("x", "y", "z", "control"):
            np.testing.assert_array_equal(getattr(again, name), getattr(paths, name))


@pytest.mark.parametrize(
    ("forward", "terminal"),
    [
        (lf.SDE(0, 3, lambda t, x, y: y, 0.01), np.sin),  # a shock at t = 2
        (lf.SDE(0.5, 2, lambda t, x, y: y, 0.3), lambda x: x),  # y = x / (t - 1)
        (lf.SDE(0, 1, 0, lambda t, x, z: 0.3 + 1.5 * z), lambda x: x),
    ],
)
def test_an_iteration_that_does_not_contract_is_refused(forward, terminal):
    with pytest.raises(lf.NumericalError, match="does not contract"):
        lf.solve(lf.FBSDE(forward, terminal), steps=16, paths=4000, rng=1)


@pytest.mark.parametrize(("driver", "sense"), [(None, "max"), (cost, "min")])
def test_a_hamiltonian_without_an_optimum_is_refused(driver, sense):
    with pytest.raises(ValueError, match=f"no finite {sense}imum"):
        lf.solve(lf.FBSDE(steering(), np.sin, driver, controls=FREE, sense=sense), tol=0.01)


def controlled(**changes):
    return lf.FBSDE(steering(), **{"terminal": np.sin, "controls": lf.Box(0, 1)} | changes)


REFUSED = {
    "lambda t, x, \\*, control.*u is no such name": lambda: lf.SDE(0, 1, lambda t, x, u: u),
    "drift asks for control, but controls is None": lambda: controlled(controls=None),
    "driver asks for control": lambda: lf.FBSDE(lf.SDE(0, 1), np.sin, cost),
    "size of the jump, but it is called y": lambda: lf.SDE(
        0, 1, lambda t, x, y: y, jump=lambda t, x, y: y, levy=TWO_SIZES
    ),
    "reads gamma, but rho is None": lambda: lf.FBSDE(
        lf.SDE(0, 1, lambda t, x, gamma: gamma, levy=TWO_SIZES), 0
    ),
    "controls need a scalar Y": lambda: controlled(terminal=lambda x: [x, x]),
    "lower must be at or below upper": lambda: lf.Box(1, 0),
    "controls must be a Box": lambda: controlled(controls=[0, np.inf]),
    "sense": lambda: controlled(sense="least"),
    "Solution.simulate": lambda: lf.simulate(steering(), 4, 10),
    "has feedback": lambda: lf.expectation(steering(), np.sin, tol=0.1),
    "default scheme": lambda: lf.solve(controlled(), **SMALL, scheme="implicit"),
    "convergence takes no controls": lambda: lf.convergence(controlled(), [2, 4], 4, 100),
    "check probes": lambda: lf.check(controlled()),
    "upper_bound": lambda: lf.solve(controlled(obstacle=0.5, exercise=[0.5]), **SMALL).upper_bound(),
    "has no controls": lambda: lf.solve(lf.FBSDE(lf.SDE(0, 1, 0, 1), np.sin), **SMALL).control(0, 0),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()


def test_a_parameter_with_a_default_asks_for_nothing():
    paths = lf.simulate(lf.SDE(0, 1, lambda t, x, y=2, *, control=3: y * control), 2, 1)
    assert paths.x[0, -1] == pytest.approx(6)
