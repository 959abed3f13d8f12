"""JSON Lines: each line is read as a message would be."""

from collections.abc import Sequence

import msgspec
import numpy as np

from streamsmooth.errors import UserError
from streamsmooth.formats.messages.decoders import DEFAULT_DECODER
from streamsmooth.formats.messages.paths import MAX_VALUES
from streamsmooth.formats.messages.payloads import PayloadDecoder, PayloadOptions
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.formats.table.rows import is_comment
from streamsmooth.formats.table.text import Lines
from streamsmooth.formats.table.times import say_unit
from streamsmooth.records import Block, Input, Record, Unusable
from streamsmooth.values.durations import elapsed
from streamsmooth.values.time_names import EPOCH_2001
from streamsmooth.values.times import unit_of_style


class JsonLines:
    def __init__(self, options: TableOptions, payload: PayloadOptions | None) -> None:
        shared = ("fields", "time", "keys", "time_unit", "timezone", "decimal", "date_order", "name_by")
        given = {name: getattr(options, name) for name in shared if getattr(options, name)}
        self._decoder = PayloadDecoder(msgspec.structs.replace(payload or PayloadOptions(), **given))
        self.time_name = options.time
        self._dt = options.dt
        self._timed = False
        self._numeric: set[str] = set()
        self._has_reading = False
        self._first_fault = "there are no rows to read"

    @staticmethod
    def recognises(content: Sequence[str]) -> bool:
        objects = sum(line.startswith(("{", "[{")) for line in content)
        if content and content[0] in ("{", "[") and 2 * sum(map(_is_object, content)) < len(content) - 1:
            raise UserError(
                "this is one JSON document over many lines, and JSON Lines has one object a line. "
                "jq -c '.[]' turns an array into that"
            )
        return objects > 0 and 2 * objects >= len(content)

    def read(self, lines: Lines) -> list[Input]:
        items: list[Input] = []
        was_timed = self._timed
        is_json = self._decoder.options.decoder == DEFAULT_DECODER
        for number, line in enumerate(lines.texts, lines.first_number):
            text = line.strip().removesuffix("," if is_json else "")
            if not text or (is_json and (text in ("[", "]") or (text[0] != "{" and is_comment(text)))):
                continue
            for item in self._decoder.decode(text.encode(errors="replace")):
                items.append(self._checked(item, number))
        if not was_timed and self._timed:
            self._say_unit([item for item in items if isinstance(item, Record | Block)])
        if not self._decoder.options.fields:
            self._drop_fields_without_numbers([item for item in items if isinstance(item, Record)])
        return items

    def _say_unit(self, readings: list[Record | Block]) -> None:
        timed = [item for item in readings if item.time is not None]
        style = timed[0].time_style
        if not style.iso:
            unit = unit_of_style(style)
            first = np.hstack([np.asarray(item.time) for item in timed if item.key == timed[0].key])
            is_guess = unit == "s" and self._decoder.options.time_unit is None
            if first[0] < EPOCH_2001:  # else the decoder has said it all; it cannot judge the spacing
                say_unit("numbers", unit, first * style.per_second, is_guess=is_guess)

    def _drop_fields_without_numbers(self, records: list[Record]) -> None:
        """A null may stand in for a text. As in a table, only a number makes a field."""
        unproven = [record for record in records if not record.values.keys() <= self._numeric]
        self._numeric.update(
            name for record in unproven for name, x in record.values.items() if x is not None
        )
        for record in unproven:
            record.values = {n: x for n, x in record.values.items() if n in self._numeric} or record.values
        if len(self._numeric) > MAX_VALUES:
            self._numeric.clear()

    def _checked(self, item: Input, number: int) -> Input:
        if isinstance(item, Block) and item.start is not None and (spacing := item.spacing or self._dt):
            item.time = item.start + elapsed(
                np.arange(len(next(iter(item.values.values()))), dtype=np.float64), spacing
            )
            item.start = None
        if not isinstance(item, Unusable):
            has_time = item.time is not None
            if has_time or not self._timed:
                self._timed, self._has_reading = has_time, True
                return item
            item = Unusable("no_time", "it has no time, unlike the lines above")
        item.detail = f"line {number}: {item.detail}"
        if not self._has_reading and not self._first_fault.startswith("no line"):
            self._first_fault = f"no line could be used; {item.detail}"
        return item

    def finish(self) -> None:
        if not self._has_reading:
            raise UserError(self._first_fault)


def _is_object(line: str) -> bool:
    return line.startswith("{") and line.endswith(("}", "},"))
