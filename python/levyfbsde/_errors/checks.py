"""Cheap checks for the errors that a standard error cannot show."""

import math

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._problems.equations import backward_spec
from .._simulation.means import Averaging, Observation, Sizes, stopped_states
from .._solving.fitting import Fitted, Fitter
from .._solving.solution import Solution, internals
from .._solving.valuation import Valuation
from .._support.arguments import Floats
from .search.common_bias.unseen import unseen_outputs, unseen_payoff
from .search.regularity import forward_rates, rates_of

_GROSS = 0.1  # of the spread of the terminal value
_RATIO = 4  # of the steps of the grids that are compared
_EFFORT = 1 / 16  # of their fits
_FEW_PATHS, _ENOUGH_PATHS = 256, 2048  # the latter give an unhedged mean within a fifth of a gross bias
_ONE_PATH = 0.5  # of its size, below which a standard error times the paths cannot hold one
_ROUNDING = 1e-9
_CERTAIN = 3.0  # standard errors


def _states(solution: Solution, share: float, paths: int) -> Floats:
    """At that share of the horizon, with the components first."""
    fitted, _, how = internals(solution)
    sde, grid = fitted.spec.forward, fitted.model.grid
    sizes = Sizes(solution.steps, paths, fitted.model.truncations, how.small_jumps, how.grid, 0, how.order)
    return stopped_states(sde, sizes, np.array([share * grid[-1]]))[0][:, 0]


def _spread(solution: Solution, paths: int) -> Floats:
    """For each component, the deviation of the terminal value, or where that is constant of Y half way. It is
    at least that of one path's share in y0, which has seen more of the tails."""
    problem = backward_spec(solution.problem)
    values = problem.terminal.handle(_states(solution, 1, paths))
    if (flat := np.ptp(values, axis=1) == 0).any():
        states = _states(solution, 1 / 2, paths)
        fitted, times = internals(solution).fitted, np.full(paths, problem.forward.T / 2)
        values[flat] = fitted.evaluate("y", 0, False, times, states, 1)[flat]
    sizes = np.ptp(values, axis=1)
    spreads = sizes * np.std(values / np.where(sizes, sizes, 1)[:, None], axis=1)
    return np.where(sizes, np.maximum(spreads, solution.standard_error * math.sqrt(solution.paths)), np.inf)


