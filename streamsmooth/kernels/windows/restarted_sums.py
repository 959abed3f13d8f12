"""Sliding sums that cost the same at any window, and still depend on the window alone.

Cut the input into blocks as long as the window: each window is the end of one block and the start of the
next. Both parts are running sums that only ever add, so nothing is left behind by subtracting a spike.
Each function fills out[i] from x[i : i + window] and returns whether every output is finite.
"""

import math
from typing import Any

import numpy as np

from streamsmooth.kernels.runtime import simd
from streamsmooth.kernels.runtime.compiler import inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, start_of
from streamsmooth.kernels.runtime.simd import LANES, divided, load, prefetch, store, total, zeros
from streamsmooth.values.arrays import Floats

Terms = tuple[float, ...]

MOST_DEGREE = 3  # the mix of sums loses a digit with each degree
_TILE = 512  # samples whose partial sums stay in the first-level cache
_LONGEST_WHOLE = 4 * _TILE  # a longer window's partial sums are made a tile at a time


@inline
def _comb_sums(
    x: Pointer, count: int, span: int, later: Any, so_far: Any, short: Pointer, long: Pointer
) -> Any:
    """short[i] sums every LANES-th sample of x[i : i + span], and long[i] one more; i < count + LANES.

    The lanes are independent this way, so whole vectors run through the restarted sums. `count` is whole
    blocks or part of one. Then `later` sums the rest of it, and `so_far`, which is returned, the next block.
    """
    sums, length = so_far, min(span, count)
    for block in range(0, count, span):
        sums, j = later, block + length
        while j > block:
            j -= LANES
            sums += load(x, j)
            store(short, j, sums)
        sums = so_far
        while j < block + length:
            comb, following = load(short, j) + sums, load(x, j + span)
            store(short, j, comb)
            store(long, j, comb + following)
            sums += following
            j += LANES
    store(short, count, later + sums)
    store(long, count, later + sums + load(x, count + span))
    return sums


