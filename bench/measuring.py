"""How times and memory are taken."""

import multiprocessing
import os
import re
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Job = Callable[[int], Any]  # of a seed


class Unavailable(Exception):
    """A section cannot run here. The message says what it needs."""


class Timed(NamedTuple):
    """What a job returns if it keeps its own time, as one in another process does."""

    seconds: float


def clock(job: Callable[..., Any], *arguments: Any) -> Timed:
    start = time.perf_counter()
    result = job(*arguments)
    return result if isinstance(result, Timed) else Timed(time.perf_counter() - start)


def race(*jobs: Job, rounds: int, warm_up: bool = True) -> np.ndarray:
    """Seconds, of shape (jobs, rounds). The jobs take turns, so that they meet the same load.

    A round's seed is its number. The round that warms up comes first, and has the seed `rounds`.
    """
    for job in jobs if warm_up else ():
        job(rounds)
    return np.array([[clock(job, seed).seconds for job in jobs] for seed in range(rounds)]).T


def best(*jobs: Job, rounds: int, warm_up: bool = True) -> list[float]:
    return race(*jobs, rounds=rounds, warm_up=warm_up).min(axis=1).tolist()


def averaged(job: Job, times: int) -> Job:
    """The mean time of so many calls in a row, each with its own seed."""
    return lambda seed: Timed(sum(clock(job, times * seed + i).seconds for i in range(times)) / times)


def recorded(job: Job, results: dict[int, Any]) -> Job:
    """The same job, which also notes its result for each seed."""
    return lambda seed: results.__setitem__(seed, job(seed))


def _set_environment(variables: dict[str, str]) -> None:
    os.environ.update(variables)


def fresh_process(**environment: str) -> ProcessPoolExecutor:
    """A new interpreter, which imports only what its tasks need."""
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _set_environment, (environment,))


class Memory(NamedTuple):
    """In units of 10⁶ bytes of resident memory."""

    peak: float
    before: float  # the interpreter, its imports and the problem


_STATUS = Path("/proc/self/status")


def _resident(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+) kB", _STATUS.read_text())[0]) * 1024 / 1e6


def _watch(job: Callable[[], Any]) -> Memory:
    before = _resident("VmRSS")
    job()
    return Memory(_resident("VmHWM"), before)  # getrusage would count the parent's peak too


def memory(job: Callable[[], Any]) -> Memory:
    """Of a process that runs this job alone. The job must pickle."""
    if not _STATUS.exists():
        raise Unavailable("peak memory is read from Linux's /proc")
    with fresh_process() as process:
        return process.submit(_watch, job).result()
