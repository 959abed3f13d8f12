"""Bisquare reweighting inside one window, from a start that outliers cannot drag.

A least-squares start fails when the outlier is the newest sample: the fit bends to it, and its neighbours
look like the outliers. So the start is the best of a few polynomials through single samples, judged by the
residual that just over half of the window stays within (least median of squares).

Samples on one side of a long gap cannot vouch against those on the other, so each side is judged alone.
"""

import math

from streamsmooth.kernels.polynomial.noise_gain import MAX_DEGREE, UNCHECKED, Demand
from streamsmooth.kernels.polynomial.polyfit import fit
from streamsmooth.kernels.robust.selection import select
from streamsmooth.kernels.runtime.compiler import helper, inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, move, on_stack, start_of
from streamsmooth.kernels.samples import Samples, present, reweighted, samples_in, stretch
from streamsmooth.values.arrays import Floats

SCRATCH_ROWS = 4  # the first gets the final weights
_CANDIDATES = 10
_PASSES = 3
CUTOFF = 6.0  # median residuals, as in Cleveland's lowess
_FIRST_PASS_SLACK = 3.0  # the start is rough, so it is trusted to tell gross outliers only
ROUNDING = 1e-13  # residuals below this share of the signal count as zero
# A gap is long at this many times the shortest span that holds over half of the samples. A line through
# those would have to be carried further than the rule on noise gain is sure to allow.
LONG_GAP = 3.0
_TERMS = MAX_DEGREE + 1


@helper
def _resistant_start(copied: Samples, degree: int, rank: int, at: float, out: Pointer) -> None:
    """Derivatives 0 to 2 at `at` of the best candidate. All are present, and their weights are lost."""
    y, t, work, n = copied
    move(work, y, n)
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
def _judge(
    samples: Samples, shaped: Pointer, degree: int, at: float, scale: float, final: Pointer, scratch: Pointer
) -> None:
    """`reweight` for samples with no long gap among them, of which one is present. `scale` is the least."""
    (y, t, w, n), copied, out = samples, present(samples, scratch), on_stack(_TERMS)
    residuals, _, work, count = copied
    reached = min(degree, 2, (count - 1) // 2)
    rank = (count + reached) // 2
    _resistant_start(copied, reached, rank, at, out)

    # A fit that picks its own samples has residuals that are too small, the more so in a short window
    # (Rousseeuw's factor); and a cut-off that may shrink lets each pass reject more good samples.
    multiple = CUTOFF * (1 + 5 / max(count - reached - 1, 1))
    for turn in range(_PASSES):
        if turn:
            reached = fit(reweighted(samples, final), Demand(degree, at, UNCHECKED, 0.0), out)
            if reached < 0:
                break
        count, size = 0, 0.0
        for i in range(n):
            estimate = out[reached]
            for d in range(reached, 0, -1):
                share = 1.0 if d == 1 else 0.5 if d == 2 else 1.0 / d
                estimate = out[d - 1] + estimate * (t[i] - at) * share
            residuals[i] = work[count] = abs(y[i] - estimate)
            count += w[i] > 0
            size = max(size, abs(estimate))
        scale = max(scale, select(work, count, rank))
        cutoff = max(multiple * scale * (1.0 if turn else _FIRST_PASS_SLACK), ROUNDING * size, 1e-300)
        for i in range(n):
            final[i] = (1 - (residuals[i] / cutoff) ** 2) ** 2 if residuals[i] < cutoff else 0.0
        if turn < _PASSES - 1:
            _shape(final, shaped, w, n)


@inline
def _shape(bisquare: Pointer, shaped: Pointer, w: Pointer, n: int) -> None:
    """Multiply by `shaped`, or by `w` if that would leave no weight."""
    weight_left = 0.0
    for i in range(n):
        weight_left += bisquare[i] * shaped[i]
    for i in range(n):
        bisquare[i] *= shaped[i] if weight_left > 0 else w[i]


@helper
def reweight(samples: Samples, shaped: Pointer, degree: int, at: float, step: float, final: Pointer) -> bool:
    """final = the weights `shaped` times bisquare weights. Returns whether the window has a long gap.

    `step` is the sensor's, or 0. `final` is room for SCRATCH_ROWS.
    """
    _, t, w, n = samples
    _, times, _, count = present(samples, final[n:])
    half, shortest, start, last = max(count // 2, 1), math.inf, 0, -1
    for i in range(half, count):
        shortest = min(shortest, times[i] - times[i - half])
    for i in range(n + 1):
        if i < n:
            final[i] = 0.0
        if i == n or w[i] > 0:
            if last >= 0 and (i == n or t[i] - t[last] > LONG_GAP * shortest):
                end = n if i == n else last + 1
                side, near = stretch(samples, start, end), min(max(at, t[start]), t[end - 1])
                _judge(side, shaped[start:], degree, near, 0.5 * step, final[start:], final[n:])
                start = i if i < n else start
            last = i
    _shape(final, shaped, w, n)
    return start > 0


@kernel
def screen(t: Floats, y: Floats, w: Floats, degree: int, step: float, rows: Floats) -> bool:
    """`reweight` for arrays, with no weights by distance."""
    return reweight(samples_in(y, t, w), start_of(w), degree, t[len(t) // 2], step, start_of(rows))
