"""`solve` at order 2, and the grids and states on which it works."""

import numpy as np
import pytest

import cases
import levyfbsde as lf
import problems
from solution_checks import assert_y0

pytestmark = pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")


def hidden(function):
    return lambda *arguments: function(*(np.asarray(a, float) for a in arguments))


def untraced_sine():
    problem, sde = problems.sine(), problems.sine().forward
    forward = lf.SDE(0.3, 1, hidden(sde.drift), hidden(sde.diffusion), hidden(sde.jump), sde.levy)
    return cases.Case(
        lf.FBSDE(forward, hidden(problem.terminal), hidden(problem.driver), problems.rho), problems.SINE.y0
    )


def rotating():
    """Noise that does not commute, with a driver made so that y = sin(x[0] + x[1] + t)."""

    def diffusion(t, x):
        return [[0.4 * np.cos(x[1]), 0.2], [0.1, 0.4 * np.sin(x[0])]]

    def driver(t, x, y, z, gamma):
        (a, b), (c, d), phase = *diffusion(t, x), x[0] + x[1] + t
        change = (1 - x[0] + np.sin(x[0])) * np.cos(phase) - ((a + c) ** 2 + (b + d) ** 2) * np.sin(phase) / 2
        return np.sin(2 * y) + z[0] - np.sin(2 * np.sin(phase)) - (a + c) * np.cos(phase) - change

    forward = lf.SDE([0.3, 0.1], 1, lambda t, x: [-x[0], np.sin(x[0])], diffusion)
    return cases.Case(lf.FBSDE(forward, lambda x: np.sin(x[0] + x[1] + 1), driver), np.sin(0.4))


@pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")  # of so few steps
@pytest.mark.parametrize(
    "make", [lambda: cases.Case(problems.sine(), problems.SINE.y0), untraced_sine, rotating]
)
def test_the_bias_falls_like_the_square_of_the_step(make):
    case = make()
    coarse, fine = (lf.solve(case.problem, n, 30_000, order=2, grid="regular", rng=1) for n in (4, 12))
    assert abs(case.miss(coarse.y0)) > 10 * coarse.standard_error
    assert_y0(fine, case.y0, bias=abs(case.miss(coarse.y0)) * 3**-1.8)


@pytest.mark.parametrize("grid", ["regular", "jump-adapted"])
def test_wave_at_32_steps(grid):
    solution = lf.solve(problems.wave(), 32, 100_000, order=2, grid=grid, rng=1)
    assert abs(solution.y0 - problems.WAVE.y0) + 3 * solution.standard_error < 2e-4
    assert (solution.z0, solution.gamma0) == pytest.approx(problems.WAVE[1:], rel=0.02)


@pytest.mark.parametrize("root", [np.sqrt, lambda r: np.sqrt(np.maximum(r, 0))])
def test_a_bond_on_a_rate_that_touches_zero(root):
    case = cases.cir_bond(root)
    solution = lf.solve(case.problem, 50, 100_000, order=2, rng=1)
    assert abs(case.miss(solution.y0)) + 3 * solution.standard_error < 5e-4


@pytest.mark.parametrize(
    "make", [problems.wave, lambda: cases.ring(3).problem, lambda: cases.bates_call().problem]
)
def test_the_bits_do_not_depend_on_the_threads(make):
    one, other = (lf.solve(make(), 8, 5000, order=2, rng=1, threads=threads) for threads in (1, 3))
    assert (one.y0, one.standard_error) == (other.y0, other.standard_error)
    assert np.array_equal(one.z0, other.z0)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("make", [cases.earnings_day, cases.average_strike])
def test_a_step_of_a_coefficient_is_on_the_grid(make, order):
    case = make()
    assert_y0(
        lf.solve(case.problem, 20, 20_000, order=order, rng=1), case.y0, bias=0.3 if order == 1 else 0.01
    )


@pytest.mark.parametrize("order", [1, 2])
def test_a_step_of_the_driver_is_on_the_grid(order):
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=1), 1, lambda t, x, y, z, gamma: np.where(t < 0.37, -y, 0))
    assert lf.solve(problem, 3, 1000, order=order, rng=1).y0 == pytest.approx(np.exp(-0.37), abs=1e-6)


def test_a_step_of_the_obstacle_is_on_the_grid():
    problem = lf.FBSDE(
        lf.SDE(0, 1, diffusion=1), np.sin, obstacle=lambda t, x: np.where((t >= 0.4) & (t < 0.45), 2, -np.inf)
    )
    assert lf.solve(problem, 3, 1000, rng=1).y0 == pytest.approx(2)


def test_unstable_euler_steps_name_the_other_order():
    with pytest.warns(lf.AccuracyWarning) as caught:
        lf.solve(cases.oscillator().problem, 50, 2000, rng=1)
    assert any("order=2" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore:the bias of")
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("d", [1, 2])
def test_no_function_is_read_outside_the_bounds(order, d):
    seen = []

    def watched(function):
        def read(*arguments):
            x = np.asarray(arguments[0 if len(arguments) == 1 else 1], float)
            seen.append(x.min())
            return function(x)

        return read

    drift, diffusion, terminal = map(watched, (lambda x: 0.04 - x, np.sqrt, lambda x: np.sum(x, axis=0)))
    forward = lf.SDE(
        [0.04] * d,
        1,
        lambda t, x: drift(t, x),
        lambda t, x: diffusion(t, x),
        0.1,
        lf.Gamma(1, 10),
        bounds=(0, None),
    )
    problem = lf.FBSDE(forward, lambda x: terminal(x), lambda t, x, y, z, gamma: gamma, problems.rho)
    lf.solve(problem, 40, 4000, order=order, rng=1)
    assert min(seen) == 0


def test_convergence_measures_the_second_order():
    study = lf.convergence(
        problems.sine(), [2, 4, 8], 16, 8000, exact=problems.sine_exact, order=2, grid="regular", rng=1
    )
    assert -2.5 < study.rate("weak") < -1.7
