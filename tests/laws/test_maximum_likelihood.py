"""`maximum_likelihood` against closed forms, SciPy's own fit and known parameters."""

import pickle

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import stats

import levyfbsde as lf

NORMAL = np.random.default_rng(1).normal(0.02, 0.1, 400)
START = {"mu": 0, "sigma": 1}


def brownian(mu, sigma):
    return lf.SDE(5, 1, drift=mu, diffusion=sigma)


@pytest.mark.parametrize("unit", [1e-5, 1, 1e4])
def test_a_normal_law_has_its_textbook_estimates_in_any_unit(unit):
    data, dt = unit * NORMAL, 0.25
    fit, sigma = lf.maximum_likelihood(brownian, START, data, dt), data.std() / dt**0.5
    exact = {"mu": (data.mean() / dt, sigma / (400 * dt) ** 0.5), "sigma": (sigma, sigma / 800**0.5)}
    for name, (value, error) in exact.items():
        assert fit.parameters[name].value == pytest.approx(value, abs=0.01 * error)
        assert fit.parameters[name].standard_error == pytest.approx(error, rel=0.01)
    assert fit.log_likelihood == pytest.approx(
        stats.norm(data.mean(), data.std()).logpdf(data).sum(), abs=1e-4
    )
    assert fit.sde.x0 == 5


@pytest.mark.parametrize(("unit", "skew"), [(1, 0), (1e4, 0), (1, 1e-30)])
def test_nig_reaches_the_likelihood_of_scipys_fit(unit, skew):
    data = unit * stats.norminvgauss(0.5, -0.1, 1e-3, 0.01).rvs(1000, random_state=1)
    fit = lf.maximum_likelihood(
        lambda mu, alpha, beta, delta: lf.SDE(0, 1, mu, levy=lf.NIG(alpha, beta, delta)),
        {"mu": 0, "alpha": 15, "beta": skew, "delta": 1},
        data,
        dt=1 / 252,
    )
    theirs = stats.norminvgauss(*stats.norminvgauss.fit(data)).logpdf(data).sum()
    assert fit.log_likelihood == pytest.approx(theirs, abs=1e-3)


def test_a_pole_that_cannot_move_is_no_spike():
    data = np.random.default_rng(1).gamma(0.2, 1e-3, 200)
    fit = lf.maximum_likelihood(lambda a, b: lf.Gamma(a, b).process(1), {"a": 1, "b": 1}, data)
    assert fit.parameters["a"].value == pytest.approx(stats.gamma.fit(data, floc=0)[0], rel=1e-3)


MODELS = {  # with the true values, and a first guess
    "variance gamma": (lambda a, b, c: {"levy": lf.VarianceGamma(a, b, c)}, (0.2, 0.5, -0.1), (0.3, 0.3, 0)),
    "CGMY": (lambda a, b, c: {"levy": lf.CGMY(a, b, 9, c)}, (0.5, 5, 0.6), (1, 8, 0.3)),
    "Merton": (lambda a, b, c: {"diffusion": a, "levy": lf.Merton(b, c, 0.2)}, (0.1, 0.4, -0.2), (0.2, 1, 0)),
    "Kou": (lambda a, b, c: {"diffusion": 0.1, "levy": lf.Kou(a, b, 8, c)}, (0.6, 0.3, 4), (1, 0.5, 8)),
}


@pytest.mark.parametrize("name", MODELS)
def test_known_parameters_are_found_within_their_errors(name):
    model, truth, guess = MODELS[name]
    build = lambda a, b, c: lf.SDE(0, 1, **model(a, b, c))
    data = lf.simulate(build(*truth), 1, 2000, rng=1).x[:, -1]
    fit = lf.maximum_likelihood(build, dict(zip("abc", guess, strict=True)), data)
    assert fit.log_likelihood >= build(*truth).distribution().logpdf(data).sum()
    for found, value in zip(fit.parameters.values(), truth, strict=True):
        assert abs(found.value - value) < 4 * found.standard_error < 4 * abs(value)


def test_a_cusp_and_unchanged_prices_spoil_neither_the_search_nor_the_errors():
    def build(mean, sigma, nu, theta):
        return lf.SDE(0, 1, mean, levy=lf.VarianceGamma(sigma, nu, theta))

    data = np.append(lf.simulate(build(0.01, 0.2, 1.2, -0.05), 1, 2000, rng=1).x[:, -1], [0, 0])
    fit = lf.maximum_likelihood(build, {"mean": 0, "sigma": 0.1, "nu": 5, "theta": 0}, data)
    assert fit.parameters["mean"].standard_error == pytest.approx(stats.sem(data), rel=0.1)
    assert fit.parameters["nu"].value == pytest.approx(1.2, abs=4 * fit.parameters["nu"].standard_error)


@pytest.mark.parametrize("kind", [list, pd.Series, pd.DataFrame, lambda x: pd.Series(x, dtype="Float64")])
def test_lists_and_pandas(kind):
    fit = lf.maximum_likelihood(brownian, START, kind(NORMAL))
    assert fit.parameters["sigma"].value == pytest.approx(NORMAL.std(), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"increments": pd.Series(NORMAL).diff()}, ValueError, "position 0.*dropna"),
        ({"increments": NORMAL[:3]}, ValueError, "too few values, 3"),
        ({"increments": np.ones(50)}, ValueError, "constant"),
        ({"increments": NORMAL.reshape(2, -1)}, ValueError, "one series"),
        ({"increments": ["a"] * 9}, TypeError, "increments must be"),
        ({"dt": 0}, ValueError, "dt"),
        ({"bounds": {"nu": (0, 1)}}, ValueError, "not in at"),
        ({"bounds": {"sigma": (2, 3)}}, ValueError, "within its bounds"),
        ({"build": lambda mu, sigma: lf.Gamma(sigma, 1)}, TypeError, "process"),
        ({"build": lambda mu, sigma: lf.Gamma(sigma, 1).process(1)}, ValueError, "has the density 0"),
        ({"build": lambda mu, sigma: lf.Merton(1, mu, sigma).process(1)}, ValueError, "atom"),
    ],
)
def test_bad_input_says_what_to_do(changes, error, words):
    with pytest.raises(error, match=words):
        lf.maximum_likelihood(**{"build": brownian, "at": START, "increments": NORMAL} | changes)


def test_an_optimum_on_a_bound_warns():
    with pytest.warns(lf.AccuracyWarning, match="bound of sigma"):
        fit = lf.maximum_likelihood(brownian, START, NORMAL, bounds={"sigma": (0.5, None)})
    assert fit.parameters["sigma"].value == pytest.approx(0.5, rel=1e-4)
    assert fit.parameters["mu"].standard_error == pytest.approx(0.5 / 20, rel=0.01)


def test_a_flat_likelihood_warns():
    with pytest.warns(lf.AccuracyWarning, match="flat in a, b,"):
        fit = lf.maximum_likelihood(lambda a, b, s: brownian(a + b, s), {"a": 0, "b": 0, "s": 1}, NORMAL)
    assert fit.parameters["a"].standard_error == np.inf


def test_a_fit_pickles_and_plots():
    mpl.use("Agg")
    fit = pickle.loads(pickle.dumps(lf.maximum_likelihood(brownian, START, NORMAL)))
    assert "sigma = 0.09" in repr(fit)
    fitted, normal = fit.plot().lines
    plt.close("all")
    np.testing.assert_allclose(fitted.get_ydata(), normal.get_ydata(), rtol=0.01)
