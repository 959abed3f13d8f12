"""The two ends of an untimed block whose middle was convolved without the ring."""

import math

import numpy as np

from streamsmooth.kernels.runtime.compiler import inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, as_words, on_stack, shifted, start_of
from streamsmooth.kernels.runtime.protocol import COUNT, DT, MAX_OUTPUTS, READY, TICK_SECONDS, advance
from streamsmooth.kernels.windows.window import (
    CLEAN,
    DELAY,
    HELD,
    NAN_UNTIL_READY,
    OLDEST,
    PLACEHOLDERS,
    WINDOW,
    push,
    rewind,
    samples,
)
from streamsmooth.values.arrays import Floats


@kernel
def first_means(plan: Floats, state: Floats, xs: Floats, out: Floats) -> None:
    """The means of the first WINDOW - 1 rows, which reach back into the ring; stepping them is quadratic."""
    head = int(plan[WINDOW]) - 1
    past_weights = np.empty(head)
    hidden = int(min((head if plan[NAN_UNTIL_READY] else plan[DELAY]) - state[0, COUNT], head))
    for channel in range(len(state)):
        x, _, w, held = samples(shifted(start_of(state), channel * state.shape[1]))
        total = weight = 0.0
        for i in range(head - 1, -1, -1):
            j = held - head + i
            if j >= 0:
                total, weight = total + w[j] * x[j], weight + w[j]
            out[i, channel, 0], past_weights[i] = total, weight
        total = weight = 0.0
        for i in range(head):
            if math.isfinite(xs[i, channel]):
                total, weight = total + xs[i, channel], weight + 1
            mean = (out[i, channel, 0] + total) / (past_weights[i] + weight)
            out[i, channel, 0] = math.nan if i < hidden else mean


@inline
def _fill(state: Pointer, xs: Floats, channel: int, start: int, stop: int, first_tick: float) -> None:
    """Make rows `start` to `stop` the ring's only samples."""
    as_words(state)[OLDEST], state[HELD] = 0, stop - start
    x, t, w, held = samples(state)
    clean = 0
    for j in range(held):
        value = start_of(xs)[(start + j) * xs.shape[1] + channel]
        present = math.isfinite(value)
        x[j], t[j], w[j] = value if present else 0.0, first_tick + (start + j), 1.0 if present else 0.0
        clean = clean + 1 if present else 0
    state[CLEAN] = clean


@kernel
def catch_up(plan: Floats, state: Floats, xs: Floats, out: Floats, stepped: int, has_gaps: bool) -> None:
    """Step the outputs that a missing sample spoiled, and leave the state as if every row had been stepped.

    The first `stepped` rows, at most WINDOW - 1, already were.
    """
    rows, channels = xs.shape
    window, unused = int(plan[WINDOW]), on_stack(MAX_OUTPUTS)
    for channel in range(channels):
        row = shifted(start_of(state), channel * state.shape[1])
        row[READY], row[PLACEHOLDERS], row[TICK_SECONDS] = 1.0, plan[DELAY], plan[DT]
        first_tick, fed = row[COUNT] - stepped, stepped
        for i in range(window - 1 if has_gaps else rows - 1, rows):
            spoiled = not math.isfinite(out[i, channel, 0])
            if not spoiled and i < rows - 1:
                continue
            if i - window + 1 >= fed:  # nothing in the ring belongs to this window
                _fill(row, xs, channel, i - window + 1, i, first_tick)
                fed = i
            for j in range(fed, i):
                present = math.isfinite(xs[j, channel])
                expired = 1 if row[HELD] == window else 0
                push(
                    row, expired, xs[j, channel] if present else 0.0, first_tick + j, 1.0 if present else 0.0
                )
            row[COUNT], fed = first_tick + i, i + 1
            results = shifted(start_of(out), (i * channels + channel) * out.shape[2]) if spoiled else unused
            advance(start_of(plan), row, xs[i, channel], 0.0, False, 1.0, results)
        rewind(row)  # all channels must be at the same place in their rings
