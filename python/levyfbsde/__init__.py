"""Simulate Lévy-driven SDEs by shot-noise series, and solve forward-backward SDEs with jumps."""

from ._core import NumericalError
from ._warnings import AccuracyWarning, PerformanceWarning

__all__ = [
    "AccuracyWarning",
    "NumericalError",
    "PerformanceWarning",
]
