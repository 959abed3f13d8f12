"""A window that is also kept in sorted order, for quantiles and the Hampel filter.

A step finds two places in the sorted run by bisection and moves what lies between them along by one.
"""

import math
from typing import Any

from numba import types

from streamsmooth.kernels.runtime.compiler import brief_kernel, inline, kernel, operation
from streamsmooth.kernels.runtime.pointers import Pointer, move
from streamsmooth.kernels.runtime.structs import Struct, floats
from streamsmooth.kernels.windows.window import TIME_ROUNDING, WindowPlan, WindowState
from streamsmooth.values.arrays import Floats


class SortedPlan(WindowPlan):
    quantile: float  # 0.5 for the median
    mad_limit: float  # a sample is kept within so many median absolute deviations of the median; 0 keeps none


class SortedRun(Struct):
    """After the ring: the samples that are present, in ascending order."""

    count: int
    values: Pointer = floats()

    def exchange(self, leaves: bool, old: float, enters: bool, new: float) -> None:
        values, n = self.values, self.count
        hole = _count_below(values, n, old) if leaves else n
        place = _count_below(values, n, new) if enters else n
        up = place > hole
        place -= up
        first = min(place, hole)
        move(values[first + 1 - up :], values[first + up :], abs(place - hole))
        if enters:
            values[place] = new
        self.count = n + enters - leaves

    def ranked_deviation(self, centre: float, rank: int) -> float:
        """The rank + 1 values nearest the centre are neighbours in the run, so bisection finds them."""
        values, low, choices = self.values, 0, self.count - rank - 1
        while choices > 0:
            half = choices >> 1
            too_low = centre - values[low + half] > values[low + half + rank + 1] - centre
            low = _either(too_low, low + choices - half, low)
            choices = half
        return max(centre - values[low], values[low + rank] - centre)  # type: ignore[no-any-return]


@operation(types.intp(types.boolean, types.intp, types.intp))
def _either(builder: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """A choice that LLVM must not turn into a branch, which noise would mispredict half of the time."""
    chosen = builder.select(condition, if_true, if_false)
    chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
    return chosen


@inline
def _count_below(values: Pointer, n: int, x: float) -> int:
    low = 0
    while n > 0:
        half = n >> 1
        low = _either(values[low + half] < x, low + n - half, low)
        n = half
    return low


@inline
def between(low: float, high: float, share: float) -> float:
    return low if low == high else (1 - share) * low + share * high


@inline
def _estimate(plan: SortedPlan, state: WindowState, at: float, described: int) -> float:
    """The output for tick `at`. With a window in samples, that is the tick of sample `described`."""
    run = SortedRun(state.after_ring())
    values, n = run.values, run.count
    if n == 0 or state.is_hidden(plan, at):
        return math.nan
    place = plan.quantile * (n - 1)
    below = int(place)
    median = between(values[below], values[below + (place > below)], place - below)
    if not plan.mad_limit:
        return median
    x, t, w, held = state.samples(0)
    if not plan.length:
        slack = TIME_ROUNDING * max(abs(t[held - 1]), abs(at))
        described = held - 1 if t[held - 1] <= at else _count_below(t, held, at + max(slack, 1e-300)) - 1
    if described < 0 or w[described] == 0:
        return median
    spread = run.ranked_deviation(median, n >> 1)
    if n & 1 == 0:
        spread = between(run.ranked_deviation(median, (n >> 1) - 1), spread, 0.5)
    return x[described] if abs(x[described] - median) <= plan.mad_limit * spread else median


def sorted_step(plan: SortedPlan, state: WindowState, x: float, tick: float, w: float, out: Pointer) -> int:
    state.make_room()
    values, _, weights, held = state.samples(0)
    # The only sample that sliding can overwrite.
    oldest, oldest_weight = (values[0], weights[0]) if held else (0.0, 0.0)
    if not state.slide(plan, x, tick, w):
        return 0
    run, expired = SortedRun(state.after_ring()), held + 1 - state.held
    for i in range(max(expired, 1) - 1, -1, -1):
        leaves = expired > 0 and (weights[i] if i else oldest_weight) > 0
        run.exchange(leaves, values[i] if i else oldest, i == 0 and w > 0, x)
    out[0] = _estimate(plan, state, state.output_tick, state.held - 1 - plan.delay)
    return 1


@brief_kernel
def gather_runs(states: Floats) -> None:
    """Fill each run from its ring, in no order, with a value that sorts last for a missing sample."""
    for channel in range(len(states)):
        state = WindowState(states, channel)
        (x, _, w, held), run, present = state.samples(0), SortedRun(state.after_ring()), 0
        for i in range(held):
            present += w[i] > 0
            run.values[i] = x[i] if w[i] > 0 else math.inf
        run.count = present


@kernel
def drain(plan: Floats, states: Floats, skipped: Floats, ticks: Floats, out: Floats) -> None:
    """out[i, channel] = the estimate for ticks[i], less the skipped[i] oldest samples. Spoils the state."""
    for channel in range(len(states)):
        state = WindowState(states, channel)
        x, _, w, held = state.samples(0)
        gone = 0
        for i in range(ticks.size):
            while gone < skipped[i]:
                SortedRun(state.after_ring()).exchange(w[gone] > 0, x[gone], False, 0.0)
                gone += 1
            out[i, channel, 0] = _estimate(SortedPlan(plan), state, ticks[i], held - ticks.size + i)
