"""Durations and dates as people write them."""

import math
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any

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
_EPOCH, _SECOND = datetime(1970, 1, 1, tzinfo=UTC), np.timedelta64(1, "s")


def is_duration(value: object) -> bool:
    return isinstance(value, str | timedelta | np.timedelta64)


def seconds(duration: object, name: str = "a duration") -> float:
    """The length of "250ms", "30s", "5min", "2h", "1d" or a timedelta."""
    length = math.nan
    if isinstance(duration, timedelta | np.timedelta64):
        length = float(in_seconds(duration))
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


def in_seconds(time: Any) -> Any:
    """Timedeltas as seconds, and dates (UTC if they have no zone) as seconds since 1970. Others pass."""
    if isinstance(time, datetime):
        return ((time if time.tzinfo else time.replace(tzinfo=UTC)) - _EPOCH).total_seconds()
    if isinstance(time, timedelta):
        return time.total_seconds()
    dtype: Any = getattr(time, "dtype", None)
    if getattr(dtype, "kind", "") not in ("m", "M"):
        return time
    array = np.asarray(time, dtype if isinstance(dtype, np.dtype) else f"{dtype.kind}8[ns]")
    return (array - np.datetime64(0, "s") if dtype.kind == "M" else array) / _SECOND


def as_text(length: float) -> str:
    """Text that `seconds` reads back exactly."""
    return f"{length!r}".removesuffix(".0") + "s"
