"""A level and its slope, smooth between jumps.

A bank of lines, from quick to slow, follows the samples, and is averaged by how well each has predicted
them. A sample far from the prediction moves every line to it. The bank from before is kept for a few
samples, and is put back if the stream returns to it.
"""

import math

from streamsmooth.kernels.runtime.compiler import helper
from streamsmooth.kernels.runtime.pointers import Pointer, move, on_stack
from streamsmooth.kernels.runtime.structs import Struct, floats
from streamsmooth.kernels.state_space import jump_history as history
from streamsmooth.kernels.state_space.jump_history import BEND, DEAD, JUMP
from streamsmooth.kernels.state_space.jump_noise import NoiseState
from streamsmooth.kernels.state_space.jump_start import OPENING, Spare
from streamsmooth.kernels.state_space.lagged import LaggedPlan
from streamsmooth.kernels.state_space.lines import LINE_SIZE, UNKNOWN_SLOPE, Line

_LINES, _QUICKEST = 11, 0.5  # the bandwidths double from half a sample to 512 samples
_NEXT_DRIVE = 1 / 16  # which doubles the bandwidth
_BANK_SIZE = _LINES * LINE_SIZE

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


class JumpPlan(LaggedPlan):
    threshold: float
    noise: float  # or 0 if it is to be learnt, and so is the bandwidth
    bandwidth: float


class PageSum(Struct):
    """Page's sum of the errors on one side of the prediction."""

    sum: float
    start: float  # the sample at which it left 0


