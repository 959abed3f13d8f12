"""Durations as people write them."""

import math
import re
from datetime import timedelta
from decimal import Decimal

import numpy as np

Duration = str | timedelta

_UNITS = {
    "ns": "1e-9",
    "us": "1e-6",
    "\N{MICRO SIGN}s": "1e-6",
    "ms": "1e-3",
    "s": "1",
    "sec": "1",
    "min": "60",
    "h": "3600",
    "d": "86400",
}
_PATTERN = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(\w+)\s*")


def is_duration(value: object) -> bool:
    return isinstance(value, str | timedelta | np.timedelta64)


def seconds(duration: object, name: str = "a duration") -> float:
    """The length of "250ms", "30s", "5min", "2h", "1d" or a timedelta."""
    length = math.nan
    if isinstance(duration, timedelta):
        length = duration.total_seconds()
    elif isinstance(duration, np.timedelta64):
        length = float(duration / np.timedelta64(1, "s"))
    elif isinstance(duration, str) and len(duration) < 60:
        match = _PATTERN.fullmatch(duration)
        if match and match[2] in _UNITS:
            length = float(Decimal(match[1]) * Decimal(_UNITS[match[2]]))
    if not 0 <= length < math.inf:
        raise ValueError(
            f'{name} must be a number with a unit (ns, us, ms, s, min, h or d), such as "30s", '
            f"or a timedelta that is not negative; got {duration!r:.60}"
        )
    return length


def as_text(length: float) -> str:
    """Text that `seconds` reads back exactly."""
    return f"{length!r}".removesuffix(".0") + "s"
