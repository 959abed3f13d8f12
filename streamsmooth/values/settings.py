"""Checks of the single numbers and switches that configure things."""

import numbers
from typing import Any

import numpy as np

MAX_WINDOW = 1_000_000


def is_number(value: object) -> bool:
    """NumPy counts a timedelta as an integer, whatever its unit."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool | np.timedelta64)


def whole_number(name: str, value: Any, low: int, high: int) -> int:
    if not (is_number(value) and low <= value <= high and value == int(value)):
        raise ValueError(f"{name} must be a whole number from {low:,} to {high:,}; got {value!r:.60}")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if not is_number(value) or not 1e-300 < value < 1e300:
        raise ValueError(f"{name} must be a finite number above 0; got {value!r:.60}")
    return float(value)


def number_from_zero(name: str, value: Any) -> float:
    if not is_number(value) or not 0 <= value < 1e300:
        raise ValueError(f"{name} must be a finite number, 0 or above; got {value!r:.60}")
    return float(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r:.60}")
    return bool(value)
