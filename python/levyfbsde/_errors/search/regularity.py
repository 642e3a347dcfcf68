"""The rates of the time bias that a problem's traces lead one to expect."""

import itertools
from dataclasses import replace

import numpy as np

from ... import _core
from ..._problems.spec import BackwardSpec, ForwardSpec
from ..._simulation.means import Observation
from ..._simulation.settings import forward_equation
from ..._solving.fitting import Fitter
from ..._support import deadline
from ..._tracing import Coefficient
from ..._tracing.graphs import CODES
from .error_model import Rates

_STEPS = ("less", "less_equal", "sign", "floor", "ceil", "rint", "trunc", "fmod", "copysign", "lookup")
_ROOTS = ("sqrt", "cbrt", "power")

_TINY_SIZES = 1e-4, 1e-6  # at which a function shows its power, and a square still has digits

_SCALINGS = ("multiply", "divide", "maximum", "absolute")  # which move no zero of their argument
# Of a factor's size: over this distance from 0, a root bends by more than the second, and a smooth function
# by less.
_NEAR_ZERO, _BENT = 1e-8, 1e-8
_LEAST_REVERSION = 1e-3  # over the horizon; less would only lose digits

# A step of order 2 gives a factor that reverts at the rate λ its exact mean, and lets its jumps decay from
# their own times. Where λ T passes 2 it has the exact variance too. Otherwise that is short by the share
# (λ Δt)² / 12, and this much is as small as the rounding of the hedges' tables.
_FAST, _NEGLIGIBLE = 2.1, 1e-6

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


def is_smooth(coefficient: Coefficient) -> bool:
    return not applies(coefficient, (*_STEPS, *_ROOTS, "maximum", "minimum", "absolute", "interpolate"))


def may_have_step(payoff: Coefficient) -> bool:
    return applies(payoff, _STEPS, first_input=0)


def may_have_two_sided_root(coefficient: Coefficient) -> bool:
    """One of |x - c|."""
    return all(applies(coefficient, one) for one in (_ROOTS, ("absolute",)))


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


def _rooted_inputs(coefficient: Coefficient) -> set[int] | None:
    """The components of whose multiples it takes the square root, as its inputs. None if it has a step in
    x or any other root."""
    if coefficient.graph is None or applies(coefficient, (*_STEPS, "cbrt", "power")):
        return None
    found, several = set(), -1
    scaled: list[
        int
    ] = []  # for each node, the input of which it is a multiple, or 0 if it reads no component
    for code, *nodes in coefficient.graph.nodes.tolist():
        deadline.check()
        name, arity = _core.OPS[code]
        read = ({nodes[0]} if name == "input" else {scaled[i] for i in nodes[:arity]}) - {0}
        if name == "sqrt":
            found |= read
        kept = len(read) == 1 and name in (*_SCALINGS, "input")
        scaled.append(read.pop() if kept else several * bool(read))
    return None if several in found else found


def _steps_of_factor(sde: ForwardSpec, i: int) -> float:
    """So many that a step's deviation is the mean size of component i. Infinite unless its variance is a
    multiple of it, and the generator is smooth where it is 0."""
    size = sde.x0[i] or 1.0
    points = np.repeat(np.append(sde.T / np.e, np.where(sde.x0, sde.x0, 1 / np.e))[:, None], 4, axis=1)
    points[1 + i] = size * np.array([0, _NEAR_ZERO, 2 * _NEAR_ZERO, 1])
    with np.errstate(all="ignore"):
        drift, a, jump = (one.handle(points) for one in sde.coefficients)
        if sde.shape.diagonal_diffusion:
            covariances, own = a**2, a[i] ** 2
        else:
            a = a.reshape(sde.shape.d, -1, 4)
            covariances = np.einsum("ikp,jkp,j->ip", a, a, np.sqrt(1 + np.arange(len(a))))
            own = np.sum(a[i] ** 2, axis=0)
        zero, near, further, far = np.vstack([drift, covariances, jump]).T
        smooth = abs(further - 2 * near + zero) <= _BENT * (abs(zero) + abs(far))
    linear = own[3] > 0 and np.allclose(own, own[3] * points[1 + i] / size, atol=0)
    if not (size > 0 and linear and smooth.all() and drift[i, 0] >= 0):
        return np.inf
    reversion = max((drift[i, 0] - drift[i, 3]) / size * sde.T, _LEAST_REVERSION)
    kept = -np.expm1(-reversion) / reversion  # of the start, on average over the horizon
    mean = sde.x0[i] * kept + drift[i, 0] * sde.T * (1 - kept) / reversion
    return float(own[3] / size * sde.T / mean) if mean > 0 else np.inf


