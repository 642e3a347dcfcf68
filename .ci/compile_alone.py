"""Checks that each C++ file and header compiles by itself. The argument is a compile_commands.json.

The standard headers are precompiled, which saves most of the time. tests/project/test_includes.py checks
that a file includes those that it needs.
"""

import json
import re
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

CPP = Path(__file__).resolve().parent.parent / "cpp"
JOBS = 2


def compiler_and_flags(command: str) -> tuple[str, ...]:
    words = shlex.split(command)
    return tuple(words[: words.index("-o")])


def first_include(source: Path) -> str:
    found = re.search(r'^#include [<"](.+)[>"]', source.read_text(encoding="utf-8"), re.MULTILINE)
    return found[1] if found else ""


def with_standard_headers(command: tuple[str, ...], header: Path) -> list[str]:
    texts = (file.read_text(encoding="utf-8") for file in CPP.rglob("*.[ch]pp"))
    lines = {line for text in texts for line in re.findall(r"^#include <\w+>", text, re.MULTILINE)}
    header.write_text("\n".join(sorted(lines)), encoding="utf-8")
    subprocess.run([*command, "-O0", "-w", "-x", "c++-header", str(header)], check=True)
    return [*command, "-include", str(header)]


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
        kinds = list(dict.fromkeys(commands.values()))
        headers = [Path(sys.argv[1]).with_name(f"standard-{i}.hpp") for i in range(len(kinds))]
        faster = dict(zip(kinds, pool.map(with_standard_headers, kinds, headers), strict=True))
        failures = list(filter(None, pool.map(complaints, commands, map(faster.get, commands.values()))))
    print(*failures, f"{len(commands)} files, {len(failures)} failed", sep="\n")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
