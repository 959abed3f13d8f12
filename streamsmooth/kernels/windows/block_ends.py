"""The two ends of an untimed block whose middle was convolved without the ring."""

import math

import numpy as np

from streamsmooth.kernels.runtime.compiler import kernel
from streamsmooth.kernels.runtime.pointers import on_stack
from streamsmooth.kernels.runtime.protocol import MAX_OUTPUTS, advance, outputs_at
from streamsmooth.kernels.windows.window import WindowPlan, WindowState
from streamsmooth.values.arrays import Floats


@kernel
def first_means(design: Floats, states: Floats, xs: Floats, out: Floats) -> None:
    """The means of the first length - 1 rows, which reach back into the ring; stepping them is quadratic."""
    plan = WindowPlan(design)
    head = plan.length - 1
    past_weights = np.empty(head)
    hidden = min((head if plan.nan_until_ready else plan.delay) - WindowState(states).count, head)
    for channel in range(len(states)):
        x, _, w, held = WindowState(states, channel).samples(0)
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


@kernel
def catch_up(design: Floats, states: Floats, xs: Floats, out: Floats, stepped: int, has_gaps: bool) -> None:
    """Step the outputs that a missing sample spoiled, and leave the state as if every row had been stepped.

    The first `stepped` rows, at most length - 1, already were.
    """
    plan, (rows, channels), unused = WindowPlan(design), xs.shape, on_stack(MAX_OUTPUTS)
    for channel in range(channels):
        state = WindowState(states, channel)
        state.ready, state.placeholders, state.tick_seconds = True, plan.delay, plan.dt
        earlier, fed = state.count - stepped, stepped
        for i in range(plan.length - 1 if has_gaps else rows - 1, rows):
            spoiled = not math.isfinite(out[i, channel, 0])
            if not spoiled and i < rows - 1:
                continue
            if i - plan.length + 1 >= fed:  # nothing in the ring belongs to this window
                state.oldest = state.held = state.clean = 0
                fed = i - plan.length + 1
            for j in range(fed, i):
                present, expired = math.isfinite(xs[j, channel]), int(state.held == plan.length)
                state.push(expired, xs[j, channel] if present else 0.0, float(earlier + j), 1.0 * present)
            state.count, fed = earlier + i, i + 1
            results = outputs_at(out, i, channel) if spoiled else unused
            advance(plan, state, xs[i, channel], 0.0, False, 1.0, results)
