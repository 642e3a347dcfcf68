"""Simulate Lévy-driven SDEs by shot-noise series, and solve forward-backward SDEs with jumps."""

from ._core import NumericalError
from ._problems import FBSDE, SDE
from ._warnings import AccuracyWarning, PerformanceWarning

__all__ = [
    "FBSDE",
    "SDE",
    "AccuracyWarning",
    "NumericalError",
    "PerformanceWarning",
]
