"""A run of untimed samples through a window's taps, with the very results of one step after another."""

import math

from streamsmooth.kernels.polynomial.polyfit import dot
from streamsmooth.kernels.runtime.compiler import inline, keep_small
from streamsmooth.kernels.runtime.pointers import Pointer, as_words, shifted
from streamsmooth.kernels.runtime.protocol import COUNT, LAST_TICK, OUTPUT_TICK, OUTPUTS
from streamsmooth.kernels.windows.window import DELAY, DIVISOR, LENGTH, OLDEST, RING, TAPS, advance_plainly


@inline
def advance_run(plan: Pointer, state: Pointer, xs: Pointer, rows: int, out: Pointer) -> int:
    """`advance_plainly` for as many of `xs` as are finite and fit in the ring's lap; gives their number.

    They are all stored before any is read, since a vector load must wait for a store that it overlaps.
    """
    keep_small()
    if not advance_plainly(plan, state, xs[0], out):
        return 0
    n, oldest, outputs, run = as_words(plan)[LENGTH], as_words(state)[OLDEST], int(plan[OUTPUTS]), 1
    values, first_tick = shifted(state, RING + oldest), state[LAST_TICK]
    while run < rows and oldest + run <= n and math.isfinite(xs[run]):
        slot = shifted(values, n - 1 + run)
        slot[0], slot[n], slot[2 * n] = xs[run], first_tick + run, 1.0
        run += 1
    last_tick = first_tick + (run - 1)
    state[COUNT], state[LAST_TICK], state[OUTPUT_TICK] = last_tick + 1, last_tick, last_tick - plan[DELAY]
    as_words(state)[OLDEST] = oldest + run - 1
    for k in range(outputs):
        taps = shifted(plan, as_words(plan)[TAPS] + k * n)
        for i in range(1, run):
            total = dot(taps, shifted(values, i), n - 1) + taps[n - 1] * xs[i]
            out[i * outputs + k] = total / plan[DIVISOR] if plan[DIVISOR] > 1 else total
    return run
