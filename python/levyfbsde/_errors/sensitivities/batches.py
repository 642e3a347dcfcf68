"""Samples that come as sums over batches of paths. Their cost and memory hardly grow with the number of
quantities, since no path's own derivatives are ever formed."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ... import _core
from ..._simulation.controls import Regression
from ..._support.arguments import Floats
from ..._support.executors import Job
from ..._support.progress import Report
from ..search.samples import Request, Sample

# From the batches, the threads and the progress to sums, whose last axis runs over the batches. It pickles.
Summing: TypeAlias = Callable[[_core.Batches, int, Report], Floats]

_MOST_BATCHES = 4096  # of a sample: those of a pilot are then its paths
_FEWEST_BATCHES = 128  # which give a standard error within 6%
_MOST_VALUES = 2**18  # in the sums of a sample, unless that leaves too few batches
_BATCHES_PER_CONTROL = 7  # of a regression, whose noise then adds a sixth to the variance at most
_RIDGE = 1e-3  # since controls may be collinear in one half, and differ at a rare jump in the other
_UNIT_PATHS = 2048  # a multiple of every strip
_CERTAIN = 2.0  # standard errors, by which the batches' kurtosis must pass that of a normal law
_ROUNDING = 1e-12  # of a variance: a control that varies less could only fit that
# What is left by a nearly perfect control may be heavy-tailed, but decides nothing.
_LEFT_OF_LEVEL, _LEFT_OF_CONTROL = 1e-6, 1e-8


class BatchJob(Job[list[Floats]]):
    """Sums of several problems on the same random numbers. Each has so many `rows` of them."""

    def __init__(
        self, sources: Sequence[Summing], request: Request, rows: int, least: int, cost: float, steps: float
    ) -> None:
        """A batch has at `least` so many paths."""
        super().__init__(sources, request, rows, least, cost, steps)
        count = min(max(_MOST_VALUES // (rows * len(sources)), _FEWEST_BATCHES), _MOST_BATCHES)
        self.size = max(1 << max(request.paths // count, 1).bit_length() - 1, least)
        self.size = min(self.size, request.points or self.size)
        self._sources, self._points, self._group = sources, request.points, request.group
        self.paths, self.unit = math.ceil(request.paths / self.size) * self.size, max(self.size, _UNIT_PATHS)
        self.cost, self.steps = cost, steps

    def results(self, first: int, last: int, threads: int, progress: Report) -> Floats:
        batches = _core.Batches(first, last, self.size)
        return np.array([source(batches, threads, progress) for source in self._sources])

    def add(self, total: list[Floats] | None, results: Floats) -> list[Floats]:
        return [*(total or ()), results]

    def means(self, total: list[Floats]) -> Floats:
        """Of each batch, by source."""
        return np.concatenate(total, axis=-1) / self.size

    def controlled(self, values: Floats, controls: Floats) -> Floats:
        """The batches' means, less their regression on those of some controls. Each half of the batches takes
        the slopes of the other, which then bias nothing."""
        rows, together = values.reshape(-1, values.shape[-1]).copy(), max(self._points // self.size, 1)
        middle = rows.shape[1] // together // 2 * together
        halves, controls = (slice(middle), slice(middle, None)), controls[: middle // _BATCHES_PER_CONTROL]
        slopes = [
            Regression(_centred(controls[:, own]), _RIDGE).fit(_centred(rows[:, own]))[0] for own in halves
        ]
        for own, others in zip(halves, slopes[::-1], strict=True):
            rows[:, own] -= np.einsum("qc,cb->qb", others, controls[:, own])
        return rows.reshape(values.shape)

    def sample(self, values: Floats, controls: Floats | None = None) -> Sample:
        """From the batches' means by quantity and level. Each gets the multiple of its control, from -1 to 1,
        that leaves the least variance."""
        together, floor = (
            max(self._points // self.size, 1),
            _LEFT_OF_LEVEL * np.mean(values[:, 0] ** 2, axis=1),
        )
        if controls is not None:
            own, other = (_centred(_grouped(one, together)) for one in (values, controls))
            spread = np.sum(other**2, axis=-1)
            varies = spread > _ROUNDING * np.sum(own**2, axis=-1) + np.finfo(float).tiny
            slopes = np.clip(-np.sum(own * other, axis=-1) / np.where(varies, spread, np.inf), -1, 1)
            values = values + slopes[..., None] * controls
            floor = np.maximum(floor, _LEFT_OF_CONTROL * controls[:, 0].var(axis=1))
        independent, squares = _centred(_grouped(values, together)), _centred(values[:, 0]) ** 2
        count, variances = independent.shape[-1], squares.mean(axis=1)
        covariances = np.einsum("qib,qjb->qij", independent, independent) / (count * (count - 1))
        varies = variances > floor / self.size + np.finfo(float).tiny
        kurtosis = np.mean((squares / np.where(varies, variances, np.inf)[:, None]) ** 2, axis=1)
        excess = np.maximum(kurtosis - 3 - _CERTAIN * math.sqrt(24 / squares.shape[1]), 0)
        request = Request(self._group, self.paths, 0, self._points)
        moments = values.mean(axis=-1), covariances, count, kurtosis + (self.size - 1) * excess
        return Sample.of_paths(request, *moments, np.sqrt(self.size * variances))


def _grouped(values: Floats, together: int) -> Floats:
    """The batches of one scrambling are not independent."""
    return np.asarray(values.reshape(*values.shape[:-1], -1, together).mean(axis=-1))


def _centred(values: Floats) -> Floats:
    """With exact zeros for a constant."""
    shifted = values - values[..., :1]
    return np.asarray(shifted - shifted.mean(axis=-1, keepdims=True))
