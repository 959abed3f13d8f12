"""The Hampel outlier filter."""

from streamsmooth.filters.base.arguments import Warmup
from streamsmooth.filters.base.sorted_window import SortedWindowFilter
from streamsmooth.filters.base.windowed import MAX_SAMPLES, Delay, Window
from streamsmooth.registry import register
from streamsmooth.values.durations import Duration
from streamsmooth.values.settings import number_from_zero

SIGMAS_PER_MAD = 1.482602218505602  # of normal noise


@register("hampel")
class Hampel(SortedWindowFilter):
    """Passes each sample on unchanged, unless |x - m| > threshold * 1.4826 * median(|window - m|).

    Such an outlier, or a missing sample, becomes m, the window's median. The window holds the samples as
    they came, so a true step is followed once it fills half of it. A step costs about as much as `Median`'s.

    >>> Hampel(5).process([20, 21, 19, 85, 22]).tolist()
    [20.0, 21.0, 19.0, 20.5, 22.0]
    """

    _examples = ('hampel(7, delay="center")', 'hampel("6s")', 'hampel("9s", 1, delay="center")')

    def __init__(
        self,
        window: Window,
        threshold: float = 3.0,
        *,
        delay: Delay = 0,
        dt: float | Duration = 1.0,
        warmup: Warmup = "fit",
        channels: int | None = None,
        max_samples: int = MAX_SAMPLES,
    ) -> None:
        settings = self._set_window(window, delay, warmup, max_samples)
        self.threshold = settings["threshold"] = number_from_zero("threshold", threshold)
        self._configure(settings, dt=dt, channels=channels)
        self._start_statistic(mad_limit=self.threshold * SIGMAS_PER_MAD)
