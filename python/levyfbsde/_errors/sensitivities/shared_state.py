"""Refuses a `build` whose problems share state, since they are used side by side."""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._support.arguments import Floats
from ..._tracing import Coefficient
from ..._tracing.samples import around
from .traces import functions_of
from .variants import Built


def independent(read: Callable[[Any], Built]) -> Callable[[Any], Built]:
    """`read`, which also checks that each later problem has left the first one's callbacks as they were."""
    known: list[tuple[Coefficient, Floats, Floats]] = []
    first = True

    def checked(given: Any) -> Built:
        nonlocal first
        built = read(given)
        for function, points, values in known:
            if not np.array_equal(function.handle(points), values, equal_nan=True):
                raise TypeError(
                    f"a later call of build changed the {function.name} of an earlier one, which so reads a "
                    "global or an attribute that build sets; let it read the parameters of build instead"
                )
        if first:
            first, (sde, functions, _) = False, functions_of(built)
            for function in (one for one in functions.values() if one.graph is None):
                points = next(around(function.signature, *sde.region))
                with contextlib.suppress(Exception):  # it need not hold at such points
                    known.append((function, points, function.handle(points)))
        return built

    return checked
