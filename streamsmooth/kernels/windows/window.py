"""The sliding window: a ring of samples, and the step that hands it to a *reader*.

Values, ticks and weights lie in three rows, CAPACITY apart, that move along one buffer together: a new tick
takes the place of the oldest weight, and a new value that of the oldest tick. After each lap they are
copied back to the start. So the window is always contiguous, oldest first, for vector loops to read.

A reader has the signature READER and turns a window into outputs:

    def read(plan, x, t, w, n, at, tick_seconds, scratch, out) -> int

n is at least 1, `at` is the tick to describe, and `scratch` has as many rows of n floats as were asked for.
With a duration window, out[0] tells on entry whether the filter is ready.
"""

import math

from numba import types

from streamsmooth.kernels.polynomial.polyfit import dot
from streamsmooth.kernels.runtime.compiler import helper, inline, keep_apart, keep_small, kernel
from streamsmooth.kernels.runtime.pointers import FLOATS, Pointer, as_words, caller, move, shifted, start_of
from streamsmooth.kernels.runtime.protocol import (
    COUNT,
    HAS_TAPS,
    LAST_TICK,
    OUTPUT_TICK,
    OUTPUTS,
    PLAN_HEADER,
    READY,
    RETURNS_TUPLE,
    STATE_HEADER,
    TICK_SECONDS,
    TIMED,
)
from streamsmooth.values.arrays import Floats

# WINDOW is 0 for a duration window, and DURATION is 0 otherwise; DELAY is in the same unit.
# The mean's taps are all 1, and their sum is divided by DIVISOR.
WINDOW, DURATION, DELAY, NAN_UNTIL_READY, DIVISOR = range(PLAN_HEADER, PLAN_HEADER + 5)
# These hold integers, as does OLDEST: converting the floats that an address depends on costs a step 4 ns.
# LENGTH is WINDOW again. TAPS is where the plan keeps that many coefficients for each output, if it HAS_TAPS.
READER_ADDRESS, LENGTH, TAPS, WINDOW_PLAN = range(DIVISOR + 1, DIVISOR + 5)
# CLEAN counts the newest samples in a row that are present with weight 1.
CAPACITY, OLDEST, HELD, CLEAN, FIRST_TICK, PLACEHOLDERS, RING = range(STATE_HEADER, STATE_HEADER + 7)
RING_ROWS = 4

READER = types.intp(FLOATS, FLOATS, FLOATS, FLOATS, types.intp, types.float64, types.float64, FLOATS, FLOATS)
_call_reader = caller(READER)

# Times like 0.1 * i are a rounding error off, which must not decide whether a sample is in the window.
TIME_ROUNDING = 2.0**-51


@helper
def rewind(state: Pointer) -> None:
    """Move the rows back to the start of the ring."""
    keep_apart()
    capacity, oldest = int(state[CAPACITY]), as_words(state)[OLDEST]
    move(shifted(state, RING), 0, oldest, 2 * capacity + int(state[HELD]))
    as_words(state)[OLDEST] = 0


@inline
def make_room(state: Pointer) -> None:
    """After this, the next `push` moves no sample."""
    if as_words(state)[OLDEST] + state[HELD] >= 2 * state[CAPACITY]:
        rewind(state)


@inline
def _write(state: Pointer, slot: Pointer, capacity: int, x: float, tick: float, weight: float) -> None:
    slot[0], slot[capacity], slot[2 * capacity] = x, tick, weight
    state[CLEAN] = state[CLEAN] + 1 if weight == 1 else 0.0


@inline
def push(state: Pointer, expired: int, x: float, tick: float, weight: float) -> None:
    """Drop the `expired` oldest samples and add one. No more than CAPACITY may then be held."""
    make_room(state)
    _write(
        state,
        shifted(state, RING + as_words(state)[OLDEST] + int(state[HELD])),
        int(state[CAPACITY]),
        x,
        tick,
        weight,
    )
    as_words(state)[OLDEST] += expired
    state[HELD] += 1 - expired


@inline
def samples(state: Pointer) -> tuple[Pointer, Pointer, Pointer, int]:
    """The window's values, ticks and weights, oldest first, and their number."""
    capacity = int(state[CAPACITY])
    x = shifted(state, RING + as_words(state)[OLDEST])
    return x, shifted(x, capacity), shifted(x, 2 * capacity), int(state[HELD])


@inline
def scratch_of(state: Pointer) -> Pointer:
    return shifted(state, RING + RING_ROWS * int(state[CAPACITY]))


@inline
def first_number(state: Pointer) -> int:
    """How many samples came before the oldest, in a step that has called `slide`."""
    return int(state[COUNT]) + 1 - int(state[HELD])


