"""Durations as people write them, and dates as seconds."""

import math
import numbers
import re
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from streamsmooth.errors import UserError
from streamsmooth.values.settings import positive_number

Duration = str | timedelta
Steps = TypeVar("Steps", float, NDArray[np.float64])

UNIT_SECONDS = {
    unit: Decimal(str(length))
    for unit, length in {
        "ns": "1e-9",
        "us": "1e-6",
        "ms": "1e-3",
        "s": 1,
        "min": 60,
        "h": 3600,
        "d": 86400,
    }.items()
}
# The unit that each word stands for, in a duration or in a column's name. A lone m could be several.
UNIT_WORDS = {
    word: unit
    for unit, words in {
        "ns": "ns nsec nanos nanosecond nanoseconds",
        "us": "us \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s usec \N{GREEK SMALL LETTER MU}sec "
        "micros microsecond microseconds",
        "ms": "ms msec millis millisec millisecond milliseconds",
        "s": "s sec secs sek second seconds",
        "min": "min mins minute minutes",
        "h": "h hr hrs hour hours",
        "d": "d day days",
    }.items()
    for word in words.split()
}
UNIT_NAMES = {unit: word for word, unit in UNIT_WORDS.items()}  # each unit's last word is its full name
_PATTERN = re.compile(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(\w+)\s*")
_EPOCH, _SECOND = datetime(1970, 1, 1, tzinfo=UTC), np.timedelta64(1, "s")


def is_duration(value: object) -> bool:
    return isinstance(value, str | timedelta | np.timedelta64)


def seconds(duration: object, name: str = "a duration") -> float:
    """The length of "250ms", "5min" or a timedelta, where a bare number would count samples."""
    length = _length_with_unit(duration)
    if not 0 <= length < math.inf:
        raise UserError(
            f'{name} must be a number with a unit (ns, us, ms, s, min, h or d), such as "30s", '
            f"or a timedelta that is not negative; got {duration!r:.60}"
        )
    return length


def positive_seconds(name: str, value: Any) -> float:
    """A number of seconds or a duration, above 0."""
    return positive_number(name, seconds(value, name) if is_duration(value) else value)


def option_seconds(value: Any, name: str, *, zero: bool = False, endless: bool = False) -> float:
    """Like `seconds`, for a setting that can only be a time, so that 10 and "10" are seconds too.

    It must be above 0 unless `zero`, and finite unless `endless`.
    """
    length = _length_with_unit(value)
    is_bare = isinstance(value, str | numbers.Real | Decimal) and not isinstance(value, bool | np.timedelta64)
    if math.isnan(length) and is_bare:
        try:
            length = float(value)
        except (ValueError, OverflowError):
            length = math.nan
    if not (length > 0 or (zero and length == 0)) or (length == math.inf and not endless):
        raise UserError(
            f"{name} must be a positive duration such as 10 (seconds), 500ms, 30s or 5min, not {value!r:.60}"
        )
    return length


def time_scale(value: Any, name: str) -> float:
    """A duration or a number of seconds, in a range where its powers neither overflow nor vanish."""
    length = option_seconds(value, name)
    if not 1e-15 <= length <= 1e30:
        raise ValueError(f"{name} must be from 1e-15 to 1e30 seconds; got {length:g}")
    return length


def _length_with_unit(duration: object) -> float:
    """NaN for what is no duration."""
    if isinstance(duration, timedelta | np.timedelta64):
        try:
            return float(in_seconds(duration))
        except TypeError:  # months and years have no fixed length
            return math.nan
    match = _PATTERN.fullmatch(duration) if isinstance(duration, str) and len(duration) < 60 else None
    if match and match[2] in UNIT_WORDS:
        return float(Decimal(match[1]) * UNIT_SECONDS[UNIT_WORDS[match[2]]])
    return math.nan


def in_seconds(time: Any) -> Any:
    """Timedeltas as seconds, and dates (UTC if they have no zone) as seconds since 1970. Others pass."""
    if isinstance(time, datetime):
        return ((time if time.tzinfo else time.replace(tzinfo=UTC)) - _EPOCH).total_seconds()
    if isinstance(time, timedelta):
        if not hasattr(time, "to_timedelta64"):
            return time.total_seconds()
        time = time.to_timedelta64()  # pandas' total_seconds() drops nanoseconds
    dtype: Any = getattr(time, "dtype", None)
    if getattr(dtype, "kind", "") not in ("m", "M"):
        return time
    array = np.asarray(time, dtype if isinstance(dtype, np.dtype) else f"{dtype.kind}8[ns]")
    return (array - np.datetime64(0, "s") if dtype.kind == "M" else array) / _SECOND


def elapsed(steps: Steps, dt: float) -> Steps:
    """steps * dt, rounded as the decimal that dt was written as: three steps of 0.1 are 0.3."""
    numerator, denominator = _decimal_ratio(dt)
    return steps * numerator / denominator


@lru_cache(maxsize=64)
def _decimal_ratio(dt: float) -> tuple[float, float]:
    ratio = Fraction(str(dt)).as_integer_ratio()
    return (float(ratio[0]), float(ratio[1])) if max(ratio) < 2**53 else (dt, 1.0)


def as_text(length: float) -> str:
    """Text that `seconds` reads back exactly."""
    return f"{length!r}".removesuffix(".0") + "s"


def rounded_text(length: float, digits: int = 3) -> str:
    """For a person, in the largest unit that it fills twice, as in 90 s or 2.5 min. `seconds` reads it."""
    if not length:
        return "0 s"
    fitting = [unit for unit, size in UNIT_SECONDS.items() if length >= size * (1 if unit == "s" else 2)]
    unit = fitting[-1] if fitting else "ns"
    return f"{float(f'{length / float(UNIT_SECONDS[unit]):.{digits}g}'):g} {unit}"


def unit_name(per_second: float) -> str:
    """The unit of which there are that many in a second; empty if there is none."""
    return next(
        (unit for unit, size in UNIT_SECONDS.items() if math.isclose(float(size) * per_second, 1)), ""
    )
