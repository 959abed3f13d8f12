"""A table's time column, as numbers with a unit or as dates and times of day, in seconds."""

import math
import re
from collections.abc import Iterator, Sequence
from datetime import date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from streamsmooth.errors import UserError
from streamsmooth.formats.table.cells import COMPACT_CLOCK, MOMENT, spelled_out, tidy
from streamsmooth.formats.table.names import bracketed, is_time_name, time_unit_in
from streamsmooth.formats.table.numbers import NumberColumn
from streamsmooth.formats.table.options import DateOrder, TableOptions
from streamsmooth.formats.table.rows import Cells
from streamsmooth.formats.table.tally import Tally, log
from streamsmooth.records import SECONDS, TimeStyle
from streamsmooth.values.text import quoted
from streamsmooth.values.times import epoch_style, parse_time, time_zone

_DAY = 86400
_LONG_UNITS = {"min": 60, "h": 3600, "d": _DAY}
_SPREADSHEET_1970 = 25569
_SPREADSHEET_2000_TO_2050 = (36526, 54789)
_MONTHS = {
    name: number
    for number, names in enumerate(
        "jan,feb,mar mär mrz,apr,may mai,jun,jul,aug,sep,oct okt,nov,dec dez".split(","),  # noqa: SIM905
        1,
    )
    for name in names.split()
}
_ISO = r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?"
_ISO_AND_ZONE = re.compile(rf"{_ISO}(Z|[-+]\d\d:?\d\d|)", re.ASCII)
_NUMERIC_DATE = re.compile(r"(?<![\d:.])(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|\d\d)(?!\d)")
_WITHIN_THE_HOUR = re.compile(r"([^:]+):([0-5]\d)(?::([0-5]\d(?:\.\d{1,6})?))?((?:[ A-Z+-].*)?)", re.ASCII)
_OFFSET = re.compile(r"([-+])(\d\d?)(?::?(\d\d))?")
_ZONE_IN_NAME = re.compile(r"(?<![a-z])(?:GMT|UTC)(?: ?([-+]\d\d?(?::?\d\d)?)|(?![a-z]|.?\d))", re.IGNORECASE)


class NumericTime:
    """Seconds, another unit, or epoch time."""

    in_doubt = False

    def __init__(self, numbers: NumberColumn, unit_below: str, options: TableOptions) -> None:
        self.numbers = numbers
        self.name = numbers.name
        self.indexes = [numbers.index]
        self.style = SECONDS
        self._unit: str | None = options.time_unit or next(
            filter(None, map(time_unit_in, (numbers.unit, numbers.name, unit_below))), None
        )
        self._started = False

    def convert(self, cells: Cells, tally: Tally) -> NDArray[np.float64]:
        values = self.numbers.convert(cells, Tally())
        if not self._started and not np.isnan(values).all():
            self._start(values[~np.isnan(values)])
        if self._unit == "excel":
            # A spreadsheet keeps 15 digits, which is good to a millisecond.
            return np.round((values - _SPREADSHEET_1970) * _DAY, 3)
        if self._unit in _LONG_UNITS:
            return values * _LONG_UNITS[self._unit]
        return values / self.style.per_second

    def _start(self, values: NDArray[np.float64]) -> None:
        self._started = True
        if self._unit == "excel":
            self.style = TimeStyle(iso=True, utc_offset=None)
        elif self._unit in _LONG_UNITS:
            self.style = TimeStyle(per_second=1 / _LONG_UNITS[self._unit])
        else:
            if self._unit is None:
                self._refuse_spreadsheet_dates(values)
                if is_time_name(self.name) and bracketed(self.name) and abs(values[0]) < 1e9:
                    log.warning("the unit of %s is not known, so it counts as seconds", quoted(self.name))
            self.style = epoch_style(float(np.median(values)), self._unit)

    def _refuse_spreadsheet_dates(self, values: NDArray[np.float64]) -> None:
        low, high = _SPREADSHEET_2000_TO_2050
        if not (low <= values.min() and values.max() <= high):
            return
        finer_than_loggers = (np.abs(values - np.round(values, 4)) > 1e-9).any()
        name = self.name.casefold()
        if "dat" in name or (finer_than_loggers and re.search("time|zeit", name)):
            raise UserError(
                f"column {quoted(self.name)} is ambiguous: {values[0]:.12g} may be seconds, or a date as "
                "spreadsheets number them. Pass --time-unit s or --time-unit excel"
            )


