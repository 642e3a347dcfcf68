"""Finds the entries whose first derivatives an adjoint can give."""

import contextlib
import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from ..._simulation.means import Observation
from ..._support.progress import Report
from ..search.common_bias.resolution import Intervals
from ..search.error_model import Rates
from ..search.regularity import AT_A_STEP, factor_steps, is_watched
from ..search.samples import LevelIndex
from .parameters import Parameters
from .regular import Regularity
from .traces import OUT_OF_RANGE, Forecast, Slopes, Traces, functions_of, shares, slopes_of
from .transport import Motion, Transport
from .variants import Solved, Variant

_FEWEST_ENTRIES = 4  # of an FBSDE. With fewer, its hedges and its steps of order 2 make differences quicker
_OUTPUTS_PER_ENTRY = 2  # beyond which a sweep for each output costs more than a difference for each entry
_EULER = Rates(3 / 4, 1)
_NEAR_BOUND = 1.25  # a factor of dimension δ leaves a bias of order 1 + δ / 2, which is at least 4 / 3
_VISIBLE = 1e5  # times an entry's step: a move that a scan of the problem sees
_MOST_INTERVALS = 16  # of the coarsest grid, beyond which the dates alone give steps enough for order 1
_MEASURE_STEP = 1e3  # times an entry's step, since quadratures have fewer digits than traces


