"""Deciding which paths of a message hold its time, its sensor's name and its readings."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from streamsmooth.formats.messages.paths import MAX_NAME, UnusableError
from streamsmooth.values.dates import is_moment
from streamsmooth.values.names import Match, best_matches, dotted, folded, match
from streamsmooth.values.numbers import as_number
from streamsmooth.values.time_names import (
    EPOCH_2001,
    NO_TIME,
    TimeName,
    is_temperature,
    temperature_notice,
    time_name,
    time_unit_in,
    usual_rank,
)

_TOPIC_PART = re.compile(r"topic(?:\[(-?\d+)\]|\.(-?\d+))?")


@dataclass(frozen=True, slots=True)
class Selection:
    """The meaning of one set of paths."""

    time: str | None
    time_unit: str | None  # from the time field's name
    keys: tuple[str | None, ...]  # None where the message lacks one
    fields: dict[str, str]  # path by output name
    named: frozenset[str]  # the fields that were asked for one by one, so that text in them means missing
    open_paths: tuple[str, ...]  # this holds only while `holds_time` says the same of their values
    notice: str | None  # a guess that the user should know of


def topic_level(key: str) -> int | slice | None:
    """Which levels of the topic a key such as topic[1] names; None if it names a field."""
    match = _TOPIC_PART.fullmatch(key)
    if match is None:
        return None
    index = match[1] or match[2]
    return slice(None) if index is None else int(index)


def select(
    message: Mapping[str, Any], fields: tuple[str, ...], time: str | None, keys: tuple[str, ...]
) -> Selection:
    """What the paths mean. Only where a name leaves it open does the kind of its value count."""
    paths = tuple(path for path in message if isinstance(path, str))
    if any(len(path) > MAX_NAME for path in paths):
        raise UnusableError("name_too_long", f"a field's name is longer than {MAX_NAME} characters")
    # A message may lack the time or a key, and then another field must not stand in for it.
    key_paths = tuple(_one(key, paths, Match.PATH_END) for key in keys)
    time_path = notice = None
    open_paths: tuple[str, ...] = ()
    if time is None:
        asked = {folded(name) for name in (*fields, *keys)}
        time_path, open_paths, notice = _evident_time(
            {path: message[path] for path in paths if folded(path) not in asked}, paths
        )
    elif time.casefold() != NO_TIME:
        time_path = _one(time, paths, Match.PATH_END)
    rest = tuple(path for path in paths if path != time_path and path not in key_paths)
    chosen = {} if fields else {path: path for path in rest if not _is_another_time(path)}
    named = set()
    for name in fields:
        below = [path for path in rest if folded(path).startswith(f"{folded(name)}.")]
        if below and name not in rest and match(name, below[0]):
            chosen.update((path, path) for path in below)
        elif (path := _one(name, rest, Match.BEGINNING)) is not None:
            output = name if dotted(name) == dotted(path) else path
            chosen[output] = path
            named.add(output)
    unit = None if time_path is None else time_unit_in(_last(time_path))
    return Selection(time_path, unit, key_paths, chosen, frozenset(named), open_paths, notice)


def _one(name: str, paths: tuple[str, ...], least: Match) -> str | None:
    found = [name] if name in paths else best_matches(name, paths, least)
    if len(found) > 1:
        raise UnusableError("ambiguous_field", f"{name!r} could mean any of {found[:5]}: give the whole name")
    return found[0] if found else None


def _last(path: str) -> str:
    return path.rpartition(".")[2]


def _is_another_time(path: str) -> bool:
    """A usual name for a time is no field, even if it is not the time. A t may be a temperature."""
    return time_name(_last(path)) is TimeName.USUAL and usual_rank(_last(path)) != usual_rank("t")


def _evident_time(
    free: dict[str, Any], paths: tuple[str, ...]
) -> tuple[str | None, tuple[str, ...], str | None]:
    """The least nested path with a usual name for a time, or else one with a likely name and a time in it.

    Also the paths whose values had a say, and what to tell the user.
    """
    usual, likely, notice = [], [], None
    for path in free:
        kind = time_name(_last(path))
        if _last(path) == "t" and (path != "t" or is_temperature(path, paths)):
            kind = TimeName.LIKELY
        if kind is TimeName.USUAL:
            usual.append((path.count("."), usual_rank(_last(path)), path))
        elif kind is TimeName.LIKELY and "." not in path:
            likely.append(path)
    if usual:
        return min(usual)[2], (), None
    for path in likely:
        if holds_time(path, free[path]):
            return path, tuple(likely), None
        if path == "t":
            notice = temperature_notice(path)
    return None, tuple(likely), notice


def holds_time(path: str, value: object) -> bool:
    """Whether a field whose name leaves it open is the time. A bare date is too coarse for a message's."""
    number = as_number(value)
    if number is None:
        return isinstance(value, datetime) or (isinstance(value, str) and ":" in value and is_moment(value))
    if path == "t" or "dat" in path.casefold():
        return number >= EPOCH_2001
    return True
