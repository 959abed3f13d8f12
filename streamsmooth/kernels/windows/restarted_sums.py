"""Sliding sums that cost the same at any window, and still depend on the window alone.

Cut the input into blocks as long as the window: each window is the end of one block and the start of the
next. Both parts are running sums that only ever add, so nothing is left behind by subtracting a spike.
Each function fills out[i] from x[i : i + window] and returns whether every output is finite.
"""

import math
from typing import Any

import numpy as np

from streamsmooth.kernels.runtime.compiler import inline, keep_small, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, shifted, start_of
from streamsmooth.kernels.runtime.simd import (
    LANES,
    divided,
    load,
    load_across,
    load_before,
    prefetch,
    store,
    store_before,
    sums_backwards,
    sums_forwards,
    total,
    zeros,
)
from streamsmooth.values.arrays import Floats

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
    keep_small()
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
    keep_small()
    sums, j = zeros(), span
    for tile in range((span - 1) // _TILE, -1, -1):
        store(later, tile * LANES, sums)
        while j > max(tile, 1) * _TILE:
            j -= LANES
            sums += load(x, j)


@inline
def _join_combs(short: Pointer, long: Pointer, count: int, window: int, ahead: Pointer, out: Pointer) -> Any:
    """A window is LANES combs side by side, the first few a tooth longer. Returns 0 if all are finite."""
    keep_small()
    extra, check, j = window % LANES, zeros(), 0
    while j < count:
        sums = load(long if extra > 0 else short, j) + load_across(long if extra > 1 else short, j, 1)
        sums += load_across(long if extra > 2 else short, j, 2) + load_across(
            long if extra > 3 else short, j, 3
        )
        if LANES > 4:
            more = load_across(long if extra > 4 else short, j, 4) + load_across(
                long if extra > 5 else short, j, 5
            )
            sums += more + (load_across(long if extra > 6 else short, j, 6) + load_across(short, j, 7))
        if j + LANES <= count:
            store(out, j, divided(sums, window))
        else:
            store_before(out, j, count, divided(sums, window))
        check += sums * 0.0
        prefetch(ahead, j)  # for the next tile
        prefetch(out, j + _TILE)
        j += LANES
    return check


@kernel
def sliding_mean(x: Floats, window: int, out: Floats) -> bool:
    """`window` is at least LANES."""
    keep_small()
    span = window // LANES * LANES
    stretch = max(1, _TILE // span) * span  # whole blocks
    tile, reach = _TILE if span > _LONGEST_WHOLE else stretch, stretch + span + LANES
    work = np.empty(2 * (tile + LANES) + reach + LANES + (span // _TILE + 1) * LANES)
    short = shifted(start_of(work), -(work.ctypes.data // 8) % LANES)
    long = shifted(short, tile + LANES)
    padded, check = shifted(long, tile + LANES), zeros()
    later = shifted(padded, reach)
    for start in range(0, out.size, stretch):
        source, count, sums = shifted(start_of(x), start), min(stretch, out.size - start), zeros()
        if start + reach > x.size:
            for j in range(0, reach, LANES):
                store(padded, j, load_before(source, j, x.size - start))
            source = padded
        if tile < stretch:
            _sum_later_tiles(source, span, later)
        for done in range(0, count, tile):
            rest = load(later, done // _TILE * LANES) if tile < stretch else zeros()
            sums = _comb_sums(shifted(source, done), min(tile, stretch - done), span, rest, sums, short, long)
            ahead, target = shifted(start_of(x), start + done + reach), shifted(start_of(out), start + done)
            check += _join_combs(short, long, min(tile, count - done), window, ahead, target)
    return bool(total(check) == 0 and work.size)  # using `work` here keeps it alive until now


@kernel
def sliding_polynomial(x: Floats, powers: Floats, factors: Floats, out: Floats) -> bool:
    """Taps on a polynomial: the sum over m of factors[m, j] times the window's sum of x * powers[m].

    j is how far into a block the window starts. The tables come from `polynomial_tables`.
    """
    keep_small()
    terms, window = factors.shape
    check = zeros()
    for start in range(0, out.size, window):
        older, target = shifted(start_of(x), start), shifted(start_of(out), start)
        newer, count = shifted(older, window - 1), min(window, out.size - start)
        for m in range(terms):
            power, factor = shifted(start_of(powers), m * 2 * window), shifted(start_of(factors), m * window)
            carried = zeros()
            for j in range((window - 1) // LANES * LANES, -1, -LANES):
                sums, whole = sums_backwards(load_before(older, j, window - 1) * load(power, j))
                result = (sums + carried) * load_before(factor, j, count) + load_before(
                    target, j, count if m else 0
                )
                store_before(target, j, count, result)
                carried += whole
            power, carried = shifted(power, window - 1), zeros()
            for j in range(0, count, LANES):
                sums, whole = sums_forwards(load_before(newer, j, count) * load_before(power, j, count))
                result = (sums + carried) * load_before(factor, j, count) + load_before(target, j, count)
                store_before(target, j, count, result)
                carried += whole
                check += result * 0.0
    return bool(total(check) == 0)


def polynomial_tables(taps: Floats, degree: int) -> tuple[Floats, Floats]:
    """Powers of the distance from a block's end, and the Taylor coefficients of the taps about that place."""
    window, terms = len(taps), range(degree + 1)
    nodes = np.linspace(0, window - 1, degree + 1).astype(int)
    polynomial = np.linalg.solve(np.vander(nodes / window - 0.5), taps[nodes])
    distance, end = np.arange(2 * window) / window - 1, 0.5 - np.arange(window) / window
    factors = [np.polyval(np.polyder(polynomial, m), end) / math.factorial(m) for m in terms]
    return np.array([distance**m for m in terms]), np.array(factors)
