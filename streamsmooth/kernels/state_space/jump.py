"""A level and its slope, smooth between jumps.

A bank of lines, from quick to slow, follows the samples, and is averaged by how well each has predicted
them. A sample far from the prediction moves every line to it. The bank from before is kept for a few
samples, and is put back if the stream returns to it.
"""

import math

from streamsmooth.kernels.runtime.compiler import helper, inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, move, on_stack, shifted, start_of
from streamsmooth.kernels.runtime.protocol import COUNT, READY, TICK_SECONDS
from streamsmooth.kernels.state_space.jump_history import (
    BEND,
    DEAD,
    ENTRY_DRIVE,
    ENTRY_LINE,
    ENTRY_MARK,
    ENTRY_SAMPLE,
    ENTRY_SPACING,
    ENTRY_USUAL,
    ENTRY_WEIGHT,
    JUMP,
    erase,
    read_back,
    revise,
    set_apart,
)
from streamsmooth.kernels.state_space.jump_noise import (
    NOISE_STATE,
    READING,
    least_variance,
    note_error,
    note_reading,
    replace_noise,
)
from streamsmooth.kernels.state_space.jump_start import (
    FIRST,
    MEAN_SQUARE,
    MISSES,
    OPENING,
    SPARE_SIZE,
    spare_wins,
)
from streamsmooth.kernels.state_space.lagged import (
    DELAY,
    ENTRY_TICK,
    LAGGED_PLAN,
    LAST_VALUE,
    NOISE_COUNT,
    NOISE_VARIANCE,
    entry_of,
    is_due,
    slot_of,
)
from streamsmooth.kernels.state_space.lines import (
    DETERMINANT,
    LEVEL,
    LEVEL_VARIANCE,
    LINE_SIZE,
    SLOPE,
    SLOPE_VARIANCE,
    UNKNOWN_SLOPE,
    copy_line,
    correct,
    move_to,
    predict,
    squared_miss,
    turn_to,
)
from streamsmooth.values.arrays import Floats

# NOISE and BANDWIDTH are 0 where they are to be learnt.
THRESHOLD, NOISE, BANDWIDTH, JUMP_PLAN = range(LAGGED_PLAN, LAGGED_PLAN + 4)

_LINES, _QUICKEST = 11, 0.5  # the bandwidths double from half a sample to 512 samples
_NEXT_DRIVE = 1 / 16  # which doubles the bandwidth
_BANK_SIZE = _LINES * LINE_SIZE

# Snapshots hold these slots and the ring, so their meaning is fixed.
# TAKEN samples have come, the newest at tick NEWEST, SPACING seconds apart and with this USUAL_WEIGHT.
TAKEN, NEWEST, SPACING, LONGEST_GAP, USUAL_WEIGHT = range(NOISE_STATE, NOISE_STATE + 5)
# The last RUN samples, from number RUN_START on, were jumps (negative: downwards). BEFORE is the bank as it
# was without the jump of sample DOUBT_START, at BEFORE_TICK. DOUBT more samples may still go back to it.
RUN, RUN_START, DOUBT, DOUBT_START, BEFORE_TICK = range(USUAL_WEIGHT + 1, USUAL_WEIGHT + 6)
# Page's sums of the errors above and below the prediction, each followed by the sample at which it left 0.
ABOVE, BELOW, SCORES = range(BEFORE_TICK + 1, BEFORE_TICK + 6, 2)
SHARES = SCORES + _LINES
BANK = SHARES + _LINES
BEFORE = BANK + _BANK_SIZE
SPARE = BEFORE + _BANK_SIZE
JUMP_STATE = SPARE + SPARE_SIZE

_LONGEST_SPIKE = 3  # samples; a longer run of jumps in one direction is a new slope
_SCORE_FADE = 1 - 1 / 200  # the lines are judged on about this many samples
_LOST = 24.0  # times the noise variance; a line that far behind the best has a share of under 1e-5
# Page's test finds steps too small for one sample to show. Errors count beyond the slack, in standard
# deviations, and noise alone reaches the limit about once in 100,000 samples.
_SLACK, _PAGE_LIMIT = 0.75, 7.0
_FEW_ERRORS = 7.0  # the threshold rises by this over the number of errors seen, about as Student's t does
_UNINFORMED = 1e6  # a prediction with this many times a sample's variance says nothing about the noise
_VAGUE = 100.0  # times the variance of a sample
_SPACING_MEMORY = 64.0  # samples
_OUTAGE = 4.0  # times the longest recent gap; the spacing counts no more than this of a gap
_LIFETIME = 50.0  # spacings without a sample, after which the sensor is taken to be dead
_BLIND = 5  # so few samples before a new start cannot show a slope of their own, if one of them is a spike
_WARM_UP = 10  # samples, after which the noise is known well enough to see a jump of ten times its size


