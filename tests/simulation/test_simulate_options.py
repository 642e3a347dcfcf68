"""Saving, batching, repeatability and bad input of the forward verbs."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import levyfbsde as lf
import problems
from clocks import interrupt
from levyfbsde import _core
from levyfbsde._problems.equations import forward_spec
from levyfbsde._simulation.settings import forward_equation, forward_settings
from measure_cases import assert_mean

WAVE = problems.wave().forward
PAIR = lf.SDE(
    [1, 2],
    1,
    drift=lambda t, x: [x[1], -x[0]],
    diffusion=0.2,
    jump=[[1, 0.5], [0, 1]],
    levy=[lf.CGMY(1, 5, 5, 0.8, series="rejection"), lf.Kou(3, 0.2, 25, 10)],
)
EQUATIONS = {"wave": WAVE, "pair": PAIR, "process": lf.NIG(6, -2, 0.8).process(1)}
each_equation = pytest.mark.parametrize("sde", EQUATIONS.values(), ids=EQUATIONS)


def test_saving_on_the_grid_picks_from_the_same_paths():
    whole, some = (lf.simulate(WAVE, 10, 700, save_at=times, rng=1) for times in (None, [1, 0.3, 0, 0.3]))
    assert some.t.tolist() == [1, 0.3, 0, 0.3]
    assert np.array_equal(some.x, whole.x[:, [10, 3, 0, 3]])


@pytest.mark.parametrize("grid", ["jump-adapted", "regular"])
def test_saving_off_the_grid_does_not_interpolate(grid):
    times = np.array([1e-3, 1 / np.pi, 0.77])
    sde = lf.SDE(0, 1, diffusion=1, levy=lf.Merton(100, 0, 0.1))
    paths = lf.simulate(sde, 1, 30_000, save_at=times, grid=grid, rng=2)
    assert np.array_equal(paths.t, times)
    assert_mean(paths.x.T**2, 2 * times)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_does_not_grow_with_steps_or_jumps():
    code = """
import levyfbsde as lf, pathlib, re
sde = lf.SDE(0, 1, drift=lambda t, x: -x, levy=lf.Gamma(4, 4))
for size in (20, 5000):
    lf.simulate(sde, size, 2000, save_at=1, truncation=size, threads=1)
    print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""
    small, large = map(int, subprocess.check_output([sys.executable, "-c", code]).split())
    assert large - small < 20_000  # kB; the states alone would take 80,000


@settings(max_examples=40)
@given(
    st.sampled_from(list(EQUATIONS)),
    st.integers(1, 1300),
    st.integers(1, 1500),
    st.sampled_from([None, [0.4]]),
)
def test_batches_are_the_paths_of_simulate(name, paths, size, save_at):
    options = {"save_at": save_at, "rng": 3}
    parts = [batch.x for batch in lf.batches(EQUATIONS[name], 3, paths, size, **options)]
    assert all(part.shape[-2] == size for part in parts[:-1])
    assert np.array_equal(np.concatenate(parts, axis=-2), lf.simulate(EQUATIONS[name], 3, paths, **options).x)


@pytest.mark.parametrize("size", [1, 777, 4097])
def test_batches_across_several_refills(size):
    parts = [batch.x for batch in lf.batches(WAVE, 2, 9000, size, rng=4, threads=1)]
    assert np.array_equal(np.concatenate(parts), lf.simulate(WAVE, 2, 9000, rng=4).x)


@each_equation
def test_the_wide_strips_of_a_long_run_keep_its_bits_too(sde):
    parts = [batch.x for batch in lf.batches(sde, 2, 70_001, 20_011, truncation=40, rng=4, threads=3)]
    whole = lf.simulate(sde, 2, 70_001, truncation=40, rng=4, threads=1)
    assert np.array_equal(np.concatenate(parts, axis=-2), whole.x)


def test_batches_of_more_paths_than_memory_holds():
    assert next(lf.batches(WAVE, 50, 1e10, 100, truncation=24)).x.shape == (100, 51)


