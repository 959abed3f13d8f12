"""Reading a filter at an instant that no sample has reached, without changing it."""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike

from streamsmooth.filters.base.filter import Filter
from streamsmooth.filters.base.polynomial import PolynomialFilter
from streamsmooth.filters.base.settings import stages_of
from streamsmooth.filters.base.windowed import WindowedFilter
from streamsmooth.kernels.polynomial.later_stage import HOLE, OVERSHOOT
from streamsmooth.kernels.polynomial.local_fit import FitPlan
from streamsmooth.kernels.windows.window import read_many
from streamsmooth.values.arrays import Floats

# How far past its last sample a fit is tried, in spans of its samples. No line gets beyond the last.
_SPANS = 2.0 ** np.arange(-4, 11, 0.25)


def waits_for_samples(made: Filter) -> bool:
    """Whether some of its delay counts samples, so that the passing of time does not bring an estimate."""
    return any(isinstance(stage.delay, int) and stage.delay for stage in stages_of(made))


def estimates_at(made: Filter, time: float) -> tuple[float, ...] | None:
    """The outputs for `time` if no further sample comes, from a filter whose times are plain seconds.

    None means that its last outputs stand. Any delay must be in seconds, and have passed.
    """
    last = stages_of(made)[-1]  # with no new sample, the stages before it have nothing to pass on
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
            if carried := _carried_on(last, time):
                return carried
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


def _carried_on(fit: PolynomialFilter, time: float) -> tuple[float, ...] | None:
    """From the window as its last sample left it, or None if the filter's own step has to tell.

    A missing sample would push real ones out. In an outage a curve would swing, and leap whenever its
    degree is lowered. So the value runs on from the last sample along a line, as far as that can reach.
    """
    ticks = fit._held()[0, 1]
    first, last = ticks[[0, -1]]
    is_out = (time - last) * (len(ticks) - 1) > HOLE * (last - first) > 0
    if isinstance(fit.window, float) and not (is_out and time + fit.delay - last < fit.window):
        return None
    if not is_out:
        return tuple(_read_at(fit, FitPlan(fit._plan), [time])[0].tolist())
    line = FitPlan(fit._plan.copy())
    line.degree, line.highest = 1, min(line.highest, 1)
    start, now, end = _read_at(fit, line, [last, time, _furthest_reached(fit, line, first, last, time)])
    (own,) = _read_at(fit, FitPlan(fit._plan), [last])
    suffixes = np.array(fit.suffixes)
    return tuple(
        np.select([suffixes == "", suffixes == "_se"], [own + (end - start), np.fmax(own, end)], now).tolist()
    )


def _furthest_reached(fit: PolynomialFilter, line: FitPlan, first: float, last: float, time: float) -> float:
    ticks = last + (last - first) * _SPANS
    ticks, plan = ticks[: ticks.searchsorted(time) + 1], FitPlan(line.words.copy())
    plan.outputs, plan.order_count, plan.orders, plan.highest = 1, 1, [1], 1
    reached = np.isfinite(_read_at(fit, plan, ticks)).ravel().cumprod().sum()
    return min(time, ticks.item(reached - 1)) if reached else last


def _read_at(fit: PolynomialFilter, plan: FitPlan, ticks: ArrayLike) -> Floats:
    ticks = np.array(ticks)
    out = np.empty((len(ticks), len(fit._state), plan.outputs))
    read_many(plan.words, fit._state, np.zeros(len(ticks)), ticks, out)
    return out[:, 0]
