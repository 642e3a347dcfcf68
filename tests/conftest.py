import faulthandler
import itertools
import signal
import sys
import time
import types

import pytest
from hypothesis import settings

from clocks import Clock
from levyfbsde._support import executors

# The same examples on every run and every machine, however loaded it is.
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")

# A job that a script starts in the background inherits an ignored SIGINT, and tests of Ctrl-C would hang.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def hang_guard():
    """Ends the whole run if a test hangs, since nothing less can stop a stuck core."""
    faulthandler.dump_traceback_later(300, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.fixture(autouse=True)
def send_small_rounds(monkeypatch):
    """The tests' searches are so short that they would give an executor nothing to do. So by the clock that
    decides this, each round takes days."""
    readings = itertools.count(step=1e6)
    monkeypatch.setattr(executors, "time", types.SimpleNamespace(perf_counter=lambda: next(readings)))


@pytest.fixture
def clock(monkeypatch):
    """What `max_seconds` and the progress bar read."""
    monkeypatch.setattr(time, "monotonic", Clock())
    return time.monotonic
