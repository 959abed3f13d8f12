"""A second start for `Jump`, in case the first samples held a spike or a step.

Until the noise is known, those pass for noise, and would ring for dozens of samples. So a spare line is
fitted to the samples after the worst error. If it fits them far better than that noise allows, it takes over.
"""

from streamsmooth.kernels.runtime.compiler import helper
from streamsmooth.kernels.state_space.lines import UNKNOWN_SLOPE, Line

OPENING = 16  # samples; after so many, one more error of a size that passes for noise does little harm

_LEAST_MISSES = 2  # one error of a coarse sensor is often exactly 0
_ODDS = 1000.0  # against noise alone leaving errors as small as those of a spare that takes over


class Spare(Line):
    worst: float  # the filter's largest squared error so far
    first: float  # the sample at which the spare began, or 0 if it has not
    misses: float  # the number of its own errors
    mean_square: float

    @helper
    def wins(self, sample: float, x: float, variance: float, gap: float, square: float, noise: float) -> bool:
        """Take a sample, by which the filter missed with `square` and came to the variance `noise`."""
        if square > self.worst:
            self.worst, self.first = square, 0.0
            return False
        if not self.first:
            self.first, self.misses, self.mean_square = sample, -1.0, 0.0  # the next one fixes the slope
            self.slope, self.slope_variance = 0.0, UNKNOWN_SLOPE * variance
            self.move_to(x, variance)
            return False
        self.predict(gap, 0.0)
        self.misses += 1
        if self.misses:
            self.mean_square += (self.squared_miss(x, variance) - self.mean_square) / self.misses
        self.correct(x, variance)
        return bool(self.misses >= _LEAST_MISSES and self.mean_square * _ODDS ** (2 / self.misses) < noise)
