"""Each instruction set, and how near `simulate` is to the cost of its random numbers and its output."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack
from functools import partial

from examples import problems

from levyfbsde import _core
from levyfbsde._problems.equations import forward_spec
from levyfbsde._simulation.settings import forward_equation, forward_settings

from ..measuring import Job, Timed, best, clock, fresh_process
from ..rows import Row, duration, faster
from ..workload import STEPS, THREADS, TRUNCATION, Workload


def _elsewhere(process: Executor, job: Job, seed: int) -> Timed:
    return process.submit(clock, job, seed).result()


def _instruction_sets(work: Workload) -> Iterator[Row]:
    names = _core.supported_isas()
    with ExitStack() as stack:
        processes = [stack.enter_context(fresh_process(LEVYFBSDE_SIMD=name)) for name in names]
        assert [process.submit(_active).result() for process in processes] == names
        for verb, job in (("simulate", work.simulate()), ("solve", work.solve())):
            times = best(*(partial(_elsewhere, process, job) for process in processes), rounds=work.rounds(5))
            for name, time in zip(names, times, strict=True):
                yield faster(f"`{verb}` with `LEVYFBSDE_SIMD={name}`", time, names[0], times[0])


def _active() -> str:
    return _core.active_isa()


def _floor(work: Workload) -> Row:
    sde, paths = problems.wave().forward, work.paths()
    spec = forward_spec(sde)
    settings = forward_settings(spec, STEPS, paths, TRUNCATION, "auto", "jump-adapted", 1)
    run = _core.Simulation(forward_equation(spec), settings, None)
    floor, whole = best(
        lambda _: run.write_floor(THREADS),
        lambda _: run.write(0, paths, THREADS, None),
        rounds=work.rounds(15),
    )
    what = "Drawing the random numbers of `simulate` and writing its output, alone"
    return Row(what, duration(floor), f"all of it: {duration(whole)}", 100 * floor / whole, "{}% of the time")


def measure(work: Workload) -> Iterator[Row]:
    yield from _instruction_sets(work)
    yield _floor(work)
