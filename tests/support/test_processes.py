"""Long-lived processes, tight limits, clusters and files from others."""

import io
import json
import os
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest

import levyfbsde as lf
from levyfbsde._storage import archive

PROBLEM = """
import numpy as np, levyfbsde as lf, warnings
warnings.simplefilter("ignore")
def slow(t, x):
    return -np.asarray(x, float)
def problem(drift):
    return lf.FBSDE(lf.SDE(0, 1, drift, 1), np.cos)
"""


def python(code):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", PROBLEM + code], capture_output=True, text=True, env=environment, timeout=60
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_python_exits_cleanly_around_daemon_threads():
    python("""
import threading, time
def work(model, paths):
    while True:
        lf.solve(model, 10, paths, threads=2)
for drift, paths in ((0, 1e9), (0, 100), (slow, 1e9)):
    threading.Thread(target=work, args=(problem(drift), paths), daemon=True).start()
class Slow:
    def __del__(self, sleep=time.sleep):
        sleep(0.2)  # the threads meet an interpreter that is half gone
keeps_python_ending = Slow()
time.sleep(0.3)
""")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce the limit")
def test_threads_that_cannot_start_are_done_without():
    printed = python("""
import resource
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
print({lf.solve(problem(0), 4, 3e5, rng=1, memory=2**25, threads=n).y0 for n in (512, 1, 512)})
""")
    assert len(eval(printed)) == 1


def test_a_callback_from_a_notebook_reaches_other_processes():
    """Code that is given by -c, like a notebook's, is in a `__main__` that no worker can import."""
    printed = python("""
import functools, multiprocessing
from concurrent.futures import ProcessPoolExecutor
with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
    for drift in (slow, functools.partial(slow)):
        print(len({lf.solve(problem(drift), 2, 5000, rng=1, executor=e).y0 for e in (None, pool)}))
""")
    assert printed.split() == ["1", "1"]


@pytest.mark.parametrize("closed", [False, True])
def test_no_bar_without_standard_error(monkeypatch, closed):
    stream = io.StringIO()
    stream.close()
    monkeypatch.setattr(sys, "stderr", stream if closed else None)
    assert lf.simulate(lf.SDE(0, 1, 1), 2, 1, progress=True).x[0, -1] == 1


@pytest.mark.parametrize("honest", [True, False])
@pytest.mark.parametrize("key", ["format", "record", "description"])
def test_a_file_that_inflates_is_refused_before_it_takes_the_memory(tmp_path, monkeypatch, key, honest):
    monkeypatch.setattr(archive, "_ALWAYS_ALLOWED", 2**20)
    path = tmp_path / "solution.npz"
    archive.write(str(path), {}, np.zeros(1))
    with np.load(path) as saved:
        members = dict(saved)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        for name, array in (members | {key: np.zeros(2**21)}).items():
            with file.open(f"{name}.npy", "w") as member:
                np.save(member, array)
        if not honest:
            file.getinfo(f"{key}.npy").file_size = 1000
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="would inflate to 16,77" if honest else "damaged"):
            lf.load(path)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()


def test_what_is_saved_loads_however_well_it_compresses(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "_ALWAYS_ALLOWED", 2**10)
    archive.write(name := str(tmp_path / "zeros.npz"), {"a": 1}, np.zeros(10**5))
    description, record = archive.read(name)
    assert (json.dumps(description), record.size) == ('{"a": 1}', 10**5)
