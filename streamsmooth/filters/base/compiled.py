"""Filters that advance in a compiled step function (see kernels/runtime/protocol.py)."""

import math
from collections.abc import Callable
from typing import Any, Self, TypeVar

import numpy as np

from streamsmooth.filters.base import arguments, input_checks, snapshots
from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.native import go_native
from streamsmooth.filters.base.portion import Estimates, Portion
from streamsmooth.filters.base.read_only import guard_settings
from streamsmooth.kernels.runtime import protocol
from streamsmooth.kernels.runtime.objects import Buffers
from streamsmooth.kernels.runtime.protocol import Plan, SavedState, State
from streamsmooth.kernels.runtime.rows import advance_rows
from streamsmooth.kernels.runtime.structs import entry_point
from streamsmooth.values.arrays import Floats

_OUTPUT_TICK, _TICK_SECONDS, _READY = map(State.place, ("output_tick", "tick_seconds", "ready"))
_count, _timed, _last_tick = map(State.getter, ("count", "timed", "last_tick"))
_outputs = Plan.getter("outputs")

OwnPlan = TypeVar("OwnPlan", bound=Plan)


class CompiledFilter(Buffers, Filter):
    """A subclass sets `warmup`, calls `_configure`, and passes a `_new_plan` to `_start`."""

    warmup: str
    _state: Floats
    _follows_fit = False  # in a chain, after a stage that extrapolates

    def __init_subclass__(cls, derived: tuple[str, ...] = ()) -> None:
        """`derived` names attributes that follow from the settings."""
        super().__init_subclass__()
        guard_settings(cls, *derived)

    def _new_plan(self, kind: type[OwnPlan], step: Callable[..., int], **members: Any) -> OwnPlan:
        plan = kind(kind.new(**members))
        plan.step, plan.dt, plan.nan_until_ready = entry_point(step, kind), self.dt, self.warmup == "nan"
        plan.order_count, plan.orders = len(self._orders), self._orders
        plan.delay = self.delay if isinstance(self.delay, int) else 0
        return plan

    def _start(self, plan: Plan, size: int, header: Floats | None = None) -> None:
        """One channel's state has `size` words. At first they are 0, after the `header` if there is one."""
        vars(self).pop("_follows_fit", None)
        if (self.channels or 1) * size > 12 * arguments.MAX_HELD:
            raise ValueError(f"channels is too large for these settings; got {self.channels:,}")
        self._blank = np.zeros((1, size))
        if header is not None:
            self._blank[0, : len(header)] = header
        State(self._blank).output_tick = math.nan
        if hasattr(self, "_state"):  # never let a new plan meet an old state
            del self._state
        go_native(self, plan)
        self.reset()

    def _share_design(self, twin: Self) -> None:
        super()._share_design(twin)
        twin._plan = self._plan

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
        self._epoch = 0

    @property
    def time(self) -> float:  # as in Filter, less one call: a pipeline reads it after every step
        state = self._state
        return self._epoch + state.item(_OUTPUT_TICK) * state.item(_TICK_SECONDS)

    @property
    def _elapsed(self) -> float:
        return self._state.item(_OUTPUT_TICK) * self._state.item(_TICK_SECONDS)

    @property
    def _tick_seconds(self) -> float:
        return self._state.item(_TICK_SECONDS)

    @property
    def _samples(self) -> int:
        return _count(self._state)  # type: ignore[no-any-return]

    @property
    def _is_timed(self) -> bool:
        return bool(_timed(self._state))

    def _checkpoint(self) -> Any:
        return self._state.copy()

    def _rewind(self, checkpoint: Any) -> None:
        self._state = checkpoint

    @property
    def ready(self) -> bool:
        return self._state.item(_READY) != 0

    def _take(self, x: float, t: float | None, weight: float) -> Any:
        self._check_order(t)
        out, time = np.empty(_outputs(self._plan)), 0.0 if t is None else t
        while not protocol.advance_once(self._plan, self._state, x, time, t is not None, weight, out):
            self._grow()
        return tuple(out.tolist()) if self._returns_tuple else out.item(0)

    def _check_order(self, t: float | None) -> None:
        state = self._state
        if _count(state):
            input_checks.require_order(self, t, bool(_timed(state)), _last_tick(state))

    def _check_shapes(self, portion: Portion) -> None:
        (xs, t, weights, out, trace), channels, outputs = portion, len(self._state), _outputs(self._plan)
        fits = out.shape == (*xs.shape, outputs) == (len(xs), channels, outputs)
        fits &= (t is None or t.shape == (len(xs),)) and (weights is None or weights.shape == xs.shape)
        if not (fits and (trace is None or trace.shape == (len(xs), 2))):
            raise ValueError(f"{self.spec} was made for {channels} channels and {outputs} outputs")

    def _new_output(self, samples: int) -> Floats:
        return np.empty((samples, len(self._state), _outputs(self._plan)))

    def _grow(self) -> None:
        """Enlarge the state, for a step function that asked for it."""
        raise MemoryError("no memory left for a filter step")

    def _could_overflow(self, samples: int) -> bool:
        """Whether `_grow` might raise within that many more samples."""
        return False

    def _advance(self, portion: Portion) -> None:
        self._check_order(None if portion.t is None else portion.t.item(0))
        if self._could_overflow(len(portion.xs)):
            self._all_or_nothing(self._step_through, portion)
        else:
            self._step_through(portion)

    def _step_through(self, portion: Portion) -> None:
        while (done := self._rows_kernel(portion)(self._plan, self._state, portion.for_kernel())) < len(
            portion.xs
        ):
            self._grow()
            portion = portion.rows(done)

    def _rows_kernel(self, portion: Portion) -> Callable[..., int]:
        """`advance_rows`, or a kernel that gives the same for these rows, sooner."""
        return advance_rows

    def _pending(self) -> Estimates:
        ticks = self._pending_ticks()
        out = self._new_output(len(ticks))
        if len(ticks):
            self._read_pending(ticks, out)
        return Estimates(ticks * self._tick_seconds, out, np.full(len(ticks), self.ready))

    def _pending_ticks(self) -> Floats:
        return np.empty(0)

    def _read_pending(self, ticks: Floats, out: Floats) -> None:
        """Fill `out` with the estimates for those ticks."""

    def _compile_rare_kernels(self) -> None:
        """Those that only odd data reaches (see compiling.py)."""

    def _require_same(self, old: Self, *names: str) -> None:
        for name in names:
            if getattr(self, name) != getattr(old, name):
                raise ValueError(f"{old.spec:.80} holds no samples, so its {name} cannot be retuned")

    def _save(self) -> Floats:
        header = np.empty(SavedState.size)
        protocol.give_header(self._state, header)
        return np.concatenate((header, self._save_memory()), axis=None)

    def _load(self, saved: Floats) -> None:
        snapshots.require(protocol.take_header(saved, self.dt, self._state))
        self._load_memory(saved[SavedState.size :])

    def _save_memory(self) -> Floats:
        """A view of the state after its header. Override both of these if that is not all floats."""
        return self._state[:, State.size :]

    def _load_memory(self, saved: Floats) -> None:
        memory = self._save_memory()
        snapshots.require(saved.size == memory.size)
        memory[:] = saved.reshape(memory.shape)
