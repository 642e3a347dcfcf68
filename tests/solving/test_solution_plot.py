"""`Solution.plot` draws the solution's own functions."""

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

import levyfbsde as lf
import problems


def solve(problem):
    return lf.solve(problem, steps=4, paths=8000, rng=1)


def curves(ax):
    return {line.get_label(): line.get_data() for line in ax.lines}


def test_y_z_and_gamma_are_drawn_on_the_given_axes():
    solution, ax = solve(problems.wave()), Figure().subplots()
    assert solution.plot(t=0.3, ax=ax) is ax
    for (x, values), function in zip(
        curves(ax).values(), (solution.y, solution.z, solution.gamma), strict=True
    ):
        assert x[0] < 0.3 < x[-1]
        np.testing.assert_array_equal(values, function(0.3, x))


def test_a_vector_problem_is_drawn_along_one_component():
    ax = solve(problems.basket(3)).plot(component=2, ax=Figure().subplots())
    assert (list(curves(ax)), ax.get_xlabel()) == (["y", "z[2]", "Γ[2]"], "x[2]")


@pytest.mark.parametrize("t", [None, 0, 0.25])
def test_a_new_figure_leaves_gamma_out_without_rho(t):
    mpl.use("Agg")
    ax = solve(problems.bergman()).plot(t=t)
    plt.close(ax.figure)
    assert list(curves(ax)) == ["y", "z"]
    assert np.ptp(curves(ax)["y"][0]) > 10


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"t": 2}, "t must lie within"),
        ({"component": 1}, "component must be below"),
        ({"ax": 3}, "ax must be"),
    ],
)
def test_bad_options_are_named(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        solve(problems.wave()).plot(**options)
