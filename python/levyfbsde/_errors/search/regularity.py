"""The rates of the time bias that a problem's traces lead one to expect."""

from dataclasses import replace

import numpy as np

from ... import _core
from ..._problems.spec import BackwardSpec, ForwardSpec
from ..._simulation.settings import forward_equation
from ..._solving.fitting import Fitter
from ..._support import deadline
from ..._tracing import Coefficient
from ..._tracing.graphs import CODES
from .error_model import Rates

_STEPS = ("less", "less_equal", "sign", "floor", "ceil", "rint", "trunc", "fmod", "copysign", "lookup")
_ROOTS = ("sqrt", "cbrt", "power")

_TINY_SIZES = 1e-4, 1e-6  # at which a function shows its power, and a square still has digits

AT_A_STEP = 1 / 2  # paths overshoot a boundary by the root of the time step
_ELSEWHERE = {1: 3 / 4, 2: 1.0}  # by order: kinks and stiff factors can take the second order away


def applies(
    coefficient: Coefficient | None,
    operations: tuple[str, ...],
    first_input: int = 1,
    last_input: float = np.inf,
) -> bool:
    """Whether one of the operations is applied to something that reads an input in that range. A
    callback may do anything."""
    if coefficient is None or (graph := coefficient.graph) is None:
        return coefficient is not None
    wanted = {CODES[name] for name in operations}
    if wanted.isdisjoint(graph.nodes[:, 0].tolist()):
        return False
    reads: list[bool] = []
    for code, *operands in graph.nodes.tolist():
        deadline.check()
        own = code == CODES["input"] and first_input <= operands[0] <= last_input
        reads.append(own or any(reads[i] for i in operands[: _core.OPS[code][1]]))
        if code in wanted and reads[-1]:
            return True
    return False


def has_step_in_x(coefficient: Coefficient) -> bool:
    return coefficient.graph is not None and applies(coefficient, _STEPS)


def _is_affine(coefficient: Coefficient) -> bool:
    if coefficient.graph is None:
        return False
    degrees: list[float] = []
    for code, *nodes in coefficient.graph.nodes.tolist():
        deadline.check()
        name, arity = _core.OPS[code]
        operands = [degrees[i] for i in nodes[:arity]]
        if name in ("add", "subtract", "negative") or (name == "divide" and operands[1] == 0):
            degrees.append(max(operands))
        else:
            degrees.append(
                sum(operands) if name == "multiply" else np.inf if any(operands) else name == "input"
            )
    return max(degrees[i] for i in coefficient.graph.outputs) <= 1


def is_watched(sde: ForwardSpec) -> bool:
    """Whether paths can leave a domain at any time."""
    return sde.domain is not None and sde.monitor is None


def forward_rates(sde: ForwardSpec, order: int) -> Rates | None:
    """None if there is no time bias."""
    # Bridges to flat sides are exact, and so is the point of exit.
    flat = sde.domain is not None and _is_affine(sde.domain)
    equation = forward_equation(replace(sde, domain=None, monitor=None) if flat else sde)
    if equation.constant:
        return None
    coefficients = (*sde.coefficients, sde.intensity)
    rough = any(applies(coefficient, _STEPS + _ROOTS) for coefficient in coefficients) or any(
        applies(change, _STEPS + _ROOTS, last_input=sde.shape.d) for change in sde.changes
    )
    if rough or equation.bounded:
        return Rates(AT_A_STEP, order)
    return Rates(_ELSEWHERE[1 if is_watched(sde) and not flat else order], order)


def has_exact_steps(sde: ForwardSpec, order: int, grid: str) -> bool:
    """Whether it is an Ornstein-Uhlenbeck process, whose steps of order 2 have their exact law from jump to
    jump, however long they are."""
    if sde.shape.d > 1 or order == 1 or is_watched(sde) or sde.intensity is not None:
        return False
    noise = [one for one in (*sde.coefficients, *sde.changes) if one is not sde.drift]
    followed = grid == "jump-adapted" or not sde.measures
    return followed and _is_affine(sde.drift) and not any(one.handle.reads(1) for one in noise)


def only_discounts(problem: BackwardSpec) -> bool:
    """Whether the driver is c - r y with constant c and r."""
    if (driver := problem.driver) is None:
        return True
    others = set(range(driver.handle.inputs)) - {1 + problem.forward.shape.d}
    return not any(map(driver.handle.reads, others)) and _is_affine(driver)


def rates_of(fitter: Fitter) -> Rates | None:
    """Of y0. None if there is no time bias."""
    problem, sde, order = fitter.spec, fitter.spec.forward, fitter.order
    if problem.obstacle is not None and problem.exercise is None:
        return Rates(AT_A_STEP, 1)  # waiting for the next grid time costs 1 / N, whatever the order
    forward, discounts = forward_rates(sde, order), only_discounts(problem)
    exact = problem.driver is None or (discounts and fitter.scheme == "multistep" and not is_watched(sde))
    exact &= not (is_watched(sde) and problem.boundary is not None and problem.boundary.handle.reads(0))
    if forward is None and exact:
        return None
    steps = sde.domain is not None or applies(problem.terminal, _STEPS, first_input=0)
    if steps and not (fitter.core.linear or discounts):
        return Rates(AT_A_STEP, order)  # Z grows like the inverse root of the time that is left
    return forward or Rates(_ELSEWHERE[1 if is_watched(sde) else order], order)


def has_first_order_gamma(problem: BackwardSpec | None) -> bool:
    """Whether a jump adds to Γ in proportion to its size, as that goes to 0, and not to the square."""
    if problem is None:
        return False
    sde, sizes = problem.forward, np.outer([1, -1], _TINY_SIZES).ravel()
    start = np.repeat(np.append(0.0, sde.x0)[:, None], sizes.size, axis=1)
    try:
        values = [sizes * rho.handle(sizes[None])[0] for rho in dict.fromkeys(problem.rho)]
        for k in dict.fromkeys(problem.integrand):
            values += [k.handle(np.vstack([start, np.tile(sizes, (k.handle.inputs - len(start), 1))]))[0]]
    except Exception:  # a callback need not hold at sizes that never come
        return False
    small, smaller = np.nan_to_num(np.abs(values)).reshape(-1, 2).T
    return bool(np.any(smaller > (_TINY_SIZES[1] / _TINY_SIZES[0]) ** 1.5 * small))
