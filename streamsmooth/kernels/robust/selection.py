"""Order statistics in linear time."""

from streamsmooth.kernels.runtime.compiler import helper
from streamsmooth.kernels.runtime.pointers import Pointer

# Pivots from fixed places take quadratic time on a V or a sawtooth, which only matters in a long range.
_LONGEST_WITH_FIXED_PIVOTS = 64
_PARK_MILLER, _PRIME = 48271, 2**31 - 1


@helper
def select(values: Pointer, n: int, rank: int) -> float:
    """The value that sorting would put at `rank`. Reorders `values`, leaving none larger before that place.

    The partitions are free of data-dependent branches, which noise would mispredict half of the time.
    Every pass shrinks the range, so NaN gives a meaningless answer but never a stray index.
    """
    low, high, draw = 0, n, n
    while high - low > 1:
        a, b, c = values[low], values[(low + high) // 2], values[high - 1]
        if high - low > _LONGEST_WITH_FIXED_PIVOTS:
            for _ in range(3):
                draw = draw * _PARK_MILLER % _PRIME
                a, b, c = b, c, values[low + (draw * (high - low) >> 31)]
        pivot = max(min(a, b), min(max(a, b), c))
        below = low
        for i in range(low, high):
            value = values[i]
            values[i], values[below] = values[below], value
            below += value < pivot
        if rank < below:
            high = below
        elif below > low:
            low = below
        else:  # the pivot is the least value: set its copies aside
            for i in range(low, high):
                value = values[i]
                values[i], values[below] = values[below], value
                below += not value > pivot
            if rank < below:
                break
            low = below
    return values[rank]  # type: ignore[no-any-return]
