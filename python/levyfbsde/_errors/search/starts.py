"""A search for the values at several starts: one set of fits, and a valuation from each start.

The starts share their random numbers, and each takes no more paths once it has met the goal.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._solving.solution import Settings, Solution
from ..._support.arguments import Floats
from ..._support.executors import Rounds
from ..._support.progress import Report
from .backward import BackwardSampler
from .error_model import Design
from .fits import Fits
from .goals import Goal, Trial
from .loop import Search
from .planning import Limits
from .sampler import Review
from .samples import Indices, LevelIndex, Request, Sample

_KIND = 30  # letters, in which warnings that differ only in their figures agree
_POOR_FIT = "the basis fits badly:"  # how that warning of the core begins
_FIRST_PATHS, _FEWEST_FIRST_PATHS = 16_384, 1024  # of all starts together, and of each


class RegionSampler(BackwardSampler):
    """The quantities are those of each open start, with all that are controlled moved to the front."""

    def __init__(self, fits: Fits, settings: Settings, points: Floats) -> None:
        super().__init__(fits, settings)
        self._starts = [BackwardSampler(fits, settings, point) for point in points.T]
        self._open, self._each = list(self._starts), self.controlled
        self.controlled *= len(self._open)
        self._reviews: dict[BackwardSampler, Review] = {}  # the last of each
        self._finished: dict[BackwardSampler, Trial] = {}

    @property
    def limits(self) -> Limits:
        limits = super().limits
        return limits._replace(spread=np.resize(limits.spread, self.controlled))

    def path_cost(self, level: LevelIndex) -> float:
        return len(self._open) * super().path_cost(level)

    def _joined(self, arrays: Sequence[Any]) -> Floats:
        return np.concatenate([one[: self._each] for one in arrays] + [one[self._each :] for one in arrays])

    def _rows(self, trial: Trial) -> Indices:
        """The quantities of each open start, as a row."""
        parts = np.split(np.arange(trial.assessment.value.size), [self.controlled])
        return np.hstack([part.reshape(len(self._open), -1) for part in parts])

    def sample(self, requests: list[Request], rounds: Rounds) -> list[Sample]:
        by_start = [one.sample(requests, rounds) for one in self._open]
        return [
            dataclasses.replace(
                samples[0],
                values=self._joined([one.values for one in samples]),
                covariances=self._joined([one.covariances for one in samples]),
                kurtosis=np.hstack([one.kurtosis for one in samples]),
                spread=np.hstack([one.spread for one in samples]),
            )
            for samples in zip(*by_start, strict=True)
        ]

    def review(self, design: Design) -> Review:
        self.check_grid(design, self._open[0].estimate(design.grids[0]))
        self._reviews = {one: one.review_start(design) for one in self._open}
        return self._review_of_open()

    def _review_of_open(self) -> Review:
        reviews = [self._reviews[one] for one in self._open]
        names = "least_regression", "least_value", "heavy_tails", "unseen", "quadrature"
        parts: dict[str, Any] = {
            name: self._joined([getattr(one, name) for one in reviews]) for name in names
        }
        parts |= {name: max(getattr(one, name) for one in reviews) for name in ("least_scale", "provisional")}
        tails = [one.tail for one in reviews if one.tail is not None]
        return Review(**parts, tail=lambda paths: np.hstack([tail(paths) for tail in tails]))

    def _retire(self, trial: Trial, met: Any) -> tuple[Indices, Review] | None:
        rows, own = self._rows(trial), met[: self.controlled] & ~(trial.unsure | trial.skewed)
        if not (done := own.reshape(-1, self._each).all(axis=1)).any():
            return None
        self._finished |= {self._open[i]: trial.of(rows[i]) for i in np.flatnonzero(done)}
        self._open = [one for one in self._open if one not in self._finished]
        self.controlled = self._each * len(self._open)
        return np.sort(rows[~done], axis=None), self._review_of_open()

    def solve(
        self, goal: Goal, start: float, report: Report, executor: Any
    ) -> tuple[list[Solution], list[str]]:
        search = Search(self, goal, self._settings.seed, report, start, executor)
        trial, ending = search.run(max(_FIRST_PATHS / len(self._open), _FEWEST_FIRST_PATHS), self._retire)
        self._finished |= dict(zip(self._open, map(trial.of, self._rows(trial)), strict=True))
        solutions, warnings = [], dict[str, str]()
        for one in self._starts:
            solution, texts = one.answer(self._finished[one], report)
            solutions.append(solution)
            warnings |= {text[:_KIND]: text for text in texts if not text.startswith(_POOR_FIT)}
        # Where Y is flat from one start, any ripple is large beside it. So the fit is judged from all.
        level = trial.design.grids[0]
        self._estimates[level] = self._open[0].estimate(level)
        warnings |= {text[:_KIND]: text for text in self._diagnose(level)[0] if text.startswith(_POOR_FIT)}
        name = f"y0 at start {self._starts.index(self._open[trial.worst // self._each])}"
        return solutions, [*warnings.values(), *self.shortfall(goal, trial, ending, name)]
