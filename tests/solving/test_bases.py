"""Each basis on hard states: skewed, heavy-tailed, degenerate, and kinked."""

import numpy as np
import pytest
from scipy import integrate

import levyfbsde as lf
import problems
from solution_checks import assert_y0, black, each_scheme

BASES = [None, lf.Polynomial(6), lf.Spline(12), lf.Spline(60), lf.Local(16), lf.Local(64), lf.Local(8, 2)]
each_basis = pytest.mark.parametrize("basis", BASES, ids=repr)


@each_basis
def test_wave(basis):
    solution = lf.solve(problems.wave(), 50, 30_000, basis=basis, truncation=24, rng=1)
    assert solution.standard_error < 1.5e-3  # half that of plain Monte Carlo; 64 cells leave 1.2 ± 0.08
    assert_y0(solution, problems.WAVE.y0, bias=3.5e-3)


@each_basis
@each_scheme
def test_a_kinked_payoff(basis, scheme):
    solution = lf.solve(problems.bergman(), 10, 40_000, basis=basis, scheme=scheme, rng=1)
    assert_y0(solution, problems.BERGMAN.y0, bias=0.015)


@pytest.mark.parametrize("basis", [None, lf.Spline(40), lf.Local(32)], ids=repr)
@pytest.mark.parametrize("seed", range(3))
def test_hedges_do_not_feed_on_their_noise_in_a_long_tail(basis, seed):
    problem = lf.FBSDE(lf.SDE(1, 2, diffusion=lambda t, s: s), problems.call(1))
    solution = lf.solve(problem, 100, 20_000, basis=basis, rng=seed)
    assert solution.standard_error < 5e-3  # plain Monte Carlo has 1.7e-2
    assert_y0(solution, black(1, 1, np.sqrt(2)), bias=5e-3)


@each_basis
@pytest.mark.filterwarnings("ignore:the basis fits badly")
def test_jumps_with_a_power_tail(basis):
    levy = lf.LevyDensity(lambda e: 3 / e**4, support=(1, np.inf))
    wave = [integrate.quad(lambda e: 3 / e**4, 1, np.inf, weight=w, wvar=0.5)[0] for w in ("cos", "sin")]
    exact = np.exp(wave[0] - 1 + 1j * (wave[1] - 0.75) - 0.125).real
    problem = lf.FBSDE(lf.SDE(0, 1, diffusion=1, levy=levy), lambda x: np.cos(x / 2))
    solution = lf.solve(problem, 10, 40_000, basis=basis, rng=1)
    assert solution.standard_error < 0.02
    assert_y0(solution, exact)


@each_basis
@each_scheme
def test_a_state_without_noise(basis, scheme):
    problem = lf.FBSDE(lf.SDE(1, 1, drift=2), lambda x: x**2, lambda t, x, y, z, gamma: x + z)
    solution = lf.solve(problem, 4, 1000, basis=basis, scheme=scheme, rng=1)
    assert solution.y0 == pytest.approx(9 + np.mean([1, 1.5, 2, 2.5]), abs=1e-6)
    assert solution.z0 == pytest.approx(0, abs=1e-6)


def test_features_take_the_place_of_the_state():
    basis = lf.Polynomial(1, features=lambda x: [np.cos(x)])
    solution = lf.solve(lf.FBSDE(lf.SDE(0, 1, diffusion=1), np.cos), 10, 20_000, basis=basis, rng=1)
    x = np.linspace(-2, 2, 9)
    assert solution.y(0.5, x) == pytest.approx(np.exp(-0.25) * np.cos(x), abs=5e-3)
    assert solution.z(0.5, x) == pytest.approx(-np.exp(-0.25) * np.sin(x), abs=5e-3)


def test_a_basis_that_fits_badly_is_reported():
    with pytest.warns(lf.AccuracyWarning, match="features="):
        lf.solve(problems.basket(2), 10, 100_000, basis=lf.Polynomial(1), rng=1)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: lf.Polynomial(-1), ValueError, "degree.*-1"),
        (lambda: lf.Spline(0), ValueError, "intervals.*0"),
        (lambda: lf.Local(2.5), (TypeError, ValueError), "cells.*2.5"),
        (lambda: lf.Spline(4, features=[1]), TypeError, "features"),
    ],
)
def test_a_bad_basis_is_named(make, error, message):
    with pytest.raises(error, match=message):
        make()
