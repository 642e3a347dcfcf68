"""Simulate Lévy-driven SDEs by shot-noise series, and solve forward-backward SDEs with jumps."""

from ._core import NumericalError
from ._errors.assumptions.bound import error_bound
from ._errors.study.result import Study
from ._measures.compound import CompoundPoisson, Subordinated
from ._measures.custom import LevyDensity, ShotNoise
from ._measures.families import (
    CGMY,
    NIG,
    Gamma,
    InverseGaussian,
    Kou,
    Merton,
    Stable,
    TemperedStable,
    VarianceGamma,
)
from ._measures.measure import Measure, exp1_inverse
from ._problems.equations import FBSDE, SDE
from ._problems.feedback import Box
from ._simulation.paths import Paths, Trajectories, Trajectory
from ._solving.bases import Local, Polynomial, Spline
from ._solving.solution import Solution
from ._storage import first_release as _first_release
from ._storage.files import load
from ._storage.pickles import unpickle as _unpickle  # noqa: F401  (pickles name it)
from ._support.config import __version__, get_cmake_dir, get_include, show_config
from ._support.estimate import Estimate
from ._support.warnings import AccuracyWarning, PerformanceWarning
from ._tracing.table import Table
from ._verbs.check import check
from ._verbs.convergence import convergence
from ._verbs.expectation import expectation
from ._verbs.maximum_likelihood import maximum_likelihood
from ._verbs.sensitivities import sensitivities
from ._verbs.simulate import batches, simulate, trajectories
from ._verbs.solve import solve

__all__ = [
    "CGMY",
    "FBSDE",
    "NIG",
    "SDE",
    "AccuracyWarning",
    "Box",
    "CompoundPoisson",
    "Estimate",
    "Gamma",
    "InverseGaussian",
    "Kou",
    "LevyDensity",
    "Local",
    "Measure",
    "Merton",
    "NumericalError",
    "Paths",
    "PerformanceWarning",
    "Polynomial",
    "ShotNoise",
    "Solution",
    "Spline",
    "Stable",
    "Study",
    "Subordinated",
    "Table",
    "TemperedStable",
    "Trajectories",
    "Trajectory",
    "VarianceGamma",
    "__version__",
    "batches",
    "check",
    "convergence",
    "error_bound",
    "exp1_inverse",
    "expectation",
    "get_cmake_dir",
    "get_include",
    "load",
    "maximum_likelihood",
    "sensitivities",
    "show_config",
    "simulate",
    "solve",
    "trajectories",
]

# A pickle names a function or a class by its module, which must be the public one.
for _name in __all__:
    if callable(globals()[_name]):
        globals()[_name].__module__ = __name__

_first_release.install(globals())
