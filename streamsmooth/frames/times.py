"""Which column of a table holds the time, and that column as seconds."""

from datetime import date, datetime, time
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from streamsmooth.errors import UserError
from streamsmooth.records import MAX_TIME
from streamsmooth.values import dates, time_names
from streamsmooth.values.arrays import Floats, places
from streamsmooth.values.missing import is_missing
from streamsmooth.values.text import listed, quoted
from streamsmooth.values.time_reader import TimeReader
from streamsmooth.values.times import PER_SECOND, epoch_style

CLOCK_TYPES = (nw.Datetime, nw.Date, nw.Duration)
_CELLS_TRIED = 20


def usual_time(frame: Any, free: list[str], levels: list[str]) -> str | None:
    """A datetime index, else a column of dates, else one that is named as times are, else written dates."""
    schema = frame.schema
    clocks = [name for name in free if schema[name] in CLOCK_TYPES]
    named = [
        name
        for name in free
        if time_names.time_name(name) >= time_names.TimeName.LIKELY
        and not time_names.is_temperature(name, free)
    ]
    stamps = [name for name in clocks if schema[name] != nw.Duration or name in named]
    found = (
        [name for name in clocks if name in levels]
        or [name for name in stamps if name in named]
        or stamps
        or named
        or [name for name in free if holds_dates(frame[name])]
    )
    if len(found) == 1 and (schema[found[0]] == nw.Date or dates.is_date_name(found[0])):
        found = list(dict.fromkeys([*found, *stamps, *named]))  # the day alone would make its rows tie
    if len(found) > 1:
        raise UserError(
            f"the time could be {listed(found)}: choose with time=, or join a date and a time of day first"
        )
    return found[0] if found else None


def holds_dates(column: Any) -> bool:
    """Whether it starts with dates that are Python objects or text."""
    if column.dtype not in (nw.Object, nw.String):
        return False
    cells = column.head(_CELLS_TRIED).drop_nulls().to_list()
    return bool(cells) and all(
        isinstance(cell, date) or (isinstance(cell, str) and dates.is_moment(cell)) for cell in cells
    )


def seconds(column: Any, unit: str | None) -> Floats:
    """From some origin, with NaN where there is no time."""
    if column.dtype in CLOCK_TYPES:
        return places(
            column.to_native() if column.implementation.is_pandas() else column.to_numpy(), column.name
        )
    present = ~np.asarray(column.is_null().to_numpy(), bool)
    result, column = np.full(len(column), np.nan), column.drop_nulls()
    if not column.dtype.is_numeric():
        result[present] = _read(column, unit)
    elif len(column):
        exact = column if column.dtype.is_integer() else column.cast(nw.Float64)
        result[present] = _scaled(exact.to_numpy(), unit)
    return np.where(np.abs(result) < MAX_TIME, result, np.nan)


def _read(column: Any, unit: str | None) -> list[float]:
    reader = TimeReader()

    def read(cell: Any) -> float:
        if isinstance(cell, date | time) and not isinstance(cell, datetime):
            cell = cell.isoformat()
        return np.nan if isinstance(cell, str) and is_missing(cell) else reader.read(cell, unit)[0]

    try:
        return list(map(read, column.to_list()))
    except ValueError as error:
        reason = str(error).partition(". Pass --")[0]  # a command's flag is of no use here
        raise UserError(f"convert {quoted(column.name)} to datetimes first, since {reason}") from None


def _scaled(numbers: Any, unit: str | None) -> Floats:
    """The unit and the origin are those of a typical row, so that a wild stamp spoils no other."""
    finite = numbers[np.isfinite(numbers)]
    if not len(finite):
        return np.full(len(numbers), np.nan)
    typical = np.partition(finite, len(finite) // 2)[len(finite) // 2]
    usual = epoch_style(float(typical), unit).per_second
    floats = numbers.astype(np.float64)
    # Whole numbers are shifted before they are rounded to floats, which keeps nanoseconds.
    origin = typical if numbers.dtype.kind != "f" and abs(float(typical)) > 2**53 else 0
    result: Floats = ((numbers - origin).astype(np.int64) if origin else floats) / usual
    units = {epoch_style(float(end), unit).per_second for end in (finite.min(), finite.max())}
    if len(units) > 1:  # sensors that count the epoch in different units
        for per_second in {PER_SECOND[each] for each in ("s", "ms", "us", "ns")} - {usual}:
            other = floats / per_second
            rows = (other > time_names.EPOCH_2001) & (other < time_names.EPOCH_2096)
            result[rows] = other[rows] - origin / usual
    return result
