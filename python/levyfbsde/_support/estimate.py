"""A Monte Carlo estimate with its error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .values import Result


@dataclass(frozen=True, eq=False, repr=False)
class Estimate(Result):
    """Numbers, or arrays of one shape.

    `standard_error` is the spread of `value` over seeds. After a search `error` is a 95% bound on the whole
    error, with all biases, and otherwise it is None.
    """

    value: Any
    standard_error: Any
    error: Any = None

    def __repr__(self) -> str:
        bar, meaning = (self.standard_error, SAMPLING) if self.error is None else (self.error, WHOLE)
        return f"Estimate({brief(self.value, 7)} ± {brief(bar, 2)} {meaning})"


SAMPLING = "(standard error, sampling alone)"
WHOLE = "(95%, whole error)"


def brief(value: Any, digits: int) -> str:
    """A number, or the ends of an array, to so many significant digits."""
    form: Any = {"float_kind": lambda number: f"{number:.{digits}g}"}
    return np.array2string(np.asarray(value, float), threshold=6, separator=", ", formatter=form)
