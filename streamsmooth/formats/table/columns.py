"""Which of a table's columns are its time, its keys and its fields."""

from dataclasses import dataclass
from itertools import pairwise

from streamsmooth.errors import UserError
from streamsmooth.formats.table.cells import Kind, kind_of
from streamsmooth.formats.table.layout import TableLayout, usual_kind
from streamsmooth.formats.table.names import find_column, is_unit
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.formats.table.tally import log
from streamsmooth.values.dates import COMPACT_CLOCK, MOMENT, is_compact
from streamsmooth.values.missing import is_missing
from streamsmooth.values.numbers import read_number
from streamsmooth.values.text import listed, quoted, tidy
from streamsmooth.values.time_names import (
    EPOCH_2001,
    NO_TIME,
    TimeName,
    is_temperature,
    is_time_name,
    temperature_notice,
    time_name,
    time_unit_in,
)

_EPOCH_2001_TO_2096 = (1e9, 4e9)


@dataclass(slots=True)
class Roles:
    """Column indexes."""

    time: list[int]  # several for a date, a time of day and AM or PM
    time_is_number: bool
    keys: list[int]
    fields: list[int]
    numeric: list[int]  # whether asked for or not
    counters: list[int]  # row numbers, which even a row without a reading has
    notes: list[int]  # empty but for a word now and then
    labels: list[int]  # words in every row
    unseen: list[int]  # nothing in the first rows, so perhaps a sensor that starts late


def assign_roles(layout: TableLayout, options: TableOptions, guess_x: bool) -> Roles:
    names = layout.names
    columns = [list(column) for column in zip(*layout.sample[:300], strict=True)]
    kinds = [Kind.WORDS if _holds_ids(column) else usual_kind(column) for column in columns]
    keys = [find_column(name, names, "--key") for name in options.keys]
    fields = list(dict.fromkeys(find_column(name, names, "--field") for name in options.fields))
    time = _find_time(layout, columns, kinds, options, taken=keys + fields)
    if guess_x and not time and options.time is None and options.dt is None:
        time = _find_x(names, kinds, keys, fields)
    others = [index for index in range(len(names)) if index not in time and index not in keys]
    numeric = [index for index in others if kinds[index] is Kind.NUMBER]
    for index in fields:
        if kinds[index] is Kind.MOMENT:
            raise UserError(f"column {quoted(names[index])} holds dates or times; --field needs numbers")
    words = [index for index in others if kinds[index] is Kind.WORDS and index not in fields]
    sparse = [
        index for index in words if 2 * sum(map(bool, map(str.strip, columns[index]))) <= len(columns[0])
    ]
    empty = [index for index in others if kinds[index] is Kind.MISSING and index not in fields]
    if not fields and not numeric:  # a sensor that has not given its first reading yet
        fields, empty = [index for index in empty if not names[index].isdigit()], []
    return Roles(
        time,
        len(time) == 1
        and kinds[time[0]] is not Kind.MOMENT
        and not _holds_compact_dates(names[time[0]], columns[time[0]]),
        keys,
        fields or numeric,
        numeric,
        [index for index in numeric if _is_counter(columns[index])],
        sparse + empty,
        [index for index in words if index not in sparse],
        [] if fields else empty + [index for index in words if not _holds_ids(columns[index])],
    )


