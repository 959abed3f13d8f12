"""An instrument's settings, above the table or beside it, and the spacing of rows that they may state."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from streamsmooth.formats.table.cells import Kind, kind_of
from streamsmooth.formats.table.rows import SPACES, Dialect
from streamsmooth.values.durations import UNIT_WORDS, seconds
from streamsmooth.values.numbers import MAX_CHARACTERS, as_number, read_number
from streamsmooth.values.text import tidy
from streamsmooth.values.time_names import EPOCH_2001

_MAX_ROWS_OF_SETTINGS = 100
_LONGEST_LINE = 2000  # characters, which bounds the work of the patterns
_SAME_SPACING = 0.01  # a rate and an interval that state the same differ by their rounding
_EMPATICA_HERTZ = (1, 4, 32, 64)  # any other number below a start may as well be a sample or an interval
_FULL_SCALE = 2**31 - 1  # a 32-bit sensor's usual false reading, and no time before 2038

_OF_ROWS = (
    r"(?<![a-z])(?:sampl(?:e|ing)|data|scan|update|acquisition|frame|record(?:ing)?|log(?:ging)?"
    r"|measurement|time)[ _-]?"
)
_ALONE = r"(?:^|(?<=[,;|\t]))[\W_]{0,4}"  # a heart rate and a calibration interval are something else
_LABEL = (
    rf"(?:(?P<rate>{_OF_ROWS}(?:rate|freq(?:uency)?)|samples? ?(?:per |/)sec(?:ond)?|abtastrate)"
    rf"|(?P<bare_rate>{_ALONE}(?:rate|fs))"
    rf"|{_OF_ROWS}(?:interval|period|step|increment|spacing)"
    r"|(?<![a-z])(?:delta[ _]?[xt]|[xt][ _]?inc(?:r|rement)?)"
    rf"|{_ALONE}(?:interval|increment|dt))"
    r"(?:(?: ?[(\[]|_)(?P<label_unit>[^\W\d_][^\s,;:=)\]]{0,15})[)\]]?)?"
)
_WHOLE_LABEL = re.compile(_LABEL, re.IGNORECASE)
_LABEL_AND_GAP = re.compile(rf'{_LABEL}(?P<gap>[\s":=,;|]+)(?=[+.]?\d)', re.IGNORECASE)
_UNIT_AFTER = r'(?:[ "]*[,;\t]?[ "(\[]*(?P<unit>[^\W\d_][\w/]*)(?![\w/]|[ \w]*[:=]))?'
_VALUE = re.compile(rf"(?P<value>\d+:\d\d:\d\d(?:\.\d+)?|[+.]?\d[\d.,]*(?<!,)(?:[eE][-+]?\d+)?){_UNIT_AFTER}")
_VALUE_BETWEEN_COMMAS = re.compile(_VALUE.pattern.replace(r"[\d.,]", r"[\d.]"))
_NEXT_VALUE = re.compile(r'[ \w]*"?[,;\t] ?"?[-+.\d]')
_HERTZ = re.compile(r"(?P<prefix>[kKMG]?)(?i:hz|hertz|sps|fps|(?:s|sa|samples?|scans?|pts)/s(?:ec(?:ond)?)?)")
_PER_SAMPLE = re.compile(r"(?i)[\d.,]+ ?[a-zμ]+/sample\b")
_FRAMES = re.compile(r"(?i)frame\W+sub ?frame")
_ALONE_ON_A_LINE = re.compile(r"(\d+(?:\.\d+)?)[,; ]*")
_THOUSANDS_POINT = re.compile(r"(?<![\d.,])[1-9]\d{0,2}\.\d{3}(?![\d.,]|[eE][-+]?\d)")
_PREFIXES = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}


class StatedSpacing(NamedTuple):
    seconds: float
    source: str  # the words that state it
    has_unit: bool = True
    is_doubtful: bool = False  # its point may part the thousands

    def agrees_with(self, seconds: float) -> bool:
        return math.isclose(self.seconds, seconds, rel_tol=_SAME_SPACING)


def columns_beside(rows: list[list[str]], header: list[str]) -> list[range]:
    """The groups of columns that hold a list of labels and their values, in the first rows only."""
    columns = [[cell.strip() for cell in column] for column in zip(*rows, strict=True)]
    is_short = [not any(column[min(len(rows) - 1, _MAX_ROWS_OF_SETTINGS) :]) for column in columns]
    is_blank = [not (any(column) or name.strip()) for column, name in zip(columns, header, strict=True)]
    groups: list[range] = []
    for first, (labels, values) in enumerate(pairwise(columns)):
        written = list(filter(None, labels))
        is_apart = not header[first].strip() or (first > 0 and is_blank[first - 1])
        if (
            is_apart
            and is_short[first]
            and is_short[first + 1]
            and any(values)
            and all(label or not value for label, value in zip(labels, values, strict=True))
            and all(kind_of(label) is Kind.WORDS for label in written)
            and len(set(written)) == len(written)
            and not (groups and first in groups[-1])
        ):
            ends = (c for c in range(first + 2, len(columns)) if not is_short[c] or header[c].strip())
            groups.append(range(first, next(ends, len(columns))))
    return groups


def stated_spacings(lines: Sequence[str], dialect: Dialect) -> list[StatedSpacing]:
    """Each different spacing that these lines state, as a label followed by a value or standing above one."""
    lines = [tidy(line[:_LONGEST_LINE]) for line in lines]
    different: list[StatedSpacing] = []
    for line in (*lines, *_labels_above_values(lines, dialect), *_unlabelled(lines)):
        for spacing in _spacings_in(line):
            if not any(spacing.agrees_with(other.seconds) for other in different):
                different.append(spacing)
    return different


def with_doubts(
    spacings: list[StatedSpacing], rows: list[list[str]], dialect: Dialect
) -> list[StatedSpacing]:
    """Above rows with decimal commas, '2.000 Hz' may mean two or two thousand."""
    doubtful = [each for each in spacings if _THOUSANDS_POINT.search(each.source)]
    if doubtful and _may_have_decimal_commas(rows, dialect):
        return [each._replace(is_doubtful=each in doubtful) for each in spacings]
    return spacings


def _may_have_decimal_commas(rows: list[list[str]], dialect: Dialect) -> bool:
    cells = {cell for row in rows for cell in row if len(cell) <= MAX_CHARACTERS}
    numbers = {cell: number for cell in cells if (number := read_number(cell))}
    if any(number.comma is None for number in numbers.values()):
        return False
    return dialect.delimiter == ";" or any("," in cell for cell in numbers)


def begins_with_unix_time(rows: list[list[str]]) -> bool:
    """Whether a first row of one Unix time stands above far smaller numbers."""
    start, *later = [{as_number(cell) or 0.0 for cell in row} for row in rows[:4]]
    is_apart = all(abs(number) < EPOCH_2001 / 1000 for row in later for number in row)
    return len(start) == 1 and EPOCH_2001 < min(start) < _FULL_SCALE and len(later) > 1 and is_apart


def rate_below_start(rows: list[list[str]]) -> StatedSpacing | None:
    """Empatica's files have no names, but a row of the start in Unix time and then a row of the rate."""
    if begins_with_unix_time(rows):
        for rate in _EMPATICA_HERTZ:
            if all(as_number(cell) == rate for cell in rows[1]):
                return StatedSpacing(1 / rate, f"{rate} Hz in the row below the start time")
    return None


