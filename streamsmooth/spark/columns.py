"""Finding a DataFrame's keys, time and fields, and converting its keys and times for Python and back."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import TYPE_CHECKING, Any

from streamsmooth.errors import UserError

if TYPE_CHECKING:
    from pyspark.sql import Column, DataFrame

NUMBERS = ("byte", "short", "integer", "long", "float", "double", "decimal")
KEY_TYPES = (*NUMBERS, "string", "boolean", "date", "binary")
CLOCK_TYPES = ("timestamp", "timestamp_ntz", "date")


@dataclass(frozen=True)
class InputColumn:
    name: str
    kind: str
    column: "Column"


def as_list(names: str | Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def find(frame: "DataFrame", name: str, role: str, kinds: Sequence[str]) -> InputColumn:
    """The column of this very name, or else at this dotted path. Names are never read as SQL."""
    if not isinstance(name, str):
        raise TypeError(f"give the {role} column by its name, not as {name!r}")
    for path in ([name], name.split(".")):
        found, kind = [], frame.schema
        for part in path:
            members = getattr(kind, "fields", [])
            matches = [member for member in members if member.name == part]
            matches = matches or [member for member in members if member.name.lower() == part.lower()]
            if len(matches) > 1:
                raise UserError(f"{len(matches)} columns are called {name!r}: rename all but one")
            if not matches:
                break
            found.append(matches[0].name)
            kind = matches[0].dataType
        else:
            if kind.typeName() not in kinds:
                wanted = {"key": "string", "time": "timestamp", "field": "double"}[role]
                raise UserError(
                    f"the {role} column {name!r} has the type {kind.simpleString()}: cast it to {wanted}"
                )
            quoted = ".".join(f"`{part.replace('`', '``')}`" for part in found)
            return InputColumn(".".join(found), kind.typeName(), frame[quoted])
    raise UserError(f"there is no {role} column {name!r}; the columns are {frame.columns}")


def find_fields(
    frame: "DataFrame", names: str | Sequence[str] | None, taken: list[InputColumn]
) -> list[InputColumn]:
    if names is None:
        numeric = [member.name for member in frame.schema if member.dataType.typeName() in NUMBERS]
        names = [name for name in numeric if all(name != other.name for other in taken)]
    fields = [find(frame, name, "field", (*NUMBERS, "boolean")) for name in as_list(names)]
    if not fields:
        raise UserError(f"there is nothing to filter: name a numeric column of {frame.columns} in fields=")
    refuse_clashes([each.name for each in (*taken, *fields)])
    return fields


def refuse_clashes(names: Iterable[str]) -> None:
    seen = set()
    for name in names:
        if name.lower() in seen:
            raise UserError(f"the result would have two columns called {name!r}: rename or leave out one")
        seen.add(name.lower())


def key_as_text(frame: "DataFrame", keys: Sequence[InputColumn], name: str) -> tuple["Column", "Column"]:
    """The JSON that names a sensor, and the struct (k0, k1, ...) read back from it in the column `name`.

    As text, null and NaN keys group like any other. JSON would replace the bytes that are not UTF-8, and
    so join sensors: a key with such bytes has the members b0, b1 and so on, with its strings as binary.
    """
    from pyspark.sql import functions as sql

    usual = sql.struct(*(key.column.alias(f"k{index}") for index, key in enumerate(keys)))
    members = (key.column.cast("binary") if key.kind == "string" else key.column for key in keys)
    raw = sql.struct(*(member.alias(f"b{index}") for index, member in enumerate(members)))
    usual_kind, raw_kind = (member.dataType for member in frame.select(usual, raw).schema)
    text = sql.col(name)
    written, read = sql.to_json(usual), _key_from_json(text, usual_kind)
    if flaws := [~sql.is_valid_utf8(key.column) for key in keys if key.kind == "string"]:
        written = sql.when(reduce(or_, flaws), sql.to_json(raw)).otherwise(written)
        from_raw = sql.from_json(text, raw_kind).cast(usual_kind.toNullable())
        read = sql.when(text.startswith('{"b'), from_raw).otherwise(read)
    return written, read


def _key_from_json(text: "Column", kind: Any) -> "Column":
    """The struct that `to_json` wrote. One plain name is cut out, as Spark starts a parser for each row."""
    from pyspark.sql import functions as sql
    from pyspark.sql.types import StringType

    parsed = sql.from_json(text, kind)
    if [member.dataType for member in kind] != [StringType()]:
        return parsed
    before, after = f'{{"{kind[0].name}":"', '"}'
    name = sql.substring(text, len(before) + 1, sql.length(text) - len(before + after))
    is_plain = text.startswith(before) & ~text.contains("\\")
    return sql.when(is_plain, sql.struct(name.alias(kind[0].name))).otherwise(parsed)


def to_number(time: InputColumn) -> "Column":
    """The session's time zone plays no part: a time without a zone is read as UTC."""
    from pyspark.sql import functions as sql

    if time.kind == "timestamp":
        return sql.unix_micros(time.column) / 1e6
    if time.kind in CLOCK_TYPES:
        since_1970 = time.column.cast("timestamp_ntz") - sql.expr("TIMESTAMP_NTZ '1970-01-01'")
        return since_1970.cast("decimal(20, 6)").cast("double")
    return time.column.cast("double")


def from_number(time: "Column", kind: str) -> "Column":
    from pyspark.sql import functions as sql

    if kind not in CLOCK_TYPES:
        return time
    micros = sql.rint(time * 1e6).cast("long")
    if kind == "timestamp":
        return sql.timestamp_micros(micros)
    return sql.expr("TIMESTAMP_NTZ '1970-01-01'") + sql.expr("INTERVAL 1 MICROSECOND") * micros
