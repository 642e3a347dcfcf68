"""What a verb gives the search."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from ..._support.arguments import Floats
from ..._support.executors import Rounds
from ..._support.progress import Report
from .error_model import MISSED, Design
from .goals import Trial
from .planning import Limits
from .samples import Indices, LevelIndex, Request, Sample


class Review(NamedTuple):
    """What a sampler learns from a level's first paths. The first two are as in `assess`."""

    least_regression: float | Floats = 0.0
    least_value: float | Floats = -np.inf
    heavy_tails: bool | NDArray[np.bool_] = False  # whether each controlled quantity may have no variance
    unseen: float | Floats = 0.0  # by how much a flat payoff differs where no path has been
    quadrature: float | Floats = 0.0  # the truncation's bias that no probe shows, as of the rules over ν
    tail: Callable[[float], Any] | None = None  # what so many paths may miss of the first quantities
    least_scale: float = 0.0  # of a fit that learns a rare payoff, without which the regression's bias stays
    provisional: bool = False  # whether it depends on a rare payoff's mean, which more paths may first show

    def missed(self, paths: float, quantities: int) -> Floats:
        """A bound on what so many paths may all have missed."""
        bounds: Floats = np.full(quantities, MISSED / paths) * self.unseen
        tails = np.ravel(0 if self.tail is None else self.tail(paths))
        bounds[: tails.size] += tails
        return bounds


# It is told which quantities have met the goal. It may give the only ones that the sampler will go on with,
# and their review.
Retire = Callable[[Trial, Any], tuple[Indices, Review] | None]


class Sampler(Protocol):
    """Work is counted as in `Costs`."""

    controlled: int  # how many quantities, from the first on, must meet the tolerance

    @property
    def takes_sobol(self) -> bool:
        """Whether Sobol's points are worth a trial."""

    @property
    def limits(self) -> Limits:
        """A review may change them."""

    def first_levels(self) -> list[LevelIndex]:
        """For the pilot: a good one, the least that is trusted, and the cheapest that measures anything."""

    def design(self, level: LevelIndex) -> Design: ...

    def path_cost(self, level: LevelIndex) -> float: ...

    def fit_cost(self, level: LevelIndex) -> float:
        """0 if the level is ready for sampling."""

    def prepare(self, design: Design, report: Report) -> float:
        """Makes its levels ready, and returns the work that took."""

    def sample(self, requests: list[Request], rounds: Rounds) -> list[Sample]: ...

    def review(self, design: Design) -> Review:
        """After a sample of all its levels."""

    def recover(self, level: LevelIndex, error: ArithmeticError) -> LevelIndex:
        """A level to try after one has failed. Raises the error if there is none."""
