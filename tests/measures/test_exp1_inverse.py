"""The inverse of the exponential integral, against mpmath."""

import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import levyfbsde as lf


def relative_error(y, x):
    """One Newton step in log x, at 40 digits: d E1 / d log x = -exp(-x)."""
    with mpmath.workdps(40):
        return float(abs(mpmath.e1(x) - y) * mpmath.exp(x))


def test_fourteen_digits_over_the_whole_range():
    rng = np.random.default_rng(1)
    edges = 2.0 ** np.arange(-40, 10)  # where the pieces of the tables meet
    y = np.concatenate(
        [
            np.geomspace(1e-300, 700, 400),
            np.geomspace(1e-9, 50, 600),
            rng.uniform(0, 700, 200),
            edges,
            np.nextafter(edges, 0),
        ]
    )
    assert max(map(relative_error, y, lf.exp1_inverse(y))) < 1e-14


def test_limits():
    assert lf.exp1_inverse([0, -0.0, 800, 1e308, np.inf]).tolist() == [np.inf, np.inf, 0, 0, 0]
    assert relative_error(5e-324, lf.exp1_inverse(5e-324)) < 1e-14
    assert lf.exp1_inverse(720) == pytest.approx(np.exp(-720 - np.euler_gamma), rel=1e-9, abs=0)


def test_shapes_and_types():
    y = np.arange(1, 25).reshape(2, 3, 4)
    assert isinstance(lf.exp1_inverse(1), float)
    assert lf.exp1_inverse([]).shape == (0,)
    assert np.array_equal(lf.exp1_inverse(y.T[::2]), lf.exp1_inverse(y.astype(np.float32)).T[::2])


@given(st.lists(st.floats(0, 1e3), min_size=1, max_size=40))
def test_a_value_does_not_depend_on_its_neighbours(y):
    assert lf.exp1_inverse(y).tolist() == [lf.exp1_inverse(value) for value in y]


@pytest.mark.parametrize(("y", "error"), [(-1, ValueError), ([1, np.nan], ValueError), (1j, TypeError)])
def test_bad_input(y, error):
    with pytest.raises(error, match=r"^y "):
        lf.exp1_inverse(y)
