"""The progress bar."""

import sys
import time
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

Report: TypeAlias = Callable[[float], None] | None  # takes the work done since its last call

_PATIENCE = 2.0  # seconds before a bar appears unasked


def _writable() -> bool:
    """A program without a console has None for standard error, and a daemon may have closed it."""
    return sys.stderr is not None and not getattr(sys.stderr, "closed", False)


def _watched() -> bool:
    """Whether standard error goes to a terminal or to a notebook."""
    if "ipykernel" in sys.modules:
        return True
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):
        return False


class Progress:
    """A context that gives the `progress(work)` for the core to call, or None if there is to be no bar.

    `option` is the user's `progress=`. `total` is the work of the whole run, in path steps; it may be None,
    and may be set during the run.
    """

    def __init__(self, option: Any, name: str, total: float | None = None) -> None:
        if option is not None and not isinstance(option, bool | np.bool_):
            raise TypeError(f"progress must be None, True or False, got {option!r}")
        self.total = total
        self._option, self._name = option if _writable() else False, name
        self._bar: Any = None

    def __enter__(self) -> Report:
        self._done, self._start = 0.0, time.monotonic()
        if self._option:
            self._open()
        return self._advance if self._option or (self._option is None and _watched()) else None

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self._bar is None:
            return
        if kind is None and self.total is not None:
            self._bar.n = self._bar.total = self.total  # the core reports no work after its last poll
        self._bar.close()
        self._bar = None

    def _open(self) -> None:
        import tqdm  # its notebook widget would need ipywidgets, and warns without it

        self._bar = tqdm.tqdm(
            desc=self._name,
            total=self.total,
            initial=self._done,
            unit=" steps",
            unit_scale=True,
            leave=bool(self._option),
        )

    def _advance(self, work: float) -> None:
        self._done = self._done + work if self.total is None else min(self._done + work, self.total)
        if self._bar is not None:
            self._bar.total = self.total
            self._bar.update(self._done - self._bar.n)
        elif time.monotonic() - self._start >= _PATIENCE:
            self._open()
