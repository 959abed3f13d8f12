"""`every`: one output for each instant on the clock, which describes that instant.

With no delay, or one in seconds, the filters are read at the instant once the sensor's time has passed it.
A delay in samples, and the end of any delay, give estimates on both sides of it, which are interpolated.
"""

import math
from collections.abc import Collection

import msgspec

from streamsmooth.filters.base.looking_ahead import estimates_at
from streamsmooth.pipeline.conditioning.channel import Channel, Row
from streamsmooth.pipeline.time.instants import Instants

Estimates = tuple[float, ...]


class Grid(msgspec.Struct, array_like=True, gc=False):
    """One sensor's place among the instants."""

    since: float = -math.inf  # instants before this are done with
    next: float = math.inf  # infinite while the sensor is lost
    known: dict[float, dict[str, tuple[Estimates, bool]]] = {}  # by instant and field
    last: dict[str, tuple[float, Estimates, bool]] = {}  # each field's newest row

    def start(self, time: float, instants: Instants) -> None:
        """A sample has come."""
        if self.next == math.inf:
            self.skip_to(time, instants)

    def skip_to(self, time: float, instants: Instants) -> None:
        self.since = max(self.since, time)
        if (first := instants.first_from(self.since)) != self.next:
            self.next, self.known = first, {}

    def note(self, rows: list[Row], instants: Instants) -> None:
        for time, channel, estimates, ready in rows:
            name = channel.field.name
            if time >= self.next:
                before, earlier, _ = self.last.get(name) or (time, estimates, ready)
                instant = max(
                    self.next, instants.after(before) if before < time else instants.first_from(time)
                )
                while instant <= time:
                    share = 1.0 if instant == time else (instant - before) / (time - before)
                    self.known.setdefault(instant, {})[name] = _between(earlier, estimates, share), ready
                    instant = instants.after(instant)
            self.last[name] = time, estimates, ready

    def forget(self, channel: Channel) -> None:
        """Its filter starts afresh, so nothing may be interpolated from its last row."""
        self.last.pop(channel.field.name, None)

    def due(self, channels: Collection[Channel], wait: float | None) -> float:
        """The sensor's time at which the next instant can be published."""
        if wait is not None:
            return self.next + wait
        for channel in channels:
            last = self.last.get(channel.field.name)
            if channel.time > -math.inf and (last is None or last[0] < self.next):
                return math.inf
        return self.next

    def take(
        self, channels: Collection[Channel], wait: float | None, nothing: Estimates, instants: Instants
    ) -> list[Row]:
        """The rows of the next instant. Once every field is lost, one row of `nothing` is the last."""
        instant, rows = self.next, []
        known = self.known.pop(instant, {})
        for channel in channels:
            name, chain = channel.field.name, channel.filter
            estimates, ready = known.get(name) or (nothing, False)
            if name not in known and wait is not None and chain is not None and channel.time > -math.inf:
                standing = self.last[name][1] if name in self.last else nothing
                estimates, ready = estimates_at(chain, instant) or standing, chain.ready
            rows.append((instant, channel, estimates, ready))
        goes_on = known or self.known or any(channel.time > -math.inf for channel in channels)
        self.since = math.nextafter(instant, math.inf)
        self.next = instants.first_from(self.since) if goes_on else math.inf
        return rows


def _between(earlier: Estimates, later: Estimates, share: float) -> Estimates:
    return later if share == 1 else tuple(a + share * (b - a) for a, b in zip(earlier, later, strict=True))
