"""The manual's Python blocks run as they stand, and its links lead somewhere."""

import re
from pathlib import Path

import matplotlib as mpl
import pytest
from matplotlib import pyplot as plt

import levyfbsde as lf

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^(?P<indent> *)```(?P<language>[^\n]*)\n(?P<code>.*?)^ *```$", re.MULTILINE | re.DOTALL)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_blocks(page):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in FENCE.finditer(text):
        if block["language"].strip() == "python":
            code = re.sub(f"(?m)^{block['indent']}", "", block["code"])
            # With these blank lines, a traceback gives the line of the page.
            exec(compile("\n" * text.count("\n", 0, block.start("code")) + code, page, "exec"), namespace)


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """GitHub's names for the headings."""
    headings = re.findall(r"(?m)^#+ +(.*)$", prose(page))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    broken = []
    for link in re.findall(r"\]\(([^)\s]+)", re.sub(r"`[^`]*`", "", prose(page))):
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    return broken


@each_page
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_python_blocks_run(page, tmp_path, monkeypatch):
    mpl.use("Agg")
    monkeypatch.chdir(tmp_path)
    try:
        run_blocks(page)
    finally:
        plt.close("all")


@pytest.mark.parametrize(
    "page",
    [*PAGES, *sorted(ROOT.glob("docs/*/*.md")), ROOT / "bench" / "README.md"],
    ids=lambda page: page.stem,
)
def test_links_resolve(page):
    assert broken_links(page) == []


def test_a_faulty_page_is_caught(tmp_path):
    page = tmp_path / "page.md"
    links = "[a](page.md#a-title) [b](#other) ![c](gone.png) `f[0](x)`"
    page.write_text(f"# A title\n{links}\n```python\nx = 0\n```\n- item\n  ```python\n  1 / x\n  ```\n")
    assert broken_links(page) == ["#other", "gone.png"]
    with pytest.raises(ZeroDivisionError):
        run_blocks(page)


def test_the_api_page_has_every_public_name():
    named = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    assert set(lf.__all__) <= named
    assert {name for kind in (lf.Solution, lf.Measure) for name in dir(kind) if name[0] != "_"} <= named


def test_the_tests_that_the_manual_names_exist():
    named = {name for page in PAGES for name in re.findall(r"`(test_\w+)`", prose(page))}
    source = "".join(file.read_text(encoding="utf-8") for file in (ROOT / "tests").rglob("test_*.py"))
    assert named
    assert named <= set(re.findall(r"def (test_\w+)", source))
