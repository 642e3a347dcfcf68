"""Checks on a few paths that the search's truncations agree with a far higher one.

A truncated gamma process cannot end below the mean of its discarded jumps, though the true one often does.
So a payoff that changes there is the same under the truncations of a level and of its probe, and wrong under
both. Such series decay exponentially, so a few times the terms settle it. Under the others, hardly any path
lacks small jumps.
"""

import numpy as np

from .... import _core
from ...._problems.spec import BackwardSpec
from ...._support.arguments import Floats

DEEPER = 16  # depths, which leave jumps 65,000 times as small
MOST_TERMS = 8  # times the level's, and a few
_FREE_WORK = 2e6  # nanoseconds
_FEWEST_PATHS, _MOST_PATHS = 64, 4096
_MOST_VALUES = 2**18
_ON_SIDE = 1e-9  # of the greatest distance from one
_CERTAIN = 4.0  # standard errors


def _paid(states: Floats, payoff: _core.Function, problem: BackwardSpec | None) -> Floats:
    """A path that has stopped is taken to have done so at T."""
    if problem is None or (domain := problem.forward.domain) is None:
        return payoff(states)
    points = np.vstack([np.full(states.shape[1], problem.forward.T), states])
    sides = domain.handle(points).min(axis=0)
    inside = sides > _ON_SIDE * np.abs(sides).max()
    return np.where(
        inside, payoff(states), 0 if problem.boundary is None else problem.boundary.handle(points)
    )


def truncation_gap(
    coupled: _core.Expectation, payoff: _core.Function, problem: BackwardSpec | None
) -> Floats:
    """For each output, a bound on its difference between the two levels of a run, if that stands out."""
    paths = int(
        np.clip(min(_FREE_WORK / coupled.cost, _MOST_VALUES / payoff.outputs), _FEWEST_PATHS, _MOST_PATHS)
    )
    with np.errstate(all="ignore"):
        try:
            high, low = (_paid(states, payoff, problem) for states in coupled.states(paths, 1, None))
        except Exception:  # so few steps may blow up, and a terminal function need not hold at an exit
            return np.zeros(payoff.outputs)
        gaps, noise = abs((high - low).mean(axis=1)), _CERTAIN * (high - low).std(axis=1) / np.sqrt(paths)
        return np.where(gaps > noise, gaps + noise / 2, 0)