class WrittenTime:
    """Dates, times of day or both, in one column or spread over several."""

    def __init__(self, indexes: Sequence[int], name: str, options: TableOptions) -> None:
        self.indexes = list(indexes)
        self.name = name
        self.style = SECONDS
        self._order: DateOrder | None = options.date_order
        self._told = options.date_order is not None
        self._doubt: tuple[int, str] | None = None
        self._last_date: tuple[str, ...] = ()
        self._zone = time_zone(options.timezone) if options.timezone else _zone_in(name)
        self._has_fixed_offset = self._zone is None or isinstance(self._zone, timezone)
        self._zone_word = ""
        self._minutes_first = options.time_unit == "s" or bool(re.search(r"(?<!:)mm:ss", name.casefold()))
        self._dated: bool | None = None
        self._last_clock = math.nan
        self._last_step = 0.0
        self._days_passed = 0

    @property
    def in_doubt(self) -> bool:
        return self._order is None and self._doubt is not None

    def learn(self, cells: Cells) -> None:
        """Look for a date that only one order explains, and later for one that contradicts it."""
        if self._told:
            return
        texts = self._texts(cells)
        if not texts or _ISO_AND_ZONE.fullmatch(texts[0]):
            return
        known = "\n"
        for line, text in zip(cells.line_numbers, texts, strict=True):
            if text.startswith(known):
                continue
            match = _NUMERIC_DATE.search(text)
            if match is not None and match.groups() != self._last_date:
                self._weigh(match, line)
            known = text[: match.end() + 1] if match else known

    def _weigh(self, match: re.Match[str], line: int) -> None:
        previous, self._last_date = self._last_date, match.groups()
        first, second = int(match[1]), int(match[3])
        if (
            len(match[4]) == 2
            and previous[:3] == self._last_date[:3]
            and abs(int(previous[3]) - int(match[4])) == 1
        ):
            raise UserError(
                f"line {line}: the date {quoted(match[0])} is ambiguous: its year may come first or last. "
                "Pass --date-order ymd, dmy or mdy"
            )
        order: DateOrder | None = None
        if 12 < first <= 31 and second <= 12:
            order = "dmy"
        elif 12 < second <= 31 and first <= 12:
            order = "mdy"
        elif match[2] == "." and self._order is None:  # nobody who writes 01.02.2024 means January
            order = "dmy"
        if order is None:
            if first != second and self._doubt is None:
                self._doubt = line, match[0]
        elif self._order is None:
            self._order = order
            log.info("dates are read %s first, going by %s", _first(order), quoted(match[0]))
        elif order != self._order:
            raise UserError(
                f"line {line}: the date {quoted(match[0])} has the {_first(order)} first, unlike the dates "
                "before it. Say which is right with --date-order dmy or --date-order mdy; rows that do not "
                "fit it are then dropped"
            )

    def decide(self) -> None:
        """No more evidence will come."""
        if self._order is None and self._doubt is not None:
            raise UserError(
                f"line {self._doubt[0]}: the date {quoted(self._doubt[1])} is ambiguous, and no other date "
                "tells whether the day or the month comes first. Pass --date-order dmy or --date-order mdy"
            )

    def convert(self, cells: Cells, tally: Tally) -> NDArray[np.float64]:
        texts = self._texts(cells)
        seconds = self._convert_iso(texts)
        return np.array(list(self._convert_each(texts)), np.float64) if seconds is None else seconds

    def _convert_each(self, texts: list[str]) -> Iterator[float]:
        """Rows in the same hour differ only in their minutes and seconds, so the rest is read once."""
        hours: dict[tuple[str, str], float] = {}
        for text in texts:
            match = _WITHIN_THE_HOUR.fullmatch(text) if self._dated and self._has_fixed_offset else None
            if match is None:
                yield self._convert_cell(text)
                continue
            before, minute, second, after = match.groups("0")
            if (before, after) not in hours:
                hours[before, after] = self._convert_cell(f"{before}:00:00{after}")
            yield hours[before, after] + 60 * int(minute) + float(second)

    def _texts(self, cells: Cells) -> list[str]:
        columns = [map(str.strip, cells.column(index)) for index in self.indexes]
        return list(columns[0] if len(columns) == 1 else map(" ".join, zip(*columns, strict=True)))

    def _convert_iso(self, texts: list[str]) -> NDArray[np.float64] | None:
        """A whole column at once, if it is all ISO 8601 with one fixed offset."""
        match = _ISO_AND_ZONE.fullmatch(texts[0]) if texts else None
        if match is None or not (match[1] or self._has_fixed_offset):
            return None
        text = "\n".join(texts) + "\n"
        if not re.fullmatch(rf"(?:{_ISO}{re.escape(match[1])}\n)*+", text, re.ASCII):
            return None
        try:
            local = np.array(text.replace(match[1] + "\n", "\n").split("\n")[:-1], "datetime64[us]")
        except ValueError:
            return None
        seconds, style = parse_time(texts[0], zone=self._zone)
        if math.isnan(self._accept(seconds, style, dated=True)):
            return None
        return (local.astype(np.int64) - (style.utc_offset or 0) * 1_000_000) / 1e6

    def _convert_cell(self, text: str) -> float:
        text = tidy(text)
        if len(self.indexes) == 2 and " " in text:
            day, _, clock = text.rpartition(" ")
            if compact := COMPACT_CLOCK.fullmatch(clock):
                clock = compact.expand(r"\1:\2:\3" if compact[3] else r"\1:\2")
            text = f"{spelled_out(day)} {clock}"
        text = spelled_out(text)
        match = MOMENT.fullmatch(text) if 0 < len(text) <= 100 else None
        if match is None or (len(self.indexes) > 1 and not match["hour"]):
            return math.nan
        hour, minute, second = int(match["hour"] or 0), int(match["minute"] or 0), int(match["second"] or 0)
        if match["half"]:
            if hour > 12:
                return math.nan
            hour = hour % 12 + (12 if match["half"][0] in "Pp" else 0)
        if minute > 59 or second > 60:
            return math.nan
        fraction = match["fraction"] or "0"
        if not match["date"]:
            if not match["second"] and (match["fraction"] or self._minutes_first):
                return self._unwrap(60 * hour + minute + float(f"0.{fraction}"), 3600)
            if self._dated is None and not match["second"] and not match["half"]:
                log.info(
                    "%s is read as hours and minutes; if it is minutes and seconds, pass --time-unit s",
                    quoted(text),
                )
            return self._unwrap(3600 * hour + 60 * minute + second + float(f"0.{fraction}"), _DAY)
        try:
            day_of = _read_date(match["date"], self._order) + timedelta(days=hour == 24)
            hour = 0 if hour == 24 else hour
            zone = self._iso_zone(match["zone"] or "")
            iso = f"{day_of}T{hour:02}:{minute:02}:{second:02}.{fraction}{zone}"
            seconds = self._accept(*parse_time(iso, zone=self._zone), dated=True)
            return seconds if zone or self._has_fixed_offset else self._through_repeated_hour(seconds)
        except UserError:
            raise
        except (ValueError, OverflowError):
            return math.nan

    def _accept(self, seconds: float, style: TimeStyle, *, dated: bool) -> float:
        """The first row sets the style. A bare time of day has no place among dates, nor the reverse."""
        if self._dated is None:
            self._dated, self.style = dated, style
        return seconds if dated == self._dated else math.nan

    def _through_repeated_hour(self, seconds: float) -> float:
        """When clocks go back an hour comes twice: take the reading that carries on from the row above."""
        second_time = datetime.fromtimestamp(seconds, self._zone).replace(fold=1).timestamp()
        if second_time - seconds > 1 and not math.isnan(self._last_clock):
            direction = math.copysign(1, self._last_step)
            steps = [(each - self._last_clock) * direction for each in (seconds, second_time)]
            least = 1 if abs(self._last_step) >= second_time - seconds else 0  # hourly rows do not repeat
            onward = [step for step in steps if step >= least]
            if onward and min(onward) == steps[1]:
                seconds = second_time
        if abs(seconds - self._last_clock) > 0:
            self._last_step = seconds - self._last_clock
        self._last_clock = seconds
        return seconds

    def _unwrap(self, clock: float, period: int) -> float:
        """A time of day starts again at midnight, and minutes and seconds on the hour."""
        if math.isnan(self._accept(clock, SECONDS, dated=False)):
            return math.nan
        step = clock - self._last_clock
        if period / 2 <= abs(step) < period and max(clock, self._last_clock) < period:
            self._days_passed += 1 if step < 0 else -(abs(step) > 0.9 * period)
        self._last_clock = clock
        return clock + self._days_passed * period

    def _iso_zone(self, zone: str) -> str:
        if offset := _OFFSET.search(zone):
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


def _first(order: DateOrder) -> str:
    return "day" if order == "dmy" else "month"


def _zone_in(name: str) -> tzinfo | None:
    """Loggers put it in the column's name: 'Date Time, GMT-08:00'."""
    match = _ZONE_IN_NAME.search(name)
    if match is None:
        return None
    sign, hours, minutes = _OFFSET.findall(match[1] or "+0")[0]
    offset = timedelta(hours=int(hours), minutes=int(minutes or 0))
    return timezone(-offset if sign == "-" else offset) if int(hours) < 24 and offset.days == 0 else None


@lru_cache(maxsize=64)
def _read_date(text: str, order: DateOrder | None) -> date:
    parts = re.findall(r"\d+|[^\W\d_]+", text)
    words = [part for part in parts if not part.isdigit()]
    if words:
        numbers = [part for part in parts if part.isdigit()]
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        month = str(_MONTHS.get(words[0][:3].casefold(), 0))
    elif len(parts[0]) == 4 or order == "ymd":
        year, month, day = (*parts, "1")[:3]
    else:
        month, day, year = parts if order == "mdy" else (parts[1], parts[0], parts[2])
    if len(year) not in (2, 4):
        raise ValueError(text)
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    return date(century + int(year), int(month), int(day))
