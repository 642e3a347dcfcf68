"""Simulate Lévy-driven SDEs by shot-noise series, and solve forward-backward SDEs with jumps."""

from ._assumptions import check, error_bound
from ._bases import Local, Polynomial, Spline
from ._config import __version__, get_cmake_dir, get_include, show_config
from ._core import NumericalError
from ._custom import LevyDensity, ShotNoise
from ._families import CGMY, NIG, Gamma, InverseGaussian, Kou, Merton, TemperedStable, VarianceGamma
from ._measures import Measure, exp1_inverse
from ._paths import Paths, Trajectories, Trajectory
from ._problems import FBSDE, SDE
from ._saving import load
from ._simulate import batches, simulate, trajectories
from ._solution import Solution
from ._solve import solve
from ._study import Study, convergence
from ._warnings import AccuracyWarning, PerformanceWarning

__all__ = [
    "CGMY",
    "FBSDE",
    "NIG",
    "SDE",
    "AccuracyWarning",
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
    "Study",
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
    "get_cmake_dir",
    "get_include",
    "load",
    "show_config",
    "simulate",
    "solve",
    "trajectories",
]
