"""Where one table ends and another begins: at a row of names, above rows that are not like those before."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from streamsmooth.errors import UserError
from streamsmooth.formats.table.cells import VALUES, Kind, has_value, kind_of, numbers_in
from streamsmooth.formats.table.names import is_units_row
from streamsmooth.values.text import quoted
from streamsmooth.values.time_names import is_axis_name, is_time_name

HEADER_ROWS = 5  # titles, groups, names and units together
# 'Samples,8192' is nearly always a setting, so a long list of them must not outweigh a short table.
_WEIGHT_OF_A_SETTING = 0.02

TIMES = "times"  # the same header, above a first column that starts again

Names = tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Heading:
    """The names above a table's first row."""

    line: int
    names: Names
    changed: str = ""  # "columns", "units" or TIMES, if it is much like the header before it

    def refusal(self, first_line: int) -> UserError:
        fault = (
            "whose times start again" if self.changed == TIMES else f"with other {self.changed or 'columns'}"
        )
        return UserError(
            f"line {self.line} is a second header, {fault}: "
            f"{quoted(' '.join(self.names))}. Choose a table with --header-line {first_line} "
            f"or --header-line {self.line}"
        )


def filled_cells(row: Sequence[str]) -> Names:
    return tuple(filter(None, map(str.strip, row)))


def used_width(row: Sequence[str]) -> int:
    """Without the empty cells at its end."""
    return max((count for count, cell in enumerate(row, 1) if cell.strip()), default=0)


def _names_a_time(words: Sequence[str]) -> bool:
    return any(map(is_time_name, words)) or is_axis_name(words[0])


class Boundaries:
    """Is shown each line in turn. Only the row below a row of words tells a header from a remark."""

    def __init__(self, header_rows: Iterable[Sequence[str]] = ()) -> None:
        self.known = frozenset(map(filled_cells, header_rows))
        self.first_row: Sequence[str] | None = None
        self._above_settings: Sequence[str] | None = None  # the last row before some like 'Samples,8192'
        self.last_row: Sequence[str] | None = None
        self.open: tuple[tuple[int, Sequence[str]], ...] = ()  # rows of words since `last_row`
        self._after_gap = False

    def skip(self) -> None:
        """An empty line or a comment."""
        self._after_gap = True

    def take(self, line: int, row: Sequence[str]) -> Heading | None:
        """The heading of the table that this row is the first of, if it is the first of one."""
        is_plain = not self.open and row[0][:1].isdigit()
        if not is_plain and not has_value(row):
            cells = filled_cells(row)
            if len(cells) > 1 and all(kind_of(cell) is Kind.WORDS for cell in cells):
                self.open = (*self.open[1 - HEADER_ROWS :], (line, row))
            else:
                self._after_gap = True
            return None
        heading = None
        if self.open:
            heading = self._heading(row)
            self.known = frozenset(filled_cells(words) for _, words in self.open) if heading else self.known
        if not is_plain and self.last_row and kind_of(self.last_row[0]) is Kind.NUMBER:
            self._above_settings = self.last_row
        if heading or self.first_row is None:
            self.first_row = row
        self.last_row, self.open, self._after_gap = row, (), False
        return heading

    def _heading(self, row: Sequence[str]) -> Heading | None:
        rows = [filled_cells(words) for _, words in self.open]
        if repeats := [place for place, names in enumerate(rows) if names in self.known]:
            for place, names in enumerate(rows):
                if place > repeats[0] and names not in self.known and is_units_row(names):
                    return Heading(self.open[place - 1][0], rows[place - 1], "units")
            place = next((each for each in repeats if self._fits(self.open[each][1], row)), repeats[0])
            return Heading(self.open[place][0], rows[place], TIMES) if self._starts_again(row) else None
        fitting = [(line, filled_cells(words)) for line, words in self.open if self._fits(words, row)]
        if not fitting:
            return None
        line, names = max(fitting, key=lambda each: _names_a_time(each[1]))
        if any(names[0] == known[0] for known in self.known if known):
            return Heading(line, names, "columns")
        return Heading(line, names) if _names_a_time(names) or self._breaks_off(row) else None

    @staticmethod
    def _fits(words: Sequence[str], row: Sequence[str]) -> bool:
        """A header has as many cells as its rows. 'kitchen,unavailable' above 'kitchen,21' is a row."""
        if words[0].strip() and words[0] == row[0]:
            return False
        if _names_a_time(words):
            return len(words) >= used_width(row)
        return used_width(words) in (used_width(row), len(row))

    def _starts_again(self, row: Sequence[str]) -> bool:
        """Whether the first column has risen so far, and falls back here."""
        last = self.last_row if self.last_row and numbers_in(self.last_row[:1]) else self._above_settings
        firsts = numbers_in([each[0] for each in (self.first_row, last, row) if each])
        return len(firsts) == 3 and firsts[0] < firsts[1] > firsts[2]

    def _breaks_off(self, row: Sequence[str]) -> bool:
        last = self.last_row
        if last is None:
            return True
        if kind_of(last[0]) is kind_of(row[0]) is Kind.WORDS:
            return self._after_gap and used_width(last) != used_width(row)
        if used_width(last) != used_width(row) or kind_of(last[0]) is not kind_of(row[0]):
            return True
        firsts = numbers_in([last[0], row[0]])
        return self._after_gap and len(firsts) == 2 and firsts[1] < firsts[0]


@dataclass(slots=True)
class Stretch:
    """The lines of one table, by their index."""

    heading: Heading | None
    first: int  # what stands above it belongs to an earlier table
    end: int = 0
    shapes: Counter[tuple[int, bool]] = field(default_factory=Counter)  # by width, and whether a setting

    @property
    def size(self) -> float:
        """A table is a run of rows of one shape."""
        sizes = [
            n * (_WEIGHT_OF_A_SETTING if is_setting else 1) for (_, is_setting), n in self.shapes.items()
        ]
        return max(sizes, default=0)


def find_tables(rows: dict[int, list[str]], header: Sequence[str] | None) -> list[Stretch]:
    """`rows` are by the index of their line, and `header` stands above them all."""
    boundaries = Boundaries([header] if header else [])
    labels: set[str] = set()
    tables = [Stretch(None, 0)]
    below_data = 0
    for index, row in rows.items():
        if index - 1 not in rows:
            boundaries.skip()
        if heading := boundaries.take(index + 1, row):
            tables.append(Stretch(heading, below_data))
            labels.clear()
        if boundaries.last_row is row:
            kinds = set(map(kind_of, row))
            is_setting = kind_of(row[0]) is Kind.WORDS and row[0] not in labels and not kinds >= set(VALUES)
            labels.add(row[0])
            tables[-1].shapes[len(row), is_setting] += 1
            tables[-1].end = index + 1
            below_data = below_data if is_setting else index + 1
    tables[-1].end = max(rows, default=0) + 1
    return [table for table in tables if table.shapes]


def largest(tables: list[Stretch]) -> Stretch:
    """Two forms of one table, as when a logger was given another column, leave no ground for choosing."""
    tables = tables[:1] + [
        table for table in tables[1:] if not table.heading or table.heading.changed != TIMES
    ]
    for earlier, later in pairwise(tables):
        if later.heading and later.heading.changed and earlier.heading and earlier.size > 1:
            raise later.heading.refusal(earlier.heading.line)
    return max(tables, key=lambda table: table.size)
