"""Which columns make one time together."""

import re
from itertools import pairwise

from streamsmooth.formats.table.cells import Kind, numbers_in, steps_in
from streamsmooth.formats.table.time_parts import Part, Parts
from streamsmooth.formats.table.time_signs import (
    Sample,
    date_and_clock,
    fits,
    holds_compact_dates,
    is_compact_clock,
    is_half,
    is_whole_seconds,
    is_zone,
    named_for,
)
from streamsmooth.values.dates import MOMENT
from streamsmooth.values.time_names import (
    fraction_unit,
    is_time_name,
    name_words,
    time_unit_in,
)
from streamsmooth.values.times import PER_SECOND

_ZONE_NAME = re.compile(r"(?i)(?<![a-z])(?:tz|utc|gmt)|zone")
_SPELLED_OUT = re.compile(r"(?i)(?:milli|micro|nano)sec(?:ond)?s?")
_WRITTEN_FRACTION = re.compile(r":\d\d[.,]\d*[1-9]")
_CALENDAR = (Part.YEAR, Part.MONTH, Part.DAY, Part.HOUR, Part.MINUTE, Part.SECOND)


def written_with_partners(sample: Sample, index: int, free: list[int]) -> Parts:
    """A date goes with the nearest time of day, or with an hour if it is that of several rows."""
    shape = date_and_clock(sample, index)
    if shape not in ((True, False), (False, True)):
        return {Part.STAMP: index}
    parts = {Part.STAMP if shape[0] else Part.CLOCK: index}
    partners = [other for other in range(len(sample.names)) if date_and_clock(sample, other) == shape[::-1]]
    if partners:
        nearest = min(
            partners, key=lambda other: (sample.kinds[other] is not Kind.MOMENT, abs(other - index))
        )
        parts[Part.CLOCK if shape[0] else Part.STAMP] = nearest
    elif shape[0] and sample.distinct_rows([index]) < len(sample):
        parts |= _clock_in_parts(sample, free)
    return parts


def calendar_parts(sample: Sample, free: list[int]) -> Parts:
    """A year with its month or day, and what time of day there is; or hours, minutes and seconds alone."""
    parts: Parts = {}
    for part in (Part.YEAR, Part.MONTH, Part.DAY):
        if (index := next(named_for(sample, free, part), None)) is not None:
            parts[part] = index
    others = [index for index in free if index not in parts.values()]
    if Part.YEAR not in parts or len(parts) == 1:
        clock = _clock_in_parts(sample, free)
        has_dates = any(date_and_clock(sample, index)[0] for index in free)
        return clock if Part.MINUTE in clock and not has_dates and Part.DAY not in parts else {}
    if Part.DAY not in parts:
        return parts
    written = [index for index in others if date_and_clock(sample, index) == (False, True)]
    return parts | (
        _clock_in_parts(sample, others)
        or ({Part.CLOCK: written[0]} if written else _hour_and_minute(sample, others))
    )


def _hour_and_minute(sample: Sample, free: list[int]) -> Parts:
    index = next(named_for(sample, free, Part.HOUR_AND_MINUTE), None)
    return {} if index is None else {Part.HOUR_AND_MINUTE: index}


def _clock_in_parts(sample: Sample, free: list[int]) -> Parts:
    """The minute and the second must follow at once, and 'min' before 'max' is a reading."""
    hour = next(named_for(sample, free, Part.HOUR), None)
    if hour is None:
        unnamed = [index for index in free if not is_time_name(sample.names[index])]
        return _hour_and_minute(sample, unnamed)
    parts = {Part.HOUR: hour}
    if [name_words(name) for name in sample.names[hour + 1 : hour + 3]] != [["min"], ["max"]]:
        for index, part in enumerate((Part.MINUTE, Part.SECOND), hour + 1):
            if index not in named_for(sample, free, part):
                break
            parts[part] = index
    return parts


