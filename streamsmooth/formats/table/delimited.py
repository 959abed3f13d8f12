"""The rows of a delimited table, once its layout is known, as blocks of numbers."""

import re
from collections import Counter

import numpy as np
from numpy.typing import NDArray

from streamsmooth.errors import UserError
from streamsmooth.formats.table.cells import Kind, kind_of
from streamsmooth.formats.table.columns import Roles
from streamsmooth.formats.table.layout import TableLayout
from streamsmooth.formats.table.numbers import NumberColumn
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.formats.table.rows import SPACES, Cells, is_comment, is_empty, split_plain
from streamsmooth.formats.table.tally import Tally, log
from streamsmooth.formats.table.text import Lines
from streamsmooth.formats.table.times import NumericTime, WrittenTime
from streamsmooth.records import SECONDS, Block
from streamsmooth.values.names import key_level
from streamsmooth.values.text import listed, quoted

SENSOR_NAME = re.compile(
    r"(?i)(?:.*[\W_])?(?:sensor|device|entity|station|channel|topic|node|tag|id|key|name)"
)
_SUMMARY = re.compile(r"(?i)\W*(?:(?:grand )?totals?|sum|summe|average|mean|min|max|count)\W*")
_ROWS_THAT_SHOW_A_FORMAT = 5


