"""Messages to records: bare numbers, JSON of any shape, blocks of samples, SenML and Python items."""

import logging
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import msgspec
import numpy as np

from streamsmooth.errors import UserError
from streamsmooth.formats.messages import senml
from streamsmooth.formats.messages.decoders import DEFAULT_DECODER, parser_for
from streamsmooth.formats.messages.options import PayloadOptions
from streamsmooth.formats.messages.paths import MAX_NAME, UnusableError, flatten, is_array, spread
from streamsmooth.formats.messages.selection import Selection, holds_time, select, topic_level
from streamsmooth.formats.messages.times import SensorTimes
from streamsmooth.formats.topics import any_of, subscription_pattern
from streamsmooth.records import MAX_TIME, SECONDS, Block, Input, Record, TimeStyle, Unusable
from streamsmooth.values.missing import is_missing
from streamsmooth.values.names import key_level
from streamsmooth.values.numbers import as_number
from streamsmooth.values.text import quoted
from streamsmooth.values.time_names import NO_TIME

__all__ = ["PayloadDecoder", "PayloadOptions"]

logger = logging.getLogger("streamsmooth")

_STATUS_TOPICS = ("/availability", "/LWT")
_CACHED_CHARACTERS = 1_000_000
_MAX_NOTICES = 12


