"""Chooses how an expectation's variance is reduced, from pilots that the search does not reuse."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._simulation.controls import control_times, find_controls
from ..._simulation.means import Averaging, Observation, Reduction
from ..._support.arguments import Floats
from .error_model import MISSED, QUANTILE
from .goals import Goal

_FEW_PATHS, _PILOT_PATHS = 256, 4096
_WORTHWHILE_PATHS = 32 * _PILOT_PATHS  # a run with fewer is over before the pilots have paid for themselves
_RARE = 0.005  # the share of the paths on which an output differs from its usual value
_TILT_LOSS = 30  # the factor in paths that a tilt may cost the other outputs
# In variance, on the pilot's small scramblings. Controls gain no more, and roughen what the points integrate.
_SOBOL_GAIN = 100
_MOST_TILTED = 16  # outputs, that a tilt is fitted to


def choose_reduction(
    observation: Observation,
    goal: Goal,
    pilot: Callable[..., Averaging],
    unseen: Callable[[], Floats],
    takes_sobol: bool,
    threads: int,
) -> Reduction | None:
    """None if Sobol's points do best alone. `pilot` gives a run of so many paths, with a sampling if it is
    given one, and `unseen` is as in a review."""
    function, times = observation.function.handle, control_times(observation)

    def sample(paths: int) -> tuple[Floats, Floats, Floats, Floats]:
        """The values, the sums of the noise, each output's median, and the paths that each needs."""
        run = pilot(replace(observation, reduction=Reduction(times=times)), paths)
        states, sums = np.split(run.core.states(paths, threads, None)[0], [function.inputs])
        values = function(states)
        needs = (QUANTILE * values.std(axis=1) / goal.allowed(values.mean(axis=1))) ** 2
        return values, sums, np.median(values[:, :_FEW_PATHS], axis=1), np.nan_to_num(needs)

    def shares(values: Floats, usual: Floats) -> Floats:
        """With one more path, so that none is 0."""
        return np.asarray((1 + np.count_nonzero(values != usual[:, None], axis=1)) / values.shape[1])

    def rare_needs(values: Floats, usual: Floats) -> Floats:
        share = shares(values, usual)
        if not (rare := share < _RARE + 2 / values.shape[1]).any():
            return np.zeros_like(share)
        ratio = np.where(rare, (size := unseen()) / goal.allowed(abs(usual) + share * size), 0)
        return np.asarray(np.nan_to_num(np.maximum(MISSED * ratio, share * (QUANTILE * ratio) ** 2)))

    def sobol_suffices() -> bool:
        moments = pilot(observation, _PILOT_PATHS, "sobol").run(threads, None, None)
        allowed = goal.allowed(moments.means[:, 0])
        plain, even = moments.spreads / np.sqrt(_PILOT_PATHS), np.sqrt(moments.covariances[:, 0, 0])
        gain = (np.max(plain / allowed) / np.max(even / allowed)) ** 2
        return bool(gain > _SOBOL_GAIN and moments.kurtosis.max() < _RARE**-1)

    values, sums, usual, needs = sample(_FEW_PATHS)
    wants_controls = bool(times) and needs.max() > _WORTHWHILE_PATHS
    if not np.isfinite(values).all() or not (
        wants_controls or rare_needs(values, usual).max() > _WORTHWHILE_PATHS
    ):
        return Reduction()
    if takes_sobol and wants_controls and not rare_needs(values, usual).any() and sobol_suffices():
        return None
    values, sums, usual, needs = sample(_PILOT_PATHS)
    if not np.isfinite(values.std(axis=1)).all():
        return Reduction()
    rare, means = rare_needs(values, usual), values.mean(axis=1)
    least = max(_WORTHWHILE_PATHS, _TILT_LOSS * needs[rare == 0].max(initial=0))
    if goal.sampling != "sobol" and (outputs := np.flatnonzero(rare > least)).size:
        outputs = outputs[
            np.linspace(0, outputs.size - 1, min(outputs.size, _MOST_TILTED)).round().astype(int)
        ]
        floors = goal.allowed(usual[outputs]).tolist()
        if tilt := pilot(observation, _PILOT_PATHS).core.tilt_toward(
            outputs.tolist(), usual[outputs].tolist(), floors, threads
        ):
            return Reduction(tilt=tilt, origins=np.where(rare > 0, usual, means).tolist())
    if not wants_controls:
        return Reduction()
    units = np.maximum(goal.allowed(means), np.finfo(float).eps * values.std(axis=1) + np.finfo(float).tiny)[
        :, None
    ]
    found = find_controls(observation, times, sums, (values - means[:, None]) / units)
    return (
        found._replace(slopes=(units * np.reshape(found.slopes, (len(units), -1))).ravel().tolist())
        if found.slopes
        else found
    )
