"""Every law in scipy.stats as jump sizes: its moments against SciPy's own, and the time to tabulate it."""

import sys
import time
from collections.abc import Iterator
from pathlib import Path

import levyfbsde as lf

from ..rows import Row, duration
from ..workload import Workload

sys.path.append(str(Path(__file__).parents[2] / "tests" / "common"))
import size_laws

QUICK_STRIDE = 30
MOST_SECONDS = 5


def measure(work: Workload) -> Iterator[Row]:
    laws = size_laws.all_laws()[:: QUICK_STRIDE if work.quick else 1]
    times: dict[str, float] = {}
    refused, wrong = [], []
    for law in laws:
        name, start = f"`{size_laws.name_of(law)}`", time.perf_counter()
        try:
            levy = lf.CompoundPoisson(1, law)
        except ValueError:
            refused.append(name)
            continue
        finally:
            times[name] = time.perf_counter() - start
        if not size_laws.miss(levy, *size_laws.scipy_moments(law)) <= 1:
            wrong.append(name)
    compared = f"{len(laws) - len(refused)} laws" + "".join(f", {name}" for name in wrong)
    against = f"SciPy's mean and variance, to {size_laws.TOLERANCE:g}"
    yield Row("Laws whose moments differ", compared, against, len(wrong), "{}", at_most=0)
    yield Row("Laws that are refused", ", ".join(refused), "", len(refused), "{}")
    ordered = sorted(times, key=times.__getitem__)
    usual = f"the median: {duration(times[ordered[len(ordered) // 2]])}"
    yield Row(
        "The slowest law to tabulate", ordered[-1], usual, times[ordered[-1]], "{} s", at_most=MOST_SECONDS
    )
