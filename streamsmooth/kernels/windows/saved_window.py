"""Between the ring and the form in which a snapshot holds it.

A window's *memory* is FIRST_TICK and PLACEHOLDERS, and then for each channel its values, its ticks and its
weights, oldest first.
"""

import math

from streamsmooth.kernels.runtime.compiler import brief_kernel, keep_small
from streamsmooth.kernels.runtime.pointers import as_words, shifted, start_of
from streamsmooth.kernels.runtime.protocol import COUNT, LAST_TICK, SAVED_HEADER
from streamsmooth.kernels.windows.window import (
    CAPACITY,
    CLEAN,
    DELAY,
    FIRST_TICK,
    HELD,
    OLDEST,
    PLACEHOLDERS,
    RING,
    WINDOW,
)
from streamsmooth.values.arrays import Floats

BEFORE_SAMPLES = 2


@brief_kernel
def write_out(state: Floats, held: int, saved: Floats) -> None:
    """Fill `saved` with the state's header and the memory of `held` samples."""
    keep_small()
    row, target = start_of(state), start_of(saved)
    for k in range(SAVED_HEADER):
        target[k] = row[k]
    target[SAVED_HEADER], target[SAVED_HEADER + 1] = row[FIRST_TICK], row[PLACEHOLDERS]
    target, capacity = shifted(target, SAVED_HEADER + BEFORE_SAMPLES), int(row[CAPACITY])
    held = min(held, capacity)  # the caller finds out afterwards if another thread was at work
    oldest = min(as_words(row)[OLDEST], 2 * capacity - held)
    for line in range(3 * len(state)):
        source = shifted(row, line // 3 * state.shape[1] + RING + oldest + line % 3 * capacity)
        for i in range(held):
            target[line * held + i] = source[i]


@brief_kernel
def is_sound(plan: Floats, state: Floats, memory: Floats, held: int, max_samples: int) -> bool:
    """Whether a stream could have led to this memory, given the header of `state`."""
    keep_small()
    saved, design, count = start_of(memory), start_of(plan), start_of(state)[COUNT]
    most, placeholders = min(count, max_samples), saved[1]
    sound = math.isfinite(saved[0]) and 0 <= placeholders <= most and placeholders == int(placeholders)
    ticks = shifted(saved, BEFORE_SAMPLES + held)
    for channel in range(len(state)):
        x = shifted(saved, BEFORE_SAMPLES + 3 * held * channel)
        for i in range(held):
            tick, weight = x[held + i], x[2 * held + i]
            sound &= math.isfinite(x[i]) & math.isfinite(tick) & (weight >= 0) & (weight < math.inf)
            sound &= (tick == ticks[i]) & (tick >= ticks[max(i - 1, 0)])
    if design[WINDOW]:
        sound &= held == min(count, design[WINDOW]) and placeholders == min(count, design[DELAY])
    return sound and held <= most and (ticks[held - 1] == start_of(state)[LAST_TICK] if held else count == 0)


@brief_kernel
def lay_out(before: Floats, memory: Floats, held: int, capacity: int, state: Floats) -> None:
    """Give `state` the header of `before` and a ring that holds `memory`."""
    keep_small()
    saved = start_of(memory)
    for channel in range(len(state)):
        row, header = shifted(start_of(state), channel * state.shape[1]), start_of(before)
        for k in range(CAPACITY):
            row[k] = header[k]
        row[CAPACITY], row[HELD], row[FIRST_TICK], row[PLACEHOLDERS] = capacity, held, saved[0], saved[1]
        x, ring, clean = shifted(saved, BEFORE_SAMPLES + 3 * held * channel), shifted(row, RING), 0
        for i in range(held):
            ring[i], ring[capacity + i], ring[2 * capacity + i] = x[i], x[held + i], x[2 * held + i]
            clean = clean + 1 if x[2 * held + i] == 1 else 0
        as_words(row)[OLDEST], row[CLEAN] = 0, clean
