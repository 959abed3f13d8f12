"""The smoothing spline of a stream: eliminate each new site, and substitute back through the last `delay`.

The state ends in a ring of delay + 1 entries, each a summary (see spline.py), its tick, and what the rule on
noise gain needs (see spline_gain.py). Sample n has entry n % (delay + 1), so no index is stored.
"""

import math

from streamsmooth.kernels.polynomial.noise_gain import MOST_GAIN, SLIVER
from streamsmooth.kernels.runtime.compiler import helper, inline, keep_apart, keep_small, kernel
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
    end_point,
    load,
    retreat,
    save,
)
from streamsmooth.kernels.splines.spline_gain import (
    NO_SCATTER,
    SCATTER_SIZE,
    absorb_both,
    carry_both,
    is_wild,
    load_scatter,
    rests_on_sliver,
    save_scatter,
)
from streamsmooth.values.arrays import Floats

HIGHEST_ORDER = 2
# An interval's agility is AGILITY + AGILITY_PER_SECOND times its length. ORDERS lists the derivatives.
# GAIN is the most at which a missing sample is bridged, once there is a value to hold instead.
NOISE, AGILITY, AGILITY_PER_SECOND, DELAY, NAN_UNTIL_READY, GAIN, ORDERS = range(PLAN_HEADER, PLAN_HEADER + 7)
SPLINE_PLAN = ORDERS + HIGHEST_ORDER + 1
# Of the samples that were present: the tick of the first, and the largest weight. REACH is the seconds that
# stand for a window in the rule for derivatives, or 0 if none is wanted.
FIRST_TICK, HEAVIEST, REACH, RING = range(STATE_HEADER, STATE_HEADER + 4)
# The entry of a missing sample has weight 0, and keeps the LAST_VALUE that was estimated at a present one.
ENTRY_TICK, WEIGHT, LAST_VALUE, SCATTER = range(SUMMARY_SIZE, SUMMARY_SIZE + 4)
ENTRY_SIZE = SCATTER + SCATTER_SIZE
_NEGLIGIBLE, _HUGE = 1e-290, 1e300
_TIME_SCALES = 4.0  # in the reach; samples further away have little weight
# A young stream cannot be asked to fill the reach, but it is held to this share of a stated bandwidth's.
_EARLY_SHARE = 1e-3


@inline
def _entry(state: Pointer, slot: int) -> Pointer:
    return shifted(state, RING + slot * ENTRY_SIZE)


@inline
def _agility(plan: Pointer, gap: float) -> float:
    return plan[AGILITY] + plan[AGILITY_PER_SECOND] * gap  # type: ignore[no-any-return]


@helper
def _note_heaviest(plan: Pointer, state: Pointer, tick: float, weight: float) -> None:
    """The time scale is the bandwidth; with p, it is the spacing below which the spline smooths."""
    keep_apart()
    if state[HEAVIEST] == 0:
        state[FIRST_TICK] = tick
    state[HEAVIEST], stiffness = weight, plan[NOISE] / (weight * _agility(plan, 1.0))
    for k in range(int(plan[OUTPUTS])):
        if plan[ORDERS + k]:
            state[REACH] = _TIME_SCALES * math.pow(stiffness, 1 / 4 if plan[AGILITY_PER_SECOND] else 1 / 3)


@inline
def _sliver(plan: Pointer, state: Pointer, tick: float) -> float:
    age = (tick - state[FIRST_TICK]) * state[TICK_SECONDS]
    least = _EARLY_SHARE * state[REACH] if plan[AGILITY_PER_SECOND] else 0.0
    return SLIVER * float(min(state[REACH], max(age, least)))


@inline
def _is_slack(plan: Pointer, state: Pointer, firmness: float) -> bool:
    """A quick test. The slope's squared gain is at most HEAVIEST / (NOISE * firmness)."""
    sliver = SLIVER * state[REACH]
    return bool(state[HEAVIEST] * sliver * sliver > 2 * plan[NOISE] * firmness)


@inline
def _is_in_doubt(plan: Pointer, state: Pointer, entry: Pointer) -> bool:
    return bool(entry[WEIGHT] == 0) or _is_slack(plan, state, load(entry, 0)[3])


@helper
def _restrain(plan: Pointer, state: Pointer, slot: int, steps: int, out: Pointer, stride: int) -> None:
    """Correct what `_read_back` gave: a wild value becomes the last one, and a wild derivative NaN."""
    keep_apart()
    later, scatter, entry = NO_DATA, NO_SCATTER, _entry(state, slot)
    sliver = _sliver(plan, state, entry[ENTRY_TICK])
    for left in range(steps, -1, -1):
        if (stride or left == 0) and _is_in_doubt(plan, state, entry):
            earlier, own, results = load(entry, 0), load_scatter(entry, SCATTER), shifted(out, left * stride)
            most = plan[GAIN] if earlier[2] < math.inf else MOST_GAIN
            wild = entry[WEIGHT] == 0 and is_wild(earlier, own, later, scatter, most)
            no_rate = wild or rests_on_sliver(earlier, own, later, scatter, sliver)
            for k in range(int(plan[OUTPUTS])):
                if plan[ORDERS + k]:
                    results[k] = math.nan if no_rate else results[k]
                elif wild and not math.isnan(results[k]):
                    results[k] = entry[LAST_VALUE] if earlier[2] < math.inf else math.nan
        if left:
            later, scatter = absorb_both(later, scatter, 0.0, entry[WEIGHT], plan[NOISE])
            slot, tick = slot - 1 if slot else int(plan[DELAY]), entry[ENTRY_TICK]
            entry = _entry(state, slot)
            gap = (tick - entry[ENTRY_TICK]) * state[TICK_SECONDS]
            later, scatter = carry_both(later, scatter, gap, _agility(plan, gap))


