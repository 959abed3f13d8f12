"""Sliding quantiles of a whole block, at a cost that barely grows with the window.

The block is cut into overlapping tiles a few windows long, and NumPy sorts each once. A window is then a
set of ranks, one bit each, and from one window to the next the quantile moves to a neighbouring set bit.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import NDArray

from streamsmooth.kernels.runtime.compiler import inline, kernel, operation
from streamsmooth.kernels.windows.sorted_window import between
from streamsmooth.values.arrays import Floats

Integers = NDArray[np.int64]

_SHORTEST_TILE = 128
_CHUNK = 1 << 15  # samples sorted at once: enough to hide the calls, and few enough to stay in cache


_bit_count = operation(types.int64(types.int64))
_trailing_zeros = _bit_count(lambda builder, word: builder.cttz(word, ir.IntType(1)(0)))
_leading_zeros = _bit_count(lambda builder, word: builder.ctlz(word, ir.IntType(1)(0)))


@inline
def _next_member(members: Integers, rank: int) -> Any:
    """The lowest member from `rank` up, which must exist."""
    index = rank >> 6
    word = members[np.uintp(index)] & (-1 << (rank & 63))
    while word == 0:
        index += 1
        word = members[np.uintp(index)]
    return (index << 6) + _trailing_zeros(word)


@inline
def _previous_member(members: Integers, rank: int) -> Any:
    """The highest member below `rank`, which must exist."""
    index = rank >> 6
    word = members[np.uintp(index)] & ~(-1 << (rank & 63))
    while word == 0:
        index -= 1
        word = members[np.uintp(index)]
    return (index << 6) + 63 - _leading_zeros(word)


@kernel
def _walk_tiles(
    x: Floats, orders: Integers, window: int, q: float, ranks: Integers, members: Integers, out: Floats
) -> None:
    length = orders.shape[1]
    for tile in range(len(orders)):
        start = tile * (length - window + 1)
        for rank in range(length):
            ranks[np.uintp(orders[tile, rank])] = rank
        for index in range(members.size):
            members[index] = 0
        present = cursor = below = 0  # `below` counts the members under the cursor
        for i in range(min(length, out.size - start + window - 1)):
            if x[start + i] < math.inf:
                rank = ranks[i]
                members[np.uintp(rank >> 6)] ^= 1 << (rank & 63)
                present, below = present + 1, below + (rank < cursor)
            first = i - window + 1
            if first < 0:
                continue
            quantile = math.nan
            if present:
                place = q * (present - 1)
                wanted = int(place)
                while below > wanted:
                    cursor, below = _previous_member(members, cursor), below - 1
                cursor = _next_member(members, cursor)
                while below < wanted:
                    cursor, below = _next_member(members, cursor + 1), below + 1
                quantile = x[np.uintp(start + orders[tile, np.uintp(cursor)])]
                if place > wanted:
                    following = x[start + orders[tile, _next_member(members, cursor + 1)]]
                    quantile = between(quantile, following, place - wanted)
            out[start + first] = quantile
            if x[start + first] < math.inf:
                rank = ranks[first]
                members[np.uintp(rank >> 6)] ^= 1 << (rank & 63)
                present, below = present - 1, below - (rank < cursor)


def sliding_quantiles(x: Floats, present: NDArray[np.bool_], window: int, q: float, out: Floats) -> None:
    """out[i] = the quantile of the present samples in x[i : i + window], or NaN."""
    length = min(max(4 * window, _SHORTEST_TILE), len(x))
    stride = length - window + 1
    most = max(_CHUNK // length, 1) * stride
    ranks, members = np.empty(length, np.intp), np.empty(length // 64 + 1, np.int64)
    for start in range(0, len(out), most):
        count = min(most, len(out) - start)
        given = slice(start, start + count + window - 1)
        # Infinity stands for missing, since NaN would turn NumPy's vectorised sort off.
        values, quantiles = np.full(-(-count // stride) * stride + window - 1, np.inf), np.empty(count)
        np.copyto(values[: count + window - 1], x[given], where=present[given])
        orders = np.argsort(np.lib.stride_tricks.sliding_window_view(values, length)[::stride])
        _walk_tiles(values, np.ascontiguousarray(orders), window, q, ranks, members, quantiles)
        out[start : start + count] = quantiles
