"""A block through a long mean: what its step in means.py does, bit for bit, with the counters in registers.

`ends` is 1 for a time-weighted mean, whose sums leave out the oldest and the newest sample, and otherwise 0.
"""

import math

from streamsmooth.kernels.runtime.compiler import helper, keep_apart, keep_small, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, as_words, on_stack, shifted, start_of
from streamsmooth.kernels.runtime.protocol import (
    COUNT,
    HAS_TAPS,
    LAST_TICK,
    OUTPUT_TICK,
    READY,
    TICK_SECONDS,
    advance,
)
from streamsmooth.kernels.windows.means import mean_of, mean_with_oldest
from streamsmooth.kernels.windows.split_sums import (
    LEVEL,
    LONGEST_UNSUMMED_MEAN,
    MEAN,
    TIME_WEIGHTED,
    add_sample,
    close_sums,
    open_sums,
    window_sums,
)
from streamsmooth.kernels.windows.window import (
    CAPACITY,
    DELAY,
    DURATION,
    FIRST_TICK,
    HELD,
    LENGTH,
    OLDEST,
    RING,
    is_hidden,
    read,
    scratch_of,
    time_slack,
)
from streamsmooth.values.arrays import Floats


@helper
def _refresh(state: Pointer, ends: int, x: Pointer, n: int, first: int, sums: Pointer) -> None:
    keep_apart()
    x, capacity, store = shifted(x, ends), int(state[CAPACITY]), scratch_of(state)
    t, w = shifted(x, capacity), shifted(x, 2 * capacity)
    if ends:
        window_sums(TIME_WEIGHTED, store, x, t, w, n - 2, first + 1, sums)
    else:
        window_sums(MEAN, store, x, t, w, n, first, sums)


@helper
def _run(
    ends: int,
    plan: Pointer,
    state: Pointer,
    columns: tuple[Pointer, Pointer, Pointer, Pointer, Pointer],
    given: tuple[bool, bool, bool],
    stride: int,
    row: int,
    stop: int,
) -> int:
    """Take rows from `row` on, up to `stop` or the first that needs the step itself, and return that one."""
    keep_apart()
    (xs, times, weights, out, trace), (timed, weighted, traced) = columns, given
    capacity, length, store = int(state[CAPACITY]), as_words(plan)[LENGTH], scratch_of(state)
    n, span = int(state[HELD]), plan[DURATION] / state[TICK_SECONDS]
    first = start = int(state[COUNT]) - n
    x, forwards, sums, spare = (
        shifted(state, RING + as_words(state)[OLDEST]),
        on_stack(3),
        on_stack(3),
        on_stack(3),
    )
    _refresh(state, ends, x, n, first, spare)
    (backwards, last_first, last_newest), level = open_sums(store, forwards), store[LEVEL]
    stop = min(stop, row + 2 * capacity - as_words(state)[OLDEST] - n)  # where the lap ends
    overflowed = False
    while row < stop:
        t, newest = shifted(x, capacity), first + n
        tick = times[row] if timed else float(newest)
        limit = span - time_slack(tick, span)
        if length:
            expired = int(n == length)
        else:  # with uneven times the first few cannot be predicted, so they are counted without a branch
            old = shifted(t, ends)
            expired = int(tick - old[0] >= limit) + int(tick - old[1] >= limit) + int(tick - old[2] >= limit)
            while expired >= 3 and expired + ends < n and tick - old[expired] >= limit:
                expired += 1
        if not LONGEST_UNSUMMED_MEAN <= n - expired < capacity:
            break
        value, weight = xs[row * stride], weights[row * stride] if weighted else 1.0
        if weight == 0 or not math.isfinite(value):
            value = weight = 0.0
        x[n], t[n], t[capacity + n] = value, tick, weight
        if ends:  # the sample before has now stood for its time
            value, weight = x[n - 1], t[capacity + n - 1] * (tick - t[n - 1])
        x, first, n = shifted(x, expired), first + expired, n + 1 - expired
        if first + ends > last_first or newest - ends > last_newest:
            close_sums(store, forwards, newest - ends)
            _refresh(state, ends, x, n, first, spare)
            (backwards, last_first, last_newest), level = open_sums(store, forwards), store[LEVEL]
        else:
            add_sample(MEAN, forwards, value, weight, level, 0.0)
        for k in range(3):
            sums[k] = forwards[k] + backwards[3 * (last_first - first - ends) + k]
        t = shifted(x, capacity)
        if ends:
            mean = mean_with_oldest(sums, level, span if span else math.inf, x, t, shifted(t, capacity), n)
        else:
            mean = mean_of(sums, level)
        out[row * stride] = mean
        if traced:
            at = t[n - 1 - int(plan[DELAY])] if length else tick - plan[DELAY] / state[TICK_SECONDS]
            trace[2 * row] = at * state[TICK_SECONDS]
            trace[2 * row + 1] = n == length if length else tick - state[FIRST_TICK] >= limit
        row += 1
        if not math.isfinite(mean) and sums[0] != 0 and not ends:
            overflowed = True
            break
    close_sums(store, forwards, first + n - ends)
    as_words(state)[OLDEST] += first - start
    state[HELD], state[COUNT], state[LAST_TICK] = n, first + n, x[capacity + n - 1]
    if overflowed:
        read(plan, state, 0, state[LAST_TICK], shifted(out, (row - 1) * stride))
    return row


@kernel
def long_mean_rows(
    ends: int, plan: Floats, state: Floats, xs: Floats, t: Floats, weights: Floats, out: Floats, trace: Floats
) -> int:
    """In place of `advance_rows`. The channels share their times, so all stop at the same row."""
    keep_small()
    rows, channels = xs.shape
    design, given, row = start_of(plan), (t.size > 0, weights.size > 0, trace.size > 0), 0
    timed, weighted, traced = given
    for channel in range(channels):
        own, row = shifted(start_of(state), channel * state.shape[1]), 0
        values, weighting = shifted(start_of(xs), channel), shifted(start_of(weights), channel)
        times, means, marks = start_of(t), shifted(start_of(out), channel), start_of(trace)
        while row < rows:
            is_long = own[HELD] > LONGEST_UNSUMMED_MEAN and (timed or not design[HAS_TAPS])
            if is_long and not is_hidden(design, own, own[OUTPUT_TICK]):
                # The step takes the last row, and so sets the rest of the state.
                row = _run(
                    ends,
                    design,
                    own,
                    (values, times, weighting, means, marks),
                    given,
                    channels,
                    row,
                    rows - 1,
                )
            place = row * channels
            time, weight = times[row] if timed else 0.0, weighting[place] if weighted else 1.0
            if not advance(design, own, values[place], time, timed, weight, shifted(means, place)):
                break
            if traced:
                marks[2 * row], marks[2 * row + 1] = own[OUTPUT_TICK] * own[TICK_SECONDS], own[READY]
            row += 1
    return row
