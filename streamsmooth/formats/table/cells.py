"""What a single cell holds: a number, a date or time of day, a mark for "missing", or words."""

import re
from enum import Enum
from functools import lru_cache
from typing import NamedTuple

from streamsmooth.values.text import tidy as tidy

_MISSING_WORDS = frozenset(
    {
        *("", "na", "n/a", "n.a.", "nan", "-nan", "+nan", "nat", "null", "none", "nil", "missing", "no data"),
        *("unknown", "unavailable", "undefined", "inf", "-inf", "+inf", "infinity", "-infinity", "<na>"),
    }
)
_MISSING_MARKS = re.compile(r"[-\u2013\u2014\u2212.?*#_]+|#n/a|#[a-z/0]+[!?]")

_NUMBER = re.compile(
    r"""(?P<sign>[-+(]?)\ ?
        (?P<digits>\d{1,3}(?:[ '\u2019]\d{3})+(?:[.,]\d+)? | [.,]?\d+(?:[.,]\d+)*\.?)
        (?:[eEdD](?P<exponent>[-+]?\d+))?
        (?P<closer>[-)]?)
        \ ?(?P<unit>(?![eE]$)(?:[^\W\d_]|[%°])(?:[^\W\d_]|[%°/^*·]|(?<=[a-z^])[23]){0,9})?
        (?:\ +\#.*)?""",
    re.VERBOSE,
)
_WELL_GROUPED = {
    "point": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:,\d\d\d?)*,\d{3})(?:\.\d*)?"),
    "comma": re.compile(r"(?:\d*|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?"),
}

_MONTH = r"[^\W\d_]{3,9}\.?"
CLOCK = (
    r"(?P<hour>\d{1,4}):(?P<minute>\d\d?)(?::(?P<second>\d\d?))?(?:(?:[.,]|:(?=\d{3}))(?P<fraction>\d+))?"
    r" ?(?P<half>[AaPp]\.? ?[Mm]\.?)?"
    r" ?(?P<zone>Z|(?:UTC|GMT)? ?[-+]\d\d?(?::?\d\d)?(?: UTC)?|[A-Z]{3,5})?"
)
DATE = (
    r"(?:[A-Z][a-z]{2,8},? )??"
    rf"(?P<date>\d{{1,4}}[-/.]\d\d?[-/.]\d{{1,4}}|\d\d?\.?[- /]?{_MONTH}[- /,]*\d{{2,4}}"
    rf"|{_MONTH}[- /]\d\d?[-/, ]+\d{{2,4}}|\d{{4}}[- /]{_MONTH}[- /]\d\d?|(?:19|20)\d\d-[01]\d)"
)
MOMENT = re.compile(rf"(?:{DATE}(?:$|[T_ ,-]+(?=\d)))?(?:{CLOCK})?")
COMPACT_MOMENT = re.compile(r"(\d{4})(\d\d)(\d\d)(?:[T_ -]?(\d\d)(\d\d)(?:(\d\d)([.,]\d+)?)?(Z|[-+]\d{4})?)?")
COMPACT_CLOCK = re.compile(r"([01]\d|2[0-4])([0-5]\d)([0-5]\d(?:\.\d+)?)?")


def spelled_out(text: str) -> str:
    """20240131, 2024013113 or 20240131T134500 with its separators; any other text as it is."""
    compact = COMPACT_MOMENT.fullmatch(text + "00" if len(text) == 10 and text.isdigit() else text)
    if compact is None:
        return text
    clock = r" \4:\5:\6\7\8" if compact[6] else r" \4:\5\8" if compact[4] else ""
    return compact.expand(r"\1-\2-\3" + clock)


class Kind(Enum):
    MISSING = "missing"
    NUMBER = "number"
    MOMENT = "moment"
    WORDS = "words"


class Number(NamedTuple):
    """A number under each decimal mark; None under a mark that it cannot have been written with."""

    point: float | None
    comma: float | None
    unit: str


def is_missing(cell: str) -> bool:
    text = cell.strip().lower()
    return text in _MISSING_WORDS or _MISSING_MARKS.fullmatch(text) is not None


def read_number(cell: str) -> Number | None:
    match = _NUMBER.fullmatch(tidy(cell))
    if match is None:
        return None
    sign, digits, exponent, closer, unit = match.groups("")
    if (sign == "(") != (closer == ")") or (sign and closer == "-"):
        return None
    before, after = "-" if sign == "-" or closer else "", f"e{exponent or 0}"
    grouped_by_spaces = " " in digits or "'" in digits or "\u2019" in digits
    if grouped_by_spaces:
        digits = re.sub(r"[ '\u2019]", "", digits)
    point = comma = None
    never_grouped = bool(exponent) or grouped_by_spaces
    if _WELL_GROUPED["point"].fullmatch(digits) and not (never_grouped and "," in digits):
        point = float(before + digits.replace(",", "") + after)
    if _WELL_GROUPED["comma"].fullmatch(digits) and not (never_grouped and "." in digits):
        comma = float(before + digits.replace(".", "").replace(",", ".") + after)
    return None if point is None and comma is None else Number(point, comma, unit)


@lru_cache(maxsize=4096)
def kind_of(cell: str) -> Kind:
    if is_missing(cell):
        return Kind.MISSING
    if len(cell) > 100:
        return Kind.WORDS
    if read_number(cell) is not None:
        return Kind.NUMBER
    text = tidy(cell)
    return Kind.MOMENT if MOMENT.fullmatch(text) or COMPACT_MOMENT.fullmatch(text) else Kind.WORDS
