"""The cost of a term of every series, beside what it discards."""

import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np

import levyfbsde as lf
from levyfbsde import _core
from levyfbsde._measures.measure import core_measure

TRUNCATIONS = (10, 100)
CALLS = 1000  # of 512 terms each
ROUNDS = 9


def _measures() -> dict[str, dict[str, lf.Measure]]:
    """By measure, then by series."""

    def each(build: Callable[..., lf.Measure], *series: str) -> dict[str, lf.Measure]:
        return {name: build(series=name) for name in series}

    gamma = ("inverse", "rejection", "thinning", "bondesson")
    stable = ("inverse", "rosinski", "rejection", "thinning")
    density = lf.LevyDensity(lambda e: np.exp(-e) / e**1.5, support=(0, np.inf))
    return {
        "`Gamma(4, 4)`": each(partial(lf.Gamma, 4, 4), *gamma),
        "`VarianceGamma(0.12, 0.2, -0.14)`": each(partial(lf.VarianceGamma, 0.12, 0.2, -0.14), *gamma),
        "`TemperedStable(0.5, 1, 1)`": each(partial(lf.TemperedStable, 0.5, 1, 1), *stable),
        "`CGMY(1, 5, 5, 1.5)`": each(partial(lf.CGMY, 1, 5, 5, 1.5), *stable),
        "`NIG(15, -5, 0.5)`": {"inverse": lf.NIG(15, -5, 0.5)},
        "`InverseGaussian(1, 1)`": {"inverse": lf.InverseGaussian(1, 1)},
        "`Merton(0.4, -0.12, 0.18)`": {"finite": lf.Merton(0.4, -0.12, 0.18)},
        "`Kou(3, 0.2, 25, 10)`": {"finite": lf.Kou(3, 0.2, 25, 10)},
        "`LevyDensity` of `TemperedStable(0.5, 1, 1)`": {"inverse": density},
        "`ShotNoise` of `Gamma(4, 4)`": {
            "bondesson": lf.ShotNoise(lambda r, u: -np.log(u) * np.exp(-r / 4) / 4)
        },
    }


def _take_turns(measures: list[lf.Measure], rounds: int) -> list[float]:
    """CPU time per term on one thread. The series take turns, so that they meet the same load."""
    cuts = [_core.Truncated(core_measure(measure), TRUNCATIONS[-1]) for measure in measures]
    seconds = np.empty((rounds, len(cuts)))
    for seed, column in np.ndindex(seconds.shape):
        start = time.thread_time()
        cuts[column].draw(CALLS, 1, False, seed)
        seconds[seed, column] = time.thread_time() - start
    return (1e9 * seconds.min(axis=0) / (512 * CALLS)).tolist()


@cache
def nanoseconds(rounds: int) -> dict[str, dict[str, float]]:
    """By measure, then by series. It is measured once, so that the report and the table agree."""
    return {
        title: dict(zip(measures, _take_turns(list(measures.values()), rounds), strict=True))
        for title, measures in _measures().items()
    }


def table() -> str:
    """A Markdown table with a row for each series."""
    shares = " | ".join(f"σ²({n}) / σ²(0)" for n in TRUNCATIONS)
    lines = [
        f"| Measure | Series | ns per term | Against the cheapest | {shares} |",
        "|---|---|" + "--:|" * 4,
    ]
    for title, measures in _measures().items():
        costs = list(nanoseconds(ROUNDS)[title].values())
        for row, ((series, measure), cost) in enumerate(zip(measures.items(), costs, strict=True)):
            cells = ["" if row else title, series, f"{cost:.1f}", f"{cost / min(costs):.2f}"]
            cells += [f"{measure.discarded(n) / measure.moment(2):.2g}" for n in TRUNCATIONS]
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