def _labels_above_values(lines: list[str], dialect: Dialect) -> Iterator[str]:
    for labels, values in pairwise(map(dialect.split, lines) if dialect.delimiter != SPACES else ()):
        if not any(kind_of(cell) is Kind.NUMBER for cell in labels):
            for label, value in zip(labels, values, strict=False):
                if kind_of(value) is Kind.NUMBER and _WHOLE_LABEL.fullmatch(label.strip()):
                    yield f"{label.strip()}: {value.strip()}"


def _unlabelled(lines: list[str]) -> Iterator[str]:
    """'0.5 msec/sample' needs no label, nor does a number that stands alone above frames and sub-frames."""
    yield from (f"interval: {line}" for line in lines if _PER_SAMPLE.match(line))
    if any(map(_FRAMES.match, lines)):
        yield from (
            f"frame rate: {alone[1]} Hz" for line in lines if (alone := _ALONE_ON_A_LINE.fullmatch(line))
        )


def _spacings_in(line: str) -> Iterator[StatedSpacing]:
    for label in _LABEL_AND_GAP.finditer(line):
        is_in_cells = "," in label["gap"] and not label["gap"].endswith('"')
        pattern = _VALUE_BETWEEN_COMMAS if is_in_cells else _VALUE
        place = label.end()
        while value := pattern.match(line, place):
            unit = value["unit"] or ""
            is_next_label = not _is_known(unit) and _NEXT_VALUE.match(line, value.end())
            spacing = _in_seconds(
                value["value"], label["label_unit"] or ("" if is_next_label else unit), label
            )
            if 0 < spacing < math.inf:
                words = re.sub(r'[\s"]+', " ", f"{label[0]}{value[0]}").strip(" #%/,;|")
                yield StatedSpacing(spacing, words, bool(label["label_unit"]) or _is_known(unit))
            if unit or line[value.end() : value.end() + 1] != label["gap"] or label["gap"] == " ":
                break
            place = value.end() + 1  # each channel has its own


def _is_known(unit: str) -> bool:
    return unit.casefold().removesuffix("/sample") in UNIT_WORDS or _HERTZ.fullmatch(unit) is not None


def _in_seconds(value: str, unit: str, label: re.Match[str]) -> float:
    """NaN if it is no spacing in time, as with 9600 baud or 0.5 nm."""
    if ":" in value:
        hours, minutes, rest = map(float, value.split(":"))
        return 3600 * hours + 60 * minutes + rest
    number = as_number(value)
    if number is None or not 0 < number < math.inf:
        return math.nan
    if hertz := _HERTZ.fullmatch(unit):
        return 1 / (number * _PREFIXES[hertz["prefix"]])
    if not unit:
        return math.nan if label["bare_rate"] else 1 / number if label["rate"] else number
    word = unit.casefold().removesuffix("/sample")
    return seconds(f"{number!r}{word}") if word in UNIT_WORDS else math.nan
