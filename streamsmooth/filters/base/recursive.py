"""Filters with a fading memory in place of a window (see kernels/recursive.py)."""

from collections.abc import Callable

import numpy as np

from streamsmooth.filters.base import snapshots
from streamsmooth.filters.base.compiled import CompiledFilter
from streamsmooth.kernels import recursive
from streamsmooth.values.arrays import Floats

_SETTLING_CONSTANTS = 5  # after which less than 1% of the past is left


class RecursiveFilter(CompiledFilter):
    """A subclass sets `warmup`, calls `_configure`, fills in `_new_recursive_plan` and starts it."""

    warmup: str

    def _new_recursive_plan(self, step: Callable[..., int], size: int, memory: int, tau: float) -> Floats:
        """`tau` is the filter's longest time constant, in seconds."""
        plan = self._new_plan(step, size)
        plan[recursive.SETTLING], plan[recursive.MEMORY_SIZE] = _SETTLING_CONSTANTS * tau, memory
        plan[recursive.NAN_UNTIL_READY] = self.warmup == "nan"
        return plan

    def _start_recursive(self, plan: Floats) -> None:
        self._start(plan, np.zeros(recursive.MEMORY + 2 * int(plan[recursive.MEMORY_SIZE])))

    def _load_memory(self, saved: Floats) -> None:
        super()._load_memory(saved)
        counts = self._state[:, [recursive.TIES, recursive.GAP, recursive.PLACES, recursive.MISSED]]
        snapshots.require((counts >= 0).all())
