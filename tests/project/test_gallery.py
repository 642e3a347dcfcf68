"""The gallery quotes scripts that run and give the right answers, and the site lists every page."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot as plt

import levyfbsde as lf

ROOT = Path(__file__).parents[2]
DOCS, EXAMPLES = ROOT / "docs", ROOT / "examples"


def lines(text):
    return "\n".join(line.strip() for line in text.splitlines() if line.strip())


@pytest.mark.parametrize("page", sorted((DOCS / "gallery").glob("*.md")), ids=lambda page: page.stem)
def test_a_page_quotes_its_script(page):
    files = [file for pattern in ("*.py", "*/*.cpp", "*/CMakeLists.txt") for file in EXAMPLES.glob(pattern)]
    scripts = [lines(file.read_text(encoding="utf-8")) for file in files]
    blocks = re.findall(r"(?ms)^```(?:python|cpp|cmake)\n(.*?)^```$", page.read_text(encoding="utf-8"))
    assert blocks
    assert [block for block in blocks if not any(lines(block) in script for script in scripts)] == []


def test_every_page_is_in_the_navigation():
    listed = set(re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text(encoding="utf-8")))
    assert {page.relative_to(DOCS).as_posix() for page in DOCS.rglob("*.md")} - listed == set()


def test_the_control_meets_the_riccati_equation(tmp_path, monkeypatch):
    mpl.use("Agg")
    monkeypatch.setattr(sys, "argv", ["example", str(tmp_path)])
    found = runpy.run_path(str(EXAMPLES / "inventory_control.py"))
    plt.close("all")
    assert found["free"].y0 == pytest.approx(found["exact"], abs=1e-3)
    assert found["exact"] == pytest.approx(0.1978, abs=5e-5)
    assert found["limited"].y0 > found["exact"] + 1e-3


def test_doubt_opens_a_spread_around_the_plain_average():
    found = runpy.run_path(str(EXAMPLES / "cluster_batch.py"))
    bid, fair, ask = (lf.solve(found["call"](100, doubt), 8, 20_000, rng=1) for doubt in (-0.4, 0, 0.4))
    payoffs = np.maximum(np.exp(lf.simulate(found["log_price"], 1, 200_000, rng=2).x[:, -1]) - 100, 0)
    assert abs(fair.y0 - payoffs.mean()) < 4 * np.hypot(
        fair.standard_error, payoffs.std() / payoffs.size**0.5
    )
    assert bid.y0 + 0.5 < fair.y0 < ask.y0 - 0.5
