"""Filters that keep their window in sorted order (see kernels/windows/sorted_window.py)."""

import numpy as np

from streamsmooth.filters.base.windowed import WindowedFilter
from streamsmooth.kernels.runtime.protocol import TICK_SECONDS
from streamsmooth.kernels.windows import sorted_window
from streamsmooth.kernels.windows.window import TIME_ROUNDING
from streamsmooth.values.arrays import Floats


class SortedWindowFilter(WindowedFilter):
    """A subclass calls `_set_window`, `_configure` and `_start_sorted`."""

    def _start_sorted(self, mad_limit: float) -> None:
        plan = self._new_window_plan(None, sorted_window.SORTED_PLAN, sorted_window.sorted_step)
        plan[sorted_window.MAD_LIMIT] = mad_limit
        self._start_window(plan)

    def _state_size(self, capacity: int) -> int:
        return super()._state_size(capacity) + 1 + capacity

    def _hold(self, samples: Floats, capacity: int) -> None:
        super()._hold(samples, capacity)
        run, present = self._state[:, -1 - capacity :], samples[:, 2] > 0
        run[:, 0] = present.sum(axis=1)
        run[:, 1 : 1 + samples.shape[2]] = np.sort(np.where(present, samples[:, 0], np.inf))

    def _pending(self) -> tuple[Floats, Floats]:
        ticks = self._pending_ticks()
        out = self._new_output(len(ticks))
        if len(ticks):
            sorted_window.drain(self._plan, self._state.copy(), self._skipped_at_end(ticks), ticks, out)
        return ticks * self._state.item(TICK_SECONDS), out

    def _skipped_at_end(self, ticks: Floats) -> Floats:
        """The window slides on past the last sample, just as it slid in over the first."""
        held = self._held()[0, 1]
        if isinstance(self.window, int):
            skipped = len(held) - self.window + self.delay - np.arange(len(ticks))[::-1]
        else:
            reach = (self.window - self.delay) / self._state.item(TICK_SECONDS)
            slack = min(TIME_ROUNDING * max(abs(held[-1]), reach), 0.25 * reach)
            skipped = np.searchsorted(held, ticks - (reach - slack), side="right")
        return np.maximum(skipped, 0).astype(np.float64)
