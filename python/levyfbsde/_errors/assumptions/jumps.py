"""The assumptions that involve the sizes of jumps: the bound on rho, and h_x e + 1 kept from zero."""

import functools
from collections.abc import Callable

import numpy as np

from ..._measures.measure import Measure
from ..._problems.spec import ForwardSpec
from ..._support.arguments import Floats
from .probe import Probe, Violation, keeps_growing
from .regularity import state_lines, windows_for

_TERMS = 200_000  # in each sample of a measure
_MARGIN = 0.02  # an |h_x e + 1| below this counts as zero
_JACOBIAN_ENTRIES = 2_000_000  # at all points together, where components are coupled


def sizes_seen(T: float) -> Callable[[Measure], Floats]:
    """Gives a measure's jumps, sorted: the largest of about 100,000 paths, and smaller ones of fewer."""
    known: dict[int, Floats] = {}  # by identity, since a user's density need not be hashable

    def sizes(measure: Measure) -> Floats:
        if id(measure) in known:
            return known[id(measure)]
        samples = []
        for terms in (2, 200):
            draw = functools.partial(measure.sample, T=T, truncation=terms / T, rng=0)
            # A finite measure keeps all its jumps, whatever the truncation.
            per_path = max(terms, draw(paths=1).sizes.size)
            samples.append(draw(paths=max(1, _TERMS // per_path)).sizes)
        return known.setdefault(id(measure), np.sort(np.concatenate(samples)))

    return sizes


def rho_constant(probe: Probe, sizes: Floats) -> float:
    """The least K with |rho(e)| <= K min(1, |e|), on the sides of zero where there are jumps."""
    shells = 100.0 ** (np.arange(5)[:, np.newaxis] + np.linspace(0.001, 1, 100))
    constant = 0.0
    for sign in np.unique(np.sign([*sizes[:1], *sizes[-1:]])):
        for e, where in ((sign / shells, "as e nears 0"), (sign * shells, "as |e| grows")):
            values = probe.values(e[np.newaxis])
            probe.require_defined(e[np.newaxis], values)
            ratios = np.nan_to_num(abs(values[0]) / np.minimum(1, abs(e)))
            if keeps_growing(ratios.max(axis=1)):
                raise Violation(
                    f"breaks |rho(e)| ≤ K min(1, |e|) {where}: it is {values[0, 0, -1]:.3g} at "
                    f"e = {e[0, -1]:.3g}"
                )
            constant = max(constant, float(ratios.max()))
    return constant


def _separable(probe: Probe, points: Floats, step: Floats, d: int) -> bool:
    """Whether row i of the coefficient reads no component but x[i]. Two indices differ in some bit."""
    values = probe.values(points).reshape(d, -1, points.shape[1])
    for bit in range((d - 1).bit_length()):
        for side in (0, 1):
            moving = (np.arange(d) >> bit) & 1 == side
            moved = points.copy()
            moved[1:][moving] += 1000 * step[moving]
            after = probe.values(moved).reshape(values.shape)
            if not np.array_equal(after[~moving], values[~moving], equal_nan=True):
                return False
    return True


def _eigenvalues(probe: Probe, sde: ForwardSpec) -> tuple[Floats, Floats]:
    """Points, and at each the real eigenvalues of h_x for each measure: (measures, eigenvalues, points).

    In d dimensions the assumption is on det(I + e h_x), the product of 1 + e λ over the eigenvalues λ.
    """
    d, k, diagonal = sde.shape.d, sde.shape.measures, sde.shape.diagonal_jump
    s = windows_for(probe)[1:6].ravel()
    points = np.hstack([line.at(s) for line in state_lines(probe, sde.x0, sde.T)])
    step = 1e-6 * np.maximum(abs(points[1:]), 1)
    if _separable(probe, points, step, d):
        shift = np.vstack([np.zeros(points.shape[1]), step])
        change = (probe.values(points + shift) - probe.values(points - shift)).reshape(d, -1, step.shape[1])
        slopes = change / (2 * step[:, np.newaxis])
        return points, slopes if diagonal else slopes.swapaxes(0, 1)
    count = np.clip(_JACOBIAN_ENTRIES // (d * probe.coefficient.handle.outputs), 4, points.shape[1])
    chosen = np.random.default_rng(0).choice(points.shape[1], count, replace=False)
    points, step = points[:, chosen], step[:, chosen]
    shift = np.eye(d + 1, d, -1)[:, :, np.newaxis] * step
    change = probe.values(points[:, np.newaxis] + shift) - probe.values(points[:, np.newaxis] - shift)
    jacobians = np.nan_to_num(change / (2 * step), posinf=0, neginf=0)
    if diagonal:  # measure j moves component j alone
        return points, jacobians[np.arange(d), np.arange(d), np.newaxis]
    roots = np.linalg.eigvals(jacobians.reshape(d, k, d, count).transpose(1, 3, 0, 2)).swapaxes(1, 2)
    return points, np.where(abs(roots.imag) <= _MARGIN * abs(roots.real), roots.real, np.nan)


def invertibility(probe: Probe, sde: ForwardSpec, seen: Callable[[Measure], Floats]) -> str:
    """How far h_x e + 1 stays from zero on the jumps that occur. Raises a Violation if it does not."""
    if not probe.reads("x"):
        return "does not depend on x, so h_x e + 1 = 1"
    points, eigenvalues = _eigenvalues(probe, sde)
    least, critical = 1.0, np.inf
    for j, (measure, roots) in enumerate(zip(sde.measures, eigenvalues, strict=True)):
        sizes = seen(measure)
        roots = np.where(np.isfinite(roots), roots, np.nan)
        for slopes in roots[~np.isnan(roots).all(axis=1)] if sizes.size else ():
            # A continuous h_x takes every value between these. The sizes nearest to -1 / h_x are the worst.
            low, high = np.nanmin(slopes), np.nanmax(slopes)
            after = np.searchsorted(sizes, [-1 / low, -1 / high])
            worst = np.take(sizes, [0, sizes.size - 1, *after, *(after - 1)], mode="clip")
            ends = 1 + np.outer([low, high], worst)
            distances = np.where(ends.prod(axis=0) <= 0, 0, abs(ends).min(axis=0))
            if distances.min() < _MARGIN:
                e = min(worst[distances < _MARGIN], key=abs)
                place = np.nanargmin(abs(1 + e * slopes))
                name = f"levy[{j}]" if sde.shape.listed else "levy"
                raise Violation(
                    f"lets h_x e + 1 reach zero: h_x is {slopes[place]:.3g} at "
                    f"{probe.describe(points[:, place])}, and {name} has jumps of size e = {e:.3g}"
                )
            least = min(least, distances.min())
            # Beyond the jumps that were seen, on a side of zero that has any.
            beyond = [e for e in (-1 / low, -1 / high) if e < sizes[0] < 0 or e > sizes[-1] > 0]
            critical = min([critical, *beyond], key=abs)
    caveat = f"; it would vanish at e = {critical:.3g}, beyond them all" if abs(critical) < 1e6 else ""
    return f"keeps |h_x e + 1| ≥ {least:.2g} on the jumps of a large sample of paths{caveat}"
