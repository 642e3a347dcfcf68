"""Reads an equation with constant coefficients as a mixture of atoms and of laws without any."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._measures import families
from .._measures.compound import CompoundPoisson, Subordinated
from .._measures.custom import LevyDensity
from .._measures.measure import Measure, Scaled, Sum, constructor_arguments
from .._support.arguments import Floats
from .atoms import Atoms, enumerated, merged, on_grid
from .laws import Inverted, Law, Normal, OneJump
from .panels import Panels, quantile_edges
from .parts import (
    COMPENSATED_FROM,
    AtLeastOneJump,
    Brownian,
    DiscreteJumps,
    NormalInverseGaussian,
    NormalJumps,
    Part,
    Subordinate,
    Tempered,
)
from .series import Series

_ORIGIN = Atoms(np.zeros(1), np.ones(1))
_SURE = 45  # with more jumps than this on average, the chance of none is below 1e-19
_MOST_SHIFTS = 2000  # copies of a law, beyond which the atoms that shift it join its transform
_MOST_MISSED = 1e-9  # of a mass or a moment, by panels


class Term(NamedTuple):
    """Copies of a law, shifted to the places of some atoms. Without a law, those atoms."""

    shifts: Atoms
    law: Law | None


def _tails(measure: Measure) -> list[tuple[float, ...]] | None:
    """The arguments of `Tempered` for each side, in the families that are made of such."""
    match measure:
        case families.Gamma(shape=shape, rate=rate):
            return [(0, shape, rate, 1)]
        case families.TemperedStable(alpha=alpha, delta=delta, rate=rate):
            return [(alpha, delta, rate, 1)]
        case families.InverseGaussian(mean=mean, shape=shape):
            return [(0.5, math.sqrt(shape / (2 * math.pi)), shape / mean / mean / 2, 1)]
        case families.CGMY(C=C, G=G, M=M, Y=Y):
            return [(Y, C, M, 1), (Y, C, G, -1)]
        case families.VarianceGamma(sigma=sigma, nu=nu, theta=theta):
            root = sigma * math.sqrt(nu / 2)
            larger = math.copysign(math.hypot(theta * nu / 2, root) + abs(theta) * nu / 2, theta)
            return [(0, 1 / nu, 1, larger), (0, 1 / nu, 1, -root * (root / larger))]
        case families.Kou(intensity=intensity, p_up=p, rate_up=up, rate_down=down):
            return [(-1, intensity * p, 1, 1 / up), (-1, intensity * (1 - p), 1, -1 / down)]
        case families.Stable(alpha=alpha, beta=beta, scale=scale):
            weight = scale**alpha * math.gamma(1 + alpha) * math.sin(math.pi * alpha / 2) / math.pi
            return [(alpha, weight * (1 + beta), 0, 1), (alpha, weight * (1 - beta), 0, -1)]
    return None


def parts_of(measure: Measure, time: float, scale: float) -> tuple[list[Part], float]:
    """`scale` times the textbook process at `time` is the sum of these parts and this number."""
    if time == 0 or scale == 0:
        return [], 0.0
    if (tails := _tails(measure)) is not None:
        sides = [Tempered(a, weight * time, rate, scale * own) for a, weight, rate, own in tails if weight]
        return [*sides], time * scale * measure.mean if tails[0][0] >= COMPENSATED_FROM else 0.0
    match measure:
        case Sum(terms=terms):
            each = [parts_of(term, time, scale) for term in terms]
            return [part for parts, _ in each for part in parts], sum(shift for _, shift in each)
        case Scaled(factor=factor, measure=inner):
            return parts_of(inner, time, scale * factor)
        case families.NIG(alpha=alpha, beta=beta, delta=delta):
            return [NormalInverseGaussian(alpha / abs(scale), beta / scale, delta * time * abs(scale))], 0.0
        case families.Merton(intensity=intensity, jump_mean=mean, std=std):
            if intensity * std == 0:
                return _discrete(np.array([mean * scale]), np.array([intensity * time])), 0.0
            return [NormalJumps(intensity * time, mean * scale, std * abs(scale))], 0.0
        case Subordinated(clock=clock, theta=theta, cov=variance):
            if variance == 0:
                return parts_of(clock, time, scale * float(theta))
            parts, shift = parts_of(clock, time, 1)
            normal = scale * float(theta), abs(scale) * math.sqrt(variance)
            return [Subordinate(parts, shift, *normal)] if parts else [], 0.0
        case CompoundPoisson():
            return _compound(measure, time * measure.intensity, scale), 0.0
        case LevyDensity():
            if tabulated := _levy_density(measure):
                return [side.scaled(time, scale * sign) for sign, side in tabulated], 0.0
    return [Series(measure, time, scale)], 0.0


def endless_mean(measure: Measure, scale: float) -> float:
    """What tails without a mean add to E X: 0 for none, an infinity for one, and NaN for two."""
    match measure:
        case Sum(terms=terms):
            return sum(endless_mean(term, scale) for term in terms)
        case Scaled(factor=factor, measure=inner):
            return endless_mean(inner, scale * factor)
        case families.Stable(alpha=alpha, beta=beta) if alpha <= 1:
            return math.inf * beta * scale if abs(beta) == 1 else math.nan
        case CompoundPoisson(mean=mean) if math.isnan(mean):
            ends = np.asarray(constructor_arguments(measure)["sizes"]["tables"][0])[[0, -1], 2]
            return sum(math.inf * float(end) * scale for end in ends if abs(end) > 1e-4 * abs(ends).max())
    return 0.0


def _discrete(sizes: Floats, counts: Floats) -> list[Part]:
    sizes, counts = merged(sizes[sizes != 0], counts[sizes != 0])
    return [DiscreteJumps(sizes, counts)] if len(sizes) else []


def _compound(measure: CompoundPoisson, count: float, scale: float) -> list[Part]:
    law = constructor_arguments(measure)["sizes"]
    if not isinstance(law, dict):
        return _discrete(scale * law.reshape(-1), np.full(law.size, count / law.size))
    pieces = np.asarray(law["tables"][0], float)
    masses = np.diff(pieces[:, 0], prepend=0)
    if masses @ (pieces[:, 1] != pieces[:, 3]) < _MOST_MISSED or count == 0:
        return _discrete(scale * pieces[:, 2], count * masses)
    panels = None
    if hasattr(measure.sizes, "pdf") and hasattr(measure.sizes, "support"):  # it reaches beyond the table
        edges = quantile_edges(pieces)
        further = np.ptp(edges) * np.exp2(np.arange(-3, 200))
        edges = np.concatenate([edges[0] - further, edges, edges[-1] + further])
        panels = Panels.of_density(measure.sizes.pdf, np.unique(np.clip(edges, *measure.sizes.support())))
        panels.missing = 1e-290
    if panels is None or abs(panels.mass(0) - 1) > _MOST_MISSED:
        panels = Panels.of_quantiles(pieces)
    return [panels.scaled(count / panels.mass(0), scale)]


def _levy_density(measure: LevyDensity) -> list[tuple[int, Panels]] | None:
    """Each side. None if the panels miss a peak that the core has found."""
    density: Any = constructor_arguments(measure)["density"].handle
    variance, compensated = measure.moment(2), not np.isfinite(measure.moment(1))
    for parts in (1, 64):
        sides, found = [], 0.0
        for sign in (1, -1):
            low, high = sorted(sign * end for end in measure.support)
            if high > 0:
                side = Panels.of_levy_density(
                    lambda e, sign=sign: density(sign * e[np.newaxis])[0],  # type: ignore[misc]
                    (max(low, 0), high),
                    parts,
                )
                side.finite, side.compensated = bool(np.isfinite(measure.moment(0))), compensated
                side.missing, found = 1e-290, found + side.second_moment()
                sides += [(sign, side)] if len(side.low) else []
        if abs(found / variance - 1) < 1e3 * _MOST_MISSED:
            return sides
    return None


def terms_of(parts: list[Part]) -> list[Term]:
    """The event of no jump is a term of its own: its law may be far narrower than the rest, or an atom."""
    discrete = [part for part in parts if isinstance(part, DiscreteJumps)]
    finite = [part for part in parts if part not in discrete and part.mass(0) < math.inf]
    endless = [part for part in parts if part not in discrete and part not in finite]
    if (count := sum(part.mass(0) for part in finite)) > _SURE:
        finite, endless, count = [], endless + finite, 0
    shifts, joined, alone = _ORIGIN, [], [Term(_ORIGIN, None)]
    if discrete:
        sizes, counts = (
            np.concatenate([getattr(one, name) for one in discrete]) for name in ("sizes", "counts")
        )
        jumps = DiscreteJumps(*merged(sizes, counts))
        atoms = enumerated(jumps)
        if atoms and (
            len(atoms.places) <= _MOST_SHIFTS or (atoms := _likely(atoms, bool(finite or endless)))
        ):
            shifts, alone = atoms, [Term(atoms, None)]
        else:
            joined = [jumps]
            if not endless:
                atoms, rest = on_grid(jumps)
                alone = [Term(atoms, None), *([_term(_ORIGIN, 1 - atoms.masses.sum(), rest)] if rest else [])]
    if endless:
        normal = isinstance(endless[0], Brownian) and len(endless + joined) == 1
        law = Normal(endless[0].deviation) if normal else Inverted(endless + joined)  # type: ignore[attr-defined]
        alone = [Term(shifts, law)]
    terms = [_term(term.shifts, math.exp(-count), term.law) for term in alone]
    if finite:
        # Without a smoothing part one jump keeps the steps of its density, which no transform resolves.
        apart = [] if endless or joined else [part for part in finite if isinstance(part, Panels)]
        terms += [_term(shifts, math.exp(-count) * part.mass(0), OneJump(part)) for part in apart]
        if (some := AtLeastOneJump(finite, apart)).chance > 0:
            law = Inverted([some, *endless, *joined])
            terms.append(_term(shifts, some.chance, law))
    return [term for term in terms if len(term.shifts.places)]


def _likely(atoms: Atoms, as_shifts: bool) -> Atoms | None:
    """Those that matter, if they are few enough to shift a law."""
    if not as_shifts:
        return atoms
    kept = np.sort(np.argsort(atoms.masses)[-_MOST_SHIFTS:])
    return Atoms(atoms.places[kept], atoms.masses[kept]) if atoms.masses[kept].min() < 1e-19 else None


def _term(shifts: Atoms, weight: float, law: Law | None) -> Term:
    kept = shifts.masses * weight > 0
    return Term(Atoms(shifts.places[kept], shifts.masses[kept] * weight), law)
