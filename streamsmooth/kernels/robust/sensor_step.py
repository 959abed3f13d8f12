"""Telling the steps of a coarse sensor from outliers.

When most readings are equal, the median residual is zero, and every other reading would be rejected. So the
smallest change in the window is taken for the sensor's step, and bounds the residual scale from below. But
that change may also be a spike or a true jump on a steady signal, so it has to look like a sensor's step.
"""

import math

from streamsmooth.kernels.runtime.compiler import helper, inline, keep_small, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, start_of
from streamsmooth.values.arrays import Floats

_SAME = 1e-12  # readings that differ by this share of their size differ by rounding alone
# Steps between a reading and zero. With fewer, the change is as large as a glitch to zero or to full scale.
# They need not be a whole number, since a calibration shifts the readings.
_COARSE = 3
_SLACK = 0.01  # of a step, for readings that were once 32-bit floats


@inline
def _change(y: Pointer, i: int) -> float:
    change: float = abs(y[i] - y[i - 1])
    return change if change > _SAME * abs(y[i]) else 0.0


@helper
def rounding_error(y: Pointer, n: int) -> float:
    """Half of the step of the sensor that gave these readings in this order, or 0 if none shows."""
    keep_small()
    step, repeats = math.inf, False
    for i in range(1, n):
        change = _change(y, i)
        step, repeats = min(step, change if change else math.inf), repeats | (change == 0)
    if not repeats or step == math.inf:
        return 0.0
    lasts, lowest, highest, steps = False, math.inf, -math.inf, 0.0
    for i in range(1, n):
        if 0 < _change(y, i) <= step * (1 + _SLACK):
            lasts |= 1 < i < n - 1 and _change(y, i - 1) + _change(y, i + 1) == 0
            lower = min(y[i], y[i - 1])
            lowest, highest = min(lowest, lower), max(highest, lower)
            steps = min(abs(y[i]), abs(y[i - 1])) / step
    small, last_digit = steps > _COARSE - _SLACK, step <= 1 + _SLACK
    climbs = highest - lowest > 0.5 * step
    believed = (climbs or small or last_digit) if lasts else (small and last_digit)
    return 0.5 * step if believed else 0.0


@helper
def is_staircase(y: Pointer, n: int) -> bool:
    """Whether a coarse sensor's steps show, and all go the same way."""
    keep_small()
    step, rises, falls = 2 * rounding_error(y, n), False, False
    for i in range(1, n):
        if 0 < _change(y, i) <= step * (1 + _SLACK):
            rises, falls = rises | (y[i] > y[i - 1]), falls | (y[i] < y[i - 1])
    return rises != falls


@kernel
def record_rounding_error(y: Floats) -> float:
    return rounding_error(start_of(y), len(y))
