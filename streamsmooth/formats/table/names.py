"""Finding the column that an option names, and telling a row of units from a row of names."""

import re
from collections.abc import Sequence

from streamsmooth.errors import UserError
from streamsmooth.values import units
from streamsmooth.values.durations import UNIT_WORDS
from streamsmooth.values.names import Match, best_matches
from streamsmooth.values.text import listed, quoted, tidy
from streamsmooth.values.time_names import bracketed

_IN_UNITS_ROW = re.compile(r"[(\[].*[)\]]|-+|[yhmd]{2,4}([-:. ][yhmds]{2,4})+|(?i:utc)|TS|RN|Smp|Avg")
_STATISTICS = ("Smp", "Avg")  # they stand in a row of their own, below that of the units
_UNIT_AFTER_NAME = re.compile(r"(?:, ?| / )([^\s,()]+)(?: \(.*\))?$")
_SIEMENS = re.compile(r"[mnuμ]?S")


def find_column(asked: str, names: Sequence[str], option: str, noun: str = "column") -> int:
    """By its whole name, by its number from 1, or by a part of its name that fits no other."""
    is_number = asked.isascii() and asked.isdigit() and 1 <= int(asked) <= len(names)
    found = best_matches(asked, names, Match.RESPELLED if is_number else Match.BEGINNING)
    if is_number and not found:
        return int(asked) - 1
    if len(found) == 1:
        return names.index(found[0])
    if found:
        raise UserError(
            f"{option} {quoted(asked)} fits several {noun}s: {listed(found)}. Give more of the name"
        )
    raise UserError(f"{option} {quoted(asked)} is not a {noun}. The {noun}s are {listed(names)}")


def find_part(asked: str, names: Sequence[str]) -> str:
    """A workbook's sheet or an archive's file, found as a column is."""
    return names[find_column(asked, names, "--sheet", "sheet")]


def is_unit(cell: str) -> bool:
    text = tidy(cell)
    if bracketed(text) and not text.startswith(("(", "[")):
        return False
    return units.is_unit(text) or (len(text) <= 24 and _IN_UNITS_ROW.fullmatch(text) is not None)


def count_units(row: Sequence[str]) -> int:
    return sum(is_unit(cell) and cell not in _STATISTICS for cell in row)


def is_units_row(row: Sequence[str]) -> bool:
    return 2 * sum(map(is_unit, row)) >= sum(bool(cell.strip()) for cell in row)


def time_unit_of(name: str, unit_below: str) -> str | None:
    """The unit of time that a column is stated to be in. That of 'Speed (m/s)' is none, nor is mS."""
    alone = [name] if len(name) > 3 or name == "ms" else []  # 'h' and 'min' are more often readings
    stated = [text.strip() for text in (tidy(unit_below), *bracketed(name)[-1:], *alone)]
    return next(
        filter(None, (UNIT_WORDS.get(t.casefold()) for t in stated if not _SIEMENS.fullmatch(t))), None
    )


def unit_after_comma(name: str) -> str:
    """°F for 'Temp, °F (S/N: 1017)', and mV for 'U / mV'."""
    found = _UNIT_AFTER_NAME.search(name)
    return found[1] if found and is_unit(found[1]) else ""
