"""`max_seconds` covers a whole call, on a clock that moves only as the problem's functions are called."""

import numpy as np
import pytest

import levyfbsde as lf


def test_time_before_the_search_counts(clock):
    def build(a):
        clock.advance(0.3)
        return lf.FBSDE(lf.SDE(a, 1, diffusion=1), np.sin)

    with pytest.raises(ValueError, match=r"max_seconds=1 is too little .* more than \S+ seconds"):
        lf.sensitivities(build, {"a": 0}, tol=0.1, max_seconds=1, rng=1)
    assert clock.now < 1.6


def test_many_parameters_are_refused_after_the_first(clock):
    def build(a):
        clock.advance(0.05)
        return lf.FBSDE(lf.SDE(a.mean(), 1, diffusion=1), np.sin)

    with pytest.raises(ValueError, match=r"1000 derivatives take about \S+ seconds"):
        lf.sensitivities(build, {"a": np.ones(1000)}, tol=0.1, max_seconds=5, rng=1)
    assert clock.now < 2


def test_many_values_are_refused_before_they_are_traced():
    strikes = np.linspace(0, 1, 10**6)[:, None]
    with pytest.raises(ValueError, match=r"1000000 values takes about \S+ seconds"):
        lf.expectation(
            lf.SDE(0, 1, diffusion=1), lambda x: np.maximum(x - strikes, 0), tol=0.1, max_seconds=1
        )


@pytest.mark.parametrize("verb", [lambda p, **o: lf.expectation(p.forward, p.terminal, **o), lf.solve])
def test_jumps_that_never_end_are_refused_and_leave_no_limit_behind(clock, verb):
    births = lf.SDE(1, 30, levy=lf.CompoundPoisson(1, 1), intensity=lambda t, x: x, compensated=False)
    clock.tick = 0.2
    with pytest.raises(ValueError, match="max_seconds=1 is too little"):
        verb(lf.FBSDE(births, lambda x: x), tol=0.1, max_seconds=1, rng=1)
    verb(lf.FBSDE(lf.SDE(0, 1, diffusion=1), np.sin), tol=0.1, rng=1)
