"""One field of one sensor: its filter, and what its conditioning has to remember."""

import copy
from math import inf, nan
from typing import TYPE_CHECKING

from streamsmooth.filters.base.filter import Filter
from streamsmooth.pipeline.conditioning import angles
from streamsmooth.pipeline.field import Field
from streamsmooth.pipeline.publishing.deadband import Throttle

if TYPE_CHECKING:
    from streamsmooth.analysis.peaks import Event, PeakDetector

Row = tuple[float, "Channel", tuple[float, ...], bool]  # time, whose, estimates, whether warmed up
Found = tuple["Event", "Channel"]


class Channel:
    __slots__ = (
        "before_beat",
        "detector",
        "field",
        "filter",
        "heard",
        "latest",
        "signed",
        "throttle",
        "time",
        "unwrapped",
        "weight",
    )

    def __init__(
        self,
        field: Field,
        chain: Filter | None,
        detector: "PeakDetector | None",
        throttle: Throttle | None,
        time: float = -inf,
        heard: float = -inf,
        latest: float = nan,
        weight: float | None = None,
        unwrapped: float = nan,
        signed: bool = False,
        before_beat: tuple[Filter, float] | None = None,
    ) -> None:
        self.field = field
        self.filter = chain
        self.detector = detector
        self.throttle = throttle
        self.time = time  # of the newest sample, heartbeats included
        self.heard = heard  # of the newest that was no heartbeat
        self.latest = latest  # the newest sample, which stands while silence means unchanged
        self.weight = weight
        self.unwrapped = unwrapped  # the newest angle that was not missing
        self.signed = signed  # an angle has been negative, so its outputs are centred on zero
        self.before_beat = before_beat  # if the newest sample is a heartbeat: the filter and `time` before it

    def advance(self, time: float, x: float, weight: float | None) -> tuple[float, ...]:
        """Take a sample, and return the filter's estimates."""
        sample = x
        if self.before_beat is not None:
            self._move_beat(time, x)
        if (period := self.field.rules.angle) and x == x:
            self.signed |= x < 0
            sample = self.unwrapped = angles.unwrap(x, self.unwrapped, period)
        y = () if self.filter is None else self.filter.step(sample, time, weight)
        self.time = self.heard = time
        self.latest, self.weight = x, weight
        return y if type(y) is tuple else (y,)

    def step(self, time: float, x: float, weight: float | None, rows: list[Row], found: list[Found]) -> None:
        """Take a sample, and add what it gives to `rows` and `found`."""
        estimates, chain = self.advance(time, x, weight), self.filter
        if chain is not None and (described := chain.time) == described:
            rows.append((described, self, estimates, self.field.always_ready or chain.ready))
        if self.detector is not None:
            sample = self.unwrapped if self.field.rules.angle and x == x else x
            found += [(event, self) for event in self.detector.step(sample, time)]

    def repeat(self, time: float, x: float, rows: list[Row], found: list[Found]) -> None:
        """Take the value that stands, as a heartbeat."""
        before = None if self.filter is None or x != x else (copy.copy(self.filter), self.time)
        heard, self.before_beat = self.heard, None
        self.step(time, x, self.weight, rows, found)
        self.heard, self.before_beat = heard, before

    def _move_beat(self, time: float, x: float) -> None:
        """A change may have taken a heartbeat to be reported, so the last beat must not lie closer to it.

        Nor to a missing sample, which a change may follow at once.
        """
        before, self.before_beat = self.before_beat, None
        earlier = time - self.field.heartbeat
        if before is not None and x != self.latest and -inf < earlier < self.time:
            self.filter, since = before
            standing = self.unwrapped if self.field.rules.angle else self.latest
            self.filter.step(standing, max(earlier, since), self.weight)

    def restart(self) -> list[Row]:
        """The estimates that a delay still holds back. The filter is then as new."""
        self.unwrapped, self.before_beat = nan, None
        if self.filter is None or self.time == -inf:
            return []
        times, values, ready = (array.tolist() for array in self.filter.final_estimates())
        return [(t, self, tuple(y), warm) for t, y, warm in zip(times, values, ready, strict=True)]

    def end(self) -> list[Found]:
        """After `restart`: the events that are still held back. The channel is then as new."""
        self.time = self.heard = -inf
        self.latest = nan
        return [] if self.detector is None else [(event, self) for event in self.detector.flush()]

    def took_all(self, time: float, x: float, weight: float | None) -> None:
        """The filter was given a block that ended with this sample."""
        self.time = self.heard = time
        self.latest, self.weight, self.before_beat = x, weight, None
