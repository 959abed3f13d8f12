"""The smoothing spline of a stream: eliminate each new site, and substitute back through the last `delay`.

The state is a ring of delay + 1 entries, each a summary (see spline.py) and its tick. Sample n has entry
n % (delay + 1), so no index is stored.
"""

import math

from streamsmooth.kernels.runtime.compiler import inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, shifted, start_of
from streamsmooth.kernels.runtime.protocol import (
    COUNT,
    LAST_TICK,
    OUTPUT_TICK,
    OUTPUTS,
    PLAN_HEADER,
    READY,
    STATE_HEADER,
    TICK_SECONDS,
)
from streamsmooth.kernels.splines.spline import (
    NO_DATA,
    SUMMARY_SIZE,
    absorb,
    carry,
    end_point,
    load,
    retreat,
    save,
)
from streamsmooth.values.arrays import Floats

HIGHEST_ORDER = 2
# An interval's agility is AGILITY + AGILITY_PER_SECOND times its length. ORDERS lists the derivatives.
NOISE, AGILITY, AGILITY_PER_SECOND, DELAY, NAN_UNTIL_READY, ORDERS = range(PLAN_HEADER, PLAN_HEADER + 6)
SPLINE_PLAN = ORDERS + HIGHEST_ORDER + 1
ENTRY_TICK, ENTRY_SIZE = SUMMARY_SIZE, SUMMARY_SIZE + 1
_NEGLIGIBLE = 1e-290


@inline
def _entry(state: Pointer, slot: int) -> Pointer:
    return shifted(state, STATE_HEADER + slot * ENTRY_SIZE)


@inline
def _agility(plan: Pointer, gap: float) -> float:
    return plan[AGILITY] + plan[AGILITY_PER_SECOND] * gap  # type: ignore[no-any-return]


@inline
def _read_back(plan: Pointer, state: Pointer, slot: int, steps: int, out: Pointer, stride: int) -> float:
    """Write the outputs for the entry `steps` before `slot` to `out`, and return its tick.

    With a stride, those for each later entry follow at that distance.
    """
    entry = _entry(state, slot)
    newest, tick, second = load(entry, 0), entry[ENTRY_TICK], 0.0
    value, slope = end_point(newest)
    hidden = newest[2] == math.inf or (plan[NAN_UNTIL_READY] != 0 and state[READY] == 0)
    for left in range(steps, -1, -1):
        if stride or left == 0:
            for k in range(int(plan[OUTPUTS])):
                order = plan[ORDERS + k]
                result = value if order == 0 else slope if order == 1 else second
                out[left * stride + k] = math.nan if hidden or (order > 0 and newest[3] == 0) else result
        if left:
            slot = slot - 1 if slot else int(plan[DELAY])
            entry = _entry(state, slot)
            gap, tick = (tick - entry[ENTRY_TICK]) * state[TICK_SECONDS], entry[ENTRY_TICK]
            if gap > 0:
                value, slope, second, _ = retreat(load(entry, 0), gap, _agility(plan, gap), value, slope)
    return tick  # type: ignore[no-any-return]


def spline_step(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> int:
    count, delay = int(state[COUNT]), int(plan[DELAY])
    slot = count % (delay + 1) if delay else 0
    summary = NO_DATA
    if count:
        gap = (tick - state[LAST_TICK]) * state[TICK_SECONDS]
        summary = carry(load(_entry(state, slot - 1 if slot else delay), 0), gap, _agility(plan, gap))
    level, lever, spread, firmness, pull = summary = absorb(summary, x, weight, plan[NOISE])
    size = abs(level) + abs(pull) + lever + spread + firmness
    if not size < math.inf:  # no sample yet, or an overflow, which would otherwise last for ever
        summary = NO_DATA
    elif abs(pull) < _NEGLIGIBLE:  # a steady signal would decay into slow denormal numbers
        summary = (level if abs(level) > _NEGLIGIBLE else 0.0, lever, spread, firmness, 0.0)
    entry = _entry(state, slot)
    save(entry, 0, summary)
    entry[ENTRY_TICK] = tick
    state[READY] = 1.0 if count >= max(delay, 1) else 0.0
    if count >= delay:
        state[OUTPUT_TICK] = _read_back(plan, state, slot, delay, out, 0)
    else:
        state[OUTPUT_TICK] = math.nan
        for k in range(int(plan[OUTPUTS])):
            out[k] = math.nan
    return 1


@kernel
def read_newest(plan: Floats, state: Floats, out: Floats) -> None:
    """out (rows, channels, outputs) gets the estimates for the newest samples; rows is 1 to delay + 1."""
    rows, channels, outputs = out.shape
    slot = (int(state[0, COUNT]) - 1) % (int(plan[DELAY]) + 1)
    for channel in range(channels):
        row, results = (
            shifted(start_of(state), channel * state.shape[1]),
            shifted(start_of(out), channel * outputs),
        )
        _read_back(start_of(plan), row, slot, rows - 1, results, channels * outputs)
