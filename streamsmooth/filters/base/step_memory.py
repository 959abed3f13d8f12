"""Robust filters remember the step of a coarse sensor (see kernels/robust/sensor_step.py)."""

from collections.abc import Callable

import numpy as np

from streamsmooth.filters.base import snapshots
from streamsmooth.filters.base.summed_window import SummedWindowFilter
from streamsmooth.kernels.robust.sensor_step import MEMORY_SIZE, STEP, learn_all
from streamsmooth.kernels.windows.saved_window import BEFORE_SAMPLES
from streamsmooth.kernels.windows.step_learning import learning_step
from streamsmooth.kernels.windows.window import CAPACITY, RING, RING_ROWS
from streamsmooth.values.arrays import Floats


class StepMemoryFilter(SummedWindowFilter):
    """A subclass sets `_learns_step` before it makes its plan. A snapshot ends with the memories."""

    _learns_step = False

    def _usual_step(self) -> Callable[..., int]:
        return learning_step if self._learns_step else super()._usual_step()

    def _state_size(self, capacity: int) -> int:
        return super()._state_size(capacity) + MEMORY_SIZE * self._learns_step

    def _step_memories(self) -> Floats:
        """A view with a row for each channel."""
        start = RING + RING_ROWS * int(self._state.item(CAPACITY))
        return self._state[:, start : start + MEMORY_SIZE]

    def _sensor_step(self, channel: int) -> float:
        return self._step_memories().item(channel, STEP) if self._learns_step else 0.0

    def _hold(self, memory: Floats, held: int, capacity: int) -> None:
        learnt = self._step_memories() if self._learns_step else None
        super()._hold(memory, held, capacity)
        if learnt is not None:
            self._step_memories()[:] = learnt

    def _save(self) -> Floats:
        saved = super()._save()
        return np.concatenate((saved, self._step_memories()), axis=None) if self._learns_step else saved

    def _load_memory(self, saved: Floats) -> None:
        if not self._learns_step:
            super()._load_memory(saved)
        elif (len(saved) - BEFORE_SAMPLES) % (3 * len(self._state)):  # MEMORY_SIZE is no multiple of 3
            memories = self._step_memories()
            saved, learnt = saved[: -memories.size], saved[-memories.size :]
            super()._load_memory(saved)
            snapshots.require(np.isfinite(learnt).all() and (learnt[STEP::MEMORY_SIZE] >= 0).all())
            self._step_memories()[:] = learnt.reshape(memories.shape)
        else:  # a window alone, which has to show the step by itself
            super()._load_memory(saved)
            for memory, (values, _, weights) in zip(self._step_memories(), self._held(), strict=True):
                learn_all(memory, values[weights > 0])
