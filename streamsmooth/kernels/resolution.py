"""Telling the steps of a coarse sensor from outliers.

When most readings are equal, the median residual is zero, and every other reading would be rejected. So the
sensor's step bounds the residual scale from below. No single change shows that step: 20.1 among 20s is 85
among 20s in another unit. It is learnt from patterns that spikes do not make, and kept as a `Resolution`:

- stairs: the reading has settled on two levels in turn, and moves on by as much again;
- a climb: three equal changes in one direction, the last of them from a reading that was repeated;
- flicker: the reading keeps going to and fro between two levels, and is repeated on both.

A smaller change lowers the step to its own size, and a far smaller one shows that it was none.

`Jump` must tell a coarse sensor from real, equal steps too, so it waits for more evidence, as `StepVotes`.
"""

import math

import numpy as np

from streamsmooth.kernels.runtime.compiler import helper, inline, kernel
from streamsmooth.kernels.runtime.pointers import Pointer, start_of
from streamsmooth.kernels.runtime.structs import Struct
from streamsmooth.kernels.samples import Samples
from streamsmooth.values.arrays import Floats

_SAME = 1e-12  # readings that differ by this share of their size differ by rounding alone
_SLACK = 0.05  # of a step, for a curved calibration and for readings that were once 32-bit floats
_OFF_GRID = 0.3  # of a step; rounding to another unit makes steps differ by half at most
_SETTLED = 5  # equal readings in a row; spikes come in shorter runs
_FEW = 2.5  # steps; the noise of a coarse sensor seldom moves it further
_CLIMB, _FLICKERS = 3, 8
_LONGEST_FLICKER = 12  # readings on one level; what comes more rarely than this may be spikes
_LARGEST = 1e300  # keeps the memory finite
_ROUNDING_SPREAD = 12**-0.5  # the standard deviation of rounding to a step of 1
_QUICK_FLICKER = 3  # a coarse sensor between two levels changes back within this many samples
_ENOUGH_VOTES = 8.0  # four stairs or eight flickers; a few equal steps may well be real
_SWITCH_VOTES = 0.5  # against, for a slower change back; else a switch's rare blips would add up to flicker


@inline
def _change(before: float, after: float) -> float:
    return max(min(after - before, _LARGEST), -_LARGEST) if abs(after - before) > _SAME * abs(after) else 0.0


@inline
def _alike(change: float, other: float) -> bool:
    return abs(change - other) < _SLACK * abs(other)


class Resolution(Struct):
    """All begin at 0, and snapshots hold them as they stand."""

    step: float
    reading: float
    stay: float  # how often in a row the reading has come
    last_stay: float  # the same for the one before it
    change: float  # from that one
    climb: float
    flickers: float
    levels: float  # on how many the reading has settled
    level: float  # the last of those
    move: float  # to it, from the one before

    @helper
    def learn(self, reading: float) -> None:
        change, stay = _change(self.reading, reading) if self.stay else 0.0, self.stay
        if change:
            self.climb = self.climb + 1 if _alike(change, self.change) else 1.0
            if stay > _LONGEST_FLICKER or not _alike(-change, self.change):
                self.flickers = 0.0
            elif min(stay, self.last_stay) > 1:
                self.flickers += 1
            stairs = _alike(change, self.move) and _alike(reading - self.level, self.move)
            shows = stairs or (self.climb >= _CLIMB and stay > 1) or self.flickers >= _FLICKERS
            kept = min(self.step, abs(change)) if abs(change) > _OFF_GRID * self.step else 0.0
            self.step = abs(change) if shows else kept
            self.change, self.last_stay, stay = change, stay, 0.0
        self.reading, self.stay = reading, stay + 1
        if stay + 1 == _SETTLED and (self.levels == 0 or _change(self.level, reading)):
            self.move = _change(self.level, reading) if self.levels else 0.0
            self.level = reading
            self.levels += 1


