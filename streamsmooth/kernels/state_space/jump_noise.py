"""The size of the noise, learnt from a stream that also has steps and spikes.

It is the running mean square of the prediction errors that were not jumps. A wrong mean could stay wrong:
if it is far too small, every sample is a jump. So the median of the last few errors checks it.
"""

import math

from streamsmooth.kernels.resolution import StepVotes
from streamsmooth.kernels.robust.selection import select
from streamsmooth.kernels.runtime.pointers import Pointer, move, on_stack
from streamsmooth.kernels.runtime.structs import floats
from streamsmooth.kernels.state_space.lagged import LaggedState

_RECENT = 15

# The mean is replaced if most recent squared errors lie beyond one of these multiples of it. With the right
# mean, chance does that less than once in 100,000 samples.
_FAR_BELOW, _FAR_ABOVE, _LEAST_MAJORITY = 0.01, 9.0, 5
_MEDIAN_OF_SQUARED_NORMAL = 0.455
_ROUNDING = 1e-13  # of a reading; smaller errors are those of the arithmetic


class NoiseState(LaggedState):
    resolution: StepVotes
    errors_seen: float
    errors: Pointer = floats(_RECENT)

    def least_variance(self) -> float:
        """A rounded reading may be half a step off for many samples in a row."""
        return max(self.resolution.voted_step() / 2, _ROUNDING * abs(self.resolution.reading), 1e-150) ** 2

    def replace_noise(self, variance: float, count: float) -> None:
        self.noise_variance, self.noise_count, self.errors_seen = variance, count, 0.0

    def note_error(self, square: float, is_jump: bool) -> None:
        """`square` is a prediction's squared error, divided by its variance at a noise of 1."""
        if not is_jump:
            self.learn_noise(square)
        seen = int(self.errors_seen) if 0 <= self.errors_seen < 2 * _RECENT else 0
        self.errors[seen % _RECENT] = square
        self.errors_seen = seen + 1 if seen + 1 < 2 * _RECENT else _RECENT
        held, below, above = min(seen + 1, _RECENT), 0, 0
        for i in range(held):
            below += self.errors[i] < _FAR_BELOW * self.noise_variance
            above += self.errors[i] > _FAR_ABOVE * self.noise_variance
        if max(below, above) >= max(held // 2 + 1, _LEAST_MAJORITY):
            errors = on_stack(_RECENT)
            move(errors, self.errors, held)
            # Half of the errors are still from before the change, so a quartile is the others' median.
            median = select(errors, held, held // 4 if below > above else 3 * held // 4)
            if median < math.inf:
                self.noise_variance, self.noise_count = median / _MEDIAN_OF_SQUARED_NORMAL, float(held // 2)
