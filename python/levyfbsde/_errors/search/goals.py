"""What a search is asked for, how it ends, and what it says if it falls short."""

import enum
import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._simulation.settings import sampling_code
from ..._support.arguments import Floats, positive
from .error_model import FEW_PATHS, Assessment, Design
from .samples import Indices

SMALL_WORK = 1.6e9  # that a search with no tolerance does: about twice the standard Numba solve of `wave`
_NEGLIGIBLE = 1e-7  # of the value: the error at which such a search ends early


@dataclass(frozen=True)
class Goal:
    """Meeting either tolerance is enough. With neither, the work is bounded by `SMALL_WORK`."""

    tol: float | None = None
    rtol: float | None = None
    seconds: float = math.inf
    share: float = 1.0  # of those seconds, that this search may take
    sampling: str | None = None  # None leaves the choice to the search

    @classmethod
    def of(cls, tol: Any, rtol: Any, max_seconds: Any, sampling: Any = None, **sizes: Any) -> "Goal | None":
        """From a verb's arguments. None if one of its `sizes` was given, so that there is no search."""
        sampling_code(sampling)
        tolerances = {name: value for name, value in (("tol", tol), ("rtol", rtol)) if value is not None}
        given = {name: value for name, value in sizes.items() if value is not None}
        for tolerance, (name, value) in itertools.product(tolerances, given.items()):
            raise ValueError(
                f"{tolerance} chooses {name} itself, but {name}={value!r} was given: leave one of them out"
            )
        if max_seconds is not None and not tolerances:
            raise ValueError(
                f"max_seconds={max_seconds!r} bounds a search for tol or rtol: give tol too, or leave it out"
            )
        seconds = (
            math.inf
            if max_seconds is None or max_seconds == math.inf
            else positive("max_seconds", max_seconds)
        )
        return (
            None
            if given
            else cls(
                **{name: positive(name, value) for name, value in tolerances.items()},
                seconds=seconds,
                sampling=sampling,
            )
        )

    @property
    def work(self) -> float:
        return SMALL_WORK if self.tol is None and self.rtol is None else math.inf

    def allowed(self, value: Floats) -> Floats:
        """The error that is small enough, whichever value within it is the true one."""
        rtol = _NEGLIGIBLE if self.work < math.inf else self.rtol or 0.0
        return np.maximum(self.tol or 0.0, rtol / (1 + rtol) * abs(value))

    def __str__(self) -> str:
        given = (("tol", self.tol), ("rtol", self.rtol))
        return " or ".join(f"{name}={value:g}" for name, value in given if value is not None)


class Ending(enum.Enum):
    MET = enum.auto()
    SPENT = enum.auto()  # the work or the time
    COSTLY = enum.auto()  # time is left, but too little for a level that would help
    BIASED = enum.auto()  # no level that may be chosen is good enough
    ZERO = enum.auto()  # `rtol` alone, of a value that may be 0


class Trial(NamedTuple):
    design: Design
    assessment: Assessment
    paths: int
    worst: int  # the controlled quantity that is furthest from its tolerance
    unsure: NDArray[np.bool_]  # for each controlled quantity, whether a few paths decide it
    skewed: NDArray[np.bool_]  # or whether that is nearly so

    def of(self, rows: Indices) -> "Trial":
        """For some of the quantities, in rising order."""
        own = rows[rows < self.unsure.size]
        worst = int(np.argmax(own == self.worst))
        return Trial(
            self.design, self.assessment.of(rows), self.paths, worst, self.unsure[own], self.skewed[own]
        )


def warnings_of(goal: Goal, trial: Trial, ending: Ending, name: str) -> list[str]:
    """Their texts. `name` is that of the trial's worst quantity."""
    error, unsure = trial.assessment.error.total[trial.worst], [FEW_PATHS] * bool(trial.unsure.any())
    limit = f"{'its share of ' * (goal.share < 1)}max_seconds={goal.seconds:g}"
    reasons = {
        Ending.SPENT: f"{limit} ran out",
        Ending.COSTLY: f"a finer level would not end within {limit}",
        Ending.BIASED: "its biases cannot be lowered further",
        Ending.ZERO: "it cannot be told from 0; give tol too",
    }
    if ending is Ending.MET or not str(goal):
        return unsure
    if error <= (allowed := goal.allowed(trial.assessment.value)[trial.worst]):
        doubt = f"{name} seems within {error:.2g}, but finer grids could not confirm it"
        return [*unsure, f"{goal} was not reached for certain: {doubt}, because {reasons[ending]}"]
    parts = {part: values[trial.worst] for part, values in trial.assessment.error._asdict().items()}
    largest = f"the largest part of that is the {max(parts, key=parts.__getitem__)} error"
    # With the digits that show it to be more than the tolerance, and what a relative one comes to.
    digits = next((n for n in range(2, 17) if float(f"{error:.{n}g}") > float(f"{allowed:.{n}g}")), 2)
    within = f"{error:.{digits}g}" + (f" and not {allowed:.{digits}g}" if goal.rtol is not None else "")
    return [
        *unsure,
        f"{goal} was not reached: {name} is within {within}, because {reasons[ending]}; {largest}",
    ]
