"""What the tests of `solve` share."""

import numpy as np
import pytest
from scipy import stats

SCHEMES = ["multistep", "implicit", "explicit"]
each_scheme = pytest.mark.parametrize("scheme", SCHEMES)


def assert_y0(solution, expected, bias=0.0, errors=4):
    assert abs(solution.y0 - expected) <= errors * solution.standard_error + bias, (solution, expected)


def relative_error(values, exact):
    return np.sqrt(np.mean((values - exact) ** 2) / np.mean(exact**2))


def black(forward, strike, deviation):
    """E (S - strike)⁺ for a lognormal S with the mean `forward`."""
    d = np.log(forward / strike) / deviation + deviation / 2
    return forward * stats.norm.cdf(d) - strike * stats.norm.cdf(d - deviation)