class JumpState(NoiseState):
    taken: float  # samples since the last fresh start, which clears this and all that follows
    newest: float  # the tick of the last of them
    spacing: float  # in seconds
    longest_gap: float
    usual_weight: float
    run: float  # how many of the last samples were jumps; negative if downwards
    run_start: float
    doubt: float  # how many more samples may still go back to the bank from `before`
    doubt_start: float  # the sample whose jump that bank is without
    before_tick: float
    above: PageSum
    below: PageSum
    scores: Pointer = floats(_LINES)
    shares: Pointer = floats(_LINES)
    bank: Pointer = floats(_BANK_SIZE)
    before: Pointer = floats(_BANK_SIZE)
    spare: Spare

    def _first_drive(self, plan: JumpPlan) -> float:
        """What gives the quickest line its bandwidth, in the sense of a smoothing spline's."""
        square = max(plan.bandwidth, _QUICKEST * self.spacing) ** 2
        return self.spacing / square / (square * self.usual_weight) if square else 0.0

    @helper
    def blend(self, bank: Pointer, line: Line) -> None:
        # Levels are averaged as differences from one of them, so that equal levels give exactly that level.
        totals, each, anchor = Line(on_stack(LINE_SIZE)), Line(on_stack(LINE_SIZE)), Line(bank).level
        for i in range(LINE_SIZE):
            totals.words[i] = 0.0
        for index in range(_LINES):
            Line(bank, index).copy_to(each)
            each.level -= anchor
            for i in range(LINE_SIZE):
                totals.words[i] += self.shares[index] * each.words[i]
        totals.level += anchor
        totals.copy_to(line)

    @helper
    def _predict_bank(self, plan: JumpPlan, gap: float) -> None:
        drive = self._first_drive(plan)
        for index in range(_LINES):
            Line(self.bank, index).predict(gap, drive)
            drive *= 1.0 if plan.bandwidth else _NEXT_DRIVE

    @helper
    def usual_drive(self, plan: JumpPlan) -> float:
        """The geometric mean of the drives, by the lines' shares."""
        index = 0.0
        for each in range(0 if plan.bandwidth else _LINES):
            index += each * self.shares[each]
        return self._first_drive(plan) * math.exp(math.log(_NEXT_DRIVE) * index)

    def _noise_variance(self, plan: JumpPlan) -> float:
        return plan.noise**2 if plan.noise else max(self.noise_variance, self.least_variance())

    def known_variance(self, plan: JumpPlan) -> float:
        return self._noise_variance(plan) if plan.noise or self.noise_count else math.nan

    def start_anew(self, x: float, weight: float) -> None:
        for i in range(_TAKEN, self.size):
            self.words[i] = 0.0
        self.usual_weight, self.resolution.reading = weight, x
        for index in range(_LINES):
            self.shares[index], Line(self.bank, index).slope_variance = 1 / _LINES, UNKNOWN_SLOPE / weight
            Line(self.bank, index).move_to(x, 1 / weight)

    def _note_arrival(self, gap: float, weight: float) -> None:
        counted = min(gap, _OUTAGE * self.longest_gap) if self.longest_gap else gap
        self.spacing += (counted - self.spacing) / min(self.taken, _SPACING_MEMORY)
        self.longest_gap = max(gap, self.longest_gap * _SCORE_FADE)
        self.usual_weight += (weight - self.usual_weight) / min(self.taken + 1, _SPACING_MEMORY)

    @helper
    def _smooth(self, x: float, variance: float, spread: float, noise: float) -> None:
        """Score each line by its error, which has `spread` times the variance `noise`, and correct it."""
        best, scale = 0, 1 / (spread * noise)
        for index in range(_LINES):
            line = Line(self.bank, index)
            self.scores[index] = _SCORE_FADE * self.scores[index] + (x - line.level) ** 2 * scale
            best = index if self.scores[index] < self.scores[best] else best
            line.correct(x, variance)
        least, total = self.scores[best], 0.0
        for index in range(_LINES):
            behind = min(self.scores[index] - least, _LOST)
            if behind == _LOST and index > best:  # a slow line would take long to find its way back
                Line(self.bank, best).copy_to(Line(self.bank, index))
                behind = _LOST / 2
            self.scores[index] = behind
            self.shares[index] = math.exp(-behind / 2) if behind < _LOST else 0.0
            total += self.shares[index]
        for index in range(_LINES):
            self.shares[index] *= 1 / total

    def _creeping_step(self, error: float) -> float:
        """Add an error, in standard deviations, to Page's test. Gives where a step began, or -1."""
        began = -1.0
        for side, excess in ((self.above, error - _SLACK), (self.below, -error - _SLACK)):
            if side.sum == 0:
                side.start = self.count
            side.sum = max(side.sum + excess, 0.0)
            began = side.start if side.sum > _PAGE_LIMIT else began
        return began

    @helper
    def _jump(self, plan: JumpPlan, x: float, variance: float, gap: float, way: float, tick: float) -> int:
        """Move the bank to a sample far above (`way` 1) or below (-1) it. Returns the sample's mark."""
        if self.run == 0 or self.doubt == 0:
            move(self.before, self.bank, _BANK_SIZE)
            self.before_tick, self.doubt, self.doubt_start = tick, _LONGEST_SPIKE, self.count
        if self.run * way <= 0:
            self.run, self.run_start = 0.0, self.count
        self.run += way
        self.above.sum = self.below.sum = 0.0
        if abs(self.run) > _LONGEST_SPIKE and gap > 0:
            for index in range(_LINES):
                Line(self.bank, index).turn_to(x, variance, gap)
            history.revise(plan, self, self.run_start, BEND)
            self.run = self.doubt = 0.0
            return 0
        for index in range(_LINES):
            Line(self.bank, index).move_to(x, variance)
        return JUMP

    @helper
    def _undo_spike(self, plan: JumpPlan, x: float, variance: float, tick: float, most: float) -> bool:
        """Put the earlier bank back if the sample's squared error from it is below `most`."""
        before, line = Line(on_stack(LINE_SIZE)), Line(on_stack(LINE_SIZE))
        gap, drive = (tick - self.before_tick) * self.tick_seconds, self.usual_drive(plan)
        self.blend(self.before, before)
        before.copy_to(line)
        line.predict(gap, drive)
        # A vague prediction, as across a long gap, fits any sample and so shows no return.
        if not (line.squared_miss(x, variance) < most and line.level_variance < _VAGUE * variance):
            return False
        move(self.bank, self.before, _BANK_SIZE)
        self._predict_bank(plan, gap)
        history.erase(plan, self, self.doubt_start, before, self.before_tick, drive)
        self.doubt = 0.0
        return True

    @helper
    def _start_from_spare(self, plan: JumpPlan) -> None:
        spare = self.spare
        for index in range(_LINES):
            spare.copy_to(Line(self.bank, index))
            self.scores[index], self.shares[index] = 0.0, 1 / _LINES
        self.run = self.doubt = self.above.sum = self.below.sum = 0.0
        self.replace_noise(spare.mean_square, spare.misses)
        if spare.first - (self.count - self.taken) <= _BLIND:
            history.set_apart(plan, self, self.count - self.taken, spare.first)
        else:
            history.revise(plan, self, spare.first, BEND)
        spare.first = 0.0

    @helper
    def take(self, plan: JumpPlan, x: float, tick: float, weight: float, line: Line) -> int:
        """Bring the bank up to a sample, and return its mark. `line` is scratch space."""
        gap, variance = (tick - self.newest) * self.tick_seconds, 1 / weight
        is_copy = gap == 0 and x == self.resolution.reading  # it says nothing about the noise
        self._note_arrival(gap, weight)
        self._predict_bank(plan, gap)
        self.blend(self.bank, line)
        square, noise, limit = line.squared_miss(x, variance), self._noise_variance(plan), plan.threshold**2
        if not plan.noise:
            limit *= (1 + _FEW_ERRORS / self.noise_count) ** 2
        if self.doubt > 0:
            self.doubt -= 1
            if self._undo_spike(plan, x, variance, tick, min(square, limit * noise)):
                self.blend(self.bank, line)
                square = line.squared_miss(x, variance)
        miss, spread = x - line.level, line.level_variance + variance
        is_jump = square > limit * noise
        shows_noise = spread < _UNINFORMED * variance and not is_copy
        if shows_noise:
            self.note_error(square, is_jump)
        self.resolution.vote(x)
        if self.taken <= OPENING and shows_noise and not plan.noise:
            spare = self.spare
            if is_jump:
                spare.first = 0.0
            elif spare.wins(self.count, x, variance, gap, square, self.noise_variance):
                self._start_from_spare(plan)
                return 0
        if is_jump:
            return self._jump(plan, x, variance, gap, math.copysign(1.0, miss), tick)
        self.run = 0.0
        noise = self._noise_variance(plan)
        self._smooth(x, variance, spread, noise)
        began = self._creeping_step(miss / math.sqrt(spread * noise)) if shows_noise else -1.0
        if began < 0:
            return 0
        self.above.sum = self.below.sum = 0.0
        for index in range(_LINES):
            Line(self.bank, index).move_to(x, variance)
        history.revise(plan, self, began, JUMP)
        return JUMP if began == self.count else 0


