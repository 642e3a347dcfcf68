"""Checks that each C++ file and header compiles by itself. The argument is a compile_commands.json."""

import json
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CPP = Path(__file__).resolve().parent.parent / "cpp"
JOBS = 2


def compiler_and_flags(command: str) -> list[str]:
    words = shlex.split(command)
    return words[: words.index("-o")]


def first_include(source: Path) -> str:
    found = re.search(r'^#include [<"](.+)[>"]', source.read_text(encoding="utf-8"), re.MULTILINE)
    return found[1] if found else ""


def complaints(file: Path, command: list[str]) -> str:
    done = subprocess.run(
        [*command, "-O0", "-fsyntax-only", "-w", "-x", "c++", str(file)], capture_output=True, text=True
    )
    return f"{file} does not compile alone:\n{done.stderr}" if done.returncode else ""


def main() -> int:
    entries = json.loads(Path(sys.argv[1]).read_text(encoding="utf-8"))
    commands = {Path(entry["file"]).resolve(): compiler_and_flags(entry["command"]) for entry in entries}
    # A header that some source file includes first is checked with that file.
    roots = CPP / "src", CPP / "include"
    checked = {root / first_include(file) for file in commands for root in (file.parent, *roots)}
    of_kernels = next(command for file, command in commands.items() if file.name.endswith(".simd.cpp"))
    of_bindings = next(command for file, command in commands.items() if "bindings" in file.parent.name)
    for header in sorted(set(CPP.rglob("*.hpp")) - checked):
        commands[header] = of_bindings if header.is_relative_to(CPP / "bindings") else of_kernels
    with ThreadPoolExecutor(JOBS) as pool:
        failures = list(filter(None, pool.map(complaints, commands, commands.values())))
    print(*failures, f"{len(commands)} files, {len(failures)} failed", sep="\n")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
