"""Cheap checks for the errors that a standard error cannot show."""

import math

import numpy as np

from .. import _core
from .._problems.equations import backward_spec
from .._simulation.settings import forward_equation, forward_settings
from .._solving.fitting import Fitted, Fitter
from .._solving.solution import Solution, internals
from .._solving.valuation import Valuation
from .._support.arguments import Floats
from .search.regularity import rates_of

_GROSS = 0.1  # of the spread of the terminal value
_RATIO = 4  # of the steps of the grids that are compared
_EFFORT = 1 / 16  # of their fits
_FEW_PATHS, _ENOUGH_PATHS = 256, 2048  # the latter give an unhedged mean within a fifth of a gross bias
_CERTAIN = 3.0  # standard errors


def _states(solution: Solution, share: float, paths: int) -> Floats:
    """At that share of the horizon, with the components first."""
    fitted, _, how = internals(solution)
    sde, grid = fitted.spec.forward, fitted.model.grid
    settings = forward_settings(
        sde, solution.steps, paths, fitted.model.truncations, how.small_jumps, how.grid, 0, how.order
    )
    return _core.Simulation(forward_equation(sde), settings, np.array([share * grid[-1]])).write(
        0, paths, 1, None
    )[:, 0]


def _spread(solution: Solution, paths: int) -> float:
    """The deviation of the terminal value, or where that is constant of Y half way. It is at least that of
    one path's share in y0, which has seen more of the tails."""
    problem = backward_spec(solution.problem)
    values = problem.terminal.handle(_states(solution, 1, paths))
    if np.ptp(values) == 0:
        states = _states(solution, 1 / 2, paths)
        values = solution.y(problem.forward.T / 2, states if problem.forward.shape.vector else states[0])
    if (size := np.ptp(values)) == 0:
        return 0.0
    return max(float(size * np.std(values / size)), solution.standard_error * math.sqrt(solution.paths))


def gross_step_bias(solution: Solution, fitter: Fitter) -> list[str]:
    """A small solve on a quarter of the steps clears most runs. Only the others pay for a finer grid."""
    if rates_of(fitter) is None or (gross := _GROSS * _spread(solution, _FEW_PATHS)) == 0:
        return []
    fitted, _, settings = internals(solution)
    steps = len(fitted.model.grid) - 1

    def plan(steps: int, parts: int = 1) -> _core.Fit:
        return fitter.plan(
            steps, solution.paths, fitted.model.truncations, settings.seed, parts, effort=_EFFORT
        )

    def value(models: list[Fitted], paths: float) -> tuple[Floats, Floats]:
        valuation = Valuation(models, settings.seed, fitter.threads, None)
        valuation.extend(int(np.clip(paths, _FEW_PATHS, _ENOUGH_PATHS)), None)
        estimate = valuation.estimate()
        return np.maximum(estimate.values, estimate.reward), np.reshape(
            estimate.covariance, (len(models), -1)
        )

    try:
        # One step more keeps the two grids from sharing a period of the coefficients.
        if (coarse := plan(solution.steps // _RATIO + 1)).steps <= steps / 2:
            (other,), ((variance,),) = value([fitter.run(coarse, None)], solution.paths / 16)
            if abs(other - solution.y0) + math.sqrt(abs(variance)) < gross:
                return []
    except _core.NumericalError:
        pass  # too coarse to say anything
    try:
        # Two fits of one size, whose regression biases cancel.
        models = [fitter.run(plan(solution.steps, parts), None) for parts in (_RATIO, 1)]
        (finer, same), covariance = value(models, solution.paths / 64)
    except _core.NumericalError:
        return []  # of fits so small, where the user's own went well
    gain = 1 / (1 - _RATIO ** -float(settings.order))
    bias, noise = gain * (same - finer), gain * math.sqrt(abs(np.trace(covariance) - 2 * covariance[0, 1]))
    if abs(bias) < max(gross, _CERTAIN * noise) or abs(bias) < _GROSS * _spread(solution, _ENOUGH_PATHS):
        return []
    remedy = "more steps" + (", order=2" if settings.order == 1 and fitter.scheme == "multistep" else "")
    return [
        f"the bias of {steps} steps is gross: y0 is too {'high' if bias > 0 else 'low'} by about "
        f"{abs(bias):.2g}, which standard_error leaves out; use {remedy}, or tol= in place of the sizes"
    ]


def unseen_terminal(solution: Solution) -> list[str]:
    """A payoff that no path reaches leaves no noise, which must not pass for certainty."""
    if solution.standard_error > 1e-9 * abs(solution.y0):
        return []
    ends, terminal = _states(solution, 1, 64), backward_spec(solution.problem).terminal.handle
    centre = np.median(ends, axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        near, far = terminal(ends), terminal(ends + 9 * (ends - centre))
    if np.ptp(near) > 0 or not np.any(np.abs(far - near) > 0):
        return []
    return [
        f"terminal was {near[0, 0]:g} on every path, and differs only where none of {solution.paths} went, "
        "so the error bar says nothing of those states; use more paths, or shift the drift toward them"
    ]
