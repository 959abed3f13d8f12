"""Results as the MQTT messages that publish them."""

import re
from dataclasses import replace
from typing import NamedTuple

from streamsmooth.errors import UserError
from streamsmooth.formats.output.encoders import (
    DEFAULT_MEASUREMENT,
    each_output,
    encode_bare,
    encode_influx,
    encode_json,
)
from streamsmooth.formats.output.home_assistant import Discovery
from streamsmooth.formats.topics import TopicTemplate, publishable
from streamsmooth.records import Output, Result


class Message(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = False  # whatever the sink's own setting is
    is_output: bool = True  # False for what only Home Assistant reads


class MessageEncoder:
    """One message for each output, or for each of its values if the topic has {field}.

    The format `value` sends bare values; it adds /{field} to the topic of an output that has several.
    An event is never split, and is JSON unless the format is `influx`.
    `topics` matches every topic that an output can go to.
    """

    def __init__(
        self,
        topic_template: str,
        format: str = "json",
        *,
        discovery_prefix: str | None = None,
        status_topic: str | None = None,
        measurement: str = DEFAULT_MEASUREMENT,
    ) -> None:
        self._format = "json" if format == "jsonl" else format
        if self._format not in ("json", "value", "influx"):
            raise UserError(f"MQTT messages can be json, value or influx, not {format!r}")
        self.template = TopicTemplate(topic_template)
        if self._format == "value" and not self.template.by_field:
            self._by_field = TopicTemplate(f"{topic_template}/{{field}}")
        else:
            self._by_field = self.template
        self.topics = re.compile(
            f"{self.template.pattern.pattern}|{self._by_field.pattern.pattern}", re.DOTALL
        )
        self.discovery = None
        if discovery_prefix is not None:
            self.discovery = Discovery(discovery_prefix, status_topic, bare=self._format == "value")
            if self._format == "influx":
                raise UserError("Home Assistant cannot read line protocol: use the format json or value")
        if not measurement:
            raise UserError("the InfluxDB measurement needs a name")
        self._measurement = measurement
        # If so, each output is one message: `encode_json`, to `template` filled with its topic and key.
        self.is_plain = self._format == "json" and not self.template.by_field and self.discovery is None

    def encode(self, result: Result) -> list[Message]:
        messages: list[Message] = []
        for output in each_output((result,)):
            if output.event is not None:
                payload = self._payload(output) if self._format == "influx" else encode_json(output)
                messages.append(Message(self._by_field.fill(output.topic, output.key, "event"), payload))
            elif self.template.by_field or (self._format == "value" and list(output.values) != ["value"]):
                for name, value in output.values.items():
                    topic = self._by_field.fill(output.topic, output.key, name)
                    self._add(topic, replace(output, values={name: value}), messages)
            else:
                self._add(self.template.fill(output.topic, output.key), output, messages)
        return messages

    def _add(self, topic: str, output: Output, messages: list[Message]) -> None:
        if self.discovery is not None and publishable(topic):
            self._announce(self.discovery, topic, output, messages)
        if payload := self._payload(output):
            messages.append(Message(topic, payload))

    def _payload(self, output: Output) -> bytes:
        if self._format == "json":
            return encode_json(output)
        if self._format == "influx":
            return encode_influx(output, self._measurement)
        return encode_bare(*output.values.values())

    def _announce(self, discovery: Discovery, topic: str, output: Output, messages: list[Message]) -> None:
        shared = not self.template.names_sensor(output.topic, output.key)
        for name, value in output.values.items():
            if isinstance(value, bool):
                continue
            entity, is_new = discovery.entity(topic, output, name, shared)
            if is_new:
                messages.append(Message(*discovery.announcement(entity), retain=True, is_output=False))
            if own_topic := discovery.own_topic(entity):
                messages.append(Message(own_topic, encode_bare(value), is_output=False))
