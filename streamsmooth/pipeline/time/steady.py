"""stamps=regular: a steady clock in place of stamps that came in bursts.

The last reading of a burst has waited least, so its stamp is the truest. A line through those stamps,
against the readings' numbers, gives the sender's period. The line forgets old bursts, and so follows drift.
Readings wait until their burst has ended, and are then spread evenly up to the line.
"""

import math
from statistics import median_low

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamsmooth.pipeline.time.order import MAX_HELD, Released, Values

LEARNING_SECONDS = 1.0  # longer than a burst lasts, so that the pace within one is not taken for the sender's
_LEARNING_BURSTS = 3
_FADING = 1 - 1 / 200  # a memory of 200 bursts averages jitter out, and is short beside a crystal's drift
_SLEW = 0.1  # the share of its distance from the line that the clock makes up in one burst
_STRAY_JITTERS = 6.0  # a burst this far off the line does not move it
_MAX_STRAYS = 3  # in a row; the sender's pace is then learned again
_PAUSE = 0.75  # a burst that is late by this share of the usual interval follows readings that were lost
_LAST_PAUSE = 1.5  # the end of the input may have cut the last burst short, which makes it look late
_LONGEST_BURST = 4.0  # in usual intervals; the sender has become faster


class Line(msgspec.Struct, array_like=True, gc=False):
    """Time against number by least squares, both counted from the newest reading that was given out."""

    weight: float
    number: float  # the means
    time: float
    squares: float  # the sums about them
    products: float
    jitter: float
    interval: float  # between bursts

    @property
    def period(self) -> float:
        return self.products / self.squares

    def at(self, number: int) -> float:
        return self.time + self.period * (number - self.number)

    def add(self, number: int, time: float) -> None:
        self.weight = _FADING * self.weight + 1
        self.jitter += (abs(time - self.at(number)) - self.jitter) / self.weight
        self.interval += (number * self.period - self.interval) / self.weight
        away = number - self.number
        self.number += away / self.weight
        self.time += (time - self.time) / self.weight
        self.squares = _FADING * self.squares + away * (number - self.number)
        self.products = _FADING * self.products + away * (time - self.time)


