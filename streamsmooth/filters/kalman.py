"""A damped state-space smoother."""

import math

import numpy as np

from streamsmooth.filters.base import arguments
from streamsmooth.filters.base.arguments import Deriv, Warmup
from streamsmooth.filters.base.lagged import LaggedFilter
from streamsmooth.kernels.state_space import kalman
from streamsmooth.registry import register
from streamsmooth.values import durations
from streamsmooth.values.arrays import Floats
from streamsmooth.values.durations import Duration
from streamsmooth.values.settings import flag, positive_number, whole_number

DAMPING = 0.7
LEAST_DAMPING, MOST_DAMPING = 0.01, 10.0
SHORTEST_PERIOD = 0.5  # bandwidths; a quicker swing would be smoothed away


@register("kalman")
class Kalman(LaggedFilter):
    """A Kalman filter whose state is the value and its derivatives up to `degree` (2 to 4).

    `bandwidth`, a duration or seconds, says how much to smooth: it is how far in time a sample's influence
    reaches, about an eighth of a comparable window. With n = degree + 1 and w = 2 pi / period, the model is

        x^(n) = -2 damping w x^(n-1) - w^2 x^(n-2) + white noise

    `period` is that of the signal's usual swings, and `damping` says how soon they die out: 0.05 rings and 1
    does not. Without a period, w is 0 and polynomials up to `degree` are followed exactly; with one, those up
    to degree - 2. The estimate describes the sample `delay` samples back. A step costs O(delay).

    >>> f = Kalman("2s", deriv=(0, 1))
    >>> f.process([0, 1, 9, 16, 36], t=[0, 1, 3, 4, 6])[-1].round(5).tolist()
    [36.0, 12.0]
    """

    _examples = (
        'kalman("2s")',
        'kalman("1.5s", degree=3, period="20s", damping=0.2, deriv=(0, 1, 2), delay=3, stderr=True)',
        'kalman("3s", degree=4, period="9s", deriv=1, warmup="nan")',
    )
    linear = True

    def __init__(
        self,
        bandwidth: Duration | float,
        degree: int = 2,
        *,
        period: Duration | float | None = None,
        damping: float = DAMPING,
        deriv: Deriv = 0,
        delay: int = 0,
        stderr: bool = False,
        dt: float | Duration = 1.0,
        warmup: Warmup = "fit",
        channels: int | None = None,
    ) -> None:
        self.bandwidth = durations.time_scale(bandwidth, "bandwidth")
        self.degree = whole_number("degree", degree, 2, kalman.SIZE - 1)
        self.period = None if period is None else durations.time_scale(period, "period")
        self.damping = positive_number("damping", damping)
        if not LEAST_DAMPING <= self.damping <= MOST_DAMPING:
            raise ValueError(f"damping must be from {LEAST_DAMPING:g} to {MOST_DAMPING:g}; got {damping!r}")
        if self.period is None and self.damping != DAMPING:
            raise ValueError(
                'damping says how soon swings die out, so it needs their period, as in period="2s"'
            )
        if self.period is not None and self.period < SHORTEST_PERIOD * self.bandwidth:
            raise ValueError(
                f"a bandwidth of {self.bandwidth:g} s smooths away a period of {self.period:g} s: "
                "to follow such swings, use about a tenth of the period"
            )
        settings = {
            "bandwidth": durations.as_text(self.bandwidth),
            "degree": self.degree,
            "period": self.period and durations.as_text(self.period),
            "damping": self.damping,
            **self._set_lag(delay, warmup),
        }
        orders = arguments.derivative_orders(deriv, self.degree)
        self._configure(settings, dt=dt, channels=channels, deriv=orders, stderr=flag("stderr", stderr))

        plan = self._new_plan(kalman.KalmanPlan, kalman.kalman_step)
        swing = math.tau * self.bandwidth / self.period if self.period else 0.0
        plan.describe_model(self.degree + 1, self.bandwidth, swing, self.damping)
        entry_size = kalman.KalmanEntry.size + len(self._orders) * kalman.Track.size
        self._start_lagged(plan, kalman.read_kalman, kalman.KalmanState.size, entry_size, kalman.LastGap.size)

    def settled_model(self, samples: int) -> tuple[Floats, Floats]:
        """The state's transition matrix and covariance after so many even samples. Time is in bandwidths."""
        probe, size = self.fresh(), self.degree + 1
        probe.process(np.zeros(samples))
        transition = kalman.LastGap(probe._state[0, self._ring.stop :]).matrices
        both = np.array([transition[: kalman.SIZE**2], kalman.KalmanState(probe._state).covariance])
        return tuple(both.reshape(2, kalman.SIZE, -1)[:, :size, :size])

    def _carry_on_from(self, old: "Kalman") -> None:
        """The state counts time in bandwidths."""
        self._require_same(old, "degree", "deriv", "delay")
        super()._carry_on_from(old)
        units = (self.bandwidth / old.bandwidth) ** np.arange(kalman.SIZE)
        for state in map(kalman.KalmanState, self._state):
            state.mean *= units
            state.covariance *= np.outer(units, units).ravel()
            state.faded_time /= units[1]
            for start in self._ring:
                for k, order in enumerate(self._orders):
                    track = kalman.Track(kalman.KalmanEntry(state.words[start:]).tracks, k)
                    track.estimate *= units[order]
                    track.variance *= units[order] ** 2
                    track.link *= units[order] * units
