"""Filters whose output depends on the values in the window alone, whatever their times and weights."""

from abc import abstractmethod

import numpy as np
from numpy.typing import NDArray

from streamsmooth.filters.base.arguments import Warmup
from streamsmooth.filters.base.portion import Portion
from streamsmooth.filters.base.windowed import MAX_SAMPLES, Delay, Window, WindowedFilter
from streamsmooth.kernels.windows.saved_window import SavedWindow
from streamsmooth.kernels.windows.window import WindowState
from streamsmooth.values.arrays import Floats
from streamsmooth.values.durations import Duration

WORTH_SLIDING = 3000  # rows; shorter blocks are quicker to step through


class StatisticFilter(WindowedFilter):
    """With a window in samples, it takes a long block without stepping through it."""

    def __init__(
        self,
        window: Window,
        *,
        delay: Delay = 0,
        dt: float | Duration = 1.0,
        warmup: Warmup = "fit",
        channels: int | None = None,
        max_samples: int = MAX_SAMPLES,
    ) -> None:
        self._configure(self._set_window(window, delay, warmup, max_samples), dt=dt, channels=channels)
        self._start_statistic()

    @abstractmethod
    def _start_statistic(self) -> None: ...

    @abstractmethod
    def _slide(self, x: Floats, present: NDArray[np.bool_], out: Floats) -> bool:
        """out[i] = the statistic of the present samples in x[i : i + window]. False asks for steps."""

    def _advance(self, portion: Portion) -> None:
        (xs, t, weights, out, trace), window, rows = portion, self.window, len(portion.xs)
        if not isinstance(window, int) or rows < 2 * window + WORTH_SLIDING:
            super()._advance(portion)
            return

        def ticks(start: int, stop: int) -> Floats:
            return np.arange(earlier + start, earlier + stop, 1.0) if t is None else t[start:stop]

        earlier = self._samples
        super()._advance(portion.rows(0, window))
        present = np.isfinite(xs) if weights is None else np.isfinite(xs) & (weights > 0)
        for channel in range(xs.shape[1]):
            if not self._slide(xs[1:, channel], present[1:, channel], out[window:, channel, 0]):
                self._step_through(portion.rows(window))
                return
        if trace is not None:
            delay = int(self.delay)
            trace[window:, 0] = ticks(window - delay, rows - delay) * self._tick_seconds
            trace[window:, 1] = 1

        # Jump to just before the last row, and let an ordinary step finish the state.
        last, held = slice(rows - 1 - window, rows - 1), np.empty((xs.shape[1], 3, window))
        held[:, 0], held[:, 1] = np.where(present[last], xs[last], 0.0).T, ticks(last.start, last.stop)
        held[:, 2] = (present[last] if weights is None else present[last] * weights[last]).T
        for channel in range(len(held)):
            state = WindowState(self._state, channel)
            state.count, state.last_tick = earlier + rows - 1, held.item(0, 1, -1)
        opening = SavedWindow.new(first_tick=state.first_tick, placeholders=state.placeholders)
        self._hold(np.append(opening, held), window, window)
        self._step_through(portion.rows(-1))
