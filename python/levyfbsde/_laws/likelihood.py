"""Maximises a sum of log-densities, and finds the standard errors there.

The outer product of the observations' scores estimates the information (Berndt, Hall, Hall and Hausman,
1974), so no step depends on the units of a parameter. Steps are damped as Marquardt's are, and near the top
the matrix gets BFGS updates. A parameter that cannot change its sign moves on a logarithmic scale.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._support.arguments import Floats

_CHANGE = 1e-6  # in a log-density, made by the step of a difference: its error is about 1e-11
_KINK = 0.1  # of a large score: an observation whose two differences disagree by more lies on a cusp
_CONVERGED = 1e-6  # of the log-likelihood still to gain
_NEAR = 5.0  # so little gain is left where the surface is about quadratic
_MOST_ROUNDS = 200
_LONGEST = 1.0  # of a step in a logarithm
_SINGULAR = 1e-9  # an eigenvalue of the scores' correlations that the differences' errors could make
_LOOSE = 3.0  # a standard error of a logarithm that leaves the order of magnitude open
_CLOSE = 0.03  # standard errors: the step of the second differences, and what counts as being on a limit


class Optimum(NamedTuple):
    values: Floats
    standard_errors: Floats
    on_limit: Any
    flat: Any
    converged: bool


class Likelihood:
    """`logs` gives each observation's log-density. It and `check` raise a `ValueError` beyond a limit."""

    def __init__(
        self, logs: Callable[[Floats], Floats], check: Callable[[Floats], Any], start: Floats, bounds: Floats
    ) -> None:
        self._logs, self._check, self._bounds = logs, check, bounds
        self._axes, self._signs = np.eye(len(start)), np.sign(start)
        self._logarithmic = np.zeros(len(start), bool)
        here = logs(start)

        def is_same(values: Floats) -> bool:
            return np.array_equal(self._at(values), here)  # type: ignore[arg-type]

        def keeps_sign(i: int) -> bool:
            """The other sign is refused, or means the same, as that of a diffusion does."""
            mirrored, beyond_zero = (start * (1 - share * self._axes[i]) for share in (2, 1 + 1e-6))
            return not self._allows(beyond_zero) or (is_same(mirrored) and not zero[i])

        # Rounding may have left a parameter just beside 0, which says nothing of its sign or its size.
        zero = np.array([not one @ start or is_same(start * (1 - one / 2)) for one in self._axes])
        self._logarithmic = np.array([start[i] != 0 and keeps_sign(i) for i in range(len(start))])
        self._x = np.where(self._logarithmic, np.log(abs(start)), start)
        self._here, self._steps = here, _CHANGE * np.where(self._logarithmic | zero, 1, abs(start))

    def _values(self, x: Floats) -> Floats:
        return np.where(self._logarithmic, self._signs * np.exp(x), x)

    def _allows(self, x: Floats) -> bool:
        values = self._values(x)
        if not np.all((values >= self._bounds[0]) & (values <= self._bounds[1])):
            return False
        try:
            self._check(values)
        except ValueError:
            return False
        return True

    def _at(self, x: Floats) -> Floats | None:
        values = self._values(x)
        if not np.all((values >= self._bounds[0]) & (values <= self._bounds[1])):
            return None
        try:
            logs = self._logs(values)
        except ValueError:
            return None
        return logs if np.isfinite(logs).all() else None

    def _gain(self, step: Floats) -> tuple[float, Floats]:
        logs = self._at(self._x + step)
        return (-math.inf, self._here) if logs is None else (float((logs - self._here).sum()), logs)

    def _changes(self, i: int) -> tuple[Floats, Floats]:
        """Of the log-densities, over a step on each side. The step adapts until they are `_CHANGE`."""
        for _ in range(8):
            step = self._steps[i]
            ahead, behind = (self._at(self._x + sign * step * self._axes[i]) for sign in (1, -1))
            changes = [one - self._here for one in [ahead] if one is not None]
            changes += [self._here - one for one in [behind] if one is not None]
            if not changes:
                self._steps[i] *= 0.1
                continue
            size = np.sqrt(np.mean((np.array(changes) / np.maximum(abs(self._here) / 30, 1)) ** 2))
            wanted = min(step * min(_CHANGE / size, 1e3), 0.01 if self._logarithmic[i] else np.inf)
            wanted = max(wanted, 1e-13 * abs(self._x[i]))
            if 0.1 < wanted / step < 10 and size > 1e-3 * _CHANGE:
                return changes[0], changes[-1]
            self._steps[i] = wanted
        self._steps[i] = _CHANGE * max(abs(self._x[i]), 1)
        return 0 * self._here, 0 * self._here

    def _scores(self) -> tuple[Floats, Floats]:
        """A row for each parameter, and the curvature that their products miss while the law is too wide."""
        ahead, behind = np.transpose([self._changes(i) for i in range(len(self._x))], (1, 0, 2))
        on_cusp = (abs(ahead - behind) > np.quantile(abs(ahead), 0.9, axis=1)[:, None] * _KINK).any(axis=0)
        smooth = ~on_cusp if on_cusp.mean() < 0.1 else True
        second = np.median(behind - ahead, axis=1)
        curvature = np.where(second > 1e-3 * _CHANGE, second, 0) * len(self._here) / self._steps**2
        return (ahead + behind) / (2 * self._steps[:, None]) * smooth, curvature

    def _step(self, slope: Floats, matrix: Floats) -> Floats:
        """Newton's. A parameter that would pass a limit stops just short of it, and the others adapt."""
        step, free = np.zeros(len(slope)), np.diag(matrix) > 0
        while free.any():
            size = np.sqrt(np.diag(matrix)[free])
            right = (slope[free] - matrix[free][:, ~free] @ step[~free]) / size
            scaled = matrix[free][:, free] / np.outer(size, size)
            step[free] = np.linalg.lstsq(scaled, right, _SINGULAR / 10)[0] / size
            shares = np.array([self._share(step[i], i) if free[i] else 1 for i in range(len(step))])
            if shares[first := np.argmin(shares)] == 1:
                break
            step[first], free[first] = step[first] * shares[first], False
        return step

    def _share(self, step: float, i: int) -> float:
        high = min(_LONGEST / abs(step), 1) if self._logarithmic[i] and step else 1.0
        if self._allows(self._x + high * step * self._axes[i]):
            return high
        low = 0.0
        for _ in range(10):
            middle = (low + high) / 2
            low, high = (
                (middle, high) if self._allows(self._x + middle * step * self._axes[i]) else (low, middle)
            )
        return 0.95 * low

    def maximise(self) -> Optimum:
        damping, last = 1e-3, None
        for _ in range(_MOST_ROUNDS):
            scores, missed = self._scores()
            slope, matrix = scores.sum(axis=1), scores @ scores.T + np.diag(missed)
            diagonal = np.diag(np.diag(matrix))
            best = self._step(slope, matrix)
            if abs(left := slope @ best - best @ matrix @ best / 2) < _CONVERGED:
                return self._optimum(scores, True)
            if last and left < _NEAR and (curvature := last[0] @ (last[1] - slope)) > 0:
                before, fall = last[2] @ last[0], last[1] - slope
                matrix = (
                    last[2] - np.outer(before, before) / (last[0] @ before) + np.outer(fall, fall) / curvature
                )
            while True:
                step = self._step(slope, matrix + damping * diagonal)
                expected, (gain, logs) = slope @ step - step @ matrix @ step / 2, self._gain(step)
                if gain > 0 or damping > 1e4:
                    break
                damping = max(10 * damping, 1e-6)
            if not gain > 0:  # at a kink of the likelihood, which variance gamma has
                if last is None:
                    return self._optimum(scores, left < _NEAR)
                damping, last = 1e-3, None
                continue
            damping *= 0.1 if gain > 0.6 * expected else 1 if gain > 0.2 * expected else 4
            while gain > 1.5 * expected and abs(step[self._logarithmic]).max(initial=0) < 2 * _LONGEST:
                if not (further := self._gain(2 * step))[0] > gain:
                    break
                step, (gain, logs) = 2 * step, further
            self._x, self._here = self._x + step, logs
            last = (step, slope, matrix) if gain > _CONVERGED else None
            if gain < _CONVERGED / 10:
                return self._optimum(scores, left < _NEAR)
        return self._optimum(scores, False)

    def _optimum(self, scores: Floats, converged: bool) -> Optimum:
        values, size = self._values(self._x), np.sqrt((scores**2).sum(axis=1))
        idle, close = size == 0, _CLOSE / size
        reach = (
            np.where(self._logarithmic, np.minimum(close, 1), np.where(idle, 0, close))[:, None] * self._axes
        )
        blocked = np.array(
            [not (self._allows(self._x + one) and self._allows(self._x - one)) for one in reach]
        )
        on_limit = (blocked | self._logarithmic & (close > 1)) & ~idle  # or on its way to 0 or to infinity
        free = ~on_limit & ~idle
        unit = scores[free] / size[free, None]
        eigenvalues, vectors = np.linalg.eigh(unit @ unit.T)
        known, flat, errors = eigenvalues > _SINGULAR, idle.copy(), np.full(len(values), np.nan)
        flat[free] = (abs(vectors[:, ~known]) > 0.01).any(axis=1)
        directions = np.zeros((len(values), known.sum()))  # each is one standard error long
        directions[free] = vectors[:, known] / np.sqrt(eigenvalues[known]) / size[free, None]
        covariance = directions @ np.linalg.inv(self._curvature(directions.T)) @ directions.T
        errors[free] = np.sqrt(np.diag(covariance))[free]
        errors[flat] = np.inf
        flat |= self._logarithmic & (errors > _LOOSE)
        return Optimum(
            values, errors * np.where(self._logarithmic, abs(values), 1), on_limit, flat, converged
        )

    def _curvature(self, directions: Floats) -> Floats:
        """The observed information along these directions. If kinks or limits spoil it, the scores' own."""

        def along(direction: Floats, step: float = _CLOSE) -> float:
            return -(self._gain(step * direction)[0] + self._gain(-step * direction)[0]) / step**2

        diagonal, unit = np.array([along(one) for one in directions]), np.eye(len(directions))
        if not np.all(abs(np.array([along(one, _CLOSE / 3) for one in directions]) / diagonal - 1) < 0.2):
            return unit
        matrix = np.diag(diagonal)
        for i, j in itertools.combinations(range(len(directions)), 2):
            matrix[i, j] = matrix[j, i] = (
                along(directions[i] + directions[j]) - diagonal[i] - diagonal[j]
            ) / 2
        return matrix if np.isfinite(matrix).all() and np.all(np.linalg.eigvalsh(matrix) > 0.01) else unit
