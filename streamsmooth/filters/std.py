"""The moving standard deviation."""

import numpy as np
from numpy.typing import NDArray

from streamsmooth.filters.base.statistic import StatisticFilter
from streamsmooth.filters.base.sums import Sums
from streamsmooth.kernels.windows.convolution import read_only
from streamsmooth.kernels.windows.deviation import deviation_from_sums, read_deviation, sliding_deviations
from streamsmooth.kernels.windows.split_sums import SQUARES
from streamsmooth.kernels.windows.window import WindowPlan
from streamsmooth.registry import register
from streamsmooth.values.arrays import Floats


@register("std")
class Std(StatisticFilter):
    """The sample standard deviation of the window: sqrt(sum((x - mean)^2) / (n - 1)), or NaN for one sample.

    Every sample with a weight above 0 counts once. Each output is summed from its own window, so neither an
    offset nor an earlier spike costs digits. A step costs O(1) on average.

    >>> Std(3).process([1e9, 1e9 + 2, 1e9 + 4, 1e9 + 6]).round(3).tolist()
    [nan, 1.414, 2.0, 2.0]
    """

    _examples = ('std(5, delay="center")', "std(70)", 'std("50s", delay="7.5s")')
    _sums = Sums(SQUARES, deviation_from_sums)

    def _start_statistic(self) -> None:
        self._start_window(WindowPlan, reader=read_deviation)

    def _slide(self, x: Floats, present: NDArray[np.bool_], out: Floats) -> bool:
        return bool(present.all()) and sliding_deviations(read_only(x), int(self.window), out)
