"""The filters that are searched."""

from typing import NamedTuple

import numpy as np

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.loess import Loess
from streamsmooth.filters.lowess import Lowess
from streamsmooth.filters.savitzky_golay import SavitzkyGolay
from streamsmooth.filters.smoothing_spline import SmoothingSpline
from streamsmooth.values import durations
from streamsmooth.values.arrays import Floats

MAX_DEGREE = 6
# What a degree above 3, and each doubling of the delay, must gain in squared error to be worth having.
_DEGREE_HANDICAP, _DELAY_HANDICAP = 0.02, 0.002
WIDTHS_PER_BANDWIDTH = 8  # a spline is about as wide as a window of this many bandwidths


class Family(NamedTuple):
    name: str
    degree: int
    robust: bool = False


SPLINE = Family("spline", 3)


class Candidate(NamedTuple):
    """Width and delay count samples. With `by_time`, they are given to the filter as durations."""

    family: Family
    width: int
    delay: int
    by_time: bool = False

    def build(self, deriv: int, step: float, dt: float) -> Filter:
        """The filter for samples that are about `step` seconds apart."""
        name, degree, robust = self.family
        if self.family == SPLINE:
            bandwidth = float(f"{spline_bandwidth(self.width) * step:.3g}")
            return SmoothingSpline(bandwidth=bandwidth, deriv=deriv, delay=self.delay, dt=dt)
        window: int | str = self.width
        delay: int | str = "center" if 0 < 2 * self.delay == self.width - 1 else self.delay
        if self.by_time:
            # Half a step short, so that jitter does not decide whether the oldest sample is in the window.
            window = durations.as_text(float(f"{(self.width - 0.5) * step:.6g}"))
            delay = durations.as_text(float(f"{self.delay * step:.12g}"))
        if name == "savgol":
            return SavitzkyGolay(window, degree, deriv=deriv, delay=delay, dt=dt)
        return (Lowess if degree == 1 else Loess)(window, robust=robust, deriv=deriv, delay=delay, dt=dt)

    @property
    def handicap(self) -> float:
        """A factor on the squared error, so that of nearly equal filters the simplest is chosen."""
        doublings = float(np.log2(1 + self.delay))
        return 1 + _DEGREE_HANDICAP * max(self.family.degree - 3, 0) + _DELAY_HANDICAP * doublings

    @property
    def is_valid(self) -> bool:
        name, degree, robust = self.family
        if self.family == SPLINE:
            return self.width >= 2 and not self.by_time
        least = 2 * degree + 3 if robust else degree + 1 if name == "savgol" else degree + 3
        return self.width >= least and 2 * self.delay < self.width


def spline_bandwidth(width: int) -> float:
    return width / WIDTHS_PER_BANDWIDTH


def window_families(deriv: int) -> list[Family]:
    every = [Family("savgol", degree) for degree in range(MAX_DEGREE + 1)]
    return [family for family in (*every, Family("lowess", 1), Family("loess", 2)) if family.degree >= deriv]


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
