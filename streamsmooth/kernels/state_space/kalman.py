"""A Kalman filter over the value and its derivatives, with fixed-lag smoothing.

Time is counted in bandwidths. The state is padded with zeros to SIZE, so that every loop has a constant
length. For each waiting instant and wanted order, the ring has an estimate, its variance, and its covariance
with the present state; each new sample corrects them all.
"""

import math

import numpy as np

from streamsmooth.kernels.runtime.compiler import helper, inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, on_stack, shifted, start_of
from streamsmooth.kernels.runtime.protocol import COUNT, LAST_TICK, READY, TICK_SECONDS
from streamsmooth.kernels.state_space.lagged import (
    DELAY,
    ENTRY_TICK,
    LAGGED_PLAN,
    LAGGED_STATE,
    LAST_VALUE,
    MOST_VALUE_VARIANCE,
    NOISE_COUNT,
    NOISE_VARIANCE,
    ORDER_COUNT,
    ORDERS,
    entry_of,
    flushed,
    is_due,
    learn_noise,
    slot_of,
    write_output,
)
from streamsmooth.values.arrays import Floats

SIZE = 5
_SQUARE = SIZE * SIZE
_BOTH = 2 * _SQUARE  # the transition matrix, then the covariance that the driving noise adds
_TERMS = 22  # of their Taylor series, which are then exact to rounding within SHORT_GAP

# The driving noise is DRIVE times the spacing of the samples. PER_SECOND has bandwidth^-order for each order.
STATES, DRIVE, SHORT_GAP, PER_SECOND = range(LAGGED_PLAN, LAGGED_PLAN + 4)
SERIES = PER_SECOND + SIZE
KALMAN_PLAN = SERIES + _TERMS * _BOTH

# TAKEN counts the samples since the last fresh start, of which the newest came at tick NEWEST. The FADED
# sums give their spacing and usual weight. Snapshots hold these slots and the ring as they stand.
FIRST_TICK, NEWEST, TAKEN, FADED_TIME, FADED_GAPS, FADED_COUNT, FADED_WEIGHT, MEAN = range(
    LAGGED_STATE, LAGGED_STATE + 8
)
COVARIANCE = MEAN + SIZE
KALMAN_STATE = COVARIANCE + _SQUARE
# An entry is its tick and a track for each order. After the ring come the last gap and its two matrices.
_ESTIMATE, _VARIANCE, _MOST_VARIANCE, _LINK = range(4)
TRACK_SIZE, CACHE_SIZE = _LINK + SIZE, 1 + _BOTH

_SETTLING = 5.0  # bandwidths; samples further back have little weight
_FORGETTING = 10.0  # bandwidths without a sample, after which the past says nothing and is dropped
_UNKNOWN = 1e9  # the variance of a derivative at the start: large enough not to bias, small enough to cancel
# A derivative is given once its variance is below this. A settled filter stays under a tenth of it, and
# samples that span only a sliver of the bandwidth stay above it.
_MOST_RATE_VARIANCE = 400.0
_MOSTLY_KNOWN = 1e-3  # of _UNKNOWN; above it, the starting guess of 0 would show in the estimate


def describe_model(plan: Floats, states: int, bandwidth: float, swing: float, damping: float) -> None:
    """Fill in the plan. `swing` is the natural frequency in radians a bandwidth."""
    change, series = np.zeros((SIZE, SIZE)), plan[SERIES:].reshape(_TERMS, 2, SIZE, SIZE)
    change[:states, :states] = np.eye(states, k=1)
    change[states - 1, states - 2 : states] = -(swing**2), -2 * damping * swing
    series[0, 0, :states, :states] = np.eye(states)
    series[1, 0], series[1, 1, states - 1, states - 1] = change, 1.0
    for term in range(2, _TERMS):
        series[term] = change @ series[term - 1] / term
        series[term, 1] += series[term, 1].T.copy()
    # With this drive, the spectrum of the model's signal meets that of the noise near 1 / bandwidth.
    plan[STATES], plan[DRIVE] = states, 1 + (2 * damping * swing) ** 2 + swing**4
    plan[SHORT_GAP] = 0.25 / (swing * max(2 * damping, 1)) if swing else _FORGETTING
    plan[PER_SECOND:SERIES] = bandwidth ** -np.arange(float(SIZE))


@inline
def _transform(matrix: Pointer, vector: Pointer) -> None:
    """vector = matrix vector"""
    a, b, c, d, e = vector[0], vector[1], vector[2], vector[3], vector[4]
    for i in range(SIZE):
        row = shifted(matrix, i * SIZE)
        vector[i] = row[0] * a + row[1] * b + row[2] * c + row[3] * d + row[4] * e


