"""Filters that keep their window in sorted order (see kernels/windows/sorted_window.py)."""

from streamsmooth.filters.base.windowed import WindowedFilter
from streamsmooth.kernels.runtime.protocol import TICK_SECONDS
from streamsmooth.kernels.windows import sorted_window
from streamsmooth.values.arrays import Floats


class SortedWindowFilter(WindowedFilter):
    """A subclass calls `_set_window`, `_configure` and `_start_sorted`."""

    def _start_sorted(self, mad_limit: float) -> None:
        plan = self._new_window_plan(None, sorted_window.SORTED_PLAN, sorted_window.sorted_step)
        plan[sorted_window.MAD_LIMIT] = mad_limit
        self._start_window(plan)

    def _state_size(self, capacity: int) -> int:
        return super()._state_size(capacity) + 1 + capacity

    def _fill(self, state: Floats, memory: Floats, held: int, capacity: int) -> None:
        super()._fill(state, memory, held, capacity)
        sorted_window.gather_runs(self._state)
        self._state[:, -capacity : held - capacity or None].sort()

    def _pending(self) -> tuple[Floats, Floats]:
        ticks = self._pending_ticks()
        out = self._new_output(len(ticks))
        if len(ticks):
            sorted_window.drain(self._plan, self._state.copy(), self._skipped_by_sliding(ticks), ticks, out)
        return ticks * self._state.item(TICK_SECONDS), out
