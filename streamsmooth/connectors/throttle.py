"""Warnings at a limited rate, so that a faulty sensor cannot fill the log."""

import logging
import time
from collections import Counter

from streamsmooth.values.text import printable

logger = logging.getLogger("streamsmooth")


class Throttle:
    """Lets through one warning of each kind in every `interval` seconds, and counts the rest."""

    def __init__(self, interval: float = 60.0) -> None:
        self._interval = interval
        self._quiet_until: dict[str, float] = {}
        self._withheld: Counter[str] = Counter()

    def warn(self, kind: str, message: str) -> None:
        now = time.monotonic()
        if now < self._quiet_until.get(kind, now):
            self._withheld[kind] += 1
            return
        self._quiet_until[kind] = now + self._interval
        withheld = self._withheld.pop(kind, 0)
        more = f" ({withheld:,} more like it since the last report)" if withheld else ""
        logger.warning("%s%s", printable(message, 500), more)
