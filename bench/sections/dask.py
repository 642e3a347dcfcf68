"""Worker processes against as many local threads."""

from collections.abc import Iterator
from functools import partial

from distributed import Client, LocalCluster
from examples import cases

from ..measuring import best
from ..rows import Row, duration
from ..workload import THREADS, Workload

_SECONDS = 5
_TOL = 0.01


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
        yield _share(f"`wave` with {paths:,} paths", *best(*jobs, rounds=work.rounds(2), warm_up=False))
        # With one seed both searches take the same steps.
        tol, problem = _TOL * (10 if work.quick else 1), cases.bates_call().problem
        search = partial(work.solve, problem, steps=None, paths=None, truncation=None, tol=tol)
        yield _share(
            f"`bates_call` to `tol={tol:g}`",
            *best(search(executor=client), search(), rounds=work.rounds(3), warm_up=False),
        )


def _share(what: str, remote: float, local: float) -> Row:
    what, against = f"{what}, on two one-thread workers", f"two threads: {duration(local)}"
    return Row(what, duration(remote), against, 100 * local / remote, "{}% of the speed", at_least=80)
