"""The instants that a delayed `Jump` still holds back: revising them, and smoothing back through them."""

import math

from streamsmooth.kernels.runtime.compiler import helper, inline
from streamsmooth.kernels.runtime.pointers import Pointer
from streamsmooth.kernels.state_space.lagged import MOST_VALUE_VARIANCE, Entry, LaggedPlan, LaggedState
from streamsmooth.kernels.state_space.lines import UNKNOWN_SLOPE, Line, carried_back, without_level


class JumpEntry(Entry):
    """A sample, and the stream and the line as they were then."""

    sample: float
    weight: float
    mark: float
    drive: float
    spacing: float
    usual: float  # the variance of a sample
    line: Line


# Marks: the level starts anew at this sample; the slope does too; the sensor has been silent for too long.
JUMP, BEND, DEAD = 1, 2, 3

# A slope is given if, over one spacing, it has at most this many times the variance of a sample. Only samples
# that span a sliver of the usual spacing leave more.
_MOST_SLOPE_VARIANCE = 200.0
_UNKNOWN_LEVEL = 1e6  # times the variance of a sample


@inline
def entry_for(plan: LaggedPlan, state: LaggedState, sample: int) -> JumpEntry:
    return JumpEntry(state.entry_of(plan, plan.slot_of(sample)))


@inline
def _earlier_samples(plan: LaggedPlan, state: LaggedState, first: float) -> range:
    """Those from number `first` on that are still in the ring, the present one apart."""
    count = state.count
    return range(max(int(first), count - plan.delay, 0), count)


@helper
def revise(plan: LaggedPlan, state: LaggedState, first: float, mark: int) -> None:
    """Date a jump or a bend back to sample `first`, so that the lines since then keep nothing from before."""
    for sample in _earlier_samples(plan, state, first):
        entry = entry_for(plan, state, sample)
        line = entry.line
        if mark == BEND:
            line.slope_variance = UNKNOWN_SLOPE * entry.usual
        if entry.weight:
            line.move_to(entry.sample, 1 / entry.weight)
            entry.mark = mark if sample == first else 0
        else:
            line.move_to(line.level, _UNKNOWN_LEVEL * entry.usual)


@helper
def set_apart(plan: LaggedPlan, state: LaggedState, first: float, last: float) -> None:
    """Give each sample from `first` to `last` a level of its own, and the slope of those that follow."""
    revise(plan, state, first, BEND)
    for sample in _earlier_samples(plan, state, first + 1):
        entry = entry_for(plan, state, sample)
        if sample <= last and entry.weight:
            entry.mark = JUMP


@helper
def erase(plan: LaggedPlan, state: LaggedState, first: float, line: Line, tick: float, drive: float) -> None:
    """Make the samples from `first` on missing, and continue `line`, which describes `tick`, through them."""
    for sample in _earlier_samples(plan, state, first):
        entry = entry_for(plan, state, sample)
        entry.weight = entry.mark = 0.0
        line.copy_to(entry.line)
        entry.line.predict((entry.tick - tick) * state.tick_seconds, drive)


@helper
def read_back(
    plan: LaggedPlan, state: LaggedState, newest: int, steps: int, noise: float, out: Pointer
) -> None:
    """Write the outputs for the sample `steps` before sample `newest`. `noise` is a variance, or NaN."""
    evidence, slot = (0.0, 0.0, 0.0, 0.0, 0.0), plan.slot_of(newest)
    entry = JumpEntry(state.entry_of(plan, slot))
    for _ in range(steps):
        slot = slot - 1 if slot else plan.delay
        later, entry = entry, JumpEntry(state.entry_of(plan, slot))
        weight, line = later.weight, later.line
        if later.mark == BEND:
            evidence = (0.0, 0.0, 0.0, 0.0, 0.0)
            continue
        pull, twist, a, b, c = evidence
        evidence = (pull + weight * (later.sample - line.level), twist, a + weight, b, c)
        if later.mark == JUMP:
            evidence = without_level(evidence)
        gap = (later.tick - entry.tick) * state.tick_seconds
        evidence = carried_back(evidence, line, entry.line, gap, later.drive)
    level, slope, level_variance, slope_variance = entry.line.smoothed(evidence)
    if entry.mark == DEAD:
        level = slope = math.nan
    spacing, usual = entry_for(plan, state, newest).spacing, entry.usual
    for k in range(plan.order_count):
        if plan.orders[k]:
            most = _MOST_SLOPE_VARIANCE * usual / spacing**2 if spacing else 0.0
            state.write_output(plan, k, slope, (slope_variance, most), noise, out)
        else:
            state.write_output(plan, k, level, (level_variance, MOST_VALUE_VARIANCE * usual), noise, out)
