"""Functions that cannot be traced. The stored pickles name them, so their names and values must stay."""

import numpy as np


def _untraced(values):
    return np.ascontiguousarray(values, dtype=float).copy()


def drift(t, x):
    return -_untraced(x)


def terminal(x):
    return np.sin(_untraced(x))


def driver(t, x, y, z, gamma):
    return -0.2 * np.abs(_untraced(y))


def density(e):
    return np.exp(-4 * _untraced(e)) / e


def features(x):
    return np.tanh(_untraced(x))
