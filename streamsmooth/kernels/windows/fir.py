"""The reader of a FIR filter, for the windows that the plain dot product does not cover."""

import math

from streamsmooth.kernels.runtime.pointers import Pointer
from streamsmooth.kernels.runtime.simd import LANES, dot, load_before, total, zeros
from streamsmooth.kernels.windows.window import WindowPlan, WindowState


class FirPlan(WindowPlan):
    taps_sum: float


def read_fir(plan: FirPlan, state: WindowState, skipped: int, at: float, out: Pointer) -> int:
    """Filter the deviations from a weighted mean, in which a missing sample has no part, and add it back."""
    x, _, w, n = state.samples(skipped)
    taps = plan.taps[plan.length - n :]
    unlike = 0
    for i in range(n):
        unlike += w[i] != 1
    if unlike == 0 and n == plan.length:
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
    out[0] = (level + mean) * plan.taps_sum + (total(signed_sums) - mean * total(signed_sizes))
    return 1
