"""Finding the column that an option names, and telling a row of units from a row of names."""

import re
from collections.abc import Sequence

from streamsmooth.errors import UserError
from streamsmooth.values.durations import UNIT_WORDS
from streamsmooth.values.names import Match, best_matches
from streamsmooth.values.text import listed, quoted, tidy
from streamsmooth.values.time_names import bracketed

_UNIT = re.compile(
    r"[(\[].*[)\]]|-+|.*[°%/^].*|[yhmd]{2,4}([-:. ][yhmds]{2,4})+"
    r"|[nuμmckMGh]?(?:V|A|W|Wh|Pa|Hz|g|m|s|N|T|K|J|l|L|bar|Ω|[Oo]hms?)"
    r"|[CF]|deg ?[CF]?|rad|rpm|pp[mb]|psi|dBm?"
    r"|(?i:volts?|amps?|amperes?|watts?|counts|lux|units?|celsius|kelvin|percent|degrees|deg c|utc)"
    r"|TS|RN|Smp|Avg"
)


def find_column(asked: str, names: Sequence[str], option: str) -> int:
    """By its whole name, by its number from 1, or by a part of its name that fits no other."""
    is_number = asked.isascii() and asked.isdigit() and 1 <= int(asked) <= len(names)
    found = best_matches(asked, names, Match.RESPELLED if is_number else Match.BEGINNING)
    if is_number and not found:
        return int(asked) - 1
    if len(found) == 1:
        return names.index(found[0])
    if found:
        raise UserError(
            f"{option} {quoted(asked)} fits several columns: {listed(found)}. Give more of the name"
        )
    raise UserError(f"{option} {quoted(asked)} is not a column. The columns are {listed(names)}")


def is_unit(cell: str) -> bool:
    text = tidy(cell)
    if bracketed(text) and not text.startswith(("(", "[")):
        return False
    return text.casefold() in UNIT_WORDS or (len(text) <= 24 and _UNIT.fullmatch(text) is not None)
