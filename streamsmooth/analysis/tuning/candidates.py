"""The filters that are searched."""

import itertools
import math
from typing import NamedTuple

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.chain import Chain
from streamsmooth.filters.hampel import Hampel
from streamsmooth.filters.jump import Jump
from streamsmooth.filters.kalman import DAMPING, Kalman
from streamsmooth.filters.loess import Loess
from streamsmooth.filters.lowess import Lowess
from streamsmooth.filters.savitzky_golay import SavitzkyGolay
from streamsmooth.filters.smoothing_spline import SmoothingSpline
from streamsmooth.values import durations

MAX_DEGREE = 6
WIDTHS_PER_BANDWIDTH = 8  # a filter without a window is about as wide as a window of this many bandwidths
# What a degree above 3, and each doubling of the delay, must gain in squared error to be worth having.
_DEGREE_HANDICAP, _DELAY_HANDICAP = 0.02, 0.002
# The same for a Kalman filter, causal and delayed. It has more settings to fit to the accidents of a record,
# and on measured records its gain with a delay is seldom real.
_KALMAN_HANDICAPS = (0.03, 0.15)
_GUARD_HANDICAP = 0.15  # and for a second stage
_LONGEST_LAG = 200  # samples; a step of Kalman or Jump costs time in proportion to the delay

_GUARD_WINDOW = 7  # its median withstands three outliers in a row
NO_GUARD, GUARD_DELAYS = -1, (0, _GUARD_WINDOW // 2)
SPARSEST_GUARDED = 3 / _GUARD_WINDOW  # readings for each row; it takes two to outvote an outlier


class Family(NamedTuple):
    name: str
    degree: int
    robust: bool = False
    guard: int = NO_GUARD  # the delay of a Hampel filter that goes first

    @property
    def has_window(self) -> bool:
        return self.name not in ("spline", "kalman", "jump")


SPLINE, JUMP = Family("spline", 3), Family("jump", 1)


class Candidate(NamedTuple):
    """Width and delay count samples. With `by_time`, they are given to the filter as durations.

    A Jump of width 0 learns its bandwidth. `swing` is a Kalman filter's frequency in radians a bandwidth.
    """

    family: Family
    width: int
    delay: int
    by_time: bool = False
    swing: float = 0.0
    damping: float = DAMPING

    def build(self, deriv: int, step: float, dt: float) -> Filter:
        """The filter for samples that are about `step` seconds apart."""
        name, degree, robust, guard = self.family
        if guard != NO_GUARD:
            return Chain(Hampel(_GUARD_WINDOW, delay=guard, dt=dt), self.unguarded.build(deriv, step, dt))
        bandwidth = float(f"{self.bandwidth * step:.3g}")
        if name == "spline":
            return SmoothingSpline(bandwidth=bandwidth, deriv=deriv, delay=self.delay, dt=dt)
        if name == "jump":
            return Jump(bandwidth=bandwidth or None, deriv=deriv, delay=self.delay, dt=dt)
        if name == "kalman":
            period = float(f"{math.tau * bandwidth / self.swing:.3g}") if self.swing else None
            damping = self.damping if self.swing else DAMPING
            return Kalman(
                bandwidth, degree, period=period, damping=damping, deriv=deriv, delay=self.delay, dt=dt
            )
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
    def bandwidth(self) -> float:
        return self.width / WIDTHS_PER_BANDWIDTH

    def guarded(self, guard: int) -> "Candidate":
        return self._replace(family=self.family._replace(guard=guard), delay=self.delay + guard)

    @property
    def unguarded(self) -> "Candidate":
        delay = self.delay - max(self.family.guard, 0)
        return self._replace(family=self.family._replace(guard=NO_GUARD), delay=delay)

    @property
    def rejects_outliers(self) -> bool:
        return self.family.robust or self.family.guard != NO_GUARD or (self.family == JUMP and self.delay > 0)

    @property
    def handicap(self) -> float:
        """A factor on the squared error, so that of nearly equal filters the simplest is chosen."""
        name, degree, _, guard = self.family
        extra = _DEGREE_HANDICAP * max(degree - 3, 0) + _DELAY_HANDICAP * math.log2(1 + self.delay)
        if name == "kalman":
            extra += _KALMAN_HANDICAPS[self.delay > 0]
        return 1 + extra + _GUARD_HANDICAP * (guard != NO_GUARD)

    @property
    def is_valid(self) -> bool:
        name, degree, robust, guard = self.family
        if guard != NO_GUARD:
            return self.delay >= guard and not self.by_time and self.unguarded.is_valid
        if not self.family.has_window:
            affordable = name == "spline" or self.delay <= _LONGEST_LAG
            return (self.width >= 2 or name == "jump") and affordable and not self.by_time
        least = 2 * degree + 3 if robust else degree + 1 if name == "savgol" else degree + 3
        return self.width >= least and 2 * self.delay < self.width


def window_families(deriv: int) -> list[Family]:
    every = [Family("savgol", degree) for degree in range(MAX_DEGREE + 1)]
    return [family for family in (*every, Family("lowess", 1), Family("loess", 2)) if family.degree >= deriv]


def differences() -> list[Candidate]:
    """The shortest fits, which the screening cannot judge at a corner."""
    every = itertools.product((1, 2, 3), (2, 3, 4, 5), (0, 1, 2))
    return [Candidate(Family("savgol", degree), width, delay) for degree, width, delay in every]


def jumps(limit: int | None) -> list[Candidate]:
    """Those that are tried on a record with steps. Their error cannot be screened."""
    delays = sorted({0, 1, 2, 4, 8, 16, 32, min(limit or 0, _LONGEST_LAG)})
    return [Candidate(JUMP, width, delay) for delay in delays for width in (0, 16, 128)]