def gross_step_bias(solution: Solution, fitter: Fitter) -> list[str]:
    """A small solve on a quarter of the steps clears most runs. Only the others pay for a finer grid."""
    if rates_of(fitter) is None or np.isinf(gross := _GROSS * _spread(solution, _FEW_PATHS)).all():
        return []
    fitted, _, settings = internals(solution)
    steps = len(fitted.model.grid) - 1

    def plan(steps: int, parts: int = 1) -> _core.Fit:
        return fitter.plan(
            steps, solution.paths, fitted.model.truncations, settings.seed, parts, effort=_EFFORT
        )

    def value(models: list[Fitted], paths: float) -> tuple[Floats, Floats]:
        few = int(np.clip(paths, _FEW_PATHS, _ENOUGH_PATHS))
        models = [one if one.starts is None else one.at(fitted.spec.forward.x0) for one in models]
        estimate = Valuation(models, few, settings.seed).estimate(fitter.threads, None)
        count, k = len(models), fitted.spec.k
        covariances = np.reshape(estimate.covariances, (-1, count, count))[:k].transpose(1, 2, 0)
        return models[0].model.act_at_start(np.reshape(estimate.means, (-1, count))[:k]).T, covariances

    try:
        # One step more keeps the two grids from sharing a period of the coefficients.
        if (coarse := plan(solution.steps // _RATIO + 1)).steps <= steps / 2:
            (other,), ((variance,),) = value([fitter.run(coarse, None)], solution.paths / 16)
            if np.all(abs(other - solution.y0) + np.sqrt(abs(variance)) < gross):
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
    bias, noise = gain * (same - finer), gain * np.sqrt(abs(np.trace(covariance) - 2 * covariance[0, 1]))
    found = abs(bias) >= np.maximum(gross, _CERTAIN * noise + _ROUNDING * abs(same))
    if not (
        found.any() and (found := found & (abs(bias) >= _GROSS * _spread(solution, _ENOUGH_PATHS))).any()
    ):
        return []
    i, offer_order = np.argmax(found), settings.order == 1 and fitter.scheme == "multistep"
    return [_too_few_steps(steps, f"y0[{i}]" if bias.size > 1 else "y0", bias[i], offer_order)]


def gross_forward_bias(observation: Observation, sizes: Sizes, noise: Floats, threads: int) -> list[str]:
    """The same for an expectation with these standard errors, on a few paths with four times the steps."""
    if forward_rates(observation.spec, sizes.order) is None:
        return []
    few = sizes._replace(paths=int(np.clip(sizes.paths / 64, _FEW_PATHS, _ENOUGH_PATHS)))
    averaging = Averaging(observation, few, [(_RATIO, ()), (1, ())])
    moments, gain = averaging.run(threads, None), 1 / (1 - _RATIO ** -float(sizes.order))
    biases, covariances = gain * np.diff(moments.means)[:, 0], moments.covariances
    doubts = gain * np.sqrt(abs(np.trace(covariances, axis1=1, axis2=2) - 2 * covariances[:, 0, 1]))
    spreads = noise * math.sqrt(sizes.paths)
    gross = (abs(biases) > np.maximum(_GROSS * spreads, _CERTAIN * doubts)) & (
        spreads > _ROUNDING * abs(moments.means[:, 0])
    )
    if not gross.any():
        return []
    bias = biases[np.argmax(abs(biases) * gross)]
    return [_too_few_steps(averaging.core.steps // _RATIO, "a value", bias, sizes.order == 1)]


def _too_few_steps(steps: int, name: str, bias: float, offer_order: bool) -> str:
    return (
        f"the bias of {steps} steps is gross: {name} is too {'high' if bias > 0 else 'low'} by about "
        f"{abs(bias):.2g}, which standard_error leaves out; use more steps{', order=2' * offer_order}, or "
        "tol= in place of the sizes"
    )


def unreached_outputs(observation: Observation, sizes: Sizes, noise: Floats) -> NDArray[np.bool_]:
    """Those whose standard error is less than one path would add that went where none has."""
    return np.asarray(sizes.paths * noise < _ONE_PATH * unseen_outputs(observation, sizes))


def unreached_payoff(solution: Solution) -> list[str]:
    """The same for y0, as a warning."""
    fitted, _, settings = internals(solution)
    # Without a domain, what no path has reached leaves only rounding. Where y0 is 0, z0 shows its size.
    y0, noise = np.ravel(solution.y0), np.ravel(solution.standard_error)
    slopes = np.abs(solution.z0).reshape(y0.size, -1).max(axis=1, initial=0)
    rounding = _ROUNDING * np.maximum(abs(y0), slopes)
    suspect = (noise <= rounding) | (fitted.spec.forward.domain is not None)
    if not suspect.any():
        return []
    sizes, usuals, *_ = unseen_payoff(fitted, settings)
    rewarded = bool(fitted.spec.obstacles) & (y0 > usuals + rounding)
    if not (suspect := suspect & ~rewarded & (solution.paths * noise < _ONE_PATH * sizes)).any():
        return []
    usual = usuals[np.argmax(suspect)]
    if fitted.spec.forward.domain is not None:
        what = f"all or hardly any of {solution.paths} paths left the domain, and each got {usual:g}"
    else:
        what = f"terminal was {usual:g} on every path, and differs only where none of {solution.paths} went"
    return [f"{what}, so the standard error says nothing of the other states; give tol=, or use more paths"]
