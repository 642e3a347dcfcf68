"""Scalar problems with known answers, at given steps and paths. A `bias` is that of the time steps."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import levyfbsde as lf
import problems
from measure_cases import GAMMA_SERIES
from solution_checks import assert_y0, black, each_scheme, relative_error


@pytest.fixture(scope="module")
def wave():
    return lf.solve(problems.wave(), steps=50, paths=200_000, truncation=24, rng=1)


def wave_on_a_circle(times, points=128):
    """y, z and Γ of `wave` by trigonometric collocation, as functions of x at each of the times."""
    problem, x, k = (
        problems.wave(),
        np.arange(points) * 2 * np.pi / points,
        np.fft.fftfreq(points, 1 / points),
    )
    b, a, h = (
        f(0, x)[:, None] for f in (problem.forward.drift, problem.forward.diffusion, problem.forward.jump)
    )
    jumps = lambda rate: -4 * np.log(1 - 1j * k * h / rate)  # ∫ (exp(ikhe) - 1) 4 exp(-rate e) / e de
    symbols = 1j * k * (b - h) - (a * k) ** 2 / 2 + jumps(4), 1j * k * a, jumps(4) - jumps(5)
    waves = np.exp(1j * np.outer(x, k))
    generator, Z, G = (((waves * symbol) @ waves.conj().T).real / points for symbol in symbols)
    change = lambda t, y: -generator @ y - problem.driver(t, x, y, Z @ y, G @ y)
    y = integrate.solve_ivp(change, (1, 0), np.sin(2 * x), rtol=1e-7, dense_output=True).sol(times)
    read = lambda table, at: [
        np.interp(u, x, v, period=2 * np.pi) for u, v in zip(at.T, table.T, strict=True)
    ]
    return lambda at: [np.transpose(read(table, at)) for table in (y, Z @ y, G @ y)]


def test_wave_at_time_zero(wave):
    assert abs(wave.y0 - problems.WAVE.y0) <= 3.5e-3
    assert wave.standard_error <= 2.5e-4
    assert (wave.z0, wave.gamma0) == pytest.approx(problems.WAVE[1:], rel=0.03)


def test_wave_along_paths(wave):
    paths = wave.simulate(2000, rng=2)
    y, z, gamma = wave_on_a_circle(paths.t)(paths.x)
    assert y[0, 0] == pytest.approx(problems.WAVE.y0, abs=5e-4)
    assert relative_error(paths.y, y) < 0.015
    assert relative_error(paths.z, z) < 0.05
    assert relative_error(paths.gamma, gamma) < 0.07


def test_wave_is_stable_on_many_steps():
    solution = lf.solve(problems.wave(), steps=200, paths=50_000, truncation=24, rng=1)
    assert solution.standard_error < 2.5e-4
    assert_y0(solution, problems.WAVE.y0, bias=0.2 / 200)


def test_the_solution_reads_as_one_function(wave):
    x, e = np.linspace(-0.5, 1.5, 7), np.array([[0.1], [0.4]])
    assert wave.y(0, 0.3) == pytest.approx(wave.y0, abs=1e-12)
    assert wave.y(1, x) == pytest.approx(np.sin(2 * x))
    jumped = wave.y(0.51, x + (0.8 + 0.2 * np.sin(x)) * e)
    assert wave.u(0.51, x, e) == pytest.approx((jumped - wave.y(0.51, x)) / e)
    assert wave.confidence_interval() == pytest.approx(
        wave.y0 + np.array([-1.96, 1.96]) * wave.standard_error
    )
    assert (wave.steps, wave.paths, wave.truncation) == (50, 200_000, 24)
    assert f"y0={wave.y0:.7g}" in repr(wave)
    assert pickle.loads(pickle.dumps(wave)).z(0.5, 0.1) == wave.z(0.5, 0.1)


@each_scheme
def test_sine_under_every_scheme(scheme):
    solution = lf.solve(problems.sine(), steps=50, paths=100_000, scheme=scheme, rng=1)
    assert_y0(solution, problems.SINE.y0, bias=0.8 / 50)
    paths = solution.simulate(1000, rng=2)
    exact = problems.sine_exact(paths.t, paths.x)
    errors = [relative_error(*pair) for pair in zip((paths.y, paths.z, paths.gamma), exact, strict=True)]
    assert np.all(np.array(errors) < [0.02, 0.1, 0.15]), errors


@pytest.mark.parametrize("series", GAMMA_SERIES)
def test_sine_under_every_series(series):
    solution = lf.solve(problems.sine(series), 16, 20_000, order=2, grid="regular", rng=1)
    assert_y0(solution, problems.SINE.y0, bias=6e-4)


@each_scheme
def test_bergman_under_every_scheme(scheme):
    solution = lf.solve(problems.bergman(), steps=25, paths=100_000, scheme=scheme, rng=1)
    assert_y0(solution, problems.BERGMAN.y0, bias=3e-3)
    assert solution.z0 == pytest.approx(problems.BERGMAN.z0, abs=0.15)


@each_scheme
def test_gamma_is_not_weighted_as_the_paper_prints_it(scheme):
    # With y = x + (T - t) Γ, U is 1. So Γ = ∫ ρ e ν = 1/5, and the printed weight gives ∫ ρ e² ν = 0.09.
    forward = lf.SDE(0, 1, diffusion=0.1, levy=lf.Gamma(4, 4))
    problem = lf.FBSDE(forward, lambda x: x, lambda t, x, y, z, gamma: gamma, rho=problems.rho)
    solution = lf.solve(problem, steps=4, paths=100_000, scheme=scheme, rng=1)
    assert_y0(solution, 0.2, bias=1e-4)
    assert solution.gamma0 == pytest.approx(0.2, abs=0.015)


@pytest.mark.parametrize("scheme", ["implicit", "explicit"])
def test_the_weight_of_gamma_is_compensated(scheme):
    # Γ is 1/5 again. A wrong ∫ ρ ν shows only where Y has a large drift, here 5 Γ.
    forward = lf.SDE(0, 1, diffusion=0.1, levy=lf.Gamma(4, 4))
    problem = lf.FBSDE(forward, lambda x: x, lambda t, x, y, z, gamma: 5 * gamma, rho=problems.rho)
    gammas = [lf.solve(problem, steps=4, paths=100_000, scheme=scheme, rng=seed).gamma0 for seed in range(20)]
    assert abs(np.mean(gammas) - 0.2) < 4 * stats.sem(gammas) + 1e-4


def test_gaussian_small_jumps_count_in_gamma():
    levy = lf.TemperedStable(alpha=1.5, delta=0.2, rate=3)
    exact = integrate.quad(lambda e: problems.rho(e) * 0.2 * np.exp(-3 * e) / e**1.5, 0, np.inf)[0]
    problem = lf.FBSDE(
        lf.SDE(0, 1, levy=levy), lambda x: x, lambda t, x, y, z, gamma: gamma, rho=problems.rho
    )
    assert levy.discarded(5) > levy.moment(2) / 3
    assert_y0(lf.solve(problem, steps=4, paths=20_000, truncation=5, rng=1), exact, bias=1e-4)


@each_scheme
def test_the_standard_error_is_the_spread_over_seeds(scheme):
    problem = problems.wave()
    runs = [lf.solve(problem, 10, 4000, scheme=scheme, truncation=24, rng=seed) for seed in range(120)]
    spread = np.std([run.y0 for run in runs], ddof=1)
    assert spread == pytest.approx(np.mean([run.standard_error for run in runs]), rel=0.3)


@pytest.mark.parametrize("name", problems.EUROPEAN)
def test_european_prices(name):
    make, price = problems.EUROPEAN[name]
    assert_y0(lf.solve(make(), steps=10, paths=50_000, rng=1), price, bias=1e-3 * price)


def test_butterfly():
    solution = lf.solve(problems.butterfly(), rng=1)
    assert solution.y0 == pytest.approx(problems.BUTTERFLY.y0, rel=5e-3)


def test_the_implicit_scheme_reaches_its_fixed_point():
    problem = lf.FBSDE(lf.SDE(0, 0.25), terminal=1, driver=lambda t, x, y, z, gamma: -(y**2))
    assert lf.solve(problem, 1, 100, scheme="implicit").y0 == pytest.approx(2 * (np.sqrt(2) - 1), rel=1e-10)
    assert lf.solve(problem, 1, 100, scheme="explicit").y0 == pytest.approx(0.75, rel=1e-10)


@settings(max_examples=15)
@given(st.floats(-4, 6), st.floats(0.1, 0.4), st.floats(0.8, 1.2), st.floats(0, 0.3))
def test_a_call_under_an_uncertain_drift_at_any_scale(digits, volatility, moneyness, doubt):
    spot = 10**digits
    forward = lf.SDE(spot, 1, diffusion=lambda t, s: volatility * s)
    problem = lf.FBSDE(forward, problems.call(moneyness * spot), lambda t, s, y, z, gamma: doubt * abs(z))
    exact = black(spot * np.exp(doubt * volatility), moneyness * spot, volatility)
    assert_y0(lf.solve(problem, 40, 10_000, rng=1), exact, bias=1e-3 * spot)


@each_scheme
def test_the_same_bits_on_any_number_of_threads(scheme):
    runs = [lf.solve(problems.wave(), 10, 30_000, scheme=scheme, rng=0, threads=n) for n in (1, 2, 7)]
    assert len({(run.y0, run.z0, run.gamma0, run.standard_error, run.y(0.5, 1.0)) for run in runs}) == 1


def test_little_memory_gives_the_same_answer():
    solution = lf.solve(problems.wave(), steps=200, paths=20_000, memory=2**24, rng=1)
    assert_y0(solution, problems.WAVE.y0, bias=0.2 / 200)


def test_a_constant_in_the_driver_only_shifts_y():
    plain, shifted = (
        lf.solve(
            lf.FBSDE(lf.SDE(0, 1, diffusion=1), np.sin, lambda t, x, y, z, gamma, c=c: c + abs(z) / 2),
            50,
            rng=1,
        )
        for c in (0, 1000)
    )
    x = np.linspace(-3, 3, 7)
    assert shifted.y0 - 1000 == pytest.approx(plain.y0, abs=4 * plain.standard_error)
    assert shifted.z(0.5, x) == pytest.approx(plain.z(0.5, x), abs=0.1)


def test_rare_jumps_still_give_gamma():
    forward = lf.SDE(0, 1, levy=lf.Merton(0.01, 1, 0.1))
    solution = lf.solve(lf.FBSDE(forward, lambda x: 1 + x, rho=np.sign), 50, 30_000, rng=1)
    assert solution.gamma([0, 0.02, 0.5], 0) == pytest.approx(0.01, rel=0.05)
