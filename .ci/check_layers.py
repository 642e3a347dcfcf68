"""Fails if a folder of the core includes from a later one or is too large, a header omits its job, or too
many files read the plan's modes."""

import re
import sys
from collections.abc import Iterator
from pathlib import Path

CPP = Path(__file__).parents[1] / "cpp"
MOST_UNITS = 14  # in a folder, so that its listing can be read at a glance; a header and its source are one
MOST_MODE_READERS = 6  # all other variation lives in the objects that these files choose
MODE = re.compile(
    r"\b(modes_?|training|valuation)\.(scheme|order|centred|training|policy|hedge)\b|plan\.scalar"
)

# As in docs/architecture.md. Every folder may include the public headers, which include none of these.
LAYERS = [
    "runtime",
    "kernels",
    "functions",
    "numerics",
    "measures/variates",
    "measures",
    "measures/series",
    "measures/families",
    "noise",
    "forward",
    "forward/analysis",
    "forward/flows",
    "forward/steps",
    "forward/verbs",
    "regression",
    "feedback",
    "model",
    "basis",
    "hedges",
    "driver",
    "paper",
    "backward",
    "fit",
    "valuation",
    "results",
    "study",
    "adjoint",
    "api",
]


def folders(file: Path) -> list[str]:
    """The folders that a file includes from, but for that of the public headers."""
    found = re.findall(r'(?m)^#include "(.+)/\w+\.hpp"', file.read_text(encoding="utf-8"))
    return [folder for folder in found if not folder.startswith("levyfbsde")]


def faults() -> Iterator[str]:
    for file in sorted((CPP / "src").rglob("*.[ch]pp")):
        own = file.parent.relative_to(CPP / "src").as_posix()
        if own not in LAYERS:
            yield f"{file}: {own}/ has no place among the layers"
            continue
        allowed = LAYERS[: LAYERS.index(own) + 1]
        yield from (
            f"{file}: {own}/ may not include {other}/" for other in folders(file) if other not in allowed
        )
    for file in sorted((CPP / "include").rglob("*.hpp")):
        yield from (f"{file}: a public header may not include {other}/" for other in folders(file))
    for file in sorted(CPP.rglob("*.hpp")):
        if not file.read_text(encoding="utf-8").startswith("// "):
            yield f"{file}: a header opens with a line on its job"
    readers = [file.name for file in (CPP / "src").rglob("*.[ch]pp") if MODE.search(file.read_text("utf-8"))]
    if len(readers) > MOST_MODE_READERS:
        yield f"over {MOST_MODE_READERS} files read the plan's modes: {', '.join(sorted(readers))}"
    for folder in LAYERS:
        units = {file.name.partition(".")[0] for file in (CPP / "src" / folder).glob("*.[ch]pp")}
        if len(units) > MOST_UNITS:
            yield f"{folder}/ has {len(units)} units, over {MOST_UNITS}; split it by subject"


if __name__ == "__main__":
    sys.exit("\n".join(faults()) or None)
