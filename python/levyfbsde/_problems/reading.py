"""Reads the arguments of a problem, and keeps each as the user sees it and as it is stored."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._support.arguments import Floats, floats, read_only
from .._tracing.coefficients import Coefficient
from .._tracing.reading import read
from .._tracing.samples import around
from .._tracing.signatures import Argument, Signature
from . import shapes
from .feedback import asked, asking, required
from .shapes import Shape
from .spec import Event, Region

_ROUNDING = 1e-12  # of T, as left by np.arange or a running sum
_SINGLE_ROUNDING = 2.0**-22  # as left by a few operations in float32


def coefficient(signature: Signature, given: Any, region: Region) -> Coefficient:
    return read(signature, given, around(signature, *region))


def frozen(given: Any) -> Any:
    """Constants are copied, so that they cannot change."""
    if callable(given):
        return given
    values = np.array(given, np.float64)
    return read_only(values) if values.ndim else float(values)


def _looks_rounded(t: Floats | float) -> Any:
    """Whether t fits the 24 bits of a float32 and not half of them, as the core's `same_time` asks."""
    digits = np.frexp(t)[0]
    return (digits % 2.0**-24 == 0) & (digits % 2.0**-12 != 0) & (t % 1 != 0)


def outside_horizon(values: Floats, T: float) -> Floats:
    """The times that lie outside [0, T] by more than the rounding of float64 or float32."""
    beyond = np.where(_looks_rounded(values) | _looks_rounded(T), _SINGLE_ROUNDING, _ROUNDING)
    outside: Floats = values[(values < -_ROUNDING * T) | (values > T * (1 + beyond))]
    return outside


def listed_times(name: str, given: Any, T: float) -> Floats:
    """In their own order, and with no axis if one number was given."""
    values = floats(name, given)
    if values.ndim > 1 or values.size == 0:
        raise ValueError(
            f"{name} must be a time or a flat sequence of at least one, got shape {values.shape}"
        )
    if (outside := outside_horizon(values.reshape(-1), T)).size:
        raise ValueError(f"the times in {name} must lie in [0, T] = [0, {T}], got {outside[0]}")
    return np.asarray(np.clip(values, 0, T))


def times(name: str, given: Any, T: float, *, repeats: bool = False) -> Floats:
    """Rising, and distinct unless `repeats`. Each keeps its own value, at which functions are read."""
    values = floats(name, given)
    if values.ndim > 1 or values.size == 0:
        raise ValueError(f"{name} must be a flat sequence of at least one time, got {given!r}")
    if (outside := outside_horizon(values.reshape(-1), T)).size:
        raise ValueError(f"{name} times must lie in [0, T] = [0, {T}], got {outside[0]}")
    values = np.sort(np.where(values < _ROUNDING * T, 0.0, values), axis=None)
    return read_only(values if repeats else values[np.diff(values, prepend=-np.inf) > _ROUNDING * T])


def is_jump_map(given: Any) -> bool:
    """Whether `jump` is c(t, x, e), or a list of such."""
    if isinstance(given, list | tuple):
        return any(map(callable, given))
    return len(positional(given)) >= 3


def positional(given: Any) -> list[str]:
    """The names of the arguments that a function requires in their places."""
    if isinstance(given, Coefficient):
        return [one.name for one in given.signature.arguments if not one.named]
    return [p.name for p in required(given) if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD]


def takes_three(given: Any) -> bool:
    return len(positional(given)) == 3


class Arguments:
    """`shown` gets what the problem's fields hold, and `stored` has coefficients in place of the
    functions."""

    def __init__(self, region: Region) -> None:
        self.region = region
        self.shown: dict[str, Any] = {}
        self.stored: dict[str, Any] = {}
        self.offered: Sequence[Argument] = ()  # what the next functions may ask for by name
        self.allowed: Sequence[str] = ()

    def _read(self, signature: Signature, given: Any) -> tuple[Coefficient, Any, Any]:
        if self.allowed:
            signature = asking(signature, asked(signature, given, self.allowed), self.offered)
        function = coefficient(signature, given, self.region)
        return function, frozen(given), function if callable(given) else frozen(given)

    def take(self, signature: Signature, given: Any) -> Coefficient:
        function, self.shown[signature.name], self.stored[signature.name] = self._read(signature, given)
        return function

    def optional(self, signature: Signature, given: Any) -> Coefficient | None:
        return None if given is None else self.take(signature, given)

    def for_measures(
        self,
        name: str,
        signature: Callable[[str, int | None], Signature],
        given: Any,
        sizes: tuple[int | None, ...],
    ) -> tuple[Coefficient, ...]:
        """One function of e for all measures, or a list. `sizes` has the components of each measure's e."""
        if given is None:
            return ()
        listed = isinstance(given, list | tuple)
        if not listed and len(set(sizes)) <= 1:
            # Without a measure it is still read, so that it is checked and can be pickled.
            return (self.take(signature(name, sizes[0] if sizes else None), given),) * len(sizes)
        if not listed or len(given) != len(sizes):
            raise ValueError(
                f"{name} must be {'one function, or ' if len(set(sizes)) <= 1 else ''}a list of "
                f"{len(sizes)}, one for each measure; got "
                f"{len(given) if listed else 'one function, but their sizes differ in shape'}"
            )
        parts = [self._read(signature(f"{name}[{j}]", q), given[j]) for j, q in enumerate(sizes)]
        self.shown[name], self.stored[name] = (tuple(part[i] for part in parts) for i in (1, 2))
        return tuple(part[0] for part in parts)

    def domain(self, shape: Shape, given: Any, watched: bool) -> Coefficient | None:
        signature = shapes.domain(shape.x)
        domain = self.optional(signature, given)
        if domain is None or not watched:
            return domain
        try:
            values = domain.handle(next(around(signature, *self.region)))
        except Exception:  # a callback may refuse points that no path reaches
            return domain
        if any(set(np.unique(row)) == {0, 1} for row in values):
            raise ValueError(
                "domain gives only 0 and 1, but a crossing between two nodes is found from its slope: return "
                "values that are positive inside and pass through 0, such as [x - 90, 120 - x] for 90 < x "
                "< 120"
            )
        return domain

    def events(self, shape: Shape, given: Any) -> tuple[Event, ...]:
        if given is None:
            return ()
        if not isinstance(given, list | tuple) or not all(
            isinstance(one, list | tuple) and len(one) == 2 for one in given
        ):
            raise TypeError(
                "events must be a list of pairs (times, function), such as [([0.5], lambda t, x: x - 2)], "
                f"got {given!r}"
            )
        events, shown, stored = [], [], []
        for i, (when, change) in enumerate(given):
            own = times(f"events[{i}]", when, self.region.T, repeats=True)
            function, seen, kept = self._read(shapes.event(f"events[{i}]", shape.x), change)
            events.append(Event(own, function))
            shown.append((own, seen))
            stored.append((own, kept))
        self.shown["events"], self.stored["events"] = tuple(shown), tuple(stored)
        return tuple(events)
