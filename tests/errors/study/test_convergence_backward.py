"""The errors of Y, Z and Γ.

Where y is a polynomial that the basis holds, all of the error comes from holding the solution between nodes,
and follows from the law of a node's age: at a time s into a step, the lesser of s and an exponential wait.
"""

import math

import numpy as np
import pytest
from scipy import integrate

import levyfbsde as lf
import problems

A = 0.4
KOU = lf.Kou(intensity=5, p_up=0.8, rate_up=8, rate_down=10)
KOU_MEAN = 5 * (0.8 / 8 - 0.2 / 10)


def assert_near(study, key, expected, bias):
    difference = abs(study.errors[key] - expected)
    assert np.all(difference <= 4 * study.standard_errors[key] + bias * np.asarray(expected)), (
        study,
        expected,
    )
    assert np.all(study.standard_errors[key] < 0.05 * study.errors[key])


def age(s, rate, power):
    return integrate.quad(lambda u: power * u ** (power - 1) * math.exp(-rate * u), 0, s)[0]


def drifted(s, rate, mean):
    """The mean square of A B - mean t since the last node."""
    return A**2 * age(s, rate, 1) + mean**2 * age(s, rate, 2)


def held(grid):
    """The mean square of X less its value at the last node."""
    if grid == "regular":
        return lambda s: (A**2 + KOU.moment(2)) * s
    return lambda s: drifted(s, 5, KOU_MEAN)


def over_time(square, steps):
    return np.sqrt([n * integrate.quad(square, 0, 1 / n)[0] for n in steps])


def kou_integral(function):
    up = integrate.quad(lambda e: function(e) * 0.8 * 8 * math.exp(-8 * e), 0, np.inf)[0]
    return 5 * (up + integrate.quad(lambda e: function(-e) * 0.2 * 10 * math.exp(-10 * e), 0, np.inf)[0])


def square_problem():
    """y = x², and its exact solution."""
    first, second = (kou_integral(lambda e, k=k: problems.rho(e) * e**k) for k in (1, 2))
    forward = lf.SDE(x0=0.5, T=1, diffusion=A, levy=KOU)
    problem = lf.FBSDE(forward, terminal=lambda x: x**2, driver=-(A**2) - KOU.moment(2), rho=problems.rho)
    return problem, lambda t, x: (x**2, 2 * A * x, 2 * first * x + second), first


@pytest.mark.parametrize("grid", ["jump-adapted", "regular"])
@pytest.mark.parametrize("known", [True, False], ids=["exact", "fitted"])
def test_z_and_gamma_are_held_between_nodes(grid, known):
    problem, exact, first = square_problem()
    steps, basis = [2, 8], lf.Polynomial(2, features=lambda x: [x])  # with features, the reference shares it
    study = lf.convergence(
        problem, steps, 5, 10_000, exact=exact if known else None, basis=basis, grid=grid, rng=1
    )
    assert_near(study, "z", 2 * A * over_time(held(grid), steps), bias=0.02)  # the fit's own error
    assert_near(study, "gamma", 2 * first * over_time(held(grid), steps), bias=0.02)


@pytest.mark.parametrize("reference_steps", [5, 6, 14, 1000])
def test_any_multiple_serves_as_the_reference(reference_steps):
    problem, exact, _ = square_problem()
    options = {"exact": exact, "basis": lf.Polynomial(2), "grid": "regular", "rng": 2}
    study = lf.convergence(problem, [1], 5, 4000, reference_steps=reference_steps, **options)
    assert_near(study, "z", 2 * A * over_time(held("regular"), [1]), bias=0.02)


@pytest.mark.parametrize("grid", ["jump-adapted", "regular"])
def test_y_is_worst_just_before_a_node(grid):
    problem, steps = lf.FBSDE(lf.SDE(x0=0, T=1, diffusion=A, levy=KOU), terminal=lambda x: x), [1, 4, 8]
    study = lf.convergence(
        problem, steps, 5, 20_000, exact=lambda t, x: (x, A, 0), basis=lf.Polynomial(1), grid=grid, rng=3
    )
    assert_near(study, "y", np.sqrt([held(grid)(1 / n) for n in steps]), bias=0.01)
    assert np.all(study.errors["z"] < 1e-3)
    assert np.all(study.errors["gamma"] == 0)


def test_discarded_jumps_are_no_nodes():
    levy, steps, cuts = lf.Gamma(shape=4, rate=4, series="bondesson"), [2, 4], [3, 9]
    problem = lf.FBSDE(lf.SDE(x0=0, T=1, diffusion=A, levy=levy), terminal=lambda x: x)
    study = lf.convergence(
        problem, steps, cuts, 20_000, exact=lambda t, x: (x, A, 0), basis=lf.Polynomial(1), rng=4
    )
    squares = [drifted(1 / N, n, levy.kept(n)) + levy.discarded(n) for N, n in zip(steps, cuts, strict=True)]
    assert_near(study, "y", np.sqrt(squares), bias=0.01)


