"""Text that came from outside, on its way to a reader or to a person."""

import unicodedata
from collections.abc import Iterable, Sequence


def tidy(text: str) -> str:
    """Without padding, and with full-width digits, narrow spaces and the like in their plain form."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\u2212", "-").replace("\u2013", "-")
    return text.strip()


def printable(text: str, limit: int = 200) -> str:
    """Text from a message, made safe for one line of a log or a terminal."""
    escaped = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:limit])
    return escaped + "..." * (len(text) > limit)


def quoted(text: str) -> str:
    """A user's text, short and printable, for a message."""
    text = text.strip()
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(names: Sequence[str], limit: int = 20) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(map(quoted, names[:limit])) + more


def did_you_mean(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: "; did you mean X?", or nothing if none is close."""
    import difflib

    spellings = {each.lower().replace("-", "_"): each for each in known}
    close = difflib.get_close_matches(word.strip().lower().replace("-", "_")[:100], spellings, n=1)
    return f"; did you mean {spellings[close[0]]}?" if close else ""


def with_choices(word: str, known: Sequence[str]) -> str:
    """Like `did_you_mean`, followed by every known word."""
    return f"{did_you_mean(word, known) or '.'} The choices are {', '.join(known)}"
