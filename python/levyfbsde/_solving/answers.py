"""The numbers at time 0, and what an action there makes of them."""

from typing import NamedTuple

import numpy as np

from .. import _core
from .._support.arguments import Floats
from .fitting import Fitted


class Answer(NamedTuple):
    """The numbers at time 0, with an entry for each component of Y. Unless the problem `only_stops`, they are
    those of going on. `controls` has the entries of z0, and then those of gamma0 if there is a `rho`."""

    y0: Floats
    standard_error: Floats
    controls: Floats = np.empty(0)
    error: Floats | None = None  # a row for each part of an `ErrorBudget`
    control_errors: Floats | None = None


def first_means(estimate: _core.StartEstimate) -> tuple[Floats, Floats]:
    """The values of going on under the first model, and their variances."""
    models, k = len(estimate.covariances) // len(estimate.means), len(estimate.correction)
    return np.array(estimate.means[::models][:k]), np.abs(estimate.covariances[:: models**2][:k])


def answer_of(means: Floats, variances: Floats, reward: float) -> Answer:
    y0, standard_error = np.transpose(
        [_core.answer(*one, reward) for one in zip(means, variances, strict=True)]
    )
    return Answer(y0, standard_error)


def sampled_answer(estimate: _core.StartEstimate) -> Answer:
    """Of the first model, as it is."""
    answer = answer_of(*first_means(estimate), estimate.reward)
    return answer._replace(controls=np.array(estimate.z + estimate.gamma))


def after_action(fitted: Fitted, answer: Answer) -> Answer:
    """An error is the most by which Y moves, if one value of going on is off by its own, or all of them."""
    model, going_on = fitted.model, answer.y0[:, None]
    if fitted.spec.only_stops or not any(times[0] for times in model.exercise):
        return answer
    y0 = model.act_at_start(going_on)

    def moved(errors: Floats) -> Floats:
        moves = np.column_stack([errors, np.diag(errors)])
        return np.asarray(abs(model.act_at_start(going_on + np.hstack([moves, -moves])) - y0).max(axis=1))

    error = answer.error
    if error is not None:
        total = moved(error.sum(axis=0))
        parts = np.array([moved(part) for part in error])
        parts = np.where(parts.sum(axis=0) > 0, parts, error.mean(axis=1, keepdims=True))
        error = parts * np.divide(total, parts.sum(axis=0), out=np.zeros_like(total), where=total > 0)
    return answer._replace(y0=y0[:, 0], standard_error=moved(answer.standard_error), error=error)
