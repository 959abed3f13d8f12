"""How every compiled filter is laid out and advanced.

A filter is two float arrays. The *plan* holds settings and coefficients, never changes, and is shared between
filters of one design. The *state* has a row for each channel. Each kind of filter adds its own members to the
structs below, and has a step function, which is compiled for the types in its annotations:

    def step(plan: Plan, state: State, x: float, tick: float, weight: float, out: Pointer) -> int

- It is reached through its address in the plan, so the loops here are compiled once for all filters.
- A missing sample arrives as x = 0 with weight 0; all else is finite, and ticks never go back.
- `state.count` and `state.last_tick` still describe the samples before this one.
- It writes `plan.outputs` values to `out`, sets `state.output_tick` and `state.ready`, and returns 1; or it
  changes nothing and returns 0 to ask for a larger state.
"""

import math

from streamsmooth.kernels.runtime.compiler import brief_kernel, inline, keep_small, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, call, start_of
from streamsmooth.kernels.runtime.structs import Struct, ints
from streamsmooth.values.arrays import Floats

MAX_OUTPUTS = 32
# When a step function may return 0. ALWAYS means that it is not the whole of a step, which needs Python.
NEVER, WHEN_FULL, ANY_TIME, ALWAYS = range(4)


class Plan(Struct):
    step: int  # the step function's address
    refuses: int
    dt: float
    delay: int  # in samples
    nan_until_ready: bool
    channels: int  # 0 if a sample is a bare number
    stages: int  # 0 unless this is a chain
    outputs: int
    returns_tuple: bool
    has_taps: bool  # a window that is read by a dot product while its samples are plain
    minds_gaps: bool  # a window that its chain tells which samples stand for missing ones
    is_indirect: bool  # the native step is handed on to one of these addresses, or else to Python
    chain_step: int
    channels_step: int
    order_count: int
    orders: Pointer = ints(MAX_OUTPUTS)  # of the derivatives; any further outputs are their standard errors

    def leave_out(self, out: Pointer) -> None:
        """Make every output missing."""
        keep_small()
        for k in range(self.outputs):
            out[k] = math.nan


class State(Struct):
    count: int  # samples taken
    timed: bool
    # A tick is the time in seconds, or without times the sample's index, which keeps the spacing exact.
    last_tick: float
    output_tick: float  # NaN for a delay placeholder
    ready: bool
    tick_seconds: float

    def time(self) -> float:
        """The instant that the last output describes."""
        return self.output_tick * self.tick_seconds


class SavedState(Struct):
    """How a snapshot begins."""

    count: float
    timed: float
    last_tick: float
    output_tick: float
    ready: float

    def take_from(self, state: State) -> None:
        self.count, self.timed, self.ready = state.count, state.timed, state.ready
        self.last_tick, self.output_tick = state.last_tick, state.output_tick


@inline
def advance(plan: Plan, state: State, x: float, t: float, timed: bool, weight: float, out: Pointer) -> bool:
    count = state.count
    tick = t if timed else float(count)
    if count == 0:
        state.timed, state.tick_seconds = timed, 1.0 if timed else plan.dt
    if weight == 0 or not math.isfinite(x):
        x = weight = 0.0
    if not call(plan.step, (plan, state, x, tick, weight, out)):
        return False
    state.count, state.last_tick = count + 1, tick
    return True


@inline
def outputs_at(out: Floats, row: int, channel: int) -> Pointer:
    """out[row, channel] of an array (rows, channels, outputs)."""
    _, channels, outputs = out.shape
    return start_of(out)[(row * channels + channel) * outputs :][:outputs]


@kernel
def advance_once(plan: Floats, state: Floats, x: float, t: float, timed: bool, w: float, out: Floats) -> bool:
    return advance(Plan(plan), State(state), x, t, timed, w, start_of(out))


@brief_kernel
def give_header(states: Floats, saved: Floats) -> None:
    SavedState(saved).take_from(State(states))


@brief_kernel
def take_header(memory: Floats, dt: float, states: Floats) -> bool:
    """Give each channel the SavedState that `memory` begins with. False if no stream could have led to it."""
    saved = SavedState(memory)
    if not (len(memory) >= saved.size and 0 <= saved.count <= 2.0**53 and saved.count % 1 == 0):
        return False
    for channel in range(len(states)):
        state = State(states, channel)
        state.count, state.timed, state.ready = int(saved.count), saved.timed == 1, saved.ready == 1
        state.last_tick, state.output_tick = saved.last_tick, saved.output_tick
        state.tick_seconds = 1.0 if state.timed else dt
    return saved.timed in (0.0, 1.0) and saved.ready in (0.0, 1.0) and math.isfinite(saved.last_tick)