class DelimitedTable:
    """Lines are `split` into cells, which it can `learn` from, and `convert` once nothing is `in_doubt`."""

    def __init__(self, layout: TableLayout, roles: Roles, options: TableOptions) -> None:
        self._layout = layout
        self._options = options
        self._roles = roles
        self._numbers = {index: self._number_column(index) for index in {*roles.numeric, *roles.fields}}
        self._fields = [self._numbers[index] for index in roles.fields]
        self._time: NumericTime | WrittenTime | None = None
        if roles.time_is_number:
            numbers = self._numbers[roles.time[0]] = self._number_column(roles.time[0])
            self._time = NumericTime(numbers, layout.units[numbers.index], options)
        elif roles.time:
            self._time = WrittenTime(roles.time, " ".join(layout.names[i] for i in roles.time), options)
        self._sensor_columns = {
            index: set[str]()
            for index in roles.labels + roles.numeric
            if not roles.keys and index not in roles.counters and SENSOR_NAME.fullmatch(layout.names[index])
        }
        self._without_numbers = {field.name for field in self._fields}
        self._header_names = {cell for cell in layout.header or () if kind_of(cell) is Kind.WORDS}
        self._usual_labels = {cell for cell, n in Counter(row[0] for row in layout.sample).items() if n > 1}
        self._last_is_sparse = 2 * sum(bool(row[-1].strip()) for row in layout.sample) < len(layout.sample)
        self._announce()

    @property
    def time_name(self) -> str | None:
        return self._time.name if self._time else None

    @property
    def units(self) -> dict[str, str]:
        """Those that stand in a row of their own, or in the cells."""
        found = {column.name: column.unit or self._layout.units[i] for i, column in self._numbers.items()}
        return {name: unit.strip("()[]") for name, unit in found.items() if kind_of(unit) is Kind.WORDS}

    def _number_column(self, index: int) -> NumberColumn:
        sample = [row[index] for row in self._layout.sample[:50]]
        return NumberColumn(index, self._layout.names[index], sample, self._options.decimal)

    def _announce(self) -> None:
        if self._layout.header is None and len(self._layout.names) > 1:
            log.info("no header: columns go by their number, 1 to %d", len(self._layout.names))
        if self._time and self._options.time is None:
            unused = "; --dt is not used (to use it, pass --time none)" if self._options.dt else ""
            log.info("time: column %s%s", quoted(self._time.name), unused)
        if self._time and len(self._roles.time) == 1 and not self._roles.keys:
            stamps = [row[self._roles.time[0]] for row in self._layout.sample]
            if not self._roles.time_is_number and 2 * len(set(stamps)) < len(stamps):
                log.warning(
                    "most rows share their time with another, and count as one instant. If they follow each "
                    "other evenly, pass --time none and --dt; if they are several sensors, --key"
                )
        if self._fields and [field.name for field in self._fields] != list(self._options.fields):
            log.info("field%s: %s", "s" * (len(self._fields) > 1), listed([f.name for f in self._fields]))

    def split(self, lines: Lines, tally: Tally) -> Cells:
        layout = self._layout
        cells = None if lines.unfinished else split_plain(lines, layout.dialect)
        if cells is not None and cells.width == layout.row_width:
            first = cells.column(0)
            repeats_header = not self._header_names.isdisjoint(first)
            if not repeats_header and (self._time or not _SUMMARY.fullmatch(first[-1])):
                return cells
        width = len(layout.names)
        flat: list[str] = []
        numbers = []
        empty_rows = 0
        for number, line in enumerate(lines.texts, lines.first_number):
            row = layout.dialect.split(line)
            if is_empty(row, line):
                empty_rows += 1
                continue
            if empty_rows and flat and self._time is None:  # with no time, a gap shifts all that follows
                tally.add("empty row", "skipped, not taken as missing", count=empty_rows)
            empty_rows = 0
            is_last = lines.unfinished and number == lines.first_number + len(lines.texts) - 1
            fate = (
                "dropped as cut short"
                if is_last and self._is_cut(row, line)
                else self._fault(row, line, number)
            )
            if fate:
                tally.add("line", fate, number, line)
            else:
                flat += row if len(row) == width else (row + [""] * width)[:width]
                numbers.append(number)
        return Cells(flat, width, numbers)

    def _fault(self, row: list[str], line: str, number: int) -> str:
        layout = self._layout
        if is_comment(line):
            return "skipped as a comment"
        if row[0] in self._header_names and all(kind_of(cell) in (Kind.WORDS, Kind.MISSING) for cell in row):
            if " ".join(row).split() == " ".join(layout.header or ()).split():
                return "skipped as a repeat of the header"
            raise UserError(
                f"line {number} is a second header, with other columns: {quoted(line)}. "
                "Give each table a file of its own"
            )
        if len(row) > len(layout.names) and self._overflows(row):
            return f"dropped for having more than {len(layout.names)} cells"
        if len(row) < layout.row_width and layout.dialect.delimiter == SPACES:
            return f"dropped for having fewer than {layout.row_width} cells"
        if _SUMMARY.fullmatch(row[0]) and row[0] not in self._usual_labels and 0 not in self._roles.keys:
            return "skipped as a summary"
        return ""

    def _overflows(self, row: list[str]) -> bool:
        """An unquoted '1,234.5' pushes a cell past the end, or a number into a column of notes."""
        last = len(self._layout.names) - 1
        pushed = len(row) > self._layout.row_width and self._last_is_sparse
        return bool("".join(row[last + 1 :]).strip()) or (pushed and kind_of(row[last]) is Kind.NUMBER)

    def _is_cut(self, row: list[str], line: str) -> bool:
        """Whether a last line with no line end is shorter than a finished one would be."""
        if line.count('"') % 2 and re.search(r'(?:^|[,;\t|]) *"[^"]*$', line):
            return True
        if len(row) != self._layout.row_width:
            return len(row) < self._layout.row_width
        earlier = [cells[len(row) - 1].strip() for cells in self._layout.sample[:-1]]
        earlier = [cell for cell in earlier if kind_of(cell) in (Kind.NUMBER, Kind.MOMENT)]
        last = row[-1].strip()
        enough = 2 if earlier and kind_of(earlier[0]) is Kind.MOMENT else _ROWS_THAT_SHOW_A_FORMAT
        if len(earlier) < enough or (last and kind_of(last) is Kind.MISSING):
            return False
        lengths = set(map(_fixed_part, earlier))
        return len(lengths) == 1 and _fixed_part(last) < lengths.pop()

    def _used_numbers(self) -> list[NumberColumn]:
        return self._fields + ([self._time.numbers] if isinstance(self._time, NumericTime) else [])

    def learn(self, cells: Cells) -> None:
        self._adopt_late_fields(cells)
        if isinstance(self._time, WrittenTime):
            self._time.learn(cells)
        used = self._used_numbers()
        for column in used:
            column.learn(cells)
        if any(column.in_doubt for column in used):
            for column in self._numbers.values():
                column.learn(cells)
            marks = {column.decimal for column in self._numbers.values() if column.decimal}
            for column in used:
                column.follow(marks, self._layout.dialect.delimiter == ",")

    def _adopt_late_fields(self, cells: Cells) -> None:
        for index in list(self._roles.unseen):
            texts = set(cells.column(index))
            if len(texts) > 1000:
                texts = set(cells.column(index)[-200:])
            kinds = list(map(kind_of, texts))
            if kinds.count(Kind.NUMBER) > kinds.count(Kind.WORDS):
                self._roles.unseen.remove(index)
                self._numbers[index] = self._number_column(index)
                self._fields.append(self._numbers[index])
                log.info("field: %s, whose numbers begin late", quoted(self._layout.names[index]))

    @property
    def in_doubt(self) -> bool:
        return any(column.in_doubt for column in (*self._used_numbers(), self._time) if column)

    @property
    def has_default(self) -> bool:
        """Whether `decide` would succeed."""
        doubted = [column for column in self._used_numbers() if column.in_doubt]
        return all(column.has_default for column in doubted) and not (self._time and self._time.in_doubt)

    def decide(self) -> None:
        """Settle what is in doubt without more evidence, or raise the error that names it."""
        for column in self._used_numbers():
            column.decide()
        if isinstance(self._time, WrittenTime):
            self._time.decide()

    def convert(self, cells: Cells, tally: Tally) -> list[Block]:
        """One block for each sensor."""
        if not cells or not self._fields:
            if cells:
                tally.add("row", "dropped for having no number", count=len(cells))
            return []
        values = {field.name: field.convert(cells, tally) for field in self._fields}
        self._without_numbers = {name for name in self._without_numbers if np.isnan(values[name]).all()}
        keep = ~self._event_rows(cells, values, tally)
        time = self._time.convert(cells, tally) if self._time else None
        if self._time and time is not None:
            timeless = np.flatnonzero(np.isnan(time) & keep)
            if len(timeless):
                row = timeless[0]
                example = " ".join(cells.column(index)[row] for index in self._time.indexes)
                tally.add(
                    "row",
                    "dropped for having no readable time",
                    cells.line_numbers[row],
                    example,
                    len(timeless),
                )
                keep[timeless] = False
        self._suggest_key(cells)
        style = self._time.style if self._time else SECONDS
        return [
            Block(
                {name: column[rows] for name, column in values.items()},
                None if time is None else time[rows],
                key,
                None,
                style,
            )
            for key, rows in self._rows_by_key(cells, keep).items()
            if len(rows)
        ]

    def _event_rows(
        self, cells: Cells, values: dict[str, NDArray[np.float64]], tally: Tally
    ) -> NDArray[np.bool_]:
        """Rows with a note such as 'Logged' and no reading. They are no samples, not even missing ones."""
        roles = self._roles
        events = np.zeros(len(cells), np.bool_)
        measured = [field for field in self._fields if field.index not in roles.counters] or self._fields
        if not roles.notes:
            return events
        empty = np.logical_and.reduce([np.isnan(values[field.name]) for field in measured])
        readings = [index for index in {*roles.numeric, *roles.fields} if index not in roles.counters]
        for row in np.flatnonzero(empty).tolist():
            texts = cells.flat[row * cells.width : (row + 1) * cells.width]
            notes = [texts[i] for i in roles.notes if i < len(texts) and kind_of(texts[i]) is Kind.WORDS]
            if notes and not any(texts[index].strip() for index in readings if index < len(texts)):
                events[row] = True
                tally.add("event row", "dropped for having no value", cells.line_numbers[row], notes[0])
        return events

    def _rows_by_key(self, cells: Cells, keep: NDArray[np.bool_]) -> dict[str | None, NDArray[np.intp]]:
        kept = np.flatnonzero(keep)
        if not self._roles.keys:
            return {None: kept}
        parts = zip(*(map(str.strip, cells.column(index)) for index in self._roles.keys), strict=True)
        keys = list(map(_key, parts))
        rows: dict[str, list[int]] = {}
        for row in kept.tolist():
            rows.setdefault(keys[row], []).append(row)
        return {key: np.array(indexes, np.intp) for key, indexes in rows.items()}

    def _suggest_key(self, cells: Cells) -> None:
        for index, seen in list(self._sensor_columns.items()):
            seen.update(filter(None, map(str.strip, cells.column(index))))
            if len(seen) > 1:
                del self._sensor_columns[index]
                if len(seen) < len(cells) or index in self._roles.labels:
                    warn_of_mixed_sensors(self._layout.names[index], sorted(seen))

    def finish(self) -> None:
        """Refuse a table that gave no number at all, and name the columns that gave none."""
        empty = [field.name for field in self._fields if field.name in self._without_numbers]
        if not self._fields:
            raise UserError(
                f"no column holds numbers to work on. The columns are {listed(self._layout.names)}"
            )
        if len(empty) == len(self._fields):
            raise UserError(f"there is no number in {listed(empty)}. Choose another column with --field")
        if empty:
            log.warning("there is no number in %s", listed(empty))


def warn_of_mixed_sensors(name: str, sensors: list[str]) -> None:
    log.warning(
        "%s holds several names (%s), but all rows are taken as one sensor. To part them, pass --key %s",
        *(quoted(name), listed(sensors, 3), quoted(name)),
    )


def _key(parts: tuple[str, ...]) -> str:
    if len(parts) == 1:
        return parts[0]
    return "/".join(map(key_level, parts)).rstrip("/")


def _fixed_part(cell: str) -> int:
    """The length of what a fixed format keeps the same: a number's decimals, or all of a time."""
    if kind_of(cell) is Kind.MOMENT:
        return len(cell)
    return len(match[0]) if (match := re.search(r"[.,].*", cell)) else 0
