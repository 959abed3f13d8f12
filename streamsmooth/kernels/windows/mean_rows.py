"""A block through a long mean: what its step in means.py does, bit for bit, with the sums in registers.

`ends` is 1 for a time-weighted mean, whose sums leave out the oldest and the newest sample, and otherwise 0.
"""

import math

from streamsmooth.kernels.runtime.compiler import helper, keep_apart, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack, start_of
from streamsmooth.kernels.runtime.protocol import advance
from streamsmooth.kernels.samples import Samples
from streamsmooth.kernels.windows.means import mean_of, mean_with_oldest
from streamsmooth.kernels.windows.split_sums import (
    LONGEST_UNSUMMED_MEAN,
    MEAN,
    TIME_WEIGHTED,
    Store,
    add_sample,
)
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
    ends: int,
    plan: WindowPlan,
    state: WindowState,
    columns: tuple[Pointer, Pointer, Pointer, Pointer, Pointer],
    given: tuple[bool, bool, bool],
    stride: int,
    row: int,
    stop: int,
) -> int:
    """Take rows from `row` on, up to `stop` or the first that needs the step itself, and return that one."""
    keep_apart()
    (xs, times, weights, out, trace), (timed, weighted, traced) = columns, given
    store, span, length = Store(state.after_ring()), plan.duration / state.tick_seconds, plan.length
    first, forwards, sums = state.count - state.held, on_stack(3), on_stack(3)
    _refresh(state, ends, first)
    (backwards, last_first, last_newest), level = store.open_sums(forwards), store.level
    (x, t, w, n), overflowed = state.samples(0), False
    while row < stop and not overflowed:
        newest = first + n
        tick = times[row] if timed else float(newest)
        limit = span - time_slack(tick, span)
        if length:
            expired = int(n == length)
        else:  # with uneven times the first few cannot be predicted, so they are counted without a branch
            old = t[ends:]
            expired = int(tick - old[0] >= limit) + int(tick - old[1] >= limit) + int(tick - old[2] >= limit)
            while expired >= 3 and expired + ends < n and tick - old[expired] >= limit:
                expired += 1
        if not LONGEST_UNSUMMED_MEAN <= n - expired < state.capacity:
            break
        value, weight = xs[row * stride], weights[row * stride] if weighted else 1.0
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
        mean = (
            mean_with_oldest(sums, level, span or math.inf, Samples(x, t, w, n))
            if ends
            else mean_of(sums, level)
        )
        out[row * stride] = mean
        if traced:
            at = t[n - 1 - plan.delay] if length else tick - plan.delay_seconds / state.tick_seconds
            trace[2 * row] = at * state.tick_seconds
            trace[2 * row + 1] = n == length if length else tick - state.first_tick >= limit
        row, overflowed = row + 1, not (math.isfinite(mean) or sums[0] == 0 or ends)
    store.close_sums(forwards, first + n - ends)
    state.count, state.last_tick = first + n, t[n - 1]
    if overflowed:
        state.read(plan, 0, state.last_tick, out[(row - 1) * stride :])
    return row


@kernel
def long_mean_rows(
    ends: int,
    design: Floats,
    states: Floats,
    xs: Floats,
    t: Floats,
    weights: Floats,
    out: Floats,
    trace: Floats,
) -> int:
    """In place of `advance_rows`. The channels share their times, so all stop at the same row."""
    rows, channels = xs.shape
    plan, given, row = WindowPlan(design), (t.size > 0, weights.size > 0, trace.size > 0), 0
    timed, weighted, traced = given
    for channel in range(channels):
        state, row = WindowState(states, channel), 0
        values, weighting = start_of(xs)[channel:], start_of(weights)[channel:]
        times, means, marks = start_of(t), start_of(out)[channel:], start_of(trace)
        columns = values, times, weighting, means, marks
        while row < rows:
            is_long = state.held > LONGEST_UNSUMMED_MEAN and (timed or not plan.has_taps)
            if is_long and not state.is_hidden(plan, state.output_tick):
                # The step takes the last row, and so sets the rest of the state.
                row = _run(ends, plan, state, columns, given, channels, row, rows - 1)
            place = row * channels
            time, weight = times[row] if timed else 0.0, weighting[place] if weighted else 1.0
            if not advance(plan, state, values[place], time, timed, weight, means[place:]):
                break
            if traced:
                marks[2 * row], marks[2 * row + 1] = state.output_tick * state.tick_seconds, state.ready
            row += 1
    return row
