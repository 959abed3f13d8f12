"""Recursive filters: exponential, One Euro and Butterworth.

Each moves its memory across the true gap from one *instant* with a present sample to the next. The memory is
kept twice, as it was before the newest instant and after it, so that a second sample at the same time can be
averaged with the first and the move made again.
"""

import math

from streamsmooth.kernels.runtime.compiler import inline
from streamsmooth.kernels.runtime.pointers import Pointer, shifted
from streamsmooth.kernels.runtime.protocol import (
    COUNT,
    DT,
    OUTPUT_TICK,
    PLAN_HEADER,
    READY,
    STATE_HEADER,
    TICK_SECONDS,
)

# SETTLING is the seconds in which the filter forgets. With BY_COUNT, every sample is taken to last DT.
SETTLING, NAN_UNTIL_READY, BY_COUNT, MEMORY_SIZE, RECURSIVE_PLAN = range(PLAN_HEADER, PLAN_HEADER + 5)
# The newest INSTANT had TIES present samples (0 before any), whose weights add up to WEIGHT, and this MEAN.
# It came GAP seconds (0 for a fresh start) and PLACES samples after the one before; MISSED have followed it.
# Snapshots hold these slots and both copies of the memory as they stand, so their meaning is fixed.
STARTED, INSTANT, TIES, WEIGHT, MEAN, GAP, PLACES, MISSED, OUTPUT, MEMORY = range(
    STATE_HEADER, STATE_HEADER + 10
)

_NEGLIGIBLE = 1e-290


@inline
def _memories(plan: Pointer, state: Pointer) -> tuple[Pointer, Pointer]:
    return shifted(state, MEMORY), shifted(state, MEMORY + int(plan[MEMORY_SIZE]))


@inline
def _normal(value: float) -> float:
    """A decaying value would end among the denormal numbers, which are slow."""
    return 0.0 if abs(value) < _NEGLIGIBLE else value


@inline
def _admit(plan: Pointer, state: Pointer, x: float, tick: float, weight: float) -> bool:
    """Take the sample into the newest instant, or begin the next one. Returns whether it is present."""
    if weight == 0:
        state[MISSED] += 1
        return False
    now, unit = (state[COUNT], plan[DT]) if plan[BY_COUNT] else (tick, state[TICK_SECONDS])
    if state[TIES] and now == state[INSTANT]:
        state[TIES] += 1
        state[WEIGHT] += weight
        state[MEAN] += (x - state[MEAN]) * (weight / state[WEIGHT])
    else:
        before, after = _memories(plan, state)
        for i in range(int(plan[MEMORY_SIZE])):
            before[i] = after[i]
        if state[TIES] == 0:
            state[INSTANT] = now
        state[GAP], state[PLACES] = (now - state[INSTANT]) * unit, state[MISSED] + 1
        state[INSTANT], state[TIES], state[WEIGHT], state[MEAN] = now, 1.0, weight, x
    state[MISSED] = 0.0
    return True


@inline
def _report(plan: Pointer, state: Pointer, tick: float, out: Pointer) -> int:
    if not math.isfinite(state[OUTPUT]):  # an overflow, which would otherwise last for ever
        for slot in range(INSTANT, MEMORY + 2 * int(plan[MEMORY_SIZE])):
            state[slot] = 0.0
    now, unit = (state[COUNT], plan[DT]) if plan[BY_COUNT] else (tick, state[TICK_SECONDS])
    if state[COUNT] == 0:
        state[STARTED] = now
    state[READY] = 1.0 if (now - state[STARTED]) * unit >= plan[SETTLING] else 0.0
    alive = state[TIES] != 0 and (now - state[INSTANT]) * unit <= plan[SETTLING]
    out[0] = state[OUTPUT] if alive and (state[READY] or not plan[NAN_UNTIL_READY]) else math.nan
    state[OUTPUT_TICK] = tick
    return 1


@inline
def _approach(old: float, new: float, gain: float) -> float:
    """old + gain * (new - old), from the nearer end so that a gain of 1 leaves no trace of `old`."""
    return _normal(old + gain * (new - old) if gain < 0.5 else new + (1 - gain) * (old - new))


# RATE is 1 / tau, and USUAL_GAIN the gain for a gap of DT. The memory is the estimate and its weight.
RATE, USUAL_GAIN, EXPONENTIAL_PLAN = range(RECURSIVE_PLAN, RECURSIVE_PLAN + 3)
EXPONENTIAL_MEMORY = 2