@inline
def _line(state: Pointer, bank: int, index: int) -> Pointer:
    return shifted(state, bank + index * LINE_SIZE)


@inline
def _first_drive(plan: Pointer, state: Pointer) -> float:
    """What gives the quickest line its bandwidth, in the sense of a smoothing spline's."""
    square = max(plan[BANDWIDTH], _QUICKEST * state[SPACING]) ** 2
    return state[SPACING] / square / (square * state[USUAL_WEIGHT]) if square else 0.0


@helper
def _blend(state: Pointer, bank: int, line: Pointer) -> None:
    # Levels are averaged as differences from one of them, so that equal levels give exactly that level.
    totals, anchor = on_stack(LINE_SIZE), state[bank + LEVEL]
    for i in range(LINE_SIZE):
        totals[i] = 0.0
    for index in range(_LINES):
        for i in range(LINE_SIZE):
            totals[i] += state[SHARES + index] * (
                _line(state, bank, index)[i] - (anchor if i == LEVEL else 0.0)
            )
    totals[LEVEL] += anchor
    copy_line(totals, line)


@helper
def _predict_bank(plan: Pointer, state: Pointer, gap: float) -> None:
    drive = _first_drive(plan, state)
    for index in range(_LINES):
        predict(_line(state, BANK, index), gap, drive)
        drive *= 1.0 if plan[BANDWIDTH] else _NEXT_DRIVE


@helper
def _usual_drive(plan: Pointer, state: Pointer) -> float:
    """The geometric mean of the drives, by the lines' shares."""
    index = 0.0
    for each in range(0 if plan[BANDWIDTH] else _LINES):
        index += each * state[SHARES + each]
    return _first_drive(plan, state) * math.exp(math.log(_NEXT_DRIVE) * index)


@inline
def _noise_variance(plan: Pointer, state: Pointer) -> float:
    return plan[NOISE] ** 2 if plan[NOISE] else max(state[NOISE_VARIANCE], least_variance(state))


@inline
def _known_variance(plan: Pointer, state: Pointer) -> float:
    return _noise_variance(plan, state) if plan[NOISE] or state[NOISE_COUNT] else math.nan


@inline
def _start_anew(state: Pointer, x: float, weight: float) -> None:
    for i in range(TAKEN, JUMP_STATE):
        state[i] = 0.0
    state[USUAL_WEIGHT], state[READING] = weight, x
    for index in range(_LINES):
        state[SHARES + index], _line(state, BANK, index)[SLOPE_VARIANCE] = 1 / _LINES, UNKNOWN_SLOPE / weight
        move_to(_line(state, BANK, index), x, 1 / weight)


@inline
def _note_arrival(state: Pointer, gap: float, weight: float) -> None:
    counted = min(gap, _OUTAGE * state[LONGEST_GAP]) if state[LONGEST_GAP] else gap
    state[SPACING] += (counted - state[SPACING]) / min(state[TAKEN], _SPACING_MEMORY)
    state[LONGEST_GAP] = max(gap, state[LONGEST_GAP] * _SCORE_FADE)
    state[USUAL_WEIGHT] += (weight - state[USUAL_WEIGHT]) / min(state[TAKEN] + 1, _SPACING_MEMORY)


