"""The standard deviation of a window.

It comes from the sums of v and of v squared, where v is measured from that very window's mean or one of
its samples. So an offset costs no digits, and as nothing is ever taken out of a sum, a spike leaves no
trace.
"""

import math

import numpy as np

from streamsmooth.kernels.runtime.compiler import inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack
from streamsmooth.kernels.windows.split_sums import SQUARES, Store
from streamsmooth.kernels.windows.window import WindowPlan, WindowState
from streamsmooth.values.arrays import Floats

_LEAST_SQUARES, _MOST_SQUARES = 1e-250, 1e290  # beyond these, terms may underflow or overflow
_EXTREME, _RESCALING = 1e100, 2.0**600  # samples beyond 1e100 or 1e-100 are scaled, which changes no digit


@inline
def _deviation(count: float, total: float, squares: float) -> float:
    return math.sqrt((count * squares - total * total) * (1 / (count * (count - 1))))


@inline
def _is_in_range(total: float, squares: float) -> bool:
    return (squares < _MOST_SQUARES) & ((squares > _LEAST_SQUARES) | ((squares == 0) & (total == 0)))


def read_deviation(plan: WindowPlan, state: WindowState, skipped: int, at: float, out: Pointer) -> int:
    x, _, w, n = state.samples(skipped)
    mean = largest = count = total = squares = 0.0
    for i in range(n):  # a missing sample is held as 0
        mean, largest, count = mean + x[i] * (1 / n), max(largest, abs(x[i])), count + (w[i] > 0)
    scale = 1 / _RESCALING if largest > _EXTREME else _RESCALING if largest < 1 / _EXTREME else 1.0
    mean = mean * scale * (n / count)
    for i in range(n):
        v = x[i] * scale - mean if w[i] > 0 else 0.0
        total, squares = total + v, squares + v * v
    deviation = _deviation(count, total, squares) / scale
    out[0] = deviation if deviation < math.inf else math.nan
    return 1


def deviation_from_sums(plan: WindowPlan, state: WindowState, out: Pointer) -> int:
    sums = on_stack(3)
    Store(state.after_ring()).add_up(SQUARES, state.samples(0), state.first_number(), sums)
    out[0] = _deviation(sums[0], sums[1], sums[2])
    return _is_in_range(sums[1], sums[2])


@kernel
def sliding_deviations(x: Floats, window: int, out: Floats) -> bool:
    """out[i] = that of x[i : i + window]. False if a sample is not finite, or would need scaling."""
    earlier, is_sound = np.zeros((window, 2)), True
    for split in range(window - 1, len(x), window):  # the next so many windows all hold this sample
        level, total, squares = x[split], 0.0, 0.0
        for i in range(window - 2, -1, -1):
            v = x[np.uintp(split - window + 1 + i)] - level
            earlier[np.uintp(i), 0] = total = total + v
            earlier[np.uintp(i), 1] = squares = squares + v * v
        total = squares = 0.0
        for i in range(min(window, len(x) - split)):
            v = x[np.uintp(split + i)] - level
            total, squares = total + v, squares + v * v
            sums = total + earlier[i, 0], squares + earlier[i, 1]
            out[np.uintp(split - window + 1 + i)] = _deviation(window, sums[0], sums[1])
            is_sound &= _is_in_range(sums[0], sums[1])
    return is_sound
