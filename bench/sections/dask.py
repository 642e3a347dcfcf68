"""Worker processes against as many local threads."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from distributed import Client, LocalCluster
from examples import cases, problems

import levyfbsde as lf

from ..measuring import best, race
from ..rows import Row, duration
from ..workload import OPTIONS, THREADS, Workload

_SECONDS = 5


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
        for what, search in _searches(10 if work.quick else 1).items():
            # With one seed both searches take the same steps, so each round compares like with like.
            pair = (partial(_seeded, search, executor) for executor in (client, None))
            yield _share(what, *race(*pair, rounds=work.rounds(3), warm_up=False).mean(axis=1))


def _searches(scale: float) -> dict[str, Callable[..., Any]]:
    def call(volatility: float) -> lf.FBSDE:
        return problems.option(problems.call(100), volatility=volatility)

    bates, payoff = cases.bates_call().problem, problems.call(100)
    tol, mean, slope = 0.01 * scale, 0.02 * scale, 0.007 * scale
    return {
        f"`bates_call` to `tol={tol:g}`": partial(lf.solve, bates, tol=tol),
        f"The `expectation` of its payoff to `tol={mean:g}`": partial(
            lf.expectation, bates.forward, lambda x: payoff(np.exp(x[0])), tol=mean
        ),
        f"The vega of a call to `tol={slope:g}`": partial(
            lf.sensitivities, call, {"volatility": 0.2}, tol=slope
        ),
    }


def _seeded(search: Callable[..., Any], executor: Client | None, seed: int) -> None:
    search(rng=seed, executor=executor, **OPTIONS)


def _share(what: str, remote: float, local: float) -> Row:
    what, against = f"{what}, on two one-thread workers", f"two threads: {duration(local)}"
    return Row(what, duration(remote), against, 100 * local / remote, "{}% of the speed", at_least=80)
