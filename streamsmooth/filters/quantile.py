"""The moving quantile."""

from streamsmooth.filters.base.arguments import Warmup
from streamsmooth.filters.base.sorted_window import SortedWindowFilter
from streamsmooth.filters.base.windowed import MAX_SAMPLES, Delay, Window
from streamsmooth.registry import register
from streamsmooth.values.durations import Duration
from streamsmooth.values.settings import is_number


@register("quantile")
class Quantile(SortedWindowFilter):
    """The value at place q (n - 1) among the window's sorted samples, interpolated as by `numpy.quantile`.

    A `q` of 0 gives the minimum, and 1 the maximum. Weights count, and steps cost, as in `Median`.

    >>> Quantile(3, 1).process([1, 5, 2, None, 3]).tolist()
    [1.0, 5.0, 5.0, 5.0, 3.0]
    """

    _examples = ('quantile(5, 0.9, delay="center")', "quantile(4, 0)", 'quantile("20s", 0.25, delay="7.5s")')

    def __init__(
        self,
        window: Window,
        q: float,
        *,
        delay: Delay = 0,
        dt: float | Duration = 1.0,
        warmup: Warmup = "fit",
        channels: int | None = None,
        max_samples: int = MAX_SAMPLES,
    ) -> None:
        settings = self._set_window(window, delay, warmup, max_samples)
        if not (is_number(q) and 0 <= q <= 1):
            raise ValueError(f"q must be from 0 to 1, such as 0.9 for the 90th percentile; got {q!r:.60}")
        self.q = settings["q"] = float(q)
        self._configure(settings, dt=dt, channels=channels)
        self._start_statistic(quantile=self.q)
