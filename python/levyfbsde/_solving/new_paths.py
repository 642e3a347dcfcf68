"""New paths of X under a solution, with the controls that they hold and the actions that they take."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .._problems.feedback import control_axis
from .._support.arguments import Floats
from .._support.progress import Progress
from .decisions import Rule
from .fitting import Fitted

_BATCH = 2**22  # entries of the states that are simulated at once


class NewPaths(NamedTuple):
    """The first three have axes of times and then paths."""

    states: Floats
    controls: Floats
    followed: NDArray[np.int32]  # the component
    exits: Floats
    first_actions: Floats


def new_paths(
    fitted: Fitted,
    settings: _core.ForwardSettings,
    t: Floats,
    component: int,
    threads: int,
    progress: bool | None,
) -> NewPaths:
    """At the times t, for one who starts in that component."""
    spec, rule, count = fitted.spec, Rule(fitted), settings.paths
    d, controlled = (
        spec.forward.shape.d,
        0 if spec.controls is None else math.prod(control_axis(spec.controls)),
    )
    every, places = np.unique(np.concatenate([t, rule.times, fitted.model.grid]), return_inverse=True)
    saved, acting, _ = np.split(places, np.cumsum([t.size, rule.times.size]))
    simulation = _core.Simulation(fitted.equation, settings, every)
    states, controls = np.empty((d, t.size, count)), np.empty((controlled, t.size, count))
    followed, (exits, first_actions) = np.empty((t.size, count), np.int32), np.full((2, count), np.inf)
    batch = simulation.strip * max(_BATCH // (simulation.strip * d * every.size), threads, 1)
    with Progress(progress, "simulate", count * (every.size - 1)) as report:
        for first in range(0, count, batch):
            own = slice(first, min(first + batch, count))
            x = simulation.write(
                first, own.stop, threads, report, exits[own] if spec.forward.domain else None
            )
            states[..., own], controls[..., own] = x[:d, saved], x[len(x) - controlled :, saved]
            first_actions[own], followed[:, own] = rule.follow(
                x[:d, acting], exits[own], component, t, threads
            )
    return NewPaths(states, controls, followed, exits, first_actions)
