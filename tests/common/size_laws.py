"""SciPy's laws as jump sizes: a measure's first two moments against the law's own."""

import warnings

import numpy as np
from scipy import integrate, stats
from scipy.stats._distr_params import distcont, distdiscrete

import levyfbsde as lf

TOLERANCE = 1e-5  # of the root mean square size, or of the mean if there is none


def all_laws():
    """Each family in scipy.stats, at the parameters that SciPy tests it with."""
    return [
        getattr(stats, name)(*shapes) for name, shapes in distcont + distdiscrete if isinstance(name, str)
    ]


def name_of(law):
    return (
        f"{law.dist.name}({', '.join(f'{shape:g}' if np.isscalar(shape) else '...' for shape in law.args)})"
    )


def scipy_moments(law):
    """The mean and the mean square, which are NaN or infinite if the law has none."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mean, variance = map(float, law.stats("mv"))
        if law.dist.name == "kappa4" and np.isnan(mean):  # SciPy's NaN there stands for no formula
            return tuple(integrate.quad(lambda u, p=p: law.ppf(u) ** p, 0, 1)[0] for p in (1, 2))
    return mean, variance + mean**2


def miss(levy: lf.Measure, mean, square):
    """In tolerances, for a measure of intensity 1. It is infinite if only one of the two has some moment."""
    ours, theirs = np.array([levy.mean, levy.moment(2)]), np.array([mean, square])
    finite = np.isfinite(theirs)
    if np.any(np.isfinite(ours) != finite):
        return np.inf
    scale = np.array([np.sqrt(square) if finite[1] else levy.moment(1), square])
    return float(np.max(np.abs(ours[finite] - theirs[finite]) / scale[finite], initial=0) / TOLERANCE)
