"""Results as the lines of a CSV, JSON Lines or Influx file, with every digit of every number."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import repeat
from pathlib import PurePath

import msgspec
import numpy as np
from numpy.typing import NDArray

from streamsmooth.errors import UserError
from streamsmooth.formats.output.encoders import Value, each_output, encode_influx, encode_json, output_dict
from streamsmooth.records import Output, OutputBlock, Result, TimeStyle
from streamsmooth.values.times import format_time

FORMATS = ("csv", "jsonl", "influx", "parquet")

_BY_EXTENSION = {
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".influx": "influx",
    ".lp": "influx",
    ".parquet": "parquet",
}
_NOT_WRITTEN = (".tsv", ".xlsx", ".xls", ".ods", ".gz", ".bz2", ".xz", ".zip", ".png")
_ROWS_WORTH_COLUMNS = 8
_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@\uff0b\uff0d\uff1d\uff20]")
_PLAIN_NUMBER = re.compile(r"-\d+(?:\.\d+)?(?:[eE][-+]?\d+)?", re.ASCII)
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')
_INFLUX_LINE = re.compile(rb"[^{].* .*=.* -?\d+\r?\n")
_YEARS_1_TO_9999 = (-6.2e10, 2.5e11)

_json = msgspec.json.Encoder(enc_hook=float).encode


def format_for(path: str, format: str | None) -> str:
    extension = PurePath(path).suffix.lower()
    if format is None and extension in _NOT_WRITTEN:
        raise UserError(
            f"cannot write {extension} files. Use a name that ends in .csv, .jsonl, .influx or .parquet"
        )
    format = "jsonl" if format == "json" else format
    if format is not None and format not in FORMATS:
        raise UserError(f"a file's format is csv, jsonl, influx or parquet, not {format!r}")
    if format == "parquet" and path in ("", "-", "/dev/stdout"):
        raise UserError("Parquet is written only to a file: name one with --to")
    return format or _BY_EXTENSION.get(extension, "csv")


class Writer:
    """For CSV, a new name adds a column at the right until `fix_columns`, and is `left_out` after that.

    A reader hands over a file's rows sensor by sensor; `interleave` puts them back in order of time.
    """

    def __init__(self, format: str, columns: Sequence[str] = (), *, interleave: bool = True) -> None:
        self.format, self._interleave = format, interleave
        self.columns = dict.fromkeys(columns if format in ("csv", "parquet") else ())
        self.left_out: dict[str, None] = {}
        self._fixed = False

    def fix_columns(self) -> None:
        self._fixed = True

    def header(self) -> bytes:
        return b",".join(map(_csv_text, self.columns)) + b"\n" if self.columns else b""

    def continues(self, first_line: bytes) -> bool:
        """Whether a file that begins so is earlier output in this format. If it is, take over its columns."""
        if self.format == "jsonl":
            return first_line.startswith(b'{"time":')
        if self.format == "influx":
            return _INFLUX_LINE.fullmatch(first_line) is not None
        if not first_line.startswith(b"time,"):
            return False
        if first_line.endswith(b"\n"):
            names = next(csv.reader([first_line.decode(errors="replace")]))
            self.columns = dict.fromkeys(
                name[1:] if name.startswith("'") and _FORMULA.match(name[1:]) else name for name in names
            )
        return True

    def widened(self, lines: Iterable[bytes]) -> Iterator[bytes]:
        """Earlier CSV rows, with empty cells for the columns that began after them."""
        row = b""
        for line in lines:
            row += line
            if row.count(b'"') % 2 == 0:
                cells = sum(unquoted.count(b",") for unquoted in row.split(b'"')[::2]) + 1
                yield row.rstrip(b"\r\n") + b"," * (len(self.columns) - cells) + b"\n"
                row = b""

    def rows(self, results: Sequence[Result]) -> bytes:
        if self.format == "csv":
            for result in results:
                self._add_columns(_first_record(result))
        lines = [line for result in results for line in self._lines(result)]
        if self._interleave and len({result.key for result in results}) > 1:
            lines = [lines[index] for index in in_order_of_time(results)]
        return b"\n".join([*filter(None, lines), b""])

    def _add_columns(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.columns:
                (self.left_out if self._fixed else self.columns)[name] = None

    def _lines(self, result: Result) -> Iterable[bytes]:
        if self.format == "influx":
            return map(encode_influx, each_output([result]))
        if isinstance(result, Output) or len(result.time) < _ROWS_WORTH_COLUMNS:
            return map(self._csv_row if self.format == "csv" else encode_json, each_output([result]))
        is_csv = self.format == "csv"
        cells: list[Iterable[bytes]] = [_times(result.time, result.time_style, quoted=not is_csv)]
        if result.key is not None:
            cells.append(repeat(_csv_text(result.key) if is_csv else _json(result.key)))
        cells += [_numbers(column, b"" if is_csv else b"null") for column in result.values.values()]
        named = dict(zip(_first_record(result), cells, strict=True))
        if is_csv:
            return map(b",".join, zip(*(named.get(name, repeat(b"")) for name in self.columns), strict=False))
        template = b"{%s}" % b",".join(_json(name).replace(b"%", b"%%") + b":%s" for name in named)
        return map(template.__mod__, zip(*cells, strict=False))

    def _csv_row(self, output: Output) -> bytes:
        record = output_dict(output)
        return b",".join([_csv_cell(record.get(name)) for name in self.columns])


def _first_record(result: Result) -> dict[str, Value]:
    """Its names are those of all the result's rows."""
    if isinstance(result, OutputBlock):
        result = Output(0.0, dict.fromkeys(result.values), result.key)
    return output_dict(result)


