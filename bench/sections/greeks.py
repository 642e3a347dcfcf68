"""All first derivatives: their cost beside the value's, the time to a tolerance, `jax.grad`, and coverage."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from examples import greek_cases
from examples.greek_cases import Case

import levyfbsde as lf
from levyfbsde._errors.search.goals import Goal
from levyfbsde._errors.search.hierarchy import Stepping
from levyfbsde._errors.search.samples import LevelIndex, Request
from levyfbsde._errors.sensitivities.adjoint import Adjoint
from levyfbsde._errors.sensitivities.parameters import Parameters
from levyfbsde._errors.sensitivities.sweeps import AdjointSampler
from levyfbsde._errors.sensitivities.variants import Options, Variant
from levyfbsde._simulation.means import Averaging, Sizes
from levyfbsde._verbs.expectation import observe

from ..baselines import greeks_with_jax
from ..rows import Row, costs, duration, faster
from ..workload import Workload

_QUICK = 10  # times the tolerances
_SEEDS = 20
_MOST_SECONDS = {"bates_greeks": 30}  # and 5 for the others
_QUANTILE = 1.96
_DERIVATIVES = "To that error in the derivatives, against `jax.grad`"
_RIVAL_STEPS = 8, 64  # on which its bias and its speed are measured


def _cpu(job: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    found = job()
    return time.process_time() - start, found


def _same_paths(what: str, case: Case, steps: int, paths: int) -> Iterator[Row]:
    """No public verb takes derivatives at given sizes, so this calls the jobs that a search does."""
    parameters = Parameters(
        case.build, case.at, lambda one: one if isinstance(one, lf.FBSDE) else observe(*one)
    )
    centre = Variant.of(
        parameters.built({}), Options(Stepping(2, "regular", "auto", None), None, 2**30, 0, 1)
    )
    entries = range(parameters.values.size)
    setting_up, adjoint = _cpu(
        lambda: Adjoint.of(parameters, centre, entries, lambda count: lambda done: None)
    )
    sampler = AdjointSampler(adjoint, entries, parameters.names, Goal())
    hierarchy = sampler.hierarchy
    level = LevelIndex(hierarchy.intervals.parts_for(steps))
    sizes, levels = (
        Sizes(1, paths, None, "auto", "regular", 0, 2),
        [(level.parts, hierarchy.truncations.at(0))],
    )
    jobs = (
        sampler.job(Request((level,), paths, 0)),
        Averaging(centre.observation, sizes, levels, hierarchy.intervals.nodes),
    )
    both, alone = np.min(
        [[_cpu(lambda job=job: job.run(1, None))[0] for job in jobs] for _ in range(3)], axis=0
    )
    what = f"{what}: {len(entries):,} derivatives, set up in {duration(setting_up)}"
    yield costs(what, both, "the value on the same paths", alone, 5)


class _Runs(NamedTuple):
    seconds: float  # the median
    within: list[bool]


def _runs(case: Case, seeds: int, scale: float) -> _Runs:
    exact, seconds, within = case.gradient(), [], []
    options = {name: scale * value for name, value in case.accuracy.items()} | {
        "threads": 1,
        "progress": False,
    }
    for seed in range(seeds):
        with warnings.catch_warnings(action="error", category=lf.AccuracyWarning):
            taken, found = _cpu(lambda seed=seed: lf.sensitivities(case.build, case.at, rng=seed, **options))
        values, errors = greek_cases.flat(found)
        seconds.append(taken)
        within.extend(abs(values - exact) <= errors + 1e-7)
    return _Runs(float(np.median(seconds)), within)


def _coverage(what: str, within: list[bool]) -> Row:
    return Row(
        what, f"{len(within):,} derivatives", "their stated errors", 100 * np.mean(within), "{}% within", 94
    )


def _gradients(gradient: Any, parameters: Any, batches: int) -> tuple[float, np.ndarray, np.ndarray]:
    """The seconds for a path, and the mean and the deviation of one. Compiling is left out."""
    keys, parameters = list(jax.random.split(jax.random.key(0), batches)), jax.numpy.asarray(parameters)
    gradient(parameters, keys[0]).block_until_ready()
    seconds, found = _cpu(lambda: np.array([gradient(parameters, key) for key in keys]).reshape(batches, -1))
    batch = greeks_with_jax.BATCH
    return seconds / batches / batch, found.mean(axis=0), found.std(axis=0) * np.sqrt(batch)


def _jax_basket(case: Case, tol: float, batches: int) -> Iterator[tuple[str, str, float]]:
    """Its value needs far more paths than its gradient."""
    total, parameters = 0.0, np.array(list(case.at.values()))
    for what, function in (
        (_DERIVATIVES, greeks_with_jax.basket),
        ("With the value too", greeks_with_jax.basket_value),
    ):
        seconds, _, deviations = _gradients(function, parameters, batches // 4)
        paths = (_QUANTILE * deviations.max() / tol) ** 2
        yield what, f"JAX, {paths / 1e6:.2g} million paths", (total := total + paths * seconds)


def _jax_buckets(case: Case, tol: float, batches: int) -> Iterator[tuple[str, str, float]]:
    """At the number of steps that is quickest, with a bias in 1 / N."""
    (few, many), surface = _RIVAL_STEPS, case.at["volatility"]
    _, means, deviations = _gradients(greeks_with_jax.local_volatility(few), surface, batches)
    biases = np.maximum(
        abs(means - case.gradient()) - deviations / np.sqrt(batches * greeks_with_jax.BATCH), 0
    )
    seconds, _, deviations = _gradients(greeks_with_jax.local_volatility(many), surface, batches // 4)
    steps = np.arange(few, 4096, 4)
    left = np.maximum(tol - biases * few / steps[:, None], 1e-9)
    paths = np.max((_QUANTILE * deviations / left) ** 2, axis=1)
    best = np.argmin(paths * steps)
    rival = f"JAX, {paths[best] / 1e6:.2g} million paths of {steps[best]} steps"
    yield _DERIVATIVES, rival, paths[best] * steps[best] * seconds / many


def path_costs(work: Workload) -> Iterator[Row]:
    paths = work.paths(2**17)
    for rows, columns in ((2, 5), (10, 10), (25, 40)):
        case = greek_cases.vega_buckets(rows, np.linspace(60, 150, columns))
        yield from _same_paths("A call under a surface", case, 64, paths)
    for d in (5, 50):
        yield from _same_paths(f"A basket of {d}", greek_cases.basket_greeks(d), 4, 25 * paths // d)
    yield from _same_paths("Bates's model", greek_cases.bates_greeks(), 32, paths)


def measure(work: Workload) -> Iterator[Row]:
    yield from path_costs(work)
    scale, rivals = _QUICK if work.quick else 1, {"basket_greeks": _jax_basket, "vega_buckets": _jax_buckets}
    for name, make in greek_cases.TIMED.items():
        case, seeds = make(), work.rounds(_SEEDS)
        seconds, within = _runs(case, seeds, scale)
        yield Row(
            f"`{name}` to its tolerance",
            duration(seconds),
            "",
            seconds,
            "{} s",
            at_most=_MOST_SECONDS.get(name, 5),
        )
        yield _coverage(f"Over {seeds} seeds", within)
        races = (
            rivals[name](case, scale * case.accuracy["tol"], 40 if work.quick else 600)
            if name in rivals
            else ()
        )
        for what, rival, theirs in races:
            yield faster(what, seconds, rival, theirs, 5)
    seeds = work.rounds(5)
    within = [one for make in greek_cases.KINDS.values() for one in _runs(make(), seeds, 2 * scale).within]
    yield _coverage(f"{len(greek_cases.KINDS)} other kinds of problem, over {seeds} seeds", within)