def part_by_place(sample: Sample, index: int, parts: Parts, count: int) -> Part | None:
    has_date, has_clock = date_and_clock(sample, index)
    if has_date or (not parts and holds_compact_dates(sample, index, "date")):
        return Part.STAMP
    if has_clock:
        return Part.CLOCK
    if is_half(sample, index):
        return Part.HALF
    if is_zone(sample, index):
        return Part.ZONE
    if sample.kinds[index] is not Kind.NUMBER:
        return Part.MONTH if fits(sample, index, Part.MONTH) else None
    if not parts:
        return Part.YEAR if count > 2 and fits(sample, index, Part.YEAR) else Part.NUMBER
    if Part.NUMBER in parts or Part.SECOND in parts or _has_written_clock(sample, parts):
        return (
            Part.FRACTION
            if fraction_unit(sample.names[index]) or max(numbers_in(sample.columns[index])) < 1
            else None
        )
    taken = max(
        (place for place, part in enumerate(_CALENDAR) if part in parts), default=_CALENDAR.index(Part.DAY)
    )
    part = Part.SECOND if Part.HOUR_AND_MINUTE in parts else _CALENDAR[taken + 1]
    if part is Part.HOUR and is_compact_clock(sample.columns[index]):
        return Part.CLOCK
    others = {Part.HOUR: [Part.HOUR_AND_MINUTE], Part.MONTH: [Part.DAY]}.get(part, [])
    return next((each for each in (part, *others) if fits(sample, index, each)), None)


def with_additions(sample: Sample, parts: Parts, free: list[int]) -> Parts:
    """With the fraction, the AM or PM and the zone that stand in columns of their own."""
    others = [index for index in free if index not in parts.values()]
    found = {Part.FRACTION: [index for index in others if _is_fraction(sample, index, parts)]}
    if Part.HOUR in parts or _has_written_clock(sample, parts):
        found[Part.HALF] = [i for i in others if i - 1 in parts.values() and is_half(sample, i)]
        cells = [cell for index in parts.values() for cell in sample.first_cells(index)[:1]]
        if not any((match := MOMENT.fullmatch(cell)) and match["zone"] for cell in cells):
            found[Part.ZONE] = [
                i for i in others if _ZONE_NAME.search(sample.names[i]) and is_zone(sample, i)
            ]
    parts = {part: indexes[0] for part, indexes in found.items() if indexes} | parts
    return {part: parts[part] for part in Part if part in parts}


def _has_written_clock(sample: Sample, parts: Parts) -> bool:
    return Part.CLOCK in parts or (Part.STAMP in parts and date_and_clock(sample, parts[Part.STAMP])[1])


def _is_fraction(sample: Sample, index: int, parts: Parts) -> bool:
    """Named so, below one second, and beside whole seconds."""
    name, unit = sample.names[index], fraction_unit(sample.names[index])
    if unit is None or sample.kinds[index] is not Kind.NUMBER or not _has_whole_seconds(sample, parts):
        return False
    if not all(0 <= number < PER_SECOND[unit] for number in numbers_in(sample.columns[index])):
        return False
    is_bare = len(name_words(name)) == 1 or is_time_name(name)
    if unit == "s" or (index - 1 == parts.get(Part.SECOND) and is_bare):
        return True
    if index - 1 in parts.values() and (is_whole_seconds(sample, index - 1) or _SPELLED_OUT.fullmatch(name)):
        return True
    # 'ms' may be a reading, such as a latency, unless it rises within each second.
    seconds = zip(*(sample.columns[each] for each in parts.values()), strict=True)
    pairs = pairwise(zip(seconds, sample.columns[index], strict=True))
    within = [step for (a, x), (b, y) in pairs if a == b for step in steps_in([x, y])]
    return bool(within) and min(within) > 0 and len(name_words(name)) == 1


def _has_whole_seconds(sample: Sample, parts: Parts) -> bool:
    number = parts.get(Part.NUMBER, parts.get(Part.SECOND))
    if number is not None:
        is_whole = all(map(float.is_integer, numbers_in(sample.columns[number])))
        return is_whole and time_unit_in(sample.names[number]) in (None, "s")
    cells = [cell for index in parts.values() for cell in sample.first_cells(index)]
    return _has_written_clock(sample, parts) and not any(map(_WRITTEN_FRACTION.search, cells))
