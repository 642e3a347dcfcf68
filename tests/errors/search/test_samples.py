"""How samples of coupled levels are pooled."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import levyfbsde as lf
from levyfbsde._errors.search.samples import LevelIndex, Pool, Sample

LEVELS = tuple(LevelIndex(parts) for parts in (16, 8, 4, 2))


def sample(levels, rows):
    paths = rows.shape[1]
    return Sample(levels, rows.mean(axis=1)[None], np.atleast_2d(np.cov(rows))[None] / paths, paths)


@given(st.integers(0, 3), st.integers(2, 200), st.sampled_from([0, 1e-7, 1e-4]))
def test_levels_that_agree_on_every_path_share_all_paths(first, times, apart):
    rng = np.random.default_rng(1)
    few, many = rng.normal(size=1000), rng.normal(size=1000 * times)
    samples = [
        sample(levels, values + apart * rng.normal(size=(len(levels), values.size)))
        for levels, values in ((LEVELS, few), (LEVELS[first:], many))
    ]
    means, both = Pool(samples, LEVELS).means, np.r_[few, many]
    noise = both.size**-0.5
    assert means.values[0] == pytest.approx(both.mean(), abs=0.3 * noise)
    assert np.sqrt(np.diagonal(means.covariances[0])) == pytest.approx(noise, rel=0.1)


def test_a_sample_that_misses_a_rare_difference_does_not_settle_it():
    rng = np.random.default_rng(1)
    few, many = rng.normal(size=(4, 1000)), rng.normal(size=(2, 100_000))
    few[1], many[1] = few[0], many[0] + (np.arange(100_000) < 100)
    means = Pool([sample(LEVELS, few), sample(LEVELS[:2], many)], LEVELS).means
    assert means.values[0, 1] - means.values[0, 0] == pytest.approx(1e-3, rel=0.1)


def test_a_hedge_of_events_that_no_path_meets_adds_no_bias():
    """A jump resets X to -1 or 0. After one to -1, the hedge awaits another, which a small sample lacks."""
    levy = lf.CompoundPoisson(0.01, [0, 1])
    problem = lf.FBSDE(
        lf.SDE(0, 1, jump=lambda t, x, e: e - 1 - x, levy=levy, compensated=False), lambda x: x
    )
    for seed in range(4):
        solution = lf.solve(problem, tol=2e-3, rng=seed)
        assert abs(solution.y0 - np.expm1(-0.01) / 2) < 2 * solution.error.total


def test_samples_with_one_event_each_do_not_pin_the_levels():
    """Each alone has its two levels in a fixed ratio, and only 0 has both ratios."""
    first, second = np.zeros((2, 3, 4096))
    first[:, 0], second[:, 0] = [1, 0.8, 0.5], [1, 1.2, 0]
    samples = [sample(LEVELS[:3], first), sample(LEVELS[:2], second[:2])]
    means = Pool([dataclasses.replace(one, kurtosis=4096) for one in samples], LEVELS[:3]).means
    assert 4096 * means.values[0, 0] == pytest.approx(1, abs=0.5)
    assert 4096 * np.sqrt(means.covariances[0, 0, 0]) > 0.5
