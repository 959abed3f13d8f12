"""A Parquet file as CSV text with every digit, a batch of rows at a time."""

import csv
import io
from collections.abc import Iterator
from typing import IO, Any

from streamsmooth.errors import UserError, import_extra
from streamsmooth.formats.table.layout import MAX_COLUMNS
from streamsmooth.formats.table.tally import log
from streamsmooth.values.text import listed, quoted

_CELLS_IN_A_BATCH = 100_000
_PANDAS_ROW_NUMBER = "__index_level_0__"


def as_text(file: IO[bytes]) -> Iterator[bytes]:
    """The names, a row of units if the columns state any, and the rows."""
    pa: Any = import_extra("pyarrow", "parquet")
    import pyarrow.csv
    import pyarrow.parquet

    try:
        source = pyarrow.parquet.ParquetFile(file, pre_buffer=False, buffer_size=1 << 16)
        fields = list(_flat(pa, source.schema_arrow.empty_table()).schema)
        if len(fields) > MAX_COLUMNS:
            raise UserError(f"it has {len(fields):,} columns, and the limit is {MAX_COLUMNS:,}")
        used = [index for index, field in enumerate(fields) if _is_plain(pa, field)]
        if nested := [field.name for field in fields if pa.types.is_nested(field.type)]:
            log.info("skipped columns of lists: %s", listed(nested))
        yield _header(pa, [fields[index] for index in used])
        without_header = pyarrow.csv.WriteOptions(include_header=False)
        for batch in source.iter_batches(_CELLS_IN_A_BATCH // max(len(fields), 1), use_threads=False):
            table, text = _flat(pa, pa.table(batch)), io.BytesIO()
            columns = {str(index): _writable(pa, table.column(index)) for index in used}
            pyarrow.csv.write_csv(pa.table(columns), text, without_header)
            yield text.getvalue()
    except pa.ArrowException as error:
        raise UserError(f"the Parquet file cannot be read ({quoted(str(error))})") from None


def _flat(pa: Any, table: Any) -> Any:
    """The members of a struct become columns, named as in stamp.sec."""
    while any(pa.types.is_struct(field.type) for field in table.schema):
        table = table.flatten()
    return table


def _is_plain(pa: Any, field: Any) -> bool:
    kind, types = field.type, pa.types
    if field.name == _PANDAS_ROW_NUMBER and types.is_integer(kind):
        return False
    is_bytes = types.is_binary(kind) or types.is_large_binary(kind) or types.is_fixed_size_binary(kind)
    return not (types.is_nested(kind) or is_bytes or isinstance(kind, pa.BaseExtensionType))


def _header(pa: Any, fields: list[Any]) -> bytes:
    stated = [(field.metadata or {}).get(b"unit", b"").decode(errors="replace") for field in fields]
    units = ["s" if pa.types.is_duration(f.type) else unit for f, unit in zip(fields, stated, strict=True)]
    rows = [[field.name for field in fields]]
    if any(units):
        rows.append([f"[{unit}]" if unit else "[]" for unit in units])
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows([" ".join(cell.splitlines()) for cell in row] for row in rows)
    return text.getvalue().encode()


def _writable(pa: Any, column: Any) -> Any:
    import pyarrow.compute as compute

    if pa.types.is_dictionary(column.type):
        column = column.cast(column.type.value_type)
    kind, types = column.type, pa.types
    if types.is_timestamp(kind):
        return column.cast(pa.timestamp("us", kind.tz), safe=False)  # all that seconds in a float can hold
    if types.is_duration(kind):
        per_second = {"s": 1.0, "ms": 1e3, "us": 1e6, "ns": 1e9}[kind.unit]
        column = compute.divide(column.cast(pa.int64()).cast(pa.float64(), safe=False), per_second)
    elif types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        return compute.replace_substring_regex(column.cast(pa.large_string()), r"[\r\n]+", " ")
    elif not (types.is_floating(kind) or types.is_integer(kind)) or not column.null_count:
        return column
    return column.cast(pa.string()).fill_null("nan")  # a row of nothing but nulls would be an empty line