def in_order_of_time(results: Sequence[Result]) -> list[int]:
    """Interleave the sensors again, as they were in the input, but keep each one's own order."""
    latest: dict[str | None, float] = {}
    times: list[float] = []
    for result in results:
        before = latest.get(result.key, -np.inf)
        if isinstance(result, Output):
            rising = [max(before, result.time)]
        else:
            rising = np.maximum(np.maximum.accumulate(result.time), before).tolist()
        latest[result.key] = rising[-1] if rising else before
        times += rising
    order: list[int] = np.argsort(times, kind="stable").tolist()
    return order


def _csv_cell(value: Value) -> bytes:
    if isinstance(value, str):
        return _csv_text(value)
    text = _json(value)
    return b"" if text == b"null" else text


@lru_cache(maxsize=4096)
def _csv_text(text: str) -> bytes:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    if _FORMULA.match(text) and not _PLAIN_NUMBER.fullmatch(text):
        text = "'" + text
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return text.encode(errors="replace")


def _numbers(column: NDArray[np.float64], missing: bytes) -> list[bytes]:
    """msgspec prints the shortest digits that read back exactly, many times as fast as repr."""
    return _json(column.tolist())[1:-1].replace(b"null", missing).split(b",")


def _times(seconds: NDArray[np.float64], style: TimeStyle, *, quoted: bool) -> list[bytes]:
    """What `format_time` gives for each, a column at a time where the times allow it."""
    low, high = _YEARS_1_TO_9999
    if style.iso and low < seconds.min() and seconds.max() < high:
        fraction, whole = np.modf(seconds)
        micro = (whole.astype(np.int64) + (style.utc_offset or 0)) * 10**6 + np.round(fraction * 1e6).astype(
            np.int64
        )
        text = b"\n".join([*micro.astype("datetime64[us]").astype("S26").tolist(), b""])
        text = text.replace(b".000000\n", b"\n").replace(b"000\n", b"\n")
        quote = b'"' * quoted
        zone = str(format_time(0, style))[len("1970-01-01T00:00:00") :].encode()
        return (quote + text.replace(b"\n", zone + quote + b"\n" + quote)).split(b"\n")[:-1]
    scaled = seconds * style.per_second + 0.0
    if not style.iso and np.abs(scaled).max() < 1e15:
        if style.per_second == 1:
            return (_json(scaled.tolist())[1:-1] + b",").replace(b".0,", b",").split(b",")[:-1]
        if (np.abs(scaled - np.round(scaled)) <= 4e-16 * np.abs(scaled)).all():
            return _json(np.round(scaled).astype(np.int64).tolist())[1:-1].split(b",")
    encode = _json if quoted else _csv_cell
    return [encode(format_time(second, style)) for second in seconds.tolist()]
