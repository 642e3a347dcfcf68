"""The sum of jumps whose sizes take finitely many values: a law of atoms."""

import math
from typing import NamedTuple

import numpy as np

from .._support.arguments import Floats
from .laws import Histogram
from .parts import DiscreteJumps

TIE = 1e-13  # sums that differ by less than this share of their terms are one atom
_LEAST = 1e-305
_NEGLIGIBLE = 1e-19
_MOST_PAIRS = 2**21  # that a convolution of two lists of atoms forms
_FEW_SIZES = 32
_CELLS = 2**21
_SHORT = 2**14  # a lattice with no more points is summed by Panjer's recursion, which keeps the far tail


class Atoms(NamedTuple):
    places: Floats  # rising
    masses: Floats


def merged(places: Floats, masses: Floats, unit: float = 0.0, least: float = _LEAST) -> Atoms:
    order = np.flatnonzero(masses > least)
    order = order[np.argsort(places[order], kind="stable")]
    places, masses = places[order], masses[order]
    starts = np.flatnonzero(np.diff(places, prepend=-np.inf) > TIE * np.maximum(abs(places), unit))
    return Atoms(places[starts], np.add.reduceat(masses, starts) if len(starts) else masses)


def _convolved(one: Atoms, other: Atoms, unit: float, least: float) -> Atoms:
    places, masses = np.add.outer(one.places, other.places), np.outer(one.masses, other.masses)
    return merged(places.ravel(), masses.ravel(), unit, least)


def _poisson(mean: float, least: float) -> Atoms | None:
    """By ratios from the mode, which keep their digits at any mean."""
    depth, mode = -math.log(least), math.floor(mean)
    if (reach := math.ceil(math.sqrt(2 * depth * mean) + depth)) > _MOST_PAIRS:
        return None
    below, above = np.arange(mode, max(mode - reach, 0), -1.0), np.arange(mode + 1.0, mode + reach)
    masses = np.concatenate([np.cumprod(below / mean)[::-1], [1], np.cumprod(mean / above)])
    kept = masses / masses.sum() > least
    return Atoms(np.concatenate([below[::-1] - 1, [mode], above])[kept], masses[kept] / masses.sum())


def enumerated(jumps: DiscreteJumps) -> Atoms | None:
    """All atoms, with their relative accuracy, if they are not too many."""
    step = _lattice_step(jumps.sizes) if jumps.rises != jumps.falls and len(jumps.sizes) > 2 else None
    if step and (found := _panjer(np.round(abs(jumps.sizes) / step).astype(np.intp), jumps.counts)):
        return merged(found.places * (step if jumps.rises else -step), found.masses)
    for least in (_LEAST, _NEGLIGIBLE) if len(jumps.sizes) <= _FEW_SIZES else ():
        total = Atoms(np.zeros(1), np.ones(1))
        for size, count in zip(jumps.sizes, jumps.counts, strict=True):
            own = _poisson(count, least)
            if own is None or (len(total.places) > 1 and len(total.places) * len(own.places) > _MOST_PAIRS):
                break
            total = _convolved(total, Atoms(size * own.places, own.masses), abs(jumps.sizes).max(), least)
        else:
            return total
    return None


def _panjer(steps: Floats, counts: Floats) -> Atoms | None:
    largest, mean, deviation = int(steps.max()), counts @ steps, math.sqrt(counts @ steps**2.0)
    if counts.sum() > 600 or mean + 10 * (deviation + largest) > _SHORT:
        return None
    weights, masses = np.bincount(steps.astype(np.intp), counts * steps)[:0:-1], np.zeros(largest + _SHORT)
    masses[largest] = math.exp(-counts.sum())
    for n in range(1, _SHORT):
        masses[largest + n] = weights @ masses[n : largest + n] / n
        if n % 64 == 0 and n > mean and masses[n : largest + n + 1].max() < _LEAST:
            break
    return Atoms(np.arange(float(_SHORT)), masses[largest:])


