"""Every measure under every series, each beside its Lévy density as a textbook gives it."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytest
from scipy import special

import levyfbsde as lf

GAMMA_SERIES = ("inverse", "rejection", "thinning", "bondesson")
STABLE_SERIES = ("inverse", "rosinski", "rejection", "thinning")


class Case(NamedTuple):
    build: Callable
    density: Callable
    accuracy: float = 1e-9  # of its quadrature


def tempered(weight, up, down, alpha):
    """A rate of infinity leaves a side out."""
    return lambda e: weight * np.exp(-np.where(e > 0, up, down) * abs(e)) / abs(e) ** (1 + alpha)


def variance_gamma(e, sigma=0.3, nu=0.25, theta=-0.2):
    return np.exp((theta * e - np.sqrt(2 * sigma**2 / nu + theta**2) * abs(e)) / sigma**2) / (nu * abs(e))


def nig(e, alpha=6, beta=-2, delta=0.8):
    return delta * alpha / np.pi * np.exp(beta * e - alpha * abs(e)) * special.k1e(alpha * abs(e)) / abs(e)


def merton(e):
    return 3 * np.exp(-(((e + 0.1) / 0.3) ** 2) / 2) / (0.3 * np.sqrt(2 * np.pi))


def kou(e):
    return 4 * np.where(e > 0, 0.3 * 5, 0.7 * 3) * np.exp(-np.where(e > 0, 5, 3) * abs(e))


def meixner(e):
    return 0.7 * np.exp(-2 * e) / (e * np.sinh(5 * e))


def stepped(e):
    """A gap, a step and a kink."""
    return np.where(e < 0, 2.0 * ((e > -1) & (e < -0.5)), np.maximum(1 - e, 0) / abs(e) ** 1.5)


gamma = tempered(3, 2, np.inf, 0)
CASES = {
    "NIG": Case(lambda: lf.NIG(6, -2, 0.8), nig),
    "InverseGaussian": Case(
        lambda: lf.InverseGaussian(0.7, 2), tempered(np.sqrt(2 / (2 * np.pi)), 2 / (2 * 0.7**2), np.inf, 0.5)
    ),
    "Merton": Case(lambda: lf.Merton(3, -0.1, 0.3), merton),
    "Kou": Case(lambda: lf.Kou(4, 0.3, 5, 3), kou),
    "mirror": Case(lambda: -lf.Gamma(3, 2), lambda e: gamma(-e)),
    "scaled": Case(lambda: 0.5 * lf.NIG(6, -2, 0.8), lambda e: 2 * nig(2 * e)),
    "sum": Case(
        lambda: lf.Gamma(3, 2, series="rejection") + lf.NIG(6, -2, 0.8) + -2 * lf.Merton(3, -0.1, 0.3),
        lambda e: gamma(e) + nig(e) + merton(-e / 2) / 2,
    ),
    "LevyDensity-meixner": Case(lambda: lf.LevyDensity(meixner), meixner),
    "LevyDensity-stepped": Case(lambda: lf.LevyDensity(stepped, support=(-2, 2)), stepped),
    "LevyDensity-finite": Case(lambda: lf.LevyDensity(kou), kou),
    "ShotNoise-no-marks": Case(
        lambda: lf.ShotNoise(lambda r: np.exp(-r / 2), marks=0), lambda e: 2 * ((e > 0) & (e < 1)) / abs(e)
    ),
    "ShotNoise-bondesson": Case(
        lambda: lf.ShotNoise(lambda r, u: -np.log(u) * np.exp(-r / 3) / 2), gamma, 1e-8
    ),
    "ShotNoise-rosinski": Case(
        lambda: lf.ShotNoise(lambda r, u, v: np.minimum((r / 2) ** -2, -np.log(u) * v**2 / 2), marks=2),
        tempered(1, 2, np.inf, 0.5),
        1e-4,
    ),
    "ShotNoise-signed": Case(
        lambda: lf.ShotNoise(
            lambda r, u: np.where(u < 0.25, np.log(4 * u), -np.log((1 - u) / 0.75)) * np.exp(-r / 4) / 2
        ),
        lambda e: gamma(e) + gamma(-e) / 3,
        1e-8,
    ),
}
for name in GAMMA_SERIES:
    CASES[f"Gamma-{name}"] = Case(functools.partial(lf.Gamma, 3, 2, series=name), gamma)
    CASES[f"VarianceGamma-{name}"] = Case(
        functools.partial(lf.VarianceGamma, 0.3, 0.25, -0.2, series=name), variance_gamma
    )
for name, alpha in itertools.product(STABLE_SERIES, (0.5, 1, 1.5)):
    CASES[f"TemperedStable-{alpha}-{name}"] = Case(
        functools.partial(lf.TemperedStable, alpha, 0.7, 2, series=name), tempered(0.7, 2, np.inf, alpha)
    )
for name, Y in itertools.product(STABLE_SERIES, (0, 0.8)):
    CASES[f"CGMY-{Y}-{name}"] = Case(
        functools.partial(lf.CGMY, 0.9, 2, 5, Y, series=name), tempered(0.9, 5, 2, Y)
    )

each_case = pytest.mark.parametrize("name", CASES)


@functools.cache
def measure(name):
    return CASES[name].build()


def integral(f, density, lowest=1e-60):
    """∫ f(e) density(e) de over lowest < |e| < 64, by Gauss's rule between powers of 2^(1/4)."""
    edges = np.append(np.log(lowest), np.log(2) / 4 * np.arange(np.ceil(4 * np.log2(lowest)), 25))
    nodes, weights = np.polynomial.legendre.leggauss(12)
    half = np.diff(edges)[:, None] / 2
    e = np.exp(edges[:-1, None] + half * (1 + nodes))
    return sum(np.sum(half * weights * e * density(s * e) * f(s * e)) for s in (1, -1))


def assert_mean(samples, expected, bias=0.0):
    """Within four standard errors and a stated bias, along the last axis."""
    samples = np.asarray(samples)
    error = samples.std(axis=-1) / np.sqrt(samples.shape[-1])
    np.testing.assert_array_less(abs(samples.mean(axis=-1) - expected), 4 * error + bias + 1e-14)
