"""Derivatives in one parameter or a pair, as differences between problems that share their random numbers.

The quantities are those of each derivative in turn, for each output.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..._support.arguments import Floats
from ..._support.executors import Rounds
from ..._support.progress import Report
from ..search.error_model import Design, Probe
from ..search.planning import Limits
from ..search.sampler import Review
from ..search.samples import Group, LevelIndex, Request, Sample
from .batches import BatchJob
from .bumps import Bump
from .variants import Variant

Offsets: TypeAlias = tuple[float, ...]  # of each parameter

# Twice the bump has four times the bias, which gives 1/3. A kink at two thirds of the bump would need 1.
_PROBE_SHARE = 2 / 3
_KINK_SHARE = 1.3  # a kink at the centre needs 1; the rest is a margin
_NARROWER_SHARE = 4 / 3  # half the bump leaves a quarter of the bias
MOST_HALVINGS = 8
_KINKED = 1000  # added to the halvings of the level that allows for a kink


class DifferenceSampler:
    def __init__(self, variant_at: Callable[[Offsets], Variant], bumps: Sequence[Bump], second: bool) -> None:
        """With one bump it gives the first derivative, and perhaps the `second`. With two, the mixed one."""
        self._variant_at, self._bumps, self._derivatives = variant_at, bumps, 1 + second
        self._centre = centre = variant_at((0,) * len(bumps))
        self._levels, self.hierarchy = centre.levels, centre.hierarchy
        self.controlled, self.takes_sobol = self._derivatives * centre.outputs, self._levels.takes_sobol
        self.first_levels, self.recover = self._levels.first_levels, self.hierarchy.recover
        self._ready: set[LevelIndex] = set()

    @property
    def limits(self) -> Limits:
        return self._levels.limits._replace(most_halvings=MOST_HALVINGS, spread=0.0)  # which is that of y0

    def design(self, level: LevelIndex) -> Design:
        design = self._levels.design(level)
        base, (stencil, *_), *others = design.grids[-1], *self._bumps
        wider = base._replace(halvings=base.halvings - 1)
        central = min(stencil.first) < 0 < max(stencil.first) and not others
        kink = Probe(base, base._replace(halvings=base.halvings + _KINKED), _KINK_SHARE) if central else None
        if not central and not others:  # it reaches so far that h and 2h may agree by chance
            kink = Probe(base, base._replace(halvings=base.halvings + 1), _NARROWER_SHARE)
        return dataclasses.replace(design, difference=Probe(base, wider, _PROBE_SHARE), kink=kink)

    def _weights(self, level: LevelIndex) -> list[dict[Offsets, float]]:
        kinked = level.halvings > _KINKED / 2
        share = 2.0 ** (kinked * _KINKED - level.halvings)
        if len(self._bumps) > 1:
            rows = (bump.stencil.weights(share * bump.size)[0].items() for bump in self._bumps)
            return [{(x, y): v * w for (x, v), (y, w) in itertools.product(*rows)}]
        stencil, size = self._bumps[0].stencil, share * self._bumps[0].size
        first, second = stencil.weights(size)
        if kinked:
            # Over a kink near the centre, every central difference gives the mean of the two slopes. But the
            # second difference halves as the bump doubles, and this much of that change is the first's error.
            far = stencil.weights(2 * size)[1]
            first = {x: first.get(x, 0) + size * (second.get(x, 0) - far.get(x, 0)) for x in second | far}
        return [{(x,): w for x, w in row.items()} for row in (first, second)[: self._derivatives]]

    def _offsets(self, *levels: LevelIndex) -> list[Offsets]:
        return sorted({offsets for level in levels for row in self._weights(level) for offsets in row})

    def path_cost(self, level: LevelIndex) -> float:
        return len(self._offsets(level)) * self._centre.path_cost(level._replace(halvings=0))

    def fit_cost(self, level: LevelIndex) -> float:
        problems = len(self._offsets(level, level._replace(halvings=level.halvings - 1)))
        return 0.0 if level in self._ready else problems * self._centre.fit_cost(level._replace(halvings=0))

    def prepare(self, design: Design, report: Report) -> float:
        variants = map(self._variant_at, self._offsets(*design.levels))
        work = sum(one.prepare(models_of(design.levels), self._centre, report) for one in variants)
        self._ready.update(design.levels)
        return work

    def sample(self, requests: list[Request], rounds: Rounds) -> list[Sample]:
        jobs = [self._job(one) for one in requests]
        totals = rounds.run(jobs, self._centre.options.threads)
        return list(map(self._sample, [one.group for one in requests], jobs, totals))

    def _job(self, request: Request) -> BatchJob:
        # The noise depends on which levels share it, so every problem is valued on the same ones.
        models, variants = (
            models_of(request.group),
            list(map(self._variant_at, self._offsets(*request.group))),
        )
        return BatchJob(
            [one.source(models, request.seed, request.points) for one in variants],
            request,
            rows=2 * len(models) * self._centre.outputs,
            least=1,
            cost=len(variants) * sum(map(variants[0].path_cost, models)),
            steps=len(variants) * self.hierarchy.steps(models[0]),
        )

    def _sample(self, group: Group, job: BatchJob, total: list[Floats]) -> Sample:
        offsets, models = self._offsets(*group), models_of(group)
        pairs = zip(map(self._variant_at, offsets), job.means(total), strict=True)
        values = np.array([one.values(models, means)[:2] for one, means in pairs])
        # The first problem is taken off the others, since the weights add up to 0 only to rounding.
        values = (values - values[0])[:, :, [models.index(level._replace(halvings=0)) for level in group]]
        weights = [[[row.get(x, 0) for x in offsets] for row in self._weights(one)] for one in group]
        samples, hedges = np.einsum("ldp,phlob->hdolb", weights, values).reshape(
            2, self.controlled, len(group), -1
        )
        return job.sample(samples, hedges)

    def review(self, design: Design) -> Review:
        if design.rates:
            self.hierarchy.resolve(design.grids[0])
        largest = [max(map(abs, row.values())) for row in self._weights(design.grids[0])]
        rare = np.array([bump.rare for bump in self._bumps]).max(axis=0)
        return Review(unseen=np.outer(np.array(largest), rare).ravel())


def models_of(group: Group) -> Group:
    return tuple(dict.fromkeys(level._replace(halvings=0) for level in group))
