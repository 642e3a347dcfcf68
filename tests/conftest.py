import faulthandler
import sys

import pytest
from hypothesis import settings

# The same examples on every run and every machine, however loaded it is.
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture
def hang_guard():
    """Ends the whole run if a test hangs, since nothing less can stop a stuck core."""
    faulthandler.dump_traceback_later(300, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()
