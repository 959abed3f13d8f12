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
from typing import NamedTuple

import numpy as np

from streamsmooth.kernels.runtime.compiler import helper, inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, start_of
from streamsmooth.kernels.samples import Samples, samples_in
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


class Demand(NamedTuple):
    """What a fit is asked for."""

    degree: int
    at: float  # the instant at which it is read
    highest: int  # the orders up to this must keep the rule
    duration: float  # of the window, or 0 to go by the usual spacing


def _sparsest_sums() -> Floats:
    """[k, d] is sum(|c|) for derivative d at the end of k + 1 samples spread evenly from 0 to 1."""
    terms = np.zeros((MAX_DEGREE + 1, MAX_DEGREE + 1))  # of Newton's forward series
    terms[0, 0], counts = 1.0, np.arange(MAX_DEGREE + 1.0)
    for k in range(1, MAX_DEGREE + 1):
        terms[k, 1:] = 2 / k * ((k - 1) * terms[k - 1, 1:] + counts[1:] * terms[k - 1, :-1])
    return np.asarray(terms.cumsum(axis=0) * counts[:, None] ** counts)


SPARSEST_SUMS = _sparsest_sums()


@inline
def value_holds(samples: Samples, scaled: Pointer) -> bool:
    """Whether the value with the coefficients scaled * sqrt(w) keeps the rule."""
    (y, _, w, n), squares, run, reading = samples, 0.0, 0.0, math.nan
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
def holds_by_bound(bound: float, degree: int, order: int, length: float) -> bool:
    """Whether sum(|c|)^2 <= `bound` is enough to keep the rule, in a window no longer than `length`."""
    if order == 0:
        return degree == 0 or bound <= SAFE_SUM * SAFE_SUM
    size = math.sqrt(bound)
    for _ in range(order):
        size *= _sliver(degree, order) * length
    return degree > MAX_DEGREE or bool(size <= SPARSEST_SUMS[degree, order])


@inline
def derivative_holds(samples: Samples, scaled: Pointer, degree: int, order: int, duration: float) -> bool:
    """The same for a derivative."""
    (_, t, w, n), size = samples, 0.0
    for i in range(n):
        size += abs(scaled[i]) * math.sqrt(w[i])
    longest = math.pow(SPARSEST_SUMS[degree, order] / size, 1.0 / order) / _sliver(degree, order)  # window
    if duration:
        return duration <= longest
    short_gaps = 0
    for i in range(1, n):
        short_gaps += (t[i] - t[i - 1]) * (n - 1) <= longest
    return 2 * short_gaps > n - 1 or bool(t[n - 1] - t[0] <= longest)


@inline
def _read_at_nearest(samples: Samples, at: float, line: Pointer) -> float:
    """The value of an `orthonormal_basis` row at the sample that is nearest to `at`."""
    (_, t, w, n), distance, value = samples, math.inf, 0.0
    for i in range(n):
        if w[i] > 0 and abs(t[i] - at) < distance:
            distance, value = abs(t[i] - at), line[i] / math.sqrt(w[i])
    return value


@helper
def restrain(
    samples: Samples, demand: Demand, reached: int, basis: Pointer, read: Pointer, scratch: Pointer
) -> int:
    """Apply the rule to an `orthonormal_basis`, and return the value's degree.

    Each derivative keeps the terms that it can bear: the others become 0 in `read`, or NaN if none is left.
    """
    (_, t, w, n), (degree, at, highest, duration) = samples, demand
    weight, terms, stride = 0.0, reached + 1, degree + 1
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
                    holds = derivative_holds(samples, scratch, k, order, duration)
                elif not value_holds(samples, scratch):
                    reached = k - 1
                    break
            if not holds:
                read[k * stride + order] = math.nan if k == order else 0.0
        if reached == 0 and terms > 1:  # on a slope, the mean would be a leap back in time
            read[stride], read[stride + 1] = _read_at_nearest(samples, at, basis[n:]), math.nan
            for i in range(n):
                scratch[i] = read[0] * basis[i] + read[stride] * basis[n + i]
            return int(value_holds(samples, scratch))
    return reached


@kernel
def estimate_holds(
    t: Floats, y: Floats, w: Floats, scaled: Floats, degree: int, order: int, duration: float
) -> bool:
    """The rule for any estimate with the coefficients scaled * sqrt(w), from degree + 1 fitted terms."""
    if order == 0:
        return value_holds(samples_in(y, t, w), start_of(scaled))
    degree = min(max(degree, order), MAX_DEGREE)
    return derivative_holds(samples_in(y, t, w), start_of(scaled), degree, order, duration)
