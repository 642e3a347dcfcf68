"""A saved or pickled solution evaluates the same, and a bad file is refused."""

import dataclasses
import errno
import json
import os
import pickle
import resource
import warnings
from pathlib import Path

import numpy as np
import pytest

import levyfbsde as lf
import problems
from levyfbsde._storage.archive import VERSION

pytestmark = pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning")

DATA = Path(__file__).parents[1] / "data"
SAMPLES = sorted(DATA.glob("solution-v*.npz"))
METHODS = ("y", "z", "gamma", "u", "exercise_region", "simulate")


def solve(problem, **options):
    return lf.solve(problem, **({"steps": 4, "paths": 4000, "truncation": 8, "rng": 1} | options))


def evaluate(solution, method, share=1.0):
    """At times on and off the grid, up to `share` of the horizon."""
    sde = solution.problem.forward
    t = share * sde.T * np.array([0, 0.1, 0.5, 0.9, 1])
    x = np.add.outer(sde.x0, np.linspace(-0.2, 0.2, 5))
    if method == "simulate":
        paths = solution.simulate(20, rng=3)
        kept = paths.t <= share * sde.T
        return np.concatenate([part[..., kept].ravel() for part in (paths.x, paths.y, paths.z, paths.gamma)])
    return getattr(solution, method)(t, x, *([0.1] if method == "u" else []))


def assert_same(loaded, solution):
    assert repr(loaded) == repr(solution)
    for name in (
        "y0",
        "z0",
        "gamma0",
        "standard_error",
        "error",
        "steps",
        "paths",
        "truncation",
        "_settings",
    ):
        np.testing.assert_equal(getattr(loaded, name), getattr(solution, name))
        assert type(getattr(loaded, name)) is type(getattr(solution, name))
    for method in METHODS:
        if method != "exercise_region" or solution.problem.obstacle is not None:
            np.testing.assert_array_equal(evaluate(loaded, method), evaluate(solution, method))


def with_levy(levy):
    return lf.FBSDE(lf.SDE(0.3, 1, diffusion=0.2, levy=levy), terminal=np.sin, rho=problems.rho)


def matrices():
    levy = [lf.Kou(intensity=2, p_up=0.4, rate_up=9, rate_down=7), 0.5 * lf.CGMY(C=1, G=5, M=5, Y=0.5)]
    diffusion = lambda t, x: [[0.2 + 0.1 * np.cos(x[1])], [0.1], [t / 4]]
    forward = lf.SDE([0.1, 0.2, 0.3], 1, [0, 0.1, 0], diffusion, [[1, 0], [0, 1], [0.5, 0.5]], levy)
    return lf.FBSDE(forward, lambda x: x[0] * x[1] + x[2], driver=0.1, rho=[problems.rho, np.tanh])


CASES = {
    "wave": lambda: solve(problems.wave()),
    "tol": lambda: lf.solve(with_levy(lf.Gamma(shape=1, rate=4)), tol=0.01, rng=1),
    "implicit": lambda: solve(problems.wave(), scheme="implicit", basis=lf.Local(4), grid="regular"),
    "features": lambda: solve(problems.basket(2), basis=lf.Polynomial(4, features=lambda x: [x[0] + x[1]])),
    "no jumps": lambda: solve(problems.bergman()),
    "bermudan": lambda: solve(problems.max_call(2)),
    "matrices": lambda: solve(matrices(), truncation=[3, 9]),
    "density": lambda: solve(with_levy(lf.LevyDensity(lambda e: np.exp(-4 * e) / e, support=(0, np.inf)))),
    "series": lambda: solve(with_levy(lf.ShotNoise(lambda r: np.exp(-r) / 2, marks=0))),
}


@pytest.fixture(scope="module")
def wave():
    return solve(problems.wave())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "solution.npz"


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_or_unpickled_solution_evaluates_the_same(case, path):
    solution = CASES[case]()
    solution.save(path)
    loaded = lf.load(path)
    assert_same(loaded, solution)
    assert_same(pickle.loads(pickle.dumps(solution)), solution)
    assert repr(loaded.problem) == repr(pickle.loads(pickle.dumps(solution.problem)))


def test_a_loaded_problem_is_solved_to_the_same_bits(wave, path):
    wave.save(path)
    assert_same(solve(lf.load(path).problem), wave)


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda sample: sample.name)
def test_the_files_of_earlier_releases_open(sample):
    solution, kept = lf.load(sample), json.loads(sample.with_suffix(".json").read_text())
    assert solution.y0 == kept["y0"]
    # A later release may integrate over the jumps in another way.
    for name, tolerance in (("y", 1e-10), ("z", 1e-10), ("gamma", 1e-4)):
        np.testing.assert_allclose(getattr(solution, name)(kept["t"], kept["x"]), kept[name], atol=tolerance)
    assert solution.simulate(3, rng=1).y.shape == (3, 5)