def _find_time(
    layout: TableLayout, columns: list[list[str]], kinds: list[Kind], options: TableOptions, taken: list[int]
) -> list[int]:
    names = layout.names
    asked = options.time
    if asked is not None and asked.casefold() == NO_TIME:
        return []
    if asked is not None:
        pair = "+" in asked and not any(name.casefold().startswith(asked.casefold()) for name in names)
        chosen = [
            find_column(name.strip(), names, "--time") for name in (asked.split("+") if pair else [asked])
        ]
        _require_times(chosen[0], names, columns, kinds)
        return chosen if pair else _with_partners(chosen[0], names, columns, kinds)
    free = [index for index in range(len(names)) if index not in taken]
    temperatures = [index for index in free if _holds_temperatures(names[index], names, columns[index])]
    free = [index for index in free if index not in temperatures]
    named = [index for index in free if _is_named_time(names[index], columns[index])]
    written = [i for i in free if kinds[i] is Kind.MOMENT or _is_compact_date(names[i], columns[i])]
    written.sort(key=lambda index: index not in named)
    numbers = [index for index in free if kinds[index] is Kind.NUMBER and index not in written]
    candidates = [_with_partners(index, names, columns, kinds) for index in written]
    candidates += [[i] for i in numbers if i in named and (not written or _is_one_way(columns[i]))]
    if not candidates:
        unnamed = [index for index in numbers if layout.header is None and _is_epoch(columns[index])]
        capital_t = [index for index in numbers if names[index] == "T" and len(columns[index]) > 2]
        candidates = [[index] for index in unnamed + capital_t if _is_one_way(columns[index])]
    if not candidates:
        for index in named:
            if kinds[index] is Kind.WORDS:
                _require_times(index, names, columns, kinds)
        for index in temperatures:
            log.info("%s", temperature_notice(names[index]))
        return []

    def resolution(indexes: list[int]) -> int:
        distinct = len(set(zip(*(columns[index] for index in indexes), strict=True)))
        return min(distinct, len(columns[0]) * 9 // 10 + 1)

    return max(candidates, key=resolution)


def _is_named_time(name: str, column: list[str]) -> bool:
    """t_in and t_min may be temperatures, which go up and down."""
    kind = time_name(name)
    if kind is TimeName.DOUBTFUL and not name[1:2].isalpha():
        return _is_one_way(column)
    return kind is not TimeName.NO


def _holds_temperatures(name: str, names: list[str], column: list[str]) -> bool:
    """Beside h, a t is still the time if it holds dates, or counts up from 0 as beside a height."""
    if not is_temperature(name, names) or usual_kind(column) is not Kind.NUMBER:
        return False
    numbers = _numbers(column)
    counts_up = len(numbers) > 1 and numbers[0] == 0 and all(a < b for a, b in pairwise(numbers))
    return not counts_up and numbers[0] < EPOCH_2001


def _find_x(names: list[str], kinds: list[Kind], keys: list[int], fields: list[int]) -> list[int]:
    numeric = [index for index, kind in enumerate(kinds) if kind is Kind.NUMBER and index not in keys]
    named = [index for index in numeric if names[index].casefold() == "x" and len(numeric) > 1]
    candidates = named or numeric[: len(numeric) == 2]
    return [index for index in candidates if index not in fields][:1]


def _require_times(index: int, names: list[str], columns: list[list[str]], kinds: list[Kind]) -> None:
    if kinds[index] in (Kind.WORDS, Kind.MISSING):
        raise UserError(
            f"column {quoted(names[index])} holds {quoted(columns[index][0])}, which is not read as a time. "
            f"Write times like 2024-01-31 13:45:00, name another of {listed(names)} with --time, "
            "or pass --time none"
        )


def _with_partners(index: int, names: list[str], columns: list[list[str]], kinds: list[Kind]) -> list[int]:
    """A date goes with the nearest time of day, and a time of day with the AM or PM after it."""

    def parts(column: int) -> tuple[bool, bool]:
        if kinds[column] is not Kind.MOMENT:
            if _is_compact_date(names[column], columns[column]):
                return True, len(columns[column][0].strip()) > 8
            return False, _is_compact_clock(names[column], columns[column])
        found = [match for cell in columns[column][:20] if (match := MOMENT.fullmatch(tidy(cell)))]
        return any(match["date"] for match in found), any(match["hour"] for match in found)

    date_only, clock_only = (True, False), (False, True)
    chosen = [index]
    if parts(index) in (date_only, clock_only):
        partners = [other for other in range(len(columns)) if parts(other) == parts(index)[::-1]]
        chosen += sorted(partners, key=lambda other: (kinds[other] is not Kind.MOMENT, abs(other - index)))[
            :1
        ]
        chosen.sort(key=lambda column: parts(column) == clock_only)
    after = chosen[-1] + 1
    if parts(chosen[-1])[1] and after < len(columns) and tidy(columns[after][0]).upper() in ("AM", "PM"):
        chosen.append(after)
    return chosen


def _holds_ids(column: list[str]) -> bool:
    """'28ff' and '3a' only look like numbers with units."""
    numbers = [read_number(cell) for cell in set(column[:50]) if kind_of(cell) is Kind.NUMBER]
    endings = {number.unit for number in numbers if number and number.unit}
    return sum(not is_unit(ending) for ending in endings) > 1


def _numbers(column: list[str]) -> list[float]:
    found = [read_number(cell) for cell in column if kind_of(cell) is Kind.NUMBER]
    return [(number.comma if number.point is None else number.point) or 0.0 for number in found if number]


def _is_one_way(column: list[str]) -> bool:
    steps = {(later > earlier) - (later < earlier) for earlier, later in pairwise(_numbers(column))}
    return not steps >= {1, -1}


def _is_counter(column: list[str]) -> bool:
    steps = [abs(later - earlier) for earlier, later in pairwise(_numbers(column))]
    return steps.count(1) > 0.9 * len(steps)


def _is_epoch(column: list[str]) -> bool:
    low, high = _EPOCH_2001_TO_2096
    numbers = _numbers(column)
    return any(low * scale < min(numbers) and max(numbers) < high * scale for scale in (1, 1e3, 1e6, 1e9))


def _is_compact_date(name: str, column: list[str]) -> bool:
    """20240131 and 20240131134500 look like numbers, but are dates in a column that is named for one."""
    return is_time_name(name) and _holds_compact_dates(name, column)


def _holds_compact_dates(name: str, column: list[str]) -> bool:
    cells = [cell.strip() for cell in column[:20] if not is_missing(cell)]
    return bool(cells) and not time_unit_in(name) and all(is_compact(cell, name) for cell in cells)


def _is_compact_clock(name: str, column: list[str]) -> bool:
    """Beside a date, so are 1345 and 134500 times of day, if all have as many digits."""
    cells = [cell.strip() for cell in column if cell.strip()]
    if not is_time_name(name) or time_unit_in(name) or len({len(c.partition(".")[0]) for c in cells}) != 1:
        return False
    return all(COMPACT_CLOCK.fullmatch(cell) for cell in cells)
