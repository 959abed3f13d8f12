"""A few rows through a filter or a chain, with the GIL held: either all of them are taken, or none.

A lone filter is a chain of one stage here. A stage can refuse a sample after others have taken theirs, so
while its plan says that it might (REFUSES), the states are first copied aside.
"""

import math

from numba import types

from streamsmooth.kernels.polynomial.noise_gain import SLIVER
from streamsmooth.kernels.runtime.compiler import helper, inline, keep_apart, keep_small
from streamsmooth.kernels.runtime.fastcall import DOUBTFUL_TIME, advance_quickly, is_idle
from streamsmooth.kernels.runtime.objects import (
    DECLINED,
    LENGTH,
    SHAPE,
    STATE,
    TUPLE_ITEMS,
    WORD,
    api,
    plan_of,
    state_of,
)
from streamsmooth.kernels.runtime.pointers import (
    FLOATS,
    Pointer,
    as_words,
    floats_at,
    on_stack,
    shifted,
    words_at,
)
from streamsmooth.kernels.runtime.protocol import (
    ALWAYS,
    ANY_TIME,
    COUNT,
    LAST_TICK,
    ON_GRID,
    OUTPUT_TICK,
    OUTPUTS,
    PLAN_HEADER,
    REFUSES,
    TICK_SECONDS,
    TIMED,
    WHEN_FULL,
)
from streamsmooth.kernels.windows.tap_runs import advance_run
from streamsmooth.kernels.windows.window import CAPACITY, FIRST_TICK, HELD

# In a chain's plan: the stage that can make a false start (see filters/base/false_start.py), and the sliver
# of its window, or 0. GAP_WEIGHTS has for each stage the weight that it gets while the input is missing.
RATE_STAGE, RATE_SLIVER, GAP_WEIGHTS = range(PLAN_HEADER, PLAN_HEADER + 3)
DONE, OUT_OF_MEMORY = 2, 0  # besides DECLINED
_MOST_COPIED = 32_768  # floats; copying more takes longer than the way through Python

_allocate, _free = api("PyMem_Malloc", WORD, WORD), api("PyMem_Free", types.void, WORD)
_copy_bytes = api("memcpy", WORD, FLOATS, FLOATS, WORD)
_raise_memory_error = api("PyErr_NoMemory", WORD)


@inline
def _width(stage: int) -> int:
    return words_at(words_at(words_at(stage)[STATE])[SHAPE])[1]  # type: ignore[no-any-return]


@inline
def _last_that_may_refuse(stages: Pointer, count: int, on_grid: int, t: float, timed: bool, rows: int) -> int:
    """Its place, or -1 if none may; or `count` if a stage is not prepared for a first row at `t`."""
    keep_small()
    last, doubtful = -1, not -DOUBTFUL_TIME < t < DOUBTFUL_TIME
    for k in range(count):
        if not is_idle(stages[k]):
            return count
        state, refuses = state_of(stages[k]), plan_of(stages[k])[REFUSES]
        if state[COUNT] <= 0:
            if doubtful:
                return count
        elif timed or k >= on_grid:
            if not (state[TIMED] > 0 and state[LAST_TICK] <= t < math.inf):
                return count
        elif state[TIMED] > 0:
            return count
        if refuses == ANY_TIME or (refuses == WHEN_FULL and state[HELD] + rows > state[CAPACITY]):
            last = k
        t = state[OUTPUT_TICK] * state[TICK_SECONDS]  # what it passes on never goes back from here
    return last


@helper
def _copy_states(stages: Pointer, count: int, channels: int, aside: int, back: bool) -> int:
    """To the address `aside` or back from there, or nowhere if it is 0. Gives the number of floats."""
    keep_apart()
    keep_small()
    done = 0
    for k in range(count):
        size, state, copy = channels * _width(stages[k]), state_of(stages[k]), floats_at(aside + 8 * done)
        if aside:
            _copy_bytes(state if back else copy, copy if back else state, 8 * size)
        done += size
    return done


@inline
def _pass_through(
    plan: Pointer,
    stages: Pointer,
    count: int,
    on_grid: int,
    channel: int,
    x: float,
    t: float,
    timed: bool,
    weight: float,
    out: Pointer,
) -> int:
    """One sample through every stage. Gives the place of one that refused, else `count`."""
    keep_small()
    present = math.isfinite(x) and weight > 0
    for k in range(count):
        if k:
            weight = 1.0 if present else plan[GAP_WEIGHTS + k]
        state = shifted(state_of(stages[k]), channel * _width(stages[k]) if channel else 0)
        if not advance_quickly(plan_of(stages[k]), state, x, t, timed or k >= on_grid, weight, out):
            return k
        x, t = out[0], state[OUTPUT_TICK] * state[TICK_SECONDS]
        if math.isnan(t):  # a delay placeholder
            for output in range(int(plan_of(stages[count - 1])[OUTPUTS])):
                out[output] = math.nan
            break
    return count


@inline
def take_rows(
    self: int,
    rows: int,
    channels: int,
    xs: Pointer,
    t: Pointer,
    timed: bool,
    weights: Pointer,
    weighted: bool,
    out: Pointer,
) -> int:
    """xs (rows, channels), with checked times and weights (rows), into out (rows, channels, outputs)."""
    keep_small()
    plan = plan_of(self)
    if not is_idle(self) or plan[REFUSES] == ALWAYS:
        return DECLINED
    on_grid, outputs = int(plan[ON_GRID]), int(plan[OUTPUTS])
    if on_grid:
        chain = words_at(words_at(self)[STATE])
        stages, count = shifted(chain, TUPLE_ITEMS), chain[LENGTH]
        if timed and plan[RATE_SLIVER] > 0:
            rates = state_of(stages[int(plan[RATE_STAGE])])
            age = rates[LAST_TICK] - rates[FIRST_TICK]
            if age < plan[RATE_SLIVER] and (rows > 1 or 0 < age < SLIVER * (t[0] - rates[LAST_TICK])):
                return DECLINED
    else:
        stages, count, on_grid = as_words(on_stack(1)), 1, 1
        stages[0] = self
    last = _last_that_may_refuse(stages, count, on_grid, t[0] if timed else 0.0, timed, rows)
    if last == count:
        return DECLINED

    is_single, copied, aside = rows * channels == 1, 0, 0
    if last >= is_single:  # with a single sample, the stage that refuses is itself unchanged
        copied = count - is_single
        size = _copy_states(stages, copied, channels, aside, False)
        aside = _allocate(8 * size) if size <= _MOST_COPIED else 0
        if not aside:
            return DECLINED
        _copy_states(stages, copied, channels, aside, False)

    reached, done, row, channel = count, 0, 0, 0
    by_runs = rows > 1 and count * channels == 1 and not (timed or weighted)
    while row < rows and reached == count:
        results, run = shifted(out, done * outputs), 0
        if by_runs:
            run = advance_run(plan_of(stages[0]), state_of(stages[0]), shifted(xs, done), rows - row, results)
            done, row = done + run, row + run
        if run == 0:
            time, weight = t[row] if timed else 0.0, weights[row] if weighted else 1.0
            reached = _pass_through(
                plan, stages, count, on_grid, channel, xs[done], time, timed, weight, results
            )
            done, channel = done + 1, channel + 1
            if channel == channels:
                row, channel = row + 1, 0

    if aside:
        if reached < count:
            _copy_states(stages, copied, channels, aside, True)
        _free(aside)
    if reached == count:
        return DONE
    if aside or (is_single and reached == 0):
        return DECLINED
    _raise_memory_error()  # the only other reason for which a step fails
    return OUT_OF_MEMORY
