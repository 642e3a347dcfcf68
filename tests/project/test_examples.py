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
