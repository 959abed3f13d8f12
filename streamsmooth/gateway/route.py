"""One pipeline with its source and sink, built from settings. Building opens nothing."""

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

from streamsmooth.connectors.base import Sink, Source
from streamsmooth.connectors.files.source import Progress
from streamsmooth.connectors.files.whole_file import check_folder
from streamsmooth.connectors.mqtt.options import MqttOptions
from streamsmooth.errors import UserError
from streamsmooth.formats.lines.decoder import LineOptions
from streamsmooth.formats.messages.options import PayloadOptions
from streamsmooth.formats.table.options import TableOptions
from streamsmooth.formats.topics import any_of, without_share
from streamsmooth.gateway.config import Settings
from streamsmooth.gateway.endpoints import kind_of, make_sink, make_source, public_name
from streamsmooth.gateway.options import RouteOptions, TopicOptions, build, options_of
from streamsmooth.gateway.overflow import DroppingSink
from streamsmooth.pipeline.options import PipelineOptions
from streamsmooth.pipeline.pipeline import Pipeline

if TYPE_CHECKING:
    from streamsmooth.connectors.mqtt.publisher import Publisher
    from streamsmooth.connectors.mqtt.sink import DeadLetters, MqttSink
    from streamsmooth.connectors.mqtt.source import MqttSource


class Route:
    """`publisher` carries the status and the dead letters: the sink's connection, or one to the source."""

    def __init__(self, settings: Settings, *, keeps_state: bool, progress: Progress | None = None) -> None:
        values = settings.values
        self.options = options = build(RouteOptions, values)
        if options.source is None:
            raise UserError("there is no source: give one such as mqtt://localhost/sensors/#, a file, or -")
        self._kinds = kind_of(options.source), kind_of(options.to)
        self.source_name, self.sink_name = public_name(options.source), public_name(options.to)
        pipeline_options = build(PipelineOptions, values)
        if not options.filters and pipeline_options.peaks is None:
            raise UserError("there is no filter: give one, such as --filter 'savgol(31)' or 'moving(5)'")
        self._refuse_idle_options(settings)
        self.source: Source = make_source(options.source, values, progress)
        self.sink: Sink = make_sink(options.to, values, self.source, keeps_state=keeps_state)
        if self._kinds[1] == "file" and options.to != "-":
            check_folder(options.to)
        self.pipeline = Pipeline(options.filters, pipeline_options, live=self.source.live)
        self.subscriber = cast("MqttSource", self.source) if self._kinds[0] == "mqtt" else None
        self.publisher: Publisher | None = None
        self.dead_letters: DeadLetters | None = None
        self.topics = [self.sink.topics] if self.sink.topics else []
        if "mqtt" in self._kinds:
            self._add_side_topics(build(TopicOptions, values))
        if options.overflow != "pause":
            self.sink = DroppingSink(self.sink, options.overflow, options.backlog)

    @property
    def publishes_outputs(self) -> bool:
        return self._kinds[1] == "mqtt"

    @property
    def needs_its_end(self) -> bool:
        """Whether stopping leaves a job undone: a recording is half read, or an output file never appears."""
        writes_file = self._kinds[1] == "file" and self.options.to != "-"
        return self.source.rereadable or (writes_file and not self.source.live)

    def _refuse_idle_options(self, settings: Settings) -> None:
        source, sink = self._kinds
        encrypted = any(
            name.lower().startswith(("mqtts:", "wss:")) for name in (self.source_name, self.sink_name)
        )
        needs = [
            ({*options_of(TableOptions), "pace"}, source == "file", "a file or pipe as the source"),
            ({*options_of(LineOptions)}, source not in ("file", "mqtt"), "a serial, TCP or UDP source"),
            ({*options_of(MqttOptions), "status", "dead_letter"}, "mqtt" in self._kinds, "an MQTT broker"),
            ({"discovery", "measurement", "retain"}, sink == "mqtt", "an MQTT sink"),
            ({"ca_file", "cert_file", "key_file", "insecure", "alpn"}, encrypted, "mqtts:// or wss://"),
        ]
        general = {*options_of(PayloadOptions), *options_of(PipelineOptions), *settings.inherited}
        for keys, met, what in needs:
            if not met and (idle := sorted(keys.intersection(settings.values) - general)):
                raise UserError(f"{idle[0]} has no effect here: it needs {what}")

    def _add_side_topics(self, topics: TopicOptions) -> None:
        from streamsmooth.connectors.mqtt.publisher import Publisher
        from streamsmooth.connectors.mqtt.sink import DeadLetters

        side = [topic for topic in (topics.status, topics.dead_letter) if topic is not None]
        if self.publishes_outputs:
            self.publisher = cast("MqttSink", self.sink).publisher
        elif side and self.subscriber:
            self.publisher = Publisher(self.subscriber.broker, topics.status)
        if self.publisher and topics.dead_letter is not None:
            self.dead_letters = DeadLetters(self.publisher, topics.dead_letter)
        self.topics += [re.compile(re.escape(topic)) for topic in side]

    def avoid_feedback(self, routes: Sequence["Route"]) -> None:
        """Pass over what any route publishes, unless the subscription asks for just that."""
        if self.subscriber is None:
            return
        asked = without_share(self.subscriber.subscription)
        unwanted = []
        for route in routes:
            for topics in route.topics:
                if not topics.fullmatch(asked):
                    unwanted.append(topics)
                elif (
                    route is self and self.publisher and self.publisher.broker.same_as(self.subscriber.broker)
                ):
                    raise UserError(
                        f"what this pipeline publishes could not be told from its input, {asked}: "
                        "publish under another prefix, such as smooth/{topic}"
                    )
        self.subscriber.own_topics = any_of(unwanted)
