"""The example scripts that solve a problem print the right answers."""

import runpy
import sys
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot as plt

import levyfbsde as lf
import problems
from solution_checks import assert_y0


@pytest.fixture
def run(tmp_path, monkeypatch):
    mpl.use("Agg")
    monkeypatch.setattr(sys, "argv", ["example", str(tmp_path)])
    yield lambda name: runpy.run_path(str(Path(problems.__file__).with_name(f"{name}.py")))
    plt.close("all")


def test_quickstart(run, capsys):
    results = run("quickstart")
    assert abs(results["close"].y0 - problems.WAVE.y0) < 1e-3
    assert f"{problems.WAVE.y0}" in capsys.readouterr().out


def test_two_rates_basket(run):
    results = run("two_rates_basket")
    payoffs = np.exp(-0.01) * results["spread"](lf.simulate(results["stocks"], 1, 400_000, rng=2).x[..., -1])
    assert_y0(results["one_rate"], payoffs.mean(), bias=4 * payoffs.std() / np.sqrt(payoffs.size))
    assert results["two_rates"].y0 > results["one_rate"].y0 + 0.5


def test_american_cgmy(run, tmp_path):
    results = run("american_cgmy")
    european = problems.EUROPEAN["cgmy-0.5"][1] - 100 + 100 * np.exp(-0.1)
    assert results["european"].y0 == pytest.approx(european, abs=0.05)
    assert results["american"].y0 > european + 0.5
    assert (tmp_path / "american-cgmy.png").is_file()


def test_ruin(run):
    chances = run("ruin")["chances"]
    assert chances["gamma process"][1].value == pytest.approx(0.288157, abs=0.006)
    assert chances["Pareto claims"][-1].value > 5 * chances["gamma process"][-1].value


def test_barrier_greeks(run):
    results = run("barrier_greeks")
    greeks, price = results["greeks"], lambda spot: lf.solve(results["knock_out"](spot), tol=0.03, rng=2).y0
    assert greeks.first["spot"].value == pytest.approx((price(102) - price(98)) / 4, abs=0.03)


def test_calibration(run):
    results = run("calibration")
    assert results["fit"].parameters["delta"].value == pytest.approx(0.0077 * 252, abs=0.3)
    assert abs(results["best"].fun).max() < 0.005
    greeks, option = results["greeks"], lambda spot: results["knock_out"](spot, results["model"]["delta"])
    low, high = (lf.solve(option(spot), tol=0.02, rng=2).y0 for spot in (98, 102))
    assert greeks.first["spot"].value == pytest.approx((high - low) / 4, abs=0.03)
    law = results["log_price"](100, 0.5, **results["model"]).distribution()
    assert (
        0 < np.exp(-0.015) * law.expect(option(100).terminal) - greeks.y0.value < 0.7
    )  # what the barrier takes


def test_bates(run):
    results = run("bates")  # against QuantLib's BatesEngine and FdBatesVanillaEngine
    np.testing.assert_allclose(results["puts"].value[::4], [1.72083, 7.09684, 18.91050], atol=0.06)
    assert results["american"].y0 == pytest.approx(7.42, abs=0.06)


def test_swaption(run):
    assert run("swaption")["swaption"].y0 == pytest.approx(2.2734, abs=0.004)  # QuantLib's finite differences


def test_indifference_price(run):
    results = run("indifference_price")
    np.testing.assert_allclose(results["prices"][0], results["equivalents"], atol=2e-3)
    assert np.all(np.less(results["prices"][0.9], results["prices"][0]))


def test_basket(run):
    apart, together = (estimate.value for estimate in run("basket")["estimates"].values())
    assert np.all(together > apart)
    assert 0 < apart[0] - (100 - 80 * np.exp(-0.03)) < 0.5  # the put, by parity
