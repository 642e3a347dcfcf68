"""The error model, the pooling of samples and the search's decisions, on made-up measurements."""

import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from levyfbsde._errors.search.error_model import (
    PROBE_QUANTILE,
    QUANTILE,
    Design,
    Probe,
    Rates,
    assess,
    nested,
)
from levyfbsde._errors.search.goals import SMALL_WORK, Ending, Goal
from levyfbsde._errors.search.loop import Search
from levyfbsde._errors.search.planning import Costs, Limits, Measured, decide, variance_share
from levyfbsde._errors.search.sampler import Review
from levyfbsde._errors.search.samples import LevelIndex, Means, Pool, Sample, Source

GRIDS = (LevelIndex(16), LevelIndex(8), LevelIndex(4))
STEPS = np.array([16.0, 8, 4])
SMOOTH, ROUGH = Rates(1.5, 2), Rates(0.5, 2)


def means(values, noise, levels=GRIDS):
    values = np.atleast_2d(values).astype(float)
    return Means(
        levels, values, np.tile(np.diag(np.square(noise * np.ones(len(levels)))), (len(values), 1, 1))
    )


# The error model


@settings(max_examples=60)
@given(
    st.floats(0.3, 3.5), st.sampled_from([-1, 1e-9, 1e9]), st.sampled_from([SMOOTH, ROUGH, Rates(0.75, 1)])
)
def test_any_pure_power_is_measured_and_extrapolated(rate, size, expected):
    found = assess(means(size * (3 + STEPS**-rate), 0), Design(GRIDS, expected))
    assert abs(found.value[0] - 3 * size) <= found.error.total[0]
    assert found.rates.slowest - 1 / 16 <= rate + 0.15
    assert found.rates.fastest + 1 / 16 >= rate - 0.15


def test_the_expected_rate_leaves_a_small_part_of_the_bias():
    many, few = (assess(means(STEPS**-2, 0), Design(GRIDS, SMOOTH, intervals=n)) for n in (4, 1))
    assert many.error.total < 0.25 * 16.0**-2 < few.error.total < 0.75 * 16.0**-2


@pytest.mark.parametrize(
    ("biases", "noise", "expected"),
    [
        ([-5.2e-4, -2.6e-4, 1.35e-3], [1e-4, 6e-4, 2e-4], ROUGH),  # as in `cir_bond`, where it changes sign
        ([-0.24, -0.75, -1.4], [0.01, 0.01, 0.01], Rates(1, 2)),  # it levels off on the coarsest grid
    ],
)
def test_a_bias_that_is_not_yet_a_power_is_covered(biases, noise, expected):
    found = assess(means(biases, np.array(noise)), Design(GRIDS, expected))
    assert abs(found.value) < found.error.total


@pytest.mark.parametrize(("expected", "second"), [(SMOOTH, 3), (SMOOTH, 1.5), (ROUGH, 1), (ROUGH, 3)])
@pytest.mark.parametrize("share", [-0.1, 0.1, 0.5, 3])
@pytest.mark.parametrize("ratio", [2, 4])
def test_a_second_power_is_covered(expected, second, share, ratio):
    grids, lengths = (LevelIndex(ratio**2), LevelIndex(ratio), LevelIndex(1)), float(ratio) ** np.arange(3)
    found = assess(means(lengths**2 + share * lengths**second, 0, grids), Design(grids, expected))
    assert abs(found.value) <= found.error.total


@pytest.mark.parametrize(
    ("rate", "expected"), [(2, SMOOTH), (1.5, SMOOTH), (2, ROUGH), (1, ROUGH), (0.5, ROUGH)]
)
@pytest.mark.parametrize("bias", [0, 1, 5, 30])
def test_coverage_in_noise(rate, expected, bias):
    values = bias * (STEPS / 16) ** -rate + np.random.default_rng(1).normal(size=(2000, 3))
    found = assess(means(values, 1), Design(GRIDS, expected))
    assert np.mean(abs(found.value) <= found.error.total) > 0.95


def test_a_slow_rate_counts_until_the_data_rule_it_out():
    unclear, clear = (assess(means(size * STEPS**-2, 1), Design(GRIDS, ROUGH)) for size in (10, 1000))
    assert unclear.rates.slowest == 0.5
    assert unclear.error.total > 1.5 * assess(means(10 * STEPS**-2, 1), Design(GRIDS, SMOOTH)).error.total
    assert clear.rates.slowest > 1.3


