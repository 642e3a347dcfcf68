"""Every verb can be watched, stopped, forked and shared between threads."""

import io
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

import levyfbsde as lf
import problems
from clocks import interrupt
from levyfbsde import _core

pytestmark = [
    pytest.mark.filterwarnings("ignore::levyfbsde.AccuracyWarning"),
]

WAVE = problems.wave()


def last_batch(problem, **options):
    for batch in lf.batches(problem.forward, size=20_000, **options):
        last = batch.x
    return last


VERBS = {
    "simulate": lambda problem, **options: lf.simulate(problem.forward, **options).x,
    "batches": last_batch,
    "trajectories": lambda problem, **options: lf.trajectories(problem.forward, **options)[-1].x,
    "solve": lambda problem, **options: lf.solve(problem, **options).y0,
}

each_verb = pytest.mark.parametrize("verb", VERBS)
needs_openmp = pytest.mark.skipif(not _core.has_openmp(), reason="threadpoolctl acts through OpenMP")


def run(verb, problem=WAVE, **options):
    sizes = {"steps": 4, "paths": 20_000, "truncation": 4, "rng": 1}
    return np.asarray(VERBS[verb](problem, **(sizes | options))).tobytes()


def with_drift(hook):
    """A problem whose drift is a callback, which calls `hook` once the problem is built."""
    built = False

    def drift(t, x):
        if built:
            hook()
        return np.interp(np.asarray(x, float), [-9, 9], [1, -1])

    with warnings.catch_warnings(action="ignore", category=lf.PerformanceWarning):
        problem = lf.FBSDE(lf.SDE(0, 1, drift=drift, diffusion=1), terminal=np.sin)
    built = True
    return problem


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


# Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@each_verb
def test_a_bar_that_is_asked_for_runs_to_its_end_and_changes_no_bit(verb, capsys):
    assert run(verb, progress=True) == run(verb)
    out, err = capsys.readouterr()
    assert out == ""
    assert f"{verb}: 100%" in err


@each_verb
def test_a_bar_appears_unasked_only_on_a_terminal_and_after_a_while(verb, monkeypatch, clock):
    def shown(stream, seconds, progress=None):
        clock.tick, readings = seconds, set()

        def wait_for_a_report():
            """The core reports at most 20 times a second, by a clock that a test cannot replace."""
            if clock.now not in readings and len(readings) < 3:
                readings.add(clock.now)
                time.sleep(0.06)

        monkeypatch.setattr(sys, "stderr", stream)
        run(verb, with_drift(wait_for_a_report), progress=progress, threads=1)
        return verb in stream.getvalue()

    assert shown(Terminal(), 60)
    assert not shown(Terminal(), 1e-6)
    assert not shown(Terminal(), 60, progress=False)
    assert not shown(io.StringIO(), 60)


# Ctrl-C


@each_verb
@pytest.mark.parametrize("threads", [1, 3])
def test_ctrl_c_stops_a_run_of_hours_and_the_next_call_works(verb, threads):
    expected = run(verb)
    interrupt(lambda: run(verb, paths=200_000, truncation=1e7, grid="regular", threads=threads))
    assert run(verb, threads=threads) == expected


def test_ctrl_c_stops_a_search_for_tol():
    interrupt(lambda: lf.solve(WAVE, tol=1e-7, max_seconds=1e5, rng=1))


def test_ctrl_c_withdraws_the_tasks_that_an_executor_has_not_begun():
    release, futures = threading.Event(), []

    class Stalled(ThreadPoolExecutor):
        def submit(self, *task):
            futures.append(super().submit(release.wait))
            if len(futures) == 3:
                signal.default_int_handler(signal.SIGINT, None)
            return futures[-1]

    with Stalled(1) as pool:
        with pytest.raises(KeyboardInterrupt):
            run("solve", paths=200_000, executor=pool)
        release.set()
    assert futures[1].cancelled()


# Threads and processes


@each_verb
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_runs_after_the_parent_has_used_threads(verb):
    expected = run(verb, threads=3)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(run, (verb,), {"threads": 3}).get(timeout=120) == expected
    assert run(verb, threads=3) == expected


