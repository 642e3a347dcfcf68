"""Shows results on the terminal, and records them."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from .rows import FOR_USERS, HEADINGS, Row
from .sections import TITLES


@dataclass(frozen=True)
class Result:
    """Of one section."""

    machine: str
    rows: list[Row]


def plain(rows: list[Row]) -> str:
    """Aligned columns, without Markdown."""
    lines = [HEADINGS, *([cell.replace("`", "") for cell in row.cells()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def markdown(rows: list[Row]) -> str:
    lines = [HEADINGS, ["---", *["--:"] * 3], *(row.cells() for row in rows)]
    return "\n".join(f"| {' | '.join(line[:FOR_USERS])} |" for line in lines)


def _headlines(rows: list[Row]) -> str:
    lines = ["| Problem | levyfbsde | Alternative | Speed-up |", "|---|--:|--:|--:|"]
    lines += [
        f"| {row.headline} | {row.ours} | {row.rival} | {float(f'{row.score:.2g}'):,g}× |"
        for row in rows
        if row.headline
    ]
    return "\n".join(lines)


def _machines(results: dict[str, Result]) -> str:
    sections: dict[str, list[str]] = {}
    for name, result in results.items():
        sections.setdefault(result.machine, []).append(f"`{name}`")
    if len(sections) == 1:
        return f"Measured on {next(iter(sections))}."
    return "\n".join(f"- {', '.join(names)}: measured on {machine}." for machine, names in sections.items())


def fill(page: Path, marker: str, text: str) -> None:
    """Replace what stands between `<!-- marker -->` and `<!-- /marker -->`."""
    head, opening, rest = page.read_text(encoding="utf-8").partition(f"<!-- {marker} -->")
    _, closing, tail = rest.partition(f"<!-- /{marker} -->")
    if not closing:
        raise ValueError(f"{page} has no pair of markers <!-- {marker} --> and <!-- /{marker} -->")
    page.write_text(f"{head}{opening}\n{text}\n{closing}{tail}", encoding="utf-8")


def _load(store: Path) -> dict[str, Result]:
    saved = json.loads(store.read_text(encoding="utf-8")) if store.exists() else {}
    return {name: Result(one["machine"], [Row(**row) for row in one["rows"]]) for name, one in saved.items()}


def write(root: Path, name: str, result: Result) -> None:
    """Renew one section. bench/results.json keeps the rows of the others."""
    store, page = root / "bench" / "results.json", root / "bench" / "results.md"
    known = _load(store) | {name: result}
    results = {section: known[section] for section in TITLES if section in known}
    saved = {section: asdict(one) for section, one in results.items()}
    store.write_text(json.dumps(saved, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")

    parts = [_machines(results)]
    parts += [f"## {TITLES[section]}\n\n{markdown(one.rows)}" for section, one in results.items()]
    fill(page, "results", "\n\n".join(parts))
    fill(root / "README.md", "speed", _headlines([row for one in results.values() for row in one.rows]))