def test_the_current_format_has_a_sample(wave, path):
    wave.save(path)
    with np.load(path, allow_pickle=False) as file:
        assert all(file[key].dtype.kind in "SUif" for key in file)
        version = file["format_version"]
    assert [*DATA.glob(f"solution-v{version}-*.npz"), *DATA.glob(f"format-{version}/*.npz")]


# Callbacks


def untraced(function):
    return lambda *values: np.ascontiguousarray(function(*values), dtype=float).copy()


def reflected(**callbacks):
    """`wave` with an obstacle, solved with the given parts in place of its own."""
    problem = dataclasses.replace(problems.wave(), obstacle=lambda t, x: 0.3 * x)
    basis = lf.Spline(8, features=callbacks.pop("features", None))
    forward = {
        name: callbacks.pop(name) for name in ("drift", "diffusion", "jump", "levy") if name in callbacks
    }
    options = {"scheme": callbacks.pop("scheme", "multistep"), "basis": basis}
    forward = dataclasses.replace(problem.forward, **forward)
    return solve(dataclasses.replace(problem, forward=forward, **callbacks), **options)


LOSSES = {
    "driver": (lambda: reflected(driver=untraced(lambda t, x, y, z, gamma: gamma - y)), ()),
    "terminal": (lambda: reflected(terminal=untraced(np.sin)), ()),
    "drift": (lambda: reflected(drift=untraced(lambda t, x: -x)), ("simulate",)),
    "diffusion": (lambda: reflected(diffusion=untraced(lambda t, x: 0.3 + t)), ("z", "simulate")),
    "jump": (lambda: reflected(jump=untraced(lambda t, x: 1 - t / 2)), ("gamma", "u", "simulate")),
    "rho": (lambda: reflected(rho=untraced(problems.rho)), ("gamma", "simulate")),
    "rho, regressed": (lambda: reflected(rho=untraced(problems.rho), scheme="explicit"), ()),
    "obstacle": (
        lambda: reflected(obstacle=untraced(lambda t, x: 0.3 * x)),
        ("y", "u", "simulate", "exercise_region"),
    ),
    "features": (
        lambda: reflected(features=untraced(lambda x: 2 * x)),
        ("y", "z", "gamma", "u", "simulate", "exercise_region"),
    ),
    "levy, a density": (
        lambda: reflected(levy=-lf.LevyDensity(untraced(lambda e: np.exp(-4 * e) / e), support=(0, 9))),
        ("gamma", "simulate"),
    ),
    "levy, a series": (
        lambda: reflected(levy=lf.ShotNoise(untraced(lambda r: np.exp(-r) / 2), marks=0)),
        ("gamma", "simulate"),
    ),
}


@pytest.mark.parametrize("case", LOSSES)
def test_only_what_needs_a_callback_is_lost_and_the_warning_lists_it(case, path):
    name, (make, broken) = case.split(",")[0], LOSSES[case]
    with warnings.catch_warnings(action="ignore", category=lf.PerformanceWarning):
        solution = make()
    with pytest.warns(UserWarning, match=f"leaves out {name}") as caught:
        solution.save(path)
    listed = ", ".join(broken) + " and plot"
    assert f"After load, {f'{listed} will raise' if broken else 'every method'}" in str(caught[0].message)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match=f"leaves out {name}"):
        pickle.loads(pickle.dumps(lf.load(path))).save(path)  # the stand-ins survive both
    loaded, share = lf.load(path), 0.75 if name == "terminal" else 1
    assert repr(loaded) == repr(solution)
    for method in METHODS:
        if method in broken:
            with pytest.raises(ValueError, match=f"needs {name}.*left out"):
                evaluate(loaded, method)
        else:
            np.testing.assert_array_equal(evaluate(loaded, method, share), evaluate(solution, method, share))
    if name != "features":
        with pytest.raises(ValueError, match=f"needs {name}.*left out"):
            solve(loaded.problem)


@pytest.mark.parametrize("scheme", ["multistep", "implicit"])
def test_the_projection_stands_in_for_the_terminal_function(scheme, path):
    with pytest.warns(lf.PerformanceWarning):
        solution = reflected(terminal=untraced(np.sin), scheme=scheme)
    with pytest.warns(UserWarning, match="fitted projection"):
        solution.save(path)
    t, x = np.array([[0.9], [1.0]]), np.linspace(-0.5, 1, 9)
    np.testing.assert_allclose(lf.load(path).y(t, x), solution.y(t, x), atol=0.015)  # it rounds a kink


# Paths