def _readers(problem: BackwardSpec | Observation) -> list[tuple[Coefficient, int, int]] | None:
    """The functions of the state beside the equation's, each with its first input of x and the inputs that
    one component takes. None if the problem has another cause for a slow rate."""
    if isinstance(problem, Observation):
        return [(problem.function, 0, problem.times.size)]
    driver, shape = problem.driver, problem.forward.shape
    z = 1 + shape.d + problem.k + np.arange(problem.k * shape.brownians)
    reads_roots = driver is not None and any(map(driver.handle.reads, z.tolist()))  # those of the diffusion
    stepped = may_have_step(problem.terminal) and not only_discounts(problem)
    if reads_roots or stepped or (problem.obstacles and problem.exercise is None):
        return None
    timed = [one for one in (driver, *problem.obstacles, *problem.integrand) if one is not None]
    return [(problem.terminal, 0, 1), *((one, 1, 1) for one in timed)]


def factor_steps(sde: ForwardSpec, problem: BackwardSpec | Observation) -> float:
    """The steps of order 2 from which the rate is at least 1, if all that is rough or bounded are
    square-root factors, as in Heston's model. Otherwise it is infinite.

    The means of smooth functions are then smooth up to the bound, and Andersen's law follows them. But on
    longer steps a bias can stay level over three grids."""
    if sde.domain is not None:
        return np.inf
    rooted = [_rooted_inputs(one) for one in sde.coefficients]
    factors = sorted({i - 1 for one in rooted for i in one or ()})
    lower, upper = sde.bounds
    free = np.isinf(upper) & (np.isinf(lower) | (lower == 0) & np.isin(np.arange(sde.shape.d), factors))
    if None in rooted or not factors or not free.all() or (readers := _readers(problem)) is None:
        return np.inf
    if any(applies(one, _STEPS + _ROOTS, last_input=sde.shape.d) for one in sde.functions[len(rooted) :]):
        return np.inf
    for (one, first, count), i in itertools.product(readers, factors):
        if applies(one, (*_STEPS, *_ROOTS, "log"), first + i * count, first + (i + 1) * count - 1):
            return np.inf
    return max(_steps_of_factor(sde, i) for i in factors)


def forward_rates(sde: ForwardSpec, order: int) -> Rates | None:
    """None if there is no time bias."""
    # Bridges to flat sides are exact, and so is the point of exit.
    flat = sde.domain is not None and _is_affine(sde.domain)
    equation = forward_equation(replace(sde, domain=None, monitor=None) if flat else sde)
    if equation.constant or (order == 2 and not is_watched(sde) and equation.constant_rates):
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
    others = set(range(driver.handle.inputs)) - {1 + problem.forward.shape.d + i for i in range(problem.k)}
    return not any(map(driver.handle.reads, others)) and _is_affine(driver)


def has_exact_dates(problem: BackwardSpec) -> bool:
    """Whether order 2 on the jump-adapted grid leaves no bias: the driver only discounts, and the components
    of X are Ornstein-Uhlenbeck processes with constant coefficients and their own Brownian motions."""
    sde, d = problem.forward, problem.forward.shape.d
    plain = not (sde.domain or sde.events or sde.general_jumps) and only_discounts(problem)
    if problem.exercise is None or not plain or not _is_affine(sde.drift) or sde.drift.handle.reads(0):
        return False
    finite = all(np.isfinite(measure.moment(0)) for measure in sde.measures)
    varies = any(one.handle.reads(i) for one in (sde.diffusion, sde.jump) for i in range(1 + d))
    if varies or not (d == 1 or (sde.shape.diagonal_diffusion and finite)) or forward_equation(sde).bounded:
        return False
    drifts = sde.drift.handle(np.eye(1 + d))
    slopes = drifts[:, 1:] - drifts[:, :1]
    rates, step = -np.diag(slopes), np.diff([0, *problem.exercise, sde.T]).max()
    exact = (rates * sde.T > _FAST) | ((rates * step) ** 2 / 12 < _NEGLIGIBLE)
    return bool(exact.all() and rates.any() and np.count_nonzero(slopes) == np.count_nonzero(rates))


def rates_of(fitter: Fitter) -> Rates | None:
    """Of y0. None if there is no time bias."""
    problem, sde, order = fitter.spec, fitter.spec.forward, fitter.order
    if problem.obstacles and problem.exercise is None:
        return Rates(AT_A_STEP, 1)  # waiting for the next grid time costs 1 / N, whatever the order
    if problem.has_feedback:  # so does holding that, and more where a control switches or meets a side
        smooth = problem.controls is None and sde.domain is None and not may_have_step(problem.terminal)
        return (forward_rates(sde, 1) or Rates(_ELSEWHERE[1], 1)) if smooth else Rates(AT_A_STEP, 1)
    forward, discounts = forward_rates(sde, order), only_discounts(problem)
    exact = problem.driver is None or (discounts and fitter.scheme == "multistep" and not is_watched(sde))
    exact &= not fitter.core.coupled
    exact &= not (is_watched(sde) and problem.boundary is not None and problem.boundary.handle.reads(0))
    if any(sde.shape.sizes) and (problem.rho or problem.integrand):  # only the grids show the error of gamma0
        exact &= forward_rates(sde, 1) is None
    if exact and (
        forward is None or (order == 2 and fitter.grid == "jump-adapted" and has_exact_dates(problem))
    ):
        return None
    steps = sde.domain is not None or may_have_step(problem.terminal)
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
