"""A table or a branch may stand in any function, and gives what the same formula gives."""

import numpy as np
import pytest

import levyfbsde as lf

pytestmark = pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")

KNOTS = np.array([-1, -0.2, 0.3, 1])


def formula(v):
    return 0.2 + 0.05 * np.clip(v, -1, 1) ** 3


def by_branches(v):
    return 0.2 + 0.05 * (v**3 if -1 < v < 1 else 1 if v > 0 else -1)


def everywhere(f):
    levy = lf.Merton(intensity=2, mean=0, std=0.3)
    return {
        "coefficients": lambda: lf.FBSDE(
            lf.SDE(0, 1, lambda t, x: f(x), lambda t, x: f(x + t), lambda t, x: f(x), levy),
            terminal=lambda x: f(2 * x),
            driver=lambda t, x, y, z, gamma: f(y + z + gamma),
            rho=lambda e: e * f(e),
        ),
        "jumps": lambda: lf.FBSDE(
            lf.SDE(0, 1, 0, 0.2, lambda t, x, e: e * f(x + e), levy, intensity=lambda t, x: 5 * f(x)),
            terminal=np.sin,
            driver=lambda t, x, y, z, gamma: gamma,
            integrand=lambda t, x, change, e: change * f(e),
        ),
        "boundaries": lambda: lf.FBSDE(
            lf.SDE(0, 1, 0, 0.3, domain=lambda t, x: x + 2 * f(x), events=[([0.5], lambda t, x: x + f(x))]),
            terminal=np.sin,
            boundary=lambda t, x: f(t + x),
        ),
        "components": lambda: lf.FBSDE(
            lf.SDE([0, 0, 0], 1, lambda t, x: [f(x[1]), f(x[2]), 0], 0.4), lambda x: f(x[0] + x[2])
        ),
    }


@pytest.mark.parametrize("case", everywhere(formula))
@pytest.mark.parametrize("f", [lf.Table(KNOTS, formula(KNOTS), "cubic"), by_branches], ids=["table", "if"])
def test_the_same_solution(f, case, tmp_path):
    ours, plain = (lf.solve(everywhere(g)[case](), 8, 8192, order=2, rng=1) for g in (f, formula))
    # Both have the bias of 8 steps, but a kink's time may join one grid alone.
    assert abs(ours.y0 - plain.y0) < 4 * np.hypot(ours.standard_error, plain.standard_error) + 2e-4
    ours.save(tmp_path / "solution.npz")
    x0 = ours.problem.forward.x0
    assert lf.load(tmp_path / "solution.npz").y(0.3, x0) == ours.y(0.3, x0)