@inline
def time_slack(tick: float, span: float) -> float:
    return min(TIME_ROUNDING * max(abs(tick), span), 0.25 * span)


@inline
def slide(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, spared: int = 0) -> bool:
    """Move the window on and set OUTPUT_TICK and READY; or return False if the ring is too small.

    A duration window keeps the newest `spared` of its expired samples.
    """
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
        slack = time_slack(tick, span)
        _, t, _, n = samples(state)
        expired = 0
        while expired + spared < n and tick - t[expired + spared] >= span - slack:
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
def is_hidden(plan: Pointer, state: Pointer, at: float) -> bool:
    """Whether the output for tick `at` is NaN because of the delay or the warm-up."""
    return bool(math.isnan(at) or (plan[NAN_UNTIL_READY] and not state[READY]))


@inline
def read(plan: Pointer, state: Pointer, skipped: int, at: float, out: Pointer) -> None:
    """The outputs for tick `at`, from the window less its `skipped` oldest samples."""
    keep_small()
    if is_hidden(plan, state, at):
        for k in range(int(plan[OUTPUTS])):
            out[k] = math.nan
        return
    x, t, w, n = samples(state)
    x, t, w = shifted(x, skipped), shifted(t, skipped), shifted(w, skipped)
    scratch, out[0] = scratch_of(state), state[READY]
    _call_reader(
        shifted(plan, READER_ADDRESS), (plan, x, t, w, n - skipped, at, state[TICK_SECONDS], scratch, out)
    )


@inline
def _is_plain(plan: Pointer, state: Pointer, weight: float) -> bool:
    """Whether the window is full of untimed samples of weight 1, so that the taps apply."""
    return bool(state[TIMED] <= 0 and weight == 1 and plan[HAS_TAPS] > 0 and state[CLEAN] >= plan[WINDOW])


@inline
def _plain_step(plan: Pointer, state: Pointer, x: float, tick: float, out: Pointer) -> None:
    keep_small()
    n, oldest = as_words(plan)[LENGTH], as_words(state)[OLDEST] + 1
    as_words(state)[OLDEST] = oldest
    values, taps, k = shifted(state, RING + oldest), shifted(plan, as_words(plan)[TAPS]), 0
    while True:  # before the stores below, which a vector load would wait for
        out[k] = dot(taps, values, n - 1) + taps[n - 1] * x
        taps, k = shifted(taps, n), k + 1
        if plan[RETURNS_TUPLE] <= 0 or k >= plan[OUTPUTS]:
            break
    slot = shifted(values, n - 1)
    slot[0], slot[n], slot[2 * n] = x, tick, 1.0
    state[OUTPUT_TICK] = tick - plan[DELAY]
    if plan[DIVISOR] > 1:
        out[0] /= plan[DIVISOR]


@inline
def advance_plainly(plan: Pointer, state: Pointer, x: float, out: Pointer) -> bool:
    """`advance` for any filter, if taps apply to this untimed sample; it saves the call through the plan."""
    keep_small()
    if _is_plain(plan, state, 1.0) and as_words(state)[OLDEST] < as_words(plan)[LENGTH] and math.isfinite(x):
        _plain_step(plan, state, x, state[COUNT], out)
        state[LAST_TICK] = state[COUNT]
        state[COUNT] += 1
        return True
    return False


@inline
def step_by_taps(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> bool:
    """A whole step, if the taps apply."""
    if not _is_plain(plan, state, weight):
        return False
    make_room(state)
    _plain_step(plan, state, x, tick, out)
    return True


@helper
def _any_step(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> int:
    keep_apart()
    keep_small()
    if step_by_taps(plan, state, x, tick, weight, out):
        return 1
    if not slide(plan, state, x, tick, weight):
        return 0
    read(plan, state, 0, state[OUTPUT_TICK], out)
    return 1


def window_step(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> int:
    """`_any_step`, with a short cut for reading a full window in samples, within a lap."""
    keep_small()
    n, oldest = as_words(plan)[LENGTH], as_words(state)[OLDEST]
    if oldest >= n or state[HELD] < plan[WINDOW] or _is_plain(plan, state, weight):
        return _any_step(plan, state, x, tick, weight, out)
    as_words(state)[OLDEST] = oldest + 1
    values = shifted(state, RING + oldest + 1)
    t, w, scratch = shifted(values, n), shifted(values, 2 * n), shifted(state, RING + RING_ROWS * n)
    _write(state, shifted(values, n - 1), n, x, tick, weight)
    at = state[OUTPUT_TICK] = t[n - 1 - int(plan[DELAY])]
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
