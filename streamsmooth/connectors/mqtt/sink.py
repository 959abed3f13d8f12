"""Publishing results to a broker."""

import bisect
import functools
import re
import time
from collections.abc import Mapping, Sequence
from typing import Self

import msgspec

from streamsmooth.connectors.base import Sink
from streamsmooth.connectors.mqtt.options import MqttOptions, parse_url
from streamsmooth.connectors.mqtt.packet_reader import CutPayload
from streamsmooth.connectors.mqtt.publisher import Publisher
from streamsmooth.formats.output.encoders import DEFAULT_MEASUREMENT, each_output
from streamsmooth.formats.output.messages import MessageEncoder
from streamsmooth.formats.topics import any_of, check_topic
from streamsmooth.records import Result, Unusable
from streamsmooth.values.warning_limiter import WarningLimiter

MAX_DEAD_LETTER_BYTES = 4096
_TOPIC_KEPT = 200  # characters, however short a letter has to be: it is of no use without its topic


class MqttSink(Sink):
    """Publishes to `mqtt://host/smooth/{topic}`, and waits while the broker is slow or away.

    `format` is json, value or influx. `status` is a topic that says online or offline. `discovery` is
    Home Assistant's discovery prefix.
    """

    def __init__(
        self,
        url: str,
        options: MqttOptions | None = None,
        *,
        format: str = "json",
        status: str | None = None,
        discovery: str | None = None,
        measurement: str = DEFAULT_MEASUREMENT,
    ) -> None:
        broker, template = parse_url(url, options)
        self.publisher = Publisher(broker, status)
        self._encoder = MessageEncoder(
            template, format, discovery_prefix=discovery, status_topic=status, measurement=measurement
        )
        patterns = [self._encoder.topics]
        if status is not None:
            patterns.append(re.compile(re.escape(status)))
        if discovery is not None:
            patterns.append(re.compile(re.escape(discovery) + "/.*/config"))
        self.topics = any_of(patterns)
        self.dropped: Mapping[str, int] = self.publisher.dropped

    @property
    def connected(self) -> bool:  # type: ignore[override]
        return self.publisher.connected

    async def __aenter__(self) -> Self:
        await self.publisher.__aenter__()
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.publisher.__aexit__(*exception)

    async def write(self, results: Sequence[Result]) -> None:
        publisher, retain = self.publisher, self.publisher.broker.options.retain
        for output in each_output(results):
            for topic, payload, is_announcement in self._encoder.encode(output):
                publisher.submit(topic, payload, retain or is_announcement, is_output=not is_announcement)
            if publisher.full:
                await publisher.room()

    async def confirm(self) -> None:
        await self.publisher.confirm()


class DeadLetters:
    """Publishes each unusable message, with the reason. It never holds up the usable ones."""

    def __init__(self, publisher: Publisher, topic: str) -> None:
        check_topic(topic, "dead_letter")
        self._publisher, self._topic = publisher, topic
        self._warnings = WarningLimiter(time.monotonic)

    def __call__(self, item: Unusable) -> None:
        if self._publisher.congested:
            self._warnings.warn("full", "dead letters are being left out: the broker is not keeping up")
            return
        shorten = functools.partial(_shortened_letter, item)
        self._publisher.submit(
            self._topic, _letter(item, MAX_DEAD_LETTER_BYTES), is_output=False, shorten=shorten
        )


def _letter(item: Unusable, kept: int) -> bytes:
    """With at most `kept` bytes of the payload, and as many characters of the other texts."""
    letter = {
        "reason": item.reason,
        "detail": item.detail[:kept].encode(errors="backslashreplace").decode(),
        "topic": item.topic and item.topic[: max(kept, _TOPIC_KEPT)],
        "payload": item.payload[:kept].decode(errors="backslashreplace"),
        "bytes": item.payload.size if isinstance(item.payload, CutPayload) else len(item.payload),
    }
    return msgspec.json.encode(letter)


def _shortened_letter(item: Unusable, room: int) -> bytes | None:
    """The fullest letter of at most `room` bytes, if there is one."""
    kept = bisect.bisect_right(range(MAX_DEAD_LETTER_BYTES), room, key=lambda kept: len(_letter(item, kept)))
    letter = _letter(item, max(kept - 1, 0))
    return letter if len(letter) <= room else None
