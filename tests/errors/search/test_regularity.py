"""Where a search expects square roots to keep the first order, and whether its error then holds."""

import numpy as np
import pytest

import cases
import levyfbsde as lf
from levyfbsde._errors.search.regularity import factor_steps
from levyfbsde._problems.equations import backward_spec


def steps(problem):
    spec = backward_spec(problem)
    return factor_steps(spec.forward, spec)


def rate(drift=lambda t, r: 0.1 - r, diffusion=lambda t, r: np.sqrt(r), terminal=np.cos, driver=None, **more):
    return lf.FBSDE(lf.SDE(0.05, 1, drift, diffusion, **more), terminal, driver)


def test_a_square_root_factor_needs_steps_whose_noise_is_its_size():
    assert steps(cases.heston_call().problem) == pytest.approx(1 * 10 / 0.04, rel=0.02)  # ξ² T / θ
    for make in (cases.heston_as_typed, cases.bates_call, cases.cir_bond):
        assert steps(make().problem) < 64


def test_the_error_holds_where_the_bias_of_coarse_grids_is_level():
    """This bond's is about -5e-4 on 8, 16 and 32 steps."""
    case = cases.cir_bond()
    solutions = [lf.solve(case.problem, tol=5e-4, rng=seed) for seed in range(24)]
    assert sum(abs(case.miss(one.y0)) <= one.error.total for one in solutions) >= 20  # or a chance of 0.6%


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
    assert steps(rate()) < 64
    assert steps(rate(**changes)) == np.inf


def test_a_root_in_a_covariance_may_halve_it():
    def diffusion(t, x):
        return [[np.sqrt(x[0]), 0], [0.1, 0.1]]

    forward = lf.SDE([0.05, 0], 1, lambda t, x: [0.1 - x[0], -x[1]], diffusion)
    assert steps(lf.FBSDE(forward, lambda x: x[0] * x[1])) == np.inf