@helper
def _smooth(state: Pointer, x: float, variance: float, spread: float, noise: float) -> None:
    """Score each line by its error, which has `spread` times the variance `noise`, and correct it."""
    best, scale = 0, 1 / (spread * noise)
    for index in range(_LINES):
        line = _line(state, BANK, index)
        state[SCORES + index] = _SCORE_FADE * state[SCORES + index] + (x - line[LEVEL]) ** 2 * scale
        best = index if state[SCORES + index] < state[SCORES + best] else best
        correct(line, x, variance)
    least, total = state[SCORES + best], 0.0
    for index in range(_LINES):
        behind = min(state[SCORES + index] - least, _LOST)
        if behind == _LOST and index > best:  # a slow line would take long to find its way back by itself
            copy_line(_line(state, BANK, best), _line(state, BANK, index))
            behind = _LOST / 2
        state[SCORES + index], state[SHARES + index] = (
            behind,
            math.exp(-behind / 2) if behind < _LOST else 0.0,
        )
        total += state[SHARES + index]
    for index in range(_LINES):
        state[SHARES + index] *= 1 / total


@inline
def _creeping_step(state: Pointer, error: float) -> float:
    """Add an error, in standard deviations, to Page's test. Returns the sample where a step began, or -1."""
    began = -1.0
    for side, excess in ((ABOVE, error - _SLACK), (BELOW, -error - _SLACK)):
        if state[side] == 0:
            state[side + 1] = state[COUNT]
        state[side] = max(state[side] + excess, 0.0)
        began = state[side + 1] if state[side] > _PAGE_LIMIT else began
    return began


@helper
def _jump(
    plan: Pointer, state: Pointer, x: float, variance: float, gap: float, way: float, tick: float
) -> int:
    """Move the bank to a sample far above (`way` 1) or below (-1) it. Returns the sample's mark."""
    if state[RUN] == 0 or state[DOUBT] == 0:
        move(state, BEFORE, BANK, _BANK_SIZE)
        state[BEFORE_TICK], state[DOUBT], state[DOUBT_START] = tick, _LONGEST_SPIKE, state[COUNT]
    if state[RUN] * way <= 0:
        state[RUN], state[RUN_START] = 0.0, state[COUNT]
    state[RUN] += way
    state[ABOVE] = state[BELOW] = 0.0
    if abs(state[RUN]) > _LONGEST_SPIKE and gap > 0:
        for index in range(_LINES):
            turn_to(_line(state, BANK, index), x, variance, gap)
        revise(plan, state, state[RUN_START], BEND)
        state[RUN] = state[DOUBT] = 0.0
        return 0
    for index in range(_LINES):
        move_to(_line(state, BANK, index), x, variance)
    return JUMP


@helper
def _undo_spike(plan: Pointer, state: Pointer, x: float, variance: float, tick: float, most: float) -> bool:
    """Put the earlier bank back if the sample's squared error from it is below `most`."""
    before, line = on_stack(LINE_SIZE), on_stack(LINE_SIZE)
    gap, drive = (tick - state[BEFORE_TICK]) * state[TICK_SECONDS], _usual_drive(plan, state)
    _blend(state, BEFORE, before)
    copy_line(before, line)
    predict(line, gap, drive)
    # A vague prediction, as across a long gap, fits any sample and so shows no return.
    if not (squared_miss(line, x, variance) < most and line[LEVEL_VARIANCE] < _VAGUE * variance):
        return False
    move(state, BANK, BEFORE, _BANK_SIZE)
    _predict_bank(plan, state, gap)
    erase(plan, state, state[DOUBT_START], before, state[BEFORE_TICK], drive)
    state[DOUBT] = 0.0
    return True


@helper
def _start_from_spare(plan: Pointer, state: Pointer) -> None:
    spare = shifted(state, SPARE)
    for index in range(_LINES):
        copy_line(spare, _line(state, BANK, index))
        state[SCORES + index], state[SHARES + index] = 0.0, 1 / _LINES
    state[RUN] = state[DOUBT] = state[ABOVE] = state[BELOW] = 0.0
    replace_noise(state, spare[MEAN_SQUARE], spare[MISSES])
    if spare[FIRST] - (state[COUNT] - state[TAKEN]) <= _BLIND:
        set_apart(plan, state, state[COUNT] - state[TAKEN], spare[FIRST])
    else:
        revise(plan, state, spare[FIRST], BEND)
    spare[FIRST] = 0.0