def test_probes_and_a_known_floor():
    base, lower, poorer = LevelIndex(4), LevelIndex(4, depth=-2), LevelIndex(4, richness=-1)
    design = Design((base,), None, Probe(base, lower, 1 / 15), Probe(base, poorer, 1))
    found = assess(means([1, 0.7, 1.1], 1e-3, design.levels), design)
    np.testing.assert_allclose(np.ravel(found.error), [QUANTILE * 1e-3, 0, 0.02, 0.1, 0], rtol=0.01)
    agreeing = means([1, 1, 1], 1e-3, design.levels)
    doubts = PROBE_QUANTILE * math.sqrt(2) * np.array([1 / 15, 1])
    assert assess(agreeing, design).error.total == pytest.approx(1e-3 * math.hypot(QUANTILE, *doubts))
    assert assess(agreeing, design).error.regression > 0
    assert assess(agreeing, design, least_regression=0.3).error.regression == 0.3


def test_a_reward_is_exact_and_its_error_is_what_going_on_could_gain():
    going_on, design = means(1 - 1 / STEPS, 1e-5), Design(GRIDS, Rates(0.5, 1))
    far, near = (assess(going_on, design, least_value=reward) for reward in (1.5, 0.97))
    assert (far.value, far.error.total, far.standard_error) == (1.5, 0, 0)
    assert near.value == 0.97
    assert 0.03 < near.error.total < 0.03 + 1 / 16  # the gain, and less than the extrapolation


# Samples


def sample(levels, paths):
    """`paths` has a row for each level."""
    count = paths.shape[1]
    return Sample(levels, paths.mean(axis=1)[None], np.atleast_2d(np.cov(paths, ddof=0))[None] / count, count)


def test_samples_join_as_their_paths_do():
    paths = np.random.default_rng(1).exponential(size=(3, 500))
    joined, whole = sample(GRIDS, paths[:, :100]).joined(sample(GRIDS, paths[:, 100:])), sample(GRIDS, paths)
    np.testing.assert_allclose(joined.values, whole.values)
    np.testing.assert_allclose(joined.covariances, whole.covariances)


def test_a_cheap_level_is_a_control_variate_and_gets_the_paths():
    pair, covariance = GRIDS[:2], np.array([[1, 0.99], [0.99, 1]])
    both = Sample(pair, np.array([[5.1, 3.1]]), covariance[None] / 100, 100)
    pool = Pool([both, Sample(pair[1:], np.array([[3.0]]), np.full((1, 1, 1), 1e-9), 10**9)], pair)
    assert pool.means.values[0, 0] == pytest.approx(5.1 - 0.99 * 0.1)
    assert pool.means.covariances[0, 0, 0] == pytest.approx((1 - 0.99**2) / 100, rel=1e-3)
    paths = (
        Pool([both], pair)
        .allocate(0, np.array([[1.0, 0]]), {Source(pair): 11, Source(pair[1:]): 1}, 1e6)
        .paths
    )
    # Giles's rule: in proportion to the root of variance over cost.
    assert paths[Source(pair[1:])] / paths[Source(pair)] == pytest.approx(
        math.sqrt(0.98 * 11 / 0.02), rel=0.25
    )


def test_a_sample_that_met_no_rare_path_is_not_taken_for_exact():
    one = GRIDS[:1]
    hits = Sample(GRIDS[:2], np.full((1, 2), 1e-3), np.eye(2)[None] * 1e-3 / 1e5, 10**5)
    pool = Pool([hits, Sample(one, np.zeros((1, 1)), np.zeros((1, 1, 1)), 500)], GRIDS[:2])
    assert pool.means.values[0, 0] == pytest.approx(1e-3, rel=0.03)


# Decisions

LIMITS = Limits(least_parts=8, most_parts=1024, most_depth=10, most_richness=3, most_halvings=8)
PILOT = Measured(
    LevelIndex(16, scale=10**5),
    time=0,
    truncation=0,
    regression=0,
    noise=2,
    rate=2,
    work=1e7,
    variances=(1, 1, 1),
)


def costs(level):
    return Costs(100.0 * level.parts, 1e5 * level.parts * 2**level.richness)