def test_the_norms_for_p_4():
    """∫ B² over [0, h] has mean h² / 2 and variance h⁴ / 3, and Y's error is 2 B ΔB + ΔB²."""
    problem = lf.FBSDE(lf.SDE(x0=0, T=1, diffusion=1), terminal=lambda x: x**2, driver=-1)
    options = {"p": 4, "exact": lambda t, x: (x**2, 2 * x, 0), "basis": lf.Polynomial(2), "rng": 5}
    study = lf.convergence(problem, [1, 4], None, 40_000, reference_steps=128, **options)
    h = 1 / study.steps
    z, y = 16 * (h**2 / 4 + h**3 / 3), 144 * (1 - h) ** 2 * h**2 + 360 * (1 - h) * h**3 + 105 * h**4
    assert_near(study, "z", z**0.25, bias=0.01)
    assert_near(study, "y", y**0.25, bias=0.01)
    assert_near(study, "total", (y + z) ** 0.25, bias=0.01)
    assert study.errors["total"] ** 4 == pytest.approx(study.errors["y"] ** 4 + study.errors["z"] ** 4)


def test_vectors_add_up_their_components():
    """y = x₀² + 2 x₁², where each component has nodes of its own."""
    _, _, first = square_problem()
    second, weights = kou_integral(lambda e: problems.rho(e) * e**2), np.array([[1.0], [2.0]])
    problem = lf.FBSDE(
        lf.SDE(x0=[0.5, 0], T=1, diffusion=A, levy=[KOU, KOU]),
        terminal=lambda x: x[0] ** 2 + 2 * x[1] ** 2,
        driver=-3 * (A**2 + KOU.moment(2)),
        rho=problems.rho,
    )

    def exact(t, x):
        return x[0] ** 2 + 2 * x[1] ** 2, 2 * A * weights * x, weights * (2 * first * x + second)

    study = lf.convergence(problem, [2, 4], 5, 10_000, exact=exact, basis=lf.Polynomial(2), rng=6)
    distance = 2 * math.sqrt(5) * over_time(held("jump-adapted"), [2, 4])
    assert_near(study, "z", A * distance, bias=0.02)
    assert_near(study, "gamma", first * distance, bias=0.02)


def test_the_total_error_of_sine_falls_like_the_root_of_the_steps():
    """The regular grid has N nodes. The jump-adapted one has N + nT, which lowers its errors at small N.

    On fewer steps the Euler bias, which falls like 1/N, steepens the slope.
    """
    steps, options = [16, 32, 64, 128], {"exact": problems.sine_exact, "reference_truncation": 24, "rng": 7}
    regular = lf.convergence(problems.sine(), steps, 16, 6000, grid="regular", **options)
    assert regular.rate("total") == pytest.approx(-0.5, abs=0.08)
    adapted = lf.convergence(problems.sine(), steps, 16, 6000, **options)
    assert np.all(adapted.errors["total"] < regular.errors["total"])
    # Y moves by about Z √age between nodes.
    ratios = adapted.errors["total"] / np.sqrt([age(1 / n, 16, 1) for n in steps])
    assert ratios.max() < 1.3 * ratios.min()
    assert np.all(adapted.errors["total"] < adapted.bound)


def test_a_fitted_reference_agrees_with_the_exact_solution():
    arguments = (problems.sine(), [2, 4], [4, 8], 6000)
    fitted, exact = (
        lf.convergence(*arguments, rng=8),
        lf.convergence(*arguments, exact=problems.sine_exact, rng=8),
    )
    for key in ("y", "z", "gamma", "total"):  # the reference has an eighth of the last level's bias
        np.testing.assert_allclose(fitted.errors[key], exact.errors[key], rtol=0.15)


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
def test_the_papers_schemes_converge(scheme):
    study = lf.convergence(
        problems.sine(),
        [2, 4, 8],
        16,
        10_000,
        exact=problems.sine_exact,
        scheme=scheme,
        grid="regular",
        rng=9,
    )
    assert -1 < study.rate() < -0.4  # between the rates of Z's error and of the bias, which still counts


def test_a_level_that_equals_the_reference_has_no_error():
    study = lf.convergence(problems.sine(), 4, [3, 9], 3000, reference_truncation=9, rng=10)
    for errors in study.errors.values():
        assert errors[0] > 0
        assert errors[1] == 0


def test_y_is_the_value_of_going_on_just_after_an_exercise_date():
    """Y is 1 up to the date and 0 after it, which the grid holds exactly although the date is not on it."""
    problem = lf.FBSDE(lf.SDE(x0=0, T=1, diffusion=1), terminal=0, obstacle=1, exercise=[0.3])
    study = lf.convergence(problem, [2, 4], None, 1000, exact=lambda t, x: (t < 0.3 + 1e-9, 0, 0), rng=11)
    assert np.all(study.errors["total"] < 1e-6)


def test_an_exact_solution_may_be_singular_at_the_horizon():
    problem = lf.FBSDE(lf.SDE(x0=0, T=1, diffusion=1), terminal=lambda x: x)
    options = {"basis": lf.Polynomial(1), "rng": 12}
    study = lf.convergence(
        problem, [4], None, 5000, exact=lambda t, x: (x * (1 - t) / (1 - t), 1, 0), **options
    )
    assert_near(study, "y", 0.5, bias=0)


def test_noise_and_a_poor_basis_are_reported():
    arguments, exact = (problems.sine(), [16, 64], 16), problems.sine_exact
    noisy = lf.convergence(*arguments, 300, exact=exact, scheme="implicit", basis=lf.Polynomial(5), rng=13)
    assert "regression" in noisy.limits[-1]
    assert "raise paths" in repr(noisy)
    biased = lf.convergence(*arguments, 3000, exact=exact, basis=lf.Polynomial(1), rng=13)
    assert biased.limits == ((), ("floor",))
