"""The exponential and One Euro filters: a step for any sample, and a run for plain ones (see blocks.py)."""

import math

from streamsmooth.kernels.recursive.blocks import faults_in
from streamsmooth.kernels.recursive.instants import RecursivePlan, RecursiveState, normal
from streamsmooth.kernels.runtime.compiler import inline
from streamsmooth.kernels.runtime.pointers import Pointer
from streamsmooth.kernels.runtime.simd import LANES


@inline
def _approach(old: float, new: float, gain: float) -> float:
    """old + gain * (new - old), from the nearer end so that a gain of 1 leaves no trace of `old`."""
    return old + gain * (new - old) if gain < 0.5 else new + (1 - gain) * (old - new)


class ExponentialPlan(RecursivePlan):
    """The memory is the estimate and its weight."""

    rate: float  # 1 / tau
    usual_gain: float  # for a gap of dt


EXPONENTIAL_MEMORY = 2


def exponential_step(
    plan: ExponentialPlan, state: RecursiveState, x: float, tick: float, weight: float, out: Pointer
) -> int:
    if state.admit(plan, x, tick, weight):
        before, after = state.both_memories(plan)
        gap, weight = state.gap, state.weight / state.ties
        gain = 1.0 if gap == 0 else plan.usual_gain if gap == plan.dt else -math.expm1(-gap * plan.rate)
        after[1] = weight
        if weight != before[1]:  # weights are averaged like values, so only their ratios matter
            after[1] = (1 - gain) * before[1] + gain * weight
            gain *= weight / after[1]
        state.output = after[0] = normal(_approach(before[0], state.mean, gain))
    return state.report(plan, tick, out)


def exponential_run(
    plan: ExponentialPlan, memory: Pointer, xs: Pointer, out: Pointer, gap: int, rows: int
) -> int:
    """Each level waits for the one before, so it moves past two samples at a time, towards their mean."""
    if memory[LANES] != 1:  # earlier weights still count
        memory[0] = math.nan
    gain, level, faults = plan.usual_gain, memory[0], 0.0
    double_gain, share_of_second = gain * (2 - gain), 1 / (2 - gain)
    for pair in range(rows >> 1):
        i = 2 * pair * gap
        first, second = xs[i], xs[i + gap]
        halfway = _approach(level, first, gain)
        level = _approach(level, _approach(first, second, share_of_second), double_gain)
        out[i], out[i + gap] = halfway, level
        faults += 0 * (halfway + level)
    memory[0], faults_in(plan, memory)[0] = level, faults
    return 1


class OneEuroPlan(RecursivePlan):
    """The cut-offs are in radians a second. The memory is the estimate and its smoothed speed."""

    least_cutoff: float
    cutoff_per_speed: float
    speed_cutoff: float

    def follow(self, level: float, speed: float, x: float, gap: float) -> tuple[float, float]:
        """The usual blends, rearranged so that a tiny gap is never divided by."""
        speed = (speed + self.speed_cutoff * (x - level)) * (1 / (1 + self.speed_cutoff * gap))
        angle = (self.least_cutoff + self.cutoff_per_speed * abs(speed)) * gap
        return x + (level - x) / (1 + angle), speed


ONE_EURO_MEMORY = 2


def one_euro_step(
    plan: OneEuroPlan, state: RecursiveState, x: float, tick: float, weight: float, out: Pointer
) -> int:
    if state.admit(plan, x, tick, weight):
        before, after = state.both_memories(plan)
        gap, level, speed = state.gap, state.mean, 0.0
        if gap:
            level, speed = plan.follow(before[0], before[1], level, gap)
        state.output, after[0], after[1] = normal(level), normal(level), normal(speed)
    return state.report(plan, tick, out)


def one_euro_run(plan: OneEuroPlan, memory: Pointer, xs: Pointer, out: Pointer, gap: int, rows: int) -> int:
    level, speed, faults = memory[0], memory[LANES], 0.0
    for i in range(rows):
        level, speed = plan.follow(level, speed, xs[i * gap], plan.dt)
        out[i * gap] = level
        faults += 0 * level
    memory[0], memory[LANES], faults_in(plan, memory)[0] = level, speed, faults
    return 1
