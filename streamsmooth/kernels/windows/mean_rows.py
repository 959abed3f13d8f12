"""A block through a long mean: what its steps do, bit for bit, with the sums in registers.

`ends` is 1 for a time-weighted mean, whose sums leave out the oldest and the newest sample, and otherwise 0.
"""

import math

from streamsmooth.kernels.runtime.compiler import helper, keep_apart, kernel
from streamsmooth.kernels.runtime.pointers import on_stack
from streamsmooth.kernels.runtime.rows import Arrays, Rows, advance_at, rows_in, sample_at
from streamsmooth.kernels.samples import Samples
from streamsmooth.kernels.windows.means import mean_of, mean_with_oldest
from streamsmooth.kernels.windows.split_sums import MEAN, TIME_WEIGHTED, Store, add_sample
from streamsmooth.kernels.windows.window import WindowPlan, WindowState, time_slack
from streamsmooth.values.arrays import Floats


@helper
def _refresh(state: WindowState, ends: int, first: int) -> None:
    keep_apart()
    (x, t, w, n), store, unused = state.samples(ends), Store(state.after_ring()), on_stack(3)
    if ends:
        store.add_up(TIME_WEIGHTED, Samples(x, t, w, n - 1), first + 1, unused)
    else:
        store.add_up(MEAN, Samples(x, t, w, n), first, unused)


@helper
def _run(
    ends: int, plan: WindowPlan, state: WindowState, rows: Rows, row: int, channel: int, trace: Floats
) -> int:
    """Take rows from `row` on, and return the first that needs the step itself, as the last does."""
    keep_apart()
    store, span, length = Store(state.after_ring()), plan.duration / state.tick_seconds, plan.length
    first, forwards, sums = state.count - state.held, on_stack(3), on_stack(3)
    _refresh(state, ends, first)
    (backwards, last_first, last_newest), level = store.open_sums(forwards), store.level
    (x, t, w, n), overflowed = state.samples(0), False
    while row < rows.length - 1 and not overflowed:
        (value, time, weight, out), newest = sample_at(rows, row, channel, 1), first + n
        tick = time if rows.timed else float(newest)
        limit = span - time_slack(tick, span)
        if length:
            expired = int(n == length)
        else:  # with uneven times the first few cannot be predicted, so they are counted without a branch
            old = t[ends:]
            expired = int(tick - old[0] >= limit) + int(tick - old[1] >= limit) + int(tick - old[2] >= limit)
            while expired >= 3 and expired + ends < n and tick - old[expired] >= limit:
                expired += 1
        if not plan.most_unsummed <= n - expired < state.capacity:
            break
        if weight == 0 or not math.isfinite(value):
            value = weight = 0.0
        state.push(expired, value, tick, weight)
        (x, t, w, n), first = state.samples(0), first + expired
        if ends:  # the sample before has now stood for its time
            value, weight = x[n - 2], w[n - 2] * (tick - t[n - 2])
        if first + ends > last_first or newest - ends > last_newest:
            store.close_sums(forwards, newest - ends)
            _refresh(state, ends, first)
            (backwards, last_first, last_newest), level = store.open_sums(forwards), store.level
        else:
            add_sample(MEAN, forwards, value, weight, level, 0.0)
        for k in range(3):
            sums[k] = forwards[k] + backwards[3 * (last_first - first - ends) + k]
        held, reach = Samples(x, t, w, n), span or math.inf
        out[0] = mean = mean_with_oldest(sums, level, reach, held) if ends else mean_of(sums, level)
        if trace.size:
            at = t[n - 1 - plan.delay] if length else tick - plan.delay_seconds / state.tick_seconds
            trace[row, 0] = at * state.tick_seconds
            trace[row, 1] = n == length if length else tick - state.first_tick >= limit
        row, overflowed = row + 1, not (math.isfinite(mean) or sums[0] == 0 or ends)
    store.close_sums(forwards, first + n - ends)
    state.count, state.last_tick = first + n, t[n - 1]
    if overflowed:
        state.read(plan, 0, state.last_tick, sample_at(rows, row - 1, channel, 1)[3])
    return row


@kernel
def long_mean_rows(ends: int, design: Floats, states: Floats, arrays: Arrays) -> int:
    """In place of `advance_rows`. The channels share their times, so all stop at the same row."""
    plan, rows, trace, row = WindowPlan(design), rows_in(arrays), arrays[4], 0
    for channel in range(rows.channels):
        state, row = WindowState(states, channel), 0
        while row < rows.length:
            is_long = state.held > plan.most_unsummed and (rows.timed or not plan.has_taps)
            if is_long and not state.is_hidden(plan, state.output_tick):
                if ends:  # as a constant, so that each kind gets a loop of its own
                    row = _run(1, plan, state, rows, row, channel, trace)
                else:
                    row = _run(0, plan, state, rows, row, channel, trace)
            if not advance_at(plan, state, rows, row, channel):  # it also sets the rest of the state
                break
            if trace.size:
                trace[row, 0], trace[row, 1] = state.time(), state.ready
            row += 1
    return row
