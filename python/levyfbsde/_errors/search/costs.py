"""Predicts what a level's fit and paths will cost, from the core's reckoning for the last one.

A unit is about a nanosecond of one core, but no clock is read, so that a search can be repeated.
"""

from dataclasses import dataclass

from .samples import LevelIndex

_JUMP = 25.0
_LEAST_STEP_SHARE = 1 / 4  # of a path's cost, however many jumps it has
_RICHNESS = 1.2  # the factor on a step, for each richness
_TRAINING = 3.0  # a training path, in fresh paths, until a fit has shown it


@dataclass(frozen=True)
class KnownCosts:
    """Of one level, which has so many `jumps` on a path."""

    level: LevelIndex
    jumps: float
    path: float
    fit: float

    @classmethod
    def planned(cls, level: LevelIndex, jumps: float, fit: float, training_paths: int) -> "KnownCosts":
        return cls(level, jumps, fit / (_TRAINING * training_paths), fit)

    def path_at(self, level: LevelIndex, jumps: float) -> float:
        steps = max(self.path - _JUMP * self.jumps, _LEAST_STEP_SHARE * self.path)
        growth = level.parts / self.level.parts * _RICHNESS ** (level.richness - self.level.richness)
        return steps * growth + (self.path - steps) * (jumps / self.jumps if self.jumps else 1)

    def fit_at(self, level: LevelIndex, jumps: float, by_scale: float) -> float:
        """`by_scale` is the factor that the level's scale alone would bring."""
        paths = by_scale * 2.0 ** (level.richness - self.level.richness)
        return float(self.fit * paths * self.path_at(level, jumps) / self.path)
