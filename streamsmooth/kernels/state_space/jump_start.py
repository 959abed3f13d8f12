"""A second start for `Jump`, in case the first samples held a spike or a step.

Until the noise is known, those pass for noise, and would ring for dozens of samples. So a spare line is
fitted to the samples after the worst error. If it fits them far better than that noise allows, it takes over.
"""

from streamsmooth.kernels.runtime.compiler import helper
from streamsmooth.kernels.runtime.pointers import Pointer
from streamsmooth.kernels.state_space.lines import (
    LINE_SIZE,
    SLOPE,
    SLOPE_VARIANCE,
    UNKNOWN_SLOPE,
    correct,
    move_to,
    predict,
    squared_miss,
)

# A spare is a line and these slots. It began at sample FIRST, or has not if that is 0. Its errors are MISSES
# in number and have this MEAN_SQUARE.
_WORST, FIRST, MISSES, MEAN_SQUARE, SPARE_SIZE = range(LINE_SIZE, LINE_SIZE + 5)
OPENING = 16  # samples; after so many, one more error of a size that passes for noise does little harm

_LEAST_MISSES = 2  # one error of a coarse sensor is often exactly 0
_ODDS = 1000.0  # against noise alone leaving errors as small as those of a spare that takes over


@helper
def spare_wins(
    spare: Pointer, sample: float, x: float, variance: float, gap: float, square: float, noise: float
) -> bool:
    """Give the spare a sample, by which the filter missed with `square` and came to the variance `noise`."""
    if square > spare[_WORST]:
        spare[_WORST], spare[FIRST] = square, 0.0
        return False
    if not spare[FIRST]:
        spare[FIRST], spare[MISSES], spare[MEAN_SQUARE] = sample, -1.0, 0.0  # the next one fixes the slope
        spare[SLOPE], spare[SLOPE_VARIANCE] = 0.0, UNKNOWN_SLOPE * variance
        move_to(spare, x, variance)
        return False
    predict(spare, gap, 0.0)
    spare[MISSES] += 1
    if spare[MISSES]:
        spare[MEAN_SQUARE] += (squared_miss(spare, x, variance) - spare[MEAN_SQUARE]) / spare[MISSES]
    correct(spare, x, variance)
    return bool(spare[MISSES] >= _LEAST_MISSES and spare[MEAN_SQUARE] * _ODDS ** (2 / spare[MISSES]) < noise)
