"""The first release, built into an environment of its own and run in a process of its own."""

import contextlib
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

from .measuring import Unavailable

COMMIT = "439edfd"
VARIABLE = "LEVYFBSDE_FIRST_RELEASE"  # names an interpreter that has it already
ROOT = Path(__file__).parent.parent

# It answers each line [name, options] with a line [seconds, y0, stated error].
_SERVER = """
import json, sys, time, warnings
import cases, levyfbsde as lf
warnings.simplefilter("ignore")
for line in sys.stdin:
    name, options = json.loads(line)
    problem = cases.TIMED[name][0]().problem
    start = time.perf_counter()
    solution = lf.solve(problem, **options)
    print(json.dumps([time.perf_counter() - start, solution.y0, solution.error.total]), flush=True)
"""


def _interpreter() -> Path:
    if given := os.environ.get(VARIABLE):
        return Path(given)
    home = ROOT / "build" / f"first-release-{COMMIT}"
    python, finished = home / "bin" / "python", home / "finished"
    if finished.exists():
        return python
    try:
        with tempfile.TemporaryDirectory() as folder:
            archive, source = Path(folder, "source.tar"), Path(folder, "source")
            subprocess.run(["git", "-C", ROOT, "archive", "-o", archive, COMMIT], check=True)
            with tarfile.open(archive) as members:
                members.extractall(source, filter="data")
            subprocess.run([sys.executable, "-m", "venv", "--clear", home], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", source], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise Unavailable(
            f"commit {COMMIT} could not be built ({error}); {VARIABLE} may name a Python that has it"
        ) from error
    finished.touch()
    return python


@contextlib.contextmanager
def solver() -> Iterator[Callable[..., list[float]]]:
    """Gives `solve(name, **options)`, for a name in `cases.TIMED`: its seconds, y0 and stated error."""
    environment = os.environ | {"PYTHONPATH": str(ROOT / "examples")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [_interpreter(), "-P", "-c", _SERVER], env=environment, text=True, **pipes
    ) as process:

        def solve(name: str, **options: object) -> list[float]:
            print(json.dumps([name, options]), file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                raise Unavailable(f"the first release failed on {name}")
            return json.loads(line)

        try:
            yield solve
        finally:
            process.kill()
