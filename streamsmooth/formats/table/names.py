"""What a column's name says: whether it is the one asked for, a time, or carries a unit."""

import re
from collections.abc import Sequence

from streamsmooth.errors import UserError
from streamsmooth.formats.table.cells import tidy
from streamsmooth.values.text import listed, quoted

_TIME_UNITS = {
    spelling: unit
    for unit, spellings in {
        "ns": "ns nsec nanos nanosecond nanoseconds",
        "us": "us μs usec μsec micros microsecond microseconds",
        "ms": "ms msec millis millisec millisecond milliseconds",
        "s": "s sec secs second seconds sek",
        "min": "min mins minute minutes",
        "h": "h hr hrs hour hours",
        "d": "d day days",
    }.items()
    for spelling in spellings.split()
}
_TIME_WORDS = frozenset(
    "t ts time times timestamp stamp datetime date epoch unix unixtime uptime elapsed "  # noqa: SIM905
    "zeit zeitstempel uhrzeit datum temps tiempo tempo tijd tid".split()
)
_TIME_QUALIFIERS = frozenset(
    "utc gmt local in of since start rel relative abs absolute sample log test run total "  # noqa: SIM905
    "system device sensor host measurement recording posix".split()
)
_TIME_BY_ITSELF = frozenset({"millis", "micros", "seconds", "secs", "sec", "milliseconds", "microseconds"})
_BRACKETED = re.compile(r"[(\[{<]([^)\]}>]{0,60})[)\]}>]")
_UNIT = re.compile(
    r"[(\[].*[)\]]|-+|.*[°%/^].*|[yhmd]{2,4}([-:. ][yhmds]{2,4})+"
    r"|[nuμmckMGh]?(?:V|A|W|Wh|Pa|Hz|g|m|s|N|T|K|J|l|L|bar|Ω|[Oo]hms?)"
    r"|[CF]|deg ?[CF]?|rad|rpm|pp[mb]|psi|dBm?"
    r"|(?i:volts?|amps?|amperes?|watts?|counts|lux|units?|celsius|kelvin|percent|degrees|deg c|utc)"
    r"|TS|RN|Smp|Avg"
)


def _folded(name: str) -> str:
    return " ".join(tidy(name).casefold().split())


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(name))
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def matches(asked: str, name: str) -> bool:
    return _folded(name).startswith(_folded(asked))


def find_column(asked: str, names: Sequence[str], option: str) -> int:
    """By exact name, by name in any letter case, by number from 1, or by a unique beginning."""
    if asked in names:
        return names.index(asked)
    found = [index for index, name in enumerate(names) if _folded(name) == _folded(asked)]
    if not found and asked.isascii() and asked.isdigit() and 1 <= int(asked) <= len(names):
        return int(asked) - 1
    found = found or [index for index, name in enumerate(names) if matches(asked, name)]
    if len(found) == 1:
        return found[0]
    if found:
        candidates = listed([names[index] for index in found])
        raise UserError(f"{option} {quoted(asked)} fits several columns: {candidates}. Give more of the name")
    raise UserError(f"{option} {quoted(asked)} is not a column. The columns are {listed(names)}")


def time_unit_in(name: str) -> str | None:
    """'ms' for 'Time (ms)', 'time_ms', 'timeMs', 't/ms' and 'millis'."""
    for text in (*bracketed(name), name):
        words = _words(text)
        if words and words[-1] in _TIME_UNITS:
            return _TIME_UNITS[words[-1]]
    return None


def bracketed(name: str) -> list[str]:
    return _BRACKETED.findall(tidy(name))


def is_time_name(name: str) -> bool:
    """True for 'Elapsed time (s)', but not for 'Rise time' or the temperatures 'T (°C)' and 'T1'."""
    bare = _BRACKETED.sub(" ", tidy(name))
    words = _words(bare)
    if len(words) == 1 and words[0] in _TIME_BY_ITSELF:
        return True
    if words[:1] in (["t"], ["ts"]):
        has_other_unit = bare != tidy(name) and time_unit_in(name) is None
        if has_other_unit or any(map(str.isdigit, bare)) or (bare.strip() == "T" and not time_unit_in(name)):
            return False
    rest = [word for word in words if word not in _TIME_WORDS]
    return len(rest) < len(words) and all(word in _TIME_UNITS or word in _TIME_QUALIFIERS for word in rest)


def is_unit(cell: str) -> bool:
    text = tidy(cell)
    if _BRACKETED.search(text) and not text.startswith(("(", "[")):
        return False
    return text.casefold() in _TIME_UNITS or (len(text) <= 24 and _UNIT.fullmatch(text) is not None)
