"""Filters whose output is a function of a sliding window (see kernels/windows/window.py)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from streamsmooth.errors import WindowFullError
from streamsmooth.filters.base import arguments, snapshots
from streamsmooth.filters.base.compiled import CompiledFilter
from streamsmooth.kernels.runtime.compiler import address_of
from streamsmooth.kernels.runtime.protocol import COUNT, HAS_TAPS, SAVED_HEADER, TICK_SECONDS
from streamsmooth.kernels.runtime.small_blocks import MOST_SAMPLES
from streamsmooth.kernels.windows import window as ring
from streamsmooth.kernels.windows.block_ends import catch_up, first_means
from streamsmooth.kernels.windows.convolution import MIN_ROWS, correlate, read_only
from streamsmooth.kernels.windows.saved_window import BEFORE_SAMPLES, is_sound, lay_out, write_out
from streamsmooth.kernels.windows.window import (
    CAPACITY,
    HELD,
    PLACEHOLDERS,
    RING,
    RING_ROWS,
)
from streamsmooth.values import durations
from streamsmooth.values.arrays import Floats
from streamsmooth.values.durations import Duration
from streamsmooth.values.settings import MAX_WINDOW, positive_number, whole_number

Window = int | Duration
Delay = int | Duration

MAX_SAMPLES = 100_000
_MOST_KEPT_CAPACITY = 1024  # one dense stream must not make every later one clear a large ring
_FIRST_CAPACITY = 16


class WindowedFilter(CompiledFilter):
    """A subclass calls `_set_window`, `_configure`, `_new_window_plan` and `_start_window`, in that order."""

    window: int | float
    """An int counts samples, a float seconds."""

    _scratch_rows = 0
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

    def _new_window_plan(
        self, reader: Callable[..., int] | None, size: int, step: Callable[..., int] | None = None
    ) -> Floats:
        counted = isinstance(self.window, int)
        most = arguments.MAX_HELD // (self.channels or 1)
        if counted and self.window > most:
            raise ValueError(f"window times channels must be at most {arguments.MAX_HELD:,}")
        self._max_samples = int(self.window) if counted else min(self._max_samples, most)
        plan = self._new_plan(step or self._usual_step(), size)
        if reader is not None:  # else `step` and `_pending` read the window themselves
            plan.view(np.uintp)[ring.READER_ADDRESS] = address_of(reader, ring.READER)
        plan[ring.WINDOW if counted else ring.DURATION] = self.window
        plan.view(np.intp)[ring.LENGTH] = plan[ring.WINDOW]
        plan[ring.DELAY], plan[ring.NAN_UNTIL_READY] = self.delay, self.warmup == "nan"
        return plan

    def _usual_step(self) -> Callable[..., int]:
        return ring.window_step

    def _start_window(self, plan: Floats, taps: Floats | None = None, divisor: float = 1.0) -> None:
        """`taps` (outputs, window) replace the reader while the window is full, untimed and unweighted."""
        if taps is not None:
            plan.view(np.intp)[ring.TAPS], plan[ring.DIVISOR] = len(plan), divisor
            plan[HAS_TAPS] = 1
            plan = np.concatenate((plan, taps), axis=None)
            self._taps = plan[-taps.size :].reshape(taps.shape)
        capacity = self.window if isinstance(self.window, int) else min(_FIRST_CAPACITY, self._max_samples)
        blank = np.zeros(self._state_size(capacity))
        blank[CAPACITY] = capacity
        self._start(plan, blank)

    def _state_size(self, capacity: int) -> int:
        return RING + (RING_ROWS + self._scratch_rows) * capacity

    def _held(self) -> Floats:
        """The window's values, ticks and weights, oldest first, as (channels, 3, samples)."""
        samples = WindowedFilter._save(self)[SAVED_HEADER + BEFORE_SAMPLES :]
        return samples.reshape(len(self._state), 3, -1)

    def _hold(self, memory: Floats, held: int, capacity: int) -> None:
        """Lay the ring out anew, from the memory of that many samples (see saved_window.py)."""
        self._fill(np.zeros((len(self._state), self._state_size(capacity))), memory, held, capacity)

    def _fill(self, state: Floats, memory: Floats, held: int, capacity: int) -> None:
        lay_out(self._state, memory, held, capacity, state)
        self._state = state

    def _grow(self) -> None:
        capacity = int(self._state.item(CAPACITY))
        if capacity >= self._max_samples:
            raise WindowFullError(
                f"more than {self._max_samples:,} samples fall within the window of {self.window:g} s: "
                "shorten the window or raise max_samples"
            )
        memory = WindowedFilter._save(self)[SAVED_HEADER:]
        self._hold(memory, int(self._state.item(HELD)), min(2 * capacity, self._max_samples))

    def _reset_for_similar(self) -> None:
        capacity = int(self._state.item(CAPACITY))
        self.reset()
        if self._state.item(CAPACITY) < capacity <= _MOST_KEPT_CAPACITY:
            self._hold(WindowedFilter._save(self)[SAVED_HEADER:], 0, capacity)

    def _could_overflow(self, samples: int) -> bool:
        return isinstance(self.window, float) and self._state.item(HELD) + samples > self._max_samples

    def _advance(
        self, xs: Floats, t: Floats | None, weights: Floats | None, out: Floats, trace: Floats | None
    ) -> None:
        head = int(self.window) - 1
        is_small = len(xs) < head + MIN_ROWS or xs.size <= MOST_SAMPLES  # so that it rounds as a native one
        if self._taps is None or t is not None or weights is not None or is_small:
            super()._advance(xs, t, weights, out, trace)
            return
        self._check_order(None)
        if trace is not None:
            index = self._state.item(COUNT) + np.arange(len(xs))
            trace[:, 0] = np.where(index >= self.delay, (index - self.delay) * self.dt, np.nan)
            trace[:, 1] = index >= head
        xs, divisor = read_only(xs), self._plan.item(ring.DIVISOR)
        stepped = head if divisor == 1 else 0  # only the mean divides
        if stepped:
            self._step_through(xs[:head], out[:head])
        elif head:
            first_means(self._plan, self._state, xs, out)
        single, finite = len(self._taps) == 1, True
        target = out[head:, :, 0] if single else np.empty(xs[head:].shape)
        for k, taps in enumerate(self._taps):
            finite &= correlate(xs, taps, target, divisor=divisor, degree=self._taps_degree)
            if not single:
                out[head:, :, k] = target
        catch_up(self._plan, self._state, xs, out, stepped, not finite)

    def _pending(self) -> tuple[Floats, Floats]:
        ticks = self._pending_ticks()
        out = self._new_output(len(ticks))
        if len(ticks):
            ring.read_many(self._plan, self._state, self._skipped_at_end(ticks), ticks, out)
        return ticks * self._state.item(TICK_SECONDS), out

    def _pending_ticks(self) -> Floats:
        """As many instants as there were placeholders, so that n samples give n estimates."""
        owed, ticks = int(self._state.item(PLACEHOLDERS)), self._held()[0, 1]
        if isinstance(self.window, float) and owed:
            last, delay = ticks[-1], self.delay / self._state.item(TICK_SECONDS)
            waiting = np.count_nonzero(last - ticks < delay - ring.TIME_ROUNDING * max(abs(last), delay))
            if waiting != owed:
                return np.array(np.linspace(last - delay, last, owed + 1)[1:])
        return np.array(ticks[max(len(ticks) - owed, 0) :])

    def _skipped_at_end(self, ticks: Floats) -> Floats:
        """For each flushed estimate, how many of the oldest samples to leave out."""
        return np.zeros(len(ticks))

    def _skipped_by_sliding(self, ticks: Floats) -> Floats:
        """The same if the window slides on past the last sample, just as it slid in over the first."""
        held = self._held()[0, 1]
        if isinstance(self.window, int):
            skipped = len(held) - self.window + self.delay - np.arange(len(ticks))[::-1]
        else:
            reach = (self.window - self.delay) / self._state.item(TICK_SECONDS)
            slack = min(ring.TIME_ROUNDING * max(abs(held[-1]), reach), 0.25 * reach)
            skipped = np.searchsorted(held, ticks - (reach - slack), side="right")
        return np.maximum(skipped, 0).astype(np.float64)

    @property
    def _counts_seconds(self) -> bool:
        return isinstance(self.window, float) or any(self._orders)

    def _save(self) -> Floats:
        state = self._state
        held = int(state.item(HELD))
        saved = np.empty(SAVED_HEADER + BEFORE_SAMPLES + 3 * held * len(state))
        write_out(state, held, saved)
        return saved

    def _load_memory(self, saved: Floats) -> None:
        state, most = self._state, self._max_samples
        held, over = divmod(len(saved) - BEFORE_SAMPLES, 3 * len(state))
        snapshots.require(held >= 0 and not over and is_sound(self._plan, state, saved, held, most))
        # A duration's ring gets the size that growing would give it for one more sample.
        capacity = (
            most if isinstance(self.window, int) else min(max(1 << held.bit_length(), _FIRST_CAPACITY), most)
        )
        if capacity == state.item(CAPACITY):  # the state is still blank, so it can take them as it is
            self._fill(state, saved, held, capacity)
        else:
            self._hold(saved, held, capacity)
