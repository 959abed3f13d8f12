"""Filters that keep their window in sorted order (see kernels/windows/sorted_window.py)."""

import numpy as np
from numpy.typing import NDArray

from streamsmooth.filters.base.statistic import StatisticFilter
from streamsmooth.kernels.windows import sorted_window
from streamsmooth.kernels.windows.block_quantiles import sliding_quantiles
from streamsmooth.kernels.windows.sorted_window import SortedPlan, SortedRun
from streamsmooth.values.arrays import Floats


class SortedWindowFilter(StatisticFilter):
    """A subclass calls `_set_window`, `_configure` and `_start_statistic`."""

    def _start_statistic(self, quantile: float = 0.5, mad_limit: float = 0.0) -> None:
        self._scratch = SortedRun.size, 1
        self._start_window(SortedPlan, step=sorted_window.sorted_step, quantile=quantile, mad_limit=mad_limit)

    def _slide(self, x: Floats, present: NDArray[np.bool_], out: Floats) -> bool:
        plan = SortedPlan(self._plan)
        if not plan.mad_limit:
            sliding_quantiles(x, present, plan.length, plan.quantile, out)
        return not plan.mad_limit

    def _hold(self, memory: Floats, held: int, capacity: int, state: Floats | None = None) -> None:
        super()._hold(memory, held, capacity, state)
        sorted_window.gather_runs(self._state)
        self._state[:, -capacity : held - capacity or None].sort()

    def _read_pending(self, ticks: Floats, out: Floats) -> None:
        sorted_window.drain(self._plan, self._state.copy(), self._skipped_at_end(ticks), ticks, out)
