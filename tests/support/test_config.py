"""What the package says about its build."""

import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import levyfbsde as lf
from levyfbsde import _core

ROOT = Path(__file__).parents[2]


def test_one_version_everywhere():
    assert lf.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert f"\nversion: {lf.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_show_config_follows_the_environment():
    environment = os.environ | {"LEVYFBSDE_SIMD": "baseline", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-c", "import levyfbsde; levyfbsde.show_config()"]
    words = " ".join(subprocess.check_output(command, env=environment, text=True).split())
    assert f"levyfbsde {lf.__version__} instruction set baseline (available: baseline" in words
    assert "threads 1 compiler" in words


@pytest.mark.parametrize("present", [True, False])
def test_show_config_says_when_openmp_is_missing(present, monkeypatch, capsys):
    monkeypatch.setattr(_core, "has_openmp", lambda: present)
    lf.show_config()
    assert ("missing" in capsys.readouterr().out) != present


@pytest.mark.parametrize("locate", [lf.get_include, lf.get_cmake_dir])
def test_a_missing_library_is_an_error(locate, monkeypatch, tmp_path):
    monkeypatch.setattr(_core, "__file__", str(tmp_path / "_core.so"))
    with pytest.raises(FileNotFoundError, match="pip install"):
        locate()
