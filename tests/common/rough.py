"""Rough problems with known answers. `problem(number)` builds one, and `attempt` gives it to the library.

The kinds take turns, so a new kind changes what each number stands for. In any 16 turns a kind meets every
combination of a kink, a correlation, a rare event and the verb, as far as it has those. Horizons, lengths,
values, rates, widths and distances are each drawn over four decades. No answer comes from the library.
"""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

import levyfbsde as lf
import rough_paths
import rough_scales
from rough_parts import Draw, Model, in_units, with_second_component

KINDS = {kind.__name__: kind for kind in rough_scales.KINDS + rough_paths.KINDS}
TRAITS = "kinked", "correlated", "rare", "expectation"
STRIDE = 7  # through the combinations of traits: odd, and such that the first few turns differ in all
# A tolerance as a share of one path's spread. Plain averages reach it with 10,000 to 400,000 paths.
SHARES = 0.003, 0.02
ROUNDING = 1e-9  # of an answer, relative to its size and its spread


@dataclass(frozen=True)
class Problem:
    number: int
    kind: str
    traits: tuple[str, ...]
    model: Model
    tol: float

    def answer(self, **options):
        """The library's value and its stated error."""
        model, forward = self.model, dict(self.model.forward)
        if "levy" in forward:
            forward["levy"] = forward["levy"]()
        if "change" in forward:
            forward["jump"] = forward.pop("change")
        sde, options = lf.SDE(**forward), dict(tol=self.tol, rng=self.number, progress=False) | options
        if "expectation" in self.traits:
            estimate = lf.expectation(sde, model.terminal, **options)
            return estimate.value, estimate.error
        backward = dict(model.backward)
        if "domain" in forward:  # as in an expectation, unless the kind says otherwise
            backward.setdefault("boundary", lambda t, x: model.terminal(x))
        solution = lf.solve(lf.FBSDE(sde, model.terminal, **backward), **options)
        return solution.y0, solution.error.total


def kind_of(number):
    return list(KINDS)[number % len(KINDS)]


def numbers(kind, count):
    """The first few of one kind."""
    return range(list(KINDS).index(kind), count * len(KINDS), len(KINDS))


def problem(number: int) -> Problem:
    kind, combination = kind_of(number), STRIDE * (number // len(KINDS)) + number % len(KINDS)
    traits = {trait: bool(combination >> i & 1) for i, trait in enumerate(TRAITS)}
    draw = Draw(np.random.default_rng(number), traits["kinked"], traits["correlated"], traits["rare"])
    model = KINDS[kind](draw)
    model = replace(model, forward=dict(x0=draw.x0, T=draw.T) | model.forward)
    if draw.correlated and np.ndim(model.forward["x0"]) == 0:
        model = with_second_component(model, draw)
    model = in_units(model, draw.scale(0.01))
    traits["expectation"] &= not model.backward
    tol = model.known.spread * np.exp(draw.rng.uniform(*np.log(SHARES)))
    return Problem(number, kind, tuple(trait for trait in TRAITS if traits[trait]), model, float(tol))


class Outcome(NamedTuple):
    """`miss` is in stated errors, and NaN if there is no answer."""

    number: int
    description: str
    miss: float = np.nan
    warned: bool = False
    refused: bool = False
    raised: bool = False

    @property
    def within(self):
        return self.miss <= 1

    @property
    def silently_wrong(self):
        return self.miss > 2 and not self.warned


def attempt(number: int, **options) -> Outcome:
    """The refusals that the manual allows are those of a run that is too long, and the problem's own."""
    given = problem(number)
    (right, spread, unsure), name = given.model.known, f"{given.kind} ({', '.join(given.traits)})"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value, error = given.answer(**options)
        except Exception as failure:
            reasons = filter(None, ["max_seconds", given.model.refusal])
            refused = isinstance(failure, ValueError) and any(reason in str(failure) for reason in reasons)
            return Outcome(number, f"{name}: {failure!r}", refused=refused, raised=not refused)
    said = [str(one.message) for one in caught if issubclass(one.category, lf.AccuracyWarning)]
    off = abs(value - right) - unsure - ROUNDING * (abs(right) + spread)
    miss = 0.0 if off <= 0 else off / error if error > 0 and np.isfinite(off) else np.inf
    found = f"{value:.6g} ± {error:.2g} for {right:.6g}, at tol={given.tol:.2g}"
    return Outcome(number, "; ".join([f"{name}: {found}", *said[:1]]), miss, bool(said))
