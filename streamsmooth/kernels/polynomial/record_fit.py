"""The one fit, applied to many windows of a whole record."""

import math
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from streamsmooth.kernels.polynomial.noise_gain import Demand
from streamsmooth.kernels.polynomial.polyfit import fit, tapered, tricube
from streamsmooth.kernels.runtime.compiler import kernel
from streamsmooth.kernels.runtime.pointers import start_of
from streamsmooth.kernels.samples import Samples, samples_in, stretch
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
    given: tuple[Floats, ...],
    windows: tuple[Indices, Indices],
    by_distance: bool,
    degree: int,
    order: int,
    out: Floats,
) -> None:
    (t, series, w, at, taper), (starts, stops) = given, windows
    scratch = np.empty(degree + 1 + len(t))
    results, weights = start_of(scratch), start_of(scratch)[degree + 1 :]
    for i in range(at.size):
        plain = shaped = stretch(samples_in(t, t, w), starts[i], stops[i])
        if by_distance:
            shaped = tricube(plain, at[i], weights)
        if taper.size:
            shaped = tapered(plain, start_of(taper), weights)
        for row in range(len(series)):
            y, demand = start_of(series)[row * t.size + starts[i] :], Demand(degree, at[i], order, 0.0)
            reached = fit(Samples(y, plain.t, shaped.w, plain.n), demand, results)
            if reached < 0 and by_distance:  # every sample is the farthest, and tricube gave it no weight
                reached = fit(Samples(y, plain.t, plain.w, plain.n), demand, results)
            out[row, i] = scratch[order] if order <= reached else math.nan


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
    given = tuple(map(_as_input, (t, series, w, at, np.empty(0) if taper is None else taper)))
    out = np.empty((len(series), len(at)))
    _fit_windows(given, (starts, stops), by_distance, degree, order, out)
    return out
