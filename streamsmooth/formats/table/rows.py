"""Lines to cells: the delimiters, comments and quoting of delimited text."""

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import repeat

from streamsmooth.formats.table.text import Lines

SPACES = " "
ONE_COLUMN = "\n"
SEPARATOR_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)

# '#N/A' and '#DIV/0!' are cells, and so is a column that is named '#'.
_COMMENT = re.compile(r"\s*(?:#(?! *[,;\t]|N/A|[A-Z/0]+[!?])|//|%(?![,;\t])|```)")
_COMMENT_MARKS = re.compile(r"^(?!\t+#\t)\s*(?:#+|//|%+)")
_TIME_OF_DAY = r"\d\d?:\d\d\S*(?: [AaPp][Mm]\b)?"
_WORDS = re.compile(rf'"([^"]*)"|({_TIME_OF_DAY}|\S+)')
_WORDS_AND_STAMPS = re.compile(rf'"([^"]*)"|((?:\d+[-/.]\w+[-/.]\d+ +)?{_TIME_OF_DAY}|\S+)')


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_empty(row: list[str], line: str) -> bool:
    """A lone pair of quotes is how pandas writes a missing value in a single column."""
    return not "".join(row).strip() and line != '""'


def uncommented(line: str) -> str:
    return _COMMENT_MARKS.sub("", line)


@dataclass(frozen=True, slots=True)
class Dialect:
    delimiter: str
    whole_stamps: bool = False  # between spaces: a date and the time after it are one cell
    runs: bool = False  # several delimiters in a row are one

    def split(self, line: str) -> list[str]:
        if self.delimiter == SPACES:
            words = _WORDS_AND_STAMPS if self.whole_stamps else _WORDS
            return [inside or bare for inside, bare in words.findall(line.partition(" # ")[0])]
        if self.delimiter == ONE_COLUMN:
            return [line.strip().strip('"')]
        if self.runs:
            return [cell.strip('"') for cell in line.split(self.delimiter) if cell.strip()]
        if '"' not in line:
            return line.split(self.delimiter)
        try:
            return next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        except csv.Error:
            return line.split(self.delimiter)


@dataclass(slots=True)
class Cells:
    """Rows of equal width, one after another in a flat list, and the line that each came from."""

    flat: list[str]
    width: int
    line_numbers: Sequence[int]

    def __len__(self) -> int:
        return len(self.line_numbers)

    def column(self, index: int) -> list[str]:
        return self.flat[index :: self.width] if index < self.width else [""] * len(self)


def _quotes_are_idle(text: str, delimiter: str) -> bool:
    """Whether every pair of quotes begins a cell and protects nothing."""
    parts = text.split('"')
    inside = "".join(parts[1::2])
    if delimiter == SPACES or len(parts) % 2 == 0 or delimiter in inside or "\n" in inside:
        return False
    return all(map(str.endswith, ["\n" + parts[0], *parts[2:-1:2]], repeat((delimiter, "\n"))))


def split_plain(lines: Lines, dialect: Dialect) -> Cells | None:
    """All the cells at once, if the lines are equally wide and neither comments nor empty."""
    texts, delimiter = lines.texts, dialect.delimiter
    text = "\n".join(texts)
    if dialect.runs or any(mark in text for mark in ("#", "//", "%", "`")):
        return None
    if '"' in text:
        if not _quotes_are_idle(text, delimiter):
            return None
        text = text.replace('"', "")
        texts = text.split("\n")
    if delimiter == SPACES:
        if ":" in text:
            return None
        widths = set(map(len, map(str.split, texts)))
        flat = text.split()
    else:
        if not all(map(str.strip, texts, repeat(delimiter + " \t"))):
            return None
        widths = {count + 1 for count in set(map(str.count, texts, repeat(delimiter)))}
        flat = text.replace("\n", delimiter).split(delimiter)
    if len(widths) != 1 or not flat:
        return None
    return Cells(flat, widths.pop(), range(lines.first_number, lines.first_number + len(texts)))
