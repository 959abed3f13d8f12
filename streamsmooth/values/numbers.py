"""Numbers as people, spreadsheets and devices write them."""

import math
import re
from decimal import Decimal
from numbers import Real
from typing import Literal, NamedTuple

from streamsmooth.values.arrays import is_absent
from streamsmooth.values.missing import is_missing
from streamsmooth.values.text import tidy

DecimalMark = Literal["point", "comma"]

MAX_CHARACTERS = 100  # of a number that is not plain; this bounds the work of the patterns
_PLAIN = re.compile(r"[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?", re.ASCII)
# Without a column to show otherwise, 255,100,100 is a colour, 10.100.100.100 an address and 12d4 an id.
_NO_LONE_NUMBER = re.compile(r".*[dD#].*|\W?\d+([., ])\d+(?:\1\d+)+|\W?\d+(?: \d+)+|\(\d+\)")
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


class Number(NamedTuple):
    """A number under each decimal mark; None under a mark that it cannot have been written with."""

    point: float | None
    comma: float | None
    unit: str


def read_number(text: str) -> Number | None:
    """Every way to read `text` as a number, for a reader that has other cells to decide by."""
    match = _NUMBER.fullmatch(tidy(text))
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


def as_number(value: object, decimal: DecimalMark | None = None) -> float | None:
    """The number that a lone value stands for: NaN if it says "no reading", None if it is something else.

    Unless `decimal` says which mark is used, 1.234 has a decimal point, and 1,234 is NaN: see `is_ambiguous`.
    """
    if type(value) is float:
        return value
    if isinstance(value, str):
        return _from_text(value.strip(), decimal)
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, Real | Decimal)):
        return math.nan if is_absent(value) else None
    try:
        return float(value)
    except OverflowError:
        return math.nan


def is_ambiguous(text: str) -> bool:
    """Whether its comma may be a decimal mark or part the thousands."""
    number = _lone_number(text) if "," in text else None
    return number is not None and None not in number and number.point != number.comma


def _from_text(text: str, decimal: DecimalMark | None) -> float | None:
    if text[:1].isalpha():  # most text in a message is a name or a state, and this spares it the patterns
        return math.nan if is_missing(text) else None
    if _PLAIN.fullmatch(text) and not (decimal == "comma" and "." in text):
        return float(text)
    if is_missing(text):
        return math.nan
    number = _lone_number(text)
    if number is None:
        return None
    if decimal is None and is_ambiguous(text):
        return math.nan
    chosen = (
        number.comma if decimal == "comma" or (decimal is None and number.point is None) else number.point
    )
    return math.nan if chosen is None else chosen


def _lone_number(text: str) -> Number | None:
    """One with a unit is none, since nothing shows that the next has the same unit."""
    number = read_number(text) if len(text) <= MAX_CHARACTERS else None
    return None if number is None or number.unit or _NO_LONE_NUMBER.fullmatch(tidy(text)) else number
