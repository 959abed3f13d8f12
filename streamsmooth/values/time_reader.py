"""The one time parser, for a single value or a column, in a table, a message or an instrument's line."""

import logging
import math
import re
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta, timezone, tzinfo
from numbers import Real

import numpy as np

from streamsmooth.errors import UserError
from streamsmooth.records import SECONDS, TimeStyle
from streamsmooth.values import dates
from streamsmooth.values.arrays import Floats
from streamsmooth.values.durations import in_seconds
from streamsmooth.values.numbers import as_number
from streamsmooth.values.text import quoted, tidy
from streamsmooth.values.times import epoch_style, from_datetime, from_number, usual_epoch

logger = logging.getLogger("streamsmooth")

_HOUR, _DAY = 3600, 86400
# In the hour that comes twice, a shorter step back than this is a late reading and not the clocks' change.
_LATE_SECONDS = 900
_MAX_CHARACTERS = 100
_WITHIN_THE_HOUR = re.compile(r"([^:]+):([0-5]\d)(?::([0-5]\d(?:\.\d{1,6})?))?((?:[ A-Z+-].*)?)", re.ASCII)
_ZONE_WORD = re.compile(r"([-+])(\d\d?)(?::?(\d\d))?")

Time = tuple[float, TimeStyle]


def parse_time(value: object, unit: str | None = None, zone: tzinfo | None = None) -> Time:
    """Read one time that stands alone. One with no zone is in `zone`, or else in UTC."""
    return TimeReader(zone).read(value, unit)


