"""Text that came from outside, on its way to a person."""


def printable(text: str, limit: int = 200) -> str:
    """Text from a message, made safe for one line of a log or a terminal."""
    escaped = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[:limit])
    return escaped + "..." * (len(text) > limit)
