"""Filters whose output is a function of a sliding window (see kernels/windows/window.py)."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeGuard

import numpy as np

from streamsmooth.errors import WindowFullError
from streamsmooth.filters.base import arguments, resolution_memory, snapshots
from streamsmooth.filters.base.compiled import CompiledFilter
from streamsmooth.filters.base.portion import Portion
from streamsmooth.filters.base.sums import Sums
from streamsmooth.kernels.resolution import Resolution
from streamsmooth.kernels.runtime import protocol
from streamsmooth.kernels.runtime.protocol import SavedState
from streamsmooth.kernels.runtime.rows import advance_rows
from streamsmooth.kernels.runtime.small_blocks import MOST_SAMPLES
from streamsmooth.kernels.runtime.structs import entry_point
from streamsmooth.kernels.windows import window as ring
from streamsmooth.kernels.windows.block_ends import catch_up, first_means
from streamsmooth.kernels.windows.convolution import MIN_ROWS, correlate, read_only
from streamsmooth.kernels.windows.mean_rows import long_mean_rows
from streamsmooth.kernels.windows.saved_window import SavedWindow, is_sound, lay_out, write_out
from streamsmooth.kernels.windows.split_sums import MEAN, TIME_WEIGHTED
from streamsmooth.kernels.windows.window import RING_ROWS, TIME_ROUNDING, WindowPlan, WindowState
from streamsmooth.values import durations
from streamsmooth.values.arrays import Floats
from streamsmooth.values.durations import Duration
from streamsmooth.values.settings import MAX_WINDOW, positive_number, whole_number

Window = int | Duration
Delay = int | Duration

MAX_SAMPLES = 100_000
_MOST_KEPT_CAPACITY = 1024  # one dense stream must not make every later one clear a large ring
_FIRST_CAPACITY = 16
_BEFORE_SAMPLES = SavedState.size + SavedWindow.size
_capacity, _held = map(WindowState.getter, ("capacity", "held"))
_divisor = WindowPlan.getter("divisor")


class WindowedFilter(CompiledFilter, derived=("window",)):
    """A ring and a reader. A subclass calls `_set_window`, `_configure` and `_start_window`, in that order.

    Before the last, it may add parts, which lie after the ring in the state.
    """

    window: int | float
    """An int counts samples, a float seconds."""

    _sums: Sums | None = None  # running sums, for a long window
    _learns_resolution = False  # a memory of the sensor's step, which outlasts the window
    _scratch = (0, 0)  # words, and rows as long as the window, for the reader or the step

    _keeps_earlier_sample = False  # whether the last sample before the window counts too
    _taps: Floats | None = None
    _taps_degree: int | None = None  # of the polynomial that the taps lie on, if they do

    def _set_window(self, window: Any, delay: Any, warmup: Any, max_samples: Any) -> dict[str, Any]:
        """Check the keywords that all windows share, and return them as settings."""
        self.warmup = arguments.warmup_mode(warmup)
        self._max_samples = whole_number("max_samples", max_samples, 1, MAX_WINDOW)
        centred = isinstance(delay, str) and delay == "center"
        if durations.is_duration(window):
            self.window = positive_number("window", durations.seconds(window, "window"))
            causal = isinstance(delay, int | float) and delay == 0
            name = 'with a duration window, delay (unless 0 or "center")'
            self.delay = self.window / 2 if centred else 0.0 if causal else durations.seconds(delay, name)
            if self.delay >= self.window:
                raise ValueError(
                    f"delay must be shorter than the window, {self.window:g} s; got {self.delay:g} s"
                )
            window, delay = durations.as_text(self.window), durations.as_text(self.delay) if self.delay else 0
        else:
            name = 'window (unless a duration such as "30s")'
            self.window = window = whole_number(name, window, 1, MAX_WINDOW)
            if centred and window % 2 == 0:
                raise ValueError(f'delay="center" needs an odd window, such as {window + 1}; got {window}')
            name = f'with a window of {window} samples, delay (unless "center")'
            self.delay = delay = window // 2 if centred else whole_number(name, delay, 0, window - 1)
        return {
            "window": window,
            "delay": "center" if centred else delay,
            "warmup": self.warmup,
            "max_samples": self._max_samples,
        }

    def _start_window(
        self,
        kind: type[WindowPlan],
        *,
        reader: Callable[..., int] | None = None,
        step: Callable[..., int] = ring.window_step,
        taps: Floats | None = None,
        **members: Any,
    ) -> None:
        """Without a `reader`, the `step` and `_read_pending` read the window themselves.

        `taps` (outputs, window) replace the reader while the window is full, untimed and unweighted.
        """
        window, most = self.window, arguments.MAX_HELD // (self.channels or 1)
        if isinstance(window, int) and window > most:
            raise ValueError(f"window times channels must be at most {arguments.MAX_HELD:,}")
        members = {"divisor": 1.0, **members, "taps": () if taps is None else taps}
        plan = self._new_plan(kind, step, **members)
        plan.reader = entry_point(reader, kind) if reader else 0
        if self._sums:
            plan.sums_reader = entry_point(self._sums.reader, kind)
            plan.most_unsummed = self._sums.most_unsummed
        if isinstance(window, int):
            plan.length = self._max_samples = capacity = window
        else:
            plan.duration, plan.delay_seconds, plan.spared = window, self.delay, self._keeps_earlier_sample
            plan.refuses = plan.refuses or protocol.WHEN_FULL
            self._max_samples = min(self._max_samples, most)
            capacity = min(_FIRST_CAPACITY, self._max_samples)
        self._taps = None if taps is None else plan.taps[: taps.size].reshape(taps.shape)
        plan.has_taps = taps is not None and not (self._sums and taps.size > self._sums.most_taps)
        self._start(plan, self._state_size(capacity), WindowState.new(capacity=capacity))

    def _state_size(self, capacity: int) -> int:
        words, rows = self._scratch
        words += Resolution.size * self._learns_resolution + (self._sums.size(capacity) if self._sums else 0)
        return WindowState.size + (RING_ROWS + rows) * capacity + words

    def _after_ring(self) -> Floats:
        """A view with a row for each channel."""
        return self._state[:, WindowState.size + RING_ROWS * _capacity(self._state) :]

    def _resolutions(self) -> Floats:
        return self._after_ring()[:, : Resolution.size]

    def _saved_window(self) -> Floats:
        """A SavedState and a SavedWindow."""
        state = self._state
        held = _held(state)
        saved = np.empty(_BEFORE_SAMPLES + 3 * held * len(state))
        write_out(state, held, saved)
        return saved

    def _held(self) -> Floats:
        """The window's values, ticks and weights, oldest first, as (channels, 3, samples)."""
        return self._saved_window()[_BEFORE_SAMPLES:].reshape(len(self._state), 3, -1)

    def _hold(self, memory: Floats, held: int, capacity: int, state: Floats | None = None) -> None:
        """Lay the ring out anew from a SavedWindow of that many samples, in a blank `state` or a new one."""
        learnt = self._resolutions() if self._learns_resolution else None
        state = np.zeros((len(self._state), self._state_size(capacity))) if state is None else state
        lay_out(self._plan, self._state, memory, held, capacity, state)
        self._state = state
        if learnt is not None:
            self._resolutions()[:] = learnt

    def _make_room(self) -> bool:
        """Enlarge the ring if it is full and may grow, and say whether it did."""
        if grows := bool(_held(self._state) == _capacity(self._state) < self._max_samples):
            WindowedFilter._grow(self)
        return grows

    def _grow(self) -> None:
        capacity = _capacity(self._state)
        if capacity >= self._max_samples:
            raise WindowFullError(
                f"more than {self._max_samples:,} samples fall within the window of {self.window:g} s: "
                "shorten the window or raise max_samples"
            )
        memory = self._saved_window()[SavedState.size :]
        self._hold(memory, _held(self._state), min(2 * capacity, self._max_samples))

    def _reset_for_similar(self) -> None:
        capacity = _capacity(self._state)
        self.reset()
        if _capacity(self._state) < capacity <= _MOST_KEPT_CAPACITY:
            self._hold(SavedWindow.new(), 0, capacity)

    def _could_overflow(self, samples: int) -> bool:
        return isinstance(self.window, float) and _held(self._state) + samples > self._max_samples

    def _rows_kernel(self, portion: Portion) -> Callable[..., int]:
        sums, is_worth_compiling = self._sums, len(portion.xs) >= MOST_SAMPLES
        if (
            sums
            and sums.kind in (MEAN, TIME_WEIGHTED)
            and is_worth_compiling
            and sums.size(_capacity(self._state))
        ):
            return partial(long_mean_rows, int(sums.kind == TIME_WEIGHTED))
        return advance_rows

    def _advance(self, portion: Portion) -> None:
        (xs, t, weights, out, trace), head = portion, int(self.window) - 1
        is_small = len(xs) < head + MIN_ROWS or xs.size <= MOST_SAMPLES  # so that it rounds as a native one
        is_short = _held(self._state) < min(self._samples, head + 1)  # after it was retuned
        if self._taps is None or t is not None or weights is not None or is_small or is_short:
            super()._advance(portion)
            return
        self._check_order(None)
        if trace is not None:
            first = self._samples - int(self.delay)
            trace[:, 0], trace[:, 1] = np.arange(first, first + len(xs), 1.0) * self.dt, 1
            trace[: max(-first, 0), 0], trace[: max(head - self._samples, 0), 1] = np.nan, 0
        xs, divisor = read_only(xs), _divisor(self._plan)
        stepped = head if divisor == 1 else 0  # only the mean divides
        if stepped:
            advance_rows(self._plan, self._state, Portion(xs[:head], None, None, out[:head]).for_kernel())
        elif head:
            first_means(self._plan, self._state, xs, out)
        single, finite = len(self._taps) == 1, True
        target = out[head:, :, 0] if single else np.empty(xs[head:].shape)
        for k, taps in enumerate(self._taps):
            finite &= correlate(xs, taps, target, divisor=divisor, degree=self._taps_degree)
            if not single:
                out[head:, :, k] = target
        catch_up(self._plan, self._state, xs, out, stepped, not finite)

    def _read_pending(self, ticks: Floats, out: Floats) -> None:
        ring.read_many(self._plan, self._state, self._skipped_at_end(ticks), ticks, out)

    def _pending_ticks(self) -> Floats:
        """As many instants as there were placeholders, so that n samples give n estimates."""
        owed, ticks = WindowState(self._state).placeholders, self._held()[0, 1]
        if isinstance(self.window, float) and owed:
            last, delay = ticks[-1], self.delay / self._tick_seconds
            waiting = np.count_nonzero(last - ticks < delay - TIME_ROUNDING * max(abs(last), delay))
            if waiting != owed:
                return np.array(np.linspace(last - delay, last, owed + 1)[1:])
        return np.array(ticks[max(len(ticks) - owed, 0) :])

    def _skipped_at_end(self, ticks: Floats) -> Floats:
        """For each flushed estimate, how many of the oldest samples to leave out.

        The window slides on past the last sample, just as it slid in over the first.
        """
        held = self._held()[0, 1]
        if isinstance(self.window, int):
            skipped = len(held) - self.window + self.delay - np.arange(len(ticks))[::-1]
        else:
            reach = (self.window - self.delay) / self._tick_seconds
            slack = min(TIME_ROUNDING * max(abs(held[-1]), reach), 0.25 * reach)
            skipped = np.searchsorted(held, ticks - (reach - slack), side="right")
        return np.maximum(skipped, 0).astype(np.float64)

    @property
    def _counts_seconds(self) -> bool:
        return isinstance(self.window, float) or any(self._orders)

    def _save(self) -> Floats:
        saved = self._saved_window()
        return np.concatenate((saved, self._resolutions()), axis=None) if self._learns_resolution else saved

    def _load_memory(self, saved: Floats) -> None:
        state, most, learnt = self._state, self._max_samples, None
        if self._learns_resolution:
            saved, learnt = resolution_memory.split_off(saved, len(state))
        held, over = divmod(len(saved) - SavedWindow.size, 3 * len(state))
        snapshots.require(held >= 0 and not over and is_sound(self._plan, state, saved, held, most))
        capacity = self._capacity_for(held)
        self._hold(saved, held, capacity, state if capacity == _capacity(state) else None)
        if self._learns_resolution:
            self._resolutions()[:] = resolution_memory.learnt_from(self._held()) if learnt is None else learnt

    def _carry_on_from(self, old: "WindowedFilter") -> None:
        """Hold the newest of its samples but one, and step that one again."""
        held, before = old._held(), WindowState(old._state)
        ticks, earlier = held[0, 1], held[:, :, :-1][:, :, -self._max_samples :]
        first = ticks[0]
        if isinstance(old.window, float):
            first = max(before.first_tick, before.last_tick - old.window / before.tick_seconds)
        for channel in range(len(held)):
            state = WindowState(self._state, channel)
            state.count, state.timed, state.tick_seconds = before.count - 1, before.timed, before.tick_seconds
        count = earlier.shape[2]
        self._hold(np.append(SavedWindow.new(first_tick=first), earlier), count, self._capacity_for(count))
        x, weights = np.array(held[None, :, 0, -1]), np.array(held[None, :, 2, -1])
        self._advance(Portion(x, ticks[-1:] if before.timed else None, weights, self._new_output(1)))

        if isinstance(self.window, int):
            waiting = min(_held(self._state), int(self.delay))
        elif isinstance(old.window, float) and old.delay == self.delay:
            waiting = min(before.placeholders, self._max_samples)
        else:
            ages = (ticks[-1] - self._held()[0, 1]) * self._tick_seconds
            waiting = int(np.count_nonzero(ages < self.delay))
        for channel in range(len(held)):
            WindowState(self._state, channel).placeholders = waiting
        if self._learns_resolution:
            learnt = old._resolutions() if old._learns_resolution else resolution_memory.learnt_from(held)
            self._resolutions()[:] = learnt

    def _capacity_for(self, held: int) -> int:
        """A duration's ring gets the size that growing would give it for one more sample."""
        grown = min(max(1 << held.bit_length(), _FIRST_CAPACITY), self._max_samples)
        return self._max_samples if isinstance(self.window, int) else grown


def has_growing_ring(made: object) -> TypeGuard[WindowedFilter]:
    return isinstance(made, WindowedFilter) and isinstance(made.window, float)
