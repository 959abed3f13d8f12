"""Finding the table in a file's first lines: its delimiter, its header and where its rows begin."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

from streamsmooth.errors import UserError
from streamsmooth.formats.table.cells import Kind, kind_of
from streamsmooth.formats.table.names import is_unit
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.formats.table.rows import ONE_COLUMN, SPACES, Dialect, is_comment, is_empty, uncommented
from streamsmooth.values.missing import is_missing
from streamsmooth.values.names import best_matches
from streamsmooth.values.text import quoted
from streamsmooth.values.time_names import is_time_name

MAX_COLUMNS = 4096
MAX_NAME_CHARACTERS = 1000
_HEADER_ROWS = 5
_VALUES = (Kind.NUMBER, Kind.MOMENT)
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
_NAME_WITH_UNIT = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]{0,60}[)\]])?')


@dataclass(slots=True)
class TableLayout:
    dialect: Dialect
    names: list[str]  # a column without a name goes by its number
    units: list[str]  # from a row below the names
    header: list[str] | None  # the cells as written, to know the row if it comes again
    start: int  # the index of the first line of data
    sample: list[list[str]]  # the first rows, padded to the table's width
    row_width: int  # how many cells the rows usually have
    skipped: list[str]  # titles, metadata and units


def find_layout(lines: Sequence[str], options: TableOptions) -> TableLayout | None:
    """None if the lines hold no row of data."""
    first = options.header_line or 0
    content = [
        index for index in range(first, len(lines)) if lines[index].strip() and not is_comment(lines[index])
    ]
    if not content:
        return None
    dialect = Dialect(options.separator or _find_delimiter([lines[index] for index in content]))
    layout = _lay_out(lines, content, dialect, options)
    if layout and dialect.delimiter == SPACES and layout.header is None:
        joined = _lay_out(lines, content, Dialect(SPACES, whole_stamps=True), options)
        if joined and joined.header is not None:
            return joined
    return layout


def _find_delimiter(lines: list[str]) -> str:
    if hint := _SEPARATOR_HINT.fullmatch(lines[0]):
        return hint[1]
    filled = [line for line in lines if line.strip(",;|\t ")]
    body = filled[len(filled) // 2 :]
    body = body[:: len(body) // 40 + 1]
    if _is_one_column(filled, body):
        return ONE_COLUMN

    def share(delimiter: str) -> float:
        rows = [Dialect(delimiter).split(line)[:MAX_COLUMNS] for line in body]
        return sum(len(row) > 1 and any(kind_of(cell) in _VALUES for cell in row) for row in rows) / len(rows)

    def all_values(delimiter: str) -> int:
        rows = [Dialect(delimiter).split(line)[:MAX_COLUMNS] for line in body]
        return sum(all(kind_of(cell) is not Kind.WORDS for cell in row) for row in rows)

    # The comma comes late because it also turns up inside the cells of tables that use another delimiter.
    shares = {delimiter: share(delimiter) for delimiter in ("\t", ";", "|", ",", SPACES)} if body else {}
    found = [delimiter for delimiter, part in shares.items() if part > 0 and part >= max(shares.values()) / 2]
    if "\t" in found and any(re.search(r"[,;]\t", line) for line in body) and len(found) > 1:
        found.remove("\t")
    if found[:2] == [",", SPACES] and all_values(SPACES) > all_values(","):
        return SPACES
    if not found or (found[0] == SPACES and all_values(ONE_COLUMN) > len(body) / 2 > all_values(SPACES)):
        return ONE_COLUMN
    return found[0]


def _is_one_column(lines: list[str], body: list[str]) -> bool:
    """Whether one name stands above lines that are one number each, such as '12,5' or '12.5 V'."""
    kinds = [kind_of(line) for line in body]
    if Kind.NUMBER not in kinds or kinds.count(Kind.WORDS) + kinds.count(Kind.MOMENT) > len(kinds) / 10:
        return False
    start = next(index for index, line in enumerate(lines) if kind_of(line) is Kind.NUMBER)
    while start and is_missing(lines[start - 1]):
        start -= 1
    if start == 0 or re.search(r"[,;\t|]", lines[start - 1]):
        return False
    return len(_NAME_WITH_UNIT.findall(lines[start - 1])) == 1 or not any(" " in row.strip() for row in body)


def _lay_out(
    lines: Sequence[str], content: list[int], dialect: Dialect, options: TableOptions
) -> TableLayout | None:
    rows = {index: dialect.split(lines[index]) for index in content}
    rows = {index: row for index, row in rows.items() if not is_empty(row, lines[index])}
    for index, row in rows.items():
        if len(row) > MAX_COLUMNS:
            raise UserError(
                f"line {index + 1} has {len(row):,} columns, and the limit is {MAX_COLUMNS:,}. "
                "Samples go down the file, one a row"
            )
    with_values = [row for row in rows.values() if any(kind_of(cell) in _VALUES for cell in row)]
    if not with_values:
        return None
    body = with_values[len(with_values) // 2 :]
    body = body[:: len(body) // 50 + 1]
    widths, all_widths = Counter(map(len, body)), Counter(map(len, with_values))
    row_width = max(widths, key=lambda width: (widths[width], all_widths[width]))
    kinds = [usual_kind(column) for column in zip_longest(*body, fillvalue="")][:row_width]
    # Between spaces, a sentence with a number in it would pass for a row.
    start = _find_start(rows, kinds, body, row_width if dialect.delimiter == SPACES else None)
    if start is None:
        return None
    start = _include_missing(rows, start, kinds)
    if options.header_line is None:
        header_index, header = _find_header(lines, start, dialect, kinds, options)
    elif options.header_line == 0:
        header_index, header = start, None
    else:
        header_index = options.header_line - 1
        header = _split_names(uncommented(lines[header_index]), dialect, row_width)
        if dialect.delimiter == SPACES and len(header) != row_width:
            header = None  # its names cannot be told from each other
    below = [row for index, row in rows.items() if header_index < index < start]
    if header is not None:
        # What stands between the header and the first clean row is units, or else data with a flaw.
        flawed = [index for index in rows if header_index < index < start and _is_data(rows[index], kinds)]
        start = min(flawed, default=start)
    if header and max(map(len, header)) > MAX_NAME_CHARACTERS:
        raise UserError(
            f"line {header_index + 1} has a column name of over {MAX_NAME_CHARACTERS:,} characters. "
            "If it is not the header, say which line is with --header-line"
        )
    width = max(row_width, len(header or ()))
    if header is None:
        width = max(map(len, body))
    bare_numbers = header is None and width == 1
    return TableLayout(
        dialect,
        ["value"] if bare_numbers else _unique_names(header or [], width),
        _padded([cell.strip() for cell in below[0]] if below else [], width),
        header,
        start,
        [_padded(row, width) for index, row in rows.items() if index >= start],
        row_width,
        [
            line
            for index, line in enumerate(lines[:start])
            if index != header_index and re.search(r"\w", line)
        ],
    )


def usual_kind(column: Sequence[str]) -> Kind:
    """Values outvote words three to one, since a sensor that is out writes words."""
    counts = Counter(map(kind_of, column))
    value = max(_VALUES, key=counts.__getitem__)
    if counts[value] and 3 * counts[value] >= counts[Kind.WORDS]:
        return value
    return Kind.WORDS if counts[Kind.WORDS] else Kind.MISSING


def _is_data(row: list[str], kinds: list[Kind]) -> bool:
    return any(kind_of(cell) is kind for cell, kind in zip(row, kinds, strict=False) if kind in _VALUES)


def _find_start(
    rows: dict[int, list[str]], kinds: list[Kind], body: list[list[str]], width: int | None
) -> int | None:
    """The first row that is like the body. 'Samples,8192' is not, though it holds a number."""
    labels = {row[0] for row in body}
    filled = [column for column, kind in enumerate(kinds) if kind in _VALUES]
    if not filled:
        return None

    def is_names(row: list[str]) -> bool:
        return len(row) > filled[-1] and all(kind_of(row[column]) is Kind.WORDS for column in filled)

    last_names = max((index for index, row in rows.items() if is_names(row)), default=-1)
    flawed = None
    for index, row in rows.items():
        if is_names(row):
            flawed = None  # it was a count, a serial number or a date above the header
        if not _is_data(row, kinds) or _is_pandas_header(row) or (width and len(row) != width):
            continue
        if kind_of(row[0]) is Kind.WORDS:
            if kinds[0] is Kind.WORDS and (row[0] in labels or index > last_names):
                return index if flawed is None else flawed
        elif len(row) > filled[-1] and all(kind_of(row[i]) in (kinds[i], Kind.MISSING) for i in filled):
            return index if flawed is None else flawed
        elif flawed is None:
            flawed = index
    return flawed


def _include_missing(rows: dict[int, list[str]], start: int, kinds: list[Kind]) -> int:
    """Without a time, the first rows of a sensor that is not ready hold no value at all."""
    for index in reversed([index for index in rows if index < start]):
        cells = [cell for cell, kind in zip(rows[index], kinds, strict=False) if kind in _VALUES]
        if not cells or not all(is_missing(cell) and (cell.strip() or len(kinds) == 1) for cell in cells):
            break
        start = index
    return start


def _is_pandas_header(row: list[str]) -> bool:
    """',0,1' stands above an index and columns that have no names."""
    return len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]


def _find_header(
    lines: Sequence[str], start: int, dialect: Dialect, kinds: list[Kind], options: TableOptions
) -> tuple[int, list[str] | None]:
    """The likeliest row of names above `start`, where titles, group names and units may stand as well."""
    filled = [column for column, kind in enumerate(kinds) if kind in _VALUES] or [0]
    asked = [name for name in (*options.fields, *options.keys, options.time) if name and not name.isdigit()]
    above = [index for index in range(start) if re.search(r"\w", lines[index])]
    plain = [index for index in above if not is_comment(lines[index])]
    remarks = [index for index in above if is_comment(lines[index])]

    def names_at(index: int) -> list[str] | None:
        cells = _split_names(uncommented(lines[index]), dialect, len(kinds))
        if len(cells) <= filled[-1] or _SEPARATOR_HINT.fullmatch(lines[index]):
            return None
        if (index in remarks or dialect.delimiter == SPACES) and len(cells) != len(kinds):
            return None
        if index in remarks and re.search(r":(\s|$)|```", lines[index]):
            return None
        return cells if any(cells[column].strip() for column in filled) else None

    def merits(cells: list[str]) -> tuple[int, ...]:
        named = [cell.strip()[:MAX_NAME_CHARACTERS] for cell in cells if cell.strip()]
        heads = [cells[column].strip() for column in filled]
        return (
            sum(bool(best_matches(name, named)) for name in asked),
            not any(kind_of(cell) in _VALUES for cell in heads),
            all(heads[1:]),
            2 * sum(map(is_unit, named)) <= len(named),
            len(set(named)) == len(named),
            any(map(is_time_name, named)),
            not is_unit(named[0]),
        )

    candidates: list[tuple[tuple[int, ...], int, list[str]]] = []
    for index in reversed(plain[-_HEADER_ROWS:]):
        if cells := names_at(index):
            candidates.append((merits(cells), index, cells))
        elif candidates:
            break
    candidates = candidates or [(merits(cells), i, cells) for i in remarks[-2:] if (cells := names_at(i))]
    if candidates:
        return max(candidates)[1:]
    if plain and dialect.delimiter != SPACES:
        cells = dialect.split(lines[plain[-1]])
        if len(cells) > 1 and all(kind_of(cell) is Kind.WORDS for cell in cells):
            raise UserError(
                f"line {plain[-1] + 1} has {len(cells)} names, but line {start + 1} has {len(kinds)} cells: "
                f"{quoted(lines[start])}. If its numbers hold commas, save them quoted or between "
                "semicolons. If the names are no header, pass --header-line 0"
            )
    return start, None


def _split_names(line: str, dialect: Dialect, width: int) -> list[str]:
    """Between spaces, names may hold spaces themselves: take the reading that fits the rows."""
    cells = dialect.split(line)
    if dialect.delimiter != SPACES or len(cells) == width:
        return cells
    labelled = bool(cells) and cells[0].endswith(":")  # as in 'Columns: x y'
    readings = (
        re.split(r"\s{2,}|\t", line.strip()),
        _NAME_WITH_UNIT.findall(line),
        cells[1:] if labelled else [],
    )
    return next(([name.strip('"') for name in names] for names in readings if len(names) == width), cells)


def _unique_names(header: list[str], width: int) -> list[str]:
    names: dict[str, None] = {}
    for number, cell in enumerate(_padded(header, width), 1):
        name = cell.strip() or str(number)
        while name in names:
            name = f"{name}_{number}"
        names[name] = None
    return list(names)


def _padded(row: list[str], width: int) -> list[str]:
    return row[:width] + [""] * (width - len(row))