def _lattice_step(sizes: Floats) -> float | None:
    """The greatest common divisor of the sizes, up to rounding, if a grid can hold the usual ones."""
    lengths = abs(sizes)
    step, usual = float(lengths.min()), np.quantile(lengths, 0.25)
    while step * _CELLS > usual:
        rests = abs(lengths - step * np.round(lengths / step))
        if not (off := rests > 1e-11 * lengths).any():
            return step
        step = float(rests[off][np.argmin(lengths[off])])
        step = float(lengths.min() / np.round(lengths.min() / step))
    return None


def _summed_on_grid(places: Floats, counts: Floats, cells: int) -> Floats:
    """The transform of a measure whose sizes, in cells, are shared between the two nearest whole numbers."""
    whole = np.floor(places)
    index, share = (whole % cells).astype(np.intp), places - whole
    grid = np.bincount(index, counts * (1 - share), cells) + np.bincount(
        (index + 1) % cells, counts * share, cells
    )
    return np.fft.rfft(grid)  # type: ignore[return-value]


def _span(sizes: Floats, counts: Floats) -> tuple[float, float]:
    """Chernoff's bounds, outside which the sum lies with a chance below 1e-15."""
    tilts = np.exp2(np.arange(-40, 7)) / abs(sizes).max()
    low, high = (
        min((counts @ np.expm1(sign * tilt * sizes) + 35) / tilt for tilt in tilts) for sign in (-1, 1)
    )
    return -low, high


def on_grid(jumps: DiscreteJumps) -> tuple[Atoms, Histogram | None]:
    """Atoms on a lattice. Off one, the atoms of up to two jumps, and the law of the rest."""
    sizes, counts, step = jumps.sizes, jumps.counts, _lattice_step(jumps.sizes)
    if step:
        # Sizes too large for the grid are so rare that two of them never meet.
        far = abs(sizes) > step * _CELLS / 4
        low, high = _span(sizes[~far], counts[~far])
        low, high = (
            (low, high) if counts.sum() > 600 else (max(low, -step * _CELLS), min(high, step * _CELLS))
        )
        if counts[far].sum() < 1e-5 and high - low <= 2 * step * _CELLS:
            first, cells = math.floor(low / step), 2 ** math.ceil(math.log2((high - low) / step + 2))
            transform = _summed_on_grid(np.round(sizes[~far] / step), counts[~far], cells)
            masses = np.roll(np.fft.irfft(np.exp(transform - counts.sum()), cells), -first)
            places = step * np.arange(first, first + cells)
            masses = np.where(masses > -2 * masses.min(), masses, 0)
            if masses[[0, -1]].max() < 1e-13 or first == 0:
                places = np.append(places, sizes[far] + places[np.argmax(masses)])
                masses = np.append(masses, counts[far])
                return merged(places, masses / masses.sum()), None
    low, high = _span(sizes, counts)
    count, unit = counts.sum(), abs(sizes).max()
    single, terms = Atoms(sizes, counts), [Atoms(np.zeros(1), np.ones(1))]
    while len(terms) < 2 or (len(terms[-1].places) * len(sizes) <= _MOST_PAIRS and len(terms) < 100):
        places, masses = _convolved(terms[-1], single, unit, 0.0)
        terms.append(Atoms(places, masses / len(terms)))
    places, masses = (np.concatenate(one) for one in zip(*terms, strict=True))
    rests = []
    for cells in (_CELLS, _CELLS // 2):
        width = (high - low) / (cells - 2)
        first, transform = math.floor(low / width), _summed_on_grid(sizes / width, counts, cells)
        rest, term = np.exp(transform - count), np.full_like(transform, math.exp(-count))
        for n in range(len(terms)):
            rest, term = rest - term, term * transform / (n + 1)
        rests.append((first * width, width, np.roll(np.fft.irfft(rest, cells), -first).clip(0)))
    atoms = merged(places, masses * math.exp(-count), unit)
    if atoms.masses.sum() > 1 - 1e-14:
        return atoms, None
    points = np.linspace(low, high, 2**14)
    fine, coarse = (Histogram(*one, 0.0).tail(points, False, 0.0)[0] for one in rests)
    return atoms, Histogram(*rests[0], float(abs(fine - coarse).max()) / 2)
