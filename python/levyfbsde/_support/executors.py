"""Runs tasks here or on an executor, and gives their results in order."""

import collections
import functools
import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeAlias, TypeVar

from .progress import Report

T = TypeVar("T")
Task: TypeAlias = tuple[int, int]  # a range of paths
Worker: TypeAlias = Callable[[int, int, int, Report], T]  # of such a range, the threads and the progress

_IN_FLIGHT = 256


def require_executor(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor must be None, a concurrent.futures.Executor or a distributed.Client, got {executor!r}"
        )


class Job(Generic[T]):
    """`build(*arguments)` gives the worker. They are pickled once, and another process builds it once for all
    its tasks."""

    def __init__(self, build: Callable[..., Worker[T]], *arguments: Any) -> None:
        self.worker, self._recipe = build(*arguments), (build, arguments)

    @functools.cached_property
    def _packed(self) -> bytes:
        return pickle.dumps(self._recipe)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Sent, (self._packed,)

    def results(
        self, tasks: Iterable[Task], executor: Any, threads: int, progress: Report, steps: float
    ) -> Iterator[tuple[Task, T]]:
        """Closing the iterator withdraws the tasks that have not begun. `steps` is the progress of a path."""
        if executor is None:
            yield from ((task, self.worker(*task, threads, progress)) for task in tasks)
            return
        waiting, run = iter(tasks), uuid.uuid4().hex
        pending: collections.deque[tuple[Task, Any]] = collections.deque()
        try:
            while True:
                while len(pending) < _IN_FLIGHT and (task := next(waiting, None)):
                    pending.append((task, executor.submit(run_paths, self, *task, run)))
                if not pending:
                    return
                (first, last), future = pending[0]
                yield (first, last), future.result()
                pending.popleft()
                if progress is not None:
                    progress((last - first) * steps)
        finally:
            for _, future in pending:
                future.cancel()


class _Sent:
    """A job that has arrived. It is built inside a task, so that an error reaches the caller."""

    def __init__(self, packed: bytes) -> None:
        self._packed = packed

    @property
    def worker(self) -> Any:
        return _unpack(self._packed)


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> Any:
    build, arguments = pickle.loads(packed)
    return build(*arguments)


def run_paths(job: Job[T], first: int, last: int, _run: str) -> T:
    """A task. It takes one thread, since the executor decides how many run at once. `_run` keeps Dask from
    merging the tasks of two runs, of which one may cancel its own."""
    return job.worker(first, last, 1, None)


def ranges(first: int, last: int, size: int) -> Iterator[Task]:
    return ((start, min(start + size, last)) for start in range(first, last, size))
