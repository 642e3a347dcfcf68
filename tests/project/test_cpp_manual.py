"""The manual's C++ and CMake are quoted from files that CI compiles."""

import re
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
SOURCES = ["examples/embed/wave.cpp", "examples/embed/CMakeLists.txt", "cpp/tests/manual.cpp"]
BLOCKS = re.findall(r"(?ms)^```(?:cpp|cmake)\n(.*?)^```$", (ROOT / "docs/cpp.md").read_text(encoding="utf-8"))


@pytest.mark.parametrize("block", BLOCKS, ids=lambda block: block.split("\n")[0][:30])
def test_a_block_is_quoted_from_compiled_code(block):
    texts = [(ROOT / source).read_text(encoding="utf-8") for source in SOURCES]
    assert any(block in text or textwrap.indent(block, "  ") in text for text in texts)
