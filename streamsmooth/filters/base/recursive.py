"""Filters with a fading memory in place of a window (see kernels/recursive/)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from streamsmooth.filters.base import arguments, snapshots
from streamsmooth.filters.base.compiled import CompiledFilter
from streamsmooth.filters.base.portion import Portion
from streamsmooth.kernels.recursive import blocks
from streamsmooth.kernels.recursive.instants import RecursivePlan, RecursiveState
from streamsmooth.kernels.runtime.small_blocks import MOST_SAMPLES
from streamsmooth.kernels.runtime.structs import entry_point
from streamsmooth.values.arrays import Floats

_SETTLING_CONSTANTS = 5  # after which less than 1% of the past is left
_FEWEST_ROWS = 16  # fewer are quicker to step through


class RecursiveFilter(CompiledFilter):
    """A subclass calls `_configure_from`, and passes a `_new_plan` to `_start_recursive`."""

    settling_time: float
    """The seconds in which it forgets."""

    def _configure_from(self, warmup: Any, dt: Any, channels: int | None, **settings: Any) -> None:
        self.warmup = arguments.warmup_mode(warmup)
        self._configure({**settings, "warmup": self.warmup}, dt=dt, channels=channels)

    def _start_recursive(self, plan: RecursivePlan, run: Callable[..., int], memory: int, tau: float) -> None:
        """`tau` is the filter's longest time constant, in seconds."""
        plan.settling = self.settling_time = _SETTLING_CONSTANTS * tau
        plan.run, plan.memory_size = entry_point(run, type(plan)), memory
        self._start(plan, RecursiveState.size + 2 * memory)

    def as_sos(self) -> Floats:
        """Its second-order sections at a spacing of `dt`, as SciPy has them. Only for a linear filter."""
        raise NotImplementedError

    def _rows_kernel(self, portion: Portion) -> Callable[..., int]:
        is_small = (
            len(portion.xs) < _FEWEST_ROWS or portion.xs.size <= MOST_SAMPLES
        )  # it rounds as a native one
        is_plain = portion.t is None and portion.weights is None
        return blocks.advance_plain_rows if is_plain and not is_small else super()._rows_kernel(portion)

    def _carry_on_from(self, old: Any) -> None:
        head = RecursiveState.size
        self._state[:, :head], self._state[:, head:] = old._state[:, :head], self._memories_from(old)
        by_count = RecursivePlan(self._plan).by_count
        if by_count != RecursivePlan(old._plan).by_count:  # its instants then have another unit
            for state in map(RecursiveState, self._state):
                now, unit = (state.count - 1, self.dt) if by_count else (state.last_tick, state.tick_seconds)
                state.instant = now - (state.missed if by_count or not state.timed else 0)
                state.started = now - (2 * self.settling_time / unit if state.ready else 0)

    def _memories_from(self, old: Any) -> Floats:
        """For each channel, the two memories with which to carry on from that filter."""
        return np.asarray(old._state[:, RecursiveState.size :])

    def _load_memory(self, saved: Floats) -> None:
        super()._load_memory(saved)
        counts = self._state[:, [RecursiveState.place(name) for name in ("ties", "gap", "places", "missed")]]
        snapshots.require((counts >= 0).all())


def first_order_sos(gain: float) -> Floats:
    """The section for y += gain (x - y)."""
    return np.array([[gain, 0, 0, 1, gain - 1, 0]])