@inline
def _read_back(plan: Pointer, state: Pointer, slot: int, steps: int, out: Pointer, stride: int) -> float:
    """Write the outputs for the entry `steps` before `slot` to `out`, and return its tick.

    With a stride, those for each later entry follow at that distance.
    """
    keep_small()
    entry, newest_slot = _entry(state, slot), slot
    newest, tick, second = load(entry, 0), entry[ENTRY_TICK], 0.0
    value, slope = end_point(newest)
    hidden = newest[2] == math.inf or (plan[NAN_UNTIL_READY] != 0 and state[READY] == 0)
    seconds, left = state[TICK_SECONDS], steps + 1
    while left:
        left -= 1
        if stride or left == 0:
            for k in range(int(plan[OUTPUTS])):
                order = plan[ORDERS + k]
                result = value if order == 0 else slope if order == 1 else second
                out[left * stride + k] = math.nan if hidden or (order > 0 and newest[3] == 0) else result
        if left:
            slot = slot - 1 if slot else int(plan[DELAY])
            entry = _entry(state, slot)
            gap, tick = (tick - entry[ENTRY_TICK]) * seconds, entry[ENTRY_TICK]
            if gap > 0:
                value, slope, second, _ = retreat(load(entry, 0), gap, _agility(plan, gap), value, slope)
    if stride or _is_in_doubt(plan, state, entry):
        _restrain(plan, state, newest_slot, steps, out, stride)
    return tick  # type: ignore[no-any-return]


@helper
def _any_step(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> int:
    keep_apart()
    count, delay = int(state[COUNT]), int(plan[DELAY])
    slot = count % (delay + 1) if delay else 0
    if weight > state[HEAVIEST]:
        _note_heaviest(plan, state, tick, weight)
    summary, scatter, last_value = NO_DATA, NO_SCATTER, 0.0
    if count:
        gap = (tick - state[LAST_TICK]) * state[TICK_SECONDS]
        before = _entry(state, slot - 1 if slot else delay)
        if weight == 0:
            last_value = end_point(load(before, 0))[0] if before[WEIGHT] else before[LAST_VALUE]
        summary, scatter = carry_both(
            load(before, 0), load_scatter(before, SCATTER), gap, _agility(plan, gap)
        )
    summary, scatter = absorb_both(summary, scatter, x, weight, plan[NOISE])
    level, lever, spread, firmness, pull = summary
    size = abs(level) + abs(pull) + lever + spread + firmness + abs(last_value)
    if not size < math.inf:  # no sample yet, or an overflow, which would otherwise last for ever
        summary, scatter, last_value = NO_DATA, NO_SCATTER, 0.0
    elif abs(pull) < _NEGLIGIBLE:  # a steady signal would decay into slow denormal numbers
        summary = (level if abs(level) > _NEGLIGIBLE else 0.0, lever, spread, firmness, 0.0)
    entry = _entry(state, slot)
    save(entry, 0, summary)
    save_scatter(entry, SCATTER, scatter if scatter[0] + scatter[2] < math.inf else NO_SCATTER)
    entry[ENTRY_TICK], entry[WEIGHT], entry[LAST_VALUE] = tick, weight, last_value
    state[READY] = 1.0 if count >= max(delay, 1) else 0.0
    if count >= delay:
        state[OUTPUT_TICK] = _read_back(plan, state, slot, delay, out, 0)
    else:
        state[OUTPUT_TICK] = math.nan
        for k in range(int(plan[OUTPUTS])):
            out[k] = math.nan
    return 1


def spline_step(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> int:
    """`_any_step`, with a short cut for an ordinary sample and no delay."""
    entry = shifted(state, RING)
    if plan[DELAY] <= 0 < weight <= state[HEAVIEST]:
        gap = (tick - state[LAST_TICK]) * state[TICK_SECONDS]
        summary, scatter = carry_both(load(entry, 0), load_scatter(entry, SCATTER), gap, _agility(plan, gap))
        summary, scatter = absorb_both(summary, scatter, x, weight, plan[NOISE])
        level, lever, spread, firmness, pull = summary
        size = abs(level) + abs(pull) + lever + spread + firmness + scatter[0] + scatter[2]
        if (
            size < _HUGE
            and abs(pull) >= _NEGLIGIBLE
            and firmness > 0
            and not _is_slack(plan, state, firmness)
        ):
            save(entry, 0, summary)
            save_scatter(entry, SCATTER, scatter)
            entry[ENTRY_TICK], entry[WEIGHT], entry[LAST_VALUE] = tick, weight, 0.0
            state[READY], state[OUTPUT_TICK], (value, slope) = 1.0, tick, end_point(summary)
            k = 0
            while True:
                out[k] = value if plan[ORDERS + k] < 1 else slope if plan[ORDERS + k] < 2 else 0.0
                k += 1
                if k >= plan[OUTPUTS]:
                    return 1
    return _any_step(plan, state, x, tick, weight, out)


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
