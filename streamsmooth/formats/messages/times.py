"""The times in messages, each read in the light of its own sensor's earlier ones."""

import re
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

from streamsmooth.errors import UserError
from streamsmooth.formats.messages.notices import Notices
from streamsmooth.formats.messages.options import PayloadOptions
from streamsmooth.formats.messages.paths import MAX_VALUES, UnusableError, listed_paths
from streamsmooth.formats.messages.time_fields import TIME_OF_DAY, TimeFields, unit_of_fraction
from streamsmooth.records import SECONDS, TimeStyle
from streamsmooth.values.durations import UNIT_NAMES, unit_name
from streamsmooth.values.numbers import as_number
from streamsmooth.values.time_names import EPOCH_2001, NO_TIME
from streamsmooth.values.time_reader import Time, TimeReader
from streamsmooth.values.times import PER_SECOND, SPREADSHEET, time_zone

_MAX_SENSORS = 200_000  # as many as a pipeline keeps by default; beyond it, all start afresh
_COMPACT_DATE, _COMPACT_TIME = re.compile(r"^(\d{4})(\d\d)(\d\d)$"), re.compile(r"^(\d\d)(\d\d)(\d\d)")
_TWO_DIGIT_YEARS = 2000  # a device that sends messages was made in this century


class SensorTimes:
    """Keeps a reader only for the sensors that need one: most write times that mean the same anywhere."""

    def __init__(self, options: PayloadOptions, notices: Notices) -> None:
        if options.time_unit not in (None, SPREADSHEET, *PER_SECOND):
            raise UserError(f"time_unit is s, ms, us, ns, min, h, d or excel, not {options.time_unit!r}")
        self._zone = None if options.timezone is None else time_zone(options.timezone)
        self._options = options
        self._notices = notices
        self.ignored = (options.time or "").casefold() == NO_TIME
        self._readers: dict[str | None, TimeReader] = {}
        self._blank = self._new_reader()
        self._announced: dict[str, TimeStyle] = {}

    def of(
        self, flat: Mapping[str, Any], fields: TimeFields | None, key: str | None
    ) -> tuple[float | None, TimeStyle]:
        """The time of a message, if it has one."""
        if fields is None or self.ignored or flat[fields.path] is None:
            if (stated := self._options.time) is not None and not self.ignored:
                raise UnusableError(
                    "no_time", f"there is no time in {stated!r}; the message has {listed_paths(flat)}"
                )
            return None, SECONDS
        path, unit, _, others = fields
        try:
            time = self._join(flat, fields, key) if others else self.read(flat[path], key, path, unit)
        except UserError as doubt:
            raise UnusableError("bad_time", f"{path}: {doubt}") from None
        except (ValueError, OverflowError) as error:
            remedy = "name the time field with --time, or give --time none"
            raise UnusableError("bad_time", f"{path}: {error} ({remedy})") from None
        if self._announced.get(path) is not time[1]:
            self._announce(fields, time, flat[path])
        return time

    def read(self, value: object, key: str | None, name: str = "", unit: str | None = None) -> Time:
        """`unit` is what the field's `name` states."""
        reader = self._readers.get(key) or self._blank
        try:
            return reader.read(value, self._options.time_unit or unit, name)
        finally:
            if reader.has_memory and reader is self._blank:
                if len(self._readers) >= _MAX_SENSORS:
                    self._readers.clear()
                self._readers[key], self._blank = reader, self._new_reader()

    def _join(self, flat: Mapping[str, Any], fields: TimeFields, key: str | None) -> Time:
        value, other = flat[fields.path], flat[fields.others[0]]
        if fields.form == "calendar":
            return self.read(_calendar([value, *(flat[path] for path in fields.others)]), key)
        if fields.form == "date" and isinstance(value, str) and TIME_OF_DAY.match(value):
            date = _COMPACT_DATE.sub(r"\1-\2-\3", str(other).strip())
            value = date + " " + _COMPACT_TIME.sub(r"\1:\2:\3", value.strip())
        seconds, style = self.read(value, key, fields.path, fields.unit)
        if fields.form == "fraction" and other is not None:
            number = as_number(other)
            fraction = -1 if number is None else number / PER_SECOND[unit_of_fraction(fields.others[0])]
            if 0 <= fraction < 1 and seconds % 1 == 0:
                return seconds + fraction, style
            if fields.unit:  # without one, the other field may be the same time again, or an uptime
                raise ValueError(f"{str(other)[:60]!r} in {fields.others[0]} is no fraction of its second")
        return seconds, style

    def _announce(self, fields: TimeFields, time: Time, value: object) -> None:
        seconds, style = time
        if len(self._announced) >= MAX_VALUES:
            self._announced.clear()
        self._announced[fields.path] = style
        remark = ""
        if style.iso and style.utc_offset is None and self._options.time is None:
            remark = ", which states no zone (see --timezone)"
        elif not (style.iso or fields.unit or self._options.time_unit or as_number(value) is None):
            since = " since 1970" * (seconds >= EPOCH_2001)
            unit = UNIT_NAMES[unit_name(style.per_second)]
            remark = f", taken as {unit}{since} (--time-unit names another unit)"
        if remark or self._options.time is None:
            names = ", ".join(repr(path) for path in (fields.path, *fields.others))
            self._notices.say("time", f"time: field{'s' * bool(fields.others)} {names}{remark}")

    def _new_reader(self) -> TimeReader:
        return TimeReader(self._zone, self._options.date_order, say=self._say_of_clock)

    def _say_of_clock(self, notice: str) -> None:
        self._notices.say("clock", notice, subject="")


def _calendar(parts: list[Any]) -> datetime:
    numbers = [number for number in map(as_number, parts) if number is not None]
    if len(numbers) < len(parts):
        raise ValueError(f"{str(parts)[:60]} is no date and time")
    year, month, day, hour, minute = map(int, numbers[:5])
    moment = datetime(year + _TWO_DIGIT_YEARS * (year < 100), month, day, hour, minute)
    return moment + timedelta(seconds=sum(numbers[5:]))
