"""The rule against wild extrapolation: a fit gets the highest degree that its samples can support.

An estimate is sum(c[i] * y[i]), and the coefficients c tell how far errors in the samples can move it.

- A value's *noise gain* is sqrt(sum(c^2)), and may be MOST_GAIN at most. A run of equal readings counts as
  one sample, since copies of a message, or readings on one step of a coarse sensor, share their error.
  Where even a line has more, it is read at the nearest sample instead, and gives no derivative.
- A derivative's sum(|c|) may be at most what it is for degree + 1 samples that are spread evenly over a
  SLIVER of the window, or a CURVE_SLIVER for the rate of a curve. A window in samples counts as long as its
  usual spacing makes it.

sum(|c|)^2 is at most sum(w) * sum(c^2 / w), which any solver knows without forming c. So well-spread
samples pass at almost no cost.
"""

import math

import numpy as np

from streamsmooth.kernels.runtime.compiler import helper, inline, keep_small, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, shifted
from streamsmooth.values.arrays import Floats

# Lets a parabola through three samples bridge one that is lost (4.4), and keeps a level within 25 times
# its noise.
MOST_GAIN = 5.0
# Coefficients that add up to 1, and whose sizes add up to no more than this, have at most that gain.
SAFE_SUM = 7.0
# Two readings 90 seconds apart still give a rate over half an hour. Closer ones say too little about it.
SLIVER = 0.05
# A parabola's rate is four times as sensitive as a line's, so a curve has to span that much more to give one.
CURVE_SLIVER = 0.2
# In place of the highest order to check: plain least squares, for residuals and for a model's coefficients.
UNCHECKED = -1
MAX_DEGREE = 40


def _sparsest_sums() -> Floats:
    """[k, d] is sum(|c|) for derivative d at the end of k + 1 samples spread evenly from 0 to 1."""
    terms = np.zeros((MAX_DEGREE + 1, MAX_DEGREE + 1))  # of Newton's forward series
    terms[0, 0], counts = 1.0, np.arange(MAX_DEGREE + 1.0)
    for k in range(1, MAX_DEGREE + 1):
        terms[k, 1:] = 2 / k * ((k - 1) * terms[k - 1, 1:] + counts[1:] * terms[k - 1, :-1])
    return np.asarray(terms.cumsum(axis=0) * counts[:, None] ** counts)


SPARSEST_SUMS = _sparsest_sums()


@inline
def value_holds(y: Pointer, w: Pointer, n: int, scaled: Pointer) -> bool:
    """Whether the value with the coefficients scaled * sqrt(w) keeps the rule."""
    keep_small()
    squares, run, reading = 0.0, 0.0, math.nan
    for i in range(n):
        if w[i] > 0:
            if y[i] != reading:
                squares, run, reading = squares + run * run, 0.0, y[i]
            run += scaled[i] * math.sqrt(w[i])
    return squares + run * run <= MOST_GAIN * MOST_GAIN


@inline
def _sliver(degree: int, order: int) -> float:
    return CURVE_SLIVER if order == 1 < degree else SLIVER


@inline
def _longest_window(size: float, degree: int, order: int) -> float:
    """That a derivative can speak for, if its coefficients' sizes add up to `size`."""
    return math.pow(SPARSEST_SUMS[degree, order] / size, 1.0 / order) / _sliver(degree, order)


@inline
def holds_by_bound(bound: float, degree: int, order: int, length: float) -> bool:
    """Whether sum(|c|)^2 <= `bound` is enough to keep the rule, in a window no longer than `length`."""
    if order == 0:
        return degree == 0 or bound <= SAFE_SUM * SAFE_SUM
    size = math.sqrt(bound)
    for _ in range(order):
        size *= _sliver(degree, order) * length
    return degree > MAX_DEGREE or bool(size <= SPARSEST_SUMS[degree, order])


@inline
def derivative_holds(
    t: Pointer, w: Pointer, n: int, scaled: Pointer, degree: int, order: int, duration: float
) -> bool:
    """The same for a derivative. `duration` is the window's, or 0 to go by the median spacing."""
    keep_small()
    size = 0.0
    for i in range(n):
        size += abs(scaled[i]) * math.sqrt(w[i])
    longest = _longest_window(size, degree, order)
    if duration:
        return duration <= longest
    short_gaps = 0
    for i in range(1, n):
        short_gaps += (t[i] - t[i - 1]) * (n - 1) <= longest
    return 2 * short_gaps > n - 1 or bool(t[n - 1] - t[0] <= longest)


@inline
def _read_at_nearest(t: Pointer, w: Pointer, n: int, at: float, line: Pointer) -> float:
    """The value of an `orthonormal_basis` row at the sample that is nearest to `at`."""
    keep_small()
    distance, value = math.inf, 0.0
    for i in range(n):
        if w[i] > 0 and abs(t[i] - at) < distance:
            distance, value = abs(t[i] - at), line[i] / math.sqrt(w[i])
    return value


@helper
def restrain(
    t: Pointer,
    y: Pointer,
    w: Pointer,
    n: int,
    at: float,
    reached: int,
    highest: int,
    duration: float,
    basis: Pointer,
    read: Pointer,
    stride: int,
    scratch: Pointer,
) -> int:
    """Apply the rule to an `orthonormal_basis`, for the orders up to `highest`; return the value's degree.

    Each derivative keeps the terms that it can bear: the others become 0 in `read`, or NaN if none is left.
    """
    keep_small()
    weight, terms = 0.0, reached + 1
    for i in range(n):
        weight += w[i]
    for order in range(highest + 1):
        bound, summed, holds = 0.0, order, True
        for k in range(order, reached + 1):
            bound += weight * read[k * stride + order] * read[k * stride + order]
            if holds and not holds_by_bound(bound, k, order, max(duration, t[n - 1] - t[0])):
                while summed <= k:
                    for i in range(n):
                        so_far = scratch[i] if summed > order else 0.0
                        scratch[i] = so_far + read[summed * stride + order] * basis[summed * n + i]
                    summed += 1
                if order:
                    holds = derivative_holds(t, w, n, scratch, k, order, duration)
                elif not value_holds(y, w, n, scratch):
                    reached = k - 1
                    break
            if not holds:
                read[k * stride + order] = math.nan if k == order else 0.0
        if reached == 0 and terms > 1:  # on a slope, the mean would be a leap back in time
            read[stride], read[stride + 1] = _read_at_nearest(t, w, n, at, shifted(basis, n)), math.nan
            for i in range(n):
                scratch[i] = read[0] * basis[i] + read[stride] * basis[n + i]
            return int(value_holds(y, w, n, scratch))
    return reached


@kernel
def estimate_holds(
    t: Floats, y: Floats, w: Floats, scaled: Floats, degree: int, order: int, duration: float
) -> bool:
    """The rule for any estimate with the coefficients scaled * sqrt(w), from degree + 1 fitted terms."""
    if order == 0:
        return value_holds(y, w, len(t), scaled)
    return derivative_holds(t, w, len(t), scaled, min(max(degree, order), MAX_DEGREE), order, duration)