class TimeReader:
    """Reads one series of times in turn, because some mean nothing without those before them.

    A time of day starts again at midnight, a local hour comes twice in autumn, and 13/02 explains 01/03.
    """

    __slots__ = (
        *("_dated", "_last", "_last_step", "_minutes_first", "_say", "_steady_zone", "_told_order", "_turns"),
        *("_zone", "_zone_word", "has_memory", "order", "style"),
    )

    def __init__(
        self,
        zone: tzinfo | None = None,
        order: dates.DateOrder | None = None,
        *,
        minutes_first: bool = False,
        say: Callable[[str], None] = logger.info,
    ) -> None:
        self.order, self._told_order = order, order is not None
        self.style = SECONDS  # of the first written time
        self.has_memory = False  # whether what has been read bears on what follows
        self._zone, self._steady_zone = zone, zone is None or isinstance(zone, timezone)
        self._minutes_first = minutes_first
        self._say = say
        self._zone_word = ""
        self._dated: bool | None = None
        self._last, self._last_step = math.nan, 0.0
        self._turns = 0  # of a clock that starts again

    def read(self, value: object, unit: str | None = None, name: str = "") -> Time:
        """A number in `unit`, text, or a date, from the field `name`. ValueError if it is none of these."""
        if (type(value) is int or type(value) is float) and unit is None and (time := usual_epoch(value)):
            return time
        try:
            if time := self._read(value, unit, name):
                return time
        except UserError as doubt:
            raise UserError(f"{_no_time(value)}: {doubt}") from None
        except (ValueError, OverflowError, TypeError):
            pass
        raise ValueError(_no_time(value))

    def read_column(self, texts: list[str]) -> Floats:
        """Written times, with NaN for what is none. The caller has settled the `order` of dates."""
        seconds = self._read_iso_column(texts)
        return np.array(list(self._read_each(texts)), np.float64) if seconds is None else seconds

    def _read(self, value: object, unit: str | None, name: str) -> Time | None:
        if isinstance(value, str):
            text = value.strip()
            if text.isdecimal():
                value = int(text)
            elif ":" in text or (value := as_number(text)) is None:
                return self._read_text(text, unit)
        if type(value) is not int and type(value) is not float:
            if isinstance(value, np.datetime64):
                value = value.astype("datetime64[us]").item()
            elif isinstance(value, timedelta | np.timedelta64):
                value, unit = in_seconds(value), "s"
            if isinstance(value, datetime):
                return self._from_datetime(value) if value == value else None
            if isinstance(value, bool) or not isinstance(value, Real):
                return None
            value = int(value) if isinstance(value, int | np.integer) else float(value)
        if unit is None and dates.may_be_compact(value) and dates.is_compact(str(int(value)), name):
            return self._read_text(str(value).removesuffix(".0"), None)
        if not math.isfinite(value):
            return None
        return from_number(value, unit), epoch_style(value, unit)

    def _read_text(self, text: str, unit: str | None) -> Time | None:
        if text[4:5] == "-" or text[8:9] in ("T", "t"):
            try:  # nearly all are ISO 8601, and this is many times as fast as the general way
                moment = datetime.fromisoformat(text.upper())
            except ValueError:
                pass
            else:
                return self._from_datetime(moment)
        if not self._told_order and (found := dates.NUMERIC_DATE.search(text[:_MAX_CHARACTERS])):
            self._settle_order(found)
        self.has_memory = True
        self._minutes_first |= unit == "s"
        return self._read_written(text)

    def _settle_order(self, date: re.Match[str]) -> None:
        """With no column to search, go by this date or by those before it."""
        shown = dates.order_shown(date, self.order)
        if len(date[4]) == 2:
            raise UserError("its year may come first or last. Pass --date-order ymd, dmy or mdy")
        if shown and self.order not in (None, shown):
            raise UserError("its day and month are the other way round than before. Pass --date-order")
        if not (shown or self.order) and int(date[1]) != int(date[3]):
            raise UserError("its day or its month may come first. Pass --date-order dmy or --date-order mdy")
        self.order = shown or self.order

    def _read_each(self, texts: list[str]) -> Iterator[float]:
        """Rows in the same hour differ only in their minutes and seconds, so the rest is read once."""
        hours: dict[tuple[str, str], float] = {}
        for text in texts:
            match = _WITHIN_THE_HOUR.fullmatch(text) if self._dated and self._steady_zone else None
            if match is None:
                yield self._read_cell(text)
                continue
            before, minute, second, after = match.groups("0")
            if (before, after) not in hours:
                hours[before, after] = self._read_cell(f"{before}:00:00{after}")
            yield hours[before, after] + 60 * int(minute) + float(second)

    def _read_cell(self, text: str) -> float:
        time = self._read_written(text)
        return math.nan if time is None else time[0]

    def _read_iso_column(self, texts: list[str]) -> Floats | None:
        """A whole column at once, if it is all ISO 8601 with one fixed offset."""
        match = dates.ISO_AND_ZONE.fullmatch(texts[0]) if texts else None
        if match is None or not (match[1] or self._steady_zone):
            return None
        text = "\n".join(texts) + "\n"
        if not re.fullmatch(rf"(?:{dates.ISO}{re.escape(match[1])}\n)*+", text, re.ASCII):
            return None
        try:
            local = np.array(text.replace(match[1] + "\n", "\n").split("\n")[:-1], "datetime64[us]")
        except ValueError:
            return None
        first = self._read_written(texts[0])
        if first is None:
            return None
        return (local.astype(np.int64) - (first[1].utc_offset or 0) * 1_000_000) / 1e6

    def _read_written(self, text: str) -> Time | None:
        text = dates.spelled_out(tidy(text))
        match = dates.MOMENT.fullmatch(text) if 0 < len(text) <= _MAX_CHARACTERS else None
        if match is None:
            return None
        hour, minute, second = int(match["hour"] or 0), int(match["minute"] or 0), int(match["second"] or 0)
        if match["half"]:
            if hour > 12:
                return None
            hour = hour % 12 + (12 if match["half"][0] in "Pp" else 0)
        if minute > 59 or second > 60:
            return None
        fraction = match["fraction"] or "0"
        if not match["date"]:
            if not match["second"] and (match["fraction"] or self._minutes_first):
                return self._unwrap(60 * hour + minute + float(f"0.{fraction}"), _HOUR)
            if self._dated is None and not match["second"] and not match["half"]:
                self._say(
                    f"{quoted(text)} is read as hours and minutes; "
                    "if it is minutes and seconds, pass --time-unit s"
                )
            return self._unwrap(_HOUR * hour + 60 * minute + second + float(f"0.{fraction}"), _DAY)
        zone = self._iso_zone(match["zone"] or "")
        try:
            day = dates.read_date(match["date"], self.order) + timedelta(days=hour == 24)
            hour = 0 if hour == 24 else hour
            iso = f"{day}T{hour:02}:{minute:02}:{second:02}.{fraction}{zone}"
            time = self._from_datetime(datetime.fromisoformat(iso))
        except (ValueError, OverflowError):
            return None
        return time if self._accepts(time[1], dated=True) else None

    def _accepts(self, style: TimeStyle, *, dated: bool) -> bool:
        """The first sets the style. A bare time of day has no place among dates, nor the reverse."""
        if self._dated is None:
            self._dated, self.style = dated, style
        return dated == self._dated

    def _from_datetime(self, moment: datetime) -> Time:
        time = from_datetime(moment, self._zone)
        if self._steady_zone or moment.tzinfo is not None:
            return time
        self.has_memory = True
        again = from_datetime(moment.replace(fold=1), self._zone)
        if again[0] > time[0] and not math.isnan(self._last):
            time, is_late = self._in_repeated_hour(time, again)
            if is_late:
                return time
        if abs(time[0] - self._last) > 0:
            self._last_step = time[0] - self._last
        self._last = time[0]
        return time

    def _in_repeated_hour(self, first: Time, again: Time) -> tuple[Time, bool]:
        """The reading of the two that carries on from the time before, and whether it came late."""
        direction, pace = math.copysign(1, self._last_step), abs(self._last_step)
        steps = {(time[0] - self._last) * direction: time for time in (first, again)}
        least = 1 if pace >= again[0] - first[0] else 0  # hourly readings do not repeat
        if 0 < pace < _LATE_SECONDS:
            least = -_LATE_SECONDS
        step = min((step for step in steps if step >= least), default=max(steps))
        return steps[step], -_LATE_SECONDS <= step < 0

    def _unwrap(self, clock: float, period: int) -> Time | None:
        """A time of day starts again at midnight, and minutes and seconds on the hour."""
        if not self._accepts(SECONDS, dated=False):
            return None
        step = clock - self._last
        if period / 2 <= abs(step) < period and max(clock, self._last) < period:
            self._turns += 1 if step < 0 else -(abs(step) > 0.9 * period)
        self._last = clock
        return clock + self._turns * period, SECONDS

    def _iso_zone(self, zone: str) -> str:
        if offset := _ZONE_WORD.search(zone):
            return f"{offset[1]}{int(offset[2]):02}:{offset[3] or '00'}"
        if zone in ("Z", "UTC", "GMT"):
            return "Z"
        if zone and self._zone_word not in ("", zone) and self._zone is None:
            raise UserError(
                f"the time zone changes from {self._zone_word} to {zone}, and such abbreviations are "
                "ambiguous. Name the zone with --timezone, such as --timezone Europe/Berlin"
            )
        self._zone_word = zone or self._zone_word
        return ""


def _no_time(value: object) -> str:
    return f"{str(value)[:60]!r} is neither a number nor a time such as 2026-03-04T08:15:02Z"
