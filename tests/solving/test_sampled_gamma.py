"""Γ where a fixed rule over ν is far off. The driver Γ turns ν into (1 + ρ) ν, which gives closed forms."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import levyfbsde as lf


def driver(t, x, y, z, gamma):
    return gamma


def under_normal(function, deviation, points=None):
    """The integral under two normal jumps for a unit of time."""
    weighted = lambda u: 2 * stats.norm.pdf(u, 0, deviation) * function(u)
    return integrate.quad(weighted, -5, 5, points=points, complex_func=True)[0]


def kinked_weight():
    w, rho = np.full(4, 0.5), lambda u: 0.8 * (u > 0.3) - 0.3 * np.minimum(abs(u), 1)
    levy = lf.CompoundPoisson(2, stats.multivariate_normal(np.zeros(4), np.eye(4) / 4))
    gamma = under_normal(lambda u: np.expm1(1.5j * u) * rho(u), 0.5, [-1, 0, 0.3, 1])
    y = np.exp(gamma + under_normal(lambda u: np.expm1(1.5j * u), 0.5))
    forward = lf.SDE(np.zeros(4), 1, levy=levy)
    problem = lf.FBSDE(forward, lambda x: np.sin(1.5 * (w @ x)), driver, rho=lambda e: rho(w @ e))
    return problem, y.imag, (y * gamma).imag, 0.006


def small_vector_jumps():
    w, levy = np.array([0.6, 0.8]), lf.Subordinated(lf.InverseGaussian(1, 2), np.zeros(2), np.eye(2))
    gamma = (levy.exponent(1.0001 * w) - levy.exponent(0.9999 * w)) / 4e-4j
    y = np.exp(levy.exponent(w) + gamma)
    forward = lf.SDE(np.zeros(2), 1, levy=levy)
    problem = lf.FBSDE(forward, lambda x: np.sin(w @ x), driver, rho=lambda e: w @ e / 2)
    return problem, y.imag, (y * gamma).imag, 0.005


def vector_utility():
    """y = log E exp(g)."""
    w, counts, (z, masses) = np.full(3, 3**-0.5), np.arange(30), special.roots_hermitenorm(80)
    masses = masses / masses.sum()
    mean = lambda x: (
        stats.poisson.pmf(counts, 2) @ np.exp(np.sin(x + np.outer((counts / 2) ** 0.5, z))) @ masses
    )
    changes = np.log([mean(x) / mean(0) for x in z / 2**0.5])
    levy = lf.CompoundPoisson(2, stats.multivariate_normal(np.zeros(3), np.eye(3) / 2))
    problem = lf.FBSDE(
        lf.SDE(np.zeros(3), 1, levy=levy),
        lambda x: np.sin(w @ x),
        driver,
        integrand=lambda t, x, change, e: np.expm1(change) - change,
    )
    return problem, np.log(mean(0)), 2 * masses @ (np.expm1(changes) - changes), 0.015


def vector_births():
    levy = lf.CompoundPoisson(1, [stats.expon(scale=0.5), stats.uniform()])
    forward = lf.SDE([1, 1], 1, levy=levy, intensity=lambda t, x: x[0], compensated=False)
    problem = lf.FBSDE(forward, lambda x: x[0], driver, rho=lambda e: e[1] ** 2)
    return problem, np.exp(2 / 3), np.exp(2 / 3) / 6, 0.005


def kinked_map():
    change, rho = lambda e: [abs(e), np.maximum(e - 0.4, 0) + (e > 0.7)], lambda e: np.tanh(e) / 2
    wave = lambda e: np.expm1(1j * sum(change(e)))
    gamma = under_normal(lambda e: wave(e) * rho(e), 0.6, [0, 0.4, 0.7])
    y = np.exp(gamma + under_normal(wave, 0.6, [0, 0.4, 0.7]) - 0.025)
    forward = lf.SDE(
        [0, 0],
        1,
        diffusion=[0.2, 0.1],
        jump=lambda t, x, e: change(e),
        levy=lf.Merton(2, 0, 0.6),
        compensated=False,
    )
    return lf.FBSDE(forward, lambda x: np.sin(x[0] + x[1]), driver, rho=rho), y.imag, (y * gamma).imag, 0.003


def short_wave():
    forward = lf.SDE([0.3, 0], 1, diffusion=[0.05, 0.05], jump=[1, 0], levy=lf.Merton(0.7, 0, 1))
    gamma = 0.35 * np.expm1(-8)
    y = np.exp(3 * gamma - 0.02) * np.sin(1.2)
    return lf.FBSDE(forward, lambda x: np.sin(4 * x[0]), driver, rho=lambda e: 0.5), y, y * gamma, 0.006


def digital(driver=driver):
    counts, rate = np.arange(1, 60), 3 if driver else 2
    y = lambda x: stats.poisson.pmf(counts, rate) @ stats.gamma.sf(1.7 - x, counts)
    gamma = integrate.quad(lambda e: np.exp(-e) * y(e), 0, 1.7)[0] + np.exp(-1.7) - y(0)
    forward = lf.SDE(0, 1, levy=lf.CompoundPoisson(2, stats.expon()), compensated=False)
    return lf.FBSDE(forward, lambda x: x > 1.7, driver, rho=lambda e: 0.5), y(0), gamma, 0.001


def digital_without_driver():
    return digital(None)


def ruin():
    """The chance of surviving for ever, by Cramér's formula."""
    y, claims = lambda x: 1 - 0.75 * np.exp(-x / 4), lf.CompoundPoisson(2, stats.expon())
    gamma = integrate.quad(lambda e: np.exp(-e) * y(0.8 - e), 0, 0.8)[0] - y(0.8)
    forward = lf.SDE(0.8, 1, 4, jump=-1, levy=claims, compensated=False, domain=lambda t, x: x)
    return lf.FBSDE(forward, y, driver, rho=lambda e: 0.5, boundary=0), y(0.8), gamma, 0.001


@pytest.mark.parametrize(
    "case",
    [
        kinked_weight,
        small_vector_jumps,
        vector_utility,
        vector_births,
        kinked_map,
        short_wave,
        digital,
        digital_without_driver,
        ruin,
    ],
)
def test_the_error_covers_the_rule(case):
    problem, y, gamma, tol = case()
    solution = lf.solve(problem, tol=tol, rng=1)
    # A stated error is about two standard errors.
    assert abs(solution.y0 - y) < 2 * solution.error.total
    assert abs(solution.gamma0 - gamma) < 2 * solution.gamma0_error


@pytest.mark.parametrize("case", [kinked_weight, digital])
def test_threads_change_no_bit(case):
    one, two = (lf.solve(case()[0], 4, 6000, order=2, rng=1, threads=n) for n in (1, 2))
    assert (one.y0, one.gamma0) == (two.y0, two.gamma0)


def test_an_integrand_must_be_finite_where_paths_go():
    def solved(margin):
        forward = lf.SDE(0, 1, diffusion=0.3, levy=lf.Gamma(4, 4))
        integrand = lambda t, x, change, e: change**2 * np.sqrt(margin(x))
        return lf.solve(lf.FBSDE(forward, np.sin, driver, integrand=integrand), 8, 100_000, rng=1)

    with pytest.raises(lf.NumericalError, match="integrand gave nan"):
        solved(lambda x: 2.8 - x)
    assert np.isfinite(solved(lambda x: 2.7 + x).y0)  # which only the fit's outer points pass
