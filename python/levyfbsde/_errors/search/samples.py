"""Samples of coupled levels, the best linear estimate from them, and where more paths do most good."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ... import _core
from ..._support.arguments import Floats

_ROUNDING = 1e-13  # of a mean, as a share of its size
_SMALLEST = 1e-30  # of the largest level, that a level's size counts as
_LEAST_EIGENVALUE = 1e-9  # of a correlation matrix: levels may agree on every path
# The same for the information. There the smallest one belongs to the levels' common mean, and is about the
# first over the square of their number. It must stay as it is, so this guards against rounding alone.
_LEAST_INFORMATION = 1e-14
# A sample that has missed a tail is low and seems precise, so its weight must not follow its own spread. It
# keeps only the shape of its covariance, with each variance at least this share of that of all paths.
_LEAST_SHARE = 0.25
_FEWEST_TYING = 2  # paths that carry the variance, up to which levels' differences count as unrelated
_FEWEST_CARRYING = 8  # such paths, up to which Sobol's points are taken to gain nothing
_CLEAR_GAIN = 1 / 3  # of the variance, that Sobol's points leave
_PORTIONS = 16  # in which work is handed out


class LevelIndex(NamedTuple):
    """One discretisation. Raising any of its numbers lowers a bias."""

    parts: int  # into which each step of the coarsest possible grid is cut
    depth: int = 0  # each one quarters the moment that the truncation discards
    richness: int = 0  # of the basis
    scale: int = 0  # the paths that a fit is sized for
    halvings: int = 0  # of the bump, in a difference between problems


Indices = NDArray[np.intp]
Group = tuple[LevelIndex, ...]  # valued on the same paths; the first is the finest


class Source(NamedTuple):
    """A way to get more paths."""

    group: Group
    sampling: str = "random"


class Request(NamedTuple):
    """For a sample."""

    group: Group
    paths: int
    seed: int
    points: int = 0  # in each scrambling of Sobol's points, or 0 for pseudo-random numbers


@dataclass(frozen=True)
class Means:
    """Estimates of shape (quantities, levels), and their covariances (quantities, levels, levels)."""

    levels: Group
    values: Floats
    covariances: Floats

    def of(self, weights: Floats) -> Floats:
        """Weighted sums over the levels. `weights` has shape (..., quantities or 1, levels)."""
        sums: Floats = np.sum(weights * self.values, axis=-1)
        return sums

    def covariance(self, first: Floats, second: Floats) -> Floats:
        """Of two such sums."""
        products: Floats = np.einsum("...i,...ij,...j", first, self.covariances, second)
        return products

    def noise(self, weights: Floats) -> Floats:
        """The standard error of such a sum."""
        return np.sqrt(np.maximum(self.covariance(weights, weights), 0))

    def row(self, level: LevelIndex) -> Floats:
        """The weights that pick one level."""
        return np.eye(len(self.levels))[[self.levels.index(level)]]


@dataclass(frozen=True)
class Sample(Means):
    """The means of a group over so many paths. Different samples are independent."""

    paths: int
    kurtosis: float | Floats = 0.0  # on the first level, of the quantities that must meet the tolerance
    points: int = 0  # in each scrambling, if the paths are Sobol's
    spread: float | Floats = 0.0  # of one path, where `kurtosis` is
    replicates: float = 0  # from which the covariances come, unless they come from the paths

    @classmethod
    def of_paths(
        cls,
        request: Request,
        values: Floats,
        covariances: Floats,
        replicates: float,
        kurtosis: float | Floats,
        spread: float | Floats,
    ) -> "Sample":
        """Scramblings may all agree, since a step can fall just between their points."""
        group, paths, _, points = request
        if points:
            covariances[: np.size(spread)] += np.reshape(spread / paths, (-1, 1, 1)) ** 2
        return cls(group, values, covariances, paths, kurtosis, points, spread, replicates)

    @classmethod
    def of_moments(cls, request: Request, moments: _core.Moments) -> "Sample":
        numbers = moments.means, moments.covariances, moments.replicates, moments.kurtosis, moments.spreads
        return cls.of_paths(request, *numbers)

    def of_quantities(self, rows: Indices) -> "Sample":
        """Some of them, in rising order."""
        own = rows[rows < np.size(self.kurtosis)]
        kurtosis, spread = np.asarray(self.kurtosis)[own], np.asarray(self.spread)[own]
        values, covariances = self.values[rows], self.covariances[rows]
        return replace(self, values=values, covariances=covariances, kurtosis=kurtosis, spread=spread)

    def within(self, levels: Group) -> "Sample":
        kept = [i for i, level in enumerate(self.levels) if level in levels]
        own, covariances = tuple(self.levels[i] for i in kept), self.covariances[:, kept][:, :, kept]
        return replace(self, levels=own, values=self.values[:, kept], covariances=covariances)

    def joined(self, other: "Sample") -> "Sample":
        """With more paths of the same group."""
        paths = self.paths + other.paths
        share, gap = other.paths / paths, other.values - self.values
        within = (1 - share) ** 2 * self.covariances + share**2 * other.covariances
        between = share * (1 - share) / paths * gap[:, :, None] * gap[:, None, :]
        return Sample(
            self.levels,
            self.values + share * gap,
            within + between,
            paths,
            np.maximum(self.kurtosis, other.kurtosis),
            self.points,
            np.maximum(self.spread, other.spread),
            self.replicates + other.replicates,
        )

    def widened(self) -> "Sample":
        """Covariances from few replicates may be too small, and the levels' weights seek that out."""
        count = self.replicates
        factor = (count - 1) / max(count - 2 - 2 * len(self.levels), count / 4) if count else 1.0
        return replace(self, covariances=factor * self.covariances)


