"""A window that is also kept in sorted order, for the median and the Hampel filter.

After the ring, the state has a *run*: the number of present samples, then their values in ascending order.
A step finds two places in it by bisection and moves what lies between them along by one.
"""

import math
from typing import Any

from numba import types

from streamsmooth.kernels.runtime.compiler import brief_kernel, inline, keep_small, kernel, primitive
from streamsmooth.kernels.runtime.pointers import Pointer, move, shifted, start_of
from streamsmooth.kernels.runtime.protocol import OUTPUT_TICK, READY
from streamsmooth.kernels.windows.window import (
    CAPACITY,
    DELAY,
    HELD,
    NAN_UNTIL_READY,
    RING,
    RING_ROWS,
    TIME_ROUNDING,
    WINDOW,
    WINDOW_PLAN,
    make_room,
    samples,
    slide,
)
from streamsmooth.values.arrays import Floats

# A sample is kept if it lies within MAD_LIMIT median absolute deviations of the median; 0 keeps none.
MAD_LIMIT, SORTED_PLAN = range(WINDOW_PLAN, WINDOW_PLAN + 2)


@primitive
def _either(typing: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """A choice that LLVM must not turn into a branch, which noise would mispredict half of the time."""

    def emit(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        chosen = builder.select(*given)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return types.intp(types.boolean, types.intp, types.intp), emit


@inline
def _count_below(values: Pointer, n: int, x: float) -> int:
    low = 0
    while n > 0:
        half = n >> 1
        low = _either(values[low + half] < x, low + n - half, low)
        n = half
    return low


@inline
def _run(state: Pointer) -> Pointer:
    return shifted(state, RING + RING_ROWS * int(state[CAPACITY]))


@inline
def _exchange(run: Pointer, leaves: bool, old: float, enters: bool, new: float) -> None:
    values, n = shifted(run, 1), int(run[0])
    hole = _count_below(values, n, old) if leaves else n
    place = _count_below(values, n, new) if enters else n
    up = place > hole
    place -= up
    first = min(place, hole)
    move(values, first + 1 - up, first + up, abs(place - hole))
    if enters:
        values[place] = new
    run[0] = n + enters - leaves


@inline
def midpoint(low: float, high: float) -> float:
    return low if low == high else 0.5 * low + 0.5 * high


@inline
def _ranked_deviation(values: Pointer, n: int, centre: float, rank: int) -> float:
    """The rank + 1 values nearest the centre are neighbours in the run, so bisection finds them."""
    low, choices = 0, n - rank - 1
    while choices > 0:
        half = choices >> 1
        too_low = centre - values[low + half] > values[low + half + rank + 1] - centre
        low = _either(too_low, low + choices - half, low)
        choices = half
    return max(centre - values[low], values[low + rank] - centre)  # type: ignore[no-any-return]


@inline
def _estimate(plan: Pointer, state: Pointer, at: float, described: int) -> float:
    """The output for tick `at`. With a window in samples, that is the tick of sample `described`."""
    run = _run(state)
    values, n = shifted(run, 1), int(run[0])
    if n == 0 or math.isnan(at) or (plan[NAN_UNTIL_READY] and not state[READY]):
        return math.nan
    median = midpoint(values[(n - 1) >> 1], values[n >> 1])
    if not plan[MAD_LIMIT]:
        return median
    x, t, w, held = samples(state)
    if not plan[WINDOW]:
        slack = TIME_ROUNDING * max(abs(t[held - 1]), abs(at))
        described = held - 1 if t[held - 1] <= at else _count_below(t, held, at + max(slack, 1e-300)) - 1
    if described < 0 or w[described] == 0:
        return median
    spread = _ranked_deviation(values, n, median, n >> 1)
    if n & 1 == 0:
        spread = midpoint(_ranked_deviation(values, n, median, (n >> 1) - 1), spread)
    return x[described] if abs(x[described] - median) <= plan[MAD_LIMIT] * spread else median


def sorted_step(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> int:
    make_room(state)
    values, _, weights, held = samples(state)
    oldest, oldest_weight = values[0], weights[0]  # the only sample that sliding can overwrite
    if not slide(plan, state, x, tick, weight):
        return 0
    run, expired = _run(state), held + 1 - int(state[HELD])
    for i in range(max(expired, 1) - 1, -1, -1):
        leaves = expired > 0 and (weights[i] if i else oldest_weight) > 0
        _exchange(run, leaves, values[i] if i else oldest, i == 0 and weight > 0, x)
    out[0] = _estimate(plan, state, state[OUTPUT_TICK], int(state[HELD] - 1 - plan[DELAY]))
    return 1


@brief_kernel
def gather_runs(state: Floats) -> None:
    """Fill each run from its ring, in no order, with a value that sorts last for a missing sample."""
    keep_small()
    for channel in range(len(state)):
        row = shifted(start_of(state), channel * state.shape[1])
        (x, _, w, held), run, present = samples(row), _run(row), 0
        for i in range(held):
            present += w[i] > 0
            run[1 + i] = x[i] if w[i] > 0 else math.inf
        run[0] = present


@kernel
def drain(plan: Floats, state: Floats, skipped: Floats, ticks: Floats, out: Floats) -> None:
    """out[i, channel] = the estimate for ticks[i], less the skipped[i] oldest samples. Spoils the state."""
    for channel in range(len(state)):
        row = shifted(start_of(state), channel * state.shape[1])
        x, _, w, held = samples(row)
        gone = 0
        for i in range(ticks.size):
            while gone < skipped[i]:
                _exchange(_run(row), w[gone] > 0, x[gone], False, 0.0)
                gone += 1
            out[i, channel, 0] = _estimate(start_of(plan), row, ticks[i], held - ticks.size + i)
