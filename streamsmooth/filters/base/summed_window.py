"""Filters whose long windows are read from running sums (see kernels/windows/split_sums.py)."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from streamsmooth.filters.base.windowed import WindowedFilter
from streamsmooth.kernels.runtime.compiler import address_of
from streamsmooth.kernels.runtime.protocol import HAS_TAPS, STEP, STEP_ADDRESS
from streamsmooth.kernels.windows.long_fits import long_cubic_step, long_line_step, long_parabola_step
from streamsmooth.kernels.windows.mean_rows import long_mean_rows
from streamsmooth.kernels.windows.means import long_mean_step
from streamsmooth.kernels.windows.split_sums import (
    LONGEST_UNSUMMED,
    LONGEST_UNSUMMED_MEAN,
    MEAN,
    TIME_WEIGHTED,
    store_size,
)
from streamsmooth.kernels.windows.window import CAPACITY
from streamsmooth.values.arrays import Floats

_WORTH_COMPILING = 256  # rows; a shorter block spends most of its time on being called


class Sums(NamedTuple):
    """How a filter reads a long window."""

    kind: int
    step: Callable[..., int]  # gives the same outputs as the filter's usual step while the window is short
    most_taps: int = 0  # beyond this many, the sums are quicker than a dot product


# For a polynomial with no weights of its own and no standard errors, by degree.
PLAIN_FIT_SUMS = {
    0: Sums(MEAN, long_mean_step, 300),
    1: Sums(1, long_line_step, 500),
    2: Sums(2, long_parabola_step, 600),
    3: Sums(3, long_cubic_step, 800),
}


class SummedWindowFilter(WindowedFilter):
    """A subclass that can use sums sets `_sums` before it makes its plan.

    Only a window that is long, or a duration that grows to be, pays for them in memory.
    """

    _sums: Sums | None = None

    @property
    def _is_mean_over_time(self) -> bool:
        """Other short windows have taps, or more sums to keep."""
        kind = self._sums.kind if self._sums else None
        return kind == TIME_WEIGHTED or (kind == MEAN and isinstance(self.window, float))

    def _has_store(self, capacity: int) -> bool:
        if capacity <= LONGEST_UNSUMMED:
            return capacity > LONGEST_UNSUMMED_MEAN and self._is_mean_over_time
        return self._sums is not None

    def _usual_step(self) -> Callable[..., int]:
        is_long = isinstance(self.window, int) and self.window > LONGEST_UNSUMMED
        return (
            self._sums.step if self._sums and (is_long or self._is_mean_over_time) else super()._usual_step()
        )

    def _start_window(self, plan: Floats, taps: Floats | None = None, divisor: float = 1.0) -> None:
        super()._start_window(plan, taps, divisor)
        if self._sums and taps is not None and taps.size > self._sums.most_taps:
            self._plan[HAS_TAPS] = self.window <= LONGEST_UNSUMMED  # blocks are still convolved

    def _state_size(self, capacity: int) -> int:
        size = super()._state_size(capacity)
        return (
            size + store_size(self._sums.kind, capacity) if self._sums and self._has_store(capacity) else size
        )

    def _rows_kernel(self, rows: int) -> Callable[..., int]:
        kind = self._sums.kind if self._sums and rows >= _WORTH_COMPILING else None
        if kind in (MEAN, TIME_WEIGHTED) and self._has_store(int(self._state.item(CAPACITY))):
            return partial(long_mean_rows, int(kind == TIME_WEIGHTED))
        return super()._rows_kernel(rows)

    def _hold(self, memory: Floats, held: int, capacity: int) -> None:
        if self._sums and self._has_store(capacity):
            # Twins share the plan. Those with short windows lose nothing by this.
            self._plan.view(np.uintp)[STEP_ADDRESS] = address_of(self._sums.step, STEP)
        super()._hold(memory, held, capacity)
