"""Filters that keep a model's state and a ring of waiting instants (see kernels/state_space/lagged.py)."""

from typing import Any

import numpy as np

from streamsmooth.filters.base import arguments
from streamsmooth.filters.base.compiled import CompiledFilter
from streamsmooth.kernels.runtime.protocol import State
from streamsmooth.kernels.runtime.structs import entry_point
from streamsmooth.kernels.state_space.lagged import Entry, LaggedPlan, read_waiting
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

    def _start_lagged(
        self, plan: LaggedPlan, reader: Any, ring: int, entry_size: int, scratch: int = 0
    ) -> None:
        """The ring starts at word `ring` of the state. The `scratch` words after it are not saved."""
        plan.reader, plan.ring, plan.entry_size = entry_point(reader, type(plan)), ring, entry_size
        self._ring = range(ring, ring + (self.delay + 1) * entry_size, entry_size)
        self._start(plan, self._ring.stop + scratch)

    def _pending_ticks(self) -> Floats:
        slots = np.arange(max(self._samples - self.delay, 0), self._samples) % (self.delay + 1)
        return np.array(self._state[0, self._ring.start + slots * self._ring.step + Entry.place("tick")])

    def _read_pending(self, ticks: Floats, out: Floats) -> None:
        read_waiting(self._plan, self._state.copy(), out)

    def _save_memory(self) -> Floats:
        return self._state[:, State.size : self._ring.stop]
