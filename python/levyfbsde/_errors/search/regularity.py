"""The rates of the time bias that a problem's traces lead one to expect."""

import numpy as np

from ... import _core
from ..._problems.spec import BackwardSpec, ForwardSpec
from ..._simulation.settings import forward_equation
from ..._solving.fitting import Fitter
from ..._tracing import Coefficient
from ..._tracing.graphs import CODES
from .error_model import Rates

_STEPS = ("less", "less_equal", "sign", "floor", "ceil", "rint", "trunc", "fmod", "copysign", "lookup")
_ROOTS = ("sqrt", "cbrt", "power")

_AT_A_STEP = 1 / 2  # paths overshoot a boundary by the root of the time step
_ELSEWHERE = {1: 3 / 4, 2: 1.0}  # by order: kinks and stiff factors can take the second order away


def applies(coefficient: Coefficient | None, operations: tuple[str, ...], first_input: int = 1) -> bool:
    """Whether one of the operations is applied to something that reads an input from `first_input` on. A
    callback may do anything."""
    if coefficient is None or (graph := coefficient.graph) is None:
        return coefficient is not None
    wanted = np.isin(graph.nodes[:, 0], [CODES[name] for name in operations])
    if not wanted.any():
        return False
    reads: list[bool] = []
    for (code, *operands), sought in zip(graph.nodes.tolist(), wanted.tolist(), strict=True):
        own = code == CODES["input"] and operands[0] >= first_input
        reads.append(own or any(reads[i] for i in operands[: _core.OPS[code][1]]))
        if sought and reads[-1]:
            return True
    return False


def forward_rates(sde: ForwardSpec, order: int) -> Rates | None:
    """None if there is no time bias."""
    equation = forward_equation(sde)
    if equation.constant:
        return None
    if equation.bounded or any(applies(coefficient, _STEPS + _ROOTS) for coefficient in sde.coefficients):
        return Rates(_AT_A_STEP, order)
    return Rates(_ELSEWHERE[order], order)


def only_discounts(problem: BackwardSpec) -> bool:
    """Whether the driver is c - r y with constant c and r."""
    if (driver := problem.driver) is None:
        return True
    y = 1 + problem.forward.shape.d
    if driver.graph is None or any(driver.handle.reads(i) for i in range(driver.handle.inputs) if i != y):
        return False
    degrees: list[float] = []  # in y
    for code, *nodes in driver.graph.nodes.tolist():
        name, arity = _core.OPS[code]
        operands = [degrees[i] for i in nodes[:arity]]
        if name in ("add", "subtract", "negative") or (name == "divide" and operands[1] == 0):
            degrees.append(max(operands))
        else:
            degrees.append(
                sum(operands) if name == "multiply" else np.inf if any(operands) else name == "input"
            )
    return max(degrees[i] for i in driver.graph.outputs) <= 1


def rates_of(fitter: Fitter) -> Rates | None:
    """Of y0. None if there is no time bias."""
    problem, order = fitter.spec, fitter.order
    if problem.obstacle is not None and problem.exercise is None:
        return Rates(_AT_A_STEP, 1)  # waiting for the next grid time costs 1 / N, whatever the order
    forward, discounts = forward_rates(problem.forward, order), only_discounts(problem)
    if forward is None and discounts and (fitter.scheme == "multistep" or problem.driver is None):
        return None
    if not (fitter.core.linear or discounts) and applies(problem.terminal, _STEPS, first_input=0):
        return Rates(_AT_A_STEP, order)  # Z grows like the inverse root of the time that is left
    return forward or Rates(_ELSEWHERE[order], order)
