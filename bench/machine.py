"""The hardware and the software that a run had."""

import contextlib
import os
import platform
import re
import subprocess
from importlib import metadata
from pathlib import Path

import levyfbsde as lf
from levyfbsde import _core

_PACKAGES = ("NumPy", "SciPy", "Numba", "QuantLib", "sdepy", "stochastic-rs", "JAX", "pystopt", "distributed")


def hardware() -> str:
    name = platform.machine()
    with contextlib.suppress(OSError, IndexError):
        name = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    gibibytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    return f"{name}, {os.cpu_count()} CPUs, {_core.active_isa()}, {gibibytes:.0f} GiB, {platform.system()}"


def _commit() -> str:
    with contextlib.suppress(OSError, subprocess.CalledProcessError):
        command = ["git", "-C", str(Path(__file__).parent), "rev-parse", "--short", "HEAD"]
        return " at " + subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()
    return ""


def software() -> str:
    parts = [
        f"levyfbsde {lf.__version__}{_commit()}, built by {_core.compiler}",
        f"Python {platform.python_version()}",
    ]
    for package in _PACKAGES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            parts.append(f"{package} {metadata.version(package)}")
    return ", ".join(parts)
