"""An executor changes where the valuation runs, and no bit of the answer."""

import functools
import multiprocessing
import os
import pickle
import re
import signal
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import distributed
import numpy as np
import pytest
from dask import bag, delayed
from dask.base import tokenize
from scipy import special, stats
from threadpoolctl import threadpool_limits

import levyfbsde as lf
import problems
from levyfbsde import _core
from levyfbsde._support import arguments

pytestmark = [
    pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning"),
]

SIZES = {"steps": 4, "paths": 30_001, "truncation": 8, "rng": 1}
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None}


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dask")
    # Even without a dashboard the scheduler serves HTTP, by default on a port that may be taken.
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=folder, scheduler_kwargs=scheduler, **LOOPBACK
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(params=["threads", "processes", "dask"])
def executor(request):
    return request.getfixturevalue(request.param)


def bits(solution):
    numbers = (solution.y0, solution.standard_error, solution.z0, solution.gamma0, solution.paths)
    return np.hstack(numbers).tobytes(), solution.error


def with_callback(driver):
    with warnings.catch_warnings(action="ignore", category=lf.PerformanceWarning):
        return lf.FBSDE(problems.wave().forward, terminal=lambda x: np.sin(2 * x), driver=driver)


CASES = {
    "lambdas": lambda: (problems.wave(), SIZES),
    "vector": lambda: (problems.basket(3), SIZES),
    "obstacle": lambda: (problems.max_call(2), SIZES | {"scheme": "explicit"}),
    "callback": lambda: (
        with_callback(lambda t, x, y, z, gamma: np.interp(np.asarray(y, float), [0, 1], [0.2, -0.1])),
        SIZES,
    ),
    "features": lambda: (problems.wave(), SIZES | {"basis": lf.Local(4, features=lambda x: [np.tanh(x)])}),
    "tol": lambda: (problems.EUROPEAN["merton"][0](), {"tol": 0.05, "rng": 1}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_bits_are_those_of_a_local_run(executor, case):
    problem, options = CASES[case]()
    assert bits(lf.solve(problem, executor=executor, **options)) == bits(lf.solve(problem, **options))


def test_the_paths_are_shared_out_and_only_sums_come_back(threads):
    futures = []

    class Recording:
        def submit(self, *task):
            futures.append(threads.submit(*task))
            return futures[-1]

    lf.solve(problems.wave(), executor=Recording(), **(SIZES | {"paths": 500_000}))
    assert len(futures) >= 8
    assert sum(len(pickle.dumps(future.result())) for future in futures) < 500_000 / 4


@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_a_workers_exception_arrives_and_the_next_call_works(kind, request):
    executor, home = request.getfixturevalue(kind), os.getpid()

    def driver(t, x, y, z, gamma):
        if os.getpid() != home:
            raise KeyError("no such table here")
        return np.interp(np.asarray(y, float), [0, 1], [0, 1])

    with pytest.raises(KeyError, match="no such table here"):
        lf.solve(with_callback(driver), executor=executor, **SIZES)
    assert lf.solve(problems.wave(), executor=executor, **SIZES).y0 == lf.solve(problems.wave(), **SIZES).y0


@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_a_task_takes_one_thread(kind, request):
    home = os.getpid()

    def driver(t, x, y, z, gamma):
        # Python knows OpenMP's threads only as dummies.
        if os.getpid() != home and threading.current_thread().name.startswith("Dummy"):
            raise RuntimeError("the task started threads")
        return np.interp(np.asarray(y, float), [0, 1], [0, 1])

    options = SIZES | {"paths": 400_000, "threads": 4}
    assert lf.solve(with_callback(driver), executor=request.getfixturevalue(kind), **options).paths == 400_000


def test_a_sweep_of_whole_solves_gives_the_same_solutions(executor):
    sweep = [problems.option(problems.call(strike), volatility=0.2) for strike in (90, 100, 110)]
    mapper = executor.get_executor() if isinstance(executor, distributed.Client) else executor
    solve = functools.partial(lf.solve, steps=4, paths=5000, rng=1, threads=1)
    for remote, local in zip(mapper.map(solve, sweep), map(solve, sweep), strict=True):
        assert (bits(remote), remote.z(0.5, 4.6)) == (bits(local), local.z(0.5, 4.6))


def calls():
    """The lambdas share one variable, so only their traces tell them apart."""
    sde = lf.SDE(100, 1, diffusion=20)
    return [lf.FBSDE(sde, lambda s: np.maximum(s - strike, 0)) for strike in (90, 100, 110)]  # noqa: B023


SUBMISSIONS = {
    "map": lambda client, f, items: client.gather(client.map(f, items)),
    "submit": lambda client, f, items: client.gather([client.submit(f, item) for item in items]),
    "scatter": lambda client, f, items: client.gather(client.map(f, client.scatter(items))),
    "executor": lambda client, f, items: list(client.get_executor().map(f, items)),
    "delayed": lambda client, f, items: client.compute([delayed(f, pure=True)(i) for i in items], sync=True),
    "delayed data": lambda client, f, items: client.compute(
        [delayed(f)(delayed(item, pure=True)) for item in items], sync=True
    ),
    "bag": lambda client, f, items: client.compute(bag.from_sequence(items).map(f), sync=True),
}


@pytest.mark.parametrize("way", SUBMISSIONS)
def test_dask_gives_each_problem_its_own_answer(dask, way):
    solve = functools.partial(lf.solve, steps=2, paths=20_000, rng=1, threads=1)
    for solution, gap in zip(SUBMISSIONS[way](dask, solve, calls()), (10, 0, -10), strict=True):
        bachelier = gap * stats.norm.cdf(gap / 20) + 20 * stats.norm.pdf(gap / 20)
        assert solution.y0 == pytest.approx(bachelier, abs=4 * solution.standard_error + 1e-3)


def test_dask_names_an_object_by_what_it_computes():
    solutions = [lf.solve(problem, steps=2, paths=500, rng=1) for problem in calls()]
    families = [
        calls(),
        solutions,
        [lf.SDE(0, 1, lambda t, x: -a * x) for a in (1, 2, 3)],  # noqa: B023
        [-lf.LevyDensity(lambda e: np.exp(-a * e), (0, np.inf)) for a in (1, 2, 3)],  # noqa: B023
        [lf.ShotNoise(lambda r: np.exp(-a * r), marks=0) for a in (1, 2, 3)],  # noqa: B023
    ]
    for family in families:
        assert len({tokenize(one) for one in family}) == 3
    assert [tokenize(one) for one in calls()] == [tokenize(one) for one in calls()]


def test_a_problem_that_does_not_pickle_has_a_name_of_its_own():
    lock = threading.Lock()
    one, other = (with_callback(lambda t, x, y, z, g: special.j1(y) * lock.locked()) for _ in range(2))
    assert tokenize(one) != tokenize(other)


def test_the_manuals_sweep_runs_on_dask(dask, capsys):
    page = (Path(__file__).parents[2] / "docs" / "scaling.md").read_text(encoding="utf-8")
    first, *blocks = re.findall(r"(?s)```python\n(.*?)```", page)
    sweep = next(block for block in blocks if "executor.map" in block)
    exec(first + sweep, {"ThreadPoolExecutor": lambda workers: dask.get_executor()})
    assert len({line.partition(":")[2] for line in capsys.readouterr().out.splitlines()}) == 3


def test_a_whole_solve_takes_one_thread_on_a_dask_worker(dask):
    def count():
        return arguments.threads(None) or _core.default_threads()

    def count_without_the_nannys_setting():
        setting = os.environ.pop("OMP_NUM_THREADS")
        try:
            with threadpool_limits(4):
                return count()
        finally:
            os.environ["OMP_NUM_THREADS"] = setting

    assert dask.submit(count).result() == dask.submit(count_without_the_nannys_setting).result() == 1
    assert arguments.threads(None) == 0


def test_a_worker_killed_mid_run_changes_no_bit(dask, tmp_path):
    home, marker = os.getpid(), tmp_path / "killed"

    def driver(t, x, y, z, gamma):
        if os.getpid() != home and np.max(t) > 0.4:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), signal.SIGKILL)
        return np.interp(np.asarray(y, float), [0, 1], [0.2, -0.1])

    problem = with_callback(driver)
    assert bits(lf.solve(problem, executor=dask, **SIZES)) == bits(lf.solve(problem, **SIZES))
    assert marker.exists()
    dask.wait_for_workers(2)  # the nanny starts another


def test_what_is_no_executor_is_refused():
    with pytest.raises(TypeError, match=r"executor must be .* got 4"):
        lf.solve(problems.wave(), executor=4)
