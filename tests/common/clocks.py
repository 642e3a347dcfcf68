"""Time limits and Ctrl-C, tested so that the result does not depend on the machine's speed or load."""

import dataclasses
import signal
import threading
import warnings

import numpy as np
import pytest

import levyfbsde as lf


class Clock:
    """Stands in for `time.monotonic`. It moves by `tick` at each reading, and as paths take steps."""

    def __init__(self):
        self.now, self.tick, self._lock = 0.0, 1e-9, threading.Lock()

    def __call__(self):
        self.advance(self.tick)
        return self.now

    def advance(self, seconds):
        with self._lock:
            self.now += seconds

    def timed(self, problem):
        """The same SDE or FBSDE, in which a million values of the drift take a second."""
        if isinstance(problem, lf.FBSDE):
            return dataclasses.replace(problem, forward=self.timed(problem.forward))

        def drift(t, x):
            x = np.asarray(x, float)  # which makes this a callback
            self.advance(x.size / 2**20)
            return problem.drift(t, x) if callable(problem.drift) else problem.drift + 0 * x

        with warnings.catch_warnings(action="ignore", category=lf.PerformanceWarning):
            return dataclasses.replace(problem, drift=drift)


def interrupt(endless):
    """Presses Ctrl-C while `endless` runs, which must stop it, wherever the signal finds it."""
    timer = threading.Timer(0.2, signal.raise_signal, [signal.SIGINT])
    try:
        with pytest.raises(KeyboardInterrupt):
            timer.start() or endless()
    finally:
        timer.cancel()
