"""Turning points of a noisy curve: where its derivative crosses zero, if the curve really turned."""

import math

import numpy as np
from numpy.typing import NDArray

from streamsmooth.kernels.runtime.compiler import kernel

Array = NDArray[np.float64]

# The state: the previous estimate, the noise level, the trend, and the best crossing of either sign.
_TIME, _VALUE, _SLOPE, _LEVEL, _RATE, _SPACING, _SEEN, _LOG_ERROR, _TREND, _FLOOR, _CEILING = range(11)
_TOP, _BOTTOM = 11, 15  # each: height, time, value, slope
STATE_SIZE = 19

_SETTLED, _NOISE_MEMORY = 5.0, 500.0  # samples
_ROUNDING = 1e-12


def new_state() -> Array:
    state = np.zeros(STATE_SIZE)
    state[[_TIME, _LEVEL]] = math.nan
    state[[_FLOOR, _TOP, _BOTTOM]] = -math.inf
    state[_CEILING] = math.inf
    return state


@kernel
def track_turns(
    state: Array,
    times: Array,
    fits: Array,
    order: int,
    threshold: float,
    prominence: float,
    shortfall: float,
    found: Array,
) -> int:
    """Follow derivative `order` (0 or 1) and write (sign, time, value, slope, confirming row) for each turn.

    A row of `fits` is three derivatives and their three standard errors. Each estimate has a band of
    `threshold` errors around it. The trend reverses once a band lies wholly beyond an earlier one, and the
    turn is the most extreme zero crossing of the next derivative in between. Judging by height, not by
    slope, also finds a peak that is far broader than the window. `shortfall` is the factor by which a
    geometric mean of standard errors is too low.
    """
    count = 0
    for i in range(len(times)):
        time, value, slope = times[i], fits[i, 0], fits[i, 1]
        level, rate, error = fits[i, order], fits[i, order + 1], fits[i, 3 + order]
        if not (math.isfinite(level) and math.isfinite(rate) and math.isfinite(error)):
            continue

        before = state[_RATE]
        if math.isfinite(state[_TIME]) and (before > 0.0 >= rate or before < 0.0 <= rate):
            sign = 1.0 if before > 0.0 else -1.0
            best, other = (_TOP, _BOTTOM) if before > 0.0 else (_BOTTOM, _TOP)
            share = before / (before - rate)
            height = sign * (state[_LEVEL] + share * (level - state[_LEVEL]))
            if height > state[best]:
                state[best] = height
                state[best + 1] = state[_TIME] + share * (time - state[_TIME])
                state[best + 2] = state[_VALUE] + share * (value - state[_VALUE])
                state[best + 3] = state[_SLOPE] + share * (slope - state[_SLOPE]) if order else 0.0
                if sign == state[_TREND]:
                    state[other] = -math.inf  # the next turn must come after this one
        if time > state[_TIME]:
            state[_SPACING] = time - state[_TIME]
        state[_TIME], state[_VALUE], state[_SLOPE] = time, value, slope
        state[_LEVEL], state[_RATE] = level, rate

        rounding = _ROUNDING * abs(level)
        if order:
            rounding += _ROUNDING * abs(value) / state[_SPACING] if state[_SPACING] > 0.0 else math.inf
        # One window's residuals can be small by chance, so its error is never taken below the recent
        # level. Where the curve clearly bends, large residuals are misfit and raise that level but little.
        if error > rounding:
            state[_SEEN] = min(state[_SEEN] + 1.0, _NOISE_MEMORY)
            excess = math.log(error) - state[_LOG_ERROR]
            if state[_SEEN] > _SETTLED and abs(fits[i, 2]) > 4.0 * fits[i, 5]:
                excess = min(excess, 0.5)
            state[_LOG_ERROR] += excess / state[_SEEN]
        if state[_SEEN] > 0.0:
            doubt = 1.0 + 9.0 / (state[_SEEN] + 2.0)  # few residuals so far: widen, as Student's t does
            error = max(error, doubt * shortfall * math.exp(state[_LOG_ERROR]))
        band = max(threshold * error, rounding, 0.5 * prominence)

        trend = state[_TREND]
        fell = trend >= 0.0 and level + band < state[_FLOOR]
        rose = trend <= 0.0 and level - band > state[_CEILING]
        if fell or rose:
            best = _TOP if fell else _BOTTOM
            if trend == 0.0:
                state[_TOP] = state[_BOTTOM] = -math.inf
            elif state[best] > -math.inf:
                found[count, 0] = trend
                for column in range(1, 4):
                    found[count, column] = state[best + column]
                found[count, 4] = i
                count += 1
            state[best] = -math.inf
            state[_TREND] = -1.0 if fell else 1.0
            state[_FLOOR], state[_CEILING] = -math.inf, math.inf
        state[_FLOOR] = max(state[_FLOOR], level - band)
        state[_CEILING] = min(state[_CEILING], level + band)
    return count
