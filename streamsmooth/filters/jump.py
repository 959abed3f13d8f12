"""A filter that is smooth between steps and sharp at them."""

from streamsmooth.filters.base import arguments
from streamsmooth.filters.base.arguments import Deriv, Warmup
from streamsmooth.filters.base.lagged import LaggedFilter
from streamsmooth.kernels.state_space import jump
from streamsmooth.kernels.state_space.jump_history import JumpEntry
from streamsmooth.registry import register
from streamsmooth.values import durations
from streamsmooth.values.durations import Duration
from streamsmooth.values.settings import flag, positive_number

_LEAST_THRESHOLD = 2.0  # below it, plain noise would jump at every few samples


@register("jump")
class Jump(LaggedFilter):
    """Follows a level and its slope, and moves the level at once when a sample lies far from it.

    A sample is a jump if it misses the prediction by `threshold` standard deviations. The slope carries on
    across it, so `deriv=1` is the rate between steps. If the stream comes back within three samples, they
    were a spike and are forgotten; with a `delay` as long as the spike, it never shows.

    `noise` is the noise's standard deviation. `bandwidth`, a duration or seconds, is how far in time a
    sample's influence reaches between steps. Both are learnt from the stream unless they are given.
    A step costs O(delay).

    >>> f = Jump(deriv=(0, 1))
    >>> f.process([90, 80, 70, 60, 550, 540])[-2:].round(6).tolist()
    [[550.0, -10.0], [540.0, -10.0]]
    """

    _examples = (
        "jump()",
        "jump(deriv=(0, 1), delay=4, stderr=True)",
        'jump(noise=0.2, bandwidth="3s", threshold=3.0, deriv=1, warmup="nan")',
    )

    def __init__(
        self,
        *,
        noise: float | None = None,
        bandwidth: Duration | float | None = None,
        threshold: float = 4.0,
        deriv: Deriv = 0,
        delay: int = 0,
        stderr: bool = False,
        dt: float | Duration = 1.0,
        warmup: Warmup = "fit",
        channels: int | None = None,
    ) -> None:
        self.noise = None if noise is None else positive_number("noise", noise)
        self.bandwidth = None if bandwidth is None else durations.time_scale(bandwidth, "bandwidth")
        self.threshold = positive_number("threshold", threshold)
        if self.threshold < _LEAST_THRESHOLD:
            raise ValueError(
                f"threshold counts standard deviations and must be at least {_LEAST_THRESHOLD:g}; "
                f"got {threshold!r}"
            )
        settings = {
            "noise": self.noise,
            "bandwidth": self.bandwidth and durations.as_text(self.bandwidth),
            "threshold": self.threshold,
            **self._set_lag(delay, warmup),
        }
        orders = arguments.derivative_orders(deriv, 1)
        self._configure(settings, dt=dt, channels=channels, deriv=orders, stderr=flag("stderr", stderr))

        plan = self._new_plan(jump.JumpPlan, jump.jump_step, threshold=self.threshold)
        plan.noise, plan.bandwidth = self.noise or 0, self.bandwidth or 0
        self._start_lagged(plan, jump.read_jump, jump.JumpState.size, JumpEntry.size)

    def _carry_on_from(self, old: "Jump") -> None:
        self._require_same(old, "delay")
        super()._carry_on_from(old)
