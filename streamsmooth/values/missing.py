"""The words and marks that say "no reading"."""

import re

_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "<na>", "nat", "null", "none", "nil", "missing", "no data"}
    | {"unknown", "unavailable", "undefined"}
    # An Arduino prints ovf for a number that is too large.
    | {sign + word for sign in ("", "+", "-") for word in ("nan", "inf", "infinity", "ovf")}
)
# Dashes, the stars and hashes of a number too wide for its place, and a spreadsheet's errors.
_MARKS = re.compile(r"[-\u2013\u2014\u2212.?*#_]+|#n/a|#[a-z/0]+[!?]")


def is_missing(text: str) -> bool:
    text = text.strip().lower()
    return text in _WORDS or _MARKS.fullmatch(text) is not None
