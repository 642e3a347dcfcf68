"""The inverse series against the cheapest series of its measure."""

from collections.abc import Iterator

from .. import series
from ..rows import Row, costs
from ..workload import Workload


def measure(work: Workload) -> Iterator[Row]:
    nanoseconds = series.nanoseconds(work.rounds(series.ROUNDS))
    choices = {title: times for title, times in nanoseconds.items() if len(times) > 1}
    title = max(choices, key=lambda title: choices[title]["inverse"] / min(choices[title].values()))
    times = choices[title]
    cheapest = min(times, key=times.__getitem__)
    what = f"A term of the inverse series where it compares worst: {title}"
    yield costs(what, times["inverse"] * 1e-9, cheapest, times[cheapest] * 1e-9, 2)
