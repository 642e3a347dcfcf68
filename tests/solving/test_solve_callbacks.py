"""`solve` with functions that are called back, where it saves calls by not finding every slope."""

import numpy as np
import pytest

import levyfbsde as lf
import problems
from solution_checks import assert_y0, each_scheme

pytestmark = pytest.mark.filterwarnings("ignore::levyfbsde.PerformanceWarning")

LINE = lf.SDE(0, 1, diffusion=1)
PLANE = lf.SDE([0, 0], 1, diffusion=np.eye(2))


def hidden(function):
    return lambda *arguments: function(*(np.asarray(a, float) for a in arguments))


def assert_as_traced(called, traced, **options):
    """On the same paths the two differ by far less than their sampling error."""
    ours, reference = (lf.solve(problem, rng=1, **options) for problem in (called, traced))
    assert_y0(ours, reference.y0, errors=1)
    assert ours.standard_error == pytest.approx(reference.standard_error, rel=0.05)


@each_scheme
def test_callbacks_give_the_answer_of_the_traces(scheme):
    problem = problems.wave()
    sde = problem.forward
    forward = lf.SDE(0.3, 1, hidden(sde.drift), hidden(sde.diffusion), hidden(sde.jump), sde.levy)
    with pytest.warns(lf.PerformanceWarning):
        called = lf.FBSDE(forward, hidden(problem.terminal), hidden(problem.driver), hidden(problem.rho))
    assert_as_traced(called, problem, steps=20, paths=20_000, scheme=scheme)


@pytest.mark.parametrize(
    "driver",
    [
        pytest.param(lambda t, x, y, z, gamma: abs(z) + 0.8 * np.sin(y), id="slopes that flip"),
        pytest.param(lambda t, x, y, z, gamma: -2000 * y * (x > 4.2), id="a penalty beyond the fit"),
        pytest.param(lambda t, x, y, z, gamma: -2000 * y * (abs(x - 0.3) < 5e-4), id="a narrow penalty"),
    ],
)
def test_slopes_that_change_along_a_path(driver):
    called, traced = (lf.FBSDE(LINE, lambda x: 2 + np.sin(3 * x), f) for f in (hidden(driver), driver))
    assert_as_traced(called, traced, steps=50, paths=100_000)


@pytest.mark.parametrize("paths", [4000, 20_000])
@pytest.mark.parametrize(("sde", "terminal"), [(LINE, np.cos), (PLANE, lambda x: np.cos(x[0]))])
def test_a_discount_that_acts_for_one_step(sde, terminal, paths):
    driver = hidden(lambda t, x, y, z, gamma: -200 * y * (abs(t - 0.54) < 0.01))
    assert_y0(lf.solve(lf.FBSDE(sde, terminal, driver), 50, paths, rng=1), np.exp(-200 / 50 - 0.5))


def test_a_driver_need_not_be_defined_where_no_path_goes():
    def driver(t, x, y, z, gamma):
        if np.any((t < 0.05) & (abs(x) > 2.8) & solving):
            raise ValueError("outside the table")
        return -0.1 * y

    solving = False
    problem = lf.FBSDE(LINE, np.cos, hidden(driver))
    solving = True
    assert_y0(lf.solve(problem, 50, 20_000, rng=1), np.exp(-0.6))


def test_ctrl_c_is_not_taken_for_a_refusal():
    def driver(t, x, y, z, gamma):
        if np.any(z == 1e9):  # only the probe of the driver's growth asks for this
            raise KeyboardInterrupt
        return -y

    with pytest.raises(KeyboardInterrupt):
        lf.solve(lf.FBSDE(LINE, np.cos, hidden(driver)), 5, 2000, rng=1)


def test_a_scalar_driver_sees_each_path_about_once_in_a_step():
    points = []

    def driver(t, x, y, z, gamma):
        points.append(y.size)
        return -0.1 * y + 0.3 * abs(z)

    lf.solve(lf.FBSDE(LINE, np.sin, hidden(driver)), 10, 100_000, rng=1)
    assert sum(points) < 1.5 * 10 * 100_000


def test_threads_leave_the_bits_alone():
    problem = lf.FBSDE(LINE, np.sin, hidden(lambda t, x, y, z, gamma: np.cos(x * y) + 0.3 * abs(z)))
    one, three = (lf.solve(problem, 10, 60_000, rng=1, threads=threads) for threads in (1, 3))
    assert (one.y0, one.z0, one.standard_error) == (three.y0, three.z0, three.standard_error)
