"""Choosing the few points of a long series that look, on a screen, like all of them."""

import numpy as np
from numpy.typing import NDArray

from streamsmooth.values.arrays import Floats

Indices = NDArray[np.intp]

# A gap is this many times the longest usual spacing. Readings at random times get there once in 3 million.
_GAP = 5.0
_USUAL = 0.95  # the share of spacings that count as usual; high, so that pauses between bursts are too
_SAMPLED = 10_000  # spacings that are enough to tell what is usual


def longest_pause(times: Floats) -> float:
    """A longer step between two times is a gap, and a line across it would show readings that never came."""
    steps = np.diff(times[-_SAMPLED:])
    steps = steps[steps > 0]
    return _GAP * float(np.quantile(steps, _USUAL, method="lower")) if len(steps) else np.inf


def dots(times: Floats, values: Floats, start: float, end: float, columns: int) -> tuple[Floats, Floats]:
    """The points between two times: each column's highest and lowest, and a sample of those between."""
    shown = np.flatnonzero((times >= start) & (times <= end) & np.isfinite(values))
    if len(shown) > 4 * columns:
        extremes = _extremes(times[shown], values[shown], (end - start) / columns, columns)
        shown = np.union1d(shown[extremes], shown[:: len(shown) // (2 * columns)])
    return times[shown], values[shown]


def line(times: Floats, values: Floats, start: float, end: float, columns: int) -> tuple[Floats, Floats]:
    """Like `dots` for a curve. NaN breaks it at missing values, at gaps, and where the clock went back."""
    inside = (times >= start) & (times <= end)
    enters = (times[:-1] < start) & (times[1:] >= start)
    leaves = (times[:-1] <= end) & (times[1:] > end)
    inside[:-1] |= enters
    inside[1:] |= leaves
    shown = np.flatnonzero(inside & np.isfinite(values))
    t, y = times[shown], values[shown]
    steps = np.diff(t)
    broken = (np.diff(shown) > 1) | (steps > longest_pause(times)) | (steps < 0)
    if len(shown) <= 4 * columns:
        kept, breaks = np.arange(len(shown)), np.flatnonzero(broken)
    else:
        width = (end - start) / columns
        breaks = np.flatnonzero(broken & (np.abs(steps) > width))[: 4 * columns]  # others would not show
        kept = np.unique(np.concatenate([_extremes(t, y, width, columns), breaks, breaks + 1]))
    places = np.searchsorted(kept, breaks) + 1
    return np.insert(t[kept], places, np.nan), np.insert(y[kept], places, np.nan)


def _extremes(times: Floats, values: Floats, width: float, columns: int) -> Indices:
    """Both ends, and the highest and lowest of each run of points that share a column."""
    column = np.floor((times - times[0]) / (width or 1.0))
    starts = np.flatnonzero(np.concatenate(([True], column[1:] != column[:-1])))
    if len(starts) > 4 * columns:  # a clock that keeps going back
        starts = np.arange(0, len(times), len(times) // columns)
    lengths = np.diff(starts, append=len(times))
    found = [np.array([0, len(times) - 1])]
    for extreme in (np.minimum, np.maximum):
        hits = np.flatnonzero(values == np.repeat(extreme.reduceat(values, starts), lengths))
        found.append(hits[np.searchsorted(hits, starts)])
    return np.concatenate(found)
