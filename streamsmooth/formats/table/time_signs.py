"""What one column's name and first cells show of its part in a time."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from streamsmooth.formats.table.cells import Kind, numbers_in, steps_in
from streamsmooth.formats.table.time_parts import MIDNIGHT, NAMES, RANGES, ZONE_HOURS, Part
from streamsmooth.values.dates import COMPACT_CLOCK, MOMENT, is_compact, is_date_name, is_month, spelled_out
from streamsmooth.values.missing import is_missing
from streamsmooth.values.text import tidy
from streamsmooth.values.time_names import (
    EPOCH_2001,
    EPOCH_2096,
    fraction_unit,
    is_time_name,
    name_words,
    time_unit_in,
)

_OFFSET = re.compile(r"(?:UTC|GMT)? ?[-+](?:0?\d|1[0-4])(?::?[0-5]\d)?")
_CELLS_THAT_SHOW_A_FORM = 20


@dataclass(slots=True)
class Sample:
    """A table's first rows, by column."""

    names: list[str]
    units: list[str]
    columns: list[list[str]]
    kinds: list[Kind]

    def first_cells(self, index: int) -> list[str]:
        return [tidy(cell) for cell in self.columns[index][:_CELLS_THAT_SHOW_A_FORM] if not is_missing(cell)]

    def distinct_rows(self, indexes: Iterable[int]) -> int:
        return len(set(zip(*(self.columns[index] for index in indexes), strict=True)))

    def __len__(self) -> int:
        return len(self.columns[0])


def is_one_way(column: list[str]) -> bool:
    steps = steps_in(column)
    return not steps or not min(steps) < 0 < max(steps)


def counts_time(column: list[str]) -> bool:
    """Whether it holds epoch times, or rises from within a step of 0. A temperature may rise too."""
    numbers, steps = numbers_in(column), steps_in(column)
    rises = bool(steps) and min(steps) > 0
    return numbers[0] >= EPOCH_2001 or (
        rises and 0 <= numbers[0] <= (1.01 * steps[0] if len(steps) > 1 else 0)
    )


def is_epoch(column: list[str]) -> bool:
    numbers = numbers_in(column)
    return any(EPOCH_2001 * n < min(numbers) and max(numbers) < EPOCH_2096 * n for n in (1, 1e3, 1e6, 1e9))


def is_whole_seconds(sample: Sample, index: int) -> bool:
    """stamp.sec, before a stamp.nanosec."""
    *stem, last = name_words(sample.names[index]) or [""]
    following = sample.names[index + 1 : index + 2]
    is_pair = any(name_words(name)[:-1] == stem and fraction_unit(name) for name in following)
    return is_pair and time_unit_in(last) == "s" and is_one_way(sample.columns[index])


def is_compact_date(sample: Sample, index: int) -> bool:
    """20240131 and 20240131134500 look like numbers, but are dates in a column that is named for one."""
    name = sample.names[index]
    return (is_time_name(name) or is_date_name(name)) and holds_compact_dates(sample, index)


def holds_compact_dates(sample: Sample, index: int, name: str | None = None) -> bool:
    name, cells = name or sample.names[index], sample.first_cells(index)
    return bool(cells) and not time_unit_in(name) and all(is_compact(cell, name) for cell in cells)


def is_compact_clock(column: list[str]) -> bool:
    """1345 and 134500 are times of day if all have as many digits."""
    cells = [cell.strip() for cell in column if cell.strip()]
    return len({len(cell.partition(".")[0]) for cell in cells}) == 1 and all(
        map(COMPACT_CLOCK.fullmatch, cells)
    )


def date_and_clock(sample: Sample, index: int) -> tuple[bool, bool]:
    """Whether a column holds dates, and whether times of day."""
    name, cells = sample.names[index], sample.first_cells(index)
    if sample.kinds[index] is Kind.MOMENT:
        found = [match for cell in cells if (match := MOMENT.fullmatch(MIDNIGHT.sub("", spelled_out(cell))))]
        return not found or any(match["date"] for match in found), not found or any(
            match["hour"] for match in found
        )
    if is_compact_date(sample, index):
        return True, len(cells[0]) > 8
    return False, is_time_name(name) and not time_unit_in(name) and is_compact_clock(sample.columns[index])


def fits(sample: Sample, index: int, part: Part) -> bool:
    if sample.kinds[index] is not Kind.NUMBER:
        cells = sample.first_cells(index)
        return part is Part.MONTH and bool(cells) and all(map(is_month, cells))
    numbers, (low, high) = numbers_in(sample.columns[index]), RANGES[part]
    if part not in (Part.HOUR, Part.MINUTE, Part.SECOND) and not all(map(float.is_integer, numbers)):
        return False
    if part is Part.HOUR_AND_MINUTE and any(number % 100 >= 60 for number in numbers):
        return False
    return low <= min(numbers) and max(numbers) <= high


def named_for(sample: Sample, indexes: Iterable[int], part: Part) -> Iterator[int]:
    for index in indexes:
        words = [
            word for word in name_words(sample.names[index]) if word not in ("utc", "gmt", "local", "lst")
        ]
        if "".join(words) in NAMES[part] and fits(sample, index, part):
            yield index


def is_half(sample: Sample, index: int) -> bool:
    return tidy(sample.columns[index][0]).upper() in ("AM", "PM")


def is_zone(sample: Sample, index: int) -> bool:
    cells = sample.first_cells(index)
    is_named = re.search(r"(?i)tz|time ?_?zone", sample.names[index]) is not None
    return bool(cells) and all(
        cell in ZONE_HOURS or _OFFSET.fullmatch(cell) or (is_named and re.fullmatch("[A-Z]{3,5}", cell))
        for cell in cells
    )
