"""A time that is spread over several columns: what each part is called, and how they are put together."""

import math
import re
from collections.abc import Iterable
from datetime import date, timedelta
from enum import Enum, auto
from functools import lru_cache

import numpy as np

from streamsmooth.formats.table.rows import Cells
from streamsmooth.values.arrays import Floats
from streamsmooth.values.dates import COMPACT_CLOCK, four_digit_year, spelled_out
from streamsmooth.values.numbers import as_number
from streamsmooth.values.text import tidy


class Part(Enum):
    """In the order in which a time is written."""

    NUMBER = auto()  # seconds, or another unit, since some start
    STAMP = auto()  # a written date, with or without its time of day
    YEAR = auto()
    MONTH = auto()
    DAY = auto()  # of the month, or of the year if there is no month
    CLOCK = auto()  # a written time of day
    HOUR_AND_MINUTE = auto()  # 930 for 09:30
    HOUR = auto()
    MINUTE = auto()
    SECOND = auto()
    FRACTION = auto()
    HALF = auto()  # AM or PM
    ZONE = auto()


Parts = dict[Part, int]  # the index of each one's column

# Without separators. 'mm' is a month or a minute, as its place shows.
NAMES = {
    part: frozenset(names.split())
    for part, names in {
        Part.YEAR: "year yr yy yyyy jahr",
        Part.MONTH: "month mon mo mm mnth monat",
        Part.DAY: "day dd dy da date tag doy dayofyear dayofmonth jday yday julianday",
        Part.HOUR_AND_MINUTE: "hhmm hrmn hourminute hour time",
        Part.HOUR: "hour hr hh stunde",
        Part.MINUTE: "minute min mm mn mi",
        Part.SECOND: "second seconds sec ss sekunde",
    }.items()
}
RANGES = {
    Part.YEAR: (0, 2200),
    Part.MONTH: (1, 12),
    Part.DAY: (1, 366),
    Part.HOUR_AND_MINUTE: (0, 2400),
    Part.HOUR: (0, 24),
    Part.MINUTE: (0, 60),
    Part.SECOND: (0, 61),
}
# Hours from UTC. CST is North America's, as in e-mail; elsewhere --timezone says which is meant.
ZONE_HOURS = {
    word: hours
    for hours, words in {
        -10: "HST",
        -9: "AKST",
        -8: "PST AKDT",
        -7: "MST PDT",
        -6: "CST MDT",
        -5: "EST CDT",
        -4: "EDT",
        0: "UTC GMT Z",
        1: "CET MEZ",
        2: "CEST MESZ EET",
        3: "EEST",
        10: "AEST",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
    }.items()
    for word in words.split()
}
MIDNIGHT = re.compile(r"[T ]0?0:00(?::00(?:\.0+)?)?$")  # what a spreadsheet adds to a date


def floats(texts: list[str]) -> Floats:
    """NaN for what is no number. No part of a time is large enough for a comma to mark thousands."""
    try:
        return np.array(texts, np.float64)
    except ValueError:
        return np.array([as_number(text, "comma" if "," in text else None) for text in texts], np.float64)


def written_times(cells: Cells, parts: Parts, *, read_zones: bool) -> list[str]:
    """Each row's time as one text, but for its fraction. It is empty if a part is absent."""

    def texts(part: Part) -> list[str]:
        return list(map(str.strip, cells.column(parts[part])))

    def numbers(part: Part, otherwise: float) -> list[float]:
        found: list[float] = floats(texts(part)).tolist() if part in parts else [otherwise] * len(cells)
        return found

    pieces: list[Iterable[str]] = []
    has_clock = not parts.keys().isdisjoint((Part.CLOCK, Part.HOUR_AND_MINUTE, Part.HOUR))
    if Part.STAMP in parts:
        pieces.append(map(_date_alone, texts(Part.STAMP)) if has_clock else texts(Part.STAMP))
    elif Part.YEAR in parts:
        months = texts(Part.MONTH) if Part.MONTH in parts else [None] * len(cells)
        pieces.append(map(_date, numbers(Part.YEAR, 0), months, numbers(Part.DAY, 1)))
    if Part.CLOCK in parts:
        pieces.append(map(_written_clock, texts(Part.CLOCK)))
    elif Part.HOUR_AND_MINUTE in parts:
        both = numbers(Part.HOUR_AND_MINUTE, 0)
        pieces.append(map(_clock, [n // 100 for n in both], [n % 100 for n in both], numbers(Part.SECOND, 0)))
    elif Part.HOUR in parts:
        pieces.append(map(_clock, numbers(Part.HOUR, 0), numbers(Part.MINUTE, 0), numbers(Part.SECOND, 0)))
    if Part.HALF in parts:
        pieces.append(texts(Part.HALF))
    if Part.ZONE in parts:
        pieces.append(map(_offset, texts(Part.ZONE)) if read_zones else texts(Part.ZONE))
    if len(pieces) == 1:
        return list(pieces[0])
    return [" ".join(row) if all(row) else "" for row in zip(*pieces, strict=True)]


@lru_cache(maxsize=64)
def _date_alone(text: str) -> str:
    return MIDNIGHT.sub("", spelled_out(tidy(text)))


@lru_cache(maxsize=64)
def _date(year: float, month: str | None, day: float) -> str:
    if not (year.is_integer() and float(day).is_integer()):
        return ""
    whole_year = four_digit_year(int(year))
    if month is not None:
        return f"{whole_year}-{month.removesuffix('.0').zfill(2)}-{int(day):02}"
    try:
        found = date(whole_year, 1, 1) + timedelta(days=day - 1)
    except (ValueError, OverflowError):
        return ""
    return str(found) if found.year == whole_year else ""


def _written_clock(text: str) -> str:
    if compact := COMPACT_CLOCK.fullmatch(text):
        return compact.expand(r"\1:\2:\3" if compact[3] else r"\1:\2")
    return text if ":" in tidy(text) else ""


def _clock(hour: float, minute: float, second: float) -> str:
    """Any of them may have a fraction, as 13.5 hours does."""
    if not (
        math.isfinite(hour + minute + second) and 0 <= hour < 25 and 0 <= minute <= 60 and 0 <= second < 62
    ):
        return ""
    minutes, microseconds = divmod(round((3600 * hour + 60 * minute + second) * 1e6), 60_000_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{microseconds / 1e6:09.6f}"


def _offset(zone: str) -> str:
    return f"{ZONE_HOURS[zone]:+03}:00" if zone in ZONE_HOURS else zone
