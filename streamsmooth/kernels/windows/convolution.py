"""Sliding dot products over whole blocks: the fast path for evenly spaced, complete data.

Each function fills out[i] from x[i : i + window] and returns whether every output is finite.
A spike or a missing sample leaves no trace in any output whose window does not hold it.
"""

from typing import Any

import numpy as np

from streamsmooth.kernels.runtime.compiler import inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, start_of
from streamsmooth.kernels.runtime.simd import LANES, divided, lanes_from, load, prefetch, store, total, zeros
from streamsmooth.kernels.windows import restarted_sums
from streamsmooth.kernels.windows.fourier import correlate_segments, segment_size
from streamsmooth.values.arrays import Floats

Vectors = tuple[Any, ...]

_TILE = 6  # six sums and six inputs fit in sixteen vector registers
MIN_ROWS = _TILE * LANES
# From these windows on, restarted sums or Fourier transforms beat one multiply-add for each tap.
_LONG_MEAN, _LONG_POLYNOMIAL, _LONG_TAPS = 2 * LANES, 10 * LANES, 56 * LANES
# Floats to ask for in advance. Otherwise the time for memory and the time for arithmetic add up.
_AHEAD = 1024
_CACHED = 65_536  # floats; a block this small lies in the cache, and asking only costs time


@inline
def _first_inputs(x: Pointer, gap: int) -> Vectors:
    return load(x, 0), load(x, gap), load(x, 2 * gap), load(x, 3 * gap), load(x, 4 * gap)


@inline
def _add_tap(sums: Vectors, tap: float, inputs: Vectors, x5: Any) -> tuple[Vectors, Vectors]:
    """The new sums, and the inputs that the next tap shares with this one."""
    (s0, s1, s2, s3, s4, s5), (x0, x1, x2, x3, x4) = sums, inputs
    added = s0 + tap * x0, s1 + tap * x1, s2 + tap * x2, s3 + tap * x3, s4 + tap * x4, s5 + tap * x5
    return added, (x1, x2, x3, x4, x5)


@kernel
def _correlate(x: Floats, taps: Floats, divisor: float, out: Floats) -> bool:
    """x and out are (rows, channels), and out has at least MIN_ROWS rows.

    The six sums lie `stride` rows apart, so the tap `stride` places on needs the same inputs moved along by
    one, and a single load feeds six multiply-adds. A short window on one channel has too few such taps, so
    there the inputs are moved along inside the registers.
    """
    rows, channels = out.shape
    window = taps.size
    stride = (LANES + channels - 1) // channels
    gap = stride * channels
    in_registers = channels == 1 and window <= 3 * LANES
    check, ahead = zeros(), max(_AHEAD, _TILE * gap)
    for tile in range(0, rows, _TILE * stride):
        row = min(tile, rows - _TILE * stride)  # the last tile overlaps the one before it
        for column in range(0, gap, LANES):
            corner = row * channels + min(column, gap - LANES)
            for k in range(_TILE if x.size > _CACHED else 0):
                prefetch(start_of(x), corner + (window - 1) * channels + k * gap + ahead)
                prefetch(start_of(out), corner + k * gap + ahead)
            sums, source = ((zeros(), zeros(), zeros(), zeros(), zeros(), zeros()), start_of(x)[corner:])
            if in_registers:
                x0, x1, x2, x3, x4 = _first_inputs(source, gap)
                for k in range(window):
                    x5 = load(source, 5 * gap + k)
                    sums = _add_tap(sums, start_of(taps)[k], (x0, x1, x2, x3, x4), x5)[0]
                    x0, x1, x2 = lanes_from(x0, x1, 1), lanes_from(x1, x2, 1), lanes_from(x2, x3, 1)
                    x3, x4 = lanes_from(x3, x4, 1), lanes_from(x4, x5, 1)
            for phase in range(0 if in_registers else min(stride, window)):
                inputs, k = _first_inputs(source[phase * channels :], gap), phase
                newest = source[phase * channels + 5 * gap :]
                while k < window:
                    sums, inputs = _add_tap(sums, start_of(taps)[k], inputs, load(newest, 0))
                    newest, k = newest[gap:], k + stride
            for k, result in enumerate(sums):
                store(start_of(out), corner + k * gap, divided(result, divisor) if divisor != 1 else result)
            check += ((sums[0] + sums[1]) + (sums[2] + sums[3]) + (sums[4] + sums[5])) * 0.0
    return bool(total(check) == 0)


def read_only(array: Floats) -> Floats:
    """numba compiles anew for read-only arrays, so kernels are given all their inputs that way."""
    view = array.view()
    view.setflags(write=False)
    return view


def correlate(
    x: Floats, taps: Floats, out: Floats, *, divisor: float = 1.0, degree: int | None = None
) -> bool:
    """out[i] = taps @ x[i : i + len(taps)] / divisor, for contiguous (rows, channels) arrays.

    `degree` tells that the taps lie on a polynomial, which makes long windows as cheap as short ones.
    """
    window, (rows, channels) = len(taps), out.shape
    if rows < MIN_ROWS:
        out[:] = np.lib.stride_tricks.sliding_window_view(x, window, axis=0) @ taps / divisor
        return bool(np.isfinite(out).all())
    x = read_only(x)
    if degree == 0 and taps[0] == 1 and divisor == window and channels == 1 and window >= _LONG_MEAN:
        return restarted_sums.sliding_mean(x[:, 0], window, out[:, 0])
    if degree is not None and degree <= restarted_sums.MOST_DEGREE and window >= _LONG_POLYNOMIAL:
        older, newer = (restarted_sums.polynomial_terms(each, degree) for each in (taps, taps[::-1]))
        return restarted_sums.sliding_polynomial(x, window, older, newer, divisor, out)
    stretches = [slice(0, rows)]
    if window >= _LONG_TAPS and segment_size(window, len(x)):
        stretches = correlate_segments(x, taps / divisor, out)
    finite = True
    for left in stretches:
        finite &= _correlate(x[left.start : left.stop + window - 1], read_only(taps), divisor, out[left])
    return finite
