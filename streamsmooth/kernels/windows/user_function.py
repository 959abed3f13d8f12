"""A user's function of the window: `call(t, x, n, out)` at FUNCTION_ADDRESS, which gives 0 if it raised.

The state has two scratch rows for the function's copy of the window, and one last slot. After a failure that
slot has the number of samples in the copy, the step returns 0, and the window is as it was.
"""

import math
from collections.abc import Callable
from typing import Any

from numba import carray, types

from streamsmooth.kernels.runtime.compiler import inline
from streamsmooth.kernels.runtime.pointers import FLOATS, Pointer, caller, on_stack, shifted
from streamsmooth.kernels.runtime.protocol import OUTPUT_TICK, READY, TICK_SECONDS
from streamsmooth.kernels.windows.window import (
    CAPACITY,
    CLEAN,
    NAN_UNTIL_READY,
    RING,
    RING_ROWS,
    WINDOW_PLAN,
    make_room,
    samples,
    slide,
)

FUNCTION_ADDRESS, FUNCTION_PLAN = WINDOW_PLAN, WINDOW_PLAN + 1
SCRATCH_ROWS = 2
FUNCTION = types.float64(types.float64[::1], types.float64[::1])
CALL = types.intp(FLOATS, FLOATS, types.intp, FLOATS)
_call = caller(CALL)


def over_pointers(function: Any) -> Callable[..., int]:
    def call(t: Pointer, x: Pointer, n: int, out: Pointer) -> int:
        out[0] = function(carray(t, n), carray(x, n))
        return 1

    return call


@inline
def _copy_present(state: Pointer, times: Pointer, values: Pointer) -> int:
    x, t, w, n = samples(state)
    seconds = state[TICK_SECONDS]
    if state[CLEAN] >= n:
        for i in range(n):
            times[i] = t[i] * seconds
        for i in range(n):
            values[i] = x[i]
        return n
    present = 0
    for i in range(n):
        times[present], values[present] = t[i] * seconds, x[i]
        present += w[i] > 0
    return present


def function_step(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> int:
    capacity = int(state[CAPACITY])
    times = shifted(state, RING + RING_ROWS * capacity)
    values, failure = shifted(times, capacity), shifted(times, SCRATCH_ROWS * capacity)
    failure[0] = 0

    # Sliding changes only the header and the slot after the end of each row.
    make_room(state)
    header = on_stack(RING)
    for i in range(RING):
        header[i] = state[i]
    xs, ticks, weights, end = samples(state)
    displaced = xs[end], ticks[end], weights[end]
    if not slide(plan, state, x, tick, weight):
        return 0

    out[0] = math.nan
    if math.isnan(state[OUTPUT_TICK]) or (plan[NAN_UNTIL_READY] and not state[READY]):
        return 1
    present = _copy_present(state, times, values)
    if present == 0 or _call(shifted(plan, FUNCTION_ADDRESS), (times, values, present, out)):
        return 1
    failure[0] = _copy_present(state, times, values)  # the function may have written to its copy
    xs[end], ticks[end], weights[end] = displaced
    for i in range(RING):
        state[i] = header[i]
    return 0
