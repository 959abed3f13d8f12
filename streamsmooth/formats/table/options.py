"""What a person can tell the table reader. Each option settles something it would otherwise work out."""

import codecs
import math
from typing import Annotated

import msgspec

from streamsmooth.errors import UserError
from streamsmooth.formats.options import (
    DateOrderOption,
    DecimalOption,
    FieldsOption,
    KeysOption,
    NameByOption,
    TimeOption,
    TimeUnitOption,
    TimezoneOption,
)
from streamsmooth.values.options import Spacing, about
from streamsmooth.values.times import time_zone

_DELIMITER_NAMES = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " "}


class TableOptions(msgspec.Struct, frozen=True, kw_only=True):
    """How to read a CSV-like table or JSON Lines. Every default means "as found in the file"."""

    fields: FieldsOption = ()
    time: TimeOption = None
    keys: KeysOption = ()
    dt: Spacing = None
    time_unit: TimeUnitOption = None
    timezone: TimezoneOption = None
    delimiter: Annotated[
        str | None,
        about("What separates a table's cells: comma, semicolon, tab, space or one character.", "CHAR"),
    ] = None
    decimal: DecimalOption = None
    date_order: DateOrderOption = None
    encoding: Annotated[
        str | None,
        about("A table's text encoding. Default: UTF-8, UTF-16 or Windows-1252, as found.", "NAME"),
    ] = None
    header_line: Annotated[
        int | None, about("The line that holds a table's column names, from 1; 0 if none does.")
    ] = None
    sheet: Annotated[
        str | None,
        about("A workbook's sheet, or a zip archive's file. Default: the sheet with the most rows.", "NAME"),
    ] = None
    live: Annotated[
        bool,
        about(
            "Treat a pipe as a live source: rows without a time get their arrival time, "
            "and an output file grows row by row."
        ),
    ] = False
    name_by: NameByOption = None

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
