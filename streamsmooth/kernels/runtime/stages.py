"""A few rows through a filter or a chain: either all of them are taken, or none.

A stage can refuse a sample after others have taken theirs, so while its plan says that it might, the states
are first copied aside.
"""

import math
from typing import Any

from numba import types

from streamsmooth.kernels.polynomial.noise_gain import SLIVER
from streamsmooth.kernels.runtime.compiler import helper, inline, keep_apart
from streamsmooth.kernels.runtime.fastcall import advance_quickly, is_in_order
from streamsmooth.kernels.runtime.objects import DECLINED, DONE, OUT_OF_MEMORY, WORD, Array, Owner, api
from streamsmooth.kernels.runtime.pointers import Pointer, floats_at, move, on_stack
from streamsmooth.kernels.runtime.protocol import ALWAYS, ANY_TIME, WHEN_FULL, Plan
from streamsmooth.kernels.runtime.rows import Rows, sample_at
from streamsmooth.kernels.windows.window import WindowPlan, WindowState


class ChainPlan(Plan):
    on_grid: int  # so many stages take untimed samples without times
    rate_stage: int  # the one that can make a false start (see filters/base/false_start.py)
    rate_sliver: float  # a sliver of its window, or 0 if there is no such stage


_MOST_COPIED = 32_768  # floats; copying more takes longer than the way through Python
_allocate, _free = api("PyMem_RawMalloc", WORD, WORD), api("PyMem_RawFree", types.void, WORD)


@inline
def _last_that_may_refuse(owner: Owner, count: int, on_grid: int, rows: Rows) -> int:
    """Its place, or -1 if none may; or the number of stages if one is not prepared for the first row."""
    last, t = -1, rows.t[0] if rows.timed else 0.0
    for k in range(count):
        if not owner.stage(k).is_idle():
            return count
        state, refuses = WindowState(owner.stage(k).state(0)), owner.stage(k).plan().refuses
        if not is_in_order(state, t, rows.timed or k >= on_grid):
            return count
        may_fill = refuses == WHEN_FULL and state.held + rows.length > state.capacity
        if may_fill and k and rows.length == 1:
            return count  # Python enlarges its ring, or every step might have to copy the states
        last = k if may_fill or refuses == ANY_TIME else last
        if not math.isnan(state.output_tick):  # what it passes on never goes back from here
            t = state.time()
    return last


@helper
def copy_states(owner: Owner, count: int, aside: Any, back: bool) -> int:
    """Those of `count` stages, to the address `aside` (unless it is 0) or back. Gives their size."""
    keep_apart()
    done = 0
    for k in range(count):
        states = Array(owner.stage(k).states)
        size = states.shape()[0] * states.shape()[1]
        if aside:
            copy = floats_at(aside + 8 * done, size)
            move(states.floats() if back else copy, copy if back else states.floats(), size)
        done += size
    return done


@inline
def _pass_through(owner: Owner, count: int, on_grid: int, rows: Rows, row: int, channel: int) -> int:
    """One sample through every stage. Gives the place of one that refused, else their number."""
    x, t, weight, out = sample_at(rows, row, channel, owner.plan().outputs)
    missing = not (math.isfinite(x) and weight > 0)
    for k in range(count):
        plan, state = owner.stage(k).plan(), WindowState(owner.stage(k).state(channel))
        bridges = missing and plan.minds_gaps and math.isfinite(x)
        unbridged = state.unbridged if bridges else 0
        if bridges:
            state.unbridged = -1
        if not advance_quickly(plan, state, x, t, rows.timed or k >= on_grid, weight, out):
            if bridges:
                state.unbridged = unbridged
            return k
        x, t, weight = out[0], state.time(), 1.0
        if math.isnan(t):  # a delay placeholder
            owner.plan().leave_out(out)
            break
    return count


@inline
def _may_show_false_start(owner: Owner, plan: ChainPlan, rows: Rows) -> bool:
    if not (plan.stages and rows.timed and plan.rate_sliver):
        return False
    rates = WindowState(owner.stage(plan.rate_stage).state(0))
    age = rates.last_tick - rates.first_tick
    return age < plan.rate_sliver and (rows.length > 1 or 0 < age < SLIVER * (rows.t[0] - rates.last_tick))


@inline
def take_rows(owner: Owner, rows: Rows) -> int:
    """They are DONE, or it says why not. The filter must be idle."""
    plan = ChainPlan(owner.plan())
    if plan.refuses == ALWAYS or _may_show_false_start(owner, plan, rows):
        return DECLINED
    count, on_grid = max(plan.stages, 1), plan.on_grid if plan.stages else 1
    last = _last_that_may_refuse(owner, count, on_grid, rows)
    if last == count:
        return DECLINED

    is_single, aside = rows.length * rows.channels == 1, 0
    if last >= is_single:  # with a single sample, the stage that refuses is itself unchanged
        size = copy_states(owner, count - is_single, 0, False)
        aside = _allocate(8 * size) if size <= _MOST_COPIED else 0
        if not aside:
            return DECLINED
        copy_states(owner, count - is_single, aside, False)

    reached, row, channel = count, 0, 0
    by_runs = rows.length > 1 and count * rows.channels == 1 and not (rows.timed or rows.weighted)
    while row < rows.length and reached == count:
        run = 0
        if by_runs:
            only, out = owner.stage(0), rows.out[row * plan.outputs :]
            state = WindowState(only.state(0))
            run = state.run_by_taps(WindowPlan(only.plan()), rows.xs[row:], rows.length - row, out)
        if not run:
            reached, channel = _pass_through(owner, count, on_grid, rows, row, channel), channel + 1
        row, channel = (row + 1, 0) if channel == rows.channels else (row + run, channel)

    if aside:
        if reached < count:
            copy_states(owner, count - is_single, aside, True)
        _free(aside)
    if reached == count:
        return DONE
    return DECLINED if aside or (is_single and reached == 0) else OUT_OF_MEMORY  # no step fails otherwise


def chain_step(owner: Owner, x: float, t: float, timed: bool, weight: float, out: Pointer) -> int:
    given = on_stack(3)
    given[0], given[1], given[2] = x, t, weight
    return take_rows(owner, Rows(1, 1, given, given[1:], timed, given[2:], True, out))
