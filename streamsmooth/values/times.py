"""Zones and units of time, and writing a time as it was read."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import Any

import numpy as np

from streamsmooth.errors import UserError
from streamsmooth.records import TimeStyle
from streamsmooth.values.durations import UNIT_SECONDS, UNIT_WORDS

PER_SECOND = {unit: float(1 / UNIT_SECONDS[UNIT_WORDS[unit]]) for unit in (*UNIT_SECONDS, "\N{MICRO SIGN}s")}
SPREADSHEET = "excel"  # days since the end of 1899, as spreadsheets number dates

_STYLES = {unit: TimeStyle(per_second=rate) for unit, rate in PER_SECOND.items()}
_STYLES[SPREADSHEET] = TimeStyle(iso=True, utc_offset=None)
_SPREADSHEET_1970 = 25569
_EPOCH = datetime(1970, 1, 1)
_OFFSET = re.compile(r"(?:UTC|GMT)?([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?", re.IGNORECASE)


def time_zone(name: str) -> tzinfo:
    """The zone called Europe/Berlin, UTC, +01:00 or the like."""
    if name.upper() in ("UTC", "GMT", "Z"):
        return UTC
    if match := _OFFSET.fullmatch(name):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    from zoneinfo import ZoneInfo

    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise UserError(
            f"unknown time zone {name!r}: give a name such as Europe/Berlin, or an offset such as +01:00"
        ) from None


def unit_by_size(number: float) -> str:
    """The unit that puts a large number between the years 1973 and 5138."""
    size = abs(number)
    return "s" if size < 1e11 else "ms" if size < 1e14 else "us" if size < 1e17 else "ns"


def epoch_style(number: float, unit: str | None = None) -> TimeStyle:
    """How a number is written back: in the stated unit, or else the one that its size suggests."""
    return _STYLES[unit or unit_by_size(number)]


def usual_epoch(number: float) -> tuple[float, TimeStyle] | None:
    """A quick way for seconds or milliseconds of our day, which cannot be dates such as 1999123100."""
    if 1e9 <= number < 19e8:
        return float(number), _STYLES["s"]
    if 1e12 <= number < 19e12:
        return number / 1000, _STYLES["ms"]
    return None


def unit_of_style(style: TimeStyle) -> str:
    """What a numeric time counts."""
    return next((unit for unit, rate in PER_SECOND.items() if rate == style.per_second), "s")


def from_number(number: Any, unit: str | None = None) -> Any:
    """The seconds that a number, or an array of them with a stated unit, stands for."""
    if unit == SPREADSHEET:  # it keeps 15 digits, which is good to a millisecond
        seconds = np.round((number - _SPREADSHEET_1970) * 86400.0, 3)
        return seconds if seconds.ndim else float(seconds)
    per_second = epoch_style(number, unit).per_second
    if per_second < 1:
        return number * float(round(1 / per_second))
    return number / int(per_second)  # an int is rounded once, even if it counts nanoseconds


def format_time(seconds: float, style: TimeStyle) -> int | float | str:
    if not style.iso:
        number = seconds
        if style.per_second != 1:
            number = seconds * style.per_second
            if abs(number) >= 1e15 and style.per_second >= 1e6:
                return nanoseconds(seconds) * int(style.per_second) // 10**9
            number = float(f"{number:.15g}")  # scaling leaves noise in the digits after these
        return int(number) if number % 1 == 0 and abs(number) < 2**63 else number
    try:
        local = _EPOCH + timedelta(seconds=style.utc_offset or 0) + timedelta(seconds=seconds)
    except OverflowError:
        return seconds  # outside the years 1 to 9999
    micro = local.microsecond
    precision = "microseconds" if micro % 1000 else "milliseconds" if micro else "seconds"
    return local.isoformat(timespec=precision) + _zone_suffix(style.utc_offset)


def nanoseconds(seconds: float) -> int:
    """A double holds an epoch time to a quarter of a microsecond; digits beyond that are noise."""
    whole, fraction = divmod(seconds, 1)
    part = round(fraction * 1e6) * 1000 if abs(seconds) > 1e6 else round(fraction * 1e9)
    return int(whole) * 10**9 + part


def from_datetime(moment: datetime, zone: tzinfo | None) -> tuple[float, TimeStyle]:
    """One with no zone is in `zone`, or else in UTC."""
    if moment.tzinfo is None:
        if zone is None:
            return (moment - _EPOCH).total_seconds(), _iso_style(None)
        moment = moment.replace(tzinfo=zone)
    return moment.timestamp(), _iso_style(moment.utcoffset())


@lru_cache(maxsize=64)
def _iso_style(offset: timedelta | None) -> TimeStyle:
    return TimeStyle(iso=True, utc_offset=None if offset is None else round(offset.total_seconds() / 60) * 60)


@lru_cache(maxsize=64)
def _zone_suffix(offset: int | None) -> str:
    if not offset:
        return "" if offset is None else "Z"
    hours, minutes = divmod(abs(offset) // 60, 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"