@inline
def _sum_later_tiles(x: Pointer, span: int, later: Pointer) -> None:
    """For each tile of a block, a vector that sums the tiles after it."""
    sums, j = zeros(), span
    for tile in range((span - 1) // _TILE, -1, -1):
        store(later, tile * LANES, sums)
        while j > max(tile, 1) * _TILE:
            j -= LANES
            sums += load(x, j)


@inline
def _across(pointer: Pointer, index: int, offset: int) -> Any:
    """`load` at index + offset, from the two vectors around it: one load would straddle cache lines."""
    return simd.lanes_from(load(pointer, index), load(pointer, index + LANES), offset)


@inline
def _join_combs(short: Pointer, long: Pointer, count: int, window: int, ahead: Pointer, out: Pointer) -> Any:
    """A window is LANES combs side by side, the first few a tooth longer. Returns 0 if all are finite."""
    extra, check, j = window % LANES, zeros(), 0
    while j < count:
        sums = load(long if extra > 0 else short, j) + _across(long if extra > 1 else short, j, 1)
        sums += _across(long if extra > 2 else short, j, 2) + _across(long if extra > 3 else short, j, 3)
        if LANES > 4:
            more = _across(long if extra > 4 else short, j, 4) + _across(long if extra > 5 else short, j, 5)
            sums += more + (_across(long if extra > 6 else short, j, 6) + _across(short, j, 7))
        if j + LANES <= count:
            store(out, j, divided(sums, window))
        else:
            simd.store_before(out, j, count, divided(sums, window))
        check += sums * 0.0
        prefetch(ahead, j)  # for the next tile
        prefetch(out, j + _TILE)
        j += LANES
    return check


@kernel
def sliding_mean(x: Floats, window: int, out: Floats) -> bool:
    """`window` is at least LANES."""
    span = window // LANES * LANES
    stretch = max(1, _TILE // span) * span  # whole blocks
    tile, reach = _TILE if span > _LONGEST_WHOLE else stretch, stretch + span + LANES
    work = np.empty(2 * (tile + LANES) + reach + LANES + (span // _TILE + 1) * LANES)
    short = start_of(work)[-(work.ctypes.data // 8) % LANES :]
    long = short[tile + LANES :]
    padded, check = long[tile + LANES :], zeros()
    later = padded[reach:]
    for start in range(0, out.size, stretch):
        source, count, sums = start_of(x)[start:], min(stretch, out.size - start), zeros()
        if start + reach > x.size:
            for j in range(0, reach, LANES):
                store(padded, j, simd.load_before(source, j, x.size - start))
            source = padded
        if tile < stretch:
            _sum_later_tiles(source, span, later)
        for done in range(0, count, tile):
            rest = load(later, done // _TILE * LANES) if tile < stretch else zeros()
            sums = _comb_sums(source[done:], min(tile, stretch - done), span, rest, sums, short, long)
            ahead, target = start_of(x)[start + done + reach :], start_of(out)[start + done :]
            check += _join_combs(short, long, min(tile, count - done), window, ahead, target)
    return bool(total(check) == 0 and work.size)  # using `work` here keeps it alive until now


@inline
def _add_sample(sums: Any, x: Any, terms: Any, fraction: float) -> tuple[Any, Any]:
    """The sum, the sum of sums and so on, after one more sample; and the mix of them that `terms` gives."""
    s0 = sums[0] + x
    s1 = sums[1] + fraction * s0
    s2 = sums[2] + fraction * s1
    s3 = sums[3] + fraction * s2
    return (s0, s1, s2, s3), terms[0] * s0 + terms[1] * s1 + terms[2] * s2 + terms[3] * s3


@kernel
def sliding_polynomial(
    x: Floats, window: int, older: Terms, newer: Terms, divisor: float, out: Floats
) -> bool:
    """Taps on a cubic at most, given by `polynomial_terms` from each end. Arrays are (rows, channels).

    Repeated running sums weigh a sample by a polynomial in its distance, so a fixed mix of them gives the
    taps. The lanes hold neighbouring channels, or with too few of those, neighbouring blocks.
    """
    rows, channels = out.shape
    blocks, width = (LANES, 1) if channels < LANES else (1, LANES)
    count, fraction = min(window, rows // blocks), 1 / window
    gap = count * channels if channels < LANES else 1
    work, check = np.empty(window * LANES), zeros()
    for row in range(0, rows, blocks * count):
        for column in range(0, channels, width):  # the last of each overlaps the one before it
            corner = min(row, rows - blocks * count) * channels + min(column, channels - width)
            sums = zeros(), zeros(), zeros(), zeros()
            for j in range(window - 1, -1, -1):
                sample = simd.load_spaced(start_of(x), corner + j * channels, gap)
                sums, older_part = _add_sample(sums, sample, older, fraction)
                store(start_of(work), j * LANES, older_part)
            sums, newer_part = (zeros(), zeros(), zeros(), zeros()), zeros()
            for j in range(count):
                if j:
                    sample = simd.load_spaced(start_of(x), corner + (window - 1 + j) * channels, gap)
                    sums, newer_part = _add_sample(sums, sample, newer, fraction)
                result = load(start_of(work), j * LANES) + newer_part
                if divisor != 1:
                    result = divided(result, divisor)
                simd.store_spaced(start_of(out), corner + j * channels, gap, result)
                check += result * 0.0
    return bool(total(check) == 0 and work.size)  # using `work` here keeps it alive until now


def polynomial_terms(taps: Floats, degree: int) -> Terms:
    """The mix of repeated sums that gives the latest sample taps[0], the one before it taps[1], and so on."""
    nodes = np.linspace(0, len(taps) - 1, degree + 1).astype(int)
    weights = [[math.comb(k + m, m) / len(taps) ** m for m in range(degree + 1)] for k in nodes.tolist()]
    return (*np.linalg.solve(weights, taps[nodes]).tolist(), *[0.0] * (MOST_DEGREE - degree))
