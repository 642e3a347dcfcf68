"""Turns users' NumPy-style functions into coefficients that the core evaluates."""

from . import arrays, lookups, reductions, ufuncs  # noqa: F401  (they fill the tables that symbols dispatch on)
from .coefficients import Coefficient
from .reading import elementwise

__all__ = ["Coefficient", "elementwise"]
