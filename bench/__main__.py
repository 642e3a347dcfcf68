"""Measures levyfbsde beside its rivals."""

import argparse
import importlib
import os
import sys
import time
from pathlib import Path

from . import machine, report, series
from .measuring import Unavailable
from .rows import Row
from .sections import TITLES
from .workload import THREADS, Workload

ROOT = Path(__file__).parent.parent


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(TITLES)}; by default all")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--write", action="store_true", help="record these sections' results")
    mode.add_argument("--quick", action="store_true", help="small sizes, only to see that everything runs")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.sections if name not in TITLES]:
        parser.error(f"there is no section {unknown[0]!r}; choose from {', '.join(TITLES)}")
    return arguments


def _measure(name: str, work: Workload) -> list[Row]:
    try:
        section = importlib.import_module(f".sections.{name}", __package__)
    except ModuleNotFoundError as error:
        raise Unavailable(f"{error.name} is missing: pip install '.[bench]'") from error
    return list(section.measure(work))


def main() -> int:
    arguments = _arguments()
    os.environ["NUMBA_NUM_THREADS"] = str(THREADS)  # read when a section imports Numba
    where = f"{machine.hardware()}; {machine.software()}"
    print(where + ("\nQuick sizes: the figures below mean nothing." if arguments.quick else ""))
    verdicts, skipped = [], []
    for name in arguments.sections or TITLES:
        print(f"\n== {name}", flush=True)
        start = time.monotonic()
        try:
            rows = _measure(name, Workload(arguments.quick))
        except Unavailable as reason:
            print(f"Not measured: {reason}")
            skipped.append(name)
            continue
        print(f"{report.plain(rows)}\n({time.monotonic() - start:.0f} s)", flush=True)
        verdicts += [row.met for row in rows if row.met is not None]
        if arguments.write:
            report.write(ROOT, name, report.Result(where, rows))
        if arguments.write and name == "series":
            report.fill(ROOT / "bench" / "results.md", "series-table", series.table())
    print(f"\n{sum(verdicts)} of {len(verdicts)} targets met.")
    if skipped:
        print(f"Not measured: {', '.join(skipped)}.")
    return 1 if skipped else 0


if __name__ == "__main__":
    sys.exit(main())
