"""A filter with given coefficients."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from streamsmooth.filters.base.arguments import Warmup
from streamsmooth.filters.base.windowed import MAX_SAMPLES, WindowedFilter
from streamsmooth.kernels.windows import fir
from streamsmooth.registry import register
from streamsmooth.values.arrays import Floats, numbers_array
from streamsmooth.values.durations import Duration

MAX_TAPS = 32_768  # their text must fit in a spec


@register("fir")
class FIR(WindowedFilter):
    """y[n] = sum(taps[k] * x[n - k]), as in SciPy's `lfilter`: the first tap meets the newest sample.

    Taps go by the order of samples, whatever their times. `delay` changes no value: it says which sample an
    output describes. A sample that is missing, or lies before the start, stands at the mean of the others
    weighted by |taps|, so there is no transient from zero. A step costs one dot product.

    >>> FIR([0.5, 0.25, 0.25]).process([4, 4, 4, 8, None]).tolist()
    [4.0, 4.0, 4.0, 6.0, 6.0]
    """

    _examples = ("fir([0.5, 0.3, 0.2])", 'fir([-1, 2, 5, 3, -2], delay="center", warmup="nan")')
    linear = True
    delay: int

    def __init__(
        self,
        taps: ArrayLike,
        *,
        delay: int | Literal["center"] = 0,
        dt: float | Duration = 1.0,
        warmup: Warmup = "fit",
        channels: int | None = None,
    ) -> None:
        checked = _checked_taps(taps)
        settings = self._set_window(len(checked), delay, warmup, MAX_SAMPLES)
        self._configure({**settings, "taps": checked.tolist()}, dt=dt, channels=channels)
        self._start_window(
            fir.FirPlan, reader=fir.read_fir, taps=checked[None, ::-1], taps_sum=math.fsum(checked)
        )

    def _read_pending(self, ticks: Floats, out: Floats) -> None:
        """The window slides on past the last sample, over missing ones."""
        t = np.full(self.delay, ticks[-1]) if self._is_timed else None
        values = (
            self._resumed(self._save(), self._epoch)
            ._traced(np.full((self.delay, len(self._state)), np.nan), t, None)
            .values
        )
        out[:] = np.nan if self.warmup == "nan" and not self.ready else values


def _checked_taps(taps: ArrayLike) -> Floats:
    try:
        array = numbers_array("taps", taps)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.ndim != 1 or not 0 < len(array) <= MAX_TAPS:
        raise ValueError(f"taps must be a list of 1 to {MAX_TAPS:,} numbers, such as [0.25, 0.5, 0.25]")
    if not (np.abs(array) < 1e300).all() or not array.any():
        raise ValueError("taps must be finite, and not all 0")
    return array
