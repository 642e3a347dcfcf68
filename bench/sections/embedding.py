"""The C++ example against the same call from Python."""

import os
import shutil
import subprocess
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path

import levyfbsde as lf

from ..measuring import Timed, Unavailable, best, clock, fresh_process
from ..rows import Row, faster
from ..workload import THREADS, Workload

_SOURCE = Path(__file__).parents[2] / "examples" / "embed"


def _build(folder: str) -> Path:
    try:
        package = lf.get_cmake_dir()
    except FileNotFoundError as error:
        raise Unavailable(str(error)) from error
    # The `bench` extra puts CMake beside the interpreter, which need not be on the path.
    cmake = shutil.which("cmake", path=sysconfig.get_path("scripts")) or shutil.which("cmake")
    if cmake is None:
        raise Unavailable("the example is built with CMake, which was not found")
    configure = ["-S", str(_SOURCE), "-B", folder, "-DCMAKE_BUILD_TYPE=Release", f"-Dlevyfbsde_DIR={package}"]
    for arguments in (configure, ["--build", folder]):
        done = subprocess.run([cmake, *arguments], capture_output=True, text=True)
        if done.returncode:
            raise Unavailable(f"the example did not build:\n{done.stdout}{done.stderr}")
    return Path(folder, "wave")


def _build_and_solve(seed: int) -> float:
    return Workload().solve()(seed)  # the example's sizes are fixed, so there is no quick form


def _first_call(seed: int) -> Timed:
    """The executable starts cold each time, so Python does too. Its start and its imports are not counted."""
    with fresh_process() as process:
        return process.submit(clock, _build_and_solve, seed).result()


def measure(work: Workload) -> Iterator[Row]:
    environment = os.environ | {"OMP_NUM_THREADS": str(THREADS)}
    with tempfile.TemporaryDirectory() as folder:
        wave = _build(folder)
        ours, python = best(
            lambda _: subprocess.run([wave], env=environment, check=True, stdout=subprocess.DEVNULL),
            _first_call,
            rounds=work.rounds(21),
        )
    yield faster("The whole program `wave` of `examples/embed`", ours, "the Python call", python, 1)
