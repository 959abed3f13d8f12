"""Estimates for the start of a whole record, where a stream would still be warming up."""

import numpy as np

from streamsmooth.analysis.tuning.candidates import WIDTHS_PER_BANDWIDTH
from streamsmooth.filters.alignment import aligned
from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.lagged import MAX_DELAY
from streamsmooth.filters.base.windowed import WindowedFilter
from streamsmooth.filters.chain import Chain
from streamsmooth.values.arrays import Floats

_LEARNING = 30  # samples that stand for the window of a filter that learns its own bandwidth


def run_settled(made: Filter, values: Floats, times: Floats | None) -> Floats:
    """An estimate for each sample. Those that would come out in warm-up are read from the first window."""
    if isinstance(made, Chain):
        for stage in made.filters:
            values = run_settled(stage, values, times)
        return values
    estimates = aligned(made, values, times).values[:, 0]
    present = np.flatnonzero(np.isfinite(values))
    if not len(present):
        return estimates
    start = int(present[0])
    instants = np.arange(len(values)) * made.dt if times is None else times
    length, early = _first_window(made, np.asarray(instants[start:] - instants[start], np.float64))
    if early > 0:
        window = {"window": length} if isinstance(made, WindowedFilter) else {}
        waiting = made._kind(**{**made._settings, **window, "delay": length - 1})
        rows = slice(start, start + length)
        head = aligned(waiting, values[rows], None if times is None else times[rows]).values[:early, 0]
        np.copyto(estimates[start : start + len(head)], head, where=np.isfinite(head))
    return estimates


def _first_window(made: Filter, elapsed: Floats) -> tuple[int, int]:
    """How many samples the first full window has, and how many estimates come out before it is full."""
    if not isinstance(made, WindowedFilter):
        bandwidth = getattr(made, "bandwidth", None)
        width = np.searchsorted(elapsed, WIDTHS_PER_BANDWIDTH * bandwidth) if bandwidth else _LEARNING
        length = min(int(width + made.delay), MAX_DELAY)
    elif isinstance(made.window, int):
        length = made.window
    else:
        length = int(np.searchsorted(elapsed, made.window))
        enough = length > made._settings.get("degree", 2)
        return length, int(np.searchsorted(elapsed, made.window - made.delay)) if enough else 0
    return length, length - 1 - int(made.delay)
