"""How every compiled filter is laid out and advanced.

A filter is two flat float arrays. The *plan* holds settings and coefficients, never changes, and is shared
between filters of one design. The *state* has a row for each channel. Both begin with the slots below.

A step function has the signature STEP and is reached through its address in the plan, so the loops here
are compiled once for all filters:

    def step(plan, state, x, tick, weight, out) -> int

- A missing sample arrives as x = 0 with weight 0; all else is finite, and ticks never go back.
- A tick is the time in seconds, or the sample's index if no times are given; state[TICK_SECONDS] converts.
  Counting in indices keeps the spacing exact however long a stream runs.
- state[COUNT] and state[LAST_TICK] still describe the samples before this one.
- It writes plan[OUTPUTS] values to `out`, sets state[OUTPUT_TICK] (NaN for a delay placeholder) and
  state[READY], and returns 1; or it changes nothing and returns 0 to ask for a larger state.
"""

import math

from numba import types

from streamsmooth.kernels.runtime.compiler import brief_kernel, inline, kernel
from streamsmooth.kernels.runtime.pointers import FLOATS, Pointer, caller, shifted, start_of
from streamsmooth.values.arrays import Floats

STEP_ADDRESS, DT, OUTPUTS, RETURNS_TUPLE, CHANNELS, HAS_TAPS = range(6)
INDIRECT, INDIRECT_ADDRESS, REFUSES, ON_GRID, PLAN_HEADER = range(6, 11)
COUNT, TIMED, LAST_TICK, OUTPUT_TICK, READY, TICK_SECONDS, STATE_HEADER = range(7)
SAVED_HEADER = READY + 1  # the slots that a snapshot holds

# HAS_TAPS marks a windowed filter with precomputed coefficients (see window.py).
# INDIRECT marks a native step that is handed on to INDIRECT_ADDRESS, or to Python if that is 0.
# ON_GRID is 0 except in a chain, where that many stages take untimed samples without times.
# REFUSES says when the step function may return 0, or ALWAYS that it is not the whole of a step.
NEVER, WHEN_FULL, ANY_TIME, ALWAYS = range(4)

MAX_OUTPUTS = 32
STEP = types.intp(FLOATS, FLOATS, types.float64, types.float64, types.float64, FLOATS)
_call_step = caller(STEP)


@inline
def advance(
    plan: Pointer, state: Pointer, x: float, t: float, timed: bool, weight: float, out: Pointer
) -> bool:
    count = state[COUNT]
    tick = t if timed else count
    if count <= 0:
        state[TIMED] = 1.0 if timed else 0.0
        state[TICK_SECONDS] = 1.0 if timed else plan[DT]
    if weight == 0 or not math.isfinite(x):
        x = weight = 0.0
    if not _call_step(shifted(plan, STEP_ADDRESS), (plan, state, x, tick, weight, out)):
        return False
    state[COUNT] = count + 1
    state[LAST_TICK] = tick
    return True


@kernel
def advance_once(
    plan: Floats, state: Floats, x: float, t: float, timed: bool, weight: float, out: Floats
) -> bool:
    return advance(start_of(plan), start_of(state), x, t, timed, weight, start_of(out))


@kernel
def advance_rows(
    plan: Floats, state: Floats, xs: Floats, t: Floats, weights: Floats, out: Floats, trace: Floats
) -> int:
    """Step through xs (samples, channels) into out (samples, channels, outputs); return the rows done.

    `t`, `weights` (shaped like xs) and `trace` (samples, 2: output time and readiness) may be empty.
    """
    samples, channels = xs.shape
    timed, weighted = t.size > 0, weights.size > 0
    for i in range(samples):
        for channel in range(channels):
            row = shifted(start_of(state), channel * state.shape[1])
            results = shifted(start_of(out), (i * channels + channel) * out.shape[2])
            weight = weights[i, channel] if weighted else 1.0
            if not advance(
                start_of(plan), row, xs[i, channel], t[i] if timed else 0.0, timed, weight, results
            ):
                return i
        if trace.size:
            trace[i, 0] = state[0, OUTPUT_TICK] * state[0, TICK_SECONDS]
            trace[i, 1] = state[0, READY]
    return int(samples)


@brief_kernel
def take_header(saved: Floats, dt: float, state: Floats) -> bool:
    """Give each channel the header that `saved` begins with. False if no stream could have led to it."""
    if len(saved) < SAVED_HEADER:
        return False
    header = start_of(saved)
    count, timed, ready = header[COUNT], header[TIMED], header[READY]
    for channel in range(len(state)):
        row = shifted(start_of(state), channel * state.shape[1])
        for k in range(SAVED_HEADER):
            row[k] = header[k]
        row[TICK_SECONDS] = 1.0 if timed else dt
    are_flags = (timed == 0 or timed == 1) and (ready == 0 or ready == 1)
    return are_flags and 0 <= count <= 2.0**53 and count == int(count) and math.isfinite(header[LAST_TICK])
