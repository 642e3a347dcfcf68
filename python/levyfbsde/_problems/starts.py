"""Several points in place of x0."""

import dataclasses
from typing import Any

import numpy as np

from .._support.arguments import Floats, floats
from .spec import BackwardSpec, ForwardSpec


def read_starts(given: Any, sde: ForwardSpec) -> Floats:
    """`solve`'s argument, as an array (d, points)."""
    points, shape = floats("start", given), sde.shape
    if points.ndim != 1 + shape.vector or not points.size or (shape.vector and len(points) != shape.d):
        wanted = f"({shape.d}, points), with the components first" if shape.vector else "(points,)"
        raise ValueError(f"start must have shape {wanted}, got shape {points.shape}")
    points = np.array(points.reshape(shape.d, -1))
    lower, upper = sde.bounds
    for i, j in np.argwhere((points < lower[:, None]) | (points > upper[:, None])):
        raise ValueError(
            f"start[{f'{i}, ' * shape.vector}{j}] = {points[i, j]} lies outside bounds = "
            f"[{lower[i]}, {upper[i]}]; move it, or widen them"
        )
    return points


def starting_at(problem: BackwardSpec, points: Floats | None) -> BackwardSpec:
    """Its paths start from all the points that lie inside the domain, and its x0 is the most central."""
    if points is None:
        return problem
    sde = problem.forward
    if sde.domain is not None and sde.monitor is None:
        with np.errstate(all="ignore"):
            sides = sde.domain.handle(np.vstack([np.zeros(points.shape[1]), points]))
        inside = sides.min(axis=0) > 0
        points = points[:, inside] if inside.any() else points[:, :1]
    widths = np.ptp(points, axis=1, keepdims=True)
    distances = abs(points - np.median(points, axis=1, keepdims=True)) / np.where(widths > 0, widths, 1)
    x0, starts = points[:, np.argmin(distances.sum(axis=0))].copy(), points if widths.any() else None
    return dataclasses.replace(problem, forward=dataclasses.replace(sde, x0=x0, starts=starts))
