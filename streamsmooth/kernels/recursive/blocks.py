"""The block loop of all recursive filters, for samples without times or weights.

A filter's *run* takes some hundred rows as if every sample were present, with its memory in registers:

    def run(plan: RecursivePlan, memory: Pointer, xs: Pointer, out: Pointer, gap: int, rows: int) -> int

The rows lie `gap` apart, and their number is a multiple of LANES. A *wide run*, which a filter need not have,
serves LANES channels at once. So the slots of `memory` lie LANES apart. Some spare ones that are 0 follow,
and the last gets the sum of 0 times each output, which shows a missing sample or an overflow. That channel
then takes the rows as steps.
"""

import math

import numpy as np

from streamsmooth.kernels.recursive.instants import RecursivePlan, RecursiveState
from streamsmooth.kernels.runtime.compiler import inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, call, start_of
from streamsmooth.kernels.runtime.rows import Arrays, Rows, advance_at, rows_in
from streamsmooth.kernels.runtime.simd import LANES
from streamsmooth.values.arrays import Floats

_RUN_ROWS = 512  # few enough to stay in the cache between passes
_SPARE_SLOTS = 4


@inline
def faults_in(plan: RecursivePlan, memory: Pointer) -> Pointer:
    return memory[(plan.memory_size + _SPARE_SLOTS - 1) * LANES :]


@inline
def _run(states: Floats, plan: RecursivePlan, rows: Rows, first: int, lanes: int, memory: Pointer) -> None:
    """Channels from `first` on. A step must follow, to bring the rest of their states up to date."""
    channels, size, length = rows.channels, plan.memory_size, rows.length
    for i in range((size + _SPARE_SLOTS) * LANES):
        memory[i] = 0.0
    for lane in range(lanes):
        for slot in range(size):
            memory[slot * LANES + lane] = RecursiveState(states, first + lane).both_memories(plan)[1][slot]
    call(
        plan.run if lanes == 1 else plan.wide_run,
        (plan, memory, rows.xs[first:], rows.out[first:], channels, length),
    )
    for lane in range(lanes):
        state = RecursiveState(states, first + lane)
        is_hidden = plan.nan_until_ready and not state.ready
        if math.isnan(faults_in(plan, memory)[lane]) or state.missed or not state.ties or is_hidden:
            for row in range(length):
                advance_at(plan, state, rows, row, first + lane)
            continue
        for slot in range(size):
            state.both_memories(plan)[1][slot] = memory[slot * LANES + lane]
        state.output = rows.out[(length - 1) * channels + first + lane]
        state.count += length
        state.instant += length


@kernel
def advance_plain_rows(design: Floats, states: Floats, arrays: Arrays) -> int:
    """In place of `advance_rows`. Single steps and runs take turns."""
    plan, whole, trace = RecursivePlan(design), rows_in(arrays), arrays[4]
    for i in range(len(trace)):
        trace[i, 0] = (RecursiveState(states).count + i) * plan.dt
        trace[i, 1] = trace[i, 0] >= plan.settling
    memory, done, channels = np.empty((plan.memory_size + _SPARE_SLOTS) * LANES), 0, whole.channels
    while done < whole.length:
        for channel in range(channels):
            advance_at(plan, RecursiveState(states, channel), whole, done, channel)
        length, first = min(_RUN_ROWS, max(whole.length - done - 2, 0)) & -LANES, 0
        xs, out = whole.xs[(done + 1) * channels :], whole.out[(done + 1) * channels :]
        rows = Rows(length, channels, xs, whole.t, False, whole.weights, False, out)
        while length and first < channels:
            lanes = LANES if plan.wide_run and first + LANES <= channels else 1
            _run(states, plan, rows, first, lanes, start_of(memory))
            first += lanes
        done += 1 + length
    return done
