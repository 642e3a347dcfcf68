"""Turns users' NumPy-style functions into coefficients that the core evaluates."""

from .coefficients import Coefficient
from .reading import elementwise
from .rules import arrays, lookups, reductions, ufuncs  # noqa: F401  (they register themselves)

__all__ = ["Coefficient", "elementwise"]