@helper
def _take(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, line: Pointer) -> int:
    """Bring the bank up to a sample, and return its mark. `line` is scratch space."""
    gap, variance = (tick - state[NEWEST]) * state[TICK_SECONDS], 1 / weight
    is_copy = gap == 0 and x == state[READING]  # a reading sent again says nothing about the noise
    _note_arrival(state, gap, weight)
    _predict_bank(plan, state, gap)
    _blend(state, BANK, line)
    square, noise, limit = squared_miss(line, x, variance), _noise_variance(plan, state), plan[THRESHOLD] ** 2
    if not plan[NOISE]:
        limit *= (1 + _FEW_ERRORS / state[NOISE_COUNT]) ** 2
    if state[DOUBT] > 0:
        state[DOUBT] -= 1
        if _undo_spike(plan, state, x, variance, tick, min(square, limit * noise)):
            _blend(state, BANK, line)
            square = squared_miss(line, x, variance)
    miss, spread = x - line[LEVEL], line[LEVEL_VARIANCE] + variance
    is_jump = square > limit * noise
    shows_noise = spread < _UNINFORMED * variance and not is_copy
    if shows_noise:
        note_error(state, square, is_jump)
    note_reading(state, x)
    if state[TAKEN] <= OPENING and shows_noise and not plan[NOISE]:
        spare = shifted(state, SPARE)
        if is_jump:
            spare[FIRST] = 0.0
        elif spare_wins(spare, state[COUNT], x, variance, gap, square, state[NOISE_VARIANCE]):
            _start_from_spare(plan, state)
            return 0
    if is_jump:
        return _jump(plan, state, x, variance, gap, math.copysign(1.0, miss), tick)
    state[RUN] = 0.0
    noise = _noise_variance(plan, state)
    _smooth(state, x, variance, spread, noise)
    began = _creeping_step(state, miss / math.sqrt(spread * noise)) if shows_noise else -1.0
    if began < 0:
        return 0
    state[ABOVE] = state[BELOW] = 0.0
    for index in range(_LINES):
        move_to(_line(state, BANK, index), x, variance)
    revise(plan, state, began, JUMP)
    return JUMP if began == state[COUNT] else 0


def jump_step(plan: Pointer, state: Pointer, x: float, tick: float, weight: float, out: Pointer) -> int:
    count = int(state[COUNT])
    entry = entry_of(plan, state, slot_of(plan, count))
    line, mark = shifted(entry, ENTRY_LINE), 0
    if weight:
        if state[TAKEN]:
            mark = _take(plan, state, x, tick, weight, line)
            _blend(state, BANK, line)
        if not (state[TAKEN] and math.isfinite((line[LEVEL] - x) ** 2 + line[SLOPE] + line[DETERMINANT])):
            _start_anew(state, x, weight)  # at the first sample, or after an overflow
            _blend(state, BANK, line)
            mark = BEND
        state[TAKEN] += 1
        state[NEWEST] = tick
    else:
        _blend(state, BANK, line)
    drive = _usual_drive(plan, state) if state[TAKEN] and (plan[DELAY] or not weight) else 0.0
    if not weight:
        silence = (tick - state[NEWEST]) * state[TICK_SECONDS]
        predict(line, silence, drive)
        alive = silence <= _LIFETIME * state[SPACING] if state[SPACING] else count <= _LIFETIME
        mark = 0 if alive and state[TAKEN] else DEAD
    entry[ENTRY_TICK], entry[ENTRY_SAMPLE], entry[ENTRY_WEIGHT] = tick, x, weight
    entry[ENTRY_MARK], entry[ENTRY_DRIVE] = mark, drive
    entry[ENTRY_SPACING], entry[ENTRY_USUAL] = state[SPACING], 1 / state[USUAL_WEIGHT]
    state[READY] = 1.0 if count >= max(plan[DELAY], _WARM_UP) else 0.0
    if is_due(plan, state, out):
        read_back(plan, state, count, int(plan[DELAY]), _known_variance(plan, state), out)
    return 1


@kernel
def read_waiting(plan: Floats, state: Floats, out: Floats) -> None:
    """out (rows, channels, outputs) gets the estimates for the newest samples; rows is 1 to delay."""
    rows, channels, outputs = out.shape
    for channel in range(channels):
        memory = shifted(start_of(state), channel * state.shape[1])
        last_value, noise = memory[LAST_VALUE], _known_variance(start_of(plan), memory)
        for row in range(rows):
            results = shifted(start_of(out), (row * channels + channel) * outputs)
            read_back(start_of(plan), memory, int(memory[COUNT]) - 1, rows - 1 - row, noise, results)
        memory[LAST_VALUE] = last_value