@dataclasses.dataclass
class Adjoint:
    """What is known of a problem before its search. `slopes` has the entries that it serves."""

    parameters: Parameters
    centre: Variant
    traces: Traces
    regularity: Regularity
    slopes: dict[int, Slopes]
    transports: dict[int, Transport] = dataclasses.field(default_factory=dict)
    motions: dict[tuple[int, int], Motion] = dataclasses.field(default_factory=dict)  # by entry and measure

    @classmethod
    def of(
        cls, parameters: Parameters, centre: Variant, entries: Sequence[int], forecast: Forecast
    ) -> "Adjoint | None":
        fewest = max(_FEWEST_ENTRIES * isinstance(centre, Solved), centre.outputs / _OUTPUTS_PER_ENTRY)
        counted = any(np.isfinite(one.moment(0)) for one in centre.sde.measures)
        if (len(entries) < fewest and not counted) or centre.options.tilt.tilt:
            return None
        try:
            traces = Traces(centre.built)
            slopes = slopes_of(parameters, traces, entries, forecast)
            while slopes:  # numbers that no longer move may be what made others rough
                moves = np.zeros_like(traces.numbers)
                for (places, values, step), share in zip(slopes.values(), shares(len(slopes)), strict=True):
                    moves[places] += share * step * values
                with np.errstate(all="ignore"):
                    adjoint = cls(parameters, centre, traces, Regularity(centre, traces, moves), slopes)
                rough = adjoint.regularity.rough
                kept = {
                    i: one
                    for i, one in slopes.items()
                    if not rough[one.places].any() and adjoint._moves_measures(i)
                }
                if len(kept) == len(slopes):
                    # Problems with different numbers of jumps share none, so their difference is very noisy.
                    counts = any(one.scores.any() for (i, _), one in adjoint.motions.items() if i in kept)
                    return adjoint if (len(kept) >= fewest or counts) and adjoint._is_supported() else None
                slopes = kept
        except OUT_OF_RANGE:  # a callback, coupled equations, or paths that cannot go on beyond the domain
            pass
        return None

    def _moves_measures(self, entry: int) -> bool:
        """Finds the motion of each measure that it moves, and says whether they all have one."""
        sde, (places, _, step) = self.traces.sde, self.slopes[entry]
        own = [self.traces.places[f"measure {j}"] for j in range(len(sde.measures))]
        moved = [j for j, part in enumerate(own) if ((places >= part.start) & (places < part.stop)).any()]
        step *= _MEASURE_STEP
        for stencil in ({1: 0.5, -1: -0.5}, {1: 2, 2: -0.5}) if moved else ():
            with contextlib.suppress(*OUT_OF_RANGE):
                others = [functions_of(self.parameters.built({entry: k * step}))[0].measures for k in stencil]
                for j in moved:
                    if j not in self.transports:
                        self.transports[j] = Transport(
                            sde.measures[j], self.centre.hierarchy.truncations.at(0)[j], sde.T
                        )
                    motion = self.transports[j].motion(
                        [one[j] for one in others], [w / step for w in stencil.values()]
                    )
                    if motion is None:
                        return False
                    self.motions[entry, j] = motion
                return True
        return not moved

    @property
    def needs_fit(self) -> bool:
        if not isinstance(self.centre, Solved):
            return False
        reads = any(map(self.regularity.reads_solution, ("z", "gamma")))
        return (
            reads
            or bool(self.centre.problem.obstacles)
            or self.centre.problem.has_feedback
            or not self.centre.fitter.core.linear
        )

    def leaves_paths(self, report: Report) -> bool:
        """Whether the fit follows other paths than the equation's own, on which the weights would be wild."""
        assert isinstance(self.centre, Solved)
        self.centre.prepare((level := self.centre.levels.first_levels()[1],), self.centre, report)
        return (model := self.centre.fits[level].model).steered or model.tilted

    def _is_supported(self) -> bool:
        sde, problem = self.traces.sde, self.centre.problem
        if isinstance(problem, Observation) or not self.needs_fit:
            return True
        gamma = self.regularity.reads_solution("gamma") and (
            sde.general_jumps or bool(problem.integrand) or problem.has_feedback
        )
        return not (gamma or sde.domain is not None or (sde.events and problem.obstacles))

    def _times(self) -> list[float]:
        """Those that the derivatives need beside the value's."""
        knots, steps = self.regularity.knots(), np.array([one.step for one in self.slopes.values()])
        for size in (_VISIBLE, -_VISIBLE, 1):
            with contextlib.suppress(*OUT_OF_RANGE):
                offsets = dict(zip(self.slopes, size * shares(steps.size) * steps, strict=True))
                return self.centre.hidden_times(self.centre.moved(self.parameters.built(offsets)), knots)
        return knots

    @functools.cached_property
    def stepped(self) -> tuple[Variant, bool]:
        """The problem on the grids that its derivatives need, and whether a path extrapolates its tangent's
        steps. Those are exact where its coefficients are constant."""
        centre, regularity = self.centre, self.regularity
        sde, own, order = centre.sde, centre.rates, centre.options.stepping.order
        names = "drift", "diffusion", "jump", "change", "driver"
        constant = all(
            regularity.is_constant(name) for name in regularity.functions if name.startswith(names)
        )
        if (
            own is None
            and constant
            and not is_watched(sde)
            and not any(map(regularity.reads_solution, ("z", "gamma")))
        ):
            return centre.refined(None), False
        times, rooted = self._times(), regularity.roots.any()
        slowest = 1 if own is None else own.slowest
        if rooted:  # on the steps that a factor requires. A table's kinks leave order 1
            slowest = 1 if any(one.tables for one in regularity.functions.values()) else _NEAR_BOUND
        american = isinstance(centre, Solved) and centre.problem.obstacles and centre.problem.exercise is None
        count = Intervals(sde.T, [*centre.times, *times, *(centre.hierarchy.added * sde.T)]).count
        extrapolates = (
            order == 2
            and count <= _MOST_INTERVALS
            and not (american or is_watched(sde))
            and centre.controls is None
        )
        rates = Rates(slowest, 2) if extrapolates else Rates(min(_EULER.slowest, slowest), 1)
        variant = centre.refined(Rates(AT_A_STEP, 1) if is_watched(sde) and sde.measures else rates, 1, times)
        steps = [
            centre.hierarchy.steps(LevelIndex(centre.hierarchy.limits.least_parts))
            * (centre.rates is not None),
            variant.hierarchy.steps(LevelIndex(2 * variant.hierarchy.limits.least_parts)) * extrapolates,
            4 * factor_steps(dataclasses.replace(sde, domain=None, monitor=None), centre.problem)
            if rooted
            else 0,
        ]
        variant.hierarchy.require_steps(max(steps))
        return variant, extrapolates
