"""How many seeds end within `tol` of the true value."""

import math
from collections.abc import Iterator

import numpy as np
from examples import problems

import levyfbsde as lf

from ..measuring import race, recorded
from ..rows import Row, duration
from ..workload import Workload


def _cgmy_put() -> tuple[lf.FBSDE, float]:
    """Its price follows from the call's by parity."""
    spot, strike, rate = 100, 100, 0.1
    levy = lf.CGMY(C=1, G=5, M=5, Y=1.5)
    price = problems.EUROPEAN["cgmy-1.5"][1] - spot + strike * math.exp(-rate)
    return problems.option(problems.put(strike), levy, spot=spot, rate=rate), price


def measure(work: Workload) -> Iterator[Row]:
    cases = {
        "`wave`": (problems.wave(), problems.WAVE.y0, 2e-3),
        "`sine`": (problems.sine(), problems.SINE.y0, 3e-3),
        "`butterfly`": (problems.butterfly(), problems.BUTTERFLY.y0, 2e-2),
        "Bergman's problem": (problems.bergman(), problems.BERGMAN.y0, 1e-2),
        "The CGMY put with Y = 1.5": (*_cgmy_put(), 0.15),
    }
    seeds = work.rounds(100)
    for name, (problem, reference, tol) in cases.items():
        values: dict[int, float] = {}
        solve = recorded(work.solve_to(tol, problem), values)
        time = float(np.median(race(solve, rounds=seeds, warm_up=False)))
        within = sum(abs(y0 - reference) <= tol for y0 in values.values())
        ours = f"{within} of {seeds} seeds, {duration(time)} each"
        what, against = f"{name} to `tol={tol:g}`", f"y0 = {reference:.6g}"
        yield Row(what, ours, against, 100 * within / seeds, "{}% within", at_least=90)