def plan(left=math.inf, limits=LIMITS, **changes):
    return decide(dataclasses.replace(PILOT, **changes), 1, left, limits, costs)


def test_noise_calls_for_paths():
    assert plan().level == PILOT.level
    assert plan().needed == pytest.approx(3e7)
    assert plan().work == pytest.approx(3e7, rel=0.2)
    assert plan(left=1e6).work == 1e6
    assert plan(noise=30).level.scale > PILOT.level.scale
    assert plan(noise=30, level=LevelIndex(16)).level.scale == 0  # of a verb that has no fit


@pytest.mark.parametrize(
    ("bias", "size"),
    [("time", "parts"), ("truncation", "depth"), ("regression", "richness"), ("difference", "halvings")],
)
def test_a_bias_calls_for_its_own_remedy(bias, size):
    level = plan(**{bias: 1.5}).level
    assert [name for name in LevelIndex._fields if getattr(level, name) > getattr(PILOT.level, name)] == [
        size
    ]


def test_a_slow_rate_calls_for_more_steps():
    assert plan(time=1, rate=0.5).level.parts > plan(time=1, rate=2).level.parts


def test_a_bias_that_cannot_be_lowered_ends_the_search():
    assert plan(regression=20, limits=LIMITS._replace(most_richness=0)) is None


def test_no_fit_is_begun_that_the_work_cannot_finish():
    assert plan(time=5, left=1e6).level == PILOT.level


def test_the_variance_of_finer_grids():
    assert variance_share((1 + 1, 1 + 4, 1 + 16), 1) == pytest.approx(1.25 / 2)
    assert variance_share((1, 2, 4), 2) == pytest.approx(1 / 4)


# The whole search


class MadeUp:
    """The true value is 1. Paths share half of their variance among the levels."""

    controlled = 1
    takes_sobol = False
    limits = LIMITS._replace(most_parts=2**13)

    def __init__(self, rate, expected):
        self.rate, self.expected, self.work = rate, expected, 0.0

    def first_levels(self):
        return [LevelIndex(16), LevelIndex(8), LevelIndex(4)]

    def design(self, level):
        grids = nested(level, 8)
        return Design(grids, self.expected, Probe(grids[2], grids[2]._replace(depth=level.depth - 2), 1 / 15))

    def path_cost(self, level):
        return 50.0 * level.parts + 20 * 2**level.depth

    def fit_cost(self, level):
        return 0.0

    def prepare(self, design, report):
        return 0.0

    def review(self, design):
        return Review()

    def sample(self, requests, rounds):
        return [self._sample(*request) for request in requests]

    def _sample(self, group, paths, seed, points):
        self.work += paths * sum(map(self.path_cost, group))
        exact = [
            1 + 0.3 * level.parts**-self.rate + level.parts**-3.0 + 0.02 * 4.0**-level.depth
            for level in group
        ]
        covariance = (1 + np.eye(len(group))) / (2 * paths)
        return Sample(
            group,
            np.random.default_rng(seed).multivariate_normal(exact, covariance, 1),
            covariance[None],
            paths,
        )


def search(sampler, goal, seed=1):
    trial, ending = Search(sampler, goal, seed, None, 0.0).run()
    return trial.assessment.value[0], trial.assessment.error.total[0], ending


@pytest.mark.parametrize(("rate", "expected"), [(2, SMOOTH), (1, Rates(1, 2)), (0.5, ROUGH)])
@pytest.mark.usefixtures("clock")
def test_the_tolerance_holds_and_is_not_bought_with_width(rate, expected):
    values, errors, endings = zip(
        *(search(MadeUp(rate, expected), Goal(rtol=3e-3), seed) for seed in range(20)), strict=True
    )
    misses = abs(np.array(values) - 1)
    assert set(endings) == {Ending.MET}
    assert max(errors) < 3e-3 * 1.003
    assert np.mean(misses <= errors) >= 0.9
    assert np.median(errors) < 5 * np.sqrt(np.mean(misses**2))


@pytest.mark.usefixtures("clock")
def test_without_a_tolerance_the_work_is_fixed():
    sampler = MadeUp(2, SMOOTH)
    assert search(sampler, Goal())[2] is Ending.SPENT
    assert 0.9 * SMALL_WORK < sampler.work < 1.05 * SMALL_WORK
