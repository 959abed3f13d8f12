"""The reader of a FIR filter, for the windows that the plain dot product does not cover."""

import math

from streamsmooth.kernels.polynomial.polyfit import dot
from streamsmooth.kernels.runtime.pointers import Pointer, as_words, shifted
from streamsmooth.kernels.runtime.simd import LANES, load_before, total, zeros
from streamsmooth.kernels.windows.window import TAPS, WINDOW, WINDOW_PLAN

TAPS_SUM, FIR_PLAN = range(WINDOW_PLAN, WINDOW_PLAN + 2)


def read_fir(
    plan: Pointer,
    x: Pointer,
    t: Pointer,
    w: Pointer,
    n: int,
    at: float,
    seconds: float,
    scratch: Pointer,
    out: Pointer,
) -> int:
    """Filter the deviations from a weighted mean, in which a missing sample has no part, and add it back."""
    taps = shifted(plan, as_words(plan)[TAPS] + int(plan[WINDOW]) - n)
    unlike = 0
    for i in range(n):
        unlike += w[i] != 1
    if unlike == 0 and n == plan[WINDOW]:
        out[0] = dot(taps, x, n)
        return 1
    heaviest = level = 0.0
    for i in range(n):
        if w[i] > heaviest:
            heaviest, level = w[i], x[i]
    sizes = sums = signed_sizes = signed_sums = zeros()
    for i in range(0, n, LANES):
        tap = load_before(taps, i, n) * (load_before(w, i, n) / heaviest)
        deviation = load_before(x, i, n) - level
        sizes += abs(tap)
        sums += abs(tap) * deviation
        signed_sizes += tap
        signed_sums += tap * deviation
    mean = total(sums) / total(sizes) if heaviest else math.nan
    out[0] = (level + mean) * plan[TAPS_SUM] + (total(signed_sums) - mean * total(signed_sizes))
    return 1
