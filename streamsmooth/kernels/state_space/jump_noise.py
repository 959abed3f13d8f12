"""The size of the noise, learnt from a stream that also has steps and spikes.

It is the running mean square of the prediction errors that were not jumps. A wrong mean could stay wrong:
if it is far too small, every sample is a jump. So the median of the last few errors checks it.
"""

import math

from streamsmooth.kernels.robust.selection import select
from streamsmooth.kernels.runtime.compiler import inline
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack
from streamsmooth.kernels.state_space.lagged import LAGGED_STATE, NOISE_COUNT, NOISE_VARIANCE, learn_noise

_RECENT = 15
# STEP is the smallest change between readings, and STEP_VOTES the evidence that it is their resolution.
# The last change was LAST_CHANGE, and the reading has been READING for REPEATS samples since.
READING, REPEATS, LAST_CHANGE, STEP, STEP_VOTES, ERRORS_SEEN, ERRORS = range(LAGGED_STATE, LAGGED_STATE + 7)
NOISE_STATE = ERRORS + _RECENT

# The mean is replaced if most recent squared errors lie beyond one of these multiples of it. With the right
# mean, chance does that less than once in 100,000 samples.
_FAR_BELOW, _FAR_ABOVE, _LEAST_MAJORITY = 0.01, 9.0, 5
_MEDIAN_OF_SQUARED_NORMAL = 0.455
_SAME_STEP = 0.3  # converted and rounded readings have steps that differ by up to this share
_FLICKER = 3  # a coarse sensor between two levels changes back within this many samples
_ENOUGH_VOTES = 8.0  # four stairs or eight flickers; a few equal steps may well be real
_SWITCH_VOTES = 0.5  # against, for a slower change back; else a switch's rare blips would add up to flicker
_ROUNDING = 1e-13  # of a reading; smaller errors are those of the arithmetic


@inline
def note_reading(state: Pointer, x: float) -> None:
    """Look for a resolution: the readings climb by equal stairs, or flicker between neighbouring levels."""
    change = x - state[READING]
    if change == 0:
        state[REPEATS] += 1
        return
    if state[STEP] == 0 or abs(change) < (1 - _SAME_STEP) * state[STEP]:
        state[STEP], state[STEP_VOTES] = abs(change), 0.0
    elif max(abs(change), abs(state[LAST_CHANGE])) < (1 + _SAME_STEP) * state[STEP]:
        if (change > 0) == (state[LAST_CHANGE] > 0):
            state[STEP_VOTES] += 2.0 if state[REPEATS] else 0.0  # without repeats it is a clean ramp
        elif state[REPEATS] < _FLICKER:
            state[STEP_VOTES] += 1
        else:
            state[STEP_VOTES] = max(state[STEP_VOTES] - _SWITCH_VOTES, 0.0)
    state[READING], state[LAST_CHANGE], state[REPEATS] = x, change, 0.0


@inline
def least_variance(state: Pointer) -> float:
    """A rounded reading may be half a step off for many samples in a row."""
    step = state[STEP] if state[STEP_VOTES] >= _ENOUGH_VOTES else 0.0
    return max(step / 2, _ROUNDING * abs(state[READING]), 1e-150) ** 2


@inline
def replace_noise(state: Pointer, variance: float, count: float) -> None:
    state[NOISE_VARIANCE], state[NOISE_COUNT], state[ERRORS_SEEN] = variance, count, 0.0


@inline
def note_error(state: Pointer, square: float, is_jump: bool) -> None:
    """`square` is a prediction's squared error, divided by its variance at a noise of 1."""
    if not is_jump:
        learn_noise(state, square)
    seen = int(state[ERRORS_SEEN]) if 0 <= state[ERRORS_SEEN] < 2 * _RECENT else 0
    state[ERRORS + seen % _RECENT] = square
    state[ERRORS_SEEN] = seen + 1 if seen + 1 < 2 * _RECENT else _RECENT
    held, below, above = min(seen + 1, _RECENT), 0, 0
    for i in range(held):
        below += state[ERRORS + i] < _FAR_BELOW * state[NOISE_VARIANCE]
        above += state[ERRORS + i] > _FAR_ABOVE * state[NOISE_VARIANCE]
    if max(below, above) >= max(held // 2 + 1, _LEAST_MAJORITY):
        errors = on_stack(_RECENT)
        for i in range(held):
            errors[i] = state[ERRORS + i]
        # The vote is won with half of the errors still from before the change, so a quartile is their median.
        median = select(errors, held, held // 4 if below > above else 3 * held // 4)
        if median < math.inf:
            state[NOISE_VARIANCE], state[NOISE_COUNT] = median / _MEDIAN_OF_SQUARED_NORMAL, float(held // 2)
