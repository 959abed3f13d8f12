"""Epoch and ISO 8601 times: reading them as seconds, and writing them as they were read."""

import math
import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from numbers import Real

from streamsmooth.errors import UserError
from streamsmooth.records import SECONDS, TimeStyle

PER_SECOND = {
    "s": 1.0,
    "ms": 1e3,
    "us": 1e6,
    "µs": 1e6,
    "ns": 1e9,
    "min": 1 / 60,
    "h": 1 / 3600,
    "d": 1 / 86400,
}

_STYLES = {unit: TimeStyle(per_second=rate) for unit, rate in PER_SECOND.items()}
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


def epoch_style(number: float, unit: str | None = None) -> TimeStyle:
    """The stated unit, or else the one that puts a large number between the years 1973 and 5138."""
    if unit is not None:
        return _STYLES[unit]
    size = abs(number)
    return SECONDS if size < 1e11 else _STYLES["ms" if size < 1e14 else "us" if size < 1e17 else "ns"]


def parse_time(value: object, unit: str | None = None, zone: tzinfo | None = None) -> tuple[float, TimeStyle]:
    """Read a number, ISO 8601 text or a datetime. One with no zone is in `zone`, or else in UTC."""
    try:
        if isinstance(value, str):
            value = _from_text(value.strip())
        if isinstance(value, datetime):
            return _from_datetime(value, zone)
        if isinstance(value, float | int | Real) and not isinstance(value, bool) and math.isfinite(value):
            style = epoch_style(float(value), unit)
            if isinstance(value, int) and style.per_second > 1:
                return value / int(style.per_second), style  # rounds once, even for nanoseconds
            return float(value) / style.per_second, style
    except (ValueError, OverflowError):
        pass
    raise ValueError(f"{str(value)[:60]!r} is neither a number nor a time such as 2026-03-04T08:15:02Z")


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


def _from_text(text: str) -> float | datetime:
    if text.isdecimal():
        return int(text)
    if ":" not in text:
        try:
            return float(text)
        except ValueError:
            pass
    return datetime.fromisoformat(text.upper().removesuffix(" UTC") + "Z" * text.endswith(" UTC"))


def _from_datetime(moment: datetime, zone: tzinfo | None) -> tuple[float, TimeStyle]:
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
