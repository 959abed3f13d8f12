"""Reading a filter at an instant that no sample has reached, without changing it."""

import copy
import math

import numpy as np

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.polynomial import PolynomialFilter
from streamsmooth.filters.base.windowed import WindowedFilter
from streamsmooth.kernels.polynomial.later_stage import HOLE, OVERSHOOT
from streamsmooth.kernels.polynomial.local_fit import HIGHEST, ORDERS, STDERR
from streamsmooth.kernels.runtime.protocol import LAST_TICK, OUTPUTS
from streamsmooth.kernels.windows.window import read_many

# How far past its last sample a fit is tried, in spans of its samples. No line gets beyond the last.
_SPANS = 2.0 ** np.arange(-1, 11, 0.25)


def waits_for_samples(made: Filter) -> bool:
    """Whether some of its delay counts samples, so that the passing of time does not bring an estimate."""
    return any(isinstance(stage.delay, int) and stage.delay for stage in _stages(made))


def estimates_at(made: Filter, time: float) -> tuple[float, ...] | None:
    """The outputs for `time` if no further sample comes, from a filter whose times are plain seconds.

    None means that its last outputs stand. Any delay must be in seconds, and have passed.
    """
    last = _stages(made)[-1]  # with no new sample, the stages before it have nothing to pass on
    if isinstance(last, WindowedFilter) and last._follows_fit and last._samples:
        free = _read(last._as_stage(False)._resumed(last._save(), last._epoch), time)
        if free and _is_plain_continuation(last, time, free[last._orders.index(0)]):
            return free
    return _read(last, time)


def _read(last: Filter, time: float) -> tuple[float, ...] | None:
    counted = isinstance(last, WindowedFilter) and isinstance(last.window, int)
    if getattr(last, "weighting", None) == "time" and getattr(last, "window", 1) != 1:
        counted = False  # the newest value has stood until now; a window's last sample only marks its end
    if not getattr(last, "_tracker", None):
        if isinstance(last, PolynomialFilter) and last._extrapolates and last._samples:
            if counted or (last.ready and _is_running_dry(last, time)):
                return _carried_on(last, time)
        elif counted:
            return None
    try:
        y = copy.copy(last).step(math.nan, time + last.delay)
    except ValueError:  # its window is full, or rounding has put the time before its last sample's
        return None
    return y if isinstance(y, tuple) else (y,)


def _is_plain_continuation(stage: WindowedFilter, time: float, value: float) -> bool:
    """A later stage is kept within its samples in a gap, but the wait for the next sample is no gap."""
    values, ticks, weights = stage._held()[0]
    if not (weights.all() and (span := np.ptp(ticks))):
        return False
    beyond, overshoot = (time - ticks[-1]) / span, max(value - values.max(), values.min() - value)
    return bool(
        beyond * (len(ticks) - 1) <= HOLE and overshoot <= (OVERSHOOT + max(beyond, 0)) * np.ptp(values)
    )


def _is_running_dry(fit: PolynomialFilter, time: float) -> bool:
    """Whether silence fills most of a duration window. The few samples left in it would lose the trend."""
    return 0.5 * fit.window < time + fit.delay - fit._state.item(LAST_TICK) < fit.window


def _carried_on(fit: PolynomialFilter, time: float) -> tuple[float, ...]:
    """From the window as its last sample left it. A missing sample would push real ones out.

    Where the fit gives up its slope, the value would fall back. So it stands at the furthest that it got.
    """
    out = fit._new_output(2)
    read_many(fit._plan, fit._state, np.zeros(2), np.array([time, _furthest_reached(fit, time)]), out)
    is_value = [suffix in ("", "_se") for suffix in fit.suffixes]
    return tuple(np.where(is_value, out[1, 0], out[0, 0]).tolist())


def _furthest_reached(fit: PolynomialFilter, time: float) -> float:
    first, last = fit._held()[0, 1, [0, -1]]
    ticks = last + (last - first) * _SPANS
    ticks = ticks[: ticks.searchsorted(time) + 1]
    if len(ticks) == 1 or first == last:
        return time
    plan, rates = fit._plan.copy(), np.empty((len(ticks), 1, 1))
    plan[OUTPUTS], plan[STDERR], plan[HIGHEST], plan[ORDERS] = 1, False, 1, 1
    read_many(plan, fit._state, np.zeros(len(ticks)), ticks, rates)
    reached = np.isfinite(rates).ravel().cumprod().sum()
    return min(time, ticks.item(reached - 1)) if reached else time


def _stages(made: Filter) -> tuple[Filter, ...]:
    return getattr(made, "filters", (made,))
