"""Publishing results to a broker."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Self

import msgspec

from streamsmooth.connectors.base import Reporter, Sink
from streamsmooth.connectors.endpoint import Endpoint
from streamsmooth.connectors.mqtt.announcer import Announcer
from streamsmooth.connectors.mqtt.options import MqttOptions, idle_tls_flags, parse_url
from streamsmooth.connectors.mqtt.publisher import Publisher
from streamsmooth.connectors.mqtt.reports import ReportOptions, reporter
from streamsmooth.connectors.mqtt.source import MqttSource
from streamsmooth.formats.output.encoders import DEFAULT_MEASUREMENT, each_output, encode_json
from streamsmooth.formats.output.messages import MessageEncoder
from streamsmooth.formats.topics import any_of
from streamsmooth.records import Result
from streamsmooth.registry import register
from streamsmooth.values.options import about

if TYPE_CHECKING:
    from streamsmooth.pipeline.pipeline import Pipeline


class PublishingOptions(msgspec.Struct, frozen=True, kw_only=True):
    discovery: Annotated[
        str | None, about("Announce outputs to Home Assistant under this prefix: homeassistant.", "TOPIC")
    ] = None


@register("mqtt", "mqtts", "ws", "wss")
class MqttSink(Sink):
    """Publishes to `mqtt://host/smooth/{topic}`, and waits while the broker is slow or away.

    `format` is json, value or influx. `status` is a topic that says online or offline. `discovery` is
    Home Assistant's discovery prefix.
    """

    Options = MqttOptions
    flags = (MqttOptions, ReportOptions, PublishingOptions)
    description = "an MQTT sink"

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
        self._announcer = None
        if self._encoder.discovery is not None:
            patterns.append(self._encoder.discovery.topics)
            self._announcer = Announcer(self._encoder.discovery, self.publisher)
        self.topics = any_of(patterns)
        self.dropped: Mapping[str, int] = self.publisher.dropped
        self.server = broker.server

    @classmethod
    def from_endpoint(cls, endpoint: Endpoint) -> Self:
        sink = cls(
            endpoint.url,
            endpoint.options,
            format=endpoint.format or "json",
            status=endpoint.read(ReportOptions).status,
            discovery=endpoint.read(PublishingOptions).discovery,
            measurement=endpoint.measurement,
        )
        sink.publisher.keep_apart(endpoint.ordinal, endpoint.suffix)
        if endpoint.has_own("client_id"):
            source = endpoint.source
            sink.publisher.allow_plain_id(source.broker if isinstance(source, MqttSource) else None)
        return sink

    @classmethod
    def idle_flags(cls, scheme: str) -> Mapping[str, str]:
        return idle_tls_flags(scheme)

    def claims(self) -> Iterable[str]:
        return self.publisher.claims()

    def reporter(self, endpoint: Endpoint) -> Reporter:
        return reporter(endpoint.read(ReportOptions), self.publisher, self)

    def meet_pipeline(self, pipeline: "Pipeline") -> None:
        if self._encoder.discovery is not None:
            self._encoder.discovery.describe = lambda key: pipeline.describe(sensor=key)

    @property
    def connected(self) -> bool:  # type: ignore[override]
        return self.publisher.connected

    async def __aenter__(self) -> Self:
        await self.publisher.__aenter__()
        if self._announcer is not None:
            self._announcer.start()
        return self

    async def __aexit__(self, *exception: object) -> None:
        if self._announcer is not None:
            self._announcer.stop()
        await self.publisher.__aexit__(*exception)

    def preview(self, results: Sequence[Result]) -> list[tuple[str, bytes]]:
        return [(each.topic, each.payload) for result in results for each in self._encoder.encode(result)]

    async def write(self, results: Sequence[Result]) -> None:
        publisher, retain = self.publisher, self.publisher.broker.options.retain
        is_plain, fill = self._encoder.is_plain, self._encoder.template.fill
        for output in each_output(results):
            if is_plain:
                publisher.submit(fill(output.topic, output.key), encode_json(output), retain)
            else:
                for topic, payload, must_retain, is_output in self._encoder.encode(output):
                    publisher.submit(topic, payload, retain or must_retain, is_output=is_output)
            if publisher.full:
                await publisher.room()

    async def confirm(self) -> None:
        await self.publisher.confirm()
