import faulthandler
import signal
import sys

import pytest
from hypothesis import settings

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
    """The tests' searches are so short that they would else give an executor nothing to do."""
    monkeypatch.setattr(executors, "_SLOWEST_TRIP", 1e-5)