@inline
def _product(left: Pointer, right: Pointer, result: Pointer) -> None:
    for i in range(SIZE):
        for j in range(SIZE):
            total = 0.0
            for k in range(SIZE):
                total += left[i * SIZE + k] * right[k * SIZE + j]
            result[i * SIZE + j] = total


@helper
def _spread(matrices: Pointer, drive: float, covariance: Pointer) -> None:
    """covariance = F covariance F' + drive Q, for the two matrices F and Q. `covariance` may be Q."""
    half = on_stack(_SQUARE)
    _product(matrices, covariance, half)
    for i in range(SIZE):
        for j in range(SIZE):
            if j >= i:
                total = drive * matrices[_SQUARE + i * SIZE + j]
                for k in range(SIZE):
                    total += half[i * SIZE + k] * matrices[j * SIZE + k]
                covariance[i * SIZE + j] = covariance[j * SIZE + i] = total


@helper
def _discretise(plan: Pointer, gap: float, matrices: Pointer) -> None:
    """Sum the series for a short part of the gap, and double that part until it is the whole."""
    doublings, sums = 0, on_stack(_BOTH)
    while gap > plan[SHORT_GAP]:
        gap, doublings = gap / 2, doublings + 1
    for i in range(_BOTH):
        sums[i] = 0.0
    for term in range(_TERMS - 1, -1, -1):
        for i in range(_BOTH):
            sums[i] = sums[i] * gap + plan[SERIES + term * _BOTH + i]
    for i in range(_BOTH):
        matrices[i] = sums[i]
    for _ in range(doublings):
        _spread(matrices, 1.0, shifted(matrices, _SQUARE))
        _product(matrices, matrices, sums)
        for i in range(_SQUARE):
            matrices[i] = sums[i]


@inline
def _track(plan: Pointer, state: Pointer, slot: int, k: int) -> Pointer:
    return shifted(entry_of(plan, state, slot), 1 + k * TRACK_SIZE)


@inline
def _waiting(plan: Pointer, state: Pointer) -> int:
    """How many slots hold earlier instants that a new sample can still correct, the next one apart."""
    return int(min(state[COUNT], plan[DELAY] + 1)) if plan[DELAY] else 0


@inline
def _spacing(state: Pointer) -> float:
    return state[FADED_TIME] / state[FADED_GAPS] if state[FADED_GAPS] else 0.0


@inline
def _predict(plan: Pointer, state: Pointer, gap: float) -> None:
    cache = entry_of(plan, state, int(plan[DELAY]) + 1)
    matrices = shifted(cache, 1)
    if gap != cache[0]:
        cache[0] = gap
        _discretise(plan, gap, matrices)
    # Tying the drive to the spacing keeps the bandwidth the same at any sampling rate.
    drive = plan[DRIVE] * _spacing(state) * state[FADED_COUNT] / state[FADED_WEIGHT]
    _transform(matrices, shifted(state, MEAN))
    _spread(matrices, drive, shifted(state, COVARIANCE))
    for slot in range(_waiting(plan, state)):
        for k in range(int(plan[ORDER_COUNT])):
            _transform(matrices, shifted(_track(plan, state, slot, k), _LINK))


@inline
def _correct(plan: Pointer, state: Pointer, x: float, weight: float) -> bool:
    """Returns whether the state is still sound; an overflow would otherwise last for ever."""
    covariance, column = shifted(state, COVARIANCE), on_stack(SIZE)
    miss, precision = x - state[MEAN], 1 / (covariance[0] + 1 / weight)
    if not (math.isfinite(miss * miss) and precision > 0):
        return False
    for i in range(SIZE):
        column[i] = covariance[i]
    sound = True
    for i in range(SIZE):
        state[MEAN + i] = flushed(state[MEAN + i] + column[i] * precision * miss)
        for j in range(SIZE):
            covariance[i * SIZE + j] -= column[i] * column[j] * precision
        # The value's row and column again, in a form that does not cancel.
        covariance[i] = covariance[i * SIZE] = column[i] * precision / weight
        sound &= 0 <= covariance[i * SIZE + i] < math.inf
    for slot in range(_waiting(plan, state)):
        for k in range(int(plan[ORDER_COUNT])):
            track = _track(plan, state, slot, k)
            gain = track[_LINK] * precision
            track[_ESTIMATE] += gain * miss
            track[_VARIANCE] = max(track[_VARIANCE] - gain * track[_LINK], 0.0)
            for i in range(SIZE):
                track[_LINK + i] = flushed(track[_LINK + i] - gain * column[i])
    if state[TAKEN] >= plan[STATES]:  # earlier samples only fix the state
        learn_noise(state, miss * miss * precision)
    return sound


