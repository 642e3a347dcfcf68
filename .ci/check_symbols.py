"""Fails if the linker could put AVX code where a CPU without AVX would run it.

An inline function is a weak symbol, and the linker keeps any one copy of it. So a weak function of an AVX
object must be in no object of another kind, and must bear its instruction set's name, because a program that
embeds the library could define any other.
"""

import re
import subprocess
import sys
from collections import defaultdict


def objects(archive: str) -> list[list[tuple[str, str]]]:
    """For each member, the type and name of the external symbols that it defines."""
    listing = subprocess.check_output(["nm", "--demangle", "--defined-only", "-g", archive], text=True)
    return [re.findall(r"(?m)^[0-9a-f]+ (\w) (.*)$", member) for member in re.split(r"(?m):$", listing)]


def instruction_set(symbols: list[tuple[str, str]]) -> str:
    """A kernel file defines the table `Family::avx2`, or the like."""
    tables = (re.search(r"::(avx2|avx512)$", name) for kind, name in symbols if kind in "BDR")
    return next((table[1] for table in tables if table), "generic")


def main(archive: str) -> None:
    kinds, owners = [], defaultdict(set)
    for symbols in objects(archive):
        kinds.append(instruction_set(symbols))
        for name in (name for kind, name in symbols if kind == "W"):
            owners[name].add(kinds[-1])
    if not kinds.count("avx2") == kinds.count("avx512") > 0:
        sys.exit(f"{archive} does not hold a pair of AVX objects for each kernel")
    faults = [
        f"{', '.join(sorted(sets))}: {name}"
        for name, sets in owners.items()
        if sets != {"generic"} and (len(sets) > 1 or min(sets) not in name)
    ]
    if faults:
        sys.exit("\n".join(["Weak symbols that may hold AVX code:", *faults]))
    print(f"No weak symbol escapes from {2 * kinds.count('avx2')} AVX objects")


if __name__ == "__main__":
    main(sys.argv[1])
