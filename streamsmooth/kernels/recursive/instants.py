"""What the steps of all recursive filters share.

Each moves its memory across the true gap from one *instant* with a present sample to the next. The memory is
kept twice, as it was before the newest instant and after it, so that a second sample at the same time can be
averaged with the first and the move made again.
"""

import math

from streamsmooth.kernels.runtime.compiler import inline
from streamsmooth.kernels.runtime.pointers import Pointer
from streamsmooth.kernels.runtime.protocol import Plan, State
from streamsmooth.kernels.runtime.structs import floats

_NEGLIGIBLE = 1e-290


class RecursivePlan(Plan):
    settling: float  # the seconds in which the filter forgets
    by_count: bool  # every sample is taken to last dt
    memory_size: int
    run: int  # its address (see blocks.py)
    wide_run: int  # likewise, or 0


class RecursiveState(State):
    """Snapshots hold these members as they stand."""

    started: float
    instant: float  # the newest with a present sample
    ties: float  # how many present samples it had; 0 before any
    weight: float  # their sum
    mean: float
    gap: float  # seconds since the instant before, or 0 for a fresh start
    places: float  # samples since then
    missed: float  # samples that have followed it
    output: float
    memories: Pointer = floats()

    def both_memories(self, plan: RecursivePlan) -> tuple[Pointer, Pointer]:
        return self.memories, self.memories[plan.memory_size :]

    def admit(self, plan: RecursivePlan, x: float, tick: float, weight: float) -> bool:
        """Take the sample into the newest instant, or begin the next one. Returns whether it is present."""
        if weight == 0:
            self.missed += 1
            return False
        now, unit = (float(self.count), plan.dt) if plan.by_count else (tick, self.tick_seconds)
        if self.ties and now == self.instant:
            self.ties += 1
            self.weight += weight
            self.mean += (x - self.mean) * (weight / self.weight)
        else:
            before, after = self.both_memories(plan)
            for i in range(plan.memory_size):
                before[i] = after[i]
            if self.ties == 0:
                self.instant = now
            self.gap, self.places = (now - self.instant) * unit, self.missed + 1
            self.instant, self.ties, self.weight, self.mean = now, 1.0, weight, x
        self.missed = 0.0
        return True

    def report(self, plan: RecursivePlan, tick: float, out: Pointer) -> int:
        if not math.isfinite(self.output):  # an overflow, which would otherwise last for ever
            self.instant = self.ties = self.weight = self.mean = 0.0
            self.gap = self.places = self.missed = self.output = 0.0
            for i in range(2 * plan.memory_size):
                self.memories[i] = 0.0
        now, unit = (float(self.count), plan.dt) if plan.by_count else (tick, self.tick_seconds)
        if self.count == 0:
            self.started = now
        self.ready = (now - self.started) * unit >= plan.settling
        alive = self.ties != 0 and (now - self.instant) * unit <= plan.settling
        out[0] = self.output if alive and (self.ready or not plan.nan_until_ready) else math.nan
        self.output_tick = tick
        return 1


@inline
def normal(value: float) -> float:
    """A decaying value would end among the denormal numbers, which are slow."""
    return 0.0 if abs(value) < _NEGLIGIBLE else value
