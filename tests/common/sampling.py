"""Compares a sample with a known mean."""

import numpy as np

import levyfbsde as lf


def assert_mean(values, expected, bias=0.0):
    """Within four standard errors, plus the stated bias. Paths lie along the last axis."""
    values = np.asarray(values, float)
    error = values.std(axis=-1) / np.sqrt(values.shape[-1])
    miss = abs(values.mean(axis=-1) - expected)
    assert np.all(miss <= 4 * error + bias + 1e-12), f"{values.mean(axis=-1)} ± {error} for {expected}"


def at_end(sde, steps, paths=100_000, **options):
    return lf.simulate(sde, steps, paths, save_at=sde.T, **{"rng": 1} | options).x[..., 0]
