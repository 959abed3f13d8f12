"""A program's own data as a source, and a list as a sink."""

from collections.abc import AsyncIterable, AsyncIterator, Iterable, Sequence
from typing import Any

from streamsmooth.connectors.base import OWN_OUTPUT, Batch, Sink, Source
from streamsmooth.formats.messages.payloads import PayloadDecoder, PayloadOptions
from streamsmooth.formats.output.encoders import each_output
from streamsmooth.records import Input, Output, Result, Unusable


class IterableSource(Source):
    """Any iterable or async iterable of numbers, (time, value) pairs, dicts, JSON text or MQTT messages.

    An `aiomqtt.Client` stands for its messages.
    """

    def __init__(self, items: Any, payload: PayloadOptions | None = None) -> None:
        self._items = getattr(items, "messages", items)
        if not isinstance(self._items, AsyncIterable | Iterable) or isinstance(items, str | bytes):
            kind = type(items).__name__
            raise TypeError(f"a source is a Source, an aiomqtt.Client or an iterable of readings, not {kind}")
        self._decoder = PayloadDecoder(payload)

    async def __aiter__(self) -> AsyncIterator[Batch]:
        if isinstance(self._items, AsyncIterable):
            async for item in self._items:
                yield Batch(self._read(item))
        else:
            for item in self._items:
                yield Batch(self._read(item))

    def _read(self, item: Any) -> list[Input]:
        if not (hasattr(item, "payload") and hasattr(item, "retain")):
            return self._decoder.convert(item)
        topic = str(item.topic)
        if self.own_topics and self.own_topics.fullmatch(topic):
            return [Unusable(OWN_OUTPUT, topic=topic)]
        return self._decoder.decode(item.payload, topic, item.retain)


class MemorySink(Sink):
    """Keeps every output in `outputs`."""

    def __init__(self) -> None:
        self.outputs: list[Output] = []

    async def write(self, results: Sequence[Result]) -> None:
        self.outputs += each_output(results)
