"""The benchmark's baseline is right, and its report says what was measured. Nothing here is timed."""

import contextlib
import shutil
from pathlib import Path

import numpy as np
import pytest

import levyfbsde as lf
import problems

ROOT = Path(__file__).parents[2]

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(ROOT)
    from bench import measuring, report, rows, sections
    from bench.baselines import with_numpy


def test_the_numpy_baseline_solves_wave():
    # Four standard errors, and the bias of 25 steps.
    error = np.subtract(with_numpy.solve(25, 40_000, 24, seed=1), problems.WAVE)
    assert np.all(abs(error) < [0.015, 0.025, 0.012])


@pytest.mark.parametrize("truncation", [3, 24])
def test_the_numpy_baseline_has_the_law_of_simulate(truncation):
    paths = 40_000
    states, brownian, marks = with_numpy.forward(4, paths, truncation, seed=1)
    with pytest.warns(lf.AccuracyWarning) if truncation == 3 else contextlib.nullcontext():
        ours = lf.simulate(problems.wave().forward, 4, paths, truncation=truncation, rng=1).x[:, -1]
    for sample in (states[-1] - ours, states[-1] ** 2 - ours**2, marks.sum(0), brownian.sum(0) ** 2 - 1):
        assert abs(sample.mean()) < 4 * sample.std() / np.sqrt(paths)


def test_a_row_compares_in_the_direction_of_its_target():
    fast = rows.faster("a", 0.05, "rival", 1.0, 4)
    assert fast.cells() == ["a", "50 ms", "rival: 1 s", "20× as fast", "≥ 4", "yes"]
    dear = rows.costs("b", 3e-9, "rival", 1e-9, 2)
    assert dear.cells() == ["b", "3 ns", "rival: 1 ns", "3× the time", "≤ 2", "NO"]
    assert rows.faster("c", 1.0, "rival", 1.0).met is None
    assert rows.faster("d", np.nan, "rival", 1.0, 1).met is False


def test_jobs_take_turns_after_a_warm_up():
    calls = []

    def job(name):
        return lambda seed: calls.append(f"{name}{seed}") or measuring.Timed(5.0 - seed)

    assert measuring.best(job("a"), job("b"), rounds=2) == [4, 4]
    assert calls == ["a2", "b2", "a0", "b0", "a1", "b1"]


def test_an_averaged_job_gives_the_mean_over_fresh_seeds():
    assert measuring.averaged(measuring.Timed, 3)(2) == measuring.Timed((6 + 7 + 8) / 3)


def test_writing_a_section_keeps_the_others(tmp_path):
    (tmp_path / "bench").mkdir()
    page = Path(shutil.copy(ROOT / "bench" / "results.md", tmp_path / "bench"))
    readme = Path(shutil.copy(ROOT / "README.md", tmp_path))
    before = page.read_text(encoding="utf-8")
    stale, fresh = (rows.faster(what, 1.0, "rival", 3.0, 2, f"A {what} put") for what in ("stale", "fresh"))
    report.write(tmp_path, "scaling", report.Result("first machine", [rows.peak("kept row", 100, 450)]))
    report.write(tmp_path, "wave", report.Result("first machine", [stale]))
    report.write(tmp_path, "wave", report.Result("second machine", [fresh]))

    after = page.read_text(encoding="utf-8")
    assert "| stale |" not in after
    assert "| fresh | 1 s | rival: 3 s | 3× as fast |\n" in after  # with no target
    assert after.index("| fresh |") < after.index("| kept row |")
    assert "`wave`: measured on second machine" in after
    assert "`scaling`: measured on first machine" in after
    assert after.startswith(before.partition("<!-- results -->")[0])
    assert after.endswith(before.partition("<!-- /results -->")[2])
    assert "--:|\n| A fresh put | 1 s | rival: 3 s | 3× |\n<!-- /speed -->" in readme.read_text(
        encoding="utf-8"
    )


def test_a_page_without_markers_is_left_alone(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- table --> and no end")
    with pytest.raises(ValueError, match="markers"):
        report.fill(page, "table", "rows")
    assert page.read_text() == "<!-- table --> and no end"


def test_every_section_has_a_module_and_a_method():
    modules = {path.stem for path in (ROOT / "bench" / "sections").glob("[a-z]*.py")}
    assert modules == set(sections.TITLES)
    page = (ROOT / "bench" / "README.md").read_text(encoding="utf-8")
    assert [name for name in modules if f"\n| `{name}` |" not in page] == []
