"""Second-order sections in series: Butterworth, notch and IIR filters.

A section is a damped spring that its input pulls on. Its *level* and *velocity* move by the trapezoidal rule,
which on even times is the bilinear transform, and its output is a mix of those two and the input. Unlike
polynomial coefficients, they lose no digits at a low frequency, and keep their meaning when the step changes.

The memory is the last input, then a level and a velocity for each section. A first-order section comes last
and has no velocity.
"""

import math

from streamsmooth.kernels.recursive.blocks import faults_in
from streamsmooth.kernels.recursive.instants import RecursivePlan, RecursiveState, normal
from streamsmooth.kernels.runtime.compiler import inline
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack
from streamsmooth.kernels.runtime.simd import LANES, load, load_spaced, store, store_spaced, total, zeros
from streamsmooth.kernels.runtime.structs import Struct, appended, floats

Four = tuple[float, float, float, float]
Three = tuple[float, float, float]

_STEPS_PER_CYCLE = 8
_MOST_STEPS = 1 << 20
_RESPONSES = 4 * LANES


class Spring(Struct):
    frequency: float  # in hertz
    damping: float  # 1 / Q
    mix: Pointer = floats(3)  # the output's shares of input - level, of the velocity and of the level
    usual: Pointer = floats(4)  # the `moves` for a step of dt


class SectionsPlan(RecursivePlan):
    highest: float  # of the frequencies
    springs: Pointer = appended()  # an odd number gets one that does nothing, as a wide run takes two

    def section(self, index: int) -> tuple[Four, Three]:
        spring = Spring(self.springs, index)
        usual, mix = spring.usual, spring.mix
        return (usual[0], usual[1], usual[2], usual[3]), (mix[0], mix[1], mix[2])

    def settle(self, x: float, memory: Pointer) -> float:
        """As if the input had always been x."""
        memory[0] = x
        for slot in range(1, self.memory_size):
            memory[slot] = x if slot & 1 else 0.0
            if slot & 1:
                x *= Spring(self.springs, slot >> 1).mix[2]
        return x

    def integrate(self, source: Pointer, x: float, gap: float, target: Pointer) -> float:
        """One step through the sections, of `gap` seconds or, with 0, of DT. `source` may be `target`."""
        size, old, new = self.memory_size, source[0], x
        target[0], frequency, warp = x, 0.0, 0.0
        for slot in range(1, size, 2):
            (by, mix), first_order = self.section(slot >> 1), slot + 1 == size
            if gap:
                own = Spring(self.springs, slot >> 1)
                if own.frequency != frequency:
                    frequency, warp = own.frequency, math.tan(math.pi * own.frequency * gap)
                by = _moves(warp, own.damping, first_order)
            level, velocity = source[slot], 0.0 if first_order else source[slot + 1]
            next_level, next_velocity = _moved(by, old, new, level, velocity)
            target[slot] = next_level = normal(next_level)
            if not first_order:
                target[slot + 1] = next_velocity = normal(next_velocity)
            old, new = _output(mix, old, level, velocity), _output(mix, new, next_level, next_velocity)
        return new


def moves(warp: float, damping: float, first_order: bool) -> Four:
    """What the stretch and the velocity add to the level, and to the velocity. warp is tan(pi f gap)."""
    if first_order:
        return 2 * warp / (1 + warp), 0.0, 0.0, 0.0
    push = 2 * warp / (1 + warp * (damping + warp))
    return push * warp, push, push, -push * (damping + warp)


_moves = inline(moves)


@inline
def _moved(by: Four, old: float, new: float, level: float, velocity: float) -> tuple[float, float]:
    """The level and velocity once the input has gone from `old` to `new`."""
    stretch = (0.5 * old + 0.5 * new) - level
    return (level + by[1] * velocity) + by[0] * stretch, (velocity + by[3] * velocity) + by[2] * stretch


@inline
def _output(mix: Three, x: float, level: float, velocity: float) -> float:
    return mix[0] * (x - level) + mix[1] * velocity + mix[2] * level


def sections_step(
    plan: SectionsPlan, state: RecursiveState, x: float, tick: float, weight: float, out: Pointer
) -> int:
    if state.admit(plan, x, tick, weight):
        before, after = state.both_memories(plan)
        x, gap, steps = state.mean, state.gap, min(state.places, _MOST_STEPS)
        too_long = gap * plan.highest >= 0.5 * steps  # a step of half a cycle cannot be taken
        if gap == 0 or (gap > plan.settling and (too_long or steps > 1)):
            state.output = plan.settle(x, after)
        else:
            steps = float(math.ceil(gap * plan.highest * _STEPS_PER_CYCLE)) if too_long else steps
            each = 0.0 if gap == steps * plan.dt else gap / steps
            for left in range(int(steps) - 1, -1, -1):
                bridge = x + (before[0] - x) * (left / steps) if left else x
                state.output = plan.integrate(before if left == steps - 1 else after, bridge, each, after)
    return state.report(plan, tick, out)


