"""The moving average."""

from typing import Literal

import numpy as np

from streamsmooth.filters.base.arguments import Deriv, Warmup, derivative_orders
from streamsmooth.filters.base.polynomial import PolynomialFilter
from streamsmooth.filters.base.sums import Sums
from streamsmooth.filters.base.windowed import MAX_SAMPLES, Delay, Window
from streamsmooth.kernels.windows.means import read_time_weighted, time_weighted_from_sums
from streamsmooth.kernels.windows.split_sums import TIME_WEIGHTED
from streamsmooth.kernels.windows.window import WindowPlan
from streamsmooth.registry import register
from streamsmooth.values.arrays import Floats
from streamsmooth.values.durations import Duration
from streamsmooth.values.settings import flag


@register("moving")
class MovingAverage(PolynomialFilter):
    """The mean of the window: sum(w x) / sum(w).

    With `weighting="time"`, each value also counts for as long as it stood in the window, which suits a
    sensor that reports on change. Each output is summed from its own window, so nothing drifts, and a long
    window costs no more than a short one.

    >>> MovingAverage(2).process([1, 3, None, 7]).tolist()
    [1.0, 2.0, 3.0, 7.0]
    >>> MovingAverage("10s", weighting="time").process([0, 100, 0], t=[0, 59, 60]).tolist()
    [0.0, 0.0, 10.0]
    """

    _examples = (
        'moving(5, delay="center")',
        'moving("4s", delay="1.5s")',
        "moving(70)",
        'moving(6, weighting="time", delay=2)',
    )

    def __init__(
        self,
        window: Window,
        *,
        weighting: Literal["samples", "time"] = "samples",
        deriv: Deriv = 0,
        delay: Delay = 0,
        dt: float | Duration = 1.0,
        warmup: Warmup = "fit",
        channels: int | None = None,
        stderr: bool = False,
        max_samples: int = MAX_SAMPLES,
    ) -> None:
        settings = self._set_window(window, delay, warmup, max_samples)
        if not isinstance(weighting, str) or weighting not in ("samples", "time"):
            raise ValueError(f'weighting must be "samples" or "time"; got {weighting!r:.60}')
        self.weighting = settings["weighting"] = str(weighting)
        if weighting == "samples":
            self._set_fit(settings, degree=0, deriv=deriv, stderr=stderr, dt=dt, channels=channels)
            return
        if flag("stderr", stderr):
            raise ValueError('stderr needs weighting="samples": a value that stands is no independent sample')
        self._configure(settings, dt=dt, channels=channels, deriv=derivative_orders(deriv, 0))
        self.degree, self.linear, self._sums = 0, True, Sums(TIME_WEIGHTED, time_weighted_from_sums)
        self._keeps_earlier_sample = isinstance(self.window, float)
        self._start_window(WindowPlan, reader=read_time_weighted)

    def _skipped_at_end(self, ticks: Floats) -> Floats:
        """The window shrinks from both sides, as in `smooth`: a lopsided mean would lag behind a trend."""
        if self._keeps_earlier_sample:  # the reader cuts such a window at an instant
            return super()._skipped_at_end(ticks)
        held = self._held()[0, 1]
        if isinstance(self.window, int):
            after = np.arange(len(ticks))[::-1]
            skipped = len(held) - self.window + 2 * (self.delay - after)
            described = len(held) - 1 - after
        else:
            reach = (self.window - 2 * self.delay) / self._tick_seconds
            skipped = np.searchsorted(held, ticks - (held[-1] - ticks) - reach)
            described = np.searchsorted(held, ticks, side="right") - 1
        return np.maximum(np.minimum(skipped, described), 0).astype(np.float64)