@inline
def _start_anew(plan: Pointer, state: Pointer, x: float, weight: float) -> None:
    for i in range(TAKEN, KALMAN_STATE):
        state[i] = 0.0
    state[MEAN] = x
    for i in range(int(plan[STATES])):
        state[COVARIANCE + i * SIZE + i] = (_UNKNOWN if i else 1.0) / weight
    for slot in range(_waiting(plan, state)):
        for k in range(int(plan[ORDER_COUNT])):
            for i in range(SIZE):
                _track(plan, state, slot, k)[_LINK + i] = 0.0


@inline
def _enter(plan: Pointer, state: Pointer, slot: int, tick: float) -> None:
    """Put the present estimates into the ring."""
    entry_of(plan, state, slot)[ENTRY_TICK] = tick
    usual = state[FADED_COUNT] / state[FADED_WEIGHT] if state[TAKEN] else 0.0
    for k in range(int(plan[ORDER_COUNT])):
        order, track = int(plan[ORDERS + k]), _track(plan, state, slot, k)
        most = MOST_VALUE_VARIANCE
        if order:
            most = _MOST_RATE_VARIANCE * plan[DRIVE]
            if state[FADED_TIME] > state[FADED_GAPS]:  # samples over a bandwidth apart leave more unknown
                most *= _spacing(state) ** (2 * (plan[STATES] - order))
            most = min(most, _MOSTLY_KNOWN * _UNKNOWN)
        track[_ESTIMATE] = state[MEAN + order] if state[TAKEN] else math.nan
        track[_VARIANCE], track[_MOST_VARIANCE] = state[COVARIANCE + order * SIZE + order], most * usual
        for i in range(SIZE):
            track[_LINK + i] = state[COVARIANCE + order * SIZE + i]


@inline
def _read(plan: Pointer, state: Pointer, slot: int, out: Pointer) -> None:
    noise = state[NOISE_VARIANCE] if state[NOISE_COUNT] else math.nan
    for k in range(int(plan[ORDER_COUNT])):
        track, unit = _track(plan, state, slot, k), plan[PER_SECOND + int(plan[ORDERS + k])]
        variance, most = track[_VARIANCE] * unit * unit, track[_MOST_VARIANCE] * unit * unit
        write_output(plan, state, k, track[_ESTIMATE] * unit, variance, most, noise, out)


def kalman_step(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> int:
    count, per_tick = int(state[COUNT]), state[TICK_SECONDS] * plan[PER_SECOND + 1]
    if count == 0:
        state[FIRST_TICK] = tick
    silence, gap = (tick - state[NEWEST]) * per_tick, (tick - state[LAST_TICK]) * per_tick
    if not max(silence, gap) <= _FORGETTING:
        state[TAKEN] = 0.0
    if state[TAKEN] and gap > 0:
        _predict(plan, state, gap)
    if weight:
        if state[TAKEN] and _correct(plan, state, x, weight):
            fade = 1 / (1 + silence / _SETTLING)
            state[FADED_TIME] = state[FADED_TIME] * fade + silence
            state[FADED_GAPS] = state[FADED_GAPS] * fade + 1
            state[FADED_COUNT] *= fade
            state[FADED_WEIGHT] *= fade
        else:
            _start_anew(plan, state, x, weight)
        state[FADED_COUNT] += 1
        state[FADED_WEIGHT] += weight
        state[TAKEN] += 1
        state[NEWEST] = tick
    _enter(plan, state, slot_of(plan, count), tick)
    settled = (tick - state[FIRST_TICK]) * per_tick >= _SETTLING
    state[READY] = 1.0 if settled and count >= plan[DELAY] else 0.0
    if is_due(plan, state, out):
        _read(plan, state, slot_of(plan, count - int(plan[DELAY])), out)
    return 1


@kernel
def read_waiting(plan: Floats, state: Floats, out: Floats) -> None:
    """out (rows, channels, outputs) gets the estimates for the newest samples; rows is 1 to delay."""
    rows, channels, outputs = out.shape
    for channel in range(channels):
        memory = shifted(start_of(state), channel * state.shape[1])
        last_value = memory[LAST_VALUE]
        for row in range(rows):
            slot = slot_of(start_of(plan), int(memory[COUNT]) - rows + row)
            _read(start_of(plan), memory, slot, shifted(start_of(out), (row * channels + channel) * outputs))
        memory[LAST_VALUE] = last_value
