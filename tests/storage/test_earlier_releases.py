"""The pickles and files of earlier releases open whole, to the values that they had then."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import levyfbsde as lf
from levyfbsde._storage.archive import VERSION
from sample_values import simulated, values

pytestmark = pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")

DATA = Path(__file__).parents[1] / "data"
KEPT = {
    index.with_name(name): kept
    for index in sorted(DATA.glob("*/values.json"))
    for name, kept in json.loads(index.read_text()).items()
}


def each(paths):
    return pytest.mark.parametrize("path", list(paths), ids=lambda path: f"{path.parent.name}/{path.name}")


def opened(path):
    return lf.load(path) if path.suffix == ".npz" else pickle.loads(path.read_bytes())


def rounding_of(path):
    """From format 3 on, the steps before a date are fitted again when they are read."""
    return 1e-9 if path.parent.name in ("first-release", "format-2") else 1e-5


def assert_close(got, kept, where="", rounding=1e-9):
    if isinstance(kept, dict):
        for key in kept:
            assert_close(got[key], kept[key], f"{where}.{key}", rounding)
    elif isinstance(kept, list):
        assert len(got) == len(kept), where
        for one, other in zip(got, kept, strict=True):
            assert_close(one, other, where, rounding)
    elif isinstance(kept, float):
        # Instruction sets round differently, and a later release may integrate over the jumps in another way.
        tolerance = 1e-4 if where.endswith((".gamma", ".integrals")) else rounding
        assert got == pytest.approx(kept, rel=tolerance, abs=tolerance), where
    else:
        assert got == kept, where


@each(KEPT)
def test_a_sample_opens_to_its_values(path):
    thing = opened(path)
    assert_close(values(thing), KEPT[path]["values"], rounding=rounding_of(path))
    assert values(pickle.loads(pickle.dumps(thing))) == values(thing)


@each(path for path, kept in KEPT.items() if "simulate" in kept)
def test_a_sample_solution_simulates(path):
    """The streams may change between releases, so the functions are compared along the paths of then."""
    solution, kept = opened(path), KEPT[path]["simulate"]
    if kept == "left out":
        assert simulated(solution) == kept
        return
    paths = solution.simulate(2, rng=3)
    np.testing.assert_array_equal(paths.t, kept["t"])
    for name in ("y", "z", "gamma"):
        assert getattr(paths, name).shape == np.shape(kept[name])
        assert_close(getattr(solution, name)(kept["t"], kept["x"]).tolist(), kept[name], f".{name}")


@each(DATA.glob("*/fbsde.pickle"))
def test_sample_problems_can_be_solved(path):
    problems = opened(path)
    assert all(np.isfinite(lf.solve(problem, steps=2, paths=4000, rng=1).y0) for problem in problems)
    with pytest.raises(ValueError, match="read-only"):
        problems[1].forward.x0[0] = 1


def test_a_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).ok)"
    command = [sys.executable, "-c", code, DATA / "first-release" / "report.pickle"]
    assert subprocess.check_output(command, text=True) == "False\n"


def test_every_sample_is_tried_and_the_current_format_has_some():
    assert set(KEPT) == {*DATA.glob("*/*.npz"), *DATA.glob("*/*.pickle")}
    assert {"first-release", f"format-{VERSION}"} <= {path.parent.name for path in KEPT}
