"""Finding the field, or the several fields, that hold a message's time."""

import re
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from streamsmooth.formats.messages.paths import last_name
from streamsmooth.values.dates import is_moment
from streamsmooth.values.numbers import as_number
from streamsmooth.values.time_names import (
    EPOCH_2001,
    TimeName,
    fraction_unit,
    is_temperature,
    name_words,
    temperature_notice,
    time_name,
    time_unit_in,
    usual_rank,
)

_WHOLE_SECONDS = re.compile(r"(?:tv|epoch|time|timein|stamp|timestamp|ts)?(?:sec|secs|second|seconds)")
TIME_OF_DAY = re.compile(r"\s*(?:\d\d?:\d\d|\d{6}(?:\.\d+)?$)")
_DATES = ("date", "datum", "day")
_CALENDAR = (("year",), ("month",), ("day",), ("hour",), ("minute", "min"), ("second", "sec"))
# Beside a complete time these are more often a device's uptime, or a duration, than its fraction.
_RARELY_FRACTIONS = ("ms", "us", "ns", "millis", "micros")


class TimeFields(NamedTuple):
    path: str
    unit: str | None = None  # as its name states
    form: Literal["whole", "fraction", "date", "calendar"] = "whole"
    others: tuple[str, ...] = ()  # the fraction, the date, or the month and what follows it


class Found(NamedTuple):
    time: TimeFields | None
    open_paths: tuple[str, ...] = ()  # this holds only while `holds_time` says the same of their values
    notice: str | None = None


def stated_time(name: str, paths: Sequence[str], find: Callable[[str], str | None]) -> TimeFields | None:
    """The time that an option names: a field, an object of its parts, or FIRST+SECOND."""
    if (path := find(name)) is not None:
        return _with_its_parts(path, paths)
    first, plus, second = (find(part) if part != "+" else part for part in name.partition("+"))
    if plus and first and second:
        if _fraction_unit(second):
            return TimeFields(first, "s", "fraction", (second,))
        return TimeFields(second, None, "date", (first,))
    inside = [path for path in paths if f".{_parent(path)}".casefold().endswith(f".{name.casefold()}")]
    return next(filter(None, (_in_parts(path, inside) for path in inside)), None)


def evident_time(free: Mapping[str, Any], paths: Sequence[str]) -> Found:
    """The least nested path with a usual name for a time, or else one with a likely name and a time in it."""
    usual: list[tuple[int, int, str, TimeFields | None]] = []
    likely, notice = [], None
    candidates = tuple(free)
    for path in free:
        name = last_name(path)
        kind = time_name(name)
        if name == "t" and (path != "t" or is_temperature(path, paths)):
            kind = TimeName.LIKELY
        parent = _parent(path)
        if (not parent or time_name(last_name(parent)) >= TimeName.LIKELY) and (
            parts := _in_parts(path, candidates)
        ):
            usual.append((parent.count("."), usual_rank(last_name(parent)), path, parts))
        elif kind is TimeName.USUAL:
            usual.append((path.count("."), usual_rank(name), path, None))
        elif kind is TimeName.LIKELY and "." not in path:
            likely.append(path)
    fractions = {other for *_, parts in usual if parts for other in parts.others}
    if usual := [each for each in usual if each[2] not in fractions]:
        *_, path, parts = min(usual, key=lambda each: (each[0], _lacks_date(each[2], free), each[1:3]))
        return Found(parts or _with_its_parts(path, candidates))
    for path in likely:
        if holds_time(path, free[path]):
            return Found(_with_its_parts(path, candidates), tuple(likely))
        if path == "t":
            notice = temperature_notice(path)
    return Found(None, tuple(likely), notice)


def holds_time(path: str, value: object) -> bool:
    """Whether a field whose name leaves it open is the time. A bare date is too coarse for a message's."""
    number = as_number(value)
    if number is None:
        return isinstance(value, datetime) or (isinstance(value, str) and ":" in value and is_moment(value))
    if path == "t" or "dat" in path.casefold():
        return number >= EPOCH_2001
    return True


@lru_cache(maxsize=1024)
def is_another_time(path: str) -> bool:
    """A usual name for a time is no field, even if it is not the time. A t may be a temperature."""
    name = last_name(path)
    if _WHOLE_SECONDS.fullmatch("".join(name_words(name))) or (_fraction_unit(name) and "." in path):
        return time_name(last_name(_parent(path))) >= TimeName.LIKELY
    return time_name(name) is TimeName.USUAL and usual_rank(name) != usual_rank("t")


def unit_of_fraction(path: str) -> str:
    return _fraction_unit(path) or "s"


def _lacks_date(path: str, flat: Mapping[str, Any]) -> bool:
    """A clock face such as 08:15 gives way to a complete time beside it."""
    value = flat[path]
    is_clock = isinstance(value, str) and ":" in value and TIME_OF_DAY.match(value) is not None
    return is_clock and _with_its_parts(path, tuple(flat)).form != "date"


def _fraction_unit(path: str) -> str | None:
    name = last_name(path)
    return "ns" if name_words(name)[:1] == ["nano"] else fraction_unit(name)


def _parent(path: str) -> str:
    return path.rpartition(".")[0]


def _siblings(path: str, paths: Sequence[str]) -> dict[str, str]:
    """By their names, without letter case and separators."""
    parent = _parent(path)
    beside = (other for other in paths if other != path and _parent(other) == parent)
    return {re.sub(r"[\W_]", "", last_name(other).casefold()): other for other in beside}


def _in_parts(path: str, paths: Sequence[str]) -> TimeFields | None:
    """A time that begins with this path, if it is whole seconds beside a fraction, or a year."""
    name = "".join(name_words(last_name(path)))
    if name != "year" and not _WHOLE_SECONDS.fullmatch(name):
        return None
    siblings = _siblings(path, paths)
    if name == "year":
        rest = [next((siblings[word] for word in words if word in siblings), "") for words in _CALENDAR[1:]]
        return TimeFields(path, None, "calendar", tuple(filter(None, rest))) if all(rest[:4]) else None
    if "hour" in siblings:
        return None
    stem = re.sub(r"sec.*", "", name)
    for word, other in siblings.items():
        if _is_bare_fraction(word.removeprefix(stem)):
            return TimeFields(path, "s", "fraction", (other,))
    # Protocol buffers leave out a fraction that is zero.
    return TimeFields(path, "s") if "." in path and not siblings else None


def _is_bare_fraction(word: str) -> bool:
    """True of nanosec, and not of latency_ms."""
    return word == "nano" or fraction_unit(word.removeprefix("offsetin")) is not None


def _with_its_parts(path: str, paths: Sequence[str]) -> TimeFields:
    if parts := _in_parts(path, paths):
        return parts
    unit, siblings = time_unit_in(last_name(path)), _siblings(path, paths)
    stem = "".join(name_words(last_name(path)))
    for word, other in siblings.items():
        if word in _DATES or word == stem.replace("time", "date"):
            return TimeFields(path, unit, "date", (other,))
        if (
            unit in (None, "s")
            and word not in _RARELY_FRACTIONS
            and _is_bare_fraction(word.removeprefix(stem))
        ):
            return TimeFields(path, unit, "fraction", (other,))
    return TimeFields(path, unit)
