"""Vector problems, on the automatic basis."""

import numpy as np
import pytest

import levyfbsde as lf
import problems
from solution_checks import assert_y0, black, each_scheme


@pytest.mark.parametrize("d", [2, 5, 20])
def test_basket(d):
    solution = lf.solve(problems.basket(d), 20, 50_000, rng=1)
    assert abs(solution.y0 - problems.BASKET) < 4e-3
    assert solution.z0.shape == solution.gamma0.shape == (d,)


def test_allen_cahn():
    assert lf.solve(problems.allen_cahn(), 20, 20_000, rng=1).y0 == pytest.approx(
        problems.ALLEN_CAHN, rel=5e-3
    )


def test_hjb():
    assert lf.solve(problems.hjb(), 20, 20_000, rng=1).y0 == pytest.approx(problems.HJB, rel=1e-3)


@each_scheme
def test_one_component_agrees_with_the_scalar_problem(scheme):
    scalar = problems.wave()
    sde = scalar.forward
    vector = lf.FBSDE(
        lf.SDE([0.3], 1, sde.drift, sde.diffusion, sde.jump, [sde.levy]),
        lambda x: scalar.terminal(x[0]),
        lambda t, x, y, z, gamma: scalar.driver(t, x[0], y, z[0], gamma[0]),
        problems.rho,
    )
    one, other = (lf.solve(problem, 10, 10_000, scheme=scheme, rng=1) for problem in (scalar, vector))
    assert [other.y0, *other.z0, *other.gamma0] == pytest.approx([one.y0, one.z0, one.gamma0], rel=1e-9)


def test_wave_seen_through_two_coupled_components():
    scalar = problems.wave()
    sde, middle = scalar.forward, lambda x: (x[0] + x[1]) / 2
    forward = lf.SDE(
        [0.3, 0.3],
        1,
        drift=lambda t, x: [sde.drift(t, middle(x)) + sign * (x[1] - x[0]) for sign in (1, -1)],
        diffusion=lambda t, x: [[sde.diffusion(t, middle(x)), own] for own in (0.4, -0.4)],
        jump=lambda t, x: sde.jump(t, middle(x)),
        levy=sde.levy,
    )
    driver = lambda t, x, y, z, gamma: scalar.driver(t, middle(x), y, z[0], gamma)
    solution = lf.solve(
        lf.FBSDE(forward, lambda x: np.sin(2 * middle(x)), driver, problems.rho), 50, 20_000, rng=1
    )
    assert solution.standard_error < 1e-3
    assert_y0(solution, problems.WAVE.y0, bias=3.5e-3)
    assert solution.z0 == pytest.approx([problems.WAVE.z0, 0], abs=0.02)
    assert solution.gamma0 == pytest.approx(problems.WAVE.gamma0, abs=0.01)


@pytest.mark.parametrize("volatility", [0.3, 0.7])
def test_an_exchange_of_skewed_prices(volatility):
    forward = lf.SDE([1, 1], 2, diffusion=lambda t, s: volatility * s)
    solution = lf.solve(lf.FBSDE(forward, lambda s: np.maximum(s[0] - s[1], 0)), 50, 20_000, rng=1)
    assert solution.standard_error < 2e-3
    assert_y0(solution, black(1, 1, 2 * volatility), bias=0.015 * volatility**2)


@each_scheme
def test_z_and_gamma_have_an_entry_for_each_source_of_noise(scheme):
    # Y is linear in x, so Z = w a and Γ_j = (w h)_j ∫ ρ_j e ν_j.
    w = np.array([1, -2])
    a, h = np.array([[0.2, 0, 0.1], [0.1, 0.3, -0.2]]), np.array([[1, 0.5], [-1, 1]])
    forward = lf.SDE([0, 1], 1, diffusion=a, jump=h, levy=[lf.Gamma(4, 4), lf.Gamma(2, 3)])
    gamma = w @ h * [4 / 4 - 4 / 5, 2 / 4 - 2 / 5]
    problem = lf.FBSDE(
        forward,
        lambda x: w @ x,
        lambda t, x, y, z, gamma: z[1] + gamma[0] - 2 * gamma[1],
        rho=[problems.rho, lambda e: np.exp(-e) - np.exp(-2 * e)],
    )
    solution = lf.solve(problem, 2, 200_000, scheme=scheme, rng=1)
    assert_y0(solution, -2 + (w @ a)[1] + gamma[0] - 2 * gamma[1], bias=1e-3)
    assert solution.z0 == pytest.approx(w @ a, abs=0.03)
    assert solution.gamma0 == pytest.approx(gamma, abs=0.03)
    assert solution.u(0.5, [0, 1], 0.2) == pytest.approx(w @ h, abs=0.28)  # weights leave 0.07 of noise


@pytest.mark.parametrize(
    "count", [lambda x: x > 0, lambda x: np.where(x > 0, 1, 0), lambda x: np.sign(x) / 2]
)
def test_a_terminal_function_with_steps_has_a_z(count):
    problem = lf.FBSDE(lf.SDE(np.zeros(20), 1, diffusion=1), lambda x: np.sum(count(x), axis=0))
    z = lf.solve(problem, 10, 10_000, rng=1).z(0.5, np.zeros(20))
    assert z == pytest.approx(np.full(20, 1 / np.sqrt(np.pi)), rel=0.15)
