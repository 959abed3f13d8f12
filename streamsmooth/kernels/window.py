"""The sliding window: a ring of samples, and the step that hands it to a *reader*.

The ring holds values, ticks and weights, each written twice, CAPACITY apart. The window is therefore always
one contiguous run, oldest first, which a vector loop can read with no wrap-around.

A reader has the signature READER and turns a window into outputs:

    def read(plan, x, t, w, n, at, tick_seconds, scratch, out) -> int

n is at least 1, `at` is the tick to describe, and `scratch` has as many rows of n floats as were asked for.
"""

import math

from numba import types

from streamsmooth.kernels.compiler import inline, keep_small, kernel
from streamsmooth.kernels.pointers import FLOATS, Pointer, caller, shifted, start_of
from streamsmooth.kernels.polyfit import dot
from streamsmooth.kernels.protocol import (
    COUNT,
    OUTPUT_TICK,
    OUTPUTS,
    PLAN_HEADER,
    READY,
    STATE_HEADER,
    TICK_SECONDS,
    TIMED,
    Floats,
)

# WINDOW is 0 for a duration window, and DURATION is 0 otherwise; DELAY is in the same unit.
# TAPS is where the plan keeps WINDOW coefficients for each output, or 0; their sum is divided by DIVISOR.
READER_ADDRESS, WINDOW, DURATION, DELAY, NAN_UNTIL_READY, TAPS, DIVISOR, WINDOW_PLAN = range(
    PLAN_HEADER, PLAN_HEADER + 8
)
# CLEAN counts the newest samples in a row that are present with weight 1.
CAPACITY, OLDEST, HELD, CLEAN, FIRST_TICK, PLACEHOLDERS, RING = range(STATE_HEADER, STATE_HEADER + 7)
RING_ROWS = 6

READER = types.intp(FLOATS, FLOATS, FLOATS, FLOATS, types.intp, types.float64, types.float64, FLOATS, FLOATS)
_call_reader = caller(READER)

# Times like 0.1 * i are a rounding error off, which must not decide whether a sample is in the window.
TIME_ROUNDING = 2.0**-51


@inline
def _write(state: Pointer, slot: Pointer, capacity: int, x: float, tick: float, weight: float) -> None:
    slot[0] = slot[capacity] = x
    slot[2 * capacity] = slot[3 * capacity] = tick
    slot[4 * capacity] = slot[5 * capacity] = weight
    state[CLEAN] = state[CLEAN] + 1 if weight == 1 else 0.0


@inline
def push(state: Pointer, expired: int, x: float, tick: float, weight: float) -> None:
    """Drop the `expired` oldest samples and add one. The ring must have room."""
    capacity, kept = int(state[CAPACITY]), int(state[HELD]) - expired
    oldest = int(state[OLDEST]) + expired
    oldest -= capacity if oldest >= capacity else 0
    place = oldest + kept
    _write(
        state,
        shifted(state, RING + (place - capacity if place >= capacity else place)),
        capacity,
        x,
        tick,
        weight,
    )
    state[OLDEST], state[HELD] = oldest, min(kept + 1, capacity)


@inline
def samples(state: Pointer) -> tuple[Pointer, Pointer, Pointer, int]:
    """The window's values, ticks and weights, oldest first, and their number."""
    capacity = int(state[CAPACITY])
    x = shifted(state, RING + int(state[OLDEST]))
    return x, shifted(x, 2 * capacity), shifted(x, 4 * capacity), int(state[HELD])


