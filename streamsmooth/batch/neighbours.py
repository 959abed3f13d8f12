"""Which points of a sorted record make up each window.

Each function takes the points' places `x` and the sorted places `at`, and returns (starts, stops).
A window never separates points with the same x, so the order in which they were given does not matter.
"""

import numpy as np

from streamsmooth.kernels.polynomial.record_fit import Indices, nearest_starts
from streamsmooth.values.arrays import Floats

Windows = tuple[Indices, Indices]


def nearest(x: Floats, at: Floats, span: int) -> Windows:
    """The `span` points that are closest."""
    span = min(span, len(x))
    starts = nearest_starts(x, at, span)
    return _with_ties(x, starts, starts + span)


def centred(x: Floats, at: Floats, span: int) -> Windows:
    """As many points on each side, moved inwards at the ends so that there are always `span`."""
    span = min(span, len(x))
    before, after, more = _sides(x, at, span)
    starts = np.clip(before - more, 0, len(x) - span)
    return _with_ties(x, starts, np.clip(after + more, span, len(x)))


def shrinking(x: Floats, at: Floats, span: int) -> Windows:
    """As many points on each side, which leaves fewer than `span` at the ends. `at` is among `x`."""
    before, after, more = _sides(x, at, span)
    more = np.minimum(more, np.minimum(before, len(x) - after))
    return _with_ties(x, before - more, after + more)


def _sides(x: Floats, at: Floats, span: int) -> tuple[Indices, Indices, Indices]:
    """The run of points that lie exactly at each place, and how many more on each side make up the span."""
    before, after = np.searchsorted(x, at), np.searchsorted(x, at, side="right")
    return before, after, np.maximum(span - (after - before) + 1, 0) // 2


def _with_ties(x: Floats, starts: Indices, stops: Indices) -> Windows:
    if (x[1:] > x[:-1]).all():
        return starts, stops
    return np.searchsorted(x, x[starts]), np.searchsorted(x, x[stops - 1], side="right")
