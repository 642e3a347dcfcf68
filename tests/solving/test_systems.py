"""Y with several components, obstacles that read them, and ceilings."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import linalg, stats

import levyfbsde as lf
import reference

BROWNIAN = lf.SDE(0.2, 1, diffusion=0.5)
JUMPS = lf.CompoundPoisson(3, 0.4)
DATES = np.arange(1, 6) / 5
RATES, IN_Z, IN_GAMMA = np.array([[[-1, 1], [0.5, -0.7]], [[0.2, 0.6], [-0.5, 0]], [[0, -0.4], [0.3, 0.1]]])


def discount(t, x, y, z, gamma):
    return -0.1 * y


def linear(t, x, y, z, gamma):
    return RATES @ y + IN_Z @ z + IN_GAMMA @ gamma


def waves(driver=linear, **weight):
    """Each component is a multiple of exp(ix), so a matrix exponential solves it."""
    turn = np.expm1(0.4j)
    matrix = RATES + 0.5j * IN_Z + 3 * 0.5 * turn * IN_GAMMA + (-0.125 + 3 * (turn - 0.4j)) * np.eye(2)
    wave = linalg.expm(matrix) @ [-1j, 2] * np.exp(0.2j)
    forward = lf.SDE(0.2, 1, diffusion=0.5, levy=JUMPS)
    problem = lf.FBSDE(forward, lambda x: [np.sin(x), 2 * np.cos(x)], driver, **(weight or {"rho": 0.5}))
    return problem, wave.real, (0.5j * wave).real, (1.5 * turn * wave).real


def swing_actions(t, x, y):
    return [x, x + y[0], x + y[1]]


@pytest.fixture(scope="module")
def swing():
    problem = lf.FBSDE(BROWNIAN, [0, 0, 0], discount, obstacle=swing_actions, exercise=DATES)
    return lf.solve(problem, tol=0.003, rng=1)


def by_differences(terminal, forward=None, **backward):
    equation = reference.Equation(
        0.2, 1, (-3, 3), terminal, diffusion=0.5, homogeneous=True, **backward, **forward or {}
    )
    return reference.solve(equation, cells=120, steps=10)


@pytest.mark.parametrize("weight", [{}, {"integrand": lambda t, x, change, e: change / 2}])
def test_components_read_each_others_y_z_and_gamma(weight):
    problem, y0, z0, gamma0 = waves(**weight)
    solution = lf.solve(problem, tol=0.002, rng=1)
    assert np.all(solution.error.total <= 0.002)
    assert np.all(abs(solution.y0 - y0) < 2 * solution.error.total)
    assert np.all(abs(solution.z0 - z0) < 2 * solution.z0_error)
    assert np.all(abs(solution.gamma0 - gamma0) < 2 * solution.gamma0_error)
    assert solution.z(0, 0.2) == pytest.approx(z0, abs=0.03)
    assert solution.gamma(0, [0.2])[:, 0] == pytest.approx(gamma0, abs=0.03)


@pytest.mark.filterwarnings("ignore:the basis fits badly")
@pytest.mark.parametrize("order", [1, 2])
def test_fresh_paths_correct_a_poor_fit_through_the_couplings(order):
    problem, *_ = waves()
    good, poor = (
        lf.solve(problem, 32, paths, order=order, basis=basis, rng=1)
        for paths, basis in ((8000, None), (60_000, lf.Polynomial(1)))
    )
    assert np.all(abs(poor.y0 - good.y0) < 4 * poor.standard_error + 0.01)
    assert abs(poor.y(0.5, 0.2) - good.y(0.5, 0.2)).max() > 0.1


def test_an_untraced_driver_gives_the_same():
    def untraced(t, x, y, z, gamma):
        return linear(t, x, np.array(y, float), z, gamma)

    with pytest.warns(lf.PerformanceWarning):
        problem, *_ = waves(untraced)
    slow, fast = (lf.solve(one, 8, 2000, order=2, rng=1) for one in (problem, waves()[0]))
    assert slow.y0 == pytest.approx(fast.y0, abs=1e-5)


def test_vector_states_have_z_by_component_and_brownian_motion():
    def driver(t, x, y, z, gamma):
        return [z[1][0], -z[0][1], y[0] - y[2]]

    forward = lf.SDE([0.1, 0.2], 1, diffusion=[0.3, 0.6])
    problem = lf.FBSDE(forward, lambda x: [x[0] ** 2 + x[1], 2 * x[0], 0], driver)
    solution = lf.solve(problem, tol=0.002, rng=1)
    # y[0] is x0² + x1 + 0.69 (1 - t), and y[2] its average along the path at the rate 1.
    expected = [0.9, 0.2 - 0.6, 0.9 * (1 - 1 / np.e) - 0.6 * (1 - 2 / np.e)]
    assert np.all(abs(solution.y0 - expected) < 2 * solution.error.total + 1e-6)
    assert solution.z0[:2] == pytest.approx(np.array([[0.06, 0.6], [0.6, 0]]), abs=0.01)
    assert solution.z(0.5, np.zeros((2, 5))).shape == (3, 2, 5)
    assert solution.gamma0.shape == (3,)


def test_a_swing_agrees_with_finite_differences(swing):
    right = by_differences([0, 0, 0], driver=discount, obstacle=swing_actions, exercise=DATES, reads_y=True)
    assert np.all(abs(swing.y0 - right.y0) < 2 * swing.error.total + right.error)
    bound = swing.upper_bound(rng=1)
    assert np.all(bound.value > right.y0 - 4 * bound.standard_error - right.error)
    assert np.all(bound.value < right.y0 + 4 * bound.standard_error + 0.003)


def switch(t, x, y):
    return [y[1] - 0.05, y[0] - 0.1]


def running(t, x, y, z, gamma):
    return [0, x]


DECISIONS = {
    "game": (np.abs, {}, {"obstacle": lambda t, x, y: abs(x), "ceiling": lambda t, x, y: abs(x) + 0.1}),
    "ceiling": (np.sin, {}, {"ceiling": lambda t, x, y: 0.5 * y + x * x}),
    "lottery": ([0, 0], {}, {"driver": running, "obstacle": lambda t, x, y: (y[0] + y[1]) / 2 - 0.02}),
    "no action": ([0, 0], {}, {"driver": running, "obstacle": lambda t, x, y: [-np.inf, y[0]]}),
    "domain": (
        [0, 0],
        {"domain": lambda t, x: [x + 0.5, 1 - x]},
        {"driver": running, "obstacle": switch, "boundary": lambda t, x: [0.1, x / 4]},
    ),
    "events": (
        [0, 0],
        {"events": [([0.4, 0.6], lambda t, x: x / 2 - 0.2)]},
        {"driver": running, "obstacle": switch},
    ),
}


@pytest.mark.parametrize("start", [[], [0]], ids=["later", "at once"])
@pytest.mark.parametrize("name", DECISIONS)
def test_decisions_agree_with_finite_differences(name, start):
    terminal, forward, backward = DECISIONS[name]
    backward = backward | {"exercise": [*start, *DATES]}
    solution = lf.solve(
        lf.FBSDE(lf.SDE(0.2, 1, diffusion=0.5, **forward), terminal, **backward), tol=0.003, rng=1
    )
    right = by_differences(terminal, forward, **backward, reads_y=True)
    assert np.all(abs(solution.y0 - right.y0) <= 2 * solution.error.total + right.error + 1e-9)
    if "ceiling" not in backward and not start:
        bound = solution.upper_bound(64, rng=1)
        assert np.all(abs(bound.value - right.y0) < 4 * bound.standard_error + right.error + 0.003)


def test_the_loss_of_poor_decisions_is_in_the_error():
    def actions(t, x, y):
        return [np.sin(4 * x), np.sin(4 * x) + y[0]]

    backward = {"obstacle": actions, "exercise": DATES}
    right = by_differences([0, 0], **backward, reads_y=True).y0
    with pytest.warns(lf.AccuracyWarning):
        poor = lf.solve(lf.FBSDE(BROWNIAN, [0, 0], **backward), tol=0.002, basis=lf.Polynomial(0), rng=1)
    assert np.all(right - poor.y0 > 0.004)
    assert np.all(right - poor.y0 < poor.error.total)
    bound = poor.upper_bound(rng=1)
    assert np.all(bound.value > right - 4 * bound.standard_error)


def test_the_bound_takes_exercise_at_an_event():
    events = [([0.4], lambda t, x: x - 0.3)]
    backward = {"driver": discount, "obstacle": lambda t, x: x, "exercise": DATES}
    solution = lf.solve(
        lf.FBSDE(lf.SDE(0.2, 1, diffusion=0.5, events=events), 0, **backward), 5, 20_000, rng=1
    )
    bound, right = solution.upper_bound(rng=1), by_differences(0, {"events": events}, **backward)
    assert abs(bound.value - right.y0) < 4 * bound.standard_error + right.error + 0.001
    paths = solution.simulate(2000, rng=1)
    assert np.mean(paths.exercise_time == 0.4) > 0.3


def test_continuation_is_y_before_the_action(swing):
    x = np.linspace(-0.5, 1, 7)
    going_on = swing.continuation(0.4, x)
    actions = np.array(swing_actions(0.4, x, going_on))
    assert swing.y(0.4, x) == pytest.approx(np.maximum(going_on, actions))
    assert np.array_equal(swing.exercise_region(0.4, x), actions >= going_on)
    assert swing.continuation(1, x) == pytest.approx(np.zeros((3, 7)))
    assert swing.y(1, x) == pytest.approx(np.tile(np.maximum(x, 0), (3, 1)))
    assert np.array_equal(swing.continuation(0.2 + 1e-3, x), swing.y(0.2 + 1e-3, x))


def test_simulated_actions_earn_the_value(swing):
    paths = swing.simulate(20_000, rng=1, save_at=[0, *DATES], component=2)
    assert paths.y.shape == (3, 20_000, 6)
    assert np.all(paths.component[:, 0] == 2)
    used = -np.diff(paths.component)
    assert set(used.ravel()) == {0, 1}
    earned = (used * paths.x[:, 1:]) @ np.exp(-0.1 * DATES)
    assert abs(earned.mean() - swing.y0[2]) < 4 * earned.std() / np.sqrt(earned.size) + 0.003
    assert np.array_equal(paths.exercise_time, np.where(used, DATES, np.inf).min(axis=1))
    assert swing.simulate(8, rng=1, save_at=[0.5, 0.1]).t.tolist() == [0.5, 0.1]


def test_a_system_is_saved_and_pickled(swing, tmp_path):
    swing.save(tmp_path / "swing.npz")
    for copy in (lf.load(tmp_path / "swing.npz"), pickle.loads(pickle.dumps(swing))):
        assert repr(copy) == repr(swing)
        assert np.array_equal(copy.error.total, swing.error.total)
        assert np.array_equal(copy.y([0, 0.4, 0.59], 0.3), swing.y([0, 0.4, 0.59], 0.3))
    paths = swing.simulate(8, rng=1)
    assert np.array_equal(pickle.loads(pickle.dumps(paths)).component, paths.component)


def test_threads_and_executors_change_no_bit():
    problem = pickle.loads(pickle.dumps(waves()[0]))
    with ThreadPoolExecutor(2) as pool:
        one, other = (
            lf.solve(problem, 4, 9000, rng=1, **how) for how in ({"threads": 1}, {"executor": pool})
        )
    assert np.array_equal(one.y0, other.y0)


def test_starts_come_after_the_components():
    problem = lf.FBSDE(BROWNIAN, lambda x: [x, x * x], lambda t, x, y, z, gamma: [y[1], 0])
    x = np.array([-1, 0, 1])
    solution = lf.solve(problem, start=x, tol=0.002, rng=1)
    assert solution.y0 == pytest.approx(np.array([x + x * x + 0.25, x * x + 0.25]), abs=0.004)


def test_a_system_is_plotted(swing):
    pytest.importorskip("matplotlib").use("agg")
    assert [line.get_label() for line in swing.plot().lines][:3] == ["y[0]", "y[1]", "y[2]"]


@pytest.mark.parametrize("name", ["driver", "obstacle", "ceiling"])
def test_unequal_numbers_of_components_are_refused(name):
    with pytest.raises(ValueError, match=rf"{name} must give one value, or shape \(2,\).*got shape \(3,\)"):
        lf.FBSDE(BROWNIAN, [0, 0], **{name: lambda t, x, *others: [x, x, x]})


def test_a_ceiling_below_the_obstacle_is_refused():
    problem = lf.FBSDE(BROWNIAN, np.sin, obstacle=lambda t, x: x, ceiling=1)
    with pytest.raises(
        ValueError, match=r"ceiling must not lie below obstacle, but it is 1 against .* at t = 1, x = "
    ):
        lf.solve(problem, 4, 1000, rng=1)


@pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")
def test_what_does_not_take_a_system_says_so(swing):
    coupled = lf.FBSDE(BROWNIAN, [0, 1], lambda t, x, y, z, gamma: y[::-1], obstacle=lambda t, x: x)
    concave = lf.FBSDE(BROWNIAN, [0, 1], obstacle=lambda t, x, y: np.minimum(y[0], y[1]) + x)
    for call, text in [
        (
            lambda: lf.solve(swing.problem, 5, 1000, scheme="implicit"),
            "several components of Y needs the default",
        ),
        (lambda: lf.convergence(swing.problem, [5, 10], paths=100), "convergence takes no system"),
        (lambda: lf.solve(coupled, 20, 1000, order=2, rng=1).upper_bound(), "may couple the components"),
        (lambda: lf.solve(concave, 1, 1000, order=2, rng=1).upper_bound(), "maximum of terms"),
        (lambda: swing.simulate(8, component=3), "component must be an integer from 0 to 2, got 3"),
        (lambda: swing.simulate(8, save_at=2), r"the times in save_at must lie in \[0, T\]"),
    ]:
        with pytest.raises(ValueError, match=text):
            call()
    assert "system" in lf.check(swing.problem).promise


def test_a_solutions_functions_trace(swing):
    """E y(t, X_t) is y0 grown at the rate of discount, up to the first date."""
    estimate = lf.expectation(BROWNIAN, lambda x: swing.y(0.2, x), at=0.2, tol=0.01, rng=1)
    assert estimate.value == pytest.approx(swing.y0 * np.exp(0.02), abs=0.02)

    def driver(t, x, y, z, gamma):
        return swing.y(t, x)[2] + swing.gamma(t, x)[0] + 0 * swing.z(t, swing.y(t, x)[0])[1]

    problem = pickle.loads(pickle.dumps(lf.FBSDE(lf.SDE(0.2, 0.15, diffusion=0.5), 0, driver)))
    outer = lf.solve(problem, tol=2e-4, rng=1)
    assert outer.y0 == pytest.approx(swing.y0[2] * np.expm1(0.015) / 0.1, abs=0.002)


def test_a_traced_solution_steers_paths_as_its_direct_calls_do():
    inner = lf.solve(
        lf.FBSDE(lf.SDE([0, 1], 1, diffusion=0.3), lambda x: np.sin(x[0]) * x[1]), 4, 4000, rng=1
    )
    steered = lf.SDE([0, 1], 1, lambda t, x: -inner.z(t, [x[0], x[1] + inner.y(t, x) / 9]), 0.1)
    again = lf.SDE([0, 1], 1, lambda t, x: pickle.loads(pickle.dumps(steered)).drift(t, x), 0.1)
    start = np.array([0.0, 1.0])
    move = -inner.z(0, [0, 1 + inner.y(0, start) / 9])
    plain = lf.simulate(lf.SDE(start, 1, move, 0.1), 1, 8, rng=1, save_at=1).x
    for sde in (steered, again):
        assert lf.simulate(sde, 1, 8, rng=1, save_at=1).x == pytest.approx(plain)


def test_the_units_of_a_component_make_no_driver_steep():
    def driver(t, x, y, z, gamma):
        return [z[1] / 2000, 500 * z[0]]

    solution = lf.solve(
        lf.FBSDE(BROWNIAN, lambda x: [np.sin(x), 1000 * np.sin(x)], driver), rtol=0.005, rng=1
    )
    assert solution.y0 == pytest.approx(np.array([1, 1000]) * np.sin(0.45) * np.exp(-0.125), rel=0.01)


def test_a_swing_on_two_factors_that_each_step_forgets():
    """The price is drawn anew for each date, so the value is a recursion on normal calls."""
    forward = lf.SDE([0, 0], 1, lambda t, x: -100 * x, [0.6 * 200**0.5, 0.8 * 200**0.5])
    problem = lf.FBSDE(
        forward, [0] * 3, obstacle=lambda t, x, y: swing_actions(t, x[0] + x[1], y), exercise=DATES
    )
    values = np.zeros(4)
    for _ in DATES:
        strikes = np.diff(values)
        values[1:] += stats.norm.pdf(strikes) - strikes * stats.norm.sf(strikes)
    solution = pickle.loads(pickle.dumps(lf.solve(problem, tol=0.01, rng=1)))
    assert np.all(abs(solution.y0 - values[1:]) < 2 * solution.error.total)
    assert np.all(solution.error.time == 0)
    bound = solution.upper_bound(64, rng=1)
    assert np.all(abs(bound.value - values[1:]) < 4 * bound.standard_error + 0.01)


def test_a_constant_may_rule_an_action_out():
    problem = lf.FBSDE(BROWNIAN, [0, 1], obstacle=[-np.inf, 2], ceiling=np.inf, exercise=DATES)
    assert lf.solve(problem, 5, 1000, rng=1).y0 == pytest.approx([0, 2])


@pytest.mark.parametrize("seed", [2, 3])
def test_a_switch_that_few_paths_take(seed):
    switch = lambda t, x, y: [y[1] - 250, -np.inf]
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=1), lambda x: [0 * x, 100 * x], obstacle=switch, exercise=[0.5])
    found, edge = lf.solve(problem, tol=0.01, rng=seed), 2.5 / 0.5**0.5
    exact = 100 * 0.5**0.5 * (stats.norm.pdf(edge) - edge * stats.norm.sf(edge))
    assert abs(found.y0[0] - exact) <= 2 * found.error.total[0]


def test_the_choice_at_an_event_reads_the_state_before_it():
    forward = lf.SDE(0.2, 1, diffusion=0.5, events=[([0.5], lambda t, x: x - 0.3)])
    problem = lf.FBSDE(forward, lambda x: 2 * x, obstacle=lambda t, x: x, exercise=[0.5])
    solution, x = lf.solve(problem, tol=0.01, rng=1), np.array([0, 0.5, 0.7, 1])
    np.testing.assert_allclose(solution.continuation(0.5, x), 2 * (x - 0.3), atol=0.01)
    assert solution.exercise_region(0.5, x).tolist() == [True, True, False, False]


@pytest.mark.parametrize("rights", [1, 2])
def test_poor_decisions_before_events_are_in_the_error(rights):
    """The events only move the frame, and a constant cannot follow the values of going on."""

    def problem(shift, **events):
        put = lambda t, x: np.maximum(-x - shift * (5 * t - 1), 0)
        actions = (lambda t, x, y: [put(t, x), put(t, x) + y[0]]) if rights > 1 else put
        forward = lf.SDE(0.2, 1, diffusion=0.5, **events)
        return lf.FBSDE(forward, [0] * rights, discount, obstacle=actions, exercise=DATES)

    right = lf.solve(problem(-0.02), tol=5e-4, rng=1).y0
    shifted = problem(0, events=[(DATES, lambda t, x: x - 0.02)])
    with pytest.warns(lf.AccuracyWarning):
        poor = lf.solve(shifted, tol=1e-3, basis=lf.Polynomial(0), rng=1)
    assert np.all(abs(poor.y0 - right) < 2 * poor.error.total)


@pytest.mark.parametrize(("name", "sign", "seed"), [("obstacle", 1, 1), ("ceiling", -1, 2)])
def test_a_rare_jump_that_only_an_action_pays_on(name, sign, seed):
    forward = lf.SDE(0, 1, diffusion=0.05, levy=lf.CompoundPoisson(2e-4, -1.0), compensated=False)
    action = {name: lambda t, x: sign * np.where(x < -0.5, 1000, -1)}
    solution = lf.solve(lf.FBSDE(forward, np.sin, exercise=[0.5], **action), tol=0.1, rng=seed)
    assert abs(solution.y0 - sign * 0.1) < 2 * solution.error.total


def test_a_rare_payoff_reaches_another_component_in_its_units():
    problem = lf.FBSDE(
        BROWNIAN, lambda x: [1e-2 * (x > 2.1), np.sin(x)], lambda t, x, y, z, gamma: [0, 1e6 * y[0]]
    )
    solution = lf.solve(problem, tol=0.5, rng=1)
    right = 1e4 * stats.norm.sf(3.8) + np.sin(0.2) * np.exp(-1 / 8)
    assert abs(solution.y0[1] - right) < 2 * solution.error.total[1]


def test_each_component_gets_the_terms_that_it_needs():
    """The last is the better of the others at half time."""
    problem = lf.FBSDE(
        lf.SDE([0, 0], 1, diffusion=1),
        lambda x: [*np.exp(x / 2), 0],
        obstacle=lambda t, x, y: [-np.inf, -np.inf, np.maximum(y[0], y[1])],
        exercise=[0.5],
    )
    solution = lf.solve(problem, tol=0.01, rng=1)
    assert abs(solution.y0[2] - 2 * np.exp(1 / 8) * stats.norm.cdf(0.25)) < 2 * solution.error.total[2]


def test_no_action_is_taken_for_nothing():
    problem = lf.FBSDE(BROWNIAN, [0, 0], obstacle=lambda t, x: np.maximum(x, 0), exercise=[1])
    paths = lf.solve(problem, 2, 1000, rng=1).simulate(100, rng=2)
    np.testing.assert_array_equal(np.isinf(paths.exercise_time), paths.x[:, -1] < 0)


def test_a_reward_at_the_horizon_is_no_misfit_of_the_terminal_function():
    put, driver = lambda x: np.maximum(-x, 0), lambda t, x, y, z, gamma: abs(z)
    solution = lf.solve(
        lf.FBSDE(BROWNIAN, 0, driver, obstacle=lambda t, x: put(x), exercise=[1]), tol=0.01, rng=1
    )
    assert abs(solution.y0 - 0.3 * stats.norm.cdf(0.6) - 0.5 * stats.norm.pdf(0.6)) < 2 * solution.error.total


def test_a_solution_that_another_problem_reads_far_beyond_its_paths(swing):
    far, inner = lf.SDE(20, 1, diffusion=0.5), lambda x: swing.y(0.4, x)[0]
    with pytest.warns(lf.AccuracyWarning, match="terminal reads a solution .* far beyond"):
        lf.solve(lf.FBSDE(far, inner), 2, 1000, rng=1)
    acts = lf.expectation(
        BROWNIAN, lambda x: swing.exercise_region(0.2, x)[0], 0.2, steps=1, paths=4000, rng=1
    )
    assert abs(acts.value - np.mean(swing.simulate(4000, rng=2).exercise_time == 0.2)) < 0.04
