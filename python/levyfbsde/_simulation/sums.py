"""Running sums over more and more paths, whose bits do not depend on where the paths ran."""

import contextlib
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from .. import _core
from .._support.arguments import Floats
from .._support.executors import Job, ranges
from .._support.progress import Report

_WINDOW = 32  # groups of paths for each thread in one call of the core
_TASK_WORK = 2e7  # path steps: a fraction of a second, so that a lost worker or a slow one costs little
_FEWEST_TASKS = 16


class Kernel(Protocol):
    """Each `group` of paths gives `width` sums, which depend on its number alone."""

    group: int
    width: int

    def sums(self, first: int, last: int, threads: int, progress: Report, /) -> Floats: ...


class _Worker:
    def __init__(self, build: Callable[..., Kernel], *arguments: Any) -> None:
        self.kernel = build(*arguments)

    def __call__(self, first: int, last: int, threads: int, progress: Report) -> Floats:
        return self.kernel.sums(first, last, threads, progress)


class Sums:
    """Of the kernel `build(*arguments)`. A path reports so many `steps`, and takes as long as `work` steps of
    one component."""

    def __init__(
        self,
        build: Callable[..., Kernel],
        arguments: tuple[Any, ...],
        steps: int,
        work: float,
        threads: int,
        executor: Any,
    ) -> None:
        self._job = Job(_Worker, build, *arguments)
        self.kernel: Any = self._job.worker.kernel  # type: ignore[attr-defined]
        self._steps, self._work, self._threads, self._executor = steps, work, threads, executor
        self.total, self.paths = np.zeros(self.kernel.width), 0

    def extend(self, paths: int, progress: Report) -> None:
        """Go on to `paths` in all. If `progress` raises, the paths that were done are kept."""
        group = self.kernel.group
        if self._executor is None:
            groups = _WINDOW * (self._threads or _core.default_threads())
        else:
            groups = max(1, int(min(_TASK_WORK / self._work, (paths - self.paths) / _FEWEST_TASKS) / group))
        tasks = ranges(self.paths, paths, groups * group)
        results = self._job.results(tasks, self._executor, self._threads, progress, self._steps)
        with contextlib.closing(results):  # type: ignore[type-var]
            for (_, last), sums in results:
                # One group after another, so that the bits do not depend on how the paths were shared out.
                rows = np.concatenate([self.total, sums]).reshape(-1, len(self.total))
                with np.errstate(all="ignore"):  # the core reports an overflow
                    self.total, self.paths = np.add.accumulate(rows)[-1], last
