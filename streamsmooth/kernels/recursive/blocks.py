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
from streamsmooth.kernels.runtime.protocol import advance
from streamsmooth.kernels.runtime.simd import LANES
from streamsmooth.values.arrays import Floats

Run = tuple[Pointer, Pointer, int]  # the samples, room for the outputs, and the number of rows

_RUN_ROWS = 512  # few enough to stay in the cache between passes
_SPARE_SLOTS = 4


@inline
def faults_in(plan: RecursivePlan, memory: Pointer) -> Pointer:
    return memory[(plan.memory_size + _SPARE_SLOTS - 1) * LANES :]


@inline
def _run(states: Floats, plan: RecursivePlan, first: int, lanes: int, run: Run, memory: Pointer) -> None:
    """Channels from `first` on. A step must follow, to bring the rest of their states up to date."""
    (xs, out, rows), channels, size = run, len(states), plan.memory_size
    for i in range((size + _SPARE_SLOTS) * LANES):
        memory[i] = 0.0
    for lane in range(lanes):
        for slot in range(size):
            memory[slot * LANES + lane] = RecursiveState(states, first + lane).both_memories(plan)[1][slot]
    call(plan.run if lanes == 1 else plan.wide_run, (plan, memory, xs, out, channels, rows))
    for lane in range(lanes):
        state = RecursiveState(states, first + lane)
        is_hidden = plan.nan_until_ready and not state.ready
        if math.isnan(faults_in(plan, memory)[lane]) or state.missed or not state.ties or is_hidden:
            for i in range(lane, rows * channels, channels):
                advance(plan, state, xs[i], 0.0, False, 1.0, out[i:])
            continue
        for slot in range(size):
            state.both_memories(plan)[1][slot] = memory[slot * LANES + lane]
        state.output = out[(rows - 1) * channels + lane]
        state.count += rows
        state.instant += rows


@kernel
def advance_plain_rows(words: Floats, states: Floats, xs: Floats, out: Floats, trace: Floats) -> None:
    """As `advance_rows` does, with a plan's `words`. Single steps and runs take turns."""
    plan, (samples, channels) = RecursivePlan(words), xs.shape
    for i in range(len(trace)):
        trace[i, 0] = (RecursiveState(states).count + i) * plan.dt
        trace[i, 1] = trace[i, 0] >= plan.settling
    memory, done = np.empty((plan.memory_size + _SPARE_SLOTS) * LANES), 0
    while done < samples:
        source, target = start_of(xs)[done * channels :], start_of(out)[done * channels :]
        for k in range(channels):
            advance(plan, RecursiveState(states, k), source[k], 0.0, False, 1.0, target[k:])
        rows, first = min(_RUN_ROWS, max(samples - done - 2, 0)) & -LANES, 0
        while rows and first < channels:
            lanes, start = LANES if plan.wide_run and first + LANES <= channels else 1, channels + first
            _run(states, plan, first, lanes, (source[start:], target[start:], rows), start_of(memory))
            first += lanes
        done += 1 + rows
