"""Deciding which paths of a message hold its time, its sensor's name and its readings."""

import re
from dataclasses import dataclass

from streamsmooth.formats.messages.paths import MAX_NAME, UnusableError

_TIME_NAMES = (
    "time",
    "timestamp",
    "ts",
    "datetime",
    "epoch",
    "unixtime",
    "tst",
    "measuredat",
    "receivedat",
    "createdat",
    "lastseen",
    "lastchanged",
    "lastupdated",
    "millis",
    "t",
)
_WITH_UNIT = re.compile(r"(time|timestamp|ts|t|epoch)(?:_| ?[(\[])(s|ms|us|µs|ns)[)\]]?|(time|timestamp)(ms)")
_HUMIDITY = frozenset({"h", "rh", "hum", "humidity"})  # beside one of these, t is a temperature
_TOPIC_PART = re.compile(r"topic(?:\[(-?\d+)\]|\.(-?\d+))?")


@dataclass(frozen=True, slots=True)
class Selection:
    """The meaning of one set of paths."""

    time: str | None
    time_unit: str | None  # from the time field's name
    keys: tuple[str | None, ...]  # None where the message lacks one
    fields: dict[str, str]  # path by output name
    named: frozenset[str]  # the fields that were asked for one by one, so that text in them means missing


def topic_level(key: str) -> int | slice | None:
    """Which levels of the topic a key such as topic[1] names; None if it names a field."""
    match = _TOPIC_PART.fullmatch(key)
    if match is None:
        return None
    index = match[1] or match[2]
    return slice(None) if index is None else int(index)


def select(
    paths: tuple[str, ...], fields: tuple[str, ...], time: str | None, keys: tuple[str, ...]
) -> Selection:
    paths = tuple(path for path in paths if isinstance(path, str))
    if any(len(path) > MAX_NAME for path in paths):
        raise UnusableError("name_too_long", f"a field's name is longer than {MAX_NAME} characters")
    key_paths = tuple(_one(key, paths, beginnings=False) for key in keys)
    if time is None:
        asked = {_canonical(name) for name in (*fields, *keys)}
        time_path = _evident_time([path for path in paths if _canonical(path) not in asked])
    else:
        time_path = _one(time, paths, beginnings=False)
    rest = tuple(path for path in paths if path != time_path and path not in key_paths)
    chosen = {} if fields else {path: path for path in rest if _time_name(path)[0] in (None, "t")}
    named = set()
    for name in fields:
        below = [path for path in rest if _canonical(path).startswith(f"{_canonical(name)}.")]
        if below and name not in rest:
            chosen.update((path, path) for path in below)
        elif (path := _one(name, rest, beginnings=True)) is not None:
            output = name if _canonical(name, fold=False) == _canonical(path, fold=False) else path
            chosen[output] = path
            named.add(output)
    unit = None if time_path is None else _time_name(time_path)[1]
    return Selection(time_path, unit, key_paths, chosen, frozenset(named))


def _canonical(path: str, fold: bool = True) -> str:
    """Power[0] and Power.0 are the same path."""
    dotted = path.replace("[", ".").replace("]", "")
    return dotted.casefold() if fold else dotted


def _one(name: str, paths: tuple[str, ...], beginnings: bool) -> str | None:
    if name in paths:
        return name
    wanted = _canonical(name)
    known = {path: _canonical(path) for path in paths}
    found = [path for path in paths if known[path] == wanted]
    found = found or [path for path in paths if known[path].endswith(f".{wanted}")]
    if beginnings and not wanted[-1:].isdigit():  # ch1 is not short for ch10
        found = found or [path for path in paths if known[path].startswith(wanted)]
    if len(found) > 1:
        raise UnusableError("ambiguous_field", f"{name!r} could mean any of {found[:5]}: give the whole name")
    return found[0] if found else None


def _time_name(path: str) -> tuple[str | None, str | None]:
    """The usual name for a time that the path ends in, if any, and the unit that it states."""
    last = path.rpartition(".")[2].casefold()
    if match := _WITH_UNIT.fullmatch(last):
        return match[1] or match[3], match[2] or match[4]
    name = re.sub(r"[_@ -]", "", last)
    return name if name in _TIME_NAMES else None, "ms" if name == "millis" else None


def _evident_time(paths: list[str]) -> str | None:
    """The least nested path with a usual name for a time; of several, the most usual."""
    beside_humidity = any(path.rpartition(".")[2].casefold() in _HUMIDITY for path in paths)
    ranked = []
    for path in paths:
        name, unit = _time_name(path)
        doubtful = name == "t" and unit is None and (beside_humidity or not path.endswith("t") or "." in path)
        if name is not None and not doubtful:
            ranked.append((path.count("."), _TIME_NAMES.index(name), path))
    return min(ranked)[2] if ranked else None
