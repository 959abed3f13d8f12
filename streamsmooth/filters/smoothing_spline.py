"""The cubic smoothing spline of a stream."""

import numbers
from typing import Any

import numpy as np

from streamsmooth.filters.base import arguments, snapshots
from streamsmooth.filters.base.arguments import Deriv, Warmup
from streamsmooth.filters.base.compiled import CompiledFilter
from streamsmooth.kernels.polynomial.noise_gain import MOST_GAIN
from streamsmooth.kernels.runtime.protocol import State
from streamsmooth.kernels.splines import spline_stream as stream
from streamsmooth.kernels.splines.spline import LEAST_NOISE
from streamsmooth.kernels.splines.spline_stream import Site, SplinePlan, SplineState
from streamsmooth.registry import register
from streamsmooth.values import durations
from streamsmooth.values.arrays import Floats
from streamsmooth.values.durations import Duration
from streamsmooth.values.settings import MAX_WINDOW, whole_number


@register("spline")
class SmoothingSpline(CompiledFilter):
    """Exactly the cubic smoothing spline f through all samples so far, read `delay` samples back.

    f minimises  p sum(w (x - f(t))^2) + (1 - p) integral(f''^2),  with t in seconds, as in `csaps`.
    `bandwidth`, a duration or seconds, says instead how far in time a sample's influence reaches,
    whatever the sampling rate. With neither, p is 1 / (1 + dt^3 / 9), which smooths lightly.

    Where missing samples would have it amplify the noise over five times, it gives its last value instead.
    Samples that span a sliver of its bandwidth give no derivative.
    There is no window: memory and the cost of a step are O(delay). The spline is straight at its
    newest end, so the second derivative is 0 at delay 0 and needs a delay of about three bandwidths.

    >>> f = SmoothingSpline(bandwidth="2s", deriv=(0, 1))
    >>> f.process([1, 3, 7], t=[0, 1, 3])[-1].round(9).tolist()
    [7.0, 2.0]
    """

    _examples = ("spline(0.3)", 'spline(bandwidth="2s", delay=4, deriv=(0, 1, 2))')
    _alternatives = "p", "bandwidth"
    linear = _extrapolates = True
    delay: int

    def __init__(
        self,
        p: float | None = None,
        *,
        bandwidth: Duration | float | None = None,
        deriv: Deriv = 0,
        delay: int = 0,
        dt: float | Duration = 1.0,
        warmup: Warmup = "fit",
        channels: int | None = None,
    ) -> None:
        if p is not None and bandwidth is not None:
            raise ValueError("give p or bandwidth, not both: each sets how much to smooth")
        self.p = None if p is None else _checked_p(p)
        self.bandwidth = None if bandwidth is None else durations.time_scale(bandwidth, "bandwidth")
        name = "a spline has no window, so delay counts samples and"
        self.delay = whole_number(name, delay, 0, MAX_WINDOW)
        self.warmup = arguments.warmup_mode(warmup)
        settings = {
            "p": self.p,
            "bandwidth": self.bandwidth and durations.as_text(self.bandwidth),
            "delay": self.delay,
            "warmup": self.warmup,
        }
        orders = arguments.derivative_orders(deriv, stream.HIGHEST_ORDER)
        self._configure(settings, dt=dt, channels=channels, deriv=orders)

        plan = self._new_plan(SplinePlan, stream.spline_step, gain=MOST_GAIN)
        if self.bandwidth is not None:
            # A roughness weight of bandwidth^4 / length on each interval offsets how densely samples lie.
            plan.noise, plan.agility_per_second = 1.0, self.bandwidth**-4
        elif self.p is not None:
            plan.noise, plan.agility = max(1 - self.p, LEAST_NOISE), self.p
        else:
            plan.noise, plan.agility = 1.0, 9 / min(max(self.dt, 1e-30), 1e30) ** 3
        self._start(plan, SplineState.size + (self.delay + 1) * Site.size)

    def _adapt_plan(self) -> None:
        SplinePlan(self._plan).gain = 1.0 if self._follows_fit else MOST_GAIN

    def _carry_on_from(self, old: "SmoothingSpline") -> None:
        self._require_same(old, "delay")
        super()._carry_on_from(old)
        for state in map(SplineState, self._state):
            state.heaviest = state.reach = 0.0  # so that the next sample works out the new time scale

    def _ring(self) -> tuple[Floats, list[int]]:
        """A view (channels, delay + 1, entry) of the ring, and the slots in use, oldest first."""
        count, size = self._samples, self.delay + 1
        ring = self._state[:, SplineState.size :].reshape(-1, size, Site.size)
        return ring, [n % size for n in range(max(count - size, 0), count)]

    def _pending_ticks(self) -> Floats:
        ring, slots = self._ring()
        return ring[0, slots[max(len(slots) - self.delay, 0) :], Site.place("tick")]

    def _read_pending(self, ticks: Floats, out: Floats) -> None:
        stream.read_newest(self._plan, self._state, out)

    def _save_memory(self) -> Floats:
        ring, slots = self._ring()
        return np.concatenate((ring[:, slots], self._state[:, State.size : SplineState.size]), axis=None)

    def _load_memory(self, saved: Floats) -> None:
        ring, slots = self._ring()
        entries = np.zeros((len(ring), len(slots), Site.size))
        overall, width = self._state[:, State.size : SplineState.size], Site.size
        if saved.size == entries.size + overall.size:
            saved, overall[:] = saved[: entries.size], saved[entries.size :].reshape(overall.shape)
            snapshots.require(np.isfinite(overall[:, :-1]).all() and (overall[:, 1:] >= 0).all())
        else:  # the first release's entries end after the tick; their samples count as sound
            width = Site.place("tick") + 1
        snapshots.require(saved.size == len(ring) * len(slots) * width)
        entries[..., Site.place("weight")] = 1.0
        entries[..., :width] = saved.reshape(len(ring), len(slots), width)
        level, lever, spread, firmness, pull, ticks, weight, *others = np.moveaxis(entries, 2, 0)
        snapshots.require(np.isfinite([level, lever, firmness, pull, ticks, weight, *others]).all())
        snapshots.require(
            (np.array([lever, spread, firmness, weight]) >= 0).all() and (ticks == ticks[0]).all()
        )
        snapshots.require(
            (ticks[:, 1:] >= ticks[:, :-1]).all() and (ticks[:, -1:] == State(self._state).last_tick).all()
        )
        ring[:, slots] = entries


def _checked_p(p: Any) -> float:
    if isinstance(p, bool) or not (isinstance(p, numbers.Real) and 0 <= float(p) <= 1):
        raise ValueError(f'p must be a number from 0 to 1, or give bandwidth="30s" instead; got {p!r:.60}')
    return float(p)
