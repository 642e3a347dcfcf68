"""The limit on a call's time. Every loop of the core looks at it, whether or not it reports progress."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from typing import NoReturn

from .. import _core

# Beyond max_seconds, in which a first answer may still end. Both leave time to notice and to unwind.
_GRACE_SECONDS, _GRACE_SHARE = 0.35, 0.15


class OutOfTime(BaseException):
    """No `Exception`, so that no guard around a user's function takes it for that function's."""


def longest(seconds: float) -> float:
    """That a call with this `max_seconds` goes on for."""
    return seconds + max(_GRACE_SECONDS, _GRACE_SHARE * seconds)


def refuse(seconds: float, cost: str) -> NoReturn:
    raise ValueError(
        f"max_seconds={seconds:g} is too little for any answer, since {cost}; raise it, or leave it out"
    ) from None


def check() -> None:
    """Raises `OutOfTime` if this thread has reached a limit. For long loops in Python."""
    if (watch := _core.watch()) is not None:
        watch()


@contextlib.contextmanager
def until(end: float, applies: Callable[[], bool] = lambda: True) -> Iterator[None]:
    """Within it, `OutOfTime` is raised once `time.monotonic()` has passed `end`, or an enclosing limit."""
    outer = _core.watch()

    def watch() -> None:
        if outer is not None:
            outer()
        if applies() and time.monotonic() > end:
            raise OutOfTime

    _core.set_watch(watch if end < math.inf else outer)
    try:
        yield
    finally:
        _core.set_watch(outer)


@contextlib.contextmanager
def limited(seconds: float, start: float, pilots: str = "the smallest pilot") -> Iterator[None]:
    """Refuses a call that has no answer when its time is up."""
    try:
        with until(end := start + longest(seconds)):
            yield
    except OutOfTime:
        if time.monotonic() <= end:
            raise  # the limit of a call around this one
        refuse(seconds, f"setting up and {pilots} take more than {time.monotonic() - start:.2g} seconds")
