"""Levels and references, the Study, and bad input."""

import dataclasses
import pickle
import subprocess
import sys

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure

import levyfbsde as lf
import problems
from clocks import interrupt

mpl.use("Agg")

SINE = problems.sine()
FORWARD = SINE.forward
BROWNIAN = lf.SDE(x0=0, T=1, diffusion=1)


@pytest.fixture(scope="module")
def study():
    return lf.convergence(SINE, [8, 2, 4], [12, 4, 8], 2000, exact=problems.sine_exact, rng=1)


@pytest.mark.parametrize(
    ("steps", "truncation", "exact", "finer", "higher"),
    [
        ([2, 4], 8, None, True, False),
        (4, [4, 8], None, False, True),
        (np.array([2, 4]), range(4, 9, 4), None, True, True),
        (4, 8, None, True, True),
        ([2, 4], 8, problems.sine_exact, True, True),
        (4, [4, 8], problems.sine_exact, True, True),
    ],
)
def test_the_reference_refines_what_varies(steps, truncation, exact, finer, higher):
    result = lf.convergence(SINE if exact else FORWARD, steps, truncation, 500, exact=exact, rng=1)
    assert result.reference_steps == (32 if finer else 4)
    share = FORWARD.levy.discarded(result.reference_truncation) / FORWARD.levy.discarded(8)
    assert share < 0.01 if higher else share == 1
    assert len(result.steps) == len(result.truncation) == max(np.size(steps), np.size(truncation))


def test_a_truncation_of_none_is_chosen_and_reported():
    result = lf.convergence(FORWARD, [2, 4], None, 1000, rng=1)
    assert result.truncation.tolist() == [result.reference_truncation] * 2
    assert FORWARD.levy.discarded(result.reference_truncation) < 1e-3 * FORWARD.levy.moment(2)


def test_a_close_reference_and_few_paths_are_reported():
    assert lf.convergence(FORWARD, [2, 16], 8, 2000, reference_steps=32, rng=1).limits == ((), ("reference",))
    slow = lf.CGMY(C=1, G=5, M=5, Y=1.7).process(1)  # 32 times the terms still discard half the variance
    assert lf.convergence(slow, 1, [4], 1000, rng=1).limits == (("reference",),)
    assert lf.convergence(FORWARD, [2], 8, 200, p=40, rng=1).limits == (("sampling",),)


def test_levels_keep_their_order(study):
    assert study.steps.tolist() == [8, 2, 4]
    assert study.bound.tolist() == [
        lf.error_bound(FORWARD.levy, *level) for level in ((8, 12), (2, 4), (4, 8))
    ]
    assert np.argsort(study.errors["total"]).tolist() == [0, 2, 1]
    assert list(study.errors) == list(study.standard_errors) == ["x", "y", "z", "gamma", "total"]


def test_rates_are_slopes(study):
    for key, errors in study.errors.items():
        assert study.rate(key) == pytest.approx(np.polyfit(np.log(study.steps), np.log(errors), 1)[0])
    assert study.rate() == study.rate("total")
    cut = lf.convergence(FORWARD, 4, [2, 4, 6], 500, rng=1)
    assert cut.rate() == pytest.approx(np.polyfit(np.log([2, 4, 6]), np.log(cut.errors["x"]), 1)[0])
    with pytest.raises(ValueError, match="k must be one of 'x', got 'y'"):
        cut.rate("y")


def test_the_table(study):
    title, header, first, _, _, rates, *_ = repr(study).splitlines()
    assert "2,000 paths, against the exact solution along 64 steps" in title
    assert header.split() == ["steps", "truncation", "bound", "x", "y", "z", "gamma", "total"]
    assert first.split()[:2] == ["8", "12"]
    assert f"{study.errors['z'][0]:.2e}" in first
    assert rates.split()[-1] == f"{study.rate():.2f}"


def test_a_study_is_immutable_and_pickles(study):
    copy = pickle.loads(pickle.dumps(study))
    assert repr(copy) == repr(study)
    for each in (study, copy):
        with pytest.raises(dataclasses.FrozenInstanceError):
            each.p = 3
        with pytest.raises(TypeError):
            each.errors["x"] = 0
        for array in (each.errors["y"], each.standard_errors["y"], each.steps, each.bound):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0


def test_the_plot(study):
    ax = Figure().subplots()
    assert study.plot(ax=ax) is ax
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_xlabel()) == ("log", "log", "steps")
    np.testing.assert_array_equal(ax.containers[-1].lines[0].get_ydata(), study.errors["total"][[1, 2, 0]])
    nothing = lf.convergence(BROWNIAN, [1, 2], None, 10, rng=1).plot(Figure().subplots())
    nothing.figure.draw_without_rendering()
    assert not nothing.containers


