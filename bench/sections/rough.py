"""How often the stated error holds on the rough problems of tests/common/rough.py.

Run alone, as `python -m bench.sections.rough`, it takes a part of them and lists those that fail.
"""

import argparse
import multiprocessing
import sys
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .. import report
from ..rows import Row
from ..workload import THREADS, Workload

sys.path.append(str(Path(__file__).parents[2] / "tests" / "common"))
import rough

PROBLEMS = 2000
MOST_SECONDS = 10.0
GRACE_SECONDS = 30  # beyond twice the limit, for a process to start and for the known answer


def attempts(numbers: Iterable[int], seconds: float) -> Iterator[rough.Outcome]:
    """In another process, so that a crash or a hang costs one problem. Either counts as an exception."""
    waiting, options = list(numbers), {"max_seconds": seconds, "threads": 1}
    while waiting:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            while waiting:
                number = waiting.pop(0)
                try:
                    yield pool.apply_async(rough.attempt, [number], options).get(2 * seconds + GRACE_SECONDS)
                except multiprocessing.TimeoutError:
                    yield rough.Outcome(number, f"{rough.kind_of(number)}: hung or crashed", raised=True)
                    break


def side_by_side(numbers: Sequence[int], seconds: float) -> list[rough.Outcome]:
    """A process of one thread on each core. Those that are not within their error, or warn, are printed."""

    def part(first: int) -> list[rough.Outcome]:
        outcomes = []
        for one in attempts(numbers[first::THREADS], seconds):
            outcomes.append(one)
            if one.warned or not one.within:
                verdict = (
                    "refused" if one.refused else "raised" if one.raised else f"off by {one.miss:.2g} errors"
                )
                print(f"{one.number}: {verdict}: {one.description}", flush=True)
        return outcomes

    with ThreadPoolExecutor(THREADS) as pool:
        return sorted(one for outcomes in pool.map(part, range(THREADS)) for one in outcomes)


def _count(outcomes: Sequence[rough.Outcome], what: str) -> int:
    return sum(bool(getattr(one, what)) for one in outcomes)


def _within(what: str, outcomes: Sequence[rough.Outcome], beside: str, at_least: float | None = None) -> Row:
    within, taken = _count(outcomes, "within"), len(outcomes) - _count(outcomes, "refused")
    share = 100 * within / taken if taken else 100
    return Row(what, f"{within} of {taken}", beside, share, "{}% within", at_least=at_least)


def rows(outcomes: Sequence[rough.Outcome]) -> Iterator[Row]:
    """A refusal that the manual allows is neither within nor outside."""
    silent, raised, warned = (_count(outcomes, what) for what in ("silently_wrong", "raised", "warned"))
    everything = f"{len(outcomes)} problems"
    yield _within("Within the stated error", outcomes, f"{_count(outcomes, 'refused')} more refused", 94)
    yield Row("Off by twice that, with no warning", everything, "", silent, "{}", at_most=0)
    yield Row("An exception that is no documented refusal", everything, "", raised, "{}", at_most=0)
    yield Row("Ended in a warning", everything, "", 100 * warned / len(outcomes), "{}%", at_most=10)
    labels = {"silently_wrong": "off in silence", "raised": "raised", "refused": "refused"}
    for kind in rough.KINDS:
        if some := [one for one in outcomes if rough.kind_of(one.number) == kind]:
            counts = [f"{_count(some, what)} {label}" for what, label in labels.items()]
            yield _within(
                f"`{kind}`", some, ", ".join([*counts, f"{_count(some, 'warned') / len(some):.0%} warned"])
            )


def measure(work: Workload) -> Iterator[Row]:
    yield from rows(side_by_side(range(work.rounds(PROBLEMS)), MOST_SECONDS))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.sections.rough", description=__doc__)
    parser.add_argument("--range", nargs=2, type=int, default=[0, PROBLEMS], metavar=("FIRST", "STOP"))
    parser.add_argument("--kind", nargs="+", choices=rough.KINDS, default=rough.KINDS, metavar="KIND")
    parser.add_argument("--seconds", type=float, default=MOST_SECONDS, help="max_seconds for each problem")
    asked = parser.parse_args()
    if not (numbers := [number for number in range(*asked.range) if rough.kind_of(number) in asked.kind]):
        parser.error(f"no number in {range(*asked.range)} is of such a kind: widen --range")
    print(report.plain(list(rows(side_by_side(numbers, asked.seconds)))))


if __name__ == "__main__":
    main()
