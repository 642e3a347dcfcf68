"""Runs samples of paths, here or on an executor, with the same bits."""

import abc
import collections
import contextlib
import functools
import pickle
import time
import uuid
from collections.abc import Generator, Iterator, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from .. import _core
from .progress import Report

T = TypeVar("T")

_WINDOW = 32  # units for each thread in one local call
_TASK_WORK = 5e8  # about nanoseconds, so that a lost worker or a slow one costs little
_FEWEST_TASKS = 16  # of a run at given sizes
# A round is sent if it would take so many of the executor's round trips here. A shorter one gains nothing on
# any number of workers: its first task is a good part of it, and its models are larger than the pilot's.
_ROUND_TRIPS = 20
_SLOWEST_TRIP = 0.025  # seconds, as on Dask. A longer one was that of a worker which had to start
# A task takes at most this share of the work that is left, so that the workers end together (guided
# self-scheduling), until it is down to the second share of a full task.
_SHARE, _LEAST_SHARE = 1 / 4, 1 / 8
_IN_FLIGHT = 256


def require_executor(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor must be None, a concurrent.futures.Executor or a distributed.Client, got {executor!r}"
        )


class Job(abc.ABC, Generic[T]):
    """A sample of `paths`, in units whose results depend on their place alone. They are added in order, so
    the bits do not depend on how the units were shared out.

    The `arguments` of its class are pickled once, and another process builds it once for all its tasks.
    """

    paths: int
    unit: int  # paths
    cost: float  # the work of a path
    steps: float  # that a path reports as progress

    def __init__(self, *arguments: Any) -> None:
        self._arguments = arguments

    @abc.abstractmethod
    def results(self, first: int, last: int, threads: int, progress: Report) -> Any:
        """Of each unit in this range of paths."""

    @abc.abstractmethod
    def add(self, total: T | None, results: Any) -> T: ...

    @property
    def work(self) -> float:
        return self.paths * self.cost

    def run(self, threads: int, progress: Report, executor: Any = None) -> T:
        if executor is None:
            return _run_here([self], threads, progress)[0]
        return _run_on(executor, [self], self.work / _FEWEST_TASKS, progress)[0]

    @functools.cached_property
    def _packed(self) -> bytes:
        return pickle.dumps((type(self), self._arguments))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sent, (self._packed,)

    @functools.cached_property
    def _name(self) -> str:
        return uuid.uuid4().hex

    def __dask_tokenize__(self) -> str:
        """Dask would else hash the models for each task, and merge the tasks of two runs, of which one may
        cancel its own."""
        return self._name


class _Sent:
    """A job that has arrived. It is built inside a task, so that an error reaches the caller."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    def results(self, first: int, last: int, threads: int, progress: Report) -> Any:
        return _unpack(self._packed).results(first, last, threads, progress)


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> Any:
    kind, arguments = pickle.loads(packed)
    return kind(*arguments)


class _Task(NamedTuple):
    job: Job[Any]
    first: int
    last: int


def ranges(first: int, last: int, size: int) -> Iterator[tuple[int, int]]:
    return ((start, min(start + size, last)) for start in range(first, last, size))


class Rounds:
    """Runs the rounds of a search. The tasks of a round share one queue, so no worker waits between its
    jobs. What is worth sending is judged by the clock, since no cost is known for a callback."""

    def __init__(self, executor: Any, progress: Report) -> None:
        self._executor, self._progress = executor, progress
        self._work, self._seconds = 0.0, 0.0  # of the rounds that ran here
        self._round_trip = _SLOWEST_TRIP

    def run(self, jobs: Sequence[Job[T]], threads: int) -> list[T]:
        work = sum(job.work for job in jobs)
        if self._executor is not None and not self._seconds:
            # An executor that cannot run the problem fails now, and not after all the fits.
            began = time.perf_counter()
            self._executor.submit(run_paths, jobs[0], 0, 2).result()
            self._round_trip = min(time.perf_counter() - began, _SLOWEST_TRIP)
        elif self._executor is not None:
            least = _ROUND_TRIPS * self._round_trip * self._work / self._seconds
            if work > least:
                return _run_on(self._executor, jobs, max(least, work / _IN_FLIGHT), self._progress)
        began = time.perf_counter()
        totals = _run_here(jobs, threads, self._progress)
        self._work, self._seconds = self._work + work, self._seconds + time.perf_counter() - began
        return totals


def _run_here(jobs: Sequence[Job[T]], threads: int, progress: Report) -> list[T]:
    units = _WINDOW * (threads or _core.default_threads())
    return _totals(
        (job, job.results(*span, threads, progress))
        for job in jobs
        for span in ranges(0, job.paths, units * job.unit)
    )


def _run_on(executor: Any, jobs: Sequence[Job[T]], task_work: float, progress: Report) -> list[T]:
    with contextlib.closing(_results(_tasks(jobs, min(task_work, _TASK_WORK)), executor, progress)) as done:
        return _totals(done)


def _tasks(jobs: Sequence[Job[Any]], full: float) -> Iterator[_Task]:
    left = sum(job.work for job in jobs)
    for job in jobs:
        last = 0
        while (first := last) < job.paths:
            work = max(min(full, _SHARE * left), _LEAST_SHARE * full)
            last = min(first + job.unit * max(1, round(work / job.cost / job.unit)), job.paths)
            left -= (last - first) * job.cost
            yield _Task(job, first, last)


def _totals(results: Iterator[tuple[Job[T], Any]]) -> list[T]:
    totals: dict[Job[T], T] = {}
    for job, more in results:
        totals[job] = job.add(totals.get(job), more)
    return list(totals.values())


def _results(
    waiting: Iterator[_Task], executor: Any, progress: Report
) -> Generator[tuple[Job[Any], Any], None, None]:
    """In order. Closing the generator withdraws the tasks that have not begun."""
    pending: collections.deque[tuple[_Task, Any]] = collections.deque()
    try:
        while True:
            while len(pending) < _IN_FLIGHT and (task := next(waiting, None)):
                pending.append((task, executor.submit(run_paths, *task)))
            if not pending:
                return
            (job, first, last), future = pending[0]
            yield job, future.result()
            pending.popleft()
            if progress is not None:
                progress((last - first) * job.steps)
    finally:
        for _, future in pending:
            future.cancel()


def run_paths(job: Job[T], first: int, last: int) -> Any:
    """A task. It takes one thread, since the executor decides how many run at once."""
    return job.results(first, last, 1, None)
