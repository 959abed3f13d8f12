"""What a person can tell the table reader. Each option settles something it would otherwise work out."""

import codecs
import math
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from streamsmooth.errors import UserError
from streamsmooth.values.dates import DateOrder
from streamsmooth.values.numbers import DecimalMark
from streamsmooth.values.times import time_zone

TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "d", "excel"]

_DELIMITER_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}

HELP = {
    "fields": "A column to use: its name, a unique beginning of it, or its number from 1. "
    "Repeat for more. Default: every numeric column.",
    "time": "The time column, or 'DATE+TIME' for a pair of columns, or 'none'. Default: an evident one.",
    "keys": "A column that names the sensor; each sensor is treated on its own. Repeat for more.",
    "dt": "The time between rows, where there is no time column: 0.01 (seconds) or 10ms.",
    "time_unit": "What a numeric time counts; 'excel' is a spreadsheet's date number. "
    "Default: the unit in the column's name, else seconds or epoch time.",
    "timezone": "The zone of times that state none, such as Europe/Berlin or +01:00.",
    "delimiter": "What separates a table's cells: comma, semicolon, tab, space or one character.",
    "decimal": "A table's decimal mark, for numbers such as 1,234.",
    "date_order": "The order of day, month and year in dates such as 01/02/2024.",
    "encoding": "A table's text encoding. Default: UTF-8, UTF-16 or Windows-1252, as found.",
    "header_line": "The line that holds a table's column names, from 1; 0 if none does.",
    "live": "Treat a pipe as a live source: rows without a time get their arrival time, "
    "and an output file grows row by row.",
}


class TableOptions(msgspec.Struct, frozen=True, kw_only=True):
    """How to read a CSV-like table or JSON Lines. Every default means "as found in the file"."""

    fields: Annotated[tuple[str, ...], Meta(description=HELP["fields"])] = ()
    time: Annotated[str | None, Meta(description=HELP["time"])] = None
    keys: Annotated[tuple[str, ...], Meta(description=HELP["keys"])] = ()
    dt: Annotated[float | None, Meta(description=HELP["dt"])] = None
    time_unit: Annotated[TimeUnit | None, Meta(description=HELP["time_unit"])] = None
    timezone: Annotated[str | None, Meta(description=HELP["timezone"])] = None
    delimiter: Annotated[str | None, Meta(description=HELP["delimiter"])] = None
    decimal: Annotated[DecimalMark | None, Meta(description=HELP["decimal"])] = None
    date_order: Annotated[DateOrder | None, Meta(description=HELP["date_order"])] = None
    encoding: Annotated[str | None, Meta(description=HELP["encoding"])] = None
    header_line: Annotated[int | None, Meta(description=HELP["header_line"])] = None
    live: Annotated[bool, Meta(description=HELP["live"])] = False

    def __post_init__(self) -> None:
        if self.dt is not None and not (math.isfinite(self.dt) and self.dt > 0):
            raise UserError(f"--dt is the seconds between rows and must be above 0, not {self.dt:g}")
        if self.header_line is not None and self.header_line < 0:
            raise UserError("--header-line counts lines from 1; 0 says that there is no header")
        if self.timezone:
            time_zone(self.timezone)
        separator = self.separator
        if separator is not None and (len(separator) != 1 or separator in '"\r\n' or separator.isalnum()):
            raise UserError(
                f"--delimiter must be comma, semicolon, tab, space or one punctuation mark, not {separator!r}"
            )
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise UserError(
                    f"--encoding {self.encoding!r} is not known; try a name like utf-8, cp1250 or shift_jis"
                ) from None

    @property
    def separator(self) -> str | None:
        """The delimiter as a character."""
        if self.delimiter is None:
            return None
        return _DELIMITER_NAMES.get(self.delimiter.lower(), self.delimiter)
