"""The mean of a long window, and the mean in which each value counts for as long as it stood."""

import math

from streamsmooth.kernels.runtime.compiler import inline
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack
from streamsmooth.kernels.runtime.simd import LANES, load_before, total, zeros
from streamsmooth.kernels.samples import Samples, stretch
from streamsmooth.kernels.windows.split_sums import MEAN, TIME_WEIGHTED, Store, add_sample
from streamsmooth.kernels.windows.window import WindowPlan, WindowState


@inline
def mean_of(sums: Pointer, level: float) -> float:
    """From the smaller of the two sums, which has the smaller rounding error.

    A constant comes out exactly, and the mean of whole numbers is rounded once.
    """
    weight, from_level, from_zero = sums[0], sums[1], sums[2]
    if from_level == 0:
        return level if weight > 0 else math.nan
    whole = level * weight + from_level if abs(from_level) < abs(from_zero) else from_zero
    return whole / weight  # type: ignore[no-any-return]


def mean_from_sums(plan: WindowPlan, state: WindowState, out: Pointer) -> int:
    store, sums = Store(state.after_ring()), on_stack(3)
    store.add_up(MEAN, state.samples(0), state.first_number(), sums)
    out[0] = mean = mean_of(sums, store.level)
    return math.isfinite(mean) or sums[0] == 0


@inline
def _reach(plan: WindowPlan, last: float, at: float, seconds: float) -> float:
    """How far the window reaches back from its last tick. In a flush it shrinks from both sides."""
    span, delay = plan.duration / seconds, plan.delay_seconds / seconds
    if span == 0:
        return math.inf
    return span if at == last - delay else max(span - 2 * (delay - (last - at)), last - at)


@inline
def _weight_within(reach: float, samples: Samples, i: int) -> float:
    _, t, w, n = samples
    return w[i] * max(min(t[i + 1] - t[i], reach - (t[n - 1] - t[i + 1])), 0.0)  # type: ignore[no-any-return]


@inline
def mean_with_oldest(sums: Pointer, level: float, reach: float, samples: Samples) -> float:
    """The time-weighted mean, from the sums of all samples but the oldest and the newest."""
    x, _, w, n = samples
    level = level if sums[0] > 0 else x[0]
    if n > 1:
        add_sample(TIME_WEIGHTED, sums, x[0], _weight_within(reach, samples, 0), level, 0.0)
    if sums[0] == 0:  # no value has stood for any time yet, so it is the one that stands now
        return x[n - 1] if w[n - 1] > 0 else math.nan
    mean = mean_of(sums, level)
    return mean if math.isfinite(mean) and math.isfinite(sums[0]) else math.nan


def read_time_weighted(plan: WindowPlan, state: WindowState, skipped: int, at: float, out: Pointer) -> int:
    x, t, w, n = samples = state.samples(skipped)
    reach, sums, first = _reach(plan, t[n - 1], at, state.tick_seconds), on_stack(3), 0
    while first < n - 1 and _weight_within(reach, samples, first) == 0:
        first += 1
    level, weights, from_level, from_zero = x[first], zeros(), zeros(), zeros()
    for i in range(first + 1, n - 1, LANES):  # the start of the window cuts none of these
        stood = load_before(t, i + 1, n) - load_before(t, i, n - 1)
        weight, value = load_before(w, i, n - 1) * stood, load_before(x, i, n - 1)
        weights += weight
        from_level += weight * (value - level)
        from_zero += weight * value
    sums[0], sums[1], sums[2] = total(weights), total(from_level), total(from_zero)
    out[0] = mean_with_oldest(sums, level, reach, stretch(samples, first, n))
    return 1


def time_weighted_from_sums(plan: WindowPlan, state: WindowState, out: Pointer) -> int:
    """The oldest sample may count in part only, and the newest has not stood yet, so neither is stored."""
    (x, t, w, n), store, sums = state.samples(1), Store(state.after_ring()), on_stack(3)
    store.add_up(TIME_WEIGHTED, Samples(x, t, w, n - 1), state.first_number() + 1, sums)
    reach = _reach(plan, t[n - 1], state.output_tick, state.tick_seconds)
    out[0] = mean_with_oldest(sums, store.level, reach, state.samples(0))
    return 1
