"""What a step of order 2 costs beside an Euler step, and general steps and jumps beside the paper's."""

import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from examples import cases, problems

import levyfbsde as lf

from ..measuring import best, memory
from ..rows import Row, costs, faster, peak
from ..workload import STEPS, Workload


def _ring(d: int) -> lf.SDE:
    return lf.SDE(
        np.zeros(d),
        1,
        lambda t, x: 0.2 * np.roll(x, 1, axis=0) - np.sin(x),
        lambda t, x: 0.3 + 0.1 * np.cos(x),
    )


def _orders(work: Workload, sde: lf.SDE, **changes: Any) -> list[float]:
    return best(*(work.simulate(sde, order=order, **changes) for order in (2, 1)), rounds=work.rounds(7))


def _second_order(work: Workload) -> Iterator[Row]:
    second, first = _orders(work, problems.wave().forward)
    yield costs("`simulate` of `wave` at order 2", second, "order 1", first, 2.5)
    second, first = _orders(work, cases.heston_call().problem.forward, truncation=None)
    yield costs("The same for `heston_call`", second, "order 1", first, 2.5)
    times = {d: _orders(work, _ring(d), truncation=None, paths=work.paths() // d) for d in (10, 100)}
    for d, (second, first) in times.items():
        yield costs(f"The same for {d} coupled components with diagonal noise", second, "order 1", first, 2.5)
    yield costs(
        "Order 2 in 100 components, on a tenth of the paths",
        times[100][0],
        "10 components",
        times[10][0],
        1.5,
    )


def _jump_maps(work: Workload) -> Iterator[Row]:
    linear = problems.wave().forward
    maps = {
        "h(x) (exp(e) − 1)": (lambda t, x, e: linear.jump(t, x) * (np.exp(e) - 1), 1.3),
        "sin(x + e) − sin x + e / 2": (lambda t, x, e: np.sin(x + e) - np.sin(x) + e / 2, 4),
        "tanh(x + e) − tanh x": (lambda t, x, e: np.tanh(x + e) - np.tanh(x), 4),
    }
    jobs = [work.simulate(dataclasses.replace(linear, jump=jump)) for jump, _ in maps.values()]
    paper, *times = best(work.simulate(linear), *jobs, rounds=work.rounds(7))
    for (name, (_, most)), time in zip(maps.items(), times, strict=True):
        yield costs(f"`wave` with the jump {name}", time, "h(x) e", paper, most)


def _steppers(work: Workload) -> Iterator[Row]:
    """An event that changes nothing sends the same equation through the general steps."""
    wave = problems.wave().forward
    for what, sde, changes in (
        ("Plain Euler steps of `wave`, on one thread", wave, {}),
        ("The same on the regular grid", wave, {"grid": "regular"}),
        ("The same for 10 coupled components", _ring(10), {"truncation": None, "paths": work.paths() // 10}),
    ):
        general = dataclasses.replace(sde, events=[([sde.T], lambda t, x: x)])
        jobs = [work.simulate(one, threads=1, **changes) for one in (sde, general)]
        ours, theirs = best(*jobs, rounds=work.rounds(7))
        yield faster(what, ours, "the general steps", theirs)


def _stopping(work: Workload) -> Row:
    sdes = [
        dataclasses.replace(problems.wave().forward, domain=lambda t, x, end=end: end - t)
        for end in (1 / STEPS, 2)
    ]
    early, never = best(*(work.simulate(sde, save_at=1) for sde in sdes), rounds=work.rounds(5))
    return costs(
        f"`wave` with a domain that stops every path after one step of {STEPS}", early, "none stops", never
    )


def measure(work: Workload) -> Iterator[Row]:
    yield from _second_order(work)
    yield from _jump_maps(work)
    yield from _steppers(work)
    yield _stopping(work)
    steps = work.paths(20_000_000)
    long_path = work.simulate(lf.SDE(0, 1, diffusion=1), steps=steps, paths=1, truncation=None, save_at=1)
    used = memory(partial(long_path, 0))
    yield peak(f"One path of {steps:,} steps, saved at T: memory added", used.peak - used.before, 20)
