"""Reading a filter at an instant that no sample has reached, without changing it."""

import copy
import math

import numpy as np

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.polynomial import PolynomialFilter
from streamsmooth.filters.base.windowed import WindowedFilter
from streamsmooth.kernels.windows.window import read_many


def waits_for_samples(made: Filter) -> bool:
    """Whether some of its delay counts samples, so that the passing of time does not bring an estimate."""
    return any(isinstance(stage.delay, int) and stage.delay for stage in _stages(made))


def estimates_at(made: Filter, time: float) -> tuple[float, ...] | None:
    """The outputs for `time` if no further sample comes, from a filter whose times are plain seconds.

    None means that its last outputs stand. Any delay must be in seconds, and have passed.
    """
    last = _stages(made)[-1]  # with no new sample, the stages before it have nothing to pass on
    counted = isinstance(last, WindowedFilter) and isinstance(last.window, int)
    if getattr(last, "weighting", None) == "time" and getattr(last, "window", 1) != 1:
        counted = False  # the newest value has stood until now; a window's last sample only marks its end
    if counted and not getattr(last, "_tracker", None):  # a missing sample would push a real one out
        if not (isinstance(last, PolynomialFilter) and last.degree and last._samples):
            return None
        out = last._new_output(1)
        read_many(last._plan, last._state, np.zeros(1), np.array([time]), out)
        return tuple(out[0, 0].tolist())
    try:
        y = copy.copy(last).step(math.nan, time + last.delay)
    except ValueError:  # its window is full, or rounding has put the time before its last sample's
        return None
    return y if isinstance(y, tuple) else (y,)


def _stages(made: Filter) -> tuple[Filter, ...]:
    return getattr(made, "filters", (made,))
