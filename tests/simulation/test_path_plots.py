"""The pictures of paths."""

import sys

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import levyfbsde as lf

PAIR = lf.SDE([0, 5], 1, diffusion=1, jump=[0, 1], levy=lf.Merton(4, 0, 1))


@pytest.fixture
def ax():
    return Figure().subplots()


def test_jumps_are_gaps(ax):
    paths = lf.trajectories(PAIR, 10, 3, rng=1)
    assert paths.plot(ax=ax, component=1) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "X[1]")
    for path, line in zip(paths, ax.lines, strict=True):
        t, x = line.get_data()
        gaps, jumps = np.flatnonzero(np.isnan(x)), path.x[1] != path.x_before[1]
        assert np.array_equal(t[gaps], path.t[jumps])
        assert np.array_equal(x[gaps - 1], path.x_before[1, jumps])
        assert np.array_equal(x[gaps + 1], path.x[1, jumps])


def test_a_component_that_does_not_jump_is_one_line(ax):
    path = lf.trajectories(PAIR, 10, 1, rng=1)[0]
    assert np.array_equal(path.plot(ax=ax).lines[0].get_ydata(), path.x[0])


def test_the_fan_shows_quantiles_in_time_order(ax):
    assert lf.simulate(PAIR, 4, 40_000, save_at=[1, 0, 0.25], rng=2).plot(ax=ax) is ax
    assert ax.lines[0].get_xdata().tolist() == [0, 0.25, 1]
    for band, share in zip(ax.collections, (0.98, 0.9, 0.5), strict=True):
        top = stats.norm.ppf((1 + share) / 2)
        error = np.sqrt((1 - share**2) / 4 / 40_000) / stats.norm.pdf(top)
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(top, abs=4 * error)
        assert band.get_label() == f"{share:.0%} of paths"


def test_a_fan_at_one_time_is_visible(ax):
    lf.simulate(PAIR, 4, 100, save_at=1, rng=2).plot(ax=ax)
    assert (ax.lines[0].get_marker(), len(ax.collections)) == ("o", 3)


def test_bad_input(monkeypatch):
    paths = lf.simulate(PAIR, 2, 10)
    with pytest.raises(ValueError, match="component must be below the dimension of X, 2, got 2"):
        paths.plot(component=2)
    with pytest.raises(TypeError, match="ax must be one matplotlib Axes"):
        paths.plot(ax=Figure())
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match=r"levyfbsde\[plot\]"):
        paths.plot()
