"""Running a filter over a whole record, so that estimate i describes the instant of sample i."""

import numpy as np

from streamsmooth.analysis.tuning.candidates import WIDTHS_PER_BANDWIDTH
from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.lagged import MAX_DELAY
from streamsmooth.filters.base.windowed import WindowedFilter
from streamsmooth.filters.chain import Chain
from streamsmooth.values.arrays import Floats

_LEARNING = 30  # samples that stand for the window of a filter that learns its own bandwidth


def run_settled(made: Filter, values: Floats, times: Floats | None) -> Floats:
    """Like `run_aligned`, but estimates that a stream would give in warm-up come from the first window."""
    if isinstance(made, Chain):
        for stage in made.filters:
            values = run_settled(stage, values, times)
        return values
    estimates = run_aligned(made.fresh(), values, times)
    present = np.flatnonzero(np.isfinite(values))
    if not len(present):
        return estimates
    start = int(present[0])
    elapsed = np.arange(len(values) - start) * made.dt if times is None else times[start:] - times[start]
    length, early = _first_window(made, elapsed)
    if early > 0:
        window = {"window": length} if isinstance(made, WindowedFilter) else {}
        waiting = made._kind(**{**made._settings, **window, "delay": length - 1})
        rows = slice(start, start + length)
        head = run_aligned(waiting, values[rows], None if times is None else times[rows])[:early]
        np.copyto(estimates[start : start + len(head)], head, where=np.isfinite(head))
    return estimates


def _first_window(made: Filter, elapsed: Floats) -> tuple[int, int]:
    """How many samples the first full window has, and how many estimates come out before it is full."""
    if not isinstance(made, WindowedFilter):
        bandwidth = made._settings["bandwidth"] and getattr(made, "bandwidth")  # noqa: B009
        width = np.searchsorted(elapsed, WIDTHS_PER_BANDWIDTH * bandwidth) if bandwidth else _LEARNING
        length = min(int(width + made.delay), MAX_DELAY)
    elif isinstance(made.window, int):
        length = made.window
    else:
        length = int(np.searchsorted(elapsed, made.window))
        enough = length > made._settings.get("degree", 2)
        return length, int(np.searchsorted(elapsed, made.window - made.delay)) if enough else 0
    return length, length - 1 - int(made.delay)


def run_aligned(made: Filter, values: Floats, times: Floats | None) -> Floats:
    """A fresh filter's estimates for the instants of the samples."""
    if isinstance(made.delay, int) or made.delay == 0:
        return np.concatenate((made.estimates(values, times).values, made.final_estimates().values))[:, 0]
    # The output at t + delay describes t, so a missing sample is slipped in wherever none arrives then.
    if times is None:
        times = np.asarray(np.arange(len(values)) * made.dt, np.float64)
    if not len(times):
        return values.copy()
    due = times + made.delay
    rounding = 4 * np.spacing(np.abs(due).max() + made.delay)
    nearest = times[np.maximum(np.searchsorted(times, due + rounding, side="right") - 1, 0)]
    due = np.where(due - nearest <= rounding, nearest, due)
    extra = np.setdiff1d(due, times)
    order = np.argsort(np.concatenate((times, extra)), kind="stable")
    stream = np.concatenate((times, extra))[order]
    outputs = made.process(np.concatenate((values, np.full(len(extra), np.nan)))[order], stream)
    return outputs[np.searchsorted(stream, due, side="right") - 1]
