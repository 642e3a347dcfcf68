"""What a search sends to an executor, on a made-up job and a made-up clock."""

import types
from concurrent.futures import Future

import pytest
from hypothesis import given
from hypothesis import strategies as st

from levyfbsde._support import executors
from levyfbsde._support.executors import Job, Rounds, ranges

pytestmark = pytest.mark.usefixtures("clock")


class Listing(Job):
    """Its total lists its units. A path takes `seconds`, whatever its cost says."""

    cost, steps, now = 1000.0, 1, 0.0

    def __init__(self, paths, unit=10, seconds=1e-6):
        super().__init__(paths, unit, seconds)
        self.paths, self.unit, self.seconds = paths, unit, seconds

    def results(self, first, last, threads, progress):
        Listing.now += (last - first) * self.seconds
        return list(ranges(first, last, self.unit))

    def add(self, total, results):
        return (total or []) + results


class Deferring:
    """Runs a task when its result is asked for, and notes how many it had been given by then."""

    def __init__(self, latency=1.0):
        self.tasks, self.given, self.latency = [], [], latency

    def submit(self, function, *task):
        def result():
            Listing.now += self.latency
            self.given.append(len(self.tasks))
            return function(*task)

        self.tasks.append(task)
        return types.SimpleNamespace(result=result, cancel=Future().cancel)


@pytest.fixture(scope="module")
def clock():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(executors, "time", types.SimpleNamespace(perf_counter=lambda: Listing.now))
        yield


@pytest.fixture(autouse=True)
def send_small_rounds():
    """Not here."""


def after_a_pilot(seconds, latency=1.0):
    executor = Deferring(latency)
    rounds = Rounds(executor, None)
    rounds.run([Listing(100, seconds=seconds)], 1)
    assert len(executor.tasks) == 1
    executor.tasks, executor.given = [], []
    return rounds, executor


@pytest.mark.parametrize(
    ("seconds", "latency", "sent"),
    [(1e-6, 0.02, False), (1e-6, 1e-4, True), (1e-3, 0.02, True), (1e-3, 9, True)],
)
def test_the_clock_decides_what_is_sent(seconds, latency, sent):
    rounds, executor = after_a_pilot(seconds, latency)
    rounds.run([Listing(10_000, seconds=seconds)], 1)
    assert bool(executor.tasks) == sent
    assert all((last - first) * seconds <= 0.5 for _, first, last in executor.tasks)


def test_a_rounds_jobs_share_a_queue_that_ends_in_small_tasks():
    rounds, executor = after_a_pilot(1e-3)
    jobs = [Listing(3000), Listing(100), Listing(2000)]
    rounds.run(jobs, 1)
    assert {job for job, _, _ in executor.tasks} == set(jobs)
    assert set(executor.given) == {len(executor.tasks)}
    sizes = [last - first for _, first, last in executor.tasks]
    assert max(sizes[-3:]) <= sizes[0] / 4


@given(st.lists(st.tuples(st.integers(2, 3000), st.integers(1, 700)), min_size=1, max_size=4))
def test_each_unit_is_added_once_and_in_order(sizes):
    rounds, _ = after_a_pilot(1e-2)
    expected = [list(ranges(0, paths, unit)) for paths, unit in sizes]
    assert rounds.run([Listing(*size) for size in sizes], 1) == expected
    assert [Listing(*size).run(1, None, Deferring()) for size in sizes] == expected


def test_an_executor_that_cannot_run_the_problem_fails_in_the_first_round():
    class Broken:
        def submit(self, *task):
            future = Future()
            future.set_exception(ModuleNotFoundError("levyfbsde"))
            return future

    with pytest.raises(ModuleNotFoundError):
        Rounds(Broken(), None).run([Listing(100)], 1)
