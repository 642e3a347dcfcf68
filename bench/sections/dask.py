"""Worker processes against as many local threads."""

from collections.abc import Iterator

from distributed import Client, LocalCluster

from ..measuring import best
from ..rows import Row, duration
from ..workload import THREADS, Workload

_SECONDS = 10


def measure(work: Workload) -> Iterator[Row]:
    # The fit's share falls as the paths grow, so a second trial corrects the first.
    paths, wanted = work.paths(), 0.5 if work.quick else _SECONDS
    for seconds in (wanted / 4, wanted):
        paths = max(int(round(paths * seconds / best(work.solve(paths=paths), rounds=1)[0], -4)), paths)
    workers = {"n_workers": THREADS, "threads_per_worker": 1, "processes": True}
    with (
        LocalCluster(host="127.0.0.1", dashboard_address=None, **workers) as cluster,
        Client(cluster) as client,
    ):
        work.solve(executor=client)(0)  # the workers import the package
        jobs = work.solve(paths=paths, executor=client), work.solve(paths=paths)
        remote, local = best(*jobs, rounds=work.rounds(2), warm_up=False)
    what, against = (
        f"`wave` with {paths:,} paths on two one-thread workers",
        f"two threads: {duration(local)}",
    )
    yield Row(what, duration(remote), against, 100 * local / remote, "{}% of the speed", at_least=80)