@inline
def _responses(by: Four, levels: Pointer, velocities: Pointer) -> None:
    """Four vectors of each, over time: zeros, and what follows an impulse, a stretch and a velocity of 1."""
    impulse, stretch, velocity = (0.0, 0.0), (0.0, 0.0), (0.0, 1.0)
    for i in range(LANES):
        impulse = _moved(by, 1.0 * (i == 1), 1.0 * (i == 0), impulse[0], impulse[1])
        stretch = _moved(by, 1.0, 1.0, stretch[0], stretch[1])
        velocity = _moved(by, 0.0, 0.0, velocity[0], velocity[1])
        for k, move in enumerate(((0.0, 0.0), impulse, stretch, velocity)):
            levels[k * LANES + i], velocities[k * LANES + i] = move


@inline
def _superposed(
    responses: Pointer, xs: Pointer, gap: int, old: float, stretch: float, velocity: float
) -> tuple[float, float]:
    """A vector for the next LANES samples, and its last lane, summed apart since all else waits for it."""
    driven, lanes = zeros(), on_stack(LANES)
    for i in range(LANES):
        driven += load(responses, LANES - i) * (xs[i * gap] - old)
    store(lanes, 0, driven)
    last = lanes[LANES - 1] + responses[4 * LANES - 1] * velocity + responses[3 * LANES - 1] * stretch
    return driven + load(responses, 3 * LANES) * velocity + load(responses, 2 * LANES) * stretch, last


def sections_run(plan: SectionsPlan, memory: Pointer, xs: Pointer, out: Pointer, gap: int, rows: int) -> int:
    """Sample by sample, each result would wait for the one before. So a section takes LANES at a time."""
    to_level, to_velocity = on_stack(_RESPONSES), on_stack(_RESPONSES)
    last_input, memory[0], faults = memory[0], xs[(rows - 1) * gap], zeros()
    for slot in range(1, plan.memory_size, 2):
        (by, mix), held = plan.section(slot >> 1), memory[slot * LANES :]
        _responses(by, to_level, to_velocity)
        old, level, velocity = last_input, held[0], held[LANES]
        last_input = _output(mix, old, level, velocity)
        for group in range(rows // LANES):
            i, stretch = group * LANES * gap, old - level
            rises, rise = _superposed(to_level, xs[i:], gap, old, stretch, velocity)
            velocities, velocity = _superposed(to_velocity, xs[i:], gap, old, stretch, velocity)
            inputs, old = load(xs, i) if gap == 1 else load_spaced(xs, i, gap), xs[i + (LANES - 1) * gap]
            outputs = _output(mix, inputs, level + rises, velocities)
            if gap == 1:
                store(out, i, outputs)
            else:
                store_spaced(out, i, gap, outputs)
            level, faults = level + rise, faults + 0 * outputs
        held[0], held[LANES], xs = level, velocity, out
    faults_in(plan, memory)[0] = total(faults)
    return 1


def wide_sections_run(
    plan: SectionsPlan, memory: Pointer, xs: Pointer, out: Pointer, gap: int, rows: int
) -> int:
    """Two sections in each pass over the rows: one works while the other waits for its last result."""
    last_input, faults = load(memory, 0), zeros()
    store(memory, 0, load(xs, (rows - 1) * gap))
    for slot in range(1, plan.memory_size, 4):
        (by, mix), (next_by, next_mix) = plan.section(slot >> 1), plan.section((slot >> 1) + 1)
        held = memory[slot * LANES :]
        level, velocity = load(held, 0), load(held, LANES)
        next_level, next_velocity = load(held, 2 * LANES), load(held, 3 * LANES)
        old, next_old = last_input, _output(mix, last_input, level, velocity)
        last_input = _output(next_mix, next_old, next_level, next_velocity)
        for i in range(rows):
            new = load(xs, i * gap)
            level, velocity = _moved(by, old, new, level, velocity)
            next_new = _output(mix, new, level, velocity)
            next_level, next_velocity = _moved(next_by, next_old, next_new, next_level, next_velocity)
            output = _output(next_mix, next_new, next_level, next_velocity)
            store(out, i * gap, output)
            old, next_old, faults = new, next_new, faults + 0 * output
        store(held, 0, level)
        store(held, LANES, velocity)
        store(held, 2 * LANES, next_level)
        store(held, 3 * LANES, next_velocity)
        xs = out
    store(faults_in(plan, memory), 0, faults)
    return 1