class PayloadDecoder:
    """Turns each message into readings, or into one `Unusable` that says why not. It never raises.

    What a message means depends on that message alone, so a restart changes nothing. The one exception is
    a time that needs the sensor's earlier ones: see `TimeReader`.
    """

    def __init__(self, options: PayloadOptions | None = None) -> None:
        self.options = options = options or PayloadOptions()
        self._parse = parser_for(options.decoder)
        self._is_json = options.decoder == DEFAULT_DECODER
        self._times = SensorTimes(options, lambda notice: self._say_once("clock", notice))
        self._ignored = any_of(subscription_pattern(each) for each in options.ignore_topics)
        self._levels = [topic_level(key) for key in options.keys]
        self._untimed = (options.time or "").casefold() == NO_TIME
        self._selections: dict[tuple[object, ...], Selection] = {}
        self._cached = 0
        self._announced: set[str] = set()

    def decode(self, payload: bytes, topic: str | None = None, retained: bool = False) -> list[Input]:
        """Read the bytes of one message."""
        try:
            if topic and (
                topic.endswith(_STATUS_TOPICS) or (self._ignored and self._ignored.fullmatch(topic))
            ):
                raise UnusableError("ignored_topic", "the topic does not carry data")
            if len(payload) > self.options.max_payload:
                limit = f"{len(payload):,} bytes is over the limit of {self.options.max_payload:,}"
                raise UnusableError("too_large", f"{limit} (raise --max-payload)")
            message = self._parse(payload, topic)
            return (self._read if self._is_json else self._read_decoded)(message, topic, retained)
        except UnusableError as error:
            return [Unusable(error.reason, error.detail, topic, bytes(payload))]

    def convert(self, item: object) -> list[Input]:
        """Read a number, a (time, value) pair, a dict, a message's text or bytes, or a record."""
        if isinstance(item, Input):
            return [item]
        if isinstance(item, str):
            return self.decode(item.encode(errors="replace"))
        if isinstance(item, bytes | bytearray):
            return self.decode(bytes(item))
        try:
            if isinstance(item, tuple) and hasattr(item, "_asdict"):
                item = item._asdict()
            elif isinstance(item, tuple):
                return self._pair(item)
            elif isinstance(item, np.ndarray) and item.ndim == 1 and item.dtype.kind in "fiu":
                return [Block({"value": item.astype(np.float64)})]
            if isinstance(item, Mapping):
                item = {str(name): value for name, value in item.items()}
            return self._read(item, None, False)
        except UnusableError as error:
            return [Unusable(error.reason, error.detail)]

    def _read_decoded(self, message: Any, topic: str | None, retained: bool) -> list[Input]:
        """A decoder may give what JSON could hold, or finished records, or None for nothing."""
        items = message if isinstance(message, list) else [] if message is None else [message]
        if not all(isinstance(item, Input) for item in items):
            return self._read(message, topic, retained)
        for item in items:
            item.topic = item.topic or topic
            if not isinstance(item, Unusable):
                item.key = topic if item.key is None else item.key
            if isinstance(item, Record | Block):
                item.retained = item.retained or retained
        return items

    def _read(self, message: Any, topic: str | None, retained: bool) -> list[Input]:
        if isinstance(message, dict | Mapping):
            return [self._object(message, topic, retained)]
        if not is_array(message):
            if as_number(message) is None:
                raise UnusableError("not_numeric", f"{str(message)[:60]!r} is not a number")
            message = {"value": message}
        elif senml.is_senml(list(message)):
            return self._senml(message, topic, retained)
        elif len(message) and all(isinstance(entry, Mapping) for entry in message):
            return self._objects(message, topic, retained)
        else:
            message = {"value": message}
        return [self._object(message, topic, retained)]

    def _objects(self, messages: list[Any], topic: str | None, retained: bool) -> list[Input]:
        items: list[Input] = []
        for message in messages:
            try:
                items.append(self._object(message, topic, retained))
            except UnusableError as error:
                text = msgspec.json.encode(message, enc_hook=str) if error.reason != "too_deep" else b""
                items.append(Unusable(error.reason, error.detail, topic, text))
        return items

    def _pair(self, pair: tuple[Any, ...]) -> list[Input]:
        if len(pair) != 2:
            raise UnusableError("malformed", f"a tuple must be (time, value), not {len(pair)} items")
        time, value = pair
        items = self.convert(value) if not is_array(value) else self._read(list(value), None, False)
        try:
            for place, item in enumerate(items):
                if isinstance(item, Record):
                    seconds, style = self._times.read(time, item.key)
                    items[place] = replace(item, time=seconds, time_style=style)
        except ValueError as error:
            raise UnusableError("bad_time", str(error)) from None
        return items

    def _object(self, message: Mapping[Any, Any], topic: str | None, retained: bool) -> Input:
        flat = flatten(message, self.options.max_depth)
        arrays = [] if flat is message else [path for path, value in flat.items() if is_array(value)]
        if arrays:
            if self._is_block(flat, arrays):
                return self._block(flat, topic, retained)
            flat = spread(flat)
        selection = self._select(flat)
        values: dict[str, float | None] = {}
        for name, path in selection.fields.items():
            value = flat[path]
            number = value if type(value) is float else self._number(value)
            if number is None and name in selection.named:
                number = float(value) if isinstance(value, bool) else math.nan
            if number is not None:
                values[name] = number if number - number == 0 else None
        if not values:
            raise self._no_fields(flat)
        key = self._key(flat, selection, topic)
        time, style = self._time(flat, selection, key)
        return Record(values, time, key, topic, style, retained)

    def _is_block(self, flat: Mapping[str, Any], arrays: list[str]) -> bool:
        if (
            self.options.blocks
            or "dt" in flat
            or any(path.rpartition(".")[2] == "samples" for path in arrays)
        ):
            return True
        return self._select(flat).time in arrays

    def _block(self, flat: Mapping[str, Any], topic: str | None, retained: bool) -> Block:
        selection = self._select(flat)
        columns = {}
        for name, path in selection.fields.items():
            if is_array(flat[path]):
                numbers = [self._number(element) for element in flat[path]]
                if any(number is not None for number in numbers):
                    columns[name] = np.array(numbers, dtype=np.float64)
        if not columns:
            raise self._no_fields(flat)
        block = Block(columns, None, self._key(flat, selection, topic), topic, retained=retained)
        sizes = {len(column) for column in columns.values()}
        if selection.time is not None and is_array(flat[selection.time]) and len(flat[selection.time]):
            times = [
                self._time({selection.time: each}, selection, block.key) for each in flat[selection.time]
            ]
            block.time, block.time_style = np.array([time for time, _ in times], np.float64), times[0][1]
            sizes.add(len(times))
        else:
            block.start, block.time_style = self._time(flat, selection, block.key)
        if len(sizes) > 1:
            raise UnusableError("malformed", f"the arrays of a block differ in length: {sorted(sizes)}")
        if "dt" in flat:
            block.spacing = as_number(flat["dt"])
            if block.spacing is None or not 0 < block.spacing < MAX_TIME:
                raise UnusableError(
                    "bad_time", f"dt must be seconds above zero, not {str(flat['dt'])[:60]!r}"
                )
        return block

    def _senml(self, pack: list[Any], topic: str | None, retained: bool) -> list[Input]:
        items: list[Input] = []
        levels = [_levels_of(topic, level) for level in self._levels if level is not None]
        prefix = "/".join(levels) if levels else topic
        for each in senml.resolve(pack):
            names = each.values.keys()
            if any(len(each.device + name) > MAX_NAME for name in names):
                raise UnusableError("name_too_long", f"a SenML name is longer than {MAX_NAME} characters")
            wanted = self.options.fields
            values: dict[str, float | None] = {
                name: each.values[name]
                for name in names
                if not wanted or name in wanted or each.device + name in wanted
            }
            if values:
                key = "/".join(filter(None, (prefix, key_level(each.device)))) or None
                time = None if self._untimed else each.time
                items.append(Record(values, time, key, topic, SECONDS, retained, each.age))
        if not items:
            raise self._no_fields({str(entry.get("n", "value")): None for entry in pack})
        return items

    def _select(self, flat: Mapping[str, Any]) -> Selection:
        shape: tuple[object, ...] = tuple(flat)
        selection = self._selections.get(shape)
        if selection is None:
            selection = self._select_anew(flat, shape)
        if selection.open_paths:
            shape += tuple(holds_time(path, flat[path]) for path in selection.open_paths)
            selection = self._selections.get(shape) or self._select_anew(flat, shape)
        return selection

    def _select_anew(self, flat: Mapping[str, Any], shape: tuple[object, ...]) -> Selection:
        selection = select(flat, self.options.fields, self.options.time, self.options.keys)
        self._cached += sum(len(str(path)) + 20 for path in shape)
        if self._cached > _CACHED_CHARACTERS:
            self._selections.clear()
            self._cached = 0
        self._selections[shape] = selection
        if selection.notice:
            self._say_once(selection.notice, selection.notice)
        return selection

    def _say_once(self, subject: str, notice: str, level: int = logging.INFO) -> None:
        if subject not in self._announced and len(self._announced) < _MAX_NOTICES:
            self._announced.add(subject)
            logger.log(level, "%s", notice)

    def _number(self, value: object) -> float | None:
        decimal = self.options.decimal
        number = as_number(value, decimal)
        if number != number and isinstance(value, str) and not is_missing(value):
            fault = (
                f"does not fit --decimal {decimal}"
                if decimal
                else "is ambiguous (pass --decimal point or comma)"
            )
            self._say_once("decimal", f"{quoted(value)} {fault}; such values are missing", logging.WARNING)
        return number

    def _time(
        self, flat: Mapping[str, Any], selection: Selection, key: str | None
    ) -> tuple[float | None, TimeStyle]:
        path, stated = selection.time, self.options.time
        if path is None or flat[path] is None:
            if stated is not None and not self._untimed:
                raise UnusableError(
                    "no_time", f"there is no time in {stated!r}; the message has {_listed(flat)}"
                )
            return None, SECONDS
        try:
            parsed = self._times.read(flat[path], key, path, selection.time_unit)
        except UserError as doubt:
            raise UnusableError("bad_time", f"{path}: {doubt}") from None
        except ValueError as error:
            remedy = "name the time field with --time, or give --time none"
            raise UnusableError("bad_time", f"{path}: {error} ({remedy})") from None
        if stated is None and path not in self._announced:
            zoneless = parsed[1].iso and parsed[1].utc_offset is None
            self._say_once(
                path, f"time: field {path!r}{', which states no zone (see --timezone)' * zoneless}"
            )
        return parsed

    def _key(self, flat: Mapping[str, Any], selection: Selection, topic: str | None) -> str | None:
        """The topic and then the key fields; or just the keys, if some of them name topic levels."""
        if not self._levels:
            return topic
        parts = []
        whole_topic = topic
        for level, path in zip(self._levels, selection.keys, strict=True):
            if level is not None and path is None:
                parts.append(_levels_of(topic, level))
                whole_topic = None
            else:
                parts.append("" if path is None else key_level(_key_text(flat[path])))
        key = "/".join(parts).rstrip("/")
        if not key:
            raise UnusableError(
                "no_key", f"none of {list(self.options.keys)} is there; it has {_listed(flat)}"
            )
        if len(key) > MAX_NAME:
            raise UnusableError("name_too_long", f"the sensor's key is longer than {MAX_NAME} characters")
        return key if whole_topic is None else f"{whole_topic}/{key}"

    def _no_fields(self, flat: Mapping[str, Any]) -> UnusableError:
        wanted = f"none of {list(self.options.fields)}" if self.options.fields else "no number"
        return UnusableError("no_fields", f"the message holds {wanted}; it has {_listed(flat)}")


def _levels_of(topic: str | None, level: int | slice) -> str:
    levels = (topic or "").split("/")
    if isinstance(level, slice):
        return topic or ""
    return levels[level] if -len(levels) <= level < len(levels) else ""


def _key_text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else str(value)


def _listed(flat: Mapping[str, Any]) -> str:
    return str([str(path)[:60] for path, _ in zip(flat, range(12), strict=False)])