class StepVotes(Struct):
    """Likewise."""

    reading: float
    repeats: float  # of it, since the last change
    change: float
    step: float  # the smallest change between readings
    votes: float  # the evidence that this is their resolution

    def vote(self, reading: float) -> None:
        change = reading - self.reading
        if change == 0:
            self.repeats += 1
            return
        if self.step == 0 or abs(change) < (1 - _OFF_GRID) * self.step:
            self.step, self.votes = abs(change), 0.0
        elif max(abs(change), abs(self.change)) < (1 + _OFF_GRID) * self.step:
            if (change > 0) == (self.change > 0):
                self.votes += 2.0 if self.repeats else 0.0  # without repeats it is a clean ramp
            elif self.repeats < _QUICK_FLICKER:
                self.votes += 1
            else:
                self.votes = max(self.votes - _SWITCH_VOTES, 0.0)
        self.reading, self.change, self.repeats = reading, change, 0.0

    def voted_step(self) -> float:
        return self.step if self.votes >= _ENOUGH_VOTES else 0.0


@kernel
def learn_all(memory: Floats, y: Floats) -> None:
    """Learn from each reading in turn, and replace it by the step that is then known."""
    for i in range(len(y)):
        Resolution(memory).learn(y[i])
        y[i] = Resolution(memory).step


def steps_of_record(y: Floats) -> Floats:
    """At each reading, the sensor's step or 0. The way back carries it to readings before it showed.

    A record can also show that its only change lasts, if a quarter of it or more lies on either side.
    """
    changes = np.flatnonzero(y[1:] != y[:-1]) + 1
    if len(changes) == 1 and min(changes[0], len(y) - changes[0]) >= max(_SETTLED, len(y) / 4):
        return np.full(len(y), abs(y.item(-1) - y.item(0)))
    memory, there, back = Resolution.new(), np.array(y), np.array(y[::-1])
    learn_all(memory, there)
    memory = Resolution.new(step=Resolution(memory).step)  # or a pattern would count twice at the turn
    learn_all(memory, back)
    steps = np.where(there > 0, there, back[::-1])
    if steps.any():  # uneven stairs lose it now and then, but finer readings may have disproved it
        usual_change = 2 * float(np.median(np.abs(y[changes] / 2 - y[changes - 1] / 2)))  # cannot overflow
        steps[steps == 0] = min(np.median(steps[steps > 0]), usual_change)
    return steps


@helper
def least_spread(samples: Samples, step: float, spread: float) -> float:
    """The noise of a reading of weight 1, which the residuals put at `spread`: at least that of rounding.

    Until the step is known, a fit that leaves no residual but rejects a lasting change is that unsure.
    """
    weight = count = earlier = last = 0.0
    (y, _, w, n), smallest, repeats = samples, math.inf, False
    for i in range(n):
        if w[i] > 0:
            change = _change(earlier, y[i]) if count else 0.0
            if last and not _alike(-change, last):
                smallest = min(smallest, abs(last))
            repeats |= count > 0 and change == 0
            last = 0.0 if _alike(-change, last) else change
            weight, count, earlier = weight + w[i], count + 1, y[i]
    root, smallest = math.sqrt(weight / count), min(smallest, abs(last) if last else math.inf)
    if step == 0 and repeats and spread < _SLACK * _SLACK * smallest * root < math.inf:
        step = smallest
    return _ROUNDING_SPREAD * step * root if spread < _ROUNDING_SPREAD * step * root else spread


@helper
def is_coarse(y: Pointer, n: int, step: float) -> bool:
    """Whether the sensor's steps are large beside the noise, so that many readings lie level."""
    repeats = rises = falls = 0
    for i in range(1, n):
        change = _change(y[i - 1], y[i])
        repeats += change == 0
        rises, falls = rises + (0 < change < _FEW * step), falls + (0 < -change < _FEW * step)
    mostly_steps = 2 * (rises + falls) >= n - 1 - repeats
    return step > 0 and repeats > 0 and mostly_steps and (4 * repeats >= n or rises * falls == 0)


@kernel
def is_coarse_window(y: Floats, step: float) -> bool:
    return is_coarse(start_of(y), len(y), step)
