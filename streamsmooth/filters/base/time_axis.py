"""The times that a filter is given: dates without loss, and warnings about times that will mislead.

A double resolves seconds since 1970 to a quarter of a microsecond. So a filter whose first time is a date
keeps that date's whole second as its *epoch*, and works in seconds since then.
"""

import math
import sys
import warnings
from datetime import UTC, datetime, timedelta
from types import FrameType
from typing import Any

import numpy as np

from streamsmooth.values.arrays import Floats, as_dates, instant, times_array
from streamsmooth.values.labelled import time_index
from streamsmooth.values.times import epoch_style

_UNITS = {1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}
_SECOND = timedelta(seconds=1)
_PLAIN_1970, _ZONED_1970 = datetime(1970, 1, 1), datetime(1970, 1, 1, tzinfo=UTC)
_TICKS_A_SECOND: dict[Any, int] = {
    np.dtype(f"M8[{unit}]"): 1000**i for i, unit in enumerate(("s", "ms", "us", "ns"))
}
_SPACING_TOLERANCE = 0.01  # an index this close to dt changes no result by much


def is_date(time: object) -> bool:
    return isinstance(time, datetime | np.datetime64)


def since_epoch(t: Any, samples: int, epoch: int | None) -> tuple[Floats, int]:
    """Checked times in seconds since `epoch`, and the epoch, which these times choose if it is None."""
    t = list(t) if hasattr(t, "__next__") else t
    dates = None if epoch == 0 else as_dates(t, "t")
    if dates is None or dates.dtype.kind != "M" or not dates.size:
        times = times_array(t, samples)
        return times - epoch if epoch else times, epoch or 0
    whole = dates.astype("datetime64[s]")
    if epoch is None:
        epoch = 0 if np.isnat(whole.flat[0]) else int(whole.flat[0].astype(np.int64))
    second = np.timedelta64(1, "s")
    seconds = (whole - np.datetime64(epoch, "s")) / second + (dates - whole) / second
    return times_array(seconds, samples), epoch


def elapsed(t: Any, epoch: int) -> float:
    """One time in seconds since `epoch`: as `since_epoch` gives it, but quickly."""
    if not (epoch and is_date(t)):
        return instant(t) - epoch
    if type(t) is datetime:
        whole, part = divmod(t - (_ZONED_1970 if t.tzinfo else _PLAIN_1970), _SECOND)
        return (whole - epoch) + part / _SECOND
    date = t.to_numpy() if hasattr(t, "to_numpy") else t
    per_second = _TICKS_A_SECOND.get(getattr(date, "dtype", None))
    if per_second is None or date != date:
        return float(since_epoch([t], 1, epoch)[0][0])
    whole, ticks = divmod(int(date.view(np.int64)), per_second)
    return (whole - epoch) + ticks / per_second


def warn_of_unit(first_time: float) -> None:
    """Say so if a stream starts at a number that can only be a date in a finer unit than seconds."""
    per_second = epoch_style(first_time).per_second
    if per_second != 1:
        warn_caller(
            f"t is taken as seconds, but {first_time:.6g} looks like {_UNITS[per_second]} since 1970: "
            f"divide t by {per_second:.0e}, or give it as dates"
        )


def warn_of_index(xs: Any, dt: float) -> None:
    """Say so if samples come without `t`, yet carry times that a stated `dt` does not describe."""
    index = time_index(xs, 0) if getattr(xs, "ndim", 0) else None
    if index is None or len(index) < 2:
        return
    gaps = np.asarray((index[1:] - index[:-1]).total_seconds())
    if dt == 1 or not all(
        math.isclose(gap, dt, rel_tol=_SPACING_TOLERANCE) for gap in (gaps.min(), gaps.max())
    ):
        warn_caller(
            f"the times in the index are not used, so the samples are taken as {dt:g} s apart: "
            "pass t=data.index, or use ss.apply(data, filter)"
        )


def warn_caller(message: str) -> None:
    """Point at the caller's line, however deep in this package the call is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("streamsmooth."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
