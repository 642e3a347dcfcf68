"""How often the stated error holds the true one, and by how much it is too wide."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from examples import cases, general_cases, problems, random_cases

import levyfbsde as lf

from ..rows import Row, digits
from ..workload import THREADS, Workload

# name: (the case, a tolerance). Those without one get a bare `solve`.
KNOWN: dict[str, tuple[Callable[[], cases.Case], float | None]] = {
    "wave": (lambda: cases.Case(problems.wave(), problems.WAVE.y0), 2e-3),
    "sine": (lambda: cases.Case(problems.sine(), problems.SINE.y0), 3e-3),
    "butterfly": (lambda: cases.Case(problems.butterfly(), problems.BUTTERFLY.y0), 2e-2),
    "bergman": (lambda: cases.Case(problems.bergman(), problems.BERGMAN.y0), 1e-2),
    "cgmy_put": (cases.cgmy_put, 0.15),
    "heston_call": (cases.heston_call, 0.15),
    "heston_as_typed": (cases.heston_as_typed, 0.05),
    "heston_american": (cases.heston_american, 2e-3),
    "bates_call": (cases.bates_call, 0.05),
    "cir_bond": (cases.cir_bond, 2e-3),
    "oscillator": (cases.oscillator, 3e-3),
    "spikes": (cases.spikes, 3e-3),
    "earnings_day": (cases.earnings_day, 0.02),
    "average_strike": (cases.average_strike, 0.02),
    "frozen_at_one": (cases.frozen_at_one, 0.01),
    "steep_sines": (cases.steep_sines, None),
    "steep_sines, to a tolerance": (cases.steep_sines, 0.1),
    "unbounded(8)": (cases.unbounded, None),
    "double_well(50)": (cases.double_well, None),
    "default_risk(100)": (cases.default_risk, None),
    "max_call(10)": (cases.max_call, None),
    "ring(6)": (lambda: cases.ring(6).case(), None),
    "neighbours(20)": (lambda: cases.neighbours(20).case(), None),
    "reaching_one": (cases.reaching_one, 2e-3),
    "down_and_out_call": (cases.down_and_out_call, 0.04),
    "monthly_barrier_put": (cases.monthly_barrier_put, 0.015),
    "kou_passage": (cases.kou_passage, 1.5e-3),
    "gamma_ruin": (cases.gamma_ruin, 2e-3),
    "bent": (general_cases.bent, 1e-3),
    "entropic": (general_cases.entropic, 1e-3),
    "call_in_prices": (general_cases.call_in_prices, 0.01),
    "hawkes_count": (general_cases.hawkes_count, 0.03),
    "jump_vasicek(100)": (general_cases.jump_vasicek, 0.02),
    "dividend_call": (general_cases.dividend_call, 0.02),
}
RANDOM_RTOL = 0.02  # with an absolute tolerance of a tenth of that, for values near 0
MOST_SECONDS = 20
CLOSE_WIDTH = 4  # so near the target of 5 that the root mean square needs four times the seeds


class Outcome(NamedTuple):
    miss: float
    stated: float
    warned: bool


def run(case: cases.Case, seed: int, **tolerances: float) -> Outcome:
    limit = {"max_seconds": MOST_SECONDS} if tolerances else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", lf.AccuracyWarning)
        solution = lf.solve(case.problem, rng=seed, threads=THREADS, progress=False, **tolerances, **limit)
    return Outcome(abs(case.miss(solution.y0)), solution.error.total, bool(caught))


def width(outcomes: Sequence[Outcome], alike: bool) -> float:
    """The median stated error over the root mean square of the true one. The errors of problems that are not
    `alike` are each taken in units of the stated one."""
    miss, stated, _ = np.transpose(outcomes)
    with np.errstate(divide="ignore"):
        return float(1 / np.sqrt(np.mean((miss / (np.median(stated) if alike else stated)) ** 2)))


def _coverage(what: str, outcomes: Sequence[Outcome], against: str) -> Row:
    within, warned = sum(one.miss <= one.stated for one in outcomes), sum(one.warned for one in outcomes)
    ours = f"{within} of {len(outcomes)} seeds" + (f", {warned} with a warning" if warned else "")
    return Row(what, ours, against, 100 * within / len(outcomes), "{}% within", at_least=90)


def measure(work: Workload) -> Iterator[Row]:
    everything: list[Outcome] = []
    widths: dict[str, float] = {}
    for name, (make, tol) in list(KNOWN.items())[: 2 if work.quick else None]:
        case = make()
        solve = partial(run, case, **({} if tol is None else {"tol": tol}))
        outcomes = [solve(seed) for seed in range(work.rounds(10 if tol is None else 40))]
        if np.ndim(case.y0) == 0 and width(outcomes, alike=True) > CLOSE_WIDTH:
            outcomes += [solve(seed) for seed in range(len(outcomes), 4 * len(outcomes))]
        everything += outcomes
        shown = " to ".join(f"{end:.6g}" for end in np.unique(case.y0))
        if np.ndim(case.y0) == 0:  # an interval hides the true error
            widths[name] = width(outcomes, alike=True)
            shown += f"; stated errors {digits(widths[name])}× the true"
        yield _coverage(
            f"`{name.partition(',')[0]}`" + (", bare" if tol is None else f" to `tol={tol:g}`"),
            outcomes,
            f"y0 = {shown}",
        )
    for kind in random_cases.KINDS:
        solve = partial(run, tol=RANDOM_RTOL / 10, rtol=RANDOM_RTOL)
        everything += (
            outcomes := [solve(random_cases.draw(kind, seed), seed) for seed in range(work.rounds(40))]
        )
        widths[kind] = width(outcomes, alike=False)
        yield _coverage(
            f"Random problems: {kind}", outcomes, f"stated errors {digits(widths[kind])}× the true"
        )
    silent = sum(one.miss > 2 * one.stated and not one.warned for one in everything)
    yield Row(
        "Off by twice the stated error, with no warning",
        f"{len(everything)} runs",
        "",
        silent,
        "{}",
        at_most=0,
    )
    widest = max(widths, key=widths.__getitem__)
    yield Row(
        "The widest stated error",
        f"`{widest}`",
        "the true error's root mean square",
        widths[widest],
        "{}× as wide",
        at_most=5,
    )
