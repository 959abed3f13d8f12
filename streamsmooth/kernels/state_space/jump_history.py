"""The instants that a delayed `Jump` still holds back: revising them, and smoothing back through them."""

import math

from streamsmooth.kernels.runtime.compiler import helper, inline
from streamsmooth.kernels.runtime.pointers import Pointer, shifted
from streamsmooth.kernels.runtime.protocol import COUNT, TICK_SECONDS
from streamsmooth.kernels.state_space.lagged import (
    DELAY,
    ENTRY_TICK,
    MOST_VALUE_VARIANCE,
    ORDER_COUNT,
    ORDERS,
    entry_of,
    slot_of,
    write_output,
)
from streamsmooth.kernels.state_space.lines import (
    LEVEL,
    LINE_SIZE,
    SLOPE_VARIANCE,
    UNKNOWN_SLOPE,
    carried_back,
    copy_line,
    move_to,
    predict,
    smoothed,
    without_level,
)

# An entry has the sample, the stream's spacing and usual variance, and the line as it was then.
ENTRY_SAMPLE, ENTRY_WEIGHT, ENTRY_MARK, ENTRY_DRIVE, ENTRY_SPACING, ENTRY_USUAL, ENTRY_LINE = range(1, 8)
JUMP_ENTRY = ENTRY_LINE + LINE_SIZE
# Marks: the level starts anew at this sample; the slope does too; the sensor has been silent for too long.
JUMP, BEND, DEAD = 1, 2, 3

# A slope is given if, over one spacing, it has at most this many times the variance of a sample. Only samples
# that span a sliver of the usual spacing leave more.
_MOST_SLOPE_VARIANCE = 200.0
_UNKNOWN_LEVEL = 1e6  # times the variance of a sample


@inline
def _earlier_samples(plan: Pointer, state: Pointer, first: float) -> range:
    """Those from number `first` on that are still in the ring, the present one apart."""
    count = int(state[COUNT])
    return range(max(int(first), count - int(plan[DELAY]), 0), count)


@helper
def revise(plan: Pointer, state: Pointer, first: float, mark: int) -> None:
    """Date a jump or a bend back to sample `first`, so that the lines since then keep nothing from before."""
    for sample in _earlier_samples(plan, state, first):
        entry = entry_of(plan, state, slot_of(plan, sample))
        line = shifted(entry, ENTRY_LINE)
        if mark == BEND:
            line[SLOPE_VARIANCE] = UNKNOWN_SLOPE * entry[ENTRY_USUAL]
        if entry[ENTRY_WEIGHT]:
            move_to(line, entry[ENTRY_SAMPLE], 1 / entry[ENTRY_WEIGHT])
            entry[ENTRY_MARK] = mark if sample == first else 0
        else:
            move_to(line, line[LEVEL], _UNKNOWN_LEVEL * entry[ENTRY_USUAL])


@helper
def set_apart(plan: Pointer, state: Pointer, first: float, last: float) -> None:
    """Give each sample from `first` to `last` a level of its own, and the slope of those that follow."""
    revise(plan, state, first, BEND)
    for sample in _earlier_samples(plan, state, first + 1):
        entry = entry_of(plan, state, slot_of(plan, sample))
        if sample <= last and entry[ENTRY_WEIGHT]:
            entry[ENTRY_MARK] = JUMP


@helper
def erase(plan: Pointer, state: Pointer, first: float, line: Pointer, tick: float, drive: float) -> None:
    """Make the samples from `first` on missing, and continue `line`, which describes `tick`, through them."""
    for sample in _earlier_samples(plan, state, first):
        entry = entry_of(plan, state, slot_of(plan, sample))
        entry[ENTRY_WEIGHT] = entry[ENTRY_MARK] = 0.0
        copy_line(line, shifted(entry, ENTRY_LINE))
        predict(shifted(entry, ENTRY_LINE), (entry[ENTRY_TICK] - tick) * state[TICK_SECONDS], drive)


@helper
def read_back(plan: Pointer, state: Pointer, newest: int, steps: int, noise: float, out: Pointer) -> None:
    """Write the outputs for the sample `steps` before sample `newest`. `noise` is a variance, or NaN."""
    evidence, slot = (0.0, 0.0, 0.0, 0.0, 0.0), slot_of(plan, newest)
    entry = entry_of(plan, state, slot)
    for _ in range(steps):
        slot = slot - 1 if slot else int(plan[DELAY])
        later, entry = entry, entry_of(plan, state, slot)
        weight, line = later[ENTRY_WEIGHT], shifted(later, ENTRY_LINE)
        if later[ENTRY_MARK] == BEND:
            evidence = (0.0, 0.0, 0.0, 0.0, 0.0)
            continue
        pull, twist, a, b, c = evidence
        evidence = (pull + weight * (later[ENTRY_SAMPLE] - line[LEVEL]), twist, a + weight, b, c)
        if later[ENTRY_MARK] == JUMP:
            evidence = without_level(evidence)
        gap = (later[ENTRY_TICK] - entry[ENTRY_TICK]) * state[TICK_SECONDS]
        evidence = carried_back(evidence, line, shifted(entry, ENTRY_LINE), gap, later[ENTRY_DRIVE])
    level, slope, level_variance, slope_variance = smoothed(shifted(entry, ENTRY_LINE), evidence)
    if entry[ENTRY_MARK] == DEAD:
        level = slope = math.nan
    spacing, usual = entry_of(plan, state, slot_of(plan, newest))[ENTRY_SPACING], entry[ENTRY_USUAL]
    for k in range(int(plan[ORDER_COUNT])):
        if plan[ORDERS + k]:
            most = _MOST_SLOPE_VARIANCE * usual / spacing**2 if spacing else 0.0
            write_output(plan, state, k, slope, slope_variance, most, noise, out)
        else:
            write_output(plan, state, k, level, level_variance, MOST_VALUE_VARIANCE * usual, noise, out)
