"""The searches that give a call's derivatives, and the time that each may take."""

import contextlib
import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ... import _core
from ..._support import deadline
from ..._support.arguments import Floats
from ..._support.progress import Report
from ..search.goals import Goal, warnings_of
from ..search.loop import Search
from .adjoint import Adjoint
from .bumps import Bump, first_bump
from .differences import DifferenceSampler, Offsets
from .parameters import Parameters
from .pilot import step_heights
from .sweeps import AdjointSampler
from .variants import Built, Variant

Key = tuple[int, ...]  # the entries, rising, in which a derivative is taken

_SURE = 2  # times the limit: a forecast from the first searches that the others will not undo
_FORECAST = 8  # calls of `build`, from which the time of all is foreseen
_MOST_QUANTITIES = 2**13  # of one search, whose batches then take about 100 MB


@dataclasses.dataclass
class Searches:
    """`found` has rows of the values, standard errors and errors of each derivative, over the outputs."""

    parameters: Parameters
    centre: Variant
    goal: Goal
    start: float
    report: Report
    executor: Any
    pilots: str  # what cannot be cut short
    found: dict[Key, Floats] = dataclasses.field(default_factory=dict)
    warnings: list[str] = dataclasses.field(default_factory=list)
    _bumps: dict[int, Bump] = dataclasses.field(default_factory=dict)

    def share(self, searches: float) -> tuple[Goal, float]:
        """Of the time that is left, and the time now."""
        now = time.monotonic()
        left = max(1 - (now - self.start) / self.goal.seconds, 0)
        return dataclasses.replace(self.goal, share=left / searches), now

    def _forecast(self, began: float, count: int, done: int) -> None:
        """Refuses the call if the rest of so many tasks cannot end in time."""
        needed = began - self.start + (time.monotonic() - began) / done * count
        if needed > _SURE * deadline.longest(self.goal.seconds):
            deadline.refuse(self.goal.seconds, f"{self.pilots} take about {needed:.2g} seconds")

    def adjoint(self, entries: Sequence[int]) -> Adjoint | None:
        def forecast(count: int) -> Callable[[int], None]:
            began = time.monotonic()
            return lambda done: self._forecast(began, count, done) if done >= _FORECAST else None

        return Adjoint.of(self.parameters, self.centre, entries, forecast)

    def by_adjoint(self, adjoint: Adjoint, shares: float) -> None:
        """In one of so many `shares` of the time. It leaves out the entries that no path responds to."""
        entries = [entry for entry, slopes in adjoint.slopes.items() if slopes.places.size]
        self.found |= {
            (entry,): np.zeros((3, self.centre.outputs)) for entry in adjoint.slopes.keys() - set(entries)
        }
        if not entries or (adjoint.needs_fit and adjoint.leaves_paths(self.report)):
            return
        outputs = range(self.centre.outputs)
        count = min(math.ceil(len(entries) * len(outputs) / _MOST_QUANTITIES), len(entries))
        for first in range(count):
            own, (goal, start) = entries[first::count], self.share(shares * count - first)
            sampler = AdjointSampler(adjoint, own, [self.parameters.names[entry] for entry in own], goal)
            with contextlib.suppress(_core.NumericalError):  # paths that ignore the domain may blow up
                self._search(
                    sampler, [((entry,), output) for output in outputs for entry in own], goal, start
                )
        for entry in entries:
            if (entry,) in self.found and not self.found[entry,].any():
                del self.found[entry,]

    def by_differences(self, keys: Sequence[Key]) -> None:
        """A second derivative in one entry brings the first."""
        began = time.monotonic()
        for done, key in enumerate(keys):
            if done:  # searches keep to their shares if they can, so these were as short as they get
                self._forecast(began, len(keys), done)
            self._difference(key, *self.share(len(keys) - done))

    def _difference(self, key: Key, goal: Goal, start: float) -> None:
        entries, centre = tuple(dict.fromkeys(key)), self.centre
        keys = [key] if len(entries) == len(key) else [entries, key]

        @functools.cache
        def built(offsets: Offsets) -> Built:
            return self.parameters.built(dict(zip(entries, offsets, strict=True)))

        @functools.cache
        def variant_at(offsets: Offsets) -> Variant:
            variant = centre.moved(built(offsets)) if any(offsets) else centre
            if variant.shape != centre.shape or type(variant) is not type(centre):
                raise TypeError(
                    f"build must give values of one shape, but gave {centre.shape}, and {variant.shape} when "
                    f"{self.parameters.name(entries[0])} had moved"
                )
            return variant

        def along(entry: int, offset: float) -> Variant:
            return variant_at(tuple(offset * (one == entry) for one in entries))

        bumps = [self._bump(entry, functools.partial(along, entry)) for entry in entries]
        if any(bump.kinked for bump in bumps):
            self.found |= dict.fromkeys(keys, np.full((3, centre.outputs), [[np.nan], [np.inf], [np.inf]]))
            return
        widest = tuple(bump.size * max(bump.stencil.first, key=abs) for bump in bumps)
        more, rates = (
            centre.hidden_times(variant_at(widest)),
            centre.hierarchy.rates or variant_at(widest).rates,
        )
        # The steps may have no bias at this value alone, as where a rate of reversion is 0.
        if more or rates != centre.hierarchy.rates:
            centre, former = centre.refined(rates, None, more), centre
            centre.prepare((), former, None)
            variant_at.cache_clear()
        quantities = list(itertools.product(keys, range(centre.outputs)))
        self._search(DifferenceSampler(variant_at, bumps, len(keys) > 1), quantities, goal, start)

    @functools.cached_property
    def _steps(self) -> Floats:
        return step_heights(self.centre)

    def _bump(self, entry: int, variant_at: Callable[[float], Variant]) -> Bump:
        if entry in self._bumps:
            return self._bumps[entry]
        name, value = self.parameters.name(entry), float(self.parameters.values[entry])
        try:
            bump = self._bumps[entry] = first_bump(variant_at, value, self._steps, self.report)
        except (ValueError, ArithmeticError) as error:
            error.add_note(f"in a problem whose {name} was moved slightly from {value!r}")
            raise
        if bump.kinked:
            self.warnings.append(
                f"y0 has a kink or a step at {name}={value!r}, so its derivative there is NaN; move {name} "
                "to one side"
            )
        return bump

    def _search(
        self,
        sampler: DifferenceSampler | AdjointSampler,
        quantities: Sequence[tuple[Key, int]],
        goal: Goal,
        start: float,
    ) -> None:
        """Each quantity is a derivative of an output."""
        trial, ending = Search(
            sampler, goal, self.centre.options.seed, self.report, start, self.executor
        ).run()
        found, error = trial.assessment, trial.assessment.error.total
        if goal.tol is not None and not trial.unsure[trial.worst]:
            # One far smaller than the others is within tol, but its own few paths cannot say by how much.
            error = np.where(trial.unsure, np.maximum(error, goal.tol), error)
            trial = trial._replace(unsure=np.zeros_like(trial.unsure))
        for (key, output), *parts in zip(quantities, found.value, found.standard_error, error, strict=True):
            known = self.found.setdefault(key, np.full((3, self.centre.outputs), np.inf))
            if not known[2, output] < parts[2]:  # a second derivative brings the first once more
                known[:, output] = parts
        key, output = quantities[trial.worst]
        index = [int(i) for i in np.unravel_index(output, self.centre.shape)]
        order, of = ("first", "second")[len(key) - 1], f" of y0{index}" * bool(index)
        what = f"the {order} derivative{of} in {' and '.join(dict.fromkeys(map(self.parameters.name, key)))}"
        self.warnings += warnings_of(goal, trial, ending, what) + sampler.hierarchy.doubts(
            trial.design.grids[0]
        )
