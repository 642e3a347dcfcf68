"""A solution's functions are right between grid times, and warn far beyond the paths."""

import pickle

import numpy as np
import pytest
from scipy import stats

import levyfbsde as lf

cdf, density = stats.norm.cdf, stats.norm.pdf
X = np.linspace(-0.5, 0.5, 41)


def positive(x):
    return np.maximum(x, 0)


def mean_positive(x, deviation):
    return x * cdf(x / deviation) + deviation * density(x / deviation)


def solved(terminal, driver=None, x0=0, backward=None, steps=16, **forward):
    problem = lf.FBSDE(lf.SDE(x0, 1, diffusion=1, **forward), terminal, driver, **backward or {})
    return lf.solve(problem, steps, 100_000, order=2, rng=1)


def assert_near(found, exact, share=0.04):
    """A share of the value at the kink, which is about what the fit misses at grid times."""
    np.testing.assert_allclose(found, exact, rtol=0, atol=share * exact[len(exact) // 2])


@pytest.mark.parametrize("left", [0.04, 0.01, 0.002])
@pytest.mark.parametrize("steps", [1, 16])
def test_a_call_and_a_digital_near_the_horizon(left, steps):
    call, digital, deviation = solved(positive, steps=steps), solved(lambda x: x > 0, steps=steps), left**0.5
    assert_near(call.y(1 - left, X), mean_positive(X, deviation))
    assert_near(call.z(1 - left, X), cdf(X / deviation))
    assert_near(digital.y(1 - left, X), cdf(X / deviation), 0.08)
    assert_near(digital.z(1 - left, X), density(X / deviation) / deviation, 0.1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: solved(0, backward={"obstacle": lambda t, x: x, "exercise": [0.5]}),
        lambda: solved(lambda x: x, events=[([0.5], lambda t, x: positive(x))]),
        lambda: solved(lambda x: x, domain=lambda t, x: x, monitor=[0.5]),
    ],
    ids=["exercise", "event", "monitor"],
)
def test_just_before_a_date(make):
    solution = make()
    assert_near(solution.y(0.49, X), mean_positive(X, 0.1))
    assert_near(solution.z(0.49, X), cdf(X / 0.1), 0.06)


def test_jumps_and_a_driver_near_the_horizon():
    counts, left = np.arange(20)[:, None], 0.01
    solution = solved(
        positive, lambda t, x, y, z, gamma: abs(z), backward={"rho": 1}, levy=lf.Merton(3, 0, 1)
    )

    def mean(more):
        values = mean_positive(X + left, np.sqrt(left + counts + more))
        return np.sum(stats.poisson.pmf(counts, 3 * left) * values, axis=0)

    assert_near(solution.y(1 - left, X), mean(0), 0.08)
    assert_near(solution.gamma(1 - left, X), 3 * (mean(1) - mean(0)), 0.08)


def test_a_basket_near_the_horizon():
    solution = solved(lambda x: positive(x.sum(axis=0)), x0=np.zeros(4))
    assert_near(solution.y(0.99, np.tile(X / 4, (4, 1))), mean_positive(X, 0.2))


def test_z_keeps_the_diffusion_of_its_own_time():
    forward = lf.SDE(0, 1, diffusion=lambda t, x: np.where(t < 0.25, 1, 3))
    solution = lf.solve(lf.FBSDE(forward, lambda x: x), 8, 10_000, rng=1)
    np.testing.assert_allclose(solution.z([0.24, 0.26], 0), [1, 3], rtol=0.01)


def test_values_depend_on_neither_company_nor_storage(tmp_path):
    solution, times = solved(positive), np.linspace(0.8, 1, X.size)
    solution.save(tmp_path / "call.npz")
    together = solution.y(times, X)
    for other in (lf.load(tmp_path / "call.npz"), pickle.loads(pickle.dumps(solution))):
        np.testing.assert_array_equal([other.y(*point) for point in zip(times, X, strict=True)], together)
        with pytest.warns(lf.AccuracyWarning, match="far beyond"):
            other.y(0, 10)
    np.testing.assert_allclose(solution.y(15 / 16 + np.array([-1e-9, 1e-9]), 0), solution.y(15 / 16, 0), 1e-6)


def test_far_beyond_the_paths_is_a_warning():
    scalar, vector = solved(np.sin), solved(lambda x: np.sin(x[0] + x[1]), x0=[0, 100])
    for read in (scalar.y, scalar.z, lambda t, x: scalar.u(t, x, 0.1)):
        with pytest.warns(lf.AccuracyWarning, match=r"x = 5 at t = 0 is far beyond the fit's paths"):
            read(0, [0, 5])
    with pytest.warns(lf.AccuracyWarning, match=r"x\[1\] = 90 at t = 0.5"):
        vector.y(0.5, [0, 90])


def test_new_paths_and_known_values_give_no_warning():
    for solution in (
        solved(np.sin, levy=lf.Merton(0.01, 0, 30)),
        solved(lambda x: np.sin(x[0]), x0=[0, 100]),
    ):
        paths = solution.simulate(20_000, rng=2)
        solution.y(paths.t, paths.x)
    assert solved(np.sin).y(1, 50) == pytest.approx(np.sin(50))
    assert solved(1, x0=1, domain=lambda t, x: x).y(0.3, -50) == 0


def test_far_within_the_exercise_region_y_is_the_obstacle():
    put = lambda x: positive(1 - np.exp(x))
    solution = solved(put, lambda t, x, y, z, gamma: -0.5 * y, backward={"obstacle": lambda t, x: put(x)})
    assert solution.y([0, 0.3], -30) == pytest.approx(1)
