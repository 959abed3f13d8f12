"""Filters that keep a model's state and a ring of waiting instants (see kernels/state_space/lagged.py)."""

from abc import abstractmethod
from typing import Any

import numpy as np

from streamsmooth.filters.base import arguments, snapshots
from streamsmooth.filters.base.compiled import CompiledFilter
from streamsmooth.kernels.runtime.protocol import COUNT, STATE_HEADER, TICK_SECONDS
from streamsmooth.kernels.state_space import lagged
from streamsmooth.values.arrays import Floats
from streamsmooth.values.settings import whole_number

MAX_DELAY = 10_000  # a step costs time in proportion to it


class LaggedFilter(CompiledFilter):
    """A subclass calls `_set_lag`, `_configure`, `_new_plan` and `_start_lagged`, in that order."""

    delay: int
    _extrapolates = True

    def _set_lag(self, delay: Any, warmup: Any) -> dict[str, Any]:
        """Check these keywords, and return them as settings."""
        self.delay = whole_number(
            "this filter has no window, so delay counts samples and", delay, 0, MAX_DELAY
        )
        self.warmup = arguments.warmup_mode(warmup)
        return {"delay": self.delay, "warmup": self.warmup}

    def _start_lagged(self, plan: Floats, ring: int, entry_size: int, scratch: int = 0) -> None:
        """The ring starts at slot `ring` of the state. The `scratch` slots after it are not saved."""
        plan[lagged.DELAY], plan[lagged.NAN_UNTIL_READY] = self.delay, self.warmup == "nan"
        plan[lagged.RING], plan[lagged.ENTRY_SIZE] = ring, entry_size
        plan[lagged.ORDER_COUNT] = len(self._orders)
        plan[lagged.ORDERS :][: len(self._orders)] = self._orders
        self._ring = range(ring, ring + (self.delay + 1) * entry_size, entry_size)
        self._start(plan, np.zeros(self._ring.stop + scratch))

    @abstractmethod
    def _read_waiting(self, out: Floats) -> None:
        """Fill out (rows, channels, outputs) with the estimates for the newest samples."""

    def _pending(self) -> tuple[Floats, Floats]:
        count = int(self._state.item(COUNT))
        slots = np.arange(max(count - self.delay, 0), count) % (self.delay + 1)
        out = self._new_output(len(slots))
        if len(slots):
            self._read_waiting(out)
        ticks = self._state[0, self._ring.start + slots * self._ring.step + lagged.ENTRY_TICK]
        return ticks * self._state.item(TICK_SECONDS), out

    def _save_memory(self) -> Floats:
        return self._state[:, STATE_HEADER : self._ring.stop]

    def _load_memory(self, saved: Floats) -> None:
        memory = self._save_memory()
        snapshots.require(saved.size == memory.size)
        memory[:] = saved.reshape(memory.shape)