def test_threads_change_no_bit():
    one, three = (lf.convergence(SINE, [2, 4], [4, 8], 2100, p=3, rng=2, threads=n) for n in (1, 3))
    for key in one.errors:
        assert one.errors[key].tolist() == three.errors[key].tolist()
        assert one.standard_errors[key].tolist() == three.standard_errors[key].tolist()


def test_an_untraced_exact_solution_gives_the_same_errors(study):
    def exact(t, x):
        return problems.sine_exact(t, np.interp(np.asarray(x, float), [-99, 99], [-99, 99]))

    with pytest.warns(lf.PerformanceWarning) as caught:
        called = lf.convergence(SINE, [8, 2, 4], [12, 4, 8], 2000, exact=exact, rng=1)
    assert caught[0].filename == __file__
    np.testing.assert_allclose(called.errors["total"], study.errors["total"], rtol=1e-9)


def test_memory_does_not_grow_with_the_reference():
    script = """
import resource, sys
import levyfbsde as lf
problem = lf.FBSDE(lf.SDE(x0=0, T=1, diffusion=1), terminal=lambda x: x**2)
for steps in (32, 2**15):
    lf.convergence(problem, [4], None, 512, reference_steps=steps, rng=1, threads=1)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""
    coarse, fine = map(int, subprocess.check_output([sys.executable, "-c", script]).split())
    assert fine - coarse < 2**24  # the reference's paths would take 2**27 bytes


def test_the_progress_bar(capsys):
    lf.convergence(SINE, [2], 4, 500, progress=True, rng=1)
    assert "convergence: 100%" in capsys.readouterr().err


def test_an_interrupt_stops_a_run_that_would_take_hours():
    interrupt(lambda: lf.convergence(FORWARD, [1024], 8, 10**9, rng=1))


HEAVY = lf.LevyDensity(lambda e: e**-4.0, support=(1, np.inf))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"steps": [10, 15]}, ValueError, r"steps must nest, but 10 does not divide .* 15.*\[10, 20\]"),
        ({"steps": []}, ValueError, r"steps must be a number, or a list .* got \[\]"),
        ({"steps": [4, 0]}, ValueError, r"steps\[1\] must be a whole number of at least 1, got 0"),
        ({"steps": None}, TypeError, "steps must be a real number, got None"),
        ({"truncation": [4, -1]}, ValueError, r"truncation\[1\] must be positive, got -1"),
        ({"truncation": [4, 8, 16]}, ValueError, "in pairs, but have 2 and 3 entries"),
        ({"truncation": 1e13}, ValueError, "lower the truncation"),
        ({"problem": BROWNIAN, "truncation": [1, 2]}, ValueError, "no jumps to cut: pass None"),
        ({"p": 1.5}, ValueError, "p must be at least 2, got 1.5"),
        ({"p": np.inf}, ValueError, "p must be finite"),
        ({"problem": lf.SDE(x0=0, T=1, levy=HEAVY), "p": 4}, ValueError, "p=4 needs a finite .* lower p"),
        ({"paths": 1}, ValueError, "paths must be a whole number of at least 2, got 1"),
        ({"reference_steps": 6}, ValueError, "reference_steps must be a multiple of .* 4, .* got 6"),
        ({"reference_truncation": 4}, ValueError, "reference_truncation must be at least .* 8, got 4"),
        ({"reference_steps": 2**50}, MemoryError, "use fewer steps"),
        ({"truncation": [4, 8], "small_jumps": "gaussian"}, ValueError, 'set small_jumps="drop"'),
        ({"small_jumps": "keep"}, ValueError, "small_jumps must be one of"),
        ({"grid": "adapted"}, ValueError, "grid must be one of"),
        ({"scheme": "euler"}, ValueError, "scheme must be one of"),
        ({"problem": FORWARD.levy}, TypeError, r"SDE or an FBSDE.*levy.process\(T\)"),
        ({"problem": FORWARD, "exact": problems.sine_exact}, ValueError, "pass an FBSDE, or leave exact out"),
        ({"exact": 3}, TypeError, "exact must be a function"),
        ({"exact": lambda t, x: x}, ValueError, r"exact must return the tuple \(y, z, gamma\)"),
        ({"exact": lambda t, x: (np.log(x), x, x)}, lf.NumericalError, "exact gave nan at t = "),
    ],
)
def test_bad_input(changes, error, message):
    with pytest.raises(error, match=message):
        lf.convergence(
            **{"problem": SINE, "steps": [2, 4], "truncation": 8, "paths": 500, "rng": 1, **changes}
        )
