"""Filters that advance in a compiled step function (see kernels/runtime/protocol.py)."""

import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from streamsmooth.filters.base import arguments, snapshots
from streamsmooth.filters.base.native import NativeFilter
from streamsmooth.kernels.runtime import protocol
from streamsmooth.kernels.runtime.compiler import address_of
from streamsmooth.kernels.runtime.protocol import (
    COUNT,
    LAST_TICK,
    OUTPUT_TICK,
    READY,
    SAVED_HEADER,
    STATE_HEADER,
    TICK_SECONDS,
    TIMED,
)
from streamsmooth.kernels.windows.convolution import read_only
from streamsmooth.values.arrays import Floats

_NO_TIMES, _NO_WEIGHTS, _NO_TRACE = read_only(np.empty(0)), read_only(np.empty((0, 0))), np.empty((0, 2))


class CompiledFilter(NativeFilter):
    """A subclass calls `_configure`, fills in `_new_plan` and passes it to `_start`."""

    _state: Floats
    _follows_fit = False  # in a chain, after a stage that extrapolates

    def _new_plan(self, step: Callable[..., int], size: int) -> Floats:
        plan = self._blank_plan(size)
        plan.view(np.uintp)[protocol.STEP_ADDRESS] = address_of(step, protocol.STEP)
        plan[protocol.DT] = self.dt
        return plan

    def _start(self, plan: Floats, blank: Floats) -> None:
        """`blank` is one channel's state before any sample; its header is set here."""
        if (self.channels or 1) * len(blank) > 12 * arguments.MAX_HELD:
            raise ValueError(f"channels is too large for these settings; got {self.channels:,}")
        blank[OUTPUT_TICK] = math.nan
        if hasattr(self, "_state"):  # never let a new plan meet an old state
            del self._state
        self._plan, self._blank, self._taken = plan, blank[None], None
        self.reset()
        if self._is_all_compiled and self._could_overflow(arguments.MAX_HELD + 1):
            plan[protocol.REFUSES] = protocol.ANY_TIME if self._could_overflow(0) else protocol.WHEN_FULL
        self._go_native()

    def _as_stage(self, follows_fit: bool) -> Self:
        if not (self._extrapolates and 0 in self._orders) or follows_fit == self._follows_fit:
            return self
        twin = self.fresh()
        twin._plan, twin._follows_fit = self._plan.copy(), follows_fit
        twin._adapt_plan()
        return twin

    def _adapt_plan(self) -> None:
        """`_follows_fit` has changed. While it holds, a gap must not amplify the errors in the samples."""

    def reset(self) -> None:
        self._state = self._blank.repeat(self.channels, axis=0) if self.channels else self._blank.copy()
        if self._epoch:
            self._set_epoch(0)

    @property
    def time(self) -> float:  # as in Filter, less one call: a pipeline reads it after every step
        state = self._state
        return self._epoch + state.item(OUTPUT_TICK) * state.item(TICK_SECONDS)

    @property
    def _elapsed(self) -> float:
        return self._state.item(OUTPUT_TICK) * self._state.item(TICK_SECONDS)

    @property
    def _samples(self) -> int:
        return int(self._state.item(COUNT))

    @property
    def _is_timed(self) -> bool:
        return self._state.item(TIMED) != 0

    def _checkpoint(self) -> Any:
        return self._state.copy()

    def _rewind(self, checkpoint: Any) -> None:
        self._state = checkpoint

    @property
    def ready(self) -> bool:
        return self._state.item(READY) != 0

    def step(self, x: Any, t: float | None = None, weight: Any = None) -> Any:
        if self._plan.item(protocol.INDIRECT) or self._sets_epoch(t):
            return self._step_by_block(x, t, weight)
        return self._take(*self._checked_sample(x, t, weight))

    _step_in_python = step

    def _take(self, x: float, t: float | None, weight: float) -> Any:
        self._check_order(t)
        out, time = np.empty(len(self.suffixes)), 0.0 if t is None else t
        while not self._alone(
            protocol.advance_once, self._plan, self._state, x, time, t is not None, weight, out
        ):
            self._grow()
        return tuple(out.tolist()) if self._returns_tuple else out.item()

    def _check_order(self, t: float | None) -> None:
        state = self._state
        if state.item(COUNT):
            self._require_order(t, state.item(TIMED) != 0, state.item(LAST_TICK))

    def _grow(self) -> None:
        """Enlarge the state, for a step function that asked for it."""
        raise MemoryError("no memory left for a filter step")

    def _advance(
        self, xs: Floats, t: Floats | None, weights: Floats | None, out: Floats, trace: Floats | None
    ) -> None:
        self._check_order(None if t is None else float(t[0]))
        before = self._state.copy() if self._could_overflow(len(xs)) else None
        done = 0
        while True:
            done += self._rows_kernel(len(xs) - done)(
                self._plan,
                self._state,
                read_only(xs[done:]),
                _NO_TIMES if t is None else read_only(t[done:]),
                _NO_WEIGHTS if weights is None else read_only(weights[done:]),
                out[done:],
                _NO_TRACE if trace is None else trace[done:],
            )
            if done == len(xs):
                return
            try:
                self._grow()
            except Exception:
                if before is not None:
                    self._state = before
                raise

    def _step_through(self, xs: Floats, out: Floats) -> None:
        """`_advance` without its checks, for read-only, untimed samples and a state that never grows."""
        protocol.advance_rows(self._plan, self._state, xs, _NO_TIMES, _NO_WEIGHTS, out, _NO_TRACE)

    def _rows_kernel(self, rows: int) -> Callable[..., int]:
        """`advance_rows`, or a kernel that gives the same for that many rows, sooner."""
        return protocol.advance_rows

    def _save(self) -> Floats:
        return np.concatenate((self._state[0, :SAVED_HEADER], self._save_memory()), axis=None)

    def _load(self, saved: Floats) -> None:
        snapshots.require(protocol.take_header(saved, self.dt, self._state))
        self._load_memory(saved[SAVED_HEADER:])

    def _save_memory(self) -> Floats:
        """The state after its header. Override both of these if the step function keeps an index there."""
        return self._state[:, STATE_HEADER:]

    def _load_memory(self, saved: Floats) -> None:
        memory = self._state[:, STATE_HEADER:]
        snapshots.require(saved.size == memory.size)
        memory[:] = saved.reshape(memory.shape)