@needs_openmp
@each_verb
def test_threadpoolctl_is_obeyed_unless_threads_is_given(verb):
    seen, company = set(), threading.Event()

    def note():
        seen.add(threading.get_ident())
        if len(seen) > 1:
            company.set()

    with threadpool_limits(1, user_api="openmp"):
        alone = run(verb, with_drift(note))
        assert seen == {threading.get_ident()}
        # Each call waits a little for another thread, which a loaded machine may be slow to start.
        assert run(verb, with_drift(lambda: note() or company.wait(0.05)), threads=2) == alone
        assert len(seen) > 1


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_omp_num_threads_is_obeyed():
    code = """
import os, levyfbsde as lf
count = lambda: len(os.listdir("/proc/self/task"))
before, sde = count(), lf.SDE(0, 1, diffusion=1)
lf.simulate(sde, 4, 50_000), list(lf.batches(sde, 4, 50_000, 9000)), lf.trajectories(sde, 4, 50_000)
lf.solve(lf.FBSDE(sde, lambda x: x), 4, 50_000).simulate(9000)
print(count() - before)
"""
    assert python(code, OMP_NUM_THREADS="1") == "0\n"


def test_several_python_threads_share_one_problem():
    problem, callback = problems.wave(), with_drift(lambda: None)  # their tables are not yet made
    jobs = [(verb, given) for given in (problem, callback) for verb in VERBS] * 2
    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(lambda job: run(*job, threads=2), jobs))
    assert together == [run(*job, threads=1) for job in jobs]


@each_verb
@pytest.mark.parametrize("threads", [1, 3])
def test_a_callbacks_exception_arrives_with_its_traceback(verb, threads):
    def look_up_the_rate():
        raise KeyError("no rate for that day")

    with pytest.raises(KeyError, match="no rate for that day") as caught:
        run(verb, with_drift(look_up_the_rate), threads=threads)
    assert [frame.name for frame in traceback.extract_tb(caught.tb)[-2:]] == ["drift", "look_up_the_rate"]
    assert run(verb, threads=threads) == run(verb)


# Sizes


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_limit_on_memory_is_respected():
    """A test cannot make a control group, and the core's own tests read made-up ones."""
    code = """
import resource, levyfbsde as lf
mapped = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (mapped + 2**26, resource.getrlimit(resource.RLIMIT_AS)[1]))
sde = lf.SDE(0, 1, diffusion=1)
for verb in (lf.simulate, lf.trajectories):
    try:
        verb(sde, 20, 10**6, threads=1)
    except MemoryError as error:
        print(error)
print(sum(len(batch.x) for batch in lf.batches(sde, 20, 10**6, 10**5, threads=1)))
print(lf.solve(lf.FBSDE(sde, lambda x: x), 20, 10**6, scheme="explicit", threads=1).paths)
"""
    simulate, trajectories, *paths = python(code).splitlines()
    assert all(words in simulate for words in ("160.2 MiB", "save_at", "batches"))
    assert "MiB of memory is available" in trajectories
    assert paths == ["1000000", "1000000"]


@each_verb
def test_counts_may_be_whole_floats_or_numpy_scalars(verb):
    expected = run(verb, steps=4, paths=20_000, threads=2)
    assert run(verb, steps=4.0, paths=2e4, threads=2.0) == expected
    assert (
        run(verb, steps=np.uint8(4), paths=np.float32(2e4), threads=np.int64(2), rng=np.int32(1)) == expected
    )


@each_verb
@pytest.mark.parametrize("name", ["steps", "paths", "threads"])
@pytest.mark.parametrize("value", [0, -1, 2.5, np.nan, True, "4"])
def test_what_is_no_count_is_named(verb, name, value):
    with pytest.raises((TypeError, ValueError), match=f"{name} must be .* got {value!r}"):
        run(verb, **{name: value})


@each_verb
@pytest.mark.parametrize(
    "sizes",
    [
        {"steps": 2**32, "paths": 2**32},
        {"steps": 2**53, "paths": 2**53},
        {"steps": 2**11 - 1, "paths": 2**53},
        {"paths": 2**64},
        {"paths": 1e300},
        {"truncation": 1e300},
    ],
    ids=str,
)
def test_sizes_that_overflow_are_refused(verb, sizes):
    with pytest.raises((ValueError, MemoryError), match=r"would take|never finish|too large"):
        run(verb, **sizes)


def test_many_points_are_evaluated_in_parts_that_join_up():
    solution = lf.solve(WAVE, steps=4, paths=5000, rng=1)
    t, x = np.linspace(0, 1, 1100)[:, None], np.linspace(-1, 1, 1000)
    np.testing.assert_allclose(solution.y(t, x)[::157], solution.y(t[::157], x), rtol=1e-13)
    assert solution.y([], 0).shape == (0,)
