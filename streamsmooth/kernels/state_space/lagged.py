"""What the state-space filters share: a ring of the newest delay + 1 instants, and how outputs are written.

Sample n has entry n % (delay + 1), so no index is stored. Variances are in units of the noise's variance at
weight 1, so that the estimates do not depend on how large the noise is.
"""

import math

from streamsmooth.kernels.runtime.compiler import inline
from streamsmooth.kernels.runtime.pointers import Pointer, shifted
from streamsmooth.kernels.runtime.protocol import (
    COUNT,
    OUTPUT_TICK,
    OUTPUTS,
    PLAN_HEADER,
    READY,
    STATE_HEADER,
)

MOST_ORDERS = 5
# RING is where the ring starts in the state. ORDERS lists the ORDER_COUNT derivatives that are wanted.
DELAY, NAN_UNTIL_READY, RING, ENTRY_SIZE, ORDER_COUNT, ORDERS = range(PLAN_HEADER, PLAN_HEADER + 6)
LAGGED_PLAN = ORDERS + MOST_ORDERS
# LAST_VALUE is the newest value that the samples supported. NOISE_VARIANCE rests on NOISE_COUNT samples.
LAST_VALUE, NOISE_VARIANCE, NOISE_COUNT, LAGGED_STATE = range(STATE_HEADER, STATE_HEADER + 4)
ENTRY_TICK = 0

# A value may have this many times the variance of a sample. Further into a gap, the last value is held.
MOST_VALUE_VARIANCE = 16.0
_NOISE_MEMORY = 100.0  # samples; enough to know the noise within 5%
_NEGLIGIBLE = 1e-280  # a decaying number would end among the slow denormal ones


@inline
def entry_of(plan: Pointer, state: Pointer, slot: int) -> Pointer:
    return shifted(state, int(plan[RING]) + slot * int(plan[ENTRY_SIZE]))


@inline
def slot_of(plan: Pointer, sample: int) -> int:
    return sample % (int(plan[DELAY]) + 1) if plan[DELAY] else 0


@inline
def flushed(value: float) -> float:
    return 0.0 if abs(value) < _NEGLIGIBLE else value


@inline
def learn_noise(state: Pointer, square: float) -> None:
    """Take the square of a prediction's error, divided by its expected variance, into the running mean."""
    state[NOISE_COUNT] = min(state[NOISE_COUNT] + 1, _NOISE_MEMORY)
    mean = state[NOISE_VARIANCE] + (square - state[NOISE_VARIANCE]) / state[NOISE_COUNT]
    state[NOISE_VARIANCE] = flushed(mean)
    if not mean < math.inf:
        state[NOISE_VARIANCE] = state[NOISE_COUNT] = 0.0


@inline
def write_output(
    plan: Pointer,
    state: Pointer,
    k: int,
    estimate: float,
    variance: float,
    most: float,
    noise: float,
    out: Pointer,
) -> None:
    """Write output k and its standard error, for noise of the variance `noise`.

    If the estimate's variance is above `most`, a value is held and a derivative is NaN.
    """
    if plan[ORDERS + k] != 0:
        estimate = estimate if variance <= most else math.nan
    elif variance <= most:
        state[LAST_VALUE] = estimate
    elif not math.isnan(estimate):
        estimate = state[LAST_VALUE]
    if plan[NAN_UNTIL_READY] and not state[READY]:
        estimate = math.nan
    out[k] = estimate
    if plan[OUTPUTS] > plan[ORDER_COUNT]:
        out[int(plan[ORDER_COUNT]) + k] = math.nan if math.isnan(estimate) else math.sqrt(variance * noise)


@inline
def is_due(plan: Pointer, state: Pointer, out: Pointer) -> bool:
    """Stamp this step's output. While the delay has not passed, write a placeholder and return False."""
    oldest = int(state[COUNT] - plan[DELAY])
    if oldest >= 0:
        state[OUTPUT_TICK] = entry_of(plan, state, slot_of(plan, oldest))[ENTRY_TICK]
        return True
    state[OUTPUT_TICK] = math.nan
    for k in range(int(plan[OUTPUTS])):
        out[k] = math.nan
    return False
