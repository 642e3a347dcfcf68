"""The discretisations of a forward equation among which a search chooses."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ... import _core
from ..._measures.measure import Measure, core_measure, table_accuracy, with_finer_tables
from ..._problems.spec import BackwardSpec, ForwardSpec
from ..._simulation.means import Observation, Sizes, stopped_states
from ..._simulation.settings import Grid, forward_equation, forward_settings, truncations
from ..._support.arguments import Floats
from ..._tracing import Coefficient
from .common_bias.pathwise import PathwiseCheck
from .common_bias.resolution import Exits, Intervals, Scan, discount_nodes, find_exits
from .common_bias.roots import crosses_root, steps_near_bounds
from .common_bias.small_jumps import DEEPER, MOST_TERMS, truncation_gap
from .error_model import Design, Rates, nested
from .goals import Goal
from .planning import SETTLED, Limits
from .regularity import (
    factor_steps,
    forward_rates,
    has_exact_steps,
    has_first_order_gamma,
    has_step_in_x,
    is_watched,
    may_have_step,
    may_have_two_sided_root,
    only_discounts,
)
from .samples import LevelIndex, Means
from .truncations import Truncations

_PILOT_STEPS = 16
_FEWEST_STEPS = 8  # over the horizon: coarser grids are not trusted to show their bias
_MOST_STEPS = 2**14
_MOST_RESCUING_STEPS = 2**10  # an error that so many steps do not cure has another cause
_FIRST_ACCURACY = 5e-3  # of the truncation at depth 0, as `default_truncation` takes it
_MOST_RAISES = 8  # of the first truncations, each by half the depth of the check on small jumps
_RATE_TIMES = 64  # at which an intensity is read, for its mean
_HIDDEN_AT_A_STEP = 1 / 3  # of the extrapolation: at a step of the diffusion, the rate settles slowly
# Of the finest grid: on fewer than a quarter of them, a steep driver's drift is cut short.
_STEERED_STEPS = 64
# Of the extrapolation: each grid's control has a loss of its own, which passes for a bias of the steps.
_STEERED_HIDDEN = 1.0
_SPREAD_PATHS = 64
_TABLES_SHARE = 1 / 8  # of the tolerance, beyond which tables of quantiles are refined
_BOUND_PATHS = 256  # which give the chance of ending near a bound, where that matters
_CERTAIN = 4.0  # standard errors
_ROUNDING = 1e-6  # of a value, which tables in single precision leave
_FEW_JUMPS = 4  # on a path: no more than the steps of a pilot's coarsest grid


class Stepping(NamedTuple):
    """The common options that a search keeps. A `truncation` of None is chosen."""

    order: int
    grid: str
    small_jumps: str
    truncation: Any


def default_grid(sde: ForwardSpec) -> Grid:
    """Many jumps add so many nodes to the adapted grid that its bias is no clean multiple of the step."""
    jumps = sde.T * sum(measure.moment(0) for measure in sde.measures)
    return "regular" if jumps > _FEW_JUMPS else "jump-adapted"


def _is_one_sided(measure: _core.Measure) -> bool:
    return not measure.dimension and (measure.is_subordinator or measure.times(-1).is_subordinator)


def _timed(sde: ForwardSpec, problem: BackwardSpec | None) -> list[Coefficient]:
    """The functions that are read at all times."""
    functions = [*sde.coefficients, *sde.changes, sde.intensity, sde.domain if is_watched(sde) else None]
    if problem is not None:
        functions += [problem.driver, *problem.integrand, problem.boundary if is_watched(sde) else None]
        functions += problem.obstacles * (problem.exercise is None)
    return [one for one in functions if one is not None]


def _reads_paths(problem: BackwardSpec | None) -> bool:
    """Whether it depends on the states between the times that it names."""
    if problem is None:
        return False
    return not only_discounts(problem) or bool(problem.obstacles and problem.exercise is None)


class Hierarchy:
    """Every grid holds `times`. `rates` are those expected of the time bias, or None if there is none."""

    def __init__(
        self,
        sde: ForwardSpec,
        stepping: Stepping,
        times: Sequence[float],
        rates: Rates | None,
        problem: BackwardSpec | Observation,
        more: Sequence[float] = (),
    ) -> None:
        """The grids hold `more` times as they do those that a scan of the problem finds."""
        if isinstance(problem, Observation):
            payoff, read, backward = problem.function, problem.times, None
        else:
            payoff, read, backward = problem.terminal, np.array([sde.T]), problem
        self.sde, self.stepping, self.rates = sde, stepping, rates
        self._settings(1, stepping.truncation)  # refuses bad options
        self._equation = forward_equation(sde)
        measures, small = [core_measure(measure) for measure in sde.measures], stepping.small_jumps
        if small == "auto" and backward is None and all(map(_is_one_sided, measures)):
            small = "drop"  # which the core may choose, to keep the paths monotone
        gaussian = [small == "gaussian" or (small == "auto" and m.has_gaussian_limit) for m in measures]
        seen = _core.measures_to_cut(self._equation)
        measures = [changes or measure for changes, measure in zip(seen, measures, strict=True)]
        default = functools.cache(lambda m, replaced: m.default_truncation(sde.T, _FIRST_ACCURACY, replaced))
        start = truncations(sde, stepping.truncation) or list(map(default, measures, gaussian))
        fixed, first_order = (
            stepping.truncation is not None,
            not all(gaussian) and has_first_order_gamma(backward),
        )
        self._truncated = functools.partial(
            Truncations, sde, measures, gaussian=gaussian, fixed=fixed, first_order=first_order
        )
        self.truncations = self._truncated(start)
        nodes = (
            [*more, *Scan(sde, self._simulate).nodes(_timed(sde, backward), [*times, *more])] if rates else []
        )
        early, until, flattening = (
            find_exits(sde, self._simulate) if rates and is_watched(sde) else Exits([], np.inf, 0)
        )
        if rates and backward is not None and (discounted := discount_nodes(backward))[1] < until:
            early, until = sorted({*early, *discounted[0]}), discounted[1]
        nodes = [t for t in nodes if t < until]
        self.added = np.array(nodes + early) / sde.T  # those that the problem needs, as shares of the horizon
        self.until = until / sde.T
        self.intervals = Intervals(sde.T, [*times, *(self.added * sde.T)], until)
        self._grids = 4 if rates else 1  # the parts of the finest grid in one of the coarsest
        most = max(self._grids, _MOST_STEPS // self.intervals.count)
        self.limits = Limits(self._grids, most, self.truncations.most_depth, depth_gain=self.truncations.gain)
        self._resolving, self._flattening, self._steering = 0.0, flattening, 0.0
        self._saturated = 0  # the most parts that were too few for the integrand
        self._hidden = _HIDDEN_AT_A_STEP * has_step_in_x(sde.diffusion)
        self._payoff, self._read, self._backward = payoff, read, backward
        self.quadrature_bias = functools.cache(self._quadrature_bias)
        self.small_jump_bias = functools.cache(self._small_jump_bias)
        if rates:
            self.require_steps(max(_FEWEST_STEPS, 4 * self._jump_nodes(0), flattening))
        # Near a bound, steps are coupled too loosely for their paths to converge.
        if rates and (stepping.order == 1 or self._equation.bounded):
            self.require_steps(4 * self._stable_steps())
        if rates and stepping.order == 2 and (settled := factor_steps(sde, problem)) <= _MOST_STEPS:
            self.limits = self.limits._replace(settled_parts=self._parts(settled))
        exact = has_exact_steps(sde, stepping.order, stepping.grid) and not _reads_paths(backward)
        self._check, self._near_bounds = None, self._equation.bounded and may_have_step(payoff)
        if rates and not (exact or self._equation.bounded or forward_rates(sde, stepping.order) is None):
            settings = self._settings(1, self.truncations.at(0))
            self._check = PathwiseCheck(sde, settings, self.intervals.nodes, payoff.handle, read, until)

    def _simulate(self, sde: ForwardSpec, steps: int, times: Floats, paths: int) -> tuple[Floats, Floats]:
        order, grid, small_jumps, _ = self.stepping
        return stopped_states(
            sde, Sizes(steps, paths, self.truncations.at(0), small_jumps, grid, 0, order), times
        )

    def _settings(self, steps: int, truncation: Any) -> _core.ForwardSettings:
        order, grid, small_jumps, _ = self.stepping
        return forward_settings(self.sde, steps, 1, truncation, small_jumps, grid, 0, order)

    @functools.cached_property
    def _payoffs(self) -> Floats:
        """On a few paths, with a row for each output."""
        with np.errstate(all="ignore"):
            try:
                states = self._simulate(self.sde, self.limits.least_parts, self._read, _SPREAD_PATHS)[0]
                return np.nan_to_num(
                    self._payoff.handle(states.reshape(-1, _SPREAD_PATHS)), posinf=0, neginf=0
                )
            except Exception:  # so few steps may blow up, and a terminal function need not hold at an exit
                return np.zeros((1, 1))

    def _quadrature_bias(self, depth: int, least: float = 0.0) -> float | Floats:
        """Of each of the payoff's outputs, which is taken to move in proportion to its deviation, and by the
        `least` share of that."""
        share = max([least, *map(table_accuracy, self.sde.measures)])
        if self.sde.changes:
            settings = self._settings(1, self.truncations.at(depth))
            share = max(share, _core.quadrature_error(self._equation, settings))
        with np.errstate(all="ignore"):
            return share and share * np.nan_to_num(self._payoffs.std(axis=1), posinf=0)

    def finer_measures(self, goal: Goal) -> list[Measure] | None:
        """Those with finer tables of quantiles, if the goal needs them."""
        share = max(map(table_accuracy, self.sde.measures), default=0.0)
        if not (share and str(goal)):
            return None
        allowed = _TABLES_SHARE * goal.allowed(self._payoffs.mean(axis=1))
        needed = np.any(share * self._payoffs.std(axis=1) > allowed)
        return list(map(with_finer_tables, self.sde.measures)) if needed else None

    def _small_jump_bias(self, depth: int) -> float | Floats:
        """Of each of the payoff's outputs, that the truncation's probe may share."""
        cuts, deep = self.truncations, depth + DEEPER
        if not cuts.jumps(depth) < cuts.jumps(deep) < MOST_TERMS * (1 + cuts.jumps(depth)):
            return 0.0
        levels = [(self._grids, cuts.at(one)) for one in (deep, depth)]
        _, grid, small_jumps, _ = self.stepping
        # Of order 2, since more jumps make shorter substeps, and so change the bias of Euler's steps.
        settings = forward_settings(self.sde, 1, 1, cuts.at(deep), small_jumps, grid, 0, 2)
        payoff, times, nodes = self._payoff.handle, self._read.tolist(), self.intervals.nodes
        coupled = _core.Expectation(self._equation, payoff, times, settings, levels, nodes, None, ())
        return truncation_gap(coupled, payoff, self._backward)

    def settle_small_jumps(self) -> None:
        """Raises the truncations of depth 0 until they leave the payoff no bias that their probe would share.
        It is for a search whose quantities are not in the payoff's unit, before that begins."""
        for _ in range(_MOST_RAISES * (self.stepping.truncation is None)):
            if not np.any(self._small_jump_bias(0)):
                return
            self.truncations = self._truncated(self.truncations.at(DEEPER // 2))

    def steps(self, level: LevelIndex) -> int:
        return level.parts * self.intervals.count

    def _parts(self, steps: float) -> int:
        return max(self.intervals.parts_for(steps), self._grids)

    def require_steps(self, steps: float) -> None:
        parts = min(self._parts(steps), 1 << (self.limits.most_parts.bit_length() - 1))
        self.limits = self.limits._replace(least_parts=max(parts, self.limits.least_parts))

    def _stable_steps(self) -> int:
        """Those of Euler's scheme, which are shorter than twice the time in which the state reverts."""
        steps, (_, grid, small_jumps, _) = _FEWEST_STEPS // 4, self.stepping
        while steps < _MOST_STEPS and _core.instability(
            self._equation,
            forward_settings(self.sde, steps, 1, self.truncations.at(0), small_jumps, grid, 0, 1),
        ):
            steps *= 2
        return steps

    def _jump_nodes(self, depth: int) -> float:
        """On a grid with fewer steps the jumps set the substeps, so all share a bias that their differences
        hide."""
        sde = self.sde
        follows = self.stepping.grid == "jump-adapted" or is_watched(sde) or sde.intensity is not None
        if not follows or forward_rates(sde, self.stepping.order) is None:
            return 0.0
        times = sde.T * np.random.default_rng(0).random(_RATE_TIMES)
        points = np.vstack([times, np.repeat(sde.x0[:, None], _RATE_TIMES, axis=1)])
        rate = 1 if sde.intensity is None else sde.intensity.handle(points).mean(axis=1).max()
        return float(self.truncations.jumps(depth) * rate)

    def first_levels(self) -> list[LevelIndex]:
        least = self.limits.least_parts
        return [
            *(LevelIndex(max(self._parts(n), least)) for n in (_PILOT_STEPS, _FEWEST_STEPS)),
            LevelIndex(self._grids),
        ]

    def design(self, level: LevelIndex) -> Design:
        least = max([self.limits.least_parts, *(4 * one.parts for one in self.limits.unresolved)])
        grids = nested(level, least) if self.rates else (level,)
        # On an uneven grid, one short interval may have all the bias.
        intervals = self.intervals.count if self.intervals.even else 1
        rates = self.rates
        if rates and level.parts >= self.limits.settled_parts:
            rates = rates._replace(slowest=SETTLED)
        design = Design(grids, rates, self.truncations.probe(grids[-1]), intervals=intervals)
        return replace(design, hidden=max(design.hidden, self._hidden))

    def resolve(self, level: LevelIndex, steps: float = 0, steering: float = 0) -> None:
        """After a sample at this level. The coarsest grid needs so many `steps` to follow the driver's slope
        in y, and the finest so many for `steering` by its slope in z."""
        self._resolving, self._steering = max(self._resolving, steps), max(self._steering, steering)
        self.require_steps(max(4 * self._resolving, 4 * self._jump_nodes(level.depth), self._steering))
        if self._check is not None:
            self._check.extend(self.design(level).grids[-1].parts, level.parts, self.limits.most_parts)
            self.limits = self.limits._replace(unresolved=self._check.unresolved, spread=self._check.spread)
        elif self._near_bounds:
            self._near_bounds = False
            self._check_bounds(level)

    def follow_control(self) -> None:
        """For a driver that is steep in z, on most paths or beside a rare payoff."""
        self.require_steps(_STEERED_STEPS)
        self._hidden = _STEERED_HIDDEN

    def follow_integrand(self, design: Design, estimate: _core.StartEstimate) -> None:
        """A step that is too long for an integrand adds only what it can follow. The value then grows with
        the number of steps, and its differences between grids bound nothing. The `estimate` is on all of the
        design's levels."""
        size = len(design.levels)
        moments = np.reshape(estimate.means, (-1, size)), np.reshape(estimate.covariances, (-1, size, size))
        means = Means(design.levels, *moments)
        finest, middle, coarsest = map(means.row, design.grids)
        fine, coarse = finest - middle, middle - coarsest
        sign, least = np.sign(means.of(fine)[0]), _ROUNDING * abs(means.of(finest)[0])
        if all(sign * means.of(w)[0] > _CERTAIN * means.noise(w)[0] + least for w in (coarse, fine - coarse)):
            self._saturated = max(self._saturated, design.grids[0].parts)
            self.require_steps(2 * self.steps(design.grids[0]))

    def recover(self, level: LevelIndex, error: ArithmeticError) -> LevelIndex:
        """A stiff equation, or a steep driver, may blow up on a coarse grid alone."""
        curable = isinstance(error, _core.NumericalError) and self.rates is not None
        if not curable or self.steps(level) >= _MOST_RESCUING_STEPS:
            raise error
        self.limits = self.limits._replace(least_parts=4 * level.parts)
        return level._replace(parts=4 * level.parts)

    def _crosses_root(self) -> bool:
        sde = self.sde
        if not may_have_two_sided_root(sde.diffusion):
            return False
        times = np.linspace(0, sde.T, 4 * self.limits.least_parts + 1)[1:]
        return crosses_root(sde, times, self._simulate(sde, times.size, times, _SPREAD_PATHS)[0])

    def _check_bounds(self, level: LevelIndex) -> None:
        sde, step = self.sde, self.sde.T / self.intervals.count
        try:
            states = self._simulate(sde, self.steps(level), self._read, _BOUND_PATHS)[0]
            bounds = np.asarray(self._equation.reach)
            unresolved, spread = steps_near_bounds(sde, bounds, self._payoff.handle, states, step)
        except Exception:  # a callback need not hold on the bound itself
            return
        self.limits = self.limits._replace(unresolved=unresolved, spread=spread if unresolved else 0.0)

    def doubts(self, level: LevelIndex) -> list[str]:
        """The warnings, if the search ended on grids that cannot show their bias."""
        steps, found = self.steps(level), []
        for needed, cause in (
            (4 * self._resolving, "the driver reverts so fast"),
            (self._steering, "the driver is so steep in z"),
            (self._flattening, "a side of the domain is so sharply curved"),
            (2 * self._saturated * self.intervals.count, "the integrand is so large"),
        ):
            if self.rates and needed and level.parts < self._parts(needed):
                found.append(
                    f"{cause} that {steps} steps cannot follow it, and the stated error may be too small; "
                    "shorten the horizon, or allow more time"
                )
        if self.rates and level.parts < self.limits.least_parts and self._jump_nodes(level.depth) > steps:
            found.append(
                f"the jumps crowd the adapted grid, so that {steps} steps cannot show its bias, and the "
                'stated error may be too small; use grid="regular", or a lower truncation'
            )
        if self._crosses_root():
            found.append(
                "paths reach a state at which a root in the diffusion vanishes, and which is no bound. Steps "
                "cross it too easily, so the stated error may be too small; keep the state on one side of it"
            )
        return found
