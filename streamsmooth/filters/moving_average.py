"""The moving average."""

import numpy as np

from streamsmooth.filters.base.arguments import Deriv, Warmup
from streamsmooth.filters.base.polynomial import PolynomialFilter
from streamsmooth.filters.base.windowed import MAX_SAMPLES, Delay, Window
from streamsmooth.kernels.runtime.protocol import TICK_SECONDS
from streamsmooth.registry import register
from streamsmooth.values.arrays import Floats


@register("moving")
class MovingAverage(PolynomialFilter):
    """The mean of the window: sum(w x) / sum(w).

    Each output is summed from its own window, so nothing drifts. A step costs O(window) in vector
    instructions; `process` on evenly spaced data costs the same at any window.

    >>> MovingAverage(2).process([1, 3, None, 7]).tolist()
    [1.0, 2.0, 3.0, 7.0]
    """

    _examples = ('moving(5, delay="center")', 'moving("4s", delay="1.5s")', "moving(70)")

    def __init__(
        self,
        window: Window,
        *,
        deriv: Deriv = 0,
        delay: Delay = 0,
        dt: float = 1.0,
        warmup: Warmup = "fit",
        channels: int | None = None,
        stderr: bool = False,
        max_samples: int = MAX_SAMPLES,
    ) -> None:
        settings = self._set_window(window, delay, warmup, max_samples)
        self._set_fit(settings, degree=0, deriv=deriv, stderr=stderr, dt=dt, channels=channels)

    def _skipped_at_end(self, ticks: Floats) -> Floats:
        """The window shrinks from both sides, as in `smooth`: a lopsided mean would lag behind a trend."""
        held = self._held()[0, 1]
        if isinstance(self.window, int):
            after = np.arange(len(ticks))[::-1]
            skipped = len(held) - self.window + 2 * (self.delay - after)
            described = len(held) - 1 - after
        else:
            reach = (self.window - 2 * self.delay) / self._state.item(TICK_SECONDS)
            skipped = np.searchsorted(held, ticks - (held[-1] - ticks) - reach)
            described = np.searchsorted(held, ticks, side="right") - 1
        return np.maximum(np.minimum(skipped, described), 0).astype(np.float64)
