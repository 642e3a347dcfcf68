"""NumPy's and SciPy's elementwise functions in terms of the tape's operations."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..symbol import BOOL, FLOAT, INT, UFUNCS, Symbol, primitive

Rule = Callable[..., Any]

_PRIMITIVES = """add subtract multiply divide negative absolute sign sqrt cbrt exp expm1 log log1p power sin
    cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh erf erfc floor ceil rint trunc
    log2 log10 ndtri fmod hypot copysign minimum maximum less less_equal equal not_equal"""


def _remainder(a: Any, b: Any) -> Any:
    """fmod has the sign of a, and the remainder that of b."""
    rest = np.fmod(a, b)
    return np.where(rest == 0, np.copysign(0.0, b), np.where((rest < 0) != (b < 0), rest + b, rest))


def _floor_divide(a: Any, b: Any) -> Any:
    """Not floor(a / b): 1 // 0.1 is 9, although 1 / 0.1 rounds to 10."""
    rest = np.fmod(a, b)
    return np.where(b == 0, a / b, np.rint((a - rest) / b) - ((rest != 0) & ((rest < 0) != (b < 0))))


def _logaddexp(a: Any, b: Any) -> Any:
    # Equal infinities have no difference.
    return np.maximum(a, b) + np.log1p(np.exp(np.where(a == b, 0.0, -abs(a - b))))


def _logit(p: Any) -> Any:
    # Near 1/2 the ratio is near 1, and its logarithm would lose digits.
    return np.where(abs(p - 0.5) < 0.25, 2 * np.arctanh(2 * p - 1), np.log(p / (1 - p)))


def _extreme(operation: str, a: Symbol, b: Symbol) -> Any:
    return np.where(b == b, primitive(operation, a, b), a)


def _weighted(logarithm: Rule) -> Rule:
    return lambda a, b: np.where((a == 0) & (b == b), 0.0, a * logarithm(b))


def _on_floats(rule: Rule) -> Rule:
    return lambda *operands: rule(*(operand.as_dtype(FLOAT) for operand in operands))


def _truth(a: Symbol) -> Symbol:
    return a.astype(BOOL, copy=False)


_ARITHMETIC: dict[str, Rule] = {
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "fabs": abs,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "float_power": np.power,
    "greater": lambda a, b: b < a,
    "greater_equal": lambda a, b: b <= a,
    "exp2": lambda a: 2.0**a,
    "exp10": lambda a: 10.0**a,
    "logaddexp": _logaddexp,
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": np.deg2rad,
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": np.rad2deg,
    "fmax": lambda a, b: np.where(a == a, _extreme("maximum", a, b), b),
    "fmin": lambda a, b: np.where(a == a, _extreme("minimum", a, b), b),
    "heaviside": lambda a, b: np.where(a == 0, b, np.maximum(np.sign(a), 0.0)),
    "isnan": lambda a: a != a,
    "isinf": lambda a: abs(a) == math.inf,
    "isfinite": lambda a: abs(a) < math.inf,
    "signbit": lambda a: np.copysign(1.0, a) < 0,
    "ndtr": lambda a: 0.5 * primitive("erfc", a * -math.sqrt(0.5)),
    "expit": lambda a: 1 / (1 + np.exp(-a)),
    "log_expit": lambda a: np.minimum(a, 0.0) - np.log1p(np.exp(-abs(a))),
    "logit": _logit,
    "xlogy": _weighted(np.log),
    "xlog1py": _weighted(np.log1p),
}

_LOGICAL: dict[str, Rule] = {
    "logical_and": lambda a, b: primitive("multiply", _truth(a), _truth(b)),
    "logical_or": lambda a, b: primitive("maximum", _truth(a), _truth(b)),
    "logical_xor": lambda a, b: primitive("not_equal", _truth(a), _truth(b)),
    "logical_not": lambda a: primitive("equal", a, 0.0),
}

UFUNCS[FLOAT] |= {name: functools.partial(primitive, name) for name in _PRIMITIVES.split()}
UFUNCS[FLOAT] |= {name: _on_floats(rule) for name, rule in _ARITHMETIC.items()} | _LOGICAL

# What means the same for masks and whole numbers as for the doubles that hold them.
_ORDER = "less less_equal greater greater_equal equal not_equal minimum maximum absolute multiply"
_WHOLE = "add subtract negative positive sign square power floor ceil trunc remainder floor_divide"
UFUNCS[BOOL] |= {name: UFUNCS[FLOAT][name] for name in _ORDER.split()} | _LOGICAL
UFUNCS[INT] |= {name: UFUNCS[FLOAT][name] for name in _WHOLE.split()} | UFUNCS[BOOL]
UFUNCS[BOOL] |= {
    "add": np.logical_or,
    "bitwise_or": np.logical_or,
    "bitwise_and": np.logical_and,
    "bitwise_xor": np.logical_xor,
    "invert": np.logical_not,
}
