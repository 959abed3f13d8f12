"""Counters only rise. A fall is a reset if later readings carry on from it, and else a glitch.

A rise far beyond any before it is doubted in the same way, and is a reset too unless the next are like it.
A lesser *surge* is a glitch only if the very next reading is lower.
Whole readings wait while one of their values is in doubt, so fields that arrived together leave together.
"""

import math
from collections.abc import Iterable
from enum import Enum, auto

import msgspec
import numpy as np

from streamsmooth.pipeline.counts import Reporter
from streamsmooth.values.arrays import Floats

RUN = 3  # samples in a row that it takes to believe a new level
MAX_WAITING = 100  # readings; the counter may be absent from all that follow its fall
_LEAP = 1000.0  # times the largest rise so far; no load changes that much, but a garbled digit does
_SURGE = 100.0  # the same; a load or an outage seldom does this, so few true readings have to wait
# A reset was a long glitch after all if one rise undoes nearly all of it, and is no ordinary rise.
_RETURN_SHARE = 0.9
_RETURN_RISES = 10.0


class Verdict(Enum):
    SOUND = auto()
    GLITCH = auto()
    RESET = auto()  # the rise across it is unknown, so the filters start afresh


class Counter(msgspec.Struct, array_like=True, gc=False):
    level: float = math.nan  # the newest value that is believed
    rise: float = 0.0  # the largest so far
    doubted: int = 0  # values since then
    first: float = math.nan  # of those
    latest: float = math.nan
    old_level: float = math.inf  # before the last reset, until the counter has passed it again
    old_fall: float = 0.0

    @property
    def has_surged(self) -> bool:
        """Whether the value in doubt is one that is believed unless the next speaks against it."""
        plain = self.doubted == 1 and 0 < self.first - self.level <= self._largest_plain_rise()
        return plain and not self._returns(self.first)

    def judge(self, x: float) -> Verdict | None:
        """What `x` shows about the values in doubt, if anything. Afterwards `doubted` tells about `x`."""
        verdict = None
        if self.has_surged and x >= self.first:
            verdict = self.settle()
        elif self.doubted:
            if x >= self.latest and (x < self.level or self.first > self.level):
                self.doubted, self.latest = self.doubted + 1, x
                return self.settle() if self.doubted >= RUN else None
            verdict, self.doubted = Verdict.GLITCH, 0
        if (
            x < self.level
            or x - self.level > (_SURGE * self.rise or self._largest_plain_rise())
            or self._returns(x)
        ):
            self.doubted, self.first, self.latest = 1, x, x
        else:
            self._believe(x)
        return verdict

    def settle(self) -> Verdict:
        """Decide with no further values."""
        surged, doubted, self.doubted = self.has_surged, self.doubted, 0
        if surged:
            self._believe(self.first)
            return Verdict.SOUND
        if doubted < 2:
            return Verdict.GLITCH
        # A leap that stands alone is a register stuck at full scale or another meter, rather than a load.
        goes_on = 0 < self.first - self.level <= _LEAP * (self.latest - self.first) / (doubted - 1)
        verdict = Verdict.SOUND if goes_on and not self._returns(self.first) else Verdict.RESET
        if self.first < self.level:
            self.old_level, self.old_fall = self.level, self.level - self.first
        if verdict is Verdict.RESET:
            self.level = math.nan
        self._believe(self.first)
        self._believe(self.latest)
        return verdict

    def _largest_plain_rise(self) -> float:
        """With no rise to go by, one is doubted if it doubles the count and is large in itself."""
        return _LEAP * self.rise if self.rise else max(abs(self.level), _LEAP)

    def _returns(self, x: float) -> bool:
        least = max(_RETURN_SHARE * self.old_fall, _RETURN_RISES * self.rise)
        return x >= self.old_level and x - self.level > least

    def _believe(self, x: float) -> None:
        if x - self.level > self.rise:
            self.rise = x - self.level
        if x >= self.old_level:
            self.old_level = math.inf
        self.level = x


