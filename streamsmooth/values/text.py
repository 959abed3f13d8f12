"""Text that came from outside, on its way to a person."""

from collections.abc import Sequence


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