class SteadyClock(msgspec.Struct, array_like=True, gc=False):
    """Takes one sensor's readings in order, and gives them out with even times."""

    stamps: list[float] = []
    readings: list[Values] = []
    stamp: float = -math.inf  # of the newest reading
    arrival: float = 0.0
    widest: float = 0.0  # of the gaps between the stamps
    time: float = -math.inf  # the last that was given out
    line: Line | None = None  # None while the pace is being learned
    strays: int = 0
    jumped: bool = False  # the sensor's clock jumped before the first reading that is held

    def admit(self, stamp: float, values: Values, now: float, released: Released) -> None:
        if self.stamps:
            stamp = max(stamp, self.stamps[-1])
            gap, line = stamp - self.stamps[-1], self.line
            self.widest = max(self.widest, gap)
            if len(self.stamps) >= MAX_HELD:
                self.drain(released)
            elif line is None:
                self._learn(stamp, released)
            elif gap > line.period / 2 or stamp - self.stamps[0] > _LONGEST_BURST * line.interval:
                self._end_burst(line, _PAUSE, released)
        self.stamps.append(stamp)
        self.readings.append(values)
        self.stamp, self.arrival = stamp, now

    def due(self) -> float:
        """When, by the caller's clock, the burst that is held must have ended."""
        if self.line is None or not self.stamps:
            return math.inf
        return self.arrival + max(self.line.period / 2, LEARNING_SECONDS)

    def expire(self, now: float, released: Released) -> None:
        if self.line is not None and self.due() <= now:
            self._end_burst(self.line, _PAUSE, released)

    def drain(self, released: Released) -> None:
        if self.line is None and self.stamps:
            self._learn_from_all(released)
        if self.line is not None and self.stamps:
            self._end_burst(self.line, _LAST_PAUSE, released)
        elif self.stamps:
            self._give_out([max(stamp, self.time) for stamp in self.stamps], released)

    def _learn_from_all(self, released: Released) -> None:
        """Too few readings have come to be sure, but no more will."""
        if len(self.stamps) > 2:
            ends = np.flatnonzero(
                np.diff(self.stamps) > self._usual_step(self.stamps[-1], len(self.stamps) - 1) / 2
            )
            if len(ends) > 1:
                self._fit(ends, released)

    def _usual_step(self, newest: float, steps: int) -> float:
        """The mean step up to `newest`, leaving out the widest, which may be a pause."""
        return (newest - self.stamps[0] - self.widest) / (steps - 1)

    def _learn(self, stamp: float, released: Released) -> None:
        if len(self.stamps) >= _LEARNING_BURSTS and stamp - self.stamps[0] - self.widest >= LEARNING_SECONDS:
            least_gap = self._usual_step(stamp, len(self.stamps)) / 2
            if stamp - self.stamps[-1] > least_gap:
                ends = np.flatnonzero(np.diff([*self.stamps, stamp]) > least_gap)
                if len(ends) >= _LEARNING_BURSTS:
                    self._fit(ends, released)

    def _fit(self, ends: NDArray[np.intp], released: Released) -> None:
        """Draw the line through the readings with these numbers, and give out all up to the last of them."""
        origin = self.stamps[ends[-1]]
        times = np.array(self.stamps)[ends] - origin
        sizes, gaps = np.diff(ends), np.diff(times)
        late = gaps - sizes * median_low(gaps / sizes)
        jitter, interval = float(median_low(np.abs(late))), float(median_low(gaps))
        paused = late > max(_STRAY_JITTERS * jitter, _PAUSE * interval)
        lost = np.concatenate(([0.0], np.cumsum(late * paused)))
        lost -= lost[-1]
        numbers, times = ends - ends[-1], times - lost
        away = numbers - numbers.mean()
        number, time, squares, products = map(
            float, (numbers.mean(), times.mean(), away @ away, away @ times)
        )
        line = Line(float(len(ends)), number, time, squares, products, jitter, interval)
        each = np.arange(ends[-1] + 1)
        steady = origin + line.at(0) + line.period * (each - ends[-1]) + lost[np.searchsorted(ends, each)]
        if steady[0] <= self.time:
            end = max(steady[-1], self.time + len(each) * line.period / 2)
            steady = np.linspace(self.time, end, len(each) + 1)[1:]
        self._give_out(steady.tolist(), released)
        line.time -= self.time - origin
        self.line, self.strays = line, 0

    def _end_burst(self, line: Line, pause: float, released: Released) -> None:
        size, start = len(self.stamps), self.time
        end = self.stamps[-1] - start
        late = end - line.at(size)
        strayed = abs(late) > max(line.period / 2, _STRAY_JITTERS * line.jitter)
        self.strays = self.strays + 1 if strayed else 0
        if not strayed:
            line.add(size, end)
        even = size * line.period
        if strayed and abs(late) > pause * line.interval:
            end = max(end, even * _SLEW)
            line.time += end - line.at(size)
            step = min(line.period, end / size)
        else:
            end = max(even + _SLEW * (line.at(size) - even), even * _SLEW)
            step = end / size
        self._give_out([start + end - step * before for before in reversed(range(size))], released)
        line.number -= size
        line.time -= self.time - start
        if self.strays >= _MAX_STRAYS or not line.period > 0:
            self.line = None

    def _give_out(self, times: list[float], released: Released) -> None:
        for time, values in zip(times, self.readings, strict=False):
            self.time = max(time, self.time)
            released.append((self.time, values, self.jumped))
            self.jumped = False
        del self.stamps[: len(times)], self.readings[: len(times)]
        self.widest = 0.0
