"""Telling the user how messages are being read, without a line for each message."""

import logging

from streamsmooth.values.warning_limiter import logger

_MOST_OF_A_KIND = 12  # senders choose the names in a notice, and so could make new ones without end


class Notices:
    def __init__(self) -> None:
        self._said: dict[str, set[str]] = {}

    def say(self, kind: str, notice: str, level: int = logging.INFO, *, subject: str | None = None) -> None:
        """Log it, unless the same notice, or one on the same `subject`, has been."""
        said = self._said.setdefault(kind, set())
        subject = notice if subject is None else subject
        if subject not in said and len(said) < _MOST_OF_A_KIND:
            said.add(subject)
            logger.log(level, "%s", notice)