def judge_all(xs: Floats) -> tuple[list[int], list[int]]:
    """The places of the glitches, and of the resets, in one counter's values, which are all present."""
    rises = np.diff(xs, prepend=xs[:1])
    counter, row = Counter(), 0
    glitches: list[int] = []
    resets: list[int] = []

    def record(verdict: Verdict | None, start: int, end: int) -> None:
        if verdict is Verdict.GLITCH:
            glitches.extend(range(start, end))
        elif verdict is Verdict.RESET:
            resets.append(start)

    falls = np.append(np.flatnonzero(rises < 0), len(xs))
    while row < len(xs):
        start = row - counter.doubted
        record(counter.judge(xs.item(row)), start, row)
        row += 1
        if not counter.doubted:
            row += _believe_plain(counter, xs, rises, slice(row, falls[falls.searchsorted(row)]))
    if doubted := counter.doubted:
        record(counter.settle(), len(xs) - doubted, len(xs))
    return glitches, resets


def _believe_plain(counter: Counter, xs: Floats, rises: Floats, rows: slice) -> int:
    """Pass over as many of these rising values as `judge` would believe at once."""
    if rows.start == rows.stop:
        return 0
    largest = np.maximum.accumulate(np.concatenate(([counter.rise], rises[rows])))
    odd = (rises[rows] > _SURGE * largest[:-1]) | (xs[rows] >= counter.old_level)  # a first rise is odd too
    count = int(odd.argmax()) if odd.any() else len(odd)
    counter.level, counter.rise = xs.item(rows.start + count - 1), largest.item(count)
    return count


class Sample(msgspec.Struct, array_like=True, gc=False):
    """A cleaned reading, or a heartbeat."""

    time: float
    values: dict[str, float]
    weight: float | None
    standing: tuple[str, ...]  # the fields whose value is only repeated
    is_reading: bool
    doubted: list[str] = []
    resets: list[str] = []


class Counters(msgspec.Struct, array_like=True, gc=False):
    """The counters of one sensor, and the samples that wait for a verdict."""

    by_name: dict[str, Counter] = {}
    waiting: list[Sample] = []

    def held(self) -> int:
        return sum(sample.is_reading for sample in self.waiting)

    def admit(self, sample: Sample, names: Iterable[str], report: Reporter) -> list[Sample]:
        """Take a sample in which `names` are counters, and return those whose turn has come."""
        self.waiting.append(sample)
        report.counts.held += sample.is_reading
        for name in names:
            counter, x = (
                self.by_name.get(name) or self.by_name.setdefault(name, Counter()),
                sample.values[name],
            )
            if x == x:
                if (verdict := counter.judge(x)) is not None:
                    self._apply(verdict, name, report)
                if counter.doubted:
                    sample.doubted.append(name)
        return self.hurry(report) if len(self.waiting) > MAX_WAITING else self._release(report)

    def hurry(self, report: Reporter) -> list[Sample]:
        """Give out all that waits, with the values in doubt missing. Later ones can still show a reset."""
        for name, counter in self.by_name.items():
            self._apply(counter.settle() if counter.has_surged else Verdict.GLITCH, name, report)
        return self._release(report)

    def drain(self, report: Reporter) -> list[Sample]:
        """Give out all that waits, since nothing follows."""
        for name, counter in self.by_name.items():
            if counter.doubted:
                self._apply(counter.settle(), name, report)
        return self._release(report)

    def _apply(self, verdict: Verdict, name: str, report: Reporter) -> None:
        doubted = [sample for sample in self.waiting if name in sample.doubted]
        if verdict is Verdict.RESET and self.waiting:
            (doubted or self.waiting[-1:])[0].resets.append(name)
        for sample in doubted:
            sample.doubted.remove(name)
            if verdict is Verdict.GLITCH:
                if name not in sample.standing:
                    report.counts.glitches += 1
                    report.counts.missing += 1
                    report.warn(
                        "glitch",
                        f"the counter {name[:200]!r} read {sample.values[name]:.15g}, which later readings "
                        "did not bear out, so it counts as missing",
                    )
                sample.values[name] = math.nan

    def _release(self, report: Reporter) -> list[Sample]:
        released = []
        while self.waiting and not self.waiting[0].doubted:
            released.append(self.waiting.pop(0))
            report.counts.held -= released[-1].is_reading
        return released
