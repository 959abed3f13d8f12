"""The labels of pandas objects, and dates as places, without importing pandas."""

import sys
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from streamsmooth.values.arrays import Floats, is_pandas, real_array


def labelled_like(original: Any, values: Floats) -> Any:
    """`values` with the index and names of `original`, if it has any."""
    if not is_pandas(original):
        return values
    names = {"columns": original.columns} if original.ndim == 2 else {"name": original.name}
    return type(original)(values, index=original.index, **names)


def time_index(values: Any, axis: int) -> Any:
    """The labels along `axis` if they are dates or durations, or else None."""
    if not is_pandas(values):
        return None
    index = values.axes[axis]
    if isinstance(index, sys.modules["pandas"].PeriodIndex):
        return index.to_timestamp()
    return index if index.dtype.kind in "mM" else None


def places(x: Any, name: str) -> Floats:
    """`x` as floats, up to a shift; dates and durations become seconds.

    Dates and integers are shifted before they are rounded to floats, which keeps their nanoseconds.
    """
    if isinstance(x, np.ma.MaskedArray):
        return real_array(x, name)
    has_zone = getattr(getattr(x, "dtype", None), "tz", None) is not None
    array = np.asarray(getattr(x, "dt", x).tz_convert(None) if has_zone else x)
    if array.size and array.dtype == object and isinstance(array.flat[0], datetime | timedelta):
        try:
            if getattr(array.flat[0], "tzinfo", None):  # within one zone, Python subtracts by the wall clock
                array = np.array([date.astimezone(UTC) for date in array])
            array = (array - array.flat[0]).astype("timedelta64[us]")
        except (TypeError, AttributeError) as error:
            raise ValueError(f"{name} must hold dates of one kind: {error}") from None
    if array.dtype.kind in "mM":
        if array.dtype in ("datetime64[Y]", "datetime64[M]"):
            array = array.astype("datetime64[D]")
        known = array[~np.isnat(array)]
        return np.asarray((array - (known[0] if known.size else array)) / np.timedelta64(1, "s"))
    if array.size and array.dtype.kind in "iu" and array.dtype.itemsize == 8:
        return np.asarray((array - array.min()).astype(np.uint64), np.float64)
    return real_array(x, name)