@each_equation
@pytest.mark.parametrize("grid", ["jump-adapted", "regular"])
def test_the_same_bits_on_any_number_of_threads(sde, grid):
    runs = [lf.simulate(sde, 5, 5000, grid=grid, rng=0, threads=threads).x for threads in (1, 2, 7)]
    assert all(np.array_equal(runs[0], run) for run in runs)
    lasts = [lf.trajectories(sde, 2, 2000, grid=grid, rng=0, threads=threads)[-1].x for threads in (1, 2, 7)]
    assert all(np.array_equal(lasts[0], last) for last in lasts)


def test_rng_follows_spec_7():
    run = lambda rng: lf.simulate(WAVE, 2, 5, rng=rng).x
    generator = np.random.default_rng(5)
    assert np.array_equal(run(5), run(generator))
    assert not np.array_equal(run(5), run(generator))
    assert not np.array_equal(run(None), run(None))


@pytest.mark.parametrize("name", [name for name in _core.supported_isas() if name != _core.active_isa()])
def test_the_other_instruction_sets(name):
    chosen = (
        "fourteen_digits or ten_digits or normal_and_independent or fits_in_one_step or shortened"
        " or last_node or (sampled_jumps and not ShotNoise)"
    )
    files = ["measures/test_exp1_inverse.py", "measures/test_series.py", "simulation/test_simulate.py"]
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", "-k", chosen]
    command += [str(Path(__file__).parents[1] / file) for file in files]
    run = subprocess.run(command, env=os.environ | {"LEVYFBSDE_SIMD": name}, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize("grid", ["jump-adapted", "regular"])
@pytest.mark.parametrize("sde", [WAVE, PAIR], ids=["wave", "pair"])
def test_a_callback_gives_the_paths_of_the_trace(sde, grid):
    with pytest.warns(lf.PerformanceWarning):
        slow = lf.SDE(
            sde.x0,
            sde.T,
            drift=lambda t, x: sde.drift(t, np.asarray(x, dtype=float)),
            diffusion=sde.diffusion,
            jump=sde.jump,
            levy=sde.levy,
        )
    traced, called = (lf.simulate(equation, 5, 20_000, grid=grid, rng=6).x for equation in (sde, slow))
    np.testing.assert_allclose(called, traced, rtol=0, atol=1e-12)


def test_trajectories_hold_the_regular_grid_and_the_jumps():
    paths, regular = lf.trajectories(WAVE, 4, 600, rng=7), lf.simulate(WAVE, 4, 600, rng=7)
    assert (len(paths), len(paths[::2]), paths.truncation) == (600, 300, regular.truncation)
    for path, states in zip(paths, regular.x, strict=True):
        on_grid = np.isin(path.t, regular.t)
        assert np.all(np.diff(path.t) > 0)
        assert np.array_equal(path.x[on_grid], states)
        assert np.array_equal(path.x > path.x_before, ~on_grid)
    assert_mean([len(path.t) - 5 for path in paths], paths.truncation)


def test_rejected_terms_are_not_nodes():
    levy = lf.Gamma(3, 2, series="thinning")
    paths = lf.trajectories(lf.SDE([0, 0], 1, jump=[1, -2], levy=levy), 1, 2000, truncation=100, rng=8)
    assert_mean([len(path.t) - 2 for path in paths], levy.kept(100, 0))
    np.testing.assert_allclose(paths[0].x[1], -2 * paths[0].x[0], atol=1e-13)


@each_equation
def test_equations_and_results_pickle(sde):
    paths, twin = lf.simulate(sde, 3, 10, rng=9), pickle.loads(pickle.dumps(sde))
    restored = pickle.loads(pickle.dumps(lf.simulate(twin, 3, 10, rng=9)))
    assert np.array_equal(restored.x, paths.x)
    assert not restored.x.flags.writeable
    assert repr(restored).startswith("<Paths: 10 paths at 4 times in [0, 1]")
    own = lf.trajectories(sde, 3, 10, rng=9)
    assert np.array_equal(pickle.loads(pickle.dumps(own))[3].x_before, own[3].x_before)


def test_counts_may_be_floats_and_numpy_scalars():
    assert lf.simulate(WAVE, np.int8(2), 1e2, truncation=np.float32(24), threads=1.0).x.shape == (100, 3)


@pytest.mark.parametrize("paths", [1025, 70_001])
def test_the_floor_of_the_benchmark_fills_an_output_of_the_same_size(paths):
    run = _core.Simulation(
        forward_equation(forward_spec(PAIR)),
        forward_settings(forward_spec(PAIR), 5, paths, 20, "auto", "regular", 1),
        None,
    )
    floor = run.write_floor(1)
    assert floor.shape == run.write(0, paths, 1, None).shape
    assert_mean(floor[-1, -1, :512] ** 2, 1)
    assert np.all(abs(floor[..., :-512]) < 7)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sde": lf.Gamma(1, 1)}, TypeError, r"levy\.process\(T\)"),
        ({"sde": problems.wave()}, TypeError, r"problem\.forward"),
        ({"steps": 0}, ValueError, "steps must be a whole number of at least 1, got 0"),
        ({"paths": 2.5}, ValueError, "paths must be a whole number"),
        ({"paths": 10**30}, ValueError, "paths is too large"),
        ({"paths": 1e12}, MemoryError, r"[TP]i?B.*save_at.*batches"),
        ({"steps": 1e4, "paths": 2**53}, MemoryError, "save_at"),
        ({"steps": 2**53}, MemoryError, "fewer steps"),
        ({"truncation": 1e15}, ValueError, r"truncation = 1e\+15 needs .* years"),
        ({"truncation": 1e308}, ValueError, "truncation = 1e.308 needs"),
        ({"truncation": -1}, ValueError, "truncation must be positive, got -1"),
        ({"truncation": [1, 2]}, ValueError, "a list of 1"),
        ({"save_at": [0.5, 1.5]}, ValueError, r"save_at must lie within \[0, 1\], got 1.5"),
        ({"save_at": []}, ValueError, "save_at must hold at least one"),
        ({"save_at": [np.nan]}, ValueError, "save_at must be finite"),
        ({"grid": "adapted"}, ValueError, "grid must be one of 'jump-adapted', 'regular', got 'adapted'"),
        ({"small_jumps": True}, ValueError, "small_jumps must be one of"),
        ({"threads": 0}, ValueError, "threads must be"),
        ({"rng": -1}, ValueError, "rng must be"),
        ({"seed": 1}, TypeError, "seed"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        lf.simulate(**{"sde": WAVE, "steps": 10, "paths": 100} | options)


def test_the_other_verbs_refuse_at_once():
    with pytest.raises(MemoryError, match="trajectories"):
        lf.trajectories(WAVE, 10, 1e10, truncation=24)
    with pytest.raises(ValueError, match="could never finish"):
        lf.batches(WAVE, 1e4, 2**53, 10)
    with pytest.raises(ValueError, match="size must be"):
        lf.batches(WAVE, 10, 100, 0)


@pytest.mark.parametrize("name", ["drift", "diffusion", "jump"])
def test_a_nan_names_the_function_the_time_and_the_state(name):
    sde = lf.SDE(0.1, 1, **{"diffusion": 1, name: lambda t, x: np.sqrt(x)}, levy=lf.Merton(3, 0, 1))
    with pytest.raises(lf.NumericalError, match=rf"{name} .*nan.* t = 0\.\d+.* x = -"):
        lf.simulate(sde, 10, 1000, rng=10)


def test_a_state_that_overflows_is_an_error():
    with (
        pytest.warns(lf.AccuracyWarning, match="unstable"),
        pytest.raises(lf.NumericalError, match="use more steps"),
    ):
        lf.simulate(lf.SDE(1, 1e3, drift=lambda t, x: -1e3 * x), 200, 1)


def test_ten_billion_steps_need_no_grid_in_memory_and_can_be_stopped():
    interrupt(lambda: lf.simulate(WAVE, steps=10**10, paths=1, save_at=[1]))
