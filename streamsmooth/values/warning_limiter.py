"""Warnings at a limited rate, so that a faulty sensor cannot fill the log."""

import logging
from collections import Counter
from collections.abc import Callable

from streamsmooth.values.text import printable

logger = logging.getLogger("streamsmooth")

_LONGEST_WARNING = 1000  # characters; a warning may quote what a device sent


class WarningLimiter:
    """Lets through one warning of each kind in every `interval` seconds of `clock`, and counts the rest."""

    def __init__(self, clock: Callable[[], float], interval: float = 60.0) -> None:
        self._clock = clock
        self._interval = interval
        self._quiet_until: dict[str, float] = {}
        self._withheld: Counter[str] = Counter()

    def admits(self, kind: str) -> bool:
        """Whether a warning of this kind may be given. If so, its quiet time begins."""
        now = self._clock()
        if now < self._quiet_until.get(kind, now):
            self._withheld[kind] += 1
            return False
        self._quiet_until[kind] = now + self._interval
        return True

    def warn(self, kind: str, message: str | Callable[[], str]) -> None:
        """A message that is costly to write can be given as a function."""
        if self.admits(kind):
            withheld = self._withheld.pop(kind, 0)
            more = f" ({withheld:,} more like it since the last report)" if withheld else ""
            text = message if isinstance(message, str) else message()
            logger.warning("%s%s", printable(text, _LONGEST_WARNING), more)
