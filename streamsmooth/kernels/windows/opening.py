"""A step for plain streams alone, which compiles in a third of the time that the usual one takes."""

import math

from streamsmooth.kernels.polynomial.local_fit import DEGREE, HIGHEST, report
from streamsmooth.kernels.polynomial.power_sums import UNSAFE, fit_by_power_sums
from streamsmooth.kernels.runtime.compiler import keep_small
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack
from streamsmooth.kernels.runtime.protocol import COUNT, OUTPUT_TICK, OUTPUTS, READY, TICK_SECONDS, TIMED
from streamsmooth.kernels.windows.window import (
    CLEAN,
    DELAY,
    DURATION,
    FIRST_TICK,
    HELD,
    PLACEHOLDERS,
    WINDOW,
    is_hidden,
    samples,
    step_by_taps,
)


def opening_step(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> int:
    """`window_step` and `read_fit`, to the bit, for untimed samples of weight 1. It refuses any other."""
    keep_small()
    if step_by_taps(plan, state, x, tick, weight, out):
        return 1
    if state[TIMED] > 0 or weight != 1 or state[HELD] >= plan[WINDOW]:
        return 0
    values, t, w, n = samples(state)
    values[n], t[n], w[n] = x, tick, weight  # beyond the window until HELD says otherwise
    described, degree, derivatives = n - int(plan[DELAY]), min(int(plan[DEGREE]), n), on_stack(4)
    at = t[described] if described >= 0 else math.nan
    reached = -1
    if described >= 0:
        highest = int(plan[HIGHEST])
        reached = fit_by_power_sums(t, values, w, n + 1, degree, at, highest, plan[DURATION], derivatives)
    if reached == UNSAFE:
        return 0
    if state[COUNT] == 0:
        state[FIRST_TICK] = tick
    state[HELD], state[CLEAN] = n + 1, state[CLEAN] + 1
    state[PLACEHOLDERS] += described < 0
    state[OUTPUT_TICK], state[READY] = at, state[HELD] == plan[WINDOW]
    reached = -1 if is_hidden(plan, state, at) else reached
    report(plan, int(plan[OUTPUTS]), derivatives, reached, state[TICK_SECONDS], out)
    return 1
