"""A search for the values at several starts: one set of fits, and a valuation from each start.

The starts share their random numbers, so that the errors vary smoothly from one to the next.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._solving.solution import Settings, Solution
from ..._support.arguments import Floats
from ..._support.executors import Rounds
from ..._support.progress import Report
from .backward import BackwardSampler
from .error_model import Assessment, Design, Parts
from .fits import Fits
from .goals import Ending, Goal
from .loop import Review, Sampler, Search
from .samples import LevelIndex, Means, Request, Sample

_KIND = 30  # letters, in which warnings that differ only in their figures agree
_POOR_FIT = "the basis fits badly:"  # how that warning of the core begins
_MANY = 6  # starts, from which the hardest finds the level for all
_FIRST_PATHS = 1024  # of each of so many
_SCOUTING_SHARE = 1 / 4  # of the time, which that may take


class RegionSampler(BackwardSampler):
    """The quantities are those of each start, with all that are controlled moved to the front."""

    def __init__(self, fits: Fits, settings: Settings, points: Floats) -> None:
        super().__init__(fits, settings)
        self._starts = [BackwardSampler(fits, settings, point) for point in points.T]
        self._each, self.controlled = self.controlled, self.controlled * len(self._starts)
        self.copies = len(self._starts)
        self._reviews = True  # of each start, which only an answer needs

    def _joined(self, arrays: Sequence[Any]) -> Floats:
        return np.concatenate([one[: self._each] for one in arrays] + [one[self._each :] for one in arrays])

    def _rows(self, quantities: int) -> list[Any]:
        """Of each start."""
        first, rest = np.split(np.arange(quantities), [self.controlled])
        return list(np.hstack([part.reshape(len(self._starts), -1) for part in (first, rest)]))

    def sample(self, requests: list[Request], rounds: Rounds) -> list[Sample]:
        by_start = [one.sample(requests, rounds) for one in self._starts]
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
        self.check_grid(design, self._starts[0].estimate(design.grids[0]))
        if not self._reviews:
            return Review()
        reviews = [one.review_start(design) for one in self._starts]
        names = "least_regression", "least_value", "unseen", "quadrature"
        parts: dict[str, Any] = {
            name: self._joined([getattr(one, name) for one in reviews]) for name in names
        }
        tails = [one.tail for one in reviews if one.tail is not None]
        parts |= {name: max(getattr(one, name) for one in reviews) for name in ("least_scale", "provisional")}
        return Review(**parts, tail=(lambda paths: np.hstack([f(paths) for f in tails])) if tails else None)

    def _scout(self, goal: Goal, search: Callable[[Sampler, Goal], Search]) -> LevelIndex | None:
        """The level at which the start that seems hardest meets the goal, if its paths cost as all do."""
        goal, self._reviews = dataclasses.replace(goal, share=_SCOUTING_SHARE), False
        pilot = search(self, dataclasses.replace(goal, tol=math.inf)).run(paths=0)[0].assessment
        self._reviews = True
        allowed = np.maximum(goal.allowed(abs(pilot.value) + pilot.error.total), np.finfo(float).tiny)
        hardest = copy.copy(
            self._starts[np.argmax((pilot.error.total / allowed)[: self.controlled]) // self._each]
        )
        hardest.copies = self.copies
        trial, ending = search(hardest, goal).run(paths=_FIRST_PATHS)
        return trial.design.grids[0] if ending is Ending.MET else None

    def solve(
        self, goal: Goal, start: float, report: Report, executor: Any
    ) -> tuple[list[Solution], list[str]]:
        def search(sampler: Sampler, goal: Goal) -> Search:
            return Search(sampler, goal, self._settings.seed, report, start, executor)

        if str(goal) and self.copies >= _MANY:
            trial, ending = search(self, goal).run(self._scout(goal, search), _FIRST_PATHS)
        else:
            trial, ending = search(self, goal).run()
        solutions, warnings = [], dict[str, str]()
        for one, rows in zip(self._starts, self._rows(trial.assessment.value.size), strict=True):
            solution, texts = one.answer(trial._replace(assessment=_part(trial.assessment, rows)), report)
            solutions.append(solution)
            warnings |= {text[:_KIND]: text for text in texts if not text.startswith(_POOR_FIT)}
        # Where Y is flat from one start, any ripple is large beside it. So the fit is judged from all.
        level = trial.design.grids[0]
        self._estimates[level] = self._starts[0].estimate(level)
        warnings |= {text[:_KIND]: text for text in self._diagnose(level)[0] if text.startswith(_POOR_FIT)}
        name = f"y0 at start {trial.worst // self._each}"
        return solutions, [*warnings.values(), *self.shortfall(goal, trial, ending, name)]


def _part(found: Assessment, rows: Any) -> Assessment:
    means = Means(found.means.levels, found.means.values[rows], found.means.covariances[rows])
    error, irreducible = (
        Parts(*(np.broadcast_to(part, found.value.shape)[rows] for part in parts))
        for parts in (found.error, found.irreducible)
    )
    return dataclasses.replace(
        found,
        value=found.value[rows],
        standard_error=found.standard_error[rows],
        error=error,
        irreducible=irreducible,
        means=means,
    )
