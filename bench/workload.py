"""The sizes that the sections share, and the standard runs of `wave`."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from examples import problems

import levyfbsde as lf

from .measuring import Job

THREADS = 2  # the targets are stated for two
STEPS, PATHS, TRUNCATION = 50, 200_000, 24
OPTIONS = {"threads": THREADS, "progress": False}


@dataclass(frozen=True)
class Workload:
    """A quick workload only shows that everything runs."""

    quick: bool = False

    def paths(self, full: int = PATHS) -> int:
        return max(full // 40, 2000) if self.quick else full

    def rounds(self, full: int) -> int:
        return min(full, 2) if self.quick else full

    def options(self, **changes: Any) -> dict[str, Any]:
        """The standard arguments of a verb."""
        sizes = {"steps": STEPS, "paths": self.paths(), "truncation": TRUNCATION}
        return sizes | OPTIONS | changes

    def simulate(self, sde: lf.SDE | None = None, **changes: Any) -> Job:
        return partial(_seeded, lf.simulate, sde or problems.wave().forward, self.options(**changes))

    def solve(self, problem: lf.FBSDE | None = None, **changes: Any) -> Job:
        return partial(_seeded, _y0, problem or problems.wave(), self.options(**changes))

    def solve_to(self, tol: float, problem: lf.FBSDE | None = None) -> Job:
        return self.solve(problem, steps=None, paths=None, truncation=None, tol=tol)

    def baseline(self, function: Any) -> Job:
        """A function of `baselines`, at the standard sizes."""
        return partial(function, STEPS, self.paths(), TRUNCATION)


def _y0(problem: lf.FBSDE, **options: Any) -> float:
    return lf.solve(problem, **options).y0


def _seeded(verb: Any, problem: Any, options: dict[str, Any], seed: int) -> Any:
    return verb(problem, rng=seed, **options)
