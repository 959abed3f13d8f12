"""Bisquare reweighting inside one window, from a start that outliers cannot drag.

A least-squares start fails when the outlier is the newest sample: the fit bends to it, and its neighbours
look like the outliers. So the start is the best of a few polynomials through single samples, judged by the
residual that just over half of the window stays within (least median of squares).
"""

import math

from streamsmooth.kernels.polynomial.polyfit import fit
from streamsmooth.kernels.robust.selection import select
from streamsmooth.kernels.runtime.compiler import helper
from streamsmooth.kernels.runtime.pointers import Pointer, shifted

SCRATCH_ROWS = 3
_CANDIDATES = 10
_PASSES = 3
_CUTOFF = 6.0
_FIRST_PASS_SLACK = 3.0  # the start is rough, so it is trusted to tell gross outliers only
_ROUNDING = 1e-13  # residuals below this share of the signal count as zero


@helper
def _resistant_start(
    t: Pointer, y: Pointer, n: int, degree: int, rank: int, at: float, work: Pointer, out: Pointer
) -> None:
    """Derivatives 0 to 2 at `at` of the best candidate; (t, y) are the n samples that are present."""
    for i in range(n):
        work[i] = y[i]
    value, slope, bend = select(work, n, n // 2), 0.0, 0.0
    best = math.inf
    out[0], out[1], out[2] = value, slope, bend
    for candidate in range(min(n, _CANDIDATES) + 1 if degree else 0):
        if candidate:
            # Samples spread evenly round the window; the candidates share as few as its length allows.
            a = (candidate - 1) * max(1, n // ((degree + 1) * _CANDIDATES))
            b, c = (a + n // (degree + 1)) % n, (a + 2 * n // 3) % n
            chord = (y[b] - y[a]) / (t[b] - t[a])
            bend = ((y[c] - y[b]) / (t[c] - t[b]) - chord) / (t[c] - t[a]) if degree > 1 else 0.0
            value = y[a] + (at - t[a]) * (chord + (at - t[b]) * bend)
            slope = chord + ((at - t[a]) + (at - t[b])) * bend
        closer = 0
        for i in range(n):
            u = t[i] - at
            work[i] = abs(y[i] - (value + u * (slope + u * bend)))
            closer += work[i] < best  # tied times give NaN, which never counts
        if closer > rank:
            best = select(work, n, rank)
            out[0], out[1], out[2] = value, slope, 2 * bend


@helper
def reweight(
    t: Pointer,
    y: Pointer,
    w: Pointer,
    shaped: Pointer,
    n: int,
    degree: int,
    at: float,
    final: Pointer,
    scratch: Pointer,
    out: Pointer,
) -> int:
    """`fit` with the weights `shaped` times bisquare weights, which are left in `final`.

    `w` tells which samples are present. `scratch` has SCRATCH_ROWS * n floats, and `out` at least 3.
    """
    times, values, work = scratch, shifted(scratch, n), shifted(scratch, 2 * n)
    present = 0
    for i in range(n):
        final[i] = 0.0
        if w[i] > 0:
            times[present], values[present] = t[i], y[i]
            present += 1
    if present == 0:
        return -1
    reached = min(degree, 2, (present - 1) // 2)
    rank = (present + reached) // 2
    _resistant_start(times, values, present, reached, rank, at, work, out)

    # A fit that picks its own samples has residuals that are too small, the more so in a short window
    # (Rousseeuw's factor); and a cut-off that may shrink lets each pass reject more good samples.
    multiple, scale = _CUTOFF * (1 + 5 / max(present - reached - 1, 1)), 0.0
    residuals = values
    for turn in range(_PASSES):
        present, size = 0, 0.0
        for i in range(n):
            estimate = out[reached]
            for d in range(reached, 0, -1):
                estimate = out[d - 1] + estimate * (t[i] - at) * (
                    1.0 if d == 1 else 0.5 if d == 2 else 1.0 / d
                )
            residuals[i] = work[present] = abs(y[i] - estimate)
            present += w[i] > 0
            size = max(size, abs(estimate))
        scale = max(scale, select(work, present, rank))
        cutoff = max(multiple * scale * (1.0 if turn else _FIRST_PASS_SLACK), _ROUNDING * size, 1e-300)
        weight_left = 0.0
        for i in range(n):
            residuals[i] = (1 - (residuals[i] / cutoff) ** 2) ** 2 if residuals[i] < cutoff else 0.0
            weight_left += residuals[i] * shaped[i]
        for i in range(n):
            final[i] = residuals[i] * (shaped[i] if weight_left > 0 else w[i])
        reached = fit(t, y, final, n, degree, at, out)
        if reached < 0:
            break
    return reached
