"""The parts of an equation combine freely. A compensated equation with no drift is a martingale, stopped or
not."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import stats

import levyfbsde as lf
from sampling import assert_mean

pytestmark = pytest.mark.filterwarnings(
    "ignore::levyfbsde.AccuracyWarning", "ignore::levyfbsde.PerformanceWarning"
)

X0 = np.array([0.5, 1.0])
SCALAR = [
    lf.Gamma(2, 6),
    lf.CGMY(0.1, 6, 8, 1.2),
    lf.CompoundPoisson(1, stats.uniform(-0.2, 0.6)),
    lf.Merton(0, 0, 1),
]
VECTOR = [
    lf.Subordinated(lf.InverseGaussian(1, 4), [0.1, 0], 0.05 * np.eye(2)),
    lf.CompoundPoisson(2, [[0.1, -0.3, 0.2], [0.3, 0.1, 0]]),
]


def hidden(x):
    return np.asarray(x, float)


JUMPS = [
    (None, 1),
    *(
        (levy, jump)
        for levy in SCALAR
        for jump in ([1, 0], lambda t, x: np.cos(x), lambda t, x, e: np.sin(x * e))
    ),
    *((levy, jump) for levy in VECTOR for jump in (1, lambda t, x, e: [e[0] * np.cos(x[1]), np.expm1(e[1])])),
    ([SCALAR[1], VECTOR[0], SCALAR[3]], [[1, 0, 0.5, 1], [0, 1, 0, 0]]),
    ([SCALAR[0], SCALAR[2]], 1),
    (SCALAR[0], lambda t, x, e: np.tanh(hidden(x)) * e),
]
DIFFUSIONS = [
    0,
    0.3,
    [[0.3], [0.1]],
    lambda t, x: 0.3 * np.cos(x[::-1]),
    lambda t, x: [0, 0.4 * np.sqrt(x[1])],
]
DOMAINS = [
    {},
    {"domain": lambda t, x: [1 - x[0], x[1] - 0.6]},
    {"domain": lambda t, x: 1 - np.sum((hidden(x) - X0[:, None]) ** 2, axis=0) * 3},
    {"domain": lambda t, x: x[0] - 0.3, "monitor": [0, 0.3, 1]},
]
EVENTS = [None, [([0, 0.45, 1], lambda t, x: x)]]
INTENSITIES = [None, lambda t, x: 1 + np.sin(x[0] + t)]


@st.composite
def equations(draw):
    levy, jump = draw(st.sampled_from(JUMPS))
    return lf.SDE(
        X0,
        1,
        diffusion=draw(st.sampled_from(DIFFUSIONS if levy is None else DIFFUSIONS[:-1])),
        jump=jump,
        levy=levy,
        events=draw(st.sampled_from(EVENTS)),
        intensity=draw(st.sampled_from(INTENSITIES)) if levy else None,
        **draw(st.sampled_from(DOMAINS)),
    )


@settings(max_examples=12, derandomize=True, deadline=None, phases=[Phase.generate])
@given(equations(), st.sampled_from([1, 2]), st.sampled_from(["jump-adapted", "regular"]))
def test_every_verb_keeps_a_martingale(sde, order, grid):
    bias = {1: 0.025, 2: 0.005}[order]  # of 8 steps, for one component
    options = {"order": order, "grid": grid, "truncation": 8, "rng": 1}
    paths = lf.simulate(sde, 8, 3000, threads=1, **options)
    assert_mean(paths.x[..., -1], X0, bias)
    np.testing.assert_array_equal(lf.simulate(sde, 8, 3000, threads=2, **options).x, paths.x)
    assert_mean(np.transpose([path.x[:, -1] for path in lf.trajectories(sde, 8, 600, **options)]), X0, bias)

    mean = lf.expectation(sde, lambda x: x, tol=0.03, **options)
    np.testing.assert_allclose(mean.value, X0, atol=0.06)
    problem = lf.FBSDE(
        sde, lambda x: x[0] + x[1], boundary=(lambda t, x: x[0] + x[1]) if sde.domain else None
    )
    solution = lf.solve(problem, 8, 3000, **options)
    assert abs(solution.y0 - X0.sum()) <= 4 * solution.standard_error + 2 * bias
