"""Checks of the settings and samples that filters share. Kernels trust what has passed here."""

import math
import sys
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from streamsmooth.kernels.runtime.protocol import MAX_OUTPUTS
from streamsmooth.values.arrays import Floats, require_weights
from streamsmooth.values.durations import in_seconds
from streamsmooth.values.settings import whole_number

Deriv = int | Sequence[int]
Warmup = Literal["fit", "nan"]

MAX_CHANNELS = 100_000
MAX_HELD = 20_000_000  # samples in all channels of one filter


def warmup_mode(value: object) -> str:
    if not isinstance(value, str) or value not in ("fit", "nan"):
        raise ValueError(f'warmup must be "fit" or "nan"; got {value!r:.60}')
    return str(value)


def derivative_orders(deriv: Any, highest: int) -> int | tuple[int, ...]:
    name = f"deriv (at most the degree, {highest})"
    if isinstance(deriv, np.ndarray):
        deriv = deriv.tolist()
    if not isinstance(deriv, tuple | list | range):
        return whole_number(name, deriv, 0, highest)
    orders = tuple(whole_number(name, order, 0, highest) for order in deriv[: MAX_OUTPUTS // 2 + 1])
    if not 0 < len(orders) <= MAX_OUTPUTS // 2 or len(set(orders)) < len(orders):
        raise ValueError(f"deriv must list 1 to {MAX_OUTPUTS // 2} different orders; got {deriv!r:.60}")
    return orders


def number(name: str, value: Any) -> float:
    """One sample, time or weight; None and pandas' NA are NaN."""
    if isinstance(value, float):
        return float(value)
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return math.nan
    converts = hasattr(value, "__float__") or hasattr(value, "__index__")
    if not converts or isinstance(value, str | bytes | np.datetime64 | np.timedelta64):
        raise TypeError(f"{name} must be a number or None, not {type(value).__name__}")
    return float(value)


def instant(t: Any) -> float:
    """One time, which may be a date or a timedelta, in seconds."""
    return number("t", in_seconds(t))


def numbers_array(name: str, values: Any) -> Floats:
    """Samples, times or weights as a contiguous float array; None and masked entries are NaN."""
    if hasattr(values, "__next__"):
        values = list(values)
    array = np.asarray(values)
    if array.dtype == object:
        array = np.array([number(f"each of {name}", value) for value in array.flat]).reshape(array.shape)
    elif array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must hold numbers or None, not {array.dtype.name}")
    array = np.asarray(array, np.float64, order="C")
    if not array.flags.aligned:
        array = array.copy()
    if type(values) is not np.ndarray and isinstance(values, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(values), np.nan, array)
    return array


def times_array(t: Any, samples: int) -> Floats:
    given = np.asanyarray(list(t) if hasattr(t, "__next__") else in_seconds(t))
    if given.dtype == object:
        given = np.array([instant(time) for time in given.flat]).reshape(given.shape)
    times = numbers_array("t", in_seconds(given))
    if times.shape != (samples,):
        raise ValueError(f"t must have one time for each of the {samples} samples; got shape {times.shape}")
    if not np.isfinite(times).all():
        raise ValueError("t must hold finite times in seconds")
    backwards = times[1:] < times[:-1]
    if backwards.any():
        i = int(backwards.argmax()) + 1
        raise ValueError(f"t must not go back, but t[{i}] = {times[i]} follows {times[i - 1]}")
    return times


def weights_array(weights: Any, samples: int, channels: int) -> Floats:
    array = numbers_array("weights", weights)
    if array.shape not in ((samples,), (samples, channels)):
        raise ValueError(
            f"weights must have one entry for each of the {samples} samples; got shape {array.shape}"
        )
    require_weights("weights", array)
    return array if array.ndim == 2 else np.repeat(array[:, None], channels, axis=1)
