"""The library's warnings."""

import sys
import warnings


class PerformanceWarning(UserWarning):
    """The answer is right, but a change to the input would give it sooner."""

    __module__ = "levyfbsde"


class AccuracyWarning(UserWarning):
    """The answer may be further from the truth than its error bar says."""

    __module__ = "levyfbsde"


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line: the first one on the stack that is outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__package__", "") in (
        "levyfbsde",
        "levyfbsde._study",
        "levyfbsde._tracing",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