def _kurtosis(sample: Sample) -> Floats:
    """A row for each quantity. Those for which it was not measured get the largest."""
    kurtosis = np.full((len(sample.values), 1), float(np.max(sample.kurtosis)))
    kurtosis[: np.size(sample.kurtosis), 0] = sample.kurtosis
    return kurtosis


def _diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _variances(covariances: Floats) -> Floats:
    """Of each level on the diagonal, and of the difference of two elsewhere."""
    own = _diagonal(covariances)
    differences = own[..., :, None] + own[..., None, :] - 2 * covariances
    return np.where(np.eye(own.shape[-1], dtype=bool), covariances, differences)


def _inverse(matrices: Floats, least: float = _LEAST_INFORMATION) -> Floats:
    """Of symmetric matrices with positive diagonals, whose entries may differ widely in size."""
    roots = np.sqrt(_diagonal(matrices))
    scales = roots[..., :, None] * roots[..., None, :]
    eigenvalues, vectors = np.linalg.eigh(matrices / scales)
    weighted = vectors / np.maximum(eigenvalues, least)[..., None, :]
    inverse: Floats = weighted @ np.swapaxes(vectors, -1, -2) / scales
    return inverse


class Pool:
    """All that the samples say of some levels, one of which holds them all.

    `means` is the generalised least-squares estimate, which is the best linear unbiased one (Schaden and
    Ullmann 2020). Multilevel Monte Carlo is the case in which each group is two neighbouring levels.
    """

    def __init__(self, samples: Sequence[Sample], levels: Group) -> None:
        merged: dict[tuple[Group, int], Sample] = {}
        for sample in (whole.within(levels) for whole in samples if set(whole.levels) & set(levels)):
            key = sample.levels, sample.points
            merged[key] = merged[key].joined(sample) if key in merged else sample
        merged = {key: sample.widened() for key, sample in merged.items()}
        self.levels, self.samples = levels, list(merged.values())
        self.complete = complete = merged[levels, min(points for group, points in merged if group == levels)]
        # In units of each quantity's size, so that no square overflows.
        sizes = np.zeros_like(complete.values)
        for sample in merged.values():
            own, places = (
                abs(sample.values) + np.sqrt(abs(_diagonal(sample.covariances))),
                self._places(sample.levels),
            )
            sizes[:, places] = np.maximum(sizes[:, places], own)
        size = sizes.max(axis=1, keepdims=True)
        self._unit = np.where(size > 0, size, 1.0)
        self._rounding = _ROUNDING * np.maximum(sizes / self._unit, _SMALLEST)
        # A path's variance depends on the size of its scrambling, so only samples of one size are pooled.
        self._pooled = {
            points: self._pooled_variances(points) for points in {one.points for one in self.samples}
        }
        # Smaller scramblings are no more even than larger ones, and seem so only if they lack a rare path.
        for larger, smaller in itertools.pairwise(sorted(filter(None, self._pooled), reverse=True)):
            np.maximum(self._pooled[smaller], self._pooled[larger], out=self._pooled[smaller])
        # One with few of the paths that carry the variance may lack them all, and shows no gain over another.
        widest = np.max(list(self._pooled.values()), axis=0)
        kurtosis = np.max([_kurtosis(one) for one in self.samples], axis=0)[..., None]
        for points, own in self._pooled.items():
            paths = sum(one.paths for one in self.samples if one.points == points)
            np.maximum(own, np.minimum(_FEWEST_CARRYING * kurtosis / paths, 1) * widest, out=own)
        self._of_path = {key: self._information_of(sample) for key, sample in merged.items()}
        self._information, scores = np.zeros_like(complete.covariances), np.zeros_like(complete.values)
        for sample in merged.values():
            information, gaps = (
                sample.paths * self._of_path[sample.levels, sample.points],
                np.zeros_like(scores),
            )
            gaps[:, self._places(sample.levels)] = (
                sample.values - complete.values[:, self._places(sample.levels)]
            )
            self._information += information
            scores += np.einsum("qij,qj->qi", information, gaps)
        covariances = _inverse(self._information)
        values = complete.values + np.einsum("qij,qj->qi", covariances, scores)
        self.means = Means(levels, values, covariances * size[..., None] * size[..., None])

    def _plain_and_even(self, quantity: int) -> list[Floats]:
        """The covariances of one path in the smallest scramblings, and in the largest."""
        even = max((one for one in self.samples if one.levels == self.levels), key=lambda one: one.points)
        return [one.paths * one.covariances[quantity] for one in (self.complete, even)]

    def sobol_gain(self, quantity: int) -> float:
        plain, own = self._plain_and_even(quantity)
        return float(plain[0, 0] / own[0, 0]) if own[0, 0] > 0 else 1.0

    def path_covariances(self, quantity: int) -> Floats:
        """Of the levels, as further paths will have them. Scramblings are too few to show how a variance
        falls with the steps, so where they gain, all levels get the same."""
        plain, own = self._plain_and_even(quantity)
        if not own[0, 0] < _CLEAR_GAIN * plain[0, 0]:
            return np.asarray(plain)
        variance = np.diagonal(own).mean()
        return np.asarray(variance - (1 - np.eye(len(own))) * np.minimum(_variances(own) / 2, variance))

    def _places(self, group: Group) -> list[int]:
        return [self.levels.index(level) for level in group]

    def _pooled_variances(self, points: int) -> Floats:
        spreads, counts = (
            np.zeros_like(self.complete.covariances),
            np.zeros(self.complete.covariances.shape[1:]),
        )
        for sample in (one for one in self.samples if one.points == points):
            block = np.ix_(*[self._places(sample.levels)] * 2)
            spreads[:, block[0], block[1]] += sample.paths * _variances(self._per_path(sample))
            counts[block] += sample.paths
        pooled: Floats = np.maximum(spreads, 0) / np.maximum(counts, 1)  # rounding can leave them negative
        return pooled

    def _expected(self, source: Source) -> Floats:
        """The information of a further path, from the largest scramblings that hold its group."""
        group, sobol = source.group, source.sampling == "sobol"
        holding = [one for one in self.samples if set(group) <= set(one.levels)]
        like = max(
            holding,
            key=lambda one: (
                bool(one.points) == sobol,
                one.points,
                one.levels == group,
                one.levels == self.levels,
            ),
        )
        if (key := (group, like.points)) not in self._of_path:
            self._of_path[key] = self._information_of(like.within(group))
        return self._of_path[key]

    def _per_path(self, sample: Sample) -> Floats:
        return sample.covariances / self._unit[..., None] / self._unit[..., None] * sample.paths

    def _information_of(self, sample: Sample) -> Floats:
        """The inverse covariance of one path, with zeros for the other levels."""
        covariances, places = self._per_path(sample), np.array(self._places(sample.levels))
        pooled = self._pooled[sample.points][:, places[:, None], places]
        common = (_LEAST_SHARE * _diagonal(pooled) - _diagonal(covariances)).min(axis=1)
        covariances += np.maximum(common, 0)[:, None, None]
        wanted, found = (_diagonal(one).sum(axis=1) for one in (pooled, covariances))
        covariances *= (wanted / np.where(found > 0, found, 1))[:, None, None]
        own = _variances(covariances)
        lacking = np.maximum(_LEAST_SHARE * pooled - own, 0).max(axis=2)
        # A few paths tie the levels together by chance, in ways that other samples would contradict.
        doubt = np.minimum(_FEWEST_TYING * _kurtosis(sample) / sample.paths, 1)
        variances = np.maximum(
            _diagonal(covariances) + lacking + doubt * own.min(axis=2) * (places.size > 1), 0
        )
        covariances[:, range(places.size), range(places.size)] = (
            variances + sample.paths * self._rounding[:, places] ** 2
        )
        information = np.zeros((len(covariances), len(self.levels), len(self.levels)))
        information[:, places[:, None], places] = _inverse(covariances, _LEAST_EIGENVALUE)
        return information

    def allocate(
        self, quantity: int, contrasts: Floats, costs: dict[Source, float], work: float
    ) -> "Allocation":
        """Shares `work` among sources, so as to lower the sum of the variances of the rows of
        `contrasts`.

        `costs` are those of one path. Each portion goes to the source where it lowers that sum most.
        """
        count = _PORTIONS if len(costs) > 1 else 1
        portions = work / count / np.array(list(costs.values()))
        gains = portions[:, None, None] * np.array([self._expected(source)[quantity] for source in costs])

        def noise(information: Floats) -> Floats:
            variances = np.einsum("ri,...ij,rj->...r", contrasts, _inverse(information), contrasts)
            total: Floats = np.sqrt(np.maximum(variances, 0).sum(axis=-1))
            return total

        information, paths = self._information[quantity], np.zeros(len(costs))
        for _ in range(count):
            best = np.argmin(noise(information + gains))
            information = information + gains[best]
            paths[best] += portions[best]
        present = float(noise(self._information[quantity]))
        share = float(noise(information)) / present if present else 1.0
        return Allocation(dict(zip(costs, paths.tolist(), strict=True)), share)


class Allocation(NamedTuple):
    paths: dict[Source, float]
    share: float  # of the noise, that they will leave