_TAKEN = JumpState.place("taken")


def jump_step(plan: JumpPlan, state: JumpState, x: float, tick: float, weight: float, out: Pointer) -> int:
    count = state.count
    entry = history.entry_for(plan, state, count)
    line, mark = entry.line, 0
    if weight:
        if state.taken:
            mark = state.take(plan, x, tick, weight, line)
            state.blend(state.bank, line)
        if not (state.taken and math.isfinite((line.level - x) ** 2 + line.slope + line.determinant)):
            state.start_anew(x, weight)  # at the first sample, or after an overflow
            state.blend(state.bank, line)
            mark = BEND
        state.taken += 1
        state.newest = tick
    else:
        state.blend(state.bank, line)
    drive = state.usual_drive(plan) if state.taken and (plan.delay or not weight) else 0.0
    if not weight:
        silence = (tick - state.newest) * state.tick_seconds
        line.predict(silence, drive)
        alive = silence <= _LIFETIME * state.spacing if state.spacing else count <= _LIFETIME
        mark = 0 if alive and state.taken else DEAD
    entry.tick, entry.sample, entry.weight = tick, x, weight
    entry.mark, entry.drive = mark, drive
    entry.spacing, entry.usual = state.spacing, 1 / state.usual_weight
    state.ready = count >= max(plan.delay, _WARM_UP)
    if state.is_due(plan, out):
        history.read_back(plan, state, count, plan.delay, state.known_variance(plan), out)
    return 1


def read_jump(plan: JumpPlan, state: JumpState, steps: int, out: Pointer) -> int:
    history.read_back(plan, state, state.count - 1, steps, state.known_variance(plan), out)
    return 1
