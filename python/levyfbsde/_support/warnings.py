"""The library's warnings."""

import sys
import warnings
from types import FrameType


class PerformanceWarning(UserWarning):
    """The answer is right, but a change to the input would give it sooner."""


class AccuracyWarning(UserWarning):
    """The answer may be further from the truth than its error bar says."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line: the first one on the stack that is outside this package."""
    frame, level = sys._getframe(), 1  # noqa: SLF001
    while frame.f_back is not None and _is_ours(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _is_ours(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__package__")).partition(".")[0] == "levyfbsde"
