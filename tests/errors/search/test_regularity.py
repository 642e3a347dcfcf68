"""The rates of the time bias that a search expects of square roots."""

import numpy as np
import pytest

import cases
import levyfbsde as lf
from levyfbsde._errors.search.regularity import rates_of
from levyfbsde._solving.fitting import Fitter


def slowest(problem, order=2):
    return rates_of(Fitter(problem, "multistep", None, 2**30, "auto", "regular", 1, order)).slowest


def rate(drift=lambda t, r: 0.1 - r, diffusion=lambda t, r: np.sqrt(r), terminal=np.cos, driver=None, **more):
    return lf.FBSDE(lf.SDE(0.05, 1, drift, diffusion, **more), terminal, driver)


@pytest.mark.parametrize("make", [cases.heston_call, cases.heston_as_typed, cases.bates_call, cases.cir_bond])
def test_a_square_root_factor_keeps_the_first_order(make):
    assert slowest(make().problem) == 1
    assert slowest(make().problem, order=1) == 0.5


@pytest.mark.parametrize(
    "changes",
    [
        {"drift": lambda t, r: 0.1 - np.sqrt(r)},
        {"drift": lambda t, r: 0.1 - np.sqrt(abs(r - 0.3))},
        {"drift": lambda t, r: np.where(r < 0.1, 0.1, -0.1)},
        {"diffusion": lambda t, r: r**0.6},
        {"diffusion": lambda t, r: np.sqrt(r * (1 - r)), "bounds": (0, 1)},
        {"terminal": np.sqrt},
        {"terminal": lambda r: 1.0 * (r < 1e-6)},
        {"driver": lambda t, r, y, z, gamma: z},
        {"driver": lambda t, r, y, z, gamma: np.sqrt(r)},
    ],
)
def test_any_other_root_or_step_may_halve_it(changes):
    assert slowest(rate()) == 1
    assert slowest(rate(**changes)) == 0.5


def test_a_root_in_a_covariance_may_halve_it():
    def diffusion(t, x):
        return [[np.sqrt(x[0]), 0], [0.1, 0.1]]

    forward = lf.SDE([0.05, 0], 1, lambda t, x: [0.1 - x[0], -x[1]], diffusion)
    assert slowest(lf.FBSDE(forward, lambda x: x[0] * x[1])) == 0.5
