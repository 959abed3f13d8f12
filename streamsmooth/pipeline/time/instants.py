"""The multiples of a duration on a wall clock, which daylight saving may put forward and back."""

import math
from datetime import datetime, tzinfo

from streamsmooth.errors import UserError
from streamsmooth.values.durations import elapsed

SHORTEST_STEP = 1e-6  # a double cannot tell closer instants apart at today's dates
_HOUR, _DAY = 3600.0, 86_400.0
_LAST_DATE = 2.5e11  # shortly before the year 10000, where datetime ends


class Instants:
    """Steps of up to an hour go on through an hour that the clock repeats. Longer ones come once."""

    def __init__(self, step: float, zone: tzinfo | None) -> None:
        if step < SHORTEST_STEP:
            raise UserError(f"every must be at least a microsecond, not {step:g} s")
        self.step = step
        self.zone = zone

    def offset(self, time: float) -> float:
        """The seconds by which the wall clock is ahead of UTC."""
        if self.zone is None:
            return 0.0
        ahead = datetime.fromtimestamp(min(max(time, 0.0), _LAST_DATE), self.zone).utcoffset()
        return ahead.total_seconds() if ahead else 0.0

    def after(self, time: float) -> float:
        return self.first_from(math.nextafter(time, math.inf))

    def first_from(self, time: float) -> float:
        """The first instant that is not before `time`."""
        if self.zone is None or self.step <= _HOUR:
            return self._first_short(time)
        number = math.floor((time + self.offset(time)) / self.step) - 1
        while (instant := self._when_it_shows(elapsed(float(number), self.step))) < time:
            number += 1
        return instant

    def _first_short(self, time: float) -> float:
        offset = self.offset(time)
        instant = self._first_with(time, offset)
        if (later := self.offset(instant)) == offset:
            return instant
        instant = self._first_with(time, later)
        return instant if self.offset(instant) == later else self._first_with(instant + self.step / 2, later)

    def _first_with(self, time: float, offset: float) -> float:
        number = math.floor((time + offset) / self.step)
        while (instant := elapsed(float(number), self.step) - offset) < time:
            number += max(1, abs(number) >> 52)  # beyond that, adding one leaves a double as it is
        return instant

    def _when_it_shows(self, wall: float) -> float:
        """When the clock first shows this time, or would have if it had not been put forward."""
        early = self.offset(wall - _DAY)
        late = self.offset(wall - early)
        return wall - (late if self.offset(wall - late) == late else early)