def test_the_path_is_used_as_given(wave, tmp_path):
    wave.save(str(tmp_path / "plain"))
    (tmp_path / "plain").chmod(0o640)
    (tmp_path / "link").symlink_to("plain")
    wave.save(tmp_path / "link")
    assert sorted(os.listdir(tmp_path)) == ["link", "plain"]
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "plain").stat().st_mode & 0o777 == 0o640
    assert lf.load(str(tmp_path / "plain")).y0 == wave.y0


def test_bad_paths_are_named(wave, tmp_path):
    for action in (wave.save, lf.load):
        with pytest.raises(TypeError, match=r"path must be .* got 3"):
            action(3)
        with pytest.raises(ValueError, match="path must name a file"):
            action("")
        with pytest.raises(FileNotFoundError, match=r"nowhere/file\.npz"):
            action(tmp_path / "nowhere" / "file.npz")
        with pytest.raises(IsADirectoryError):
            action(tmp_path)
    assert os.listdir(tmp_path) == []


def test_an_earlier_file_stays_whole_when_there_is_no_room(wave, path):
    path.write_bytes(b"earlier")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        with pytest.raises(OSError, match=r"not saved.*solution\.npz") as caught:
            wave.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert caught.value.errno == errno.EFBIG
    assert path.read_bytes() == b"earlier"
    assert os.listdir(path.parent) == [path.name]


# Bad files


def members(path):
    with np.load(path) as file:
        return dict(file)


def test_foreign_and_newer_files_are_refused(wave, path):
    for write in (
        lambda: path.write_text("y0 = 0.5"),
        lambda: path.write_bytes(pickle.dumps(wave)),
        lambda: np.savez(path, x=np.arange(3)),
        lambda: np.savez(path, format="csr"),
    ):
        write()
        with pytest.raises(ValueError, match=r"solution\.npz' is not a saved solution"):
            lf.load(path)
    wave.save(path)
    saved = members(path)
    np.savez(path, format=saved["format"], format_version=VERSION + 1)
    with pytest.raises(ValueError, match=rf"version {VERSION + 1}, which is newer.*upgrade"):
        lf.load(path)
    np.savez(path, **(saved | {"record": np.array([{}], object)}))
    with pytest.raises(ValueError, match="damaged"):
        lf.load(path)


def test_a_cut_file_is_refused(wave, path):
    wave.save(path)
    whole = path.read_bytes()
    for length in (0, 2, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short"):
            lf.load(path)


def test_a_changed_byte_never_changes_the_solution(wave, path):
    wave.save(path)
    whole, refused = path.read_bytes(), 0
    for place in range(0, len(whole), len(whole) // 100):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x10]) + whole[place + 1 :])
        try:
            loaded = lf.load(path)
        except ValueError:
            refused += 1
        else:
            assert_same(loaded, wave)
    assert refused > 70


@pytest.mark.parametrize(
    ("keys", "value", "words"),
    [
        (("problem", "terminal", "nodes", -1), ["sin", 99, 0, 0], "node 99"),
        (("problem", "terminal", "nodes", -1), ["input", 5, 0, 0], "input 5"),
        (("problem", "terminal", "nodes", -1), ["unheard_of", 0, 0, 0], "unheard_of"),
        (("problem", "terminal", "outputs"), [-1], "node -1"),
        (("problem", "terminal", "outputs"), [0, 0], "2 outputs"),
        (("problem", "drift", "values"), [], "four codes"),
        (("problem", "drift", "shape"), [10**6, 10**6], "cannot have shape"),
        (("problem", "measures", 0, "rate"), -1, "rate must be positive"),
        (("problem", "T"), 2.0, "fitted functions"),
        (("problem", "levy"), 4, "IndexError"),
        (("problem",), None, "TypeError"),
        (("settings", "grid"), "hexagonal", "grid must be"),
        (("z0",), [1, 2], "z0 has shape"),
        (("y0",), "half", "y0 must be"),
    ],
)
def test_a_description_that_makes_no_sense_is_refused(wave, path, keys, value, words):
    wave.save(path)
    saved = members(path)
    part = description = json.loads(saved["description"].item())
    for key in keys[:-1]:
        part = part[key]
    part[keys[-1]] = value
    np.savez(path, **(saved | {"description": json.dumps(description)}))
    with pytest.raises(ValueError, match=f"damaged.*{words}"):
        lf.load(path)


def test_a_record_that_makes_no_sense_is_refused(wave, path):
    wave.save(path)
    saved = members(path)
    record = saved["record"]
    for wrong in (
        record[:-1],
        np.append(record, 0),
        record[:0],
        -record,
        record.astype(np.float32),
        record[None],
    ):
        np.savez(path, **(saved | {"record": wrong}))
        with pytest.raises(ValueError, match="damaged"):
            lf.load(path)
