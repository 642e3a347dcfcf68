"""An earlier release, built into an environment of its own and run in a process of its own."""

import contextlib
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .measuring import Unavailable

# Each commit, and the variable that names an interpreter which has it already.
FIRST, SECOND = ("439edfd", "LEVYFBSDE_FIRST_RELEASE"), ("ccf952b", "LEVYFBSDE_SECOND_RELEASE")
ROOT = Path(__file__).parent.parent

# It answers each line [name, options] with a line [seconds, values, stated errors].
_SERVER = """
import json, sys, time, warnings
import numpy as np, levyfbsde as lf
{setting}
warnings.simplefilter("ignore")
for line in sys.stdin:
    name, options = json.loads(line)
    job = prepare(name)
    start = time.perf_counter()
    found = job(**options)
    print(json.dumps([time.perf_counter() - start, *np.array(found).tolist()]), flush=True)
"""


def _interpreter(commit: str, variable: str) -> Path:
    if given := os.environ.get(variable):
        return Path(given)
    home = ROOT / "build" / f"release-{commit}"
    python, finished = home / "bin" / "python", home / "finished"
    if finished.exists():
        return python
    try:
        with tempfile.TemporaryDirectory() as folder:
            archive, source = Path(folder, "source.tar"), Path(folder, "source")
            subprocess.run(["git", "-C", ROOT, "archive", "-o", archive, commit], check=True)
            with tarfile.open(archive) as members:
                members.extractall(source, filter="data")
            subprocess.run([sys.executable, "-m", "venv", "--clear", home], check=True)
            subprocess.run([python, "-m", "pip", "install", "--quiet", source, "scipy"], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise Unavailable(
            f"commit {commit} could not be built ({error}); {variable} may name a Python that has it"
        ) from error
    finished.touch()
    return python


@contextlib.contextmanager
def solver(release: tuple[str, str], setting: str) -> Iterator[Callable[..., list[Any]]]:
    """Gives `solve(name, **options)`: the seconds, values and stated errors of a job. The code of `setting`
    may import the examples, and defines `prepare(name)`, which gives that job."""
    environment = os.environ | {"PYTHONPATH": str(ROOT / "examples")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(
        [_interpreter(*release), "-P", "-c", _SERVER.format(setting=setting)],
        env=environment,
        text=True,
        **pipes,
    ) as process:

        def solve(name: str, **options: object) -> list[Any]:
            print(json.dumps([name, options]), file=process.stdin, flush=True)
            if not (line := process.stdout.readline()):
                raise Unavailable(f"commit {release[0]} failed on {name}")
            return json.loads(line)

        try:
            yield solve
        finally:
            process.kill()
