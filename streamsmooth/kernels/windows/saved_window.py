"""Between the ring and the form in which a snapshot holds it."""

import math

from streamsmooth.kernels.runtime.compiler import brief_kernel
from streamsmooth.kernels.runtime.pointers import Pointer, move, start_of
from streamsmooth.kernels.runtime.protocol import SavedState, State
from streamsmooth.kernels.runtime.structs import Struct, floats
from streamsmooth.kernels.windows.window import WindowPlan, WindowState
from streamsmooth.values.arrays import Floats

# Snapshots have no place for `unbridged`, and give this weight to the newest sample that it does not count.
_BRIDGED = math.nextafter(1.0, 0.0)


class SavedWindow(Struct):
    first_tick: float
    placeholders: float
    samples: Pointer = floats()  # for each channel its values, its ticks and its weights, oldest first


@brief_kernel
def write_out(states: Floats, held: int, saved: Floats) -> None:
    """Fill `saved` with a SavedState and a SavedWindow of `held` samples."""
    first, header = WindowState(states), SavedState(saved)
    header.take_from(first)
    window, capacity = SavedWindow(start_of(saved)[header.size :]), first.capacity
    window.first_tick, window.placeholders = first.first_tick, first.placeholders
    held = min(held, capacity)  # the caller finds out afterwards if another thread was at work
    for channel in range(len(states)):
        state = WindowState(states, channel)
        oldest = min(state.oldest, 2 * capacity - held)
        for row in range(3):
            target = window.samples[(3 * channel + row) * held :]
            move(target, state.ring[oldest + row * capacity :], held)
        if 0 <= state.unbridged < held:
            window.samples[3 * (channel + 1) * held - 1 - state.unbridged] = _BRIDGED


@brief_kernel
def is_sound(design: Floats, states: Floats, memory: Floats, held: int, max_samples: int) -> bool:
    """Whether a stream could have led to this SavedWindow, given the header of `states`."""
    plan, state, saved = WindowPlan(design), State(states), SavedWindow(memory)
    most, placeholders = min(state.count, max_samples), saved.placeholders
    sound = (
        math.isfinite(saved.first_tick) and 0 <= placeholders <= most and placeholders == int(placeholders)
    )
    ticks = saved.samples[held : held + held]
    for channel in range(len(states)):
        x = saved.samples[3 * held * channel : 3 * held * channel + 3 * held]
        for i in range(held):
            tick, weight = x[held + i], x[2 * held + i]
            sound &= math.isfinite(x[i]) & math.isfinite(tick) & (weight >= 0) & (weight < math.inf)
            sound &= (tick == ticks[i]) & (tick >= ticks[max(i - 1, 0)])
    if plan.length:
        sound &= placeholders == min(held, plan.delay)
    return sound and held <= most and (ticks[held - 1] == state.last_tick if held else state.count == 0)


@brief_kernel
def lay_out(design: Floats, before: Floats, memory: Floats, held: int, capacity: int, states: Floats) -> None:
    """Give `states` the headers of `before`, and rings that hold the SavedWindow `memory`."""
    saved = SavedWindow(memory)
    for channel in range(len(states)):
        state, header = WindowState(states, channel), State(before, channel)
        move(state.words, header.words, header.size)
        state.capacity, state.oldest, state.held, state.clean, state.unbridged = capacity, 0, 0, 0, 0
        state.first_tick, state.placeholders = saved.first_tick, int(saved.placeholders)
        x = saved.samples[3 * held * channel : 3 * held * channel + 3 * held]
        for i in range(held):
            weight = x[2 * held + i]
            if weight == _BRIDGED and WindowPlan(design).minds_gaps:
                weight, state.unbridged = 1.0, -1
            state.push(0, x[i], x[held + i], weight)
