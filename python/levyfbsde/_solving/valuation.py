"""Values fitted models on fresh paths, here or on an executor."""

import collections
import contextlib
import functools
import pickle
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .. import _core
from .._support.arguments import Floats
from .._support.progress import Report
from .fitting import Fitted

_WINDOW = 32  # groups of paths for each thread in one call of the core
_TASK_WORK = 2e7  # path steps: a fraction of a second, so that a lost worker or a slow one costs little
_FEWEST_TASKS = 16
_IN_FLIGHT = 256


def require_executor(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise TypeError(
            f"executor must be None, a concurrent.futures.Executor or a distributed.Client, got {executor!r}"
        )


@functools.lru_cache(maxsize=4)
def _unpack(packed: bytes) -> _core.Valuation:
    fitted, seed = pickle.loads(packed)
    return _core.Valuation([one.model for one in fitted], seed)


class _Job:
    """What a worker is sent. It is packed once, and a worker unpacks it once for all its tasks."""

    def __init__(self, content: bytes | tuple[Sequence[Fitted], int], core: _core.Valuation | None) -> None:
        self.content, self.core = content, core

    def __reduce__(self) -> tuple[Any, ...]:
        if not isinstance(self.content, bytes):
            self.content = pickle.dumps(self.content)
        return _Job, (self.content, None)


def value_paths(job: _Job, first: int, last: int, _run: str) -> Floats:
    """A task. It takes one thread, since the executor decides how many run at once. `_run` keeps Dask from
    merging the tasks of two runs, of which one may cancel its own."""
    core = job.core or _unpack(job.content)
    return core.sums(first, last, 1, None)


class Valuation:
    """Running sums over the paths so far. The first model has the finest grid and the highest truncation."""

    def __init__(self, fitted: Sequence[Fitted], seed: int, threads: int, executor: Any) -> None:
        self._core = _core.Valuation([one.model for one in fitted], seed)
        self._job = _Job((fitted, seed), self._core)
        self._threads, self._executor = threads, executor
        self._total = np.zeros(self._core.width)
        self._steps = len(fitted[0].model.grid) - 1
        sde = fitted[0].spec.forward
        self._cost = self._steps * sde.shape.d + sde.T * sum(fitted[0].model.truncations)
        self.group, self.paths = self._core.group, 0

    def extend(self, paths: int, progress: Report, window: int = _WINDOW) -> None:
        """Go on to `paths` in all. If `progress` raises, the paths that were done are kept."""
        size = self.group * window * (self._threads or _core.default_threads())
        source = (
            self._local(paths, size, progress) if self._executor is None else self._remote(paths, progress)
        )
        with contextlib.closing(source):  # type: ignore[type-var]
            for last, sums in source:
                # One group after another, so that the bits do not depend on how the paths were shared out.
                rows = np.concatenate([self._total, sums]).reshape(-1, len(self._total))
                with np.errstate(all="ignore"):  # the core reports an overflow
                    self._total, self.paths = np.add.accumulate(rows)[-1], last

    def estimate(self) -> _core.Estimate:
        return self._core.estimate(self._total)

    def _ranges(self, paths: int, size: int) -> Iterator[tuple[int, int]]:
        return ((first, min(first + size, paths)) for first in range(self.paths, paths, size))

    def _local(self, paths: int, size: int, progress: Report) -> Iterator[tuple[int, Floats]]:
        for first, last in self._ranges(paths, size):
            yield last, self._core.sums(first, last, self._threads, progress)

    def _remote(self, paths: int, progress: Report) -> Iterator[tuple[int, Floats]]:
        wanted = min(_TASK_WORK / self._cost, (paths - self.paths) / _FEWEST_TASKS)
        ranges = self._ranges(paths, self.group * max(1, int(wanted / self.group)))
        run = uuid.uuid4().hex
        pending: collections.deque[tuple[int, int, Any]] = collections.deque()
        try:
            while True:
                while len(pending) < _IN_FLIGHT and (span := next(ranges, None)):
                    pending.append((*span, self._executor.submit(value_paths, self._job, *span, run)))
                if not pending:
                    return
                first, last, future = pending[0]
                yield last, future.result()
                pending.popleft()
                if progress is not None:
                    progress((last - first) * self._steps)
        finally:
            for *_, future in pending:
                future.cancel()
