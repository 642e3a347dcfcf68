"""What `solve` refuses, and what it warns of."""

import numpy as np
import pytest
from scipy.interpolate import interp1d

import levyfbsde as lf
import problems
from solution_checks import each_scheme

BROWNIAN = lf.SDE(0, 1, diffusion=1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"steps": 0}, ValueError, "steps.*0"),
        ({"paths": 3}, ValueError, "paths = 3 is too few"),
        ({"paths": 100, "basis": lf.Spline(50)}, ValueError, "too few for a basis of 53"),
        ({"scheme": "implict"}, ValueError, "scheme.*implict"),
        ({"grid": "even"}, ValueError, "grid.*even"),
        ({"basis": 3}, TypeError, "basis.*3"),
        ({"memory": 100}, MemoryError, "raise memory"),
        ({"truncation": -1}, ValueError, "truncation.*-1"),
        ({"tol": 0}, ValueError, "tol.*0"),
        ({"tol": np.nan}, ValueError, "tol.*nan"),
        ({"tol": 0.1, "steps": 10}, ValueError, "steps=10.*leave one"),
        ({"tol": 0.1, "paths": 1000}, ValueError, "paths=1000.*leave one"),
        ({"tol": 0.1, "max_seconds": -1}, ValueError, "max_seconds.*-1"),
        ({"max_seconds": 1}, ValueError, "give tol"),
        ({"tol": 1e-12}, ValueError, "never finish"),
        ({"tol": 1e-300}, ValueError, "never finish"),
        ({"steps": 1e9}, MemoryError, "1000000000 steps"),
    ],
)
def test_a_bad_option_is_named(options, error, message):
    with pytest.raises(error, match=message):
        lf.solve(problems.wave(), rng=1, **options)


def test_a_forward_equation_alone_is_refused():
    with pytest.raises(TypeError, match="terminal condition"):
        lf.solve(BROWNIAN)


def test_a_basis_that_is_too_large_is_refused_with_its_size():
    with pytest.raises(ValueError, match="176851 functions"):
        lf.solve(problems.hjb(), basis=lf.Polynomial(3))


@pytest.mark.parametrize(
    ("name", "functions"),
    [
        ("terminal", {"terminal": np.log}),
        ("driver", {"terminal": np.sin, "driver": lambda t, x, y, z, gamma: np.sqrt(x)}),
        ("obstacle", {"terminal": np.sin, "obstacle": lambda t, x: np.exp(1000 * x)}),
    ],
)
@each_scheme
def test_a_value_that_is_not_finite_names_the_function_the_time_and_the_state(name, functions, scheme):
    with pytest.raises(lf.NumericalError, match=rf"{name}.* t = .* x = "):
        lf.solve(lf.FBSDE(BROWNIAN, **functions), 5, 1000, scheme=scheme, rng=1)


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
def test_a_stiff_driver_asks_for_more_steps(scheme):
    problem = lf.FBSDE(BROWNIAN, np.cos, lambda t, x, y, z, gamma: -50 * y)
    with pytest.raises(lf.NumericalError, match="more steps"):
        lf.solve(problem, 5, 1000, scheme=scheme, rng=1)


def test_a_truncation_that_drops_much_variance_is_reported():
    with pytest.warns(lf.AccuracyWarning, match="%"):
        lf.solve(problems.wave(), 5, 1000, truncation=1, rng=1)


@pytest.mark.parametrize("sizes", [{}, {"steps": 5, "paths": 1000}])
def test_a_payoff_that_no_path_reaches_is_reported(sizes):
    driver = lambda t, x, y, z, gamma: 0.1 * z  # under which there is no tilt
    with pytest.warns(lf.AccuracyWarning, match="terminal was 0 on every path"):
        lf.solve(lf.FBSDE(BROWNIAN, lambda x: np.maximum(abs(x) - 12, 0), driver), rng=1, **sizes)


def test_a_driver_that_leads_where_no_path_goes_is_reported_under_the_papers_schemes():
    problem = lf.FBSDE(BROWNIAN, np.tanh, lambda t, x, y, z, gamma: 3 * z)
    with pytest.warns(lf.AccuracyWarning) as caught:
        lf.solve(problem, 50, 10_000, scheme="explicit", rng=1)
    assert any("default scheme" in str(warning.message) for warning in caught)


def test_a_driver_may_refuse_values_that_no_path_gives_it():
    table = interp1d([-50, 0, 50], [5, 0, 5])  # raises outside its range
    with pytest.warns(lf.PerformanceWarning):
        tabulated = lf.FBSDE(BROWNIAN, np.sin, lambda t, x, y, z, gamma: table(z))
    exact = lf.FBSDE(BROWNIAN, np.sin, lambda t, x, y, z, gamma: 0.1 * abs(z))
    one, other = (lf.solve(problem, 10, 10_000, rng=1) for problem in (tabulated, exact))
    assert one.y0 == pytest.approx(other.y0, abs=6 * other.standard_error)