@inline
def slide(plan: Pointer, state: Pointer, x: float, tick: float, weight: float) -> bool:
    """Move the window on and set OUTPUT_TICK and READY; or return False if the ring is too small."""
    if state[COUNT] == 0:
        state[FIRST_TICK] = tick
    if plan[WINDOW]:
        push(state, 1 if state[HELD] == plan[WINDOW] else 0, x, tick, weight)
        _, t, _, n = samples(state)
        described = n - 1 - int(plan[DELAY])
        at = t[described] if described >= 0 else math.nan
        ready = n == plan[WINDOW]
    else:
        span, delay = plan[DURATION] / state[TICK_SECONDS], plan[DELAY] / state[TICK_SECONDS]
        slack = min(TIME_ROUNDING * max(abs(tick), span), 0.25 * span)
        _, t, _, n = samples(state)
        expired = 0
        while expired < n and tick - t[expired] >= span - slack:
            expired += 1
        if n - expired >= state[CAPACITY]:
            return False
        push(state, expired, x, tick, weight)
        age = tick - state[FIRST_TICK]
        at = tick - delay if age >= delay - slack else math.nan
        ready = age >= span - slack
    if math.isnan(at):
        state[PLACEHOLDERS] += 1
    state[OUTPUT_TICK], state[READY] = at, 1.0 if ready else 0.0
    return True


@inline
def read(plan: Pointer, state: Pointer, skipped: int, at: float, out: Pointer) -> None:
    """The outputs for tick `at`, from the window less its `skipped` oldest samples."""
    keep_small()
    if math.isnan(at) or (plan[NAN_UNTIL_READY] and not state[READY]):
        for k in range(int(plan[OUTPUTS])):
            out[k] = math.nan
        return
    x, t, w, n = samples(state)
    x, t, w = shifted(x, skipped), shifted(t, skipped), shifted(w, skipped)
    scratch = shifted(state, RING + RING_ROWS * int(state[CAPACITY]))
    _call_reader(
        shifted(plan, READER_ADDRESS), (plan, x, t, w, n - skipped, at, state[TICK_SECONDS], scratch, out)
    )


def window_step(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> int:
    keep_small()
    n = int(plan[WINDOW])
    if n == 0 or state[HELD] != plan[WINDOW]:
        if not slide(plan, state, x, tick, weight):
            return 0
        read(plan, state, 0, state[OUTPUT_TICK], out)
        return 1

    # The same for a full window of n samples, which is nearly every step, with nothing to decide.
    oldest = int(state[OLDEST])
    slot, values = shifted(state, RING + oldest), shifted(state, RING + oldest + 1)
    state[OLDEST] = oldest + 1 if oldest + 1 < n else 0
    if not state[TIMED] and weight == 1 and state[CLEAN] >= plan[WINDOW] and plan[TAPS]:
        taps = shifted(plan, int(plan[TAPS]))
        for k in range(int(plan[OUTPUTS])):  # before the stores below, which a vector load would wait for
            out[k] = dot(taps, values, n - 1) + taps[n - 1] * x
            taps = shifted(taps, n)
        slot[0] = slot[n] = x
        slot[2 * n] = slot[3 * n] = tick
        state[OUTPUT_TICK] = tick - plan[DELAY]
        if plan[DIVISOR] != 1:
            out[0] /= plan[DIVISOR]
        return 1
    _write(state, slot, n, x, tick, weight)
    at = state[OUTPUT_TICK] = slot[3 * n - int(plan[DELAY])]
    t, w, scratch = shifted(values, 2 * n), shifted(values, 4 * n), shifted(state, RING + RING_ROWS * n)
    _call_reader(
        shifted(plan, READER_ADDRESS), (plan, values, t, w, n, at, state[TICK_SECONDS], scratch, out)
    )
    return 1


@kernel
def read_many(plan: Floats, state: Floats, skipped: Floats, ticks: Floats, out: Floats) -> None:
    """out[i, channel] = the estimate for ticks[i] from the present window."""
    for i in range(ticks.size):
        for channel in range(len(state)):
            row = shifted(start_of(state), channel * state.shape[1])
            results = shifted(start_of(out), (i * len(state) + channel) * out.shape[2])
            read(start_of(plan), row, int(skipped[i]), ticks[i], results)
