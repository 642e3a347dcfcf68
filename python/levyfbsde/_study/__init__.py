"""Strong errors of several discretisations, measured on common noise."""

from .result import Study
from .verb import convergence

__all__ = ["Study", "convergence"]