def exponential_step(
    plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer
) -> int:
    if _admit(plan, state, x, tick, weight):
        before, after = _memories(plan, state)
        gap, weight = state[GAP], state[WEIGHT] / state[TIES]
        gain = 1.0 if gap == 0 else plan[USUAL_GAIN] if gap == plan[DT] else -math.expm1(-gap * plan[RATE])
        after[1] = weight
        if weight != before[1]:  # weights are averaged like values, so only their ratios matter
            after[1] = (1 - gain) * before[1] + gain * weight
            gain *= weight / after[1]
        state[OUTPUT] = after[0] = _approach(before[0], state[MEAN], gain)
    return _report(plan, state, tick, out)


# The cut-offs are in radians a second. The memory is the estimate and its smoothed speed.
LEAST_CUTOFF, CUTOFF_PER_SPEED, SPEED_CUTOFF, ONE_EURO_PLAN = range(RECURSIVE_PLAN, RECURSIVE_PLAN + 4)
ONE_EURO_MEMORY = 2


def one_euro_step(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> int:
    if _admit(plan, state, x, tick, weight):
        before, after = _memories(plan, state)
        gap, level, speed = state[GAP], state[MEAN], 0.0
        if gap:
            # The usual blend with (x - y) / gap, rearranged so that a tiny gap is never divided by.
            speed = (before[1] + plan[SPEED_CUTOFF] * (level - before[0])) / (1 + plan[SPEED_CUTOFF] * gap)
            angle = (plan[LEAST_CUTOFF] + plan[CUTOFF_PER_SPEED] * abs(speed)) * gap
            level = _approach(before[0], level, angle / (1 + angle))
        state[OUTPUT], after[0], after[1] = level, level, _normal(speed)
    return _report(plan, state, tick, out)


# USUAL_WARP is tan(pi CUTOFF DT). DAMPINGS has 1 / Q for each second-order section.
# The memory is the last input, a level and a velocity for each section, and a level more for an odd order.
CUTOFF, USUAL_WARP, HIGHPASS, DAMPINGS = range(RECURSIVE_PLAN, RECURSIVE_PLAN + 4)
_STEPS_PER_CYCLE = 8
_MOST_STEPS = 1 << 20


def dampings(order: int) -> list[float]:
    return [2 * math.sin(math.pi * (2 * k + 1) / (2 * order)) for k in range(order // 2)]


@inline
def _integrate(plan: Pointer, source: Pointer, x: float, warp: float, target: Pointer) -> float:
    """One step of the trapezoidal rule through the sections; `source` may be `target`.

    On even times this is the bilinear transform. Unlike its polynomial coefficients, a level and a velocity
    lose no digits at a low cut-off, and keep their meaning when the step changes.
    """
    order, highpass = int(plan[MEMORY_SIZE]) - 1, plan[HIGHPASS] != 0
    old, new = source[0], x
    target[0] = x
    for section in range(order >> 1):
        damping, level, velocity = plan[DAMPINGS + section], source[2 * section + 1], source[2 * section + 2]
        share = 1 / (1 + warp * (damping + warp))
        both = (2 * velocity + warp * ((old - level) + (new - level))) * share
        next_level, next_velocity = _normal(level + warp * both), _normal(both - velocity)
        target[2 * section + 1], target[2 * section + 2] = next_level, next_velocity
        old = old - level - damping * velocity if highpass else level
        new = new - next_level - damping * next_velocity if highpass else next_level
    if order & 1:
        level = source[order]
        target[order] = level = _normal(level + warp / (1 + warp) * ((old - level) + (new - level)))
        new = new - level if highpass else level
    return new


def butterworth_step(
    plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer
) -> int:
    if _admit(plan, state, x, tick, weight):
        before, after = _memories(plan, state)
        x, gap, steps = state[MEAN], state[GAP], min(state[PLACES], _MOST_STEPS)
        too_long = gap * plan[CUTOFF] >= 0.5 * steps  # a step of half a cycle cannot be taken
        if gap == 0 or (gap > plan[SETTLING] and (too_long or steps > 1)):
            for i in range(int(plan[MEMORY_SIZE])):  # as if the input had always been x
                after[i] = x if i < 2 or (i & 1 and not plan[HIGHPASS]) else 0.0
            state[OUTPUT] = 0.0 if plan[HIGHPASS] else x
        else:
            steps = float(math.ceil(gap * plan[CUTOFF] * _STEPS_PER_CYCLE)) if too_long else steps
            usual = gap == steps * plan[DT]
            warp = plan[USUAL_WARP] if usual else math.tan(math.pi * plan[CUTOFF] * gap / steps)
            for left in range(int(steps) - 1, -1, -1):
                bridge = x + (before[0] - x) * (left / steps) if left else x
                state[OUTPUT] = _integrate(plan, before if left == steps - 1 else after, bridge, warp, after)
    return _report(plan, state, tick, out)
