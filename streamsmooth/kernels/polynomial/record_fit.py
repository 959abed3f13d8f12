"""The one fit, applied to many windows of a whole record."""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamsmooth.kernels.polynomial.polyfit import fit, tricube
from streamsmooth.kernels.runtime.compiler import kernel
from streamsmooth.kernels.runtime.pointers import shifted, start_of
from streamsmooth.kernels.windows.convolution import read_only
from streamsmooth.values.arrays import Floats

Indices: TypeAlias = NDArray[np.intp]


@kernel
def _slide_to_nearest(t: Floats, at: Floats, span: int, starts: Indices) -> None:
    start = 0
    for i in range(at.size):
        while start + span < t.size and t[start + span] - at[i] < at[i] - t[start]:
            start += 1
        starts[i] = start


def nearest_starts(t: Floats, at: Floats, span: int) -> Indices:
    """Where the `span` times nearest to each of `at` begin. Both arrays are in ascending order."""
    starts = np.empty(len(at), np.intp)
    _slide_to_nearest(_as_input(t), _as_input(at), span, starts)
    return starts


def _as_input(array: Floats) -> Floats:
    return read_only(np.require(array, np.float64, ["C", "A"]))


@kernel
def _fit_windows(
    t: Floats,
    series: Floats,
    w: Floats,
    at: Floats,
    starts: Indices,
    stops: Indices,
    taper: Floats,
    by_distance: bool,
    order: int,
    scratch: Floats,
    derivatives: Floats,
    out: Floats,
) -> None:
    degree, results = derivatives.size - 1, start_of(derivatives)
    for i in range(at.size):
        start, n = starts[i], stops[i] - starts[i]
        times, plain = shifted(start_of(t), start), shifted(start_of(w), start)
        shaped = start_of(scratch) if by_distance or taper.size else plain
        if by_distance:
            tricube(times, plain, n, at[i], max(at[i] - times[0], times[n - 1] - at[i]), shaped)
        for j in range(taper.size):
            shaped[j] = plain[j] * taper[j]
        for row in range(len(series)):
            y = shifted(start_of(series), row * t.size + start)
            reached = fit(times, y, shaped, n, degree, at[i], order, 0.0, results)
            if reached < 0 and by_distance:  # every sample is the farthest, and tricube gave it no weight
                reached = fit(times, y, plain, n, degree, at[i], order, 0.0, results)
            out[row, i] = results[order] if order <= reached else math.nan


def fit_windows(
    t: Floats,
    series: Floats,
    w: Floats,
    at: Floats,
    windows: tuple[Indices, Indices],
    degree: int,
    order: int,
    *,
    by_distance: bool = False,
    taper: Floats | None = None,
) -> Floats:
    """out[row, i] = derivative `order` at at[i] of the fit to series[row, starts[i] : stops[i]].

    `windows` is (starts, stops), and none is empty. `w` is multiplied by tricube weights if `by_distance`,
    or by a `taper` as long as every window.
    """
    starts, stops = (np.ascontiguousarray(bounds, np.intp) for bounds in windows)
    t, series, w, at, taper = map(_as_input, (t, series, w, at, np.empty(0) if taper is None else taper))
    scratch, out = np.empty((stops - starts).max(initial=0)), np.empty((len(series), len(at)))
    _fit_windows(
        t, series, w, at, starts, stops, taper, by_distance, order, scratch, np.empty(degree + 1), out
    )
    return out
